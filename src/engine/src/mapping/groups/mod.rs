//! The sample's own structure: neighbours, metacells, and a tree of clusters. A sample has no batch
//! effect against itself, so none of this depends on how well the effect is removed.

pub mod neighbours;
pub mod pools;
mod space;
pub mod tree;

use super::States;
use super::profiles::Weights;
use crate::compute::statistics::members_of;
use crate::{Progress, Result};
use neighbours::Neighbourhood;
use tree::{Graph, Node};

/// About the most metacells of genes, and the most values in all metacells of markers.
const GENE_METACELLS: usize = 600;
const MARKER_VALUES: usize = 1_000_000;

pub struct Groups {
    /// Each cell's weighted neighbours, itself included.
    pub neighbours: Vec<Weights>,
    /// The cells of each metacell: a handful that are each other's neighbours.
    pub metacells: Vec<Vec<usize>>,
    /// Each cell's metacell.
    pub of_cell: Vec<usize>,
    /// Its leaves are the metacells.
    pub tree: Vec<Node>,
}

impl Groups {
    pub fn new(
        neighbourhood: &Neighbourhood,
        states: &States,
        progress: &Progress,
    ) -> Result<Self> {
        let count = neighbourhood.points.nrows();
        let neighbours = neighbourhood.of(&Vec::from_iter(0..count));
        let most = if states.scale.has_rates() {
            GENE_METACELLS
        } else {
            MARKER_VALUES / states.features.len()
        };
        let mut graph = Graph::new(&neighbours);
        let of_cell = graph.coarsen(count / most, progress)?;
        let (metacells, tree) = (members_of(&of_cell, 0), graph.into_tree(progress)?);
        Ok(Self { neighbours, metacells, of_cell, tree })
    }

    pub fn cells_of(&self, metacells: &[usize]) -> Vec<usize> {
        metacells.iter().flat_map(|&at| &self.metacells[at]).copied().collect()
    }

    /// The `metacells`, weighted by their sizes.
    pub fn shares_of(&self, metacells: &[usize]) -> Weights {
        let total: usize = metacells.iter().map(|&at| self.metacells[at].len()).sum();
        metacells.iter().map(|&at| (at, self.metacells[at].len() as f32 / total as f32)).collect()
    }

    /// Each cell's value, as the mean over its neighbours of their metacells' `values`.
    pub fn smoothed(&self, values: &[f32]) -> Vec<f32> {
        let mean =
            |own: &Weights| own.iter().map(|link| link.1 * values[self.of_cell[link.0]]).sum();
        self.neighbours.iter().map(mean).collect()
    }
}
