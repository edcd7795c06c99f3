//! Pseudobulk sums and medians of untransformed values over groups of cells, for differential
//! expression.

use crate::cell_model::preprocess::{Cells, Slots};
use crate::compute::parallel;
use crate::{Progress, Result};

/// The number of cells read between checks for cancellation.
const BLOCK: usize = 4096;

/// [groups, features]: each feature's sum over the `members` of each group.
pub fn sums(
    cells: &Cells,
    slots: &Slots,
    members: &[Vec<usize>],
    progress: &Progress,
) -> Result<Vec<f64>> {
    let of_group = |group: &Vec<usize>| {
        let mut sums = vec![0.0; cells.features];
        for block in group.chunks(BLOCK) {
            cells.visit(block, slots, |_, feature, x| sums[feature] += x);
            progress.check()?;
        }
        Ok(sums)
    };
    Ok(parallel::try_map(members, of_group)?.concat())
}

/// [groups, features]: each feature's median over the `members` of each group. No group may be
/// empty.
pub fn medians(
    cells: &Cells,
    slots: &Slots,
    members: &[Vec<usize>],
    progress: &Progress,
) -> Result<Vec<f64>> {
    let median = |mut values: Vec<f64>| {
        let count = values.len();
        let mut nth = |at| *values.select_nth_unstable_by(at, f64::total_cmp).1;
        (nth((count - 1) / 2) + nth(count / 2)) / 2.0
    };
    let of_group = |group: &Vec<usize>| {
        let mut columns = vec![vec![0.0; group.len()]; cells.features];
        cells.visit(group, slots, |row, feature, x| columns[feature][row] = x);
        progress.check().map(|()| Vec::from_iter(columns.into_iter().map(median)))
    };
    Ok(parallel::try_map(members, of_group)?.concat())
}
