//! Lloyd's k-means, for the neighbour index and as a start for mixtures.

use crate::compute::matrix::{self, BLOCK_ROWS};
use crate::compute::random::{self, Rng};
use crate::compute::simd;
use crate::{Matrix, Progress, Result, RowMajor};
use rayon::prelude::*;

/// Both uses need only a rough partition.
const ITERATIONS: usize = 8;
const POINTS_PER_CENTRE: usize = 64;

/// Up to `count` centres: [centres, dims].
pub fn kmeans(points: &Matrix, count: usize, rng: &mut Rng, progress: &Progress) -> Result<Matrix> {
    let sample =
        points.select_rows(&random::choose(rng, points.nrows(), count * POINTS_PER_CENTRE));
    let count = count.min(sample.nrows());
    let mut centres = matrix::from_values(count, sample.ncols(), sample.block(0..count).to_vec());
    for _ in 0..ITERATIONS {
        let mut sizes = vec![0.0; count];
        for (point, home) in sample.row_slices().zip(assign(&sample, &centres, progress)?) {
            // A running mean, which leaves an empty cluster's centre where it was.
            sizes[home] += 1.0;
            for (centre, value) in centres.row_slice_mut(home).iter_mut().zip(point) {
                *centre += (value - *centre) / sizes[home];
            }
        }
    }
    Ok(centres)
}

/// The nearest centre of each point.
pub fn assign(points: &Matrix, centres: &Matrix, progress: &Progress) -> Result<Vec<usize>> {
    let by_dimension = centres.transposed();
    let mut homes = vec![0; points.nrows()];
    let blocks = homes
        .par_chunks_mut(BLOCK_ROWS)
        .zip(points.values().par_chunks(BLOCK_ROWS * points.ncols()));
    blocks.try_for_each(|(homes, block)| {
        let mut distances = Matrix::zeros((homes.len(), centres.nrows()));
        let block = matrix::view(block, homes.len(), points.ncols());
        simd::squared_distances(block, by_dimension.view(), distances.values_mut());
        for (home, row) in homes.iter_mut().zip(distances.row_slices()) {
            // One key that orders by distance and then by position, so that this vectorises.
            let keys = (0..).zip(row).map(|(at, x): (u64, _)| u64::from(x.to_bits()) << 32 | at);
            *home = simd::vectorised!(keys.fold(u64::MAX, u64::min)) as u32 as usize;
        }
        progress.check()
    })?;
    Ok(homes)
}
