//! Hashes cells to *keys*, which give an order of the cells that does not depend on the input's.

use crate::cell_model::preprocess::{Cells, Slots};
use crate::compute::matrix::BLOCK_ROWS;
use crate::compute::parallel;
use crate::{Progress, Result};

/// Returns each cell's key: a hash of its values, in [0, 1). Cells are sampled and sorted by key,
/// so that their order in the input cannot matter. `known` maps the input's features to the
/// reference's.
pub fn keys(cells: &Cells, known: &Slots, progress: &Progress) -> Result<Vec<f64>> {
    // SplitMix64's finaliser.
    let mix = |x: u64| {
        let x = (x ^ x >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let x = (x ^ x >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        x ^ x >> 31
    };
    let all = Vec::from_iter(0..cells.count());
    let blocks = parallel::try_map(all.chunks(BLOCK_ROWS), |block| {
        let mut sums = vec![1u64; block.len()];
        cells.visit(
            block,
            known,
            #[inline(always)]
            |row, feature, x| {
                sums[row] = sums[row].wrapping_add(mix(x.to_bits() ^ mix(feature as u64 + 1)));
            },
        );
        let fraction = |sum| (mix(sum) >> 11) as f64 / (1u64 << 53) as f64;
        progress.check().map(|()| Vec::from_iter(sums.into_iter().map(fraction)))
    });
    Ok(blocks?.concat())
}

/// Returns up to `count` of the `candidates`, by ascending key, without duplicate cells. Duplicates
/// are each other's nearest neighbours, and averaging them would remove no noise.
pub fn canonical(mut candidates: Vec<usize>, keys: &[f64], count: usize) -> Vec<usize> {
    candidates.sort_by(|&a, &b| keys[a].total_cmp(&keys[b]));
    candidates.dedup_by_key(|cell| keys[*cell]);
    candidates.truncate(count);
    candidates
}
