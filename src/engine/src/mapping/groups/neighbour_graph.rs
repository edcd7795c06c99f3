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
/// Clusters are hardly worse for missing one neighbour in ten.
const RECALL: f32 = 0.9;

#[derive(Deserialize, Serialize)]
pub struct NeighbourGraph {
    pub space: Space,
    /// [cells, dimensions]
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

    /// For finding the neighbours of the sample's other cells.
    pub fn index(&self) -> Index {
        Index::new(&self.points, &self.partition, self.k())
    }

    /// The weighted neighbours of some of the cells that the neighbour_graph was made from.
    pub fn of(&self, cells: &[usize]) -> Vec<Weights> {
        parallel::map(cells, |&cell| self.weigh(self.nearest_to(cell)))
    }

    fn nearest_to(&self, cell: usize) -> &[u32] {
        &self.nearest[cell * self.k()..][..self.k()]
    }

    /// Weighs each of a cell's `nearest` by the neighbours that the two share. The cells of a rare
    /// type then keep to themselves, even if they are too few to fill each other's lists.
    pub fn weigh(&self, nearest: &[u32]) -> Weights {
        let shared = |&other: &u32| {
            let theirs = self.nearest_to(other as usize);
            theirs.iter().filter(|cell| nearest.contains(cell)).count() as f32
        };
        let counts = Vec::from_iter(nearest.iter().map(shared));
        // A cell shares all with itself, and should not outweigh the rest for that.
        let cap = quantile(counts.iter().copied(), 0.75).max(1.0);
        let weights = Vec::from_iter(counts.iter().map(|count| count.clamp(0.5, cap)));
        let total = simd::sum(&weights);
        nearest.iter().zip(weights).map(|(&cell, weight)| (cell as usize, weight / total)).collect()
    }
}
