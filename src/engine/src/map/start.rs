//! The map's start: a short regression onto the leading principal components, from which it
//! inherits its large-scale arrangement.

use super::batch::{Batch, Mapped};
use crate::backend::{Backend, Part, Table};
use crate::nn::{self, Decay, Objective, Schedule, Step};
use crate::preprocess::principal_axes;
use crate::random::Rng;
use crate::{Matrix, Progress, Result, simd};
use std::ops::Range;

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
    let scores = leading_scores(sampler.data.features, batch.components(), rng, progress)?;
    let table = Table::new(backend, &scores, size * SCHEDULE.steps, progress)?;
    let mut objective = Regression { targets: backend.zeros(size * scores.cols), batch, table };
    Ok(nn::train(backend, "map", &mut objective, parameters, &SCHEDULE, progress)?.parameters)
}

/// [cells, count], scaled together, with zeros where the centred features have too few axes.
fn leading_scores(
    features: &Matrix,
    count: usize,
    rng: &mut Rng,
    progress: &Progress,
) -> Result<Matrix> {
    let read = |block: Range<usize>, out: &mut [f32]| out.copy_from_slice(features.slice(block));
    let found = count.min(features.cols);
    let axes = principal_axes((features.rows, features.cols), read, found, rng, progress)?;
    let axes =
        Matrix::from_fn(axes.rows, count, |row, col| *axes.row(row).get(col).unwrap_or(&0.0));
    let mut scores = Matrix::zeros(features.rows, count);
    simd::product(features.view(), axes.view(), &mut scores.values);
    let mean_square = simd::dot(&scores.values, &scores.values) / (scores.rows * found) as f32;
    simd::scale(&mut scores.values, SPREAD / mean_square.sqrt());
    Ok(scores)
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
