//! The symmetric affinities between all the points of one minibatch.

use crate::compute::backend::{Metric, Points, Weighting};
use crate::compute::matrix::{self, transpose};
use crate::compute::parallel;
use crate::compute::simd::{self, conditional, memberships};

/// Points per parallel task.
const TASK_ROWS: usize = 48;

pub fn joint(
    points: &Points<Vec<f32>>,
    metric: Metric,
    weighting: Weighting,
    scratch: &mut [f32],
    p: &mut [f32],
) {
    let Points { values, rows: n, dims } = *points;
    let (directed, scratch) = scratch.split_at_mut(n * n);
    let (points, axes) = scratch.split_at_mut(n * dims);
    points.copy_from_slice(&values[..n * dims]);
    metric.prepare(points, dims);
    transpose(points, dims, axes);

    // `directed` gets p(j|i) or v(j|i). Until that is symmetrised, `p` holds the squared distances.
    let p = &mut p[..n * n];
    let (blocks, axes) = (points.chunks(TASK_ROWS * dims), matrix::view(axes, dims, n));
    let tasks = blocks.zip(p.chunks_mut(TASK_ROWS * n)).zip(directed.chunks_mut(TASK_ROWS * n));
    parallel::each(tasks.enumerate(), |(task, ((block, distances), directed))| {
        simd::squared_distances(matrix::view(block, block.len() / dims, dims), axes, distances);
        for (row, (distances, directed)) in
            distances.chunks_mut(n).zip(directed.chunks_mut(n)).enumerate()
        {
            // A point is not its own neighbour. So the last column replaces the diagonal entry
            // while the row is computed, and is moved back afterwards.
            let diagonal = task * TASK_ROWS + row;
            distances[diagonal] = distances[n - 1];
            let (distances, others) = (&mut distances[..n - 1], &mut directed[..n - 1]);
            match weighting {
                Weighting::Perplexity(perplexity) => conditional(distances, perplexity, others),
                Weighting::Fuzzy(count) => nearest_memberships(distances, count, others),
            }
            directed[n - 1] = directed[diagonal];
            directed[diagonal] = 0.0;
        }
    });

    parallel::each(p.chunks_mut(TASK_ROWS * n).enumerate(), |(task, p)| {
        let (first, rows) = (task * TASK_ROWS, p.len() / n);
        let (overlap, scale) = weighting.union(n);
        for (j, from_j) in directed.chunks_exact(n).enumerate() {
            from_j[first..][..rows].iter().enumerate().for_each(|(row, &b)| p[row * n + j] = b);
        }
        simd::vectorised!(for (b, a) in p.iter_mut().zip(&directed[first * n..]) {
            *b = scale * (a + *b - overlap * a * *b);
        });
    });
}

/// Writes UMAP's memberships `v` for the `count` nearest points and any others as near as the
/// furthest of them. The rest get zero.
fn nearest_memberships(squared_distances: &[f32], count: usize, v: &mut [f32]) {
    v.copy_from_slice(squared_distances);
    let furthest = *v.select_nth_unstable_by(count - 1, f32::total_cmp).1;
    let (members, near): (Vec<usize>, Vec<f32>) =
        (0..).zip(squared_distances).filter(|&(_, &distance)| distance <= furthest).unzip();
    let mut weights = near.clone();
    memberships(&near, count, &mut weights);
    v.fill(0.0);
    members.into_iter().zip(weights).for_each(|(member, weight)| v[member] = weight);
}
