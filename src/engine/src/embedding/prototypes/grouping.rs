//! Groups cells into prototypes: k-means with thousands of centres and a minimum cluster size.

use crate::cell_model::FEWEST_CELLS;
use crate::compute::parallel;
use crate::compute::random::{self, Rng};
use crate::compute::simd;
use crate::compute::statistics::means_of;
use crate::graph::neighbours::Regions;
use crate::{Matrix, Progress, Result, RowMajor};

/// The rounds of k-means. Each further round costs as much as placing all the cells, and hardly
/// changes the map.
const ROUNDS: usize = 4;
/// The number of nearest groups recorded per cell. If its group is dissolved, the cell joins the
/// nearest of these that remains.
const CHOICES: usize = 4;

/// The group of cells that each prototype averages. A cell far from all others may be in no group.
pub struct Groups {
    members: Vec<Vec<usize>>,
    /// The index for finding a cell's nearest groups.
    pub regions: Regions,
}

impl Groups {
    /// Forms at most `count` groups of similar `cells`, each with at least [`FEWEST_CELLS`]
    /// members.
    pub fn new(cells: &Matrix, count: usize, rng: &mut Rng, progress: &Progress) -> Result<Self> {
        progress.begin("prototypes", ROUNDS);
        let regions = Regions::new(cells, count, rng, progress)?;
        let by_region = regions.cells_by_region(cells, progress)?;
        let seeds = random::choose(rng, cells.nrows(), count);
        let mut groups =
            Self { members: seeds.into_iter().map(|cell| vec![cell]).collect(), regions };
        for rounds_left in (0..ROUNDS).rev() {
            let prototypes = groups.means(cells);
            groups.regions.choose_candidates(&prototypes);
            let choices =
                groups.regions.search(&prototypes, (cells, &by_region), progress, |nearest| {
                    nearest.centres
                })?;
            // A small group may yet grow as its mean moves, so the minimum size starts two lower,
            // and reaches its full value in the last round.
            let fewest = FEWEST_CELLS - rounds_left.min(2);
            groups.members = without_small(&choices, prototypes.nrows(), fewest);
            groups.split_largest(cells, count);
            progress.advance(1)?;
            if groups.members.is_empty() {
                break;
            }
        }
        Ok(groups)
    }

    pub fn count(&self) -> usize {
        self.members.len()
    }

    /// Halves the largest groups, to make up for those that were dissolved.
    fn split_largest(&mut self, cells: &Matrix, count: usize) {
        let spare = count - self.count();
        let mut large =
            Vec::from_iter(self.members.iter_mut().filter(|group| group.len() >= 2 * FEWEST_CELLS));
        large.sort_by_key(|group| std::cmp::Reverse(group.len()));
        let halves =
            parallel::map(large.into_iter().take(spare), |group| split_off_half(group, cells));
        self.members.extend(halves);
    }

    /// Averages values[cells, columns] within each group, and returns [groups, columns].
    pub fn means(&self, values: &Matrix) -> Matrix {
        means_of(values, &self.members)
    }
}

/// Returns the members of each group that ends with at least `fewest` cells. Each cell starts in
/// its first choice among the `count` groups. Small groups are dissolved, smallest first, and their
/// cells take their next choice, so that a rare population split between two groups keeps one
/// group.
fn without_small(choices: &[[usize; CHOICES]], count: usize, fewest: usize) -> Vec<Vec<usize>> {
    let mut members = vec![vec![]; count];
    choices.iter().enumerate().for_each(|(cell, choices)| members[choices[0]].push(cell));
    for size in 1..fewest {
        for group in 0..count {
            if members[group].len() != size {
                continue;
            }
            for cell in std::mem::take(&mut members[group]) {
                if let Some(&next) = choices[cell].iter().find(|&&next| !members[next].is_empty()) {
                    members[next].push(cell);
                }
            }
        }
    }
    members.retain(|cells| cells.len() >= fewest);
    members
}

/// Sorts `members` along the direction from the first member to the member furthest from it.
/// Removes and returns the second half.
fn split_off_half(members: &mut Vec<usize>, cells: &Matrix) -> Vec<usize> {
    let distance =
        |a: usize, b: usize| simd::squared_distance(cells.row_slice(a), cells.row_slice(b));
    let first = members[0];
    let furthest =
        *members.iter().max_by_key(|&&cell| distance(first, cell).to_bits()).unwrap_or(&first);
    let mut along = Vec::from_iter(
        members.iter().map(|&cell| (distance(first, cell) - distance(furthest, cell), cell)),
    );
    along.sort_by(|a, b| a.0.total_cmp(&b.0));
    *members = along.into_iter().map(|(_, cell)| cell).collect();
    members.split_off(members.len() / 2)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::blobs;

    #[test]
    fn groups_are_large_enough_disjoint_and_pure() {
        for (dims, count) in [(2, 600), (20, 600), (5, 12)] {
            let cells = blobs(3000, dims, 2, 1).mapv(|x| x + 100.0);
            let found = Groups::new(&cells, count, &mut random::seeded(1), &Progress::default());
            let members = found.unwrap().members;
            assert!((count * 2 / 3..=count).contains(&members.len()), "{}", members.len());
            assert!(members.iter().all(|group| group.len() >= FEWEST_CELLS));
            let mut all = members.concat();
            all.sort_unstable();
            assert!(all.len() > 2950 && all.is_sorted_by(|a, b| a < b));
            let is_pure = |group: &Vec<usize>| group.iter().all(|cell| cell % 2 == group[0] % 2);
            assert!(dims < 20 || members.iter().all(is_pure));
        }
    }

    #[test]
    fn two_groups_that_are_each_too_small_become_one() {
        let choices = [[[0, 1, 2, 2]; 3], [[1, 0, 2, 2]; 3], [[2, 1, 0, 0]; 3], [[2, 1, 0, 0]; 3]];
        let groups = without_small(choices.as_flattened(), 3, FEWEST_CELLS);
        assert_eq!(groups, [vec![3, 4, 5, 0, 1, 2], Vec::from_iter(6..12)]);
    }

    #[test]
    fn a_group_is_halved_along_its_length() {
        let cells = Matrix::from_shape_fn((10, 1), |(cell, _)| cell as f32);
        let mut members = vec![1, 7, 0, 9, 4, 5, 2, 8, 3, 6];
        assert_eq!(split_off_half(&mut members, &cells), [5, 6, 7, 8, 9]);
        assert_eq!(members, [0, 1, 2, 3, 4]);
    }
}
