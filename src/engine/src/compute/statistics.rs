//! Quantiles, and the members and means of groups.

use crate::compute::matrix::BLOCK_ROWS;
use crate::compute::parallel;
use crate::compute::simd::{self, vectorised};
use crate::{Matrix, RowMajor};

/// The quantile at `share`, interpolated as by R's `quantile()`. Returns 0 if there are no values.
pub fn quantile(values: impl IntoIterator<Item = f32>, share: f32) -> f32 {
    let mut values = Vec::from_iter(values);
    let Some(last) = values.len().checked_sub(1) else { return 0.0 };
    let position = share * last as f32;
    let (_, &mut below, above) = values.select_nth_unstable_by(position as usize, f32::total_cmp);
    let next = above.iter().copied().reduce(f32::min).unwrap_or(below);
    below + position.fract() * (next - below)
}

/// The smallest value at which the cumulative weight reaches `share` of the total. Sorts the
/// (value, weight) `pairs` in place, and returns 0 if there are none.
pub fn weighted_quantile(pairs: &mut [(f32, f32)], share: f32) -> f32 {
    pairs.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let mut rest = pairs.iter().map(|pair| pair.1).sum::<f32>() * share;
    let reached = pairs.iter().find(|pair| {
        rest -= pair.1;
        rest <= 0.0
    });
    reached.map_or(0.0, |pair| pair.0)
}

/// The indices of each group's members, where `groups` gives each item's group number. The result
/// has at least `count` groups, some of which may be empty.
pub fn members_of(groups: &[usize], count: usize) -> Vec<Vec<usize>> {
    let mut members = vec![vec![]; groups.iter().fold(count, |count, group| count.max(group + 1))];
    groups.iter().enumerate().for_each(|(member, &group)| members[group].push(member));
    members
}

/// [groups, columns]: the mean of each group's `rows`. Each group is a list of row indices.
pub fn means_of(rows: &Matrix, groups: &[Vec<usize>]) -> Matrix {
    let width = rows.ncols().max(1);
    let mut means = Matrix::zeros((groups.len(), rows.ncols()));
    let blocks = means.values_mut().chunks_mut(BLOCK_ROWS * width).zip(groups.chunks(BLOCK_ROWS));
    parallel::each(blocks, |(means, groups)| {
        vectorised!(for (mean, members) in means.chunks_exact_mut(width).zip(groups) {
            for &row in members {
                simd::add_scaled(mean, 1.0 / members.len() as f32, rows.row_slice(row));
            }
        });
    });
    means
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_are_those_of_r() {
        // quantile(c(9, 1, 4, 16, 25), c(0, 0.1, 0.5, 0.9, 1))
        let found = [0.0, 0.1, 0.5, 0.9, 1.0].map(|at| quantile([9.0, 1.0, 4.0, 16.0, 25.0], at));
        for (found, expected) in found.into_iter().zip([1.0, 2.2, 9.0, 21.4, 25.0]) {
            crate::testing::assert_close(found, expected, 1e-5);
        }
    }

    #[test]
    fn a_weighted_median_has_half_the_weight_on_either_side() {
        assert_eq!(weighted_quantile(&mut [(5.0, 1.0), (1.0, 1.0), (3.0, 1.0)], 0.5), 3.0);
        assert_eq!(weighted_quantile(&mut [(5.0, 3.0), (1.0, 1.0), (3.0, 1.0)], 0.5), 5.0);
    }
}
