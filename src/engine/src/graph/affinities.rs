//! Input affinities over a neighbour graph: t-SNE's p(j|i), and UMAP's fuzzy union.

use crate::compute::backend::Backend;
use crate::compute::matrix;
use crate::compute::random::{Draws, Rng};
use crate::compute::simd::{self, math, vectorised};
use crate::graph::neighbours::Neighbours;
use crate::{Matrix, Progress, Result, RowMajor};

/// Neighbours kept per unit of perplexity. Those beyond would get almost no weight.
const NEIGHBOURS_PER_PERPLEXITY: f32 = 3.0;

/// A network learns from far too few draws of each edge to miss the furthest tenth of neighbours.
pub const NETWORK_RECALL: f32 = 0.9;

const SHARES: usize = 1 << 31;

/// As many neighbours of each point as the perplexity needs.
pub fn neighbours_for<B: Backend>(
    backend: &B,
    points: &Matrix,
    perplexity: f32,
    recall: f32,
    rng: &mut Rng,
    progress: &Progress,
) -> Result<Neighbours> {
    let k = ((NEIGHBOURS_PER_PERPLEXITY * perplexity).ceil() as usize).min(points.nrows() - 1);
    Neighbours::among(backend, points, k, recall, rng, progress)
}

/// Weighted edges to each point's nearest neighbours, in a form to sample from.
pub struct Graph<'a> {
    neighbours: &'a Neighbours,
    /// [points, up to k]: running shares of each point's weight.
    cumulative: Matrix,
    /// The points' running shares of all weight, out of [`SHARES`]. Empty if those are equal.
    points: Vec<u32>,
}

impl<'a> Graph<'a> {
    /// Weighted by p(j|i).
    pub fn new<B: Backend>(
        backend: &B,
        neighbours: &'a Neighbours,
        perplexity: f32,
        progress: &Progress,
    ) -> Result<Self> {
        let (rows, k) = neighbours.squared_distances.dim();
        let buffers = |rows| (backend.zeros(rows * k), backend.zeros(rows * k));
        let fill = |(distances, p): &mut (B::Buffer, B::Buffer), block, out: &mut [f32]| {
            backend.upload(neighbours.squared_distances.block(block), distances);
            backend.conditional((out.len() / k, k), perplexity, distances, p);
            backend.download(p, out)?;
            for row in out.chunks_exact_mut(k) {
                (1..k).for_each(|rank| row[rank] += row[rank - 1]);
            }
            Ok(())
        };
        let cumulative = backend.blocks(2 * k).fill((rows, k), progress, buffers, fill)?;
        Ok(Self { neighbours, cumulative, points: vec![] })
    }

    /// Weighted as in UMAP with `size` neighbours, counting the point itself. An edge's weight,
    /// v(j|i) + v(i|j) − v(j|i) · v(i|j), is split between its two directions.
    pub fn fuzzy(neighbours: &'a Neighbours, size: f32, progress: &Progress) -> Result<Self> {
        let (rows, cols) = neighbours.squared_distances.dim();
        let k = (size as usize).saturating_sub(1).clamp(1, cols);
        let given = matrix::from_blocks(
            (rows, k),
            progress,
            || (),
            |(), block, out| {
                for (point, out) in block.zip(out.chunks_exact_mut(k)) {
                    memberships(neighbours.squared_distances.row_slice(point), out);
                }
            },
        )?;
        let (mut cumulative, mut totals, mut sum) = (given.clone(), vec![], 0.0);
        for (point, row) in cumulative.values_mut().chunks_exact_mut(k).enumerate() {
            let mut total = 0.0;
            for (v, &other) in row.iter_mut().zip(neighbours.of(point)) {
                let rank =
                    neighbours.of(other as usize)[..k].iter().position(|&to| to as usize == point);
                let back = rank.map_or(0.0, |rank| given[[other as usize, rank]]);
                total += *v * (1.0 - *v * back / (*v + back));
                *v = total;
            }
            simd::scale(row, 1.0 / total);
            sum += f64::from(total);
            totals.push(sum);
            progress.check()?;
        }
        let points = totals.iter().map(|total| (total / sum * SHARES as f64) as u32).collect();
        Ok(Self { neighbours, cumulative, points })
    }

    /// Fills `cells` with points, each followed by a neighbour. As an unordered pair, that is a
    /// draw from the symmetric weights.
    pub fn draw_pairs(&self, draws: Draws, cells: &mut [usize]) {
        let pairs: &mut [[usize; 2]] = bytemuck::cast_slice_mut(cells);
        for (index, [point, _]) in pairs.iter_mut().enumerate() {
            *point = if self.points.is_empty() {
                draws.below(index, self.cumulative.nrows())
            } else {
                let level = draws.below(index, SHARES) as u32;
                self.points.partition_point(|&total| total <= level)
            };
        }
        simd::warm(pairs.iter().map(|&[point, _]| self.cumulative.row_slice(point)));
        for (index, [point, rank]) in pairs.iter_mut().enumerate() {
            let (row, level) = (self.cumulative.row_slice(*point), draws.uniform(index));
            *rank = row.partition_point(|&total| total <= level).min(row.len() - 1);
        }
        for [point, rank] in pairs {
            *rank = self.neighbours.of(*point)[*rank] as usize;
        }
    }
}

/// v = exp(−(d − nearest d) / σ), at the σ that makes them sum to log₂ of one more than their number.
fn memberships(squared_distances: &[f32], v: &mut [f32]) {
    let gaps = Vec::from_iter(
        squared_distances[..v.len()].iter().map(|d| d.sqrt() - squared_distances[0].sqrt()),
    );
    let (target, mean_gap) =
        ((v.len() as f32 + 1.0).log2(), (simd::sum(&gaps) / v.len() as f32).max(1e-20));
    let (mut low, mut high) = (-7.0f32, 7.0);
    vectorised!({
        for _ in 0..20 {
            let middle = (low + high) / 2.0;
            let rate = middle.exp() / mean_gap;
            v.iter_mut().zip(&gaps).for_each(|(v, gap)| *v = math::exp_within(-rate * gap, 30.0));
            *(if simd::sum(v) > target { &mut low } else { &mut high }) = middle;
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compute::backend::Cpu;
    use crate::compute::random;
    use crate::testing::assert_close;

    #[test]
    fn fuzzy_edges_are_drawn_as_often_as_their_union() {
        let (rng, progress) = (&mut random::seeded(2), &Progress::default());
        let points = matrix::from_values(4, 1, vec![0.0, 1.0, 3.0, 7.0]);
        let neighbours = neighbours_for(&Cpu, &points, 3.0, 1.0, rng, progress).unwrap();
        let mut cells = vec![0; 400_000];
        Graph::fuzzy(&neighbours, 3.0, progress).unwrap().draw_pairs(Draws::new(rng), &mut cells);
        // With two neighbours the nearer has 1, and the other what is left of log₂ 3.
        let v = 3f64.log2() - 1.0;
        let edges = [
            ((0, 1), 1.0),
            ((0, 2), 2.0 * v - v * v),
            ((1, 2), 1.0),
            ((2, 3), 1.0),
            ((1, 3), v),
            ((0, 3), 0.0),
        ];
        let total: f64 = edges.iter().map(|edge| edge.1).sum();
        for ((i, j), weight) in edges {
            let drawn = cells.chunks(2).filter(|&pair| pair == [i, j] || pair == [j, i]).count();
            assert_close(drawn as f64 / 200_000.0, weight / total, 0.004);
        }
    }

    #[test]
    fn pairs_are_drawn_as_often_as_their_affinity() {
        let rng = &mut random::seeded(2);
        let points = matrix::from_values(4, 1, vec![0.0, 1.0, 2.0, 3.0]);
        let neighbours =
            neighbours_for(&Cpu, &points, 2.0, 1.0, rng, &Progress::default()).unwrap();
        let graph = Graph::new(&Cpu, &neighbours, 2.0, &Progress::default()).unwrap();
        let mut shares = [0.0; 4];
        let mut cells = vec![0; 400_000];
        graph.draw_pairs(Draws::new(rng), &mut cells);
        for pair in cells.chunks(2) {
            shares[pair[1]] += f32::from(pair[0] == 0) / 50_000.0;
        }
        assert_eq!(shares[0], 0.0);
        let mut expected = [0.0; 3];
        simd::conditional(&mut [1.0, 4.0, 9.0], 2.0, &mut expected);
        for (&share, p) in shares[1..].iter().zip(expected) {
            assert_close(share, p, 0.01);
        }
    }
}
