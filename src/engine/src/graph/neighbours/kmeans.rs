//! Lloyd's k-means, for the neighbour index and as a start for mixtures.

use super::regions::Regions;
use crate::compute::matrix::{self, BLOCK_ROWS};
use crate::compute::parallel;
use crate::compute::random::{self, Rng};
use crate::compute::simd;
use crate::{Matrix, Progress, Result, RowMajor};

/// (iterations, sampled points per centre). Raising either gives better centres and takes longer.
const USUAL_EFFORT: (usize, usize) = (8, 64);
const ROUGH_EFFORT: (usize, usize) = (4, 24);

/// Returns up to `count` centres: [centres, dims]. It runs a few iterations on a sample of the
/// points, since no caller needs converged centres.
pub fn kmeans(points: &Matrix, count: usize, rng: &mut Rng, progress: &Progress) -> Result<Matrix> {
    lloyd(points, count, USUAL_EFFORT, rng, progress)
}

/// Like [`kmeans`], in a fifth of the time. It is for the neighbour index, whose search is hardly
/// slower with rougher centres.
pub fn rough_kmeans(
    points: &Matrix,
    count: usize,
    rng: &mut Rng,
    progress: &Progress,
) -> Result<Matrix> {
    lloyd(points, count, ROUGH_EFFORT, rng, progress)
}

fn lloyd(
    points: &Matrix,
    count: usize,
    (iterations, points_per_centre): (usize, usize),
    rng: &mut Rng,
    progress: &Progress,
) -> Result<Matrix> {
    let sample =
        points.select_rows(&random::choose(rng, points.nrows(), count * points_per_centre));
    let count = count.min(sample.nrows());
    let mut centres = matrix::from_values(count, sample.ncols(), sample.block(0..count).to_vec());
    // Among many centres, a nearly exact search takes a fraction of the time.
    let mut quick_search = None;
    if count > 2 * simd::MOST_CANDIDATES {
        let regions = Regions::new(&sample, count, rng, progress)?;
        quick_search = Some((regions.cells_by_region(&sample, progress)?, regions));
    }
    for _ in 0..iterations {
        let nearest = match &mut quick_search {
            Some((by_region, regions)) => {
                regions.choose_candidates(&centres);
                regions.search::<1, _>(&centres, (&sample, by_region), progress, |found| {
                    found.centres[0]
                })?
            }
            None => assign(&sample, &centres, progress)?,
        };
        let mut sizes = vec![0.0; count];
        for (point, cluster) in sample.row_slices().zip(nearest) {
            // A running mean, which leaves an empty cluster's centre where it was.
            sizes[cluster] += 1.0;
            for (centre, value) in centres.row_slice_mut(cluster).iter_mut().zip(point) {
                *centre += (value - *centre) / sizes[cluster];
            }
        }
    }
    Ok(centres)
}

/// Returns the index of each point's nearest centre.
pub fn assign(points: &Matrix, centres: &Matrix, progress: &Progress) -> Result<Vec<usize>> {
    let by_dimension = centres.transposed();
    let mut assignments = vec![0; points.nrows()];
    let blocks =
        assignments.chunks_mut(BLOCK_ROWS).zip(points.values().chunks(BLOCK_ROWS * points.ncols()));
    parallel::try_map_with(blocks, Vec::new, |distances, (assignments, block)| {
        distances.resize(assignments.len() * centres.nrows(), 0.0);
        let block = matrix::view(block, assignments.len(), points.ncols());
        simd::squared_distances(block, by_dimension.view(), distances);
        for (cluster, row) in assignments.iter_mut().zip(distances.chunks_exact(centres.nrows())) {
            // One key that orders by distance and then by position, so that this vectorises.
            let keys = (0..).zip(row).map(|(at, x): (u64, _)| u64::from(x.to_bits()) << 32 | at);
            *cluster = simd::vectorised!(keys.fold(u64::MAX, u64::min)) as u32 as usize;
        }
        progress.check()
    })?;
    Ok(assignments)
}
