//! Starting layouts. A map inherits its large-scale arrangement from them.

use crate::preprocess::principal_axes;
use crate::random::Rng;
use crate::{Matrix, Progress, Result, simd};
use std::ops::Range;

/// [cells, count]: the leading principal components of centred features, and zeros beyond the last.
pub fn principal_components(
    features: &Matrix,
    count: usize,
    rng: &mut Rng,
    progress: &Progress,
) -> Result<Matrix> {
    let read = |block: Range<usize>, out: &mut [f32]| out.copy_from_slice(features.slice(block));
    let shape = (features.rows, features.cols);
    let axes = principal_axes(shape, read, count.min(features.cols), rng, progress)?;
    let axes =
        Matrix::from_fn(axes.rows, count, |row, col| *axes.row(row).get(col).unwrap_or(&0.0));
    let mut scores = Matrix::zeros(features.rows, count);
    simd::product(features.view(), axes.view(), &mut scores.values);
    Ok(scores)
}
