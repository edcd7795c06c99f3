//! The sample's own structure: neighbours, metacells, and a tree of clusters. A sample has no batch
//! effect against itself, so none of this depends on how well the effect is removed.

pub mod neighbour_graph;
pub mod neighbourhoods;
mod space;
pub mod tree;

use super::States;
use super::profiles::Weights;
use crate::compute::statistics::members_of;
use crate::{Progress, Result};
use neighbour_graph::NeighbourGraph;
use tree::{Graph, Node};

/// For genes, about the most metacells.
const GENE_METACELLS: usize = 600;
/// For markers, about the most that metacells × markers may be.
const MARKER_VALUES: usize = 1_000_000;

pub struct Groups {
    /// Each cell's weighted neighbours, itself included.
    pub neighbours: Vec<Weights>,
    /// The cells of each metacell: a handful that are each other's neighbours.
    pub metacells: Vec<Vec<usize>>,
    /// Each cell's metacell.
    pub of_cell: Vec<usize>,
    /// The tree of clusters, whose leaves are the metacells.
    pub tree: Vec<Node>,
}

impl Groups {
    pub fn new(
        neighbour_graph: &NeighbourGraph,
        states: &States,
        progress: &Progress,
    ) -> Result<Self> {
        let count = neighbour_graph.points.nrows();
        let neighbours = neighbour_graph.of(&Vec::from_iter(0..count));
        let max_metacells = if states.scale.has_rates() {
            GENE_METACELLS
        } else {
            MARKER_VALUES / states.features.len()
        };
        let mut graph = Graph::new(&neighbours);
        let of_cell = graph.coarsen(count / max_metacells, progress)?;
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
            |links: &Weights| links.iter().map(|link| link.1 * values[self.of_cell[link.0]]).sum();
        self.neighbours.iter().map(mean).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::neighbourhoods::Neighbourhoods;
    use crate::Progress;
    use crate::mapping::fixtures::*;
    use crate::testing::assert_close;

    #[test]
    fn no_metacell_spans_two_types_however_rare_one_is() {
        let types = [types(600, 4), vec![5; 8]].concat();
        let of_genes = genes(608, 2, |cell, gene| mean_count(types[cell], gene));
        for (states, cells) in
            [(gene_states(), of_genes), (panel_states(), panel(&types, 2, |_, x| x))]
        {
            for members in groups(&states, &cells).metacells {
                assert!(
                    members.len() >= 5
                        && members.iter().all(|&cell| types[cell] == types[members[0]])
                );
            }
        }
    }

    #[test]
    fn a_neighbourhood_has_the_error_of_its_counts_and_a_burst_has_more() {
        let mean = |cell, gene| match (cell, gene) {
            (0, 100) => 500.0,
            (_, 100) => 0.0,
            _ => mean_count(cell % 4, gene),
        };
        let (states, cells) = (gene_states(), genes(400, 2, mean));
        let groups = groups(&states, &cells);
        let found = Neighbourhoods::new(&states, &cells, &groups, &Progress::default()).unwrap();
        let (row, column) = (groups.of_cell[0], |gene| found.genes.binary_search(&gene).unwrap());
        let poisson = |gene| (found.rate_per_count[row] / found.rates[[row, column(gene)]]).sqrt();
        let ratio = |gene| found.errors[[row, column(gene)]] / poisson(gene) / 100.0;
        assert_close((200..300).map(ratio).sum::<f32>(), 1.0, 0.15);
        assert!(found.errors[[row, column(100)]] > 0.95);
    }
}
