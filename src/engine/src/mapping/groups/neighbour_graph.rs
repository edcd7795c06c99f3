//! Each cell's nearest neighbours inside its own sample.

use super::space::Space;
use crate::compute::parallel;
use crate::compute::random::Rng;
use crate::compute::simd;
use crate::compute::statistics::quantile;
use crate::graph::neighbours::{Index, Partition};
use crate::mapping::expression::Expression;
use crate::mapping::profiles::Weights;
use crate::{Matrix, Progress, Result};
use serde::{Deserialize, Serialize};

const NEIGHBOURS: usize = 10;
/// The share of true neighbours that the search must find. Missing one in ten hardly changes the
/// clusters.
const RECALL: f32 = 0.9;

#[derive(Deserialize, Serialize)]
pub struct NeighbourGraph {
    pub space: Space,
    /// [cells, dimensions]: the cells' coordinates in `space`.
    pub points: Matrix,
    partition: Partition,
    /// [cells, k]: each cell's nearest cells, itself included.
    nearest: Vec<u32>,
}

impl NeighbourGraph {
    pub fn new(cells: &Expression, rng: &mut Rng, progress: &Progress) -> Result<Self> {
        let (space, points) = Space::fit(cells, rng, progress)?;
        // In a tiny sample the usual number of neighbours would span its types.
        let k = 1 + NEIGHBOURS.min(cells.count() / 8);
        let partition = Partition::new(&points, k, RECALL, rng, progress)?;
        let nearest = Index::new(&points, &partition, k).search(&points, progress)?.indices;
        Ok(Self { space, points, partition, nearest })
    }

    fn k(&self) -> usize {
        self.nearest.len() / self.points.nrows()
    }

    /// A search index of the fitted cells, in which the sample's other cells find their neighbours.
    pub fn index(&self) -> Index {
        Index::new(&self.points, &self.partition, self.k())
    }

    /// The weighted neighbours of the fitted cells with these indices.
    pub fn of(&self, cells: &[usize]) -> Vec<Weights> {
        parallel::map(cells, |&cell| self.weigh(self.nearest_to(cell)))
    }

    fn nearest_to(&self, cell: usize) -> &[u32] {
        &self.nearest[cell * self.k()..][..self.k()]
    }

    /// Weights each of a cell's `nearest` cells by the number of neighbours that the two share. The
    /// cells of a rare type then link mostly to each other, even if they are too few to fill each
    /// other's neighbour lists.
    pub fn weigh(&self, nearest: &[u32]) -> Weights {
        let shared = |&other: &u32| {
            let theirs = self.nearest_to(other as usize);
            theirs.iter().filter(|cell| nearest.contains(cell)).count() as f32
        };
        let counts = Vec::from_iter(nearest.iter().map(shared));
        // A cell shares every neighbour with itself. The cap stops it from outweighing the rest.
        let cap = quantile(counts.iter().copied(), 0.75).max(1.0);
        let weights = Vec::from_iter(counts.iter().map(|count| count.clamp(0.5, cap)));
        let total = simd::sum(&weights);
        nearest.iter().zip(weights).map(|(&cell, weight)| (cell as usize, weight / total)).collect()
    }
}
