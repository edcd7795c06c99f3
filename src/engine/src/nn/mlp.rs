//! A stack of dense layers. It owns no numbers: it says where they lie in a flat buffer that
//! parameters, gradients and optimiser moments all share.

use crate::backend::{Backend, Gradients};
use crate::random::{self, Rng};
use crate::{Matrix, simd};
use std::ops::Range;

/// The kernels know these by their order.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Activation {
    Identity,
    Relu,
    LeakyRelu,
    Silu,
}

/// y[rows, outputs] = activation(x[rows, inputs] · weights + bias)
#[derive(Clone, Copy, Debug)]
pub struct Dense {
    pub inputs: usize,
    pub outputs: usize,
    pub activation: Activation,
    pub offset: usize,
}

impl Dense {
    pub fn weights(&self) -> Range<usize> {
        self.offset..self.offset + self.inputs * self.outputs
    }

    pub fn parameters(&self) -> Range<usize> {
        self.offset..self.bias().end
    }

    pub fn bias(&self) -> Range<usize> {
        self.weights().end..self.weights().end + self.outputs
    }
}

#[derive(Clone, Debug)]
pub struct Mlp {
    pub inputs: usize,
    pub layers: Vec<Dense>,
}

/// The buffers of one pass through an [`Mlp`], allocated once for up to `capacity` rows.
pub struct Tape<B: Backend> {
    /// The input, then each layer's output.
    values: Vec<B::Buffer>,
    /// Each layer's activation derivative. Empty on a tape that only runs forward.
    slopes: Vec<B::Buffer>,
    /// The loss's gradient for each of `values`. Empty likewise.
    deltas: Vec<B::Buffer>,
}

impl Mlp {
    /// Activated hidden layers and a linear output, with parameters from `offset` on.
    pub fn new(
        inputs: usize,
        hidden: &[usize],
        outputs: usize,
        activation: Activation,
        mut offset: usize,
    ) -> Self {
        let widths = [&[inputs], hidden, &[outputs]].concat();
        let layers = widths.windows(2).enumerate().map(|(index, pair)| {
            let activation = if index < hidden.len() { activation } else { Activation::Identity };
            let layer = Dense { inputs: pair[0], outputs: pair[1], activation, offset };
            offset = layer.bias().end;
            layer
        });
        Self { inputs, layers: layers.collect() }
    }

    /// The same network, stopped after `depth` layers.
    pub fn truncated(&self, depth: usize) -> Self {
        Self { inputs: self.inputs, layers: self.layers[..depth].to_vec() }
    }

    pub fn last(&self) -> &Dense {
        &self.layers[self.layers.len() - 1]
    }

    /// The values that one row takes in a forward pass.
    pub fn units(&self) -> usize {
        self.inputs + self.layers.iter().map(|layer| layer.outputs).sum::<usize>()
    }

    /// Where this network's parameters end.
    pub fn end(&self) -> usize {
        self.last().bias().end
    }

    /// Weights of variance 1 / inputs. The output layer's start small, and so do first losses.
    pub fn initialise(&self, parameters: &mut [f32], rng: &mut Rng) {
        for layer in &self.layers {
            let gain = if layer.activation == Activation::Identity { 0.1 } else { 1.0 };
            let sd = gain / (layer.inputs as f32).sqrt();
            parameters[layer.weights()].fill_with(|| sd * random::normal(rng));
        }
    }

    /// Rewires the network to compute x · from[inputs, count] · to[outputs, count]ᵀ, as far as its
    /// narrowest layer allows. Each value rides on two units, since f(x) − f(−x) ≈ x for every
    /// activation here. Other units keep their weights.
    pub fn carry_through(&self, parameters: &mut [f32], from: &Matrix, to: &Matrix) {
        let last = self.layers.len() - 1;
        let count = self.layers[..last].iter().fold(from.cols, |n, layer| n.min(layer.outputs / 2));
        let pairs = |units| {
            let sign = |unit, value| f32::from(unit == value) - f32::from(unit == count + value);
            Matrix::from_fn(units, count, sign)
        };
        let mut reads = from.clone();
        for (index, layer) in self.layers.iter().enumerate() {
            let writes = if index < last { pairs(layer.outputs) } else { to.clone() };
            let weights = &mut parameters[layer.weights()];
            for unit in 0..layer.outputs {
                let written = &writes.row(unit)[..count];
                if written.iter().any(|&weight| weight != 0.0) {
                    for input in 0..layer.inputs {
                        weights[input * layer.outputs + unit] =
                            simd::dot(written, reads.row(input));
                    }
                }
            }
            reads = writes;
        }
    }

    pub fn inference_tape<B: Backend>(&self, backend: &B, capacity: usize) -> Tape<B> {
        Tape { values: self.buffers(backend, capacity), slopes: vec![], deltas: vec![] }
    }

    pub fn training_tape<B: Backend>(&self, backend: &B, capacity: usize) -> Tape<B> {
        Tape {
            values: self.buffers(backend, capacity),
            slopes: self.buffers(backend, capacity).split_off(1),
            deltas: self.buffers(backend, capacity),
        }
    }

    fn buffers<B: Backend>(&self, backend: &B, capacity: usize) -> Vec<B::Buffer> {
        let widths = [self.inputs].into_iter().chain(self.layers.iter().map(|l| l.outputs));
        widths.map(|width| backend.zeros(capacity * width)).collect()
    }

    /// From the tape's input to its output.
    pub fn forward<B: Backend>(
        &self,
        backend: &B,
        parameters: &B::Buffer,
        rows: usize,
        tape: &mut Tape<B>,
    ) {
        for (index, layer) in self.layers.iter().enumerate() {
            let (before, after) = tape.values.split_at_mut(index + 1);
            let slope = tape.slopes.get_mut(index);
            backend.dense_forward(layer, parameters, rows, &before[index], &mut after[0], slope);
        }
    }

    /// From the output's gradient to the parameters', and to the input's if `through_input`.
    pub fn backward<B: Backend>(
        &self,
        backend: &B,
        parameters: &B::Buffer,
        rows: usize,
        tape: &mut Tape<B>,
        gradient: &mut B::Buffer,
        through_input: bool,
    ) {
        for (index, layer) in self.layers.iter().enumerate().rev() {
            let (before, after) = tape.deltas.split_at_mut(index + 1);
            let gradients = Gradients {
                output: &mut after[0],
                parameters: &mut *gradient,
                input: (index > 0 || through_input).then_some(&mut before[index]),
            };
            let (x, slope) = (&tape.values[index], &tape.slopes[index]);
            backend.dense_backward(layer, parameters, rows, x, slope, gradients);
        }
    }
}

impl<B: Backend> Tape<B> {
    pub fn input(&mut self) -> &mut B::Buffer {
        &mut self.values[0]
    }

    pub fn output(&self) -> &B::Buffer {
        &self.values[self.values.len() - 1]
    }

    pub fn output_mut(&mut self) -> &mut B::Buffer {
        self.values.last_mut().expect("there is always the input")
    }

    pub fn input_delta(&self) -> &B::Buffer {
        &self.deltas[0]
    }

    /// The output, and where a loss writes its gradient.
    pub fn output_and_delta(&mut self) -> (&B::Buffer, &mut B::Buffer) {
        let last = self.values.len() - 1;
        (&self.values[last], &mut self.deltas[last])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::{Cpu, Memory};
    use crate::testing::{assert_close, check_gradient};

    const ACTIVATIONS: [Activation; 3] =
        [Activation::Relu, Activation::LeakyRelu, Activation::Silu];

    fn run(network: &Mlp, parameters: &[f32], x: &[f32]) -> Tape<Cpu> {
        let rows = x.len() / network.inputs;
        let mut tape = network.training_tape(&Cpu, rows);
        Cpu.upload(x, tape.input());
        network.forward(&Cpu, &parameters.to_vec(), rows, &mut tape);
        tape
    }

    #[test]
    fn activations_match_their_definitions() {
        let expected =
            [[0.0, 2.0], [-0.03, 2.0], [-3.0 / (1.0 + 3f64.exp()), 2.0 / (1.0 + (-2f64).exp())]];
        for (activation, expected) in ACTIVATIONS.into_iter().zip(expected) {
            let tape =
                run(&Mlp::new(1, &[1], 1, activation, 0), &[1.0, 0.0, 1.0, 0.0], &[-3.0, 2.0]);
            tape.output()
                .iter()
                .zip(expected)
                .for_each(|(&y, expected)| assert_close(y, expected, 1e-6));
        }
    }

    #[test]
    fn gradients_of_parameters_and_inputs_match_finite_differences() {
        for activation in ACTIVATIONS {
            let network = Mlp::new(3, &[5, 4], 2, activation, 0);
            // The inputs follow the parameters, so that one check covers both.
            let variables = Matrix::normal(1, network.end() + 4 * 3, &mut random::seeded(1)).values;
            check_gradient(&variables, 1e-3, |variables| {
                let (parameters, x) = variables.split_at(network.end());
                let mut tape = run(&network, parameters, x);
                let (y, delta) = tape.output_and_delta();
                delta.copy_from_slice(y);
                let loss = y.iter().map(|&y| f64::from(y).powi(2) / 2.0).sum();
                let mut gradient = vec![0.0; parameters.len()];
                network.backward(&Cpu, &parameters.to_vec(), 4, &mut tape, &mut gradient, true);
                (loss, [&gradient[..], tape.input_delta()].concat())
            });
        }
    }

    #[test]
    fn carried_inputs_come_out_unchanged() {
        for (activation, hidden) in ACTIVATIONS.into_iter().zip([&[][..], &[4], &[7, 5]]) {
            let network = Mlp::new(3, hidden, 4, activation, 0);
            let mut parameters = vec![0.0; network.end()];
            network.initialise(&mut parameters, &mut random::seeded(1));
            network.carry_through(
                &mut parameters,
                &Matrix::identity(3, 3),
                &Matrix::identity(4, 3),
            );
            let tape = run(&network, &parameters, &[-1.5, 0.5, 3.0]);
            assert_close(tape.output()[0], -1.5, 0.011);
            assert_close(tape.output()[1], 0.5, 0.011);
        }
    }
}
