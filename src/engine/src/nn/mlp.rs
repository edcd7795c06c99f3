//! A stack of dense layers. It owns no numbers: it says where they lie in a flat buffer that
//! parameters, gradients and optimiser moments all share.

use crate::backend::{Backend, Gradients};
use crate::random::{self, Rng};
use std::ops::Range;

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

    pub fn input_delta(&self) -> &B::Buffer {
        &self.deltas[0]
    }

    /// The output, and where a loss writes its gradient.
    pub fn output_and_delta(&mut self) -> (&B::Buffer, &mut B::Buffer) {
        let last = self.values.len() - 1;
        (&self.values[last], &mut self.deltas[last])
    }
}
