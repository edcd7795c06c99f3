//! t-SNE's input affinities p(j|i), over a neighbour graph.

use crate::backend::Backend;
use crate::neighbours::{Neighbours, USUAL_RECALL};
use crate::random::{Draws, Rng};
use crate::simd::{self, math, vectorised};
use crate::{Matrix, Progress, Result};

/// Neighbours kept per unit of perplexity. Those beyond would get almost no weight.
const NEIGHBOURS_PER_PERPLEXITY: f32 = 3.0;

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

/// As many neighbours of each point as the perplexity needs.
pub fn neighbours_for<B: Backend>(
    backend: &B,
    points: &Matrix,
    perplexity: f32,
    rng: &mut Rng,
    progress: &Progress,
) -> Result<Neighbours> {
    let k = ((NEIGHBOURS_PER_PERPLEXITY * perplexity).ceil() as usize).min(points.rows - 1);
    Neighbours::among(backend, points, k, USUAL_RECALL, rng, progress)
}

/// p(j|i) over each point's nearest neighbours, in a form to sample from.
pub struct Graph<'a> {
    neighbours: &'a Neighbours,
    /// [points, k]
    cumulative: Matrix,
}

impl<'a> Graph<'a> {
    pub fn new<B: Backend>(
        backend: &B,
        neighbours: &'a Neighbours,
        perplexity: f32,
        progress: &Progress,
    ) -> Result<Self> {
        let Matrix { rows, cols: k, .. } = neighbours.squared_distances;
        let buffers = |rows| (backend.zeros(rows * k), backend.zeros(rows * k));
        let fill = |(distances, p): &mut (B::Buffer, B::Buffer), block, out: &mut [f32]| {
            backend.upload(neighbours.squared_distances.slice(block), distances);
            backend.conditional((out.len() / k, k), perplexity, distances, p);
            backend.download(p, out)?;
            for row in out.chunks_exact_mut(k) {
                (1..k).for_each(|rank| row[rank] += row[rank - 1]);
            }
            Ok(())
        };
        let cumulative = backend.blocks(2 * k).fill((rows, k), progress, buffers, fill)?;
        Ok(Self { neighbours, cumulative })
    }

    /// Fills `cells` with points, each followed by a neighbour from p(j|i). As an unordered pair,
    /// that is a draw from P.
    pub fn draw_pairs(&self, draws: Draws, cells: &mut [usize]) {
        for (index, pair) in cells.chunks_exact_mut(2).enumerate() {
            let (point, level) = (draws.below(index, self.cumulative.rows), draws.uniform(index));
            let row = self.cumulative.row(point);
            let rank = row.partition_point(|&total| total <= level).min(row.len() - 1);
            pair.copy_from_slice(&[point, self.neighbours.of(point)[rank] as usize]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::Cpu;
    use crate::random;
    use crate::testing::assert_close;
    use rand::RngExt;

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
        let neighbours = neighbours_for(&Cpu, &points, 2.0, rng, &Progress::default()).unwrap();
        let graph = Graph::new(&Cpu, &neighbours, 2.0, &Progress::default()).unwrap();
        let mut shares = [0.0; 4];
        let mut cells = vec![0; 400_000];
        graph.draw_pairs(Draws::new(rng), &mut cells);
        for pair in cells.chunks(2) {
            shares[pair[1]] += f32::from(pair[0] == 0) / 50_000.0;
        }
        assert_eq!(shares[0], 0.0);
        for (&share, p) in shares[1..].iter().zip(affinities(&[1.0, 4.0, 9.0], 2.0)) {
            assert_close(share, p, 0.01);
        }
    }
}
