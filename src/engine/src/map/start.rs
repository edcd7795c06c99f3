//! The map's start: a short regression onto the leading principal components, from which it
//! inherits its large-scale arrangement.

use super::batch::Batch;
use crate::backend::Backend;
use crate::nn::{self, Decay, Objective, Schedule};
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
    let targets = leading_scores(sampler.data.features, batch.coordinates.cols, rng, progress)?;
    let mut objective = Regression { batch, targets };
    Ok(nn::train(sampler.backend, "map", &mut objective, parameters, &SCHEDULE, progress)?
        .parameters)
}

/// [cells, up to `count`], scaled together. The features are already centred.
fn leading_scores(
    features: &Matrix,
    count: usize,
    rng: &mut Rng,
    progress: &Progress,
) -> Result<Matrix> {
    let read = |block: Range<usize>, out: &mut [f32]| out.copy_from_slice(features.slice(block));
    let count = count.min(features.cols);
    let axes = principal_axes((features.rows, features.cols), read, count, rng, progress)?;
    let mut scores = Matrix::zeros(features.rows, count);
    simd::product(features.view(), axes.view(), &mut scores.values);
    let mean_square = simd::dot(&scores.values, &scores.values) / scores.values.len() as f32;
    simd::scale(&mut scores.values, SPREAD / mean_square.sqrt());
    Ok(scores)
}

/// Half the mean squared distance from coordinates to targets.
struct Regression<'a, 'b, B: Backend> {
    batch: &'a mut Batch<'b, B>,
    targets: Matrix,
}

impl<B: Backend> Objective<B> for Regression<'_, '_, B> {
    fn shards(&self) -> usize {
        self.batch.shards()
    }

    fn evaluate(&mut self, parameters: &B::Buffer, _: f32, parts: &mut [B::Buffer]) -> f64 {
        let batch = &mut *self.batch;
        batch.forward(parameters);
        let (weight, mut loss) = (1.0 / batch.cells.len() as f32, 0.0);
        batch.delta.values.fill(0.0);
        for (row, &cell) in batch.cells.iter().enumerate() {
            for (dim, target) in self.targets.row(cell).iter().enumerate() {
                let error = batch.coordinates.row(row)[dim] - target;
                batch.delta.row_mut(row)[dim] = weight * error;
                loss += f64::from(0.5 * weight * error * error);
            }
        }
        batch.backward(parameters, parts);
        loss
    }
}
