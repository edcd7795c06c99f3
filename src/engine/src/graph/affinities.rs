//! Input affinities over a neighbour graph: t-SNE's p(j|i), and UMAP's fuzzy union.

use crate::compute::backend::Backend;
use crate::compute::matrix;
use crate::compute::random::{Draws, Rng};
use crate::compute::simd::{self, memberships};
use crate::graph::neighbours::Neighbours;
use crate::{Matrix, Progress, Result, RowMajor};

/// Neighbours kept per unit of perplexity. Those beyond would get almost no weight.
const NEIGHBOURS_PER_PERPLEXITY: f32 = 3.0;

/// The share of true neighbours to find when the graph trains a network. Training draws each edge
/// so few times that missing the furthest tenth of neighbours makes no difference.
pub const NETWORK_RECALL: f32 = 0.9;

/// The points' cumulative weights are scaled to integers that end at this total.
const TOTAL_WEIGHT: usize = 1 << 31;

/// Finds as many neighbours of each point as the perplexity needs.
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

/// Returns the number of other points in a UMAP neighbourhood, whose `size` counts the point
/// itself.
pub fn umap_neighbour_count(size: f32, available: usize) -> usize {
    (size as usize).saturating_sub(1).clamp(1, available)
}

/// Weighted edges to each point's nearest neighbours, in a form to sample from.
pub struct Graph<'a> {
    neighbours: &'a Neighbours,
    /// [points, up to k]: the cumulative weights of each point's edges. Each row ends at 1.
    cumulative: Matrix,
    /// The cumulative weights of the points themselves, up to [`TOTAL_WEIGHT`]. Empty if all points
    /// weigh the same.
    point_weights: Vec<u32>,
}

impl<'a> Graph<'a> {
    /// Weights the edges by t-SNE's conditional probabilities, p(j|i).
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
        Ok(Self { neighbours, cumulative, point_weights: vec![] })
    }

    /// Weights the edges as UMAP does with `size` neighbours. An edge's weight, v(j|i) + v(i|j) −
    /// v(j|i) · v(i|j), is split between its two directions.
    pub fn fuzzy(neighbours: &'a Neighbours, size: f32, progress: &Progress) -> Result<Self> {
        let (rows, cols) = neighbours.squared_distances.dim();
        let k = umap_neighbour_count(size, cols);
        let directed = matrix::from_blocks(
            (rows, k),
            progress,
            || (),
            |(), block, out| {
                for (point, out) in block.zip(out.chunks_exact_mut(k)) {
                    memberships(&neighbours.squared_distances.row_slice(point)[..k], k, out);
                }
            },
        )?;
        let (mut cumulative, mut totals, mut sum) = (directed.clone(), vec![], 0.0);
        for (point, row) in cumulative.values_mut().chunks_exact_mut(k).enumerate() {
            let mut total = 0.0;
            for (v, &other) in row.iter_mut().zip(neighbours.of(point)) {
                let rank =
                    neighbours.of(other as usize)[..k].iter().position(|&to| to as usize == point);
                let reverse = rank.map_or(0.0, |rank| directed[[other as usize, rank]]);
                total += *v * (1.0 - *v * reverse / (*v + reverse));
                *v = total;
            }
            simd::scale(row, 1.0 / total);
            sum += f64::from(total);
            totals.push(sum);
            progress.check()?;
        }
        let point_weights =
            totals.iter().map(|total| (total / sum * TOTAL_WEIGHT as f64) as u32).collect();
        Ok(Self { neighbours, cumulative, point_weights })
    }

    /// Writes p[cells, cells], the symmetric affinities among `cells`. They sum to 1 on average if
    /// `cells` is a uniform draw of distinct points. `positions` is scratch space with one entry
    /// per point of the graph, and need not be cleared.
    pub fn among(&self, cells: &[usize], positions: &mut [usize], p: &mut [f32]) {
        let n = cells.len();
        let scale = 0.5 * (positions.len() - 1) as f32 / (n * (n - 1)) as f32;
        cells.iter().enumerate().for_each(|(position, &cell)| positions[cell] = position);
        p.fill(0.0);
        for (i, &cell) in cells.iter().enumerate() {
            let mut before = 0.0;
            for (&to, &total) in
                self.neighbours.of(cell).iter().zip(self.cumulative.row_slice(cell))
            {
                let (j, weight) =
                    (positions[to as usize], total - std::mem::replace(&mut before, total));
                if cells.get(j) == Some(&(to as usize)) {
                    p[i * n + j] += scale * weight;
                    p[j * n + i] += scale * weight;
                }
            }
        }
    }

    /// Fills `cells` with random pairs: a point, then one of its neighbours. As an unordered pair,
    /// each is a draw from the symmetric weights.
    pub fn draw_pairs(&self, draws: Draws, cells: &mut [usize]) {
        let pairs: &mut [[usize; 2]] = bytemuck::cast_slice_mut(cells);
        // Three passes draw the points, draw a neighbour's rank, and replace the rank by its index.
        for (index, [point, _]) in pairs.iter_mut().enumerate() {
            *point = if self.point_weights.is_empty() {
                draws.below(index, self.cumulative.nrows())
            } else {
                let level = draws.below(index, TOTAL_WEIGHT) as u32;
                self.point_weights.partition_point(|&total| total <= level)
            };
        }
        simd::prefetch(pairs.iter().map(|&[point, _]| self.cumulative.row_slice(point)));
        for (index, [point, rank]) in pairs.iter_mut().enumerate() {
            let (row, level) = (self.cumulative.row_slice(*point), draws.uniform(index));
            *rank = row.partition_point(|&total| total <= level).min(row.len() - 1);
        }
        for [point, rank] in pairs {
            *rank = self.neighbours.of(*point)[*rank] as usize;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compute::backend::Cpu;
    use crate::compute::random;
    use crate::testing::assert_close;

    #[test]
    fn the_edges_among_draws_of_cells_average_to_the_whole_p() {
        let (rng, progress) = (&mut random::seeded(2), &Progress::default());
        let neighbours =
            neighbours_for(&Cpu, &matrix::normal(9, 2, rng), 2.0, 1.0, rng, progress).unwrap();
        let (graph, mut positions) =
            (Graph::new(&Cpu, &neighbours, 2.0, progress).unwrap(), [0; 9]);
        let (mut expected, mut found) = ([[0.0; 9]; 9], [[0.0; 9]; 9]);
        for (i, distances) in neighbours.squared_distances.row_slices().enumerate() {
            let mut p = distances.to_vec();
            simd::conditional(&mut distances.to_vec(), 2.0, &mut p);
            for (&j, p) in neighbours.of(i).iter().zip(p) {
                expected[i][j as usize] += p / 18.0;
                expected[j as usize][i] += p / 18.0;
            }
        }
        // All 126 draws of four.
        for members in (0..512u32).filter(|members| members.count_ones() == 4) {
            let (cells, mut p) =
                (Vec::from_iter((0..9).filter(|cell| members >> cell & 1 == 1)), [1.0; 16]);
            graph.among(&cells, &mut positions, &mut p);
            (0..16).for_each(|at| found[cells[at / 4]][cells[at % 4]] += p[at] / 126.0);
        }
        let pairs = found.as_flattened().iter().zip(expected.as_flattened());
        pairs.for_each(|(&found, &expected)| assert_close(found, expected, 1e-6));
    }

    #[test]
    fn fuzzy_edges_are_drawn_as_often_as_their_union() {
        let (rng, progress) = (&mut random::seeded(2), &Progress::default());
        let points = matrix::from_values(4, 1, vec![0.0, 1.0, 3.0, 7.0]);
        let neighbours = neighbours_for(&Cpu, &points, 3.0, 1.0, rng, progress).unwrap();
        let mut cells = vec![0; 400_000];
        Graph::fuzzy(&neighbours, 3.0, progress).unwrap().draw_pairs(Draws::new(rng), &mut cells);
        // With two neighbours, the memberships sum to log₂ 3 and the nearer one's is 1.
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
