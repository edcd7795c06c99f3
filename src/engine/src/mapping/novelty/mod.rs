//! Finds the novel cells in a sample. Evidence is gathered per metacell, and the decision is made
//! per cluster: every type has a tail of outlying cells, but a tail does not form a separate
//! cluster.

mod decision;
pub mod evidence;
pub mod genes;
pub mod markers;
pub mod populations;
mod recognition;

use super::expression::Expression;
use super::groups::Groups;
use super::profiles::{Weights, blend, heaviest, summed};
use super::{States, Tuning};
use crate::compute::random::Rng;
use crate::compute::simd;
use crate::{Matrix, Progress, Result, RowMajor};
use decision::{Cluster, Rule};
use populations::Population;
use recognition::Recognised;
use serde::{Deserialize, Serialize};

/// How a sample's metacells differ from the reference.
pub struct Comparison {
    /// The reference's features that were compared.
    pub features: Vec<usize>,
    /// Each cell's best state.
    pub best_states: Vec<usize>,
    /// [metacells, features]: each metacell's levels minus those expected from the reference, after
    /// allowing for the sample's effect.
    excess: Matrix,
    /// [metacells, 1] for genes, and [metacells, markers] for markers. The strength of a cluster's
    /// evidence is the Euclidean norm of its cells' mean row.
    evidence: Matrix,
    /// For each cell, the strength of evidence smoothed over its neighbours. It ranks the cells.
    local: Vec<f32>,
    rule: Rule,
}

/// A sample's clusters, their novelty, and the populations that the novel ones form.
#[derive(Deserialize, Serialize)]
pub struct Findings {
    pub populations: Vec<Population>,
    /// Each cluster's novelty. Above 1, the cluster is novel.
    cluster_novelty: Vec<f32>,
    /// Each cluster's population, from 1, or 0 for none.
    pub cluster_population: Vec<usize>,
    /// The clusters that scored as novel, but whose marker genes identify a known type.
    recognised: Vec<Recognised>,
    /// Each cell's cluster.
    pub clusters: Vec<usize>,
    /// Each cell's novelty, which is above 1 exactly when its cluster's is.
    pub novelty: Vec<f32>,
}

impl Findings {
    /// `sample` has the sample's groups, and its cells' coordinates in its neighbour graph's space.
    pub fn new(
        comparison: &Comparison,
        sample: (&Groups, &Matrix),
        (states, cells): (&States, &Expression),
        tuning: &Tuning,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Self> {
        let groups = sample.0;
        let are_same = |clusters: [&Cluster; 2]| {
            let shares = clusters.map(|cluster| groups.shares_of(&cluster.metacells));
            let directions = populations::directions(blend(&comparison.excess, &shares));
            simd::dot(directions.row_slice(0), directions.row_slice(1)) > tuning.same_population
        };
        let mut found =
            decision::cut(&groups.tree, &comparison.evidence, &comparison.rule, are_same);
        let recognised =
            recognition::recognise_confounded(&mut found, (states, cells, groups), progress)?;
        let (populations, cluster_population) =
            populations::find(&found, comparison, sample, tuning, rng, progress)?;
        let mut clusters = vec![0; groups.of_cell.len()];
        for (at, cluster) in found.iter().enumerate() {
            groups.cells_of(&cluster.metacells).into_iter().for_each(|cell| clusters[cell] = at);
        }
        let of_cell = |(&at, &local): (&usize, &f32)| cell_novelty(found[at].novelty, local);
        Ok(Self {
            novelty: clusters.iter().zip(&comparison.local).map(of_cell).collect(),
            cluster_novelty: found.iter().map(|cluster| cluster.novelty).collect(),
            populations,
            cluster_population,
            recognised,
            clusters,
        })
    }

    /// A fitted cell's population, from 1, or 0 for none.
    pub fn population_of(&self, cell: usize) -> usize {
        self.cluster_population[self.clusters[cell]]
    }

    /// The known type that a cluster was recognised as, if it first scored as novel.
    pub fn recognised(&self, cluster: usize) -> Option<&Recognised> {
        self.recognised.iter().find(|found| found.cluster == cluster)
    }

    /// Returns the cluster with the most weight among a cell's `neighbours`, and the weighted mean
    /// novelty of the neighbours in that cluster.
    pub fn vote(&self, neighbours: &Weights) -> (usize, f32) {
        let votes = neighbours.iter().map(|&(cell, weight)| (self.clusters[cell], weight));
        let (cluster, share) = heaviest(&summed(votes.collect()));
        let in_cluster = neighbours.iter().filter(|link| self.clusters[link.0] == cluster);
        (cluster, in_cluster.map(|link| link.1 * self.novelty[link.0]).sum::<f32>() / share)
    }
}

/// A cell's novelty: its `local` evidence, mapped smoothly to the same side of 1 as its `cluster`'s
/// novelty. Evidence that is already far on that side is hardly changed.
fn cell_novelty(cluster: f32, local: f32) -> f32 {
    let at_least_one = (local * local).hypot(1.0).sqrt();
    // The margins keep a mean over cells on the same side of 1 despite rounding.
    if cluster > 1.0 { at_least_one.max(1.001) } else { (local / at_least_one).min(0.999) }
}

#[cfg(test)]
mod tests {
    use crate::Progress;
    use crate::mapping::expression::Expression;
    use crate::mapping::fixtures::*;
    use crate::mapping::{SampleFit, States, Tuning};

    /// Each cell's population.
    fn populations(states: &States, cells: Expression) -> Vec<usize> {
        let (count, tuning) = (cells.count(), &Tuning::default());
        let found =
            SampleFit::new((states, &[]), cells, tuning, &Progress::default()).unwrap().0.findings;
        let of_cell = Vec::from_iter((0..count).map(|cell| found.population_of(cell)));
        assert!(
            of_cell.iter().zip(&found.novelty).all(|(&id, &novelty)| (id > 0) == (novelty > 1.0))
        );
        of_cell
    }

    #[test]
    fn two_new_types_are_two_populations_in_another_labs_sample() {
        let types = types(600, 6);
        let of_genes = genes(600, 2, |cell, gene| mean_count(types[cell], gene) * lab_factor(gene));
        let of_markers = panel(&types, 2, |marker, x| x * (0.8 + 0.04 * marker as f32) + 0.5);
        for found in
            [populations(&gene_states(), of_genes), populations(&panel_states(), of_markers)]
        {
            assert!(found[..4] == [0; 4] && found[4] + found[5] == 3, "{found:?}");
            assert!((0..600).all(|cell| found[cell] == found[cell % 6]));
        }
    }

    #[test]
    fn genes_that_every_type_gains_are_no_news_and_those_that_one_gains_are() {
        let responding = |kinds: usize| {
            let responds = |cell: usize, gene: usize| cell % 4 < kinds && gene / MARKER_GENES == 5;
            let mean =
                |cell, gene| mean_count(cell % 4, gene) + 20.0 * f32::from(responds(cell, gene));
            populations(&gene_states(), genes(400, 2, mean))[..4].to_vec()
        };
        assert_eq!((responding(4), responding(1)), (vec![0; 4], vec![1, 0, 0, 0]));
    }

    #[test]
    fn a_few_misgated_cells_vouch_for_as_few_but_not_for_a_population() {
        let known = [types(4000, 4), vec![4; 8]].concat();
        let states =
            states(&panel(&known, 1, |_, x| x), &Vec::from_iter(known.iter().map(|id| id % 4)));
        let last = |count| {
            populations(&states, panel(&[types(2400, 4), vec![4; count]].concat(), 2, |_, x| x))
                .pop()
        };
        assert_eq!((last(8), last(400)), (Some(0), Some(1)));
    }
}
