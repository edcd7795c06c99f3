//! The symmetric P between all the points of one minibatch.

use crate::compute::backend::{Metric, Points};
use crate::compute::matrix::{self, transpose};
use crate::compute::simd::{self, conditional, vectorised};
use rayon::prelude::*;

const TASK_ROWS: usize = 48;

pub fn joint(
    points: &Points<Vec<f32>>,
    metric: Metric,
    perplexity: f32,
    scratch: &mut [f32],
    p: &mut [f32],
) {
    let Points { values, rows: n, dims } = *points;
    let (given, scratch) = scratch.split_at_mut(n * n);
    let (points, axes) = scratch.split_at_mut(n * dims);
    points.copy_from_slice(&values[..n * dims]);
    metric.prepare(points, dims);
    transpose(points, dims, axes);

    // Until the last step, `p` holds the distances.
    let p = &mut p[..n * n];
    let (blocks, axes) = (points.par_chunks(TASK_ROWS * dims), matrix::view(axes, dims, n));
    let tasks = (blocks, p.par_chunks_mut(TASK_ROWS * n), given.par_chunks_mut(TASK_ROWS * n));
    tasks.into_par_iter().enumerate().for_each(|(task, (block, distances, given))| {
        simd::squared_distances(matrix::view(block, block.len() / dims, dims), axes, distances);
        for (row, (distances, given)) in
            distances.chunks_mut(n).zip(given.chunks_mut(n)).enumerate()
        {
            // The last point stands in the point's own place, and is moved back afterwards.
            let own = task * TASK_ROWS + row;
            distances[own] = distances[n - 1];
            conditional(&mut distances[..n - 1], perplexity, &mut given[..n - 1]);
            given[n - 1] = given[own];
            given[own] = 0.0;
        }
    });

    p.par_chunks_mut(TASK_ROWS * n).enumerate().for_each(|(task, p)| {
        let (first, rows) = (task * TASK_ROWS, p.len() / n);
        p.copy_from_slice(&given[first * n..][..rows * n]);
        for (j, from_j) in given.chunks_exact(n).enumerate() {
            for (row, given) in from_j[first..][..rows].iter().enumerate() {
                p[row * n + j] += given;
            }
        }
        vectorised!(simd::scale(p, 0.5 / n as f32));
    });
}
