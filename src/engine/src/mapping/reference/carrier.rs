//! The *carrier* transfers continuous values, such as pseudotime, from the reference to new cells.
//! A small network regresses the values on the model's features, so no reference cell need be kept.

use crate::compute::backend::{Cpu, Destination, ShardGradient};
use crate::compute::matrix;
use crate::compute::nn::{
    self, Activation, Decay, Network, Objective, Optimiser, Schedule, Step, Tape,
};
use crate::compute::random::{self, Draws, Rng};
use crate::compute::simd;
use crate::{Matrix, Progress, Result, RowMajor};
use serde::{Deserialize, Serialize};

const HIDDEN: [usize; 2] = [64, 64];
const MINIBATCH: usize = 256;
/// The penalty on the weights, times the number of cells. Raising it smooths the noise of a small
/// reference more, and flattens real peaks.
const DECAY: f32 = 10.0;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Carrier {
    hidden: Vec<usize>,
    outputs: usize,
    parameters: Vec<f32>,
}

impl Carrier {
    /// `values` is [cells, outputs], standardised, with NaN where a cell has none.
    pub fn fit(
        features: &Matrix,
        values: &Matrix,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Self> {
        let mut carrier =
            Self { hidden: HIDDEN.into(), outputs: values.ncols(), parameters: vec![] };
        let network = carrier.network(features.ncols());
        let mut initial = vec![0.0; network.end()];
        network.initialise(&mut initial, 0.1, rng);
        let has_value = |&cell: &usize| values.row(cell).iter().any(|x| !x.is_nan());
        let cells = Vec::from_iter((0..values.nrows()).filter(has_value));
        let mut objective = SquaredError {
            decay: DECAY / cells.len() as f32,
            tape: network.training_tape(&Cpu, MINIBATCH),
            rng: random::fork(rng),
            features,
            values,
            cells,
            network,
        };
        let schedule = Schedule {
            optimiser: Optimiser::Adam,
            steps: 2000,
            learning_rate: 1e-2,
            warmup: 0.05,
            decay: Decay::Linear,
            clip_norm: 100.0,
            variance_decay: 0.99,
        };
        carrier.parameters =
            nn::train(&Cpu, "carried", &mut objective, initial, &schedule, progress)?.parameters;
        Ok(carrier)
    }

    fn network(&self, inputs: usize) -> Network {
        Network::dense(inputs, &self.hidden, self.outputs, Activation::Silu, 0)
    }

    /// [cells, outputs]: the predicted values. The sample's effect must have been removed from the
    /// `features`.
    pub fn apply(&self, features: &Matrix, progress: &Progress) -> Result<Matrix> {
        let network = self.network(features.ncols());
        let tape = || network.inference_tape(&Cpu, matrix::BLOCK_ROWS);
        matrix::from_blocks((features.nrows(), self.outputs), progress, tape, |tape, block, out| {
            let input = features.block(block.clone());
            tape.input()[..input.len()].copy_from_slice(input);
            network.forward(&Cpu, &self.parameters, block.len(), tape);
            out.copy_from_slice(&tape.output()[..out.len()]);
        })
    }
}

/// ½ Σ (output − value)² + ½ · decay · Σ weights²
struct SquaredError<'a> {
    features: &'a Matrix,
    values: &'a Matrix,
    /// The cells that have at least one value.
    cells: Vec<usize>,
    decay: f32,
    network: Network,
    tape: Tape<Cpu>,
    rng: Rng,
}

impl Objective<Cpu> for SquaredError<'_> {
    fn shards(&self) -> usize {
        1
    }

    fn evaluate(
        &mut self,
        parameters: &Vec<f32>,
        step: Step,
        parts: &mut [ShardGradient<Vec<f32>>],
    ) {
        let draws = Draws::new(&mut self.rng);
        let cells = Vec::from_iter(
            (0..MINIBATCH).map(|row| self.cells[draws.below(row, self.cells.len())]),
        );
        self.features.gather(&cells, self.tape.input());
        self.network.forward(&Cpu, parameters, MINIBATCH, &mut self.tape);

        let (outputs, delta) = self.tape.output_and_delta();
        let values = cells.iter().flat_map(|&cell| self.values.row_slice(cell));
        for ((delta, output), value) in delta.iter_mut().zip(outputs).zip(values) {
            *delta = if value.is_nan() { 0.0 } else { (output - value) / MINIBATCH as f32 };
        }
        let error = simd::dot(delta, delta) * MINIBATCH as f32 / 2.0;
        let ShardGradient { gradient, losses } = &mut parts[0];
        self.network.backward(&Cpu, parameters, MINIBATCH, &mut self.tape, gradient, false);
        let Destination(losses, at) = step.loss_entry(losses);
        losses[at] =
            error + super::add_weight_decay(&self.network, self.decay, parameters, gradient);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{blobs, check_gradient, evaluate};

    #[test]
    fn the_gradient_matches_finite_differences() {
        let (features, mut values) = (blobs(30, 4, 3, 1) / 4.0, blobs(30, 2, 3, 2) / 4.0);
        values[[3, 1]] = f32::NAN;
        let network = || Network::dense(4, &[5], 2, Activation::Silu, 0);
        let parameters = matrix::normal(1, network().end(), &mut random::seeded(2));
        check_gradient(parameters.values(), 1e-2, |parameters| {
            let (tape, rng) = (network().training_tape(&Cpu, MINIBATCH), random::seeded(3));
            let (features, values, cells) = (&features, &values, Vec::from_iter(0..30));
            let objective =
                SquaredError { features, values, cells, decay: 0.1, network: network(), tape, rng };
            evaluate(objective, parameters, 0.5)
        });
    }
}
