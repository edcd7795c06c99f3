//! t-SNE's input affinities p(j|i): over a neighbour graph, or within one batch.

use crate::matrix::View;
use crate::neighbours::{Metric, Neighbours};
use crate::random::Rng;
use crate::simd::{self, math, vectorised};
use crate::{Matrix, Progress, Result};
use rand::RngExt;
use rayon::prelude::*;
use std::ops::Range;

/// Neighbours kept per unit of perplexity. Those beyond would get almost no weight.
pub const NEIGHBOURS_PER_PERPLEXITY: f32 = 3.0;

/// Writes p ∝ exp(−precision · d²), at the precision that gives the perplexity. If ties put that
/// out of reach, the tied nearest share the weight. The distances are shifted in place.
pub fn conditional(squared_distances: &mut [f32], perplexity: f32, p: &mut [f32]) {
    let target = perplexity.ln();
    vectorised!({
        let nearest =
            f32::from_bits(squared_distances.iter().fold(u32::MAX, |m, d| m.min(d.to_bits())));
        for distance in squared_distances.iter_mut() {
            *distance -= nearest;
        }
        let gaps = &*squared_distances;
        let mean_gap = (simd::sum(gaps) / gaps.len() as f32).max(1e-20);

        // Newton's method on the log precision, falling back on bisection of its bracket.
        let (mut low, mut log_precision, mut high) = (-15.0, 1.0f32, 25.0);
        for _ in 0..40 {
            let precision = log_precision.exp() / mean_gap;
            for (p, gap) in p.iter_mut().zip(gaps) {
                let weight = math::exp(-precision * gap);
                *p = if weight < 1e-12 { 0.0 } else { weight };
            }
            let total = simd::sum(p);
            simd::scale(p, 1.0 / total);
            let mean = precision * simd::dot(p, gaps);
            let excess = total.ln() + mean - target;
            if excess.abs() < 1e-4 {
                break;
            }
            *(if excess > 0.0 { &mut low } else { &mut high }) = log_precision;
            let variance =
                simd::sum_terms([p, gaps], |[p, gap]| p * (precision * gap - mean).powi(2));
            let newton = log_precision + excess / variance;
            log_precision = if newton > low && newton < high { newton } else { (low + high) / 2.0 };
        }
    });
}

/// p(j|i) over each point's nearest neighbours, in a form to sample from.
pub struct Graph {
    neighbours: Neighbours,
    /// [points, k]
    cumulative: Matrix,
}

impl Graph {
    pub fn new(
        points: &Matrix,
        perplexity: f32,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Self> {
        let k = ((NEIGHBOURS_PER_PERPLEXITY * perplexity).ceil() as usize).min(points.rows - 1);
        let neighbours = Neighbours::among(points, k, rng, progress)?;
        let mut cumulative = neighbours.squared_distances.clone();
        cumulative.values.par_chunks_mut(k).try_for_each_init(
            || vec![0.0; k],
            |p, row| {
                conditional(row, perplexity, p);
                let mut total = 0.0;
                for (cumulative, p) in row.iter_mut().zip(p) {
                    total += *p;
                    *cumulative = total;
                }
                progress.check()
            },
        )?;
        Ok(Self { neighbours, cumulative })
    }

    /// A point, and a neighbour from p(j|i). As an unordered pair, that is a draw from P.
    pub fn draw_pair(&self, rng: &mut Rng) -> [usize; 2] {
        let point = rng.random_range(0..self.cumulative.rows);
        let (row, level) = (self.cumulative.row(point), rng.random::<f32>());
        let rank = row.partition_point(|&total| total <= level).min(row.len() - 1);
        [point, self.neighbours.of(point)[rank] as usize]
    }
}

/// p(j|i) between all the points of one batch.
pub struct BatchAffinities {
    points: Matrix,
    /// [dims, points]
    axes: Matrix,
    squared_distances: Matrix,
    /// [points, points]
    conditional: Matrix,
}

impl BatchAffinities {
    pub fn new(points: usize, dims: usize) -> Self {
        Self {
            points: Matrix::zeros(points, dims),
            axes: Matrix::zeros(dims, points),
            squared_distances: Matrix::zeros(points, points),
            conditional: Matrix::zeros(points, points),
        }
    }

    pub fn update(&mut self, points: &Matrix, metric: Metric, perplexity: f32) {
        const TASK_ROWS: usize = 48;
        let Matrix { rows: n, cols: dims, .. } = *points;
        self.points.values.copy_from_slice(&points.values);
        metric.prepare(&mut self.points.values, dims);
        self.points.transpose_into(&mut self.axes.values);

        let blocks = self.points.values.par_chunks(TASK_ROWS * dims);
        let distances = self.squared_distances.values.par_chunks_mut(TASK_ROWS * n);
        let p = self.conditional.values.par_chunks_mut(TASK_ROWS * n);
        (blocks, distances, p).into_par_iter().enumerate().for_each(
            |(task, (block, distances, p))| {
                simd::squared_distances(
                    View::new(block, block.len() / dims, dims),
                    self.axes.view(),
                    distances,
                );
                for (row, (distances, p)) in
                    distances.chunks_mut(n).zip(p.chunks_mut(n)).enumerate()
                {
                    // The last point stands in the point's own place, and is moved back afterwards.
                    let own = task * TASK_ROWS + row;
                    distances[own] = distances[n - 1];
                    conditional(&mut distances[..n - 1], perplexity, &mut p[..n - 1]);
                    p[n - 1] = p[own];
                    p[own] = 0.0;
                }
            },
        );
    }

    /// out[rows, points] = (p(j|i) + p(i|j)) / 2n
    pub fn joint(&self, rows: Range<usize>, out: &mut [f32]) {
        let n = self.conditional.rows;
        out.copy_from_slice(self.conditional.slice(rows.clone()));
        for (j, from_j) in self.conditional.iter_rows().enumerate() {
            for (row, p) in from_j[rows.clone()].iter().enumerate() {
                out[row * n + j] += p;
            }
        }
        vectorised!(simd::scale(out, 0.5 / n as f32));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random;
    use crate::testing::assert_close;

    fn affinities(squared_distances: &[f32], perplexity: f32) -> Vec<f32> {
        let mut p = vec![0.0; squared_distances.len()];
        conditional(&mut squared_distances.to_vec(), perplexity, &mut p);
        p
    }

    #[test]
    fn rows_are_gaussian_with_the_asked_perplexity_in_any_units() {
        let rng = &mut random::seeded(1);
        for unit in [1e-12, 1.0, 1e12].repeat(30) {
            let len = rng.random_range(10..300);
            let perplexity = rng.random_range(2.0..len as f32 / 3.0);
            let mut distances: Vec<f32> = (0..len).map(|_| unit * rng.random::<f32>()).collect();
            distances.sort_by(f32::total_cmp);
            let p = affinities(&distances, perplexity);
            let entropy: f32 = p.iter().filter(|&&p| p > 0.0).map(|p| -p * p.ln()).sum();
            assert_close(entropy.exp(), perplexity, 1e-3);
            assert_close(p.iter().sum::<f32>(), 1.0, 1e-5);
            let precision = (p[0] / p[2]).ln() / (distances[2] - distances[0]);
            assert_close(p[1], p[0] * (precision * (distances[0] - distances[1])).exp(), 1e-4);
        }
    }

    #[test]
    fn ties_share_the_weight() {
        assert_eq!(affinities(&[0.0; 4], 2.0), [0.25; 4]);
        assert_eq!(affinities(&[1.0, 1.0, 1.0, 1.0, 5.0], 2.0), [0.25, 0.25, 0.25, 0.25, 0.0]);
    }

    #[test]
    fn pairs_are_drawn_as_often_as_their_affinity() {
        let rng = &mut random::seeded(2);
        let points = Matrix::new(4, 1, vec![0.0, 1.0, 2.0, 3.0]);
        let graph = Graph::new(&points, 2.0, rng, &Progress::default()).unwrap();
        let mut shares = [0.0; 4];
        for [point, neighbour] in (0..200_000).map(|_| graph.draw_pair(rng)) {
            shares[neighbour] += f32::from(point == 0) / 50_000.0;
        }
        assert_eq!(shares[0], 0.0);
        for (&share, p) in shares[1..].iter().zip(affinities(&[1.0, 4.0, 9.0], 2.0)) {
            assert_close(share, p, 0.01);
        }
    }
}
