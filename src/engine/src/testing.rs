//! Assertions and fixtures shared by the unit tests.

use crate::cell_model::preprocess::{Cells, Numbers, Reader, Storage, Transform};
use crate::cell_model::vae::{Observations, VaeOptions};
use crate::compute::backend::{Cpu, Likelihood, ShardGradient};
use crate::compute::nn::{Decay, Objective, Optimiser, Schedule, Step};
use crate::compute::{matrix, random};
use crate::{Matrix, RowMajor};

/// The tolerance is absolute if `expected` is within ±1, and relative otherwise. NaN fails.
#[track_caller]
pub fn assert_close(found: impl Into<f64>, expected: impl Into<f64>, tolerance: f64) {
    let (found, expected) = (found.into(), expected.into());
    let within = (found - expected).abs() <= tolerance * expected.abs().max(1.0);
    assert!(within, "found {found}, expected {expected}");
}

/// Well-separated Gaussian clusters of unit variance. Row `i` is in cluster `i % clusters`.
pub fn blobs(rows: usize, dims: usize, clusters: usize, seed: u64) -> Matrix {
    let rng = &mut random::seeded(seed);
    let centres = matrix::normal(clusters, dims, rng);
    Matrix::from_shape_fn((rows, dims), |(row, dim)| {
        4.0 * centres.row_slice(row % clusters)[dim] + random::normal(rng)
    })
}

pub fn schedule(steps: usize, learning_rate: f32) -> Schedule {
    Schedule {
        optimiser: Optimiser::Adam,
        steps,
        learning_rate,
        warmup: 0.05,
        decay: Decay::Linear,
        clip_norm: 1.0,
        variance_decay: 0.99,
    }
}

/// The loss and the gradient of one minibatch.
pub fn evaluate(
    mut objective: impl Objective<Cpu>,
    parameters: &[f32],
    elapsed: f32,
) -> (f64, Vec<f32>) {
    let part = |_| ShardGradient { gradient: vec![0.0; parameters.len()], losses: vec![0.0] };
    let mut parts: Vec<_> = (0..objective.shards()).map(part).collect();
    objective.evaluate(&parameters.to_vec(), Step { number: 0, elapsed }, &mut parts);
    let gradient = (0..parameters.len()).map(|i| parts.iter().map(|part| part.gradient[i]).sum());
    (parts.iter().map(|part| f64::from(part.losses[0])).sum(), gradient.collect())
}

/// Compares every partial derivative with a central difference of the loss.
#[track_caller]
pub fn check_gradient(parameters: &[f32], step: f32, evaluate: impl Fn(&[f32]) -> (f64, Vec<f32>)) {
    let gradient = evaluate(parameters).1;
    let largest = gradient.iter().fold(0.0, |largest: f32, g| largest.max(g.abs()));
    assert!(largest > 1e-3, "a flat loss checks nothing");
    for (index, &analytic) in gradient.iter().enumerate() {
        let loss_at = |offset: f32| {
            let mut moved = parameters.to_vec();
            moved[index] += offset;
            evaluate(&moved).0
        };
        let numeric = (loss_at(step) - loss_at(-step)) / f64::from(2.0 * step);
        let within = (numeric - f64::from(analytic)).abs() <= 4e-3 * f64::from(largest);
        assert!(within, "parameter {index}: analytic {analytic}, numeric {numeric}");
    }
}

/// Calls `body` with the rows of `values` as cells, untransformed and with every feature selected.
pub fn with_observations<T>(values: &Matrix, body: impl FnOnce(Observations) -> T) -> T {
    let numbers: Vec<f64> = values.values().iter().map(|&x| x.into()).collect();
    let storage = Storage::ByCell(Numbers::Real(&numbers));
    let cells = Cells { stored: values.nrows(), subset: None, features: values.ncols(), storage };
    let (known, selected) = (cells.all_slots(), Vec::from_iter(0..values.ncols()));
    let reader = &Reader::new(&cells, &known, &Transform::Identity {}, &selected);
    body(Observations { features: values, reader })
}

pub fn vae_options(likelihood: Likelihood) -> VaeOptions {
    VaeOptions {
        likelihood,
        hidden: vec![6, 5],
        latent: 2,
        beta: 0.7,
        kl_warmup: 0.3,
        // Large enough for more than one shard, with the last shard only partly full.
        batch_size: 140,
        steps: 600,
        learning_rate: 1e-2,
        warmup: 0.05,
        clip_norm: 100.0,
        variance_decay: 0.99,
        ..VaeOptions::default()
    }
}
