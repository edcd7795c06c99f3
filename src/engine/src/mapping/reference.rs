//! All that a model needs of its reference to map a sample.

use super::expression::{Source, keys};
use super::labeller::Labeller;
use super::{Effect, States, unlabelled};
use crate::cell_model::batch_correction::BatchCorrection;
use crate::compute::random;
use crate::compute::statistics::members_of;
use crate::{Progress, Result};
use serde::{Deserialize, Serialize};

#[derive(Deserialize, Serialize)]
pub struct ReferenceSummary {
    pub states: States,
    /// One for each label column.
    pub labellers: Vec<Labeller>,
}

/// The reference's batches, and what was learned of them.
pub struct Batches<'a> {
    pub of_cell: &'a [usize],
    pub correction: &'a BatchCorrection,
    pub effects: &'a [Effect],
}

impl ReferenceSummary {
    /// Each column of `labels` has a number per cell, from 1, or 0 for none. The first shapes the
    /// states. A labeller answers with one more than the highest number for an unlabelled cluster.
    pub fn fit(
        source: Source,
        batches: Option<Batches>,
        labels: &[Vec<usize>],
        seed: u64,
        progress: &Progress,
    ) -> Result<Self> {
        let (rng, count) = (&mut random::seeded(seed), source.cells.count());
        let keys = keys(source.cells, source.known, progress)?;
        let mut cells = source.read(&Vec::from_iter(0..count), &keys, progress)?;
        if let Some(Batches { of_cell, correction, effects }) = batches {
            correction.apply(&mut cells.features, of_cell, progress)?;
            for (effect, own) in effects.iter().zip(members_of(of_cell, effects.len())) {
                cells.remove(effect, &own);
            }
        }
        let labels = labels
            .iter()
            .map(|column| unlabelled::number_clusters(&cells.features, column, rng, progress))
            .collect::<Result<Vec<_>>>()?;
        progress.begin("states", 1);
        let states = States::fit(&cells, labels.first().unwrap_or(&vec![0; count]), rng, progress)?;
        let labellers =
            labels.iter().map(|column| Labeller::fit(&cells, column, &states, rng, progress));
        Ok(Self { labellers: labellers.collect::<Result<_>>()?, states })
    }
}
