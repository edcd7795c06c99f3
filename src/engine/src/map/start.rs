//! The map's start: a short regression onto the leading principal components, from which it
//! inherits its large-scale arrangement.

use super::batch::{Batch, Mapped};
use crate::backend::{Backend, Part, Table};
use crate::nn::{self, Decay, Objective, Schedule, Step};
use crate::random::Rng;
use crate::{Progress, Result, start};

/// The standard deviation of the first coordinates.
const SPREAD: f32 = 5.0;
const SCHEDULE: Schedule =
    Schedule { steps: 50, learning_rate: 3e-3, warmup: 0.1, decay: Decay::Linear, clip_norm: 1.0 };

pub fn from_principal_components<B: Backend>(
    batch: &mut Batch<B>,
    parameters: Vec<f32>,
    rng: &mut Rng,
    progress: &Progress,
) -> Result<Vec<f32>> {
    let Batch { sampler, .. } = *batch;
    let (backend, size) = (sampler.backend, batch.cells.len());
    let scores =
        start::principal_components(sampler.data.features, batch.components(), rng, progress)?;
    let scores = scores.standardised(SPREAD);
    let table = Table::new(backend, &scores, size * SCHEDULE.steps, progress)?;
    let mut objective = Regression { targets: backend.zeros(size * scores.cols), batch, table };
    Ok(nn::train(backend, "map", &mut objective, parameters, &SCHEDULE, progress)?.parameters)
}

/// Half the mean squared distance from coordinates to targets.
struct Regression<'a, 'b, B: Backend> {
    batch: &'a mut Batch<'b, B>,
    table: Table<'a, B>,
    targets: B::Buffer,
}

impl<B: Backend> Objective<B> for Regression<'_, '_, B> {
    fn shards(&self) -> usize {
        self.batch.shards()
    }

    fn evaluate(&mut self, parameters: &B::Buffer, step: Step, parts: &mut [Part<B::Buffer>]) {
        let backend = self.batch.sampler.backend;
        self.batch.evaluate(parameters, step, parts, |Mapped { cells, y, out, .. }| {
            self.table.gather(cells, &mut self.targets);
            backend.target_loss(&self.targets, y, out);
        });
    }
}
