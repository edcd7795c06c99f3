//! Small tools for expression profiles: ranking, weighted means, and clustering of similar rows.

use crate::compute::matrix::{self, View};
use crate::compute::parallel;
use crate::compute::simd::{self, vectorised};
use crate::compute::statistics::members_of;
use crate::{Matrix, Progress, Result, RowMajor};

/// `alike` compares rows by at most this many features, the most variable ones.
const MAX_COMPARED: usize = 1000;

/// (index, weight) pairs, whose weights sum to 1. The indices are of cells or of rows.
pub type Weights = Vec<(usize, f32)>;

pub fn evenly(members: &[usize]) -> Weights {
    members.iter().map(|&member| (member, 1.0 / members.len() as f32)).collect()
}

/// Adds up the weights of equal keys, and sorts by key.
pub fn summed<Key: Copy + Ord>(mut pairs: Vec<(Key, f32)>) -> Vec<(Key, f32)> {
    pairs.sort_by_key(|pair| pair.0);
    let runs = pairs.chunk_by(|a, b| a.0 == b.0);
    runs.map(|run| (run[0].0, run.iter().map(|pair| pair.1).sum())).collect()
}

/// The member with the most weight. Of equal ones, the first.
pub fn heaviest(members: &Weights) -> (usize, f32) {
    members.iter().fold(members[0], |best, &next| if next.1 > best.1 { next } else { best })
}

/// The mean of the `K` highest values, where any below zero or missing count as zero.
#[inline(always)]
pub fn top_mean<const K: usize>(values: impl Iterator<Item = f32>) -> f32 {
    let mut top = [0.0; K];
    for mut value in values {
        if value > top[K - 1] {
            for kept in &mut top {
                (*kept, value) = (kept.max(value), kept.min(value));
            }
        }
    }
    top.iter().sum::<f32>() / K as f32
}

/// The indices of the `count` highest scores, highest first. Equal scores keep their order.
pub fn ranked(scores: &[f32], count: usize) -> Vec<usize> {
    let order = |&a: &usize, &b: &usize| scores[b].total_cmp(&scores[a]).then(a.cmp(&b));
    let mut positions = Vec::from_iter(0..scores.len());
    if count < scores.len() {
        positions.select_nth_unstable_by(count, order);
        positions.truncate(count);
    }
    positions.sort_unstable_by(order);
    positions
}

/// The indices of the `count` highest scores, in ascending order of index.
pub fn highest(scores: &[f32], count: usize) -> Vec<usize> {
    let mut positions = ranked(scores, count);
    positions.sort_unstable();
    positions
}

pub fn argmax(scores: &[f32]) -> usize {
    (0..scores.len()).fold(0, |best, at| if scores[at] > scores[best] { at } else { best })
}

/// [groups, columns]: each group's weighted mean of the `rows`.
pub fn blend(rows: &Matrix, groups: &[Weights]) -> Matrix {
    let mean = |members: &Weights| {
        let mut mean = vec![0.0; rows.ncols()];
        vectorised!(for &(row, weight) in members {
            simd::add_scaled(&mut mean, weight, rows.row_slice(row));
        });
        mean
    };
    let means = parallel::map(groups, mean);
    matrix::from_values(groups.len(), rows.ncols(), means.concat())
}

pub fn mean_of(rows: &Matrix, members: &[usize]) -> Vec<f32> {
    blend(rows, &[evenly(members)]).into_values()
}

pub fn product(a: View, b: View) -> Matrix {
    let mut product = Matrix::zeros((a.nrows(), b.ncols()));
    simd::product(a, b, product.values_mut());
    product
}

pub fn select_columns(rows: &Matrix, columns: &[usize]) -> Matrix {
    Matrix::from_shape_fn((rows.nrows(), columns.len()), |(row, at)| rows[[row, columns[at]]])
}

/// The `count` columns that vary most between the rows, ascending.
pub fn most_varied(rows: &Matrix, count: usize) -> Vec<usize> {
    highest(&rows.var_axis(ndarray::Axis(0), 0.0).to_vec(), count)
}

/// Clusters the rows by average linkage, up to the distance `apart`. The distance between two rows
/// is their mean absolute difference over the four features in which they differ most.
pub fn alike(levels: &Matrix, apart: f32, progress: &Progress) -> Result<Vec<Vec<usize>>> {
    let levels = select_columns(levels, &most_varied(levels, MAX_COMPARED));
    let difference = |a, b| {
        let pairs = levels.row_slice(a).iter().zip(levels.row_slice(b));
        vectorised!(top_mean::<4>(pairs.map(|(a, b)| (a - b).abs())))
    };
    linked(levels.nrows(), difference, apart, progress)
}

/// Clusters `count` items by average linkage, up to the distance `apart`. Each cluster's indices
/// are sorted, and the clusters are sorted by their first indices.
pub fn linked(
    count: usize,
    distance: impl Fn(usize, usize) -> f32 + Sync,
    apart: f32,
    progress: &Progress,
) -> Result<Vec<Vec<usize>>> {
    let to_later =
        |a| progress.check().map(|()| Vec::from_iter((a + 1..count).map(|b| distance(a, b))));
    let mut distances = parallel::try_map(0..count, to_later)?.concat();
    let tree = kodama::linkage(&mut distances, count, kodama::Method::Average);
    let mut groups = Vec::from_iter((0..count).map(|row| vec![row]));
    for step in tree.steps().iter().take_while(|step| step.dissimilarity < apart) {
        let mut joined =
            [step.cluster1, step.cluster2].map(|at| std::mem::take(&mut groups[at])).concat();
        joined.sort_unstable();
        groups.push(joined);
    }
    groups.retain(|group| !group.is_empty());
    groups.sort();
    Ok(groups)
}

/// The effective number of distinct values in `kinds`: (Σ √count)² / Σ count. It is k if k values
/// are equally common.
pub fn diversity(kinds: &[usize]) -> f32 {
    let roots = members_of(kinds, 0).into_iter().map(|same| (same.len() as f32).sqrt());
    roots.sum::<f32>().powi(2) / kinds.len() as f32
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compute::random;
    use crate::testing::{assert_close, blobs};

    #[test]
    fn extremes_are_those_of_a_full_sort() {
        for seed in 0..20 {
            let values =
                matrix::normal(1, 1 + seed, &mut random::seeded(seed as u64)).into_values();
            let mut order = Vec::from_iter(0..values.len());
            order.sort_by(|&a, &b| values[b].total_cmp(&values[a]));
            order.truncate(4);
            assert_eq!((ranked(&values, 4), argmax(&values)), (order.clone(), order[0]));
            let top = order.iter().map(|&at| values[at].max(0.0) / 4.0).sum::<f32>();
            assert_close(top_mean::<4>(values.into_iter()), top, 1e-6);
        }
    }

    #[test]
    fn alike_rows_are_the_planted_clusters() {
        let group = |apart| alike(&blobs(30, 20, 3, 1), apart, &Progress::default()).unwrap();
        assert_eq!(group(5.0), [0, 1, 2].map(|first| Vec::from_iter((first..30).step_by(3))));
        assert_eq!((group(0.1).len(), group(100.0).len()), (30, 1));
    }
}
