//! Choosing the cells that a model learns from.

use crate::compute::random::{self, Rng};

/// A batch with fewer cells than this in a sample is topped up, so that it can be aligned.
const BATCH_CELLS: usize = 500;

/// About `size` of the cells at random, ascending, with enough of each batch.
pub fn uniform(cells: usize, batches: Option<&[usize]>, size: usize, rng: &mut Rng) -> Vec<usize> {
    let mut chosen = random::choose(rng, cells, if batches.is_some() { cells } else { size });
    if let Some(batches) = batches {
        let (mut seen, mut rank) = (vec![0; batches.iter().max().map_or(0, |last| last + 1)], 0);
        chosen.retain(|&cell| {
            seen[batches[cell]] += 1;
            rank += 1;
            rank <= size || seen[batches[cell]] <= BATCH_CELLS
        });
    }
    random::subsample(&chosen, usize::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_batch_is_topped_up() {
        let batches = Vec::from_iter((0..50_000).map(|cell| usize::from(cell < 30)));
        let chosen = uniform(50_000, Some(&batches), 1000, &mut random::seeded(1));
        assert!(chosen.len() <= 1030 && chosen[..30].iter().copied().eq(0..30));
    }
}
