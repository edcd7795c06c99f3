//! Randomised PCA by subspace iteration. The data is only ever seen a block of rows at a time.

use super::sparse::{SparseRows, Tiled};
use crate::compute::matrix::{self, BLOCK_ROWS};
use crate::compute::random::Rng;
use crate::compute::simd;
use crate::compute::threads::sum_blocks;
use crate::{Matrix, Progress, Result, RowMajor};
use nalgebra::DMatrix;
use std::ops::Range;

/// Extra basis vectors beyond the axes wanted. This and [`PASSES`] are generous, because expression
/// data's eigenvalues are nearly flat past the first few components.
const OVERSAMPLING: usize = 28;
/// Subspace iterations, each of which reads all the data once.
pub const PASSES: usize = 8;

/// Returns the leading `count` axes, [cols, count], of the centred rows that `read` writes. With
/// fewer `passes` than [`PASSES`], the strong axes are still accurate and the weak ones are rough.
pub fn principal_axes(
    (rows, cols): (usize, usize),
    read: impl Fn(Range<usize>, &mut [f32]) + Sync,
    count: usize,
    passes: usize,
    rng: &mut Rng,
    progress: &Progress,
) -> Result<Matrix> {
    let covariance = |basis: &Matrix| {
        let width = basis.ncols();
        let scratch = || (vec![0.0; BLOCK_ROWS * cols], vec![0.0; BLOCK_ROWS * width]);
        sum_blocks((rows, cols * width), progress, scratch, |(x, scores), block, image| {
            read(block.clone(), &mut x[..block.len() * cols]);
            let x = matrix::view(x, block.len(), cols);
            simd::product(x, basis.view(), scores);
            simd::add_product(x.t(), matrix::view(scores, block.len(), width), image);
        })
    };
    leading_axes(cols, covariance, count, passes, rng, progress)
}

/// Like [`principal_axes`], for rows held as differences from `zero`, the all-zero cell
/// standardised.
pub fn sparse_principal_axes(
    blocks: &[SparseRows],
    zero: &[f32],
    count: usize,
    rng: &mut Rng,
    progress: &Progress,
) -> Result<Matrix> {
    let covariance = |basis: &Matrix| {
        let basis = Tiled::new(basis, zero);
        let shape = (blocks.len() * BLOCK_ROWS, basis.sums_len());
        // Each block is summed by the call that has its first row.
        let sums = sum_blocks(
            shape,
            progress,
            || (),
            |(), rows, sums| {
                let range = rows.start.div_ceil(BLOCK_ROWS)..rows.end.div_ceil(BLOCK_ROWS);
                blocks[range].iter().for_each(|block| basis.add_covariance(block, sums));
            },
        )?;
        Ok(basis.covariance(&sums, zero))
    };
    leading_axes(zero.len(), covariance, count, PASSES, rng, progress)
}

/// `covariance(basis)` must return Xᵀ X · basis, in row-major order.
fn leading_axes(
    cols: usize,
    covariance: impl Fn(&Matrix) -> Result<Vec<f32>>,
    count: usize,
    passes: usize,
    rng: &mut Rng,
    progress: &Progress,
) -> Result<Matrix> {
    let width = (count + OVERSAMPLING).min(cols);
    let apply_covariance = |basis: &DMatrix<f64>| -> Result<DMatrix<f64>> {
        let basis = Matrix::from_shape_fn((cols, width), |(row, col)| basis[(row, col)] as f32);
        let image = covariance(&basis)?;
        progress.advance(1)?;
        Ok(DMatrix::from_row_slice(cols, width, &image).cast::<f64>())
    };

    progress.begin("pca", passes);
    let mut image =
        DMatrix::from_vec(cols, width, matrix::normal(cols, width, rng).into_values()).cast();
    let mut basis = image.clone();
    // A basis that spans everything needs no refining.
    for _ in 0..if width == cols { 1 } else { passes } {
        basis = image.qr().q();
        image = apply_covariance(&basis)?;
    }

    let eigen = basis.tr_mul(&image).symmetric_eigen();
    let mut order: Vec<usize> = (0..width).collect();
    order.sort_by(|&a, &b| eigen.eigenvalues[b].total_cmp(&eigen.eigenvalues[a]));
    let mut axes = basis * eigen.eigenvectors.select_columns(&order[..count]);
    // An axis's largest loading is positive, so that maps do not flip with the seed.
    for mut axis in axes.column_iter_mut() {
        axis *= axis[axis.iamax()].signum();
    }
    Ok(Matrix::from_shape_fn((cols, count), |(row, col)| axes[(row, col)] as f32))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compute::random;
    use crate::testing::assert_close;

    #[test]
    fn matches_a_full_singular_value_decomposition() {
        let rng = &mut random::seeded(1);
        for (rows, cols) in [(500, 120), (300, 8), (10, 90)] {
            let x = Matrix::from_shape_fn((rows, cols), |(_, col)| {
                random::normal(rng) / (col as f32 + 1.0).sqrt()
            });
            let read = |block, out: &mut [f32]| out.copy_from_slice(x.block(block));
            let axes =
                principal_axes((rows, cols), read, 5, PASSES, rng, &Progress::default()).unwrap();
            let exact =
                DMatrix::from_row_slice(rows, cols, x.values()).svd(false, true).v_t.unwrap();
            for (found, exact) in axes.transposed().row_slices().zip(exact.row_iter()) {
                let cosine: f32 = found.iter().zip(exact).map(|(a, b)| a * b).sum();
                assert_close(cosine.abs(), 1.0, 1e-4);
            }
        }
    }
}
