//! Refinement: ordinary t-SNE, started from the network's layout. The coordinates are then not a
//! function of a cell's features, so the model keeps the reference cells, and places a new cell by
//! its nearest neighbours among them.

use crate::compute::backend::{Backend, Metric};
use crate::compute::matrix;
use crate::compute::random::Rng;
use crate::compute::simd::{self, conditional};
use crate::embedding::tsne::{Joint, Layout, LayoutOptions};
use crate::graph::neighbours::{Index, Neighbours, Partition, USUAL_RECALL};
use crate::{Matrix, Progress, Result, RowMajor};
use serde::{Deserialize, Serialize};

/// The number of nearest reference cells that place a new cell.
const NEIGHBOURS: usize = 30;
/// The perplexity of the weights on [`NEIGHBOURS`] neighbours. It is high for so few, so that many
/// of them have a real weight, which makes a cell's position steadier.
const PERPLEXITY: f32 = 20.0;
/// The iterations of reweighted averaging that position a new cell.
const ROUNDS: usize = 10;
/// A cell is taken to be its nearest reference cell if their squared distance is at most this share
/// of its furthest neighbour's. The margin allows for rounding on another processor.
const SAME_CELL: f32 = 1e-6;

#[derive(Deserialize)]
pub struct RefineOptions {
    /// The standard deviation that the network's layout is scaled to.
    pub spread: f32,
    pub layout: LayoutOptions,
}

impl RefineOptions {
    /// Runs ordinary t-SNE from `start`, the network's layout, after smoothing and rescaling it.
    pub fn lay_out<B: Backend>(
        &self,
        backend: &B,
        p: &Joint,
        start: &Matrix,
        progress: &Progress,
    ) -> Result<Layout> {
        Layout::at(p.smooth(start).standardised(self.spread)).advance(
            backend,
            p,
            &self.layout,
            progress,
        )
    }
}

/// The reference cells of a refined map, with their coordinates.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Reference {
    pub metric: Metric,
    /// [cells, features], prepared for the metric.
    pub points: Matrix,
    /// The k-means regions of `points`, from which the search index is rebuilt.
    pub partition: Partition,
    /// [cells, components]
    pub coordinates: Matrix,
    /// KL(P ‖ Q) of the refined layout.
    pub divergence: f64,
}

impl Reference {
    /// `points` are prepared for the metric, and `start` holds the network's coordinates for them.
    pub fn fit<B: Backend>(
        backend: &B,
        (points, metric): (Matrix, Metric),
        p: &Joint,
        start: Matrix,
        options: &RefineOptions,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Self> {
        let Layout { coordinates, divergence, .. } =
            options.lay_out(backend, p, &start, progress)?;
        let partition =
            Partition::new(&points, neighbours_among(&points), USUAL_RECALL, rng, progress)?;
        Ok(Self { metric, points, partition, coordinates, divergence })
    }

    /// The coordinates of all the cells, as from [`Self::place`]. The `used` rows of `features` are
    /// the reference cells themselves, so their coordinates are copied without a search.
    pub fn embedding(
        &self,
        features: &Matrix,
        used: &[usize],
        progress: &Progress,
    ) -> Result<Matrix> {
        let mut is_used = vec![false; features.nrows()];
        used.iter().for_each(|&cell| is_used[cell] = true);
        let others = Vec::from_iter((0..features.nrows()).filter(|&cell| !is_used[cell]));
        let placed = self.place(&self.index(), features.select_rows(&others), progress)?;
        let mut embedding = Matrix::zeros((features.nrows(), placed.ncols()));
        let rows = self.coordinates.row_slices().chain(placed.row_slices());
        for (&cell, row) in used.iter().chain(&others).zip(rows) {
            embedding.row_slice_mut(cell).copy_from_slice(row);
        }
        Ok(embedding)
    }

    pub fn index(&self) -> Index {
        Index::new(&self.points, &self.partition, neighbours_among(&self.points))
    }

    /// Places cells by their nearest reference cells, and returns [cells, components].
    pub fn place(&self, index: &Index, features: Matrix, progress: &Progress) -> Result<Matrix> {
        // Each cell counts twice: once when it is searched for, and once when it is placed.
        progress.begin("projecting", 2 * features.nrows());
        let found = index.search(&self.metric.prepared(features), progress)?;
        let shape = (found.squared_distances.nrows(), self.coordinates.ncols());
        matrix::from_blocks(
            shape,
            progress,
            || (),
            |(), block, out| {
                block
                    .zip(out.chunks_exact_mut(shape.1))
                    .for_each(|(cell, out)| self.settle(&found, cell, out));
            },
        )
    }

    /// Writes to `y` the position that minimises t-SNE's attraction cost, Σ p log(1 + d²), over the
    /// cell's neighbours. That position is inside the most heavily weighted group of neighbours,
    /// whereas their mean could fall between two clusters.
    fn settle(&self, found: &Neighbours, cell: usize, y: &mut [f32]) {
        let mut distances = found.squared_distances.row_slice(cell).to_vec();
        let places =
            Vec::from_iter(found.of(cell).iter().map(|&i| self.coordinates.row_slice(i as usize)));
        if distances[0] <= SAME_CELL * distances[distances.len() - 1] {
            return y.copy_from_slice(places[0]);
        }
        let mut p = distances.clone();
        let perplexity = PERPLEXITY * p.len() as f32 / NEIGHBOURS as f32;
        conditional(&mut distances, perplexity, &mut p);
        // 1 + d², the reciprocal of t-SNE's kernel.
        let inverse =
            |a: &[f32], b: &[f32]| a.iter().zip(b).fold(1.0, |sum, (a, b)| sum + (a - b) * (a - b));
        let cost = |y: &[f32]| {
            places.iter().zip(&p).map(|(a, p)| p * simd::math::ln(inverse(a, y))).sum::<f32>()
        };
        let best =
            places.iter().map(|place| (cost(place), place)).min_by(|a, b| a.0.total_cmp(&b.0));
        y.copy_from_slice(best.expect("there is a neighbour").1);

        // Starting from the best neighbour's position, each round minimises a quadratic upper bound
        // on the cost, and so lowers the cost.
        let weights = &mut distances;
        for _ in 0..ROUNDS {
            (0..p.len()).for_each(|i| weights[i] = p[i] / inverse(places[i], y));
            let total: f32 = weights.iter().sum();
            y.fill(0.0);
            places
                .iter()
                .zip(&*weights)
                .for_each(|(place, weight)| simd::add_scaled(y, weight / total, place));
        }
    }
}

/// The number of neighbours that place a cell. A tiny reference uses a fifth of its cells, since
/// more neighbours would span several clusters.
fn neighbours_among(points: &Matrix) -> usize {
    (points.nrows() / 5).clamp(2, NEIGHBOURS)
}
