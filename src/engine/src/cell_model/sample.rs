//! Choosing the cells that a model learns from.

use crate::compute::random::{self, Rng};

/// Returns the ascending indices of `size` random cells. `groups` has each cell's group: a group
/// with fewer than `least` cells in the sample gets more, so the result can exceed `size`.
pub fn uniform(
    cells: usize,
    size: usize,
    groups: Option<&[usize]>,
    least: usize,
    rng: &mut Rng,
) -> Vec<usize> {
    let mut chosen = random::choose(rng, cells, if groups.is_some() { cells } else { size });
    if let Some(groups) = groups {
        let (mut counts, mut rank) = (vec![0; groups.iter().max().map_or(0, |last| last + 1)], 0);
        chosen.retain(|&cell| {
            counts[groups[cell]] += 1;
            rank += 1;
            rank <= size || counts[groups[cell]] <= least
        });
    }
    random::subsample(&chosen, usize::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_group_is_topped_up() {
        let groups = Vec::from_iter((0..50_000).map(|cell| usize::from(cell < 30)));
        let chosen = uniform(50_000, 1000, Some(&groups), 500, &mut random::seeded(1));
        assert!(chosen.len() <= 1030 && chosen[..30].iter().copied().eq(0..30));
    }
}
