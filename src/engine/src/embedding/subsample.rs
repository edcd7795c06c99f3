//! Chooses the cells that a map trains on when there are too many, without losing rare populations.

use crate::compute::random::{self, Rng};
use crate::compute::{matrix, simd};
use crate::graph::neighbours::{assign, kmeans};
use crate::{Matrix, Progress, Result, RowMajor};

/// The number of k-means centres fitted to all cells. As many again are fitted to the outliers.
const CENTRES: usize = 128;
/// One cell in this many is an outlier: the cells furthest from their k-means centre.
const CELLS_PER_OUTLIER: usize = 200;

/// Returns the indices of up to `size` cells, in ascending order. Feature space is cut into regions
/// around k-means centres, and crowded regions are thinned. A rare population either has one of the
/// first centres, or is far from them all and so gets centres fitted to the outliers.
pub fn keeping_rare(
    features: &Matrix,
    size: usize,
    rng: &mut Rng,
    progress: &Progress,
) -> Result<Vec<usize>> {
    let cells = features.nrows();
    if cells <= size {
        return Ok((0..cells).collect());
    }
    progress.begin("sampling", 1);
    let centres = kmeans(features, CENTRES, rng, progress)?;
    let mut assignments = assign(features, &centres, progress)?;
    // Inverting a distance's bits makes the furthest cells sort first.
    let mut by_distance = Vec::from_iter((0..cells).map(|cell| {
        (
            !simd::squared_distance(features.row_slice(cell), centres.row_slice(assignments[cell]))
                .to_bits(),
            cell,
        )
    }));
    let furthest = by_distance.select_nth_unstable(cells.div_ceil(CELLS_PER_OUTLIER)).0;
    let outlying = Vec::from_iter(furthest.iter().map(|&(_, cell)| cell));
    let outlier_centres = kmeans(&features.select_rows(&outlying), CENTRES, rng, progress)?;
    let all = matrix::from_values(
        centres.nrows() + outlier_centres.nrows(),
        centres.ncols(),
        [centres.into_values(), outlier_centres.into_values()].concat(),
    );
    assignments = assign(features, &all, progress)?;

    // In a shuffled order, the first cell of every region is taken, then the second of every
    // region, and so on.
    let (mut taken, mut order) = (vec![0; all.nrows()], random::choose(rng, cells, cells));
    order.sort_by_cached_key(|&cell| {
        taken[assignments[cell]] += 1;
        taken[assignments[cell]]
    });
    Ok(random::subsample(&order, size))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::blobs;

    #[test]
    fn a_rare_population_is_kept_nearly_whole() {
        for dims in [3, 20] {
            let mut features = blobs(100_000, dims, 8, 1);
            (0..50).for_each(|cell| {
                features.row_slice_mut(8 * cell)[..3].iter_mut().for_each(|x| *x += 6.0)
            });
            let kept =
                keeping_rare(&features, 10_000, &mut random::seeded(1), &Progress::default())
                    .unwrap();
            assert!(kept.len() == 10_000 && kept.is_sorted_by(|a, b| a < b));
            // A uniform sample would keep about 5 of the 50.
            assert!(kept.iter().filter(|&&cell| cell < 400 && cell % 8 == 0).count() > 40);
        }
    }
}
