//! The summary of its reference that a model keeps for mapping samples.

mod absent;
mod bulk;
pub mod carrier;
pub mod labeller;
pub mod mixture;
pub mod states;
mod unlabelled;

use super::batches::BatchEffect;
use super::effect::Effect;
use super::expression::{Expression, Source};
use super::keys::keys;
use super::{States, Tuning};
use crate::cell_model::batch_correction::BatchCorrection;
use crate::compute::nn::Network;
use crate::compute::statistics::members_of;
use crate::compute::{random, simd};
use crate::{Matrix, Progress, Result};
use carrier::Carrier;
use labeller::Labeller;
use serde::{Deserialize, Serialize};

#[derive(Deserialize, Serialize)]
pub struct ReferenceSummary {
    pub states: States,
    /// A labeller for each label column.
    pub labellers: Vec<Labeller>,
    pub carrier: Option<Carrier>,
}

/// Each reference cell's batch, and the correction and effects that were fitted to the batches.
pub struct Batches<'a> {
    pub of_cell: &'a [usize],
    pub correction: &'a BatchCorrection,
    pub effects: &'a [BatchEffect],
}

impl Batches<'_> {
    /// Removes the batch effects from the `cells`. For genes, the rows of a batch that shares none
    /// of its `labels` with another are not corrected, since its effect cannot be told from its
    /// types' marker genes. Unlabelled cells count as one more label. The model's features are
    /// always corrected.
    fn remove(
        &self,
        cells: &mut Expression,
        labels: Option<&Vec<usize>>,
        progress: &Progress,
    ) -> Result<()> {
        let mut is_corrected =
            vec![labels.is_none() || !cells.scale.has_rates(); self.effects.len()];
        for group in members_of(labels.map_or(&[], Vec::as_slice), 1) {
            let is_shared = group.iter().any(|&cell| self.of_cell[cell] != self.of_cell[group[0]]);
            group.iter().for_each(|&cell| is_corrected[self.of_cell[cell]] |= is_shared);
        }
        for (batch, members) in members_of(self.of_cell, 0).iter().enumerate() {
            if is_corrected[batch] && !members.is_empty() {
                self.effects[batch].remove(cells, members, progress)?;
            }
        }
        self.correction.apply(&mut cells.features, self.of_cell, progress)
    }

    /// Whether each cell is in the *main batch*, to which the others were aligned: the largest
    /// batch that has no effect.
    fn in_main(&self) -> Vec<bool> {
        let members = members_of(self.of_cell, 0);
        let rank =
            |&batch: &usize| (self.effects[batch].effect == Effect::None {}, members[batch].len());
        let main = (0..members.len()).max_by_key(rank);
        self.of_cell.iter().map(|&batch| Some(batch) == main).collect()
    }
}

impl ReferenceSummary {
    /// Each column of `labels` has a number per cell, from 1, or 0 for none. The states are made
    /// within the labels of the first column. A wholly unlabelled cluster becomes a further class,
    /// numbered one above the highest label. If the reference `is_bulk`, each of its rows is the
    /// profile of many cells. `carried` is the `values` of [`Carrier::fit`].
    pub fn fit(
        source: Source,
        batches: Option<Batches>,
        (labels, carried, is_bulk): (&[Vec<usize>], Option<&Matrix>, bool),
        tuning: &Tuning,
        seed: u64,
        progress: &Progress,
    ) -> Result<Self> {
        let (rng, count) = (&mut random::seeded(seed), source.cells.count());
        let keys = keys(source.cells, source.known, progress)?;
        let mut cells = source.read(&Vec::from_iter(0..count), &keys, progress)?;
        let mut in_main_batch = None;
        if let Some(batches) = batches {
            batches.remove(&mut cells, labels.first(), progress)?;
            in_main_batch = Some(batches.in_main());
        }
        // The carrier has its own generator, so that carrying values changes no other result.
        let carry =
            |values| Carrier::fit(&cells.features, values, &mut random::seeded(seed), progress);
        let carrier = carried.map(carry).transpose()?;
        let mut labels = labels.to_vec();
        if is_bulk {
            let profiles;
            (cells, profiles) = bulk::draw_cells(&cells, &labels, rng, progress)?;
            for column in &mut labels {
                *column = profiles.iter().map(|&at| column[at]).collect();
            }
            in_main_batch = in_main_batch.map(|all| profiles.iter().map(|&at| all[at]).collect());
        }
        let labels = labels
            .iter()
            .map(|column| unlabelled::number_clusters(&cells.features, column, rng, progress))
            .collect::<Result<Vec<_>>>()?;
        progress.begin("states", 1);
        let unlabelled = vec![0; count];
        let first = labels.first().unwrap_or(&unlabelled);
        let states = States::fit(&cells, first, in_main_batch.as_deref(), rng, progress)?;
        let labellers = labels
            .iter()
            .map(|column| Labeller::fit(&cells, column, &states, tuning, rng, progress));
        Ok(Self { labellers: labellers.collect::<Result<_>>()?, states, carrier })
    }
}

/// Adds the gradient of ½ · decay · Σ weights², and returns that penalty.
fn add_weight_decay(
    network: &Network,
    decay: f32,
    parameters: &[f32],
    gradient: &mut [f32],
) -> f32 {
    let mut penalty = 0.0;
    for layer in network.weighted_layers() {
        let weights = &parameters[layer.weights()];
        penalty += decay / 2.0 * simd::dot(weights, weights);
        simd::add_scaled(&mut gradient[layer.weights()], decay, weights);
    }
    penalty
}

#[cfg(test)]
mod tests {
    use crate::mapping::fixtures::*;
    use crate::testing::assert_close;

    #[test]
    fn a_label_of_two_types_is_split_and_its_small_part_follows_the_large() {
        let types = [types(600, 2), vec![2; 40]].concat();
        let cells = genes(640, 1, |cell, gene| mean_count(types[cell], gene));
        let states = states(&cells, &Vec::from_iter(types.iter().map(|id| id % 2)));
        let (sizes, leaders) = (states.type_sizes(), states.leaders());
        let small = sizes.iter().position(|&size| size == 40).unwrap();
        assert_eq!(
            (sizes.len(), sizes[leaders[small]], states.type_labels[leaders[small]]),
            (3, 300, 1)
        );
    }

    #[test]
    fn coverage_is_the_share_of_counts_on_the_genes_that_are_known() {
        let total =
            |genes: std::ops::Range<usize>| genes.map(|gene| mean_count(0, gene)).sum::<f32>();
        let known = Vec::from_iter((0..200).map(Some));
        assert_close(
            gene_states().coverage(&known),
            f64::from(total(0..200) / total(0..GENES)),
            0.01,
        );
    }
}
