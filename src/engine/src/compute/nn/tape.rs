//! Running a network forward and backward.

use super::{Layer, Network};
use crate::compute::backend::{Backend, Gradients, Stack, threads_per_shard};
use crate::{Matrix, Progress, Result, RowMajor};

/// The buffers of one pass through a [`Network`], allocated once for up to `capacity` rows.
pub struct Tape<B: Backend> {
    /// The input, then each layer's output.
    values: Vec<B::Buffer>,
    /// The derivative of each layer's activation. Empty on an inference tape.
    slopes: Vec<B::Buffer>,
    /// The loss's gradient with respect to each of `values`. Empty on an inference tape.
    deltas: Vec<B::Buffer>,
    /// The number of CPU threads that may share the pass.
    threads: usize,
}

impl Network {
    /// Runs the network on inputs[rows, inputs], block by block, and returns [rows, outputs].
    pub fn apply<B: Backend>(
        &self,
        backend: &B,
        parameters: &[f32],
        inputs: &Matrix,
        progress: &Progress,
    ) -> Result<Matrix> {
        let (parameters, tape) =
            (backend.buffer_from(parameters), |rows| self.inference_tape(backend, rows));
        let shape = (inputs.nrows(), self.outputs());
        backend.blocks(self.units()).fill(shape, progress, tape, |tape, block, out| {
            backend.upload(inputs.block(block.clone()), tape.input());
            self.forward(backend, &parameters, block.len(), tape);
            backend.download(tape.output(), out)
        })
    }

    pub fn inference_tape<B: Backend>(&self, backend: &B, capacity: usize) -> Tape<B> {
        Tape { values: self.buffers(backend, capacity), slopes: vec![], deltas: vec![], threads: 1 }
    }

    pub fn training_tape<B: Backend>(&self, backend: &B, capacity: usize) -> Tape<B> {
        Tape {
            values: self.buffers(backend, capacity),
            slopes: self.buffers(backend, capacity).split_off(1),
            deltas: self.buffers(backend, capacity),
            threads: 1,
        }
    }

    fn buffers<B: Backend>(&self, backend: &B, capacity: usize) -> Vec<B::Buffer> {
        let widths = [self.inputs].into_iter().chain(self.layers.iter().map(Layer::outputs));
        widths.map(|width| backend.zeros(capacity * width)).collect()
    }

    /// Computes every layer's output from the first `rows` rows of the tape's input.
    pub fn forward<B: Backend>(
        &self,
        backend: &B,
        parameters: &B::Buffer,
        rows: usize,
        tape: &mut Tape<B>,
    ) {
        let stack = Stack { layers: &self.layers, parameters, rows, threads: tape.threads };
        backend.forward(&stack, &mut tape.values, &mut tape.slopes);
    }

    /// Backpropagates the output's gradient on the tape, and writes the parameters' `gradient`. The
    /// input's gradient is computed only if `through_input`.
    pub fn backward<B: Backend>(
        &self,
        backend: &B,
        parameters: &B::Buffer,
        rows: usize,
        tape: &mut Tape<B>,
        gradient: &mut B::Buffer,
        through_input: bool,
    ) {
        let stack = Stack { layers: &self.layers, parameters, rows, threads: tape.threads };
        let gradients = Gradients { deltas: &mut tape.deltas, through_input, parameters: gradient };
        backend.backward(&stack, &tape.values, &tape.slopes, gradients);
    }
}

impl<B: Backend> Tape<B> {
    /// Sets up the tape for one shard of a minibatch of `rows` rows. If there are more threads than
    /// shards, the tape gets its share of them.
    pub fn in_minibatch(self, rows: usize) -> Self {
        Self { threads: threads_per_shard::<B>(rows.div_ceil(B::SHARD_ROWS)), ..self }
    }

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

    /// The output, and the buffer to which a loss writes its gradient with respect to the output.
    pub fn output_and_delta(&mut self) -> (&B::Buffer, &mut B::Buffer) {
        let last = self.values.len() - 1;
        (&self.values[last], &mut self.deltas[last])
    }
}
