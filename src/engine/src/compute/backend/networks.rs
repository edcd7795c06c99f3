//! The operations that train a network: forward pass, backward pass and optimiser step.

use super::Memory;
use crate::compute::nn::Layer;
use std::ops::Range;

pub trait Networks: Memory {
    /// Reads the input from `values[0]`, and writes each layer's output to the following buffers.
    /// Also writes the activations' derivatives to `slopes`, unless that is empty.
    fn forward(
        &self,
        stack: &Stack<Self::Buffer>,
        values: &mut [Self::Buffer],
        slopes: &mut [Self::Buffer],
    );

    /// Backpropagates through the layers. For a dense layer, with d = dy ∘ slope:
    /// dw = xᵀ · d, db = Σ rows of d, dx = d · wᵀ.
    fn backward(
        &self,
        stack: &Stack<Self::Buffer>,
        values: &[Self::Buffer],
        slopes: &[Self::Buffer],
        gradients: Gradients<Self::Buffer>,
    );

    /// Sums the shards' gradients in order, clips the sum, and takes a step of Adam.
    fn optimise(
        &self,
        update: &Update,
        parts: &[ShardGradient<Self::Buffer>],
        moments: &mut Moments<Self::Buffer>,
        parameters: &mut Self::Buffer,
    );
}

/// The layers of a pass, and the number of rows that go through them. A pass's `values` are the
/// input and then each layer's output. Its `slopes` are each layer's activation derivative.
pub struct Stack<'a, Buffer> {
    pub layers: &'a [Layer],
    pub parameters: &'a Buffer,
    pub rows: usize,
    /// How many of the host's threads may share the pass.
    pub threads: usize,
}

pub struct Gradients<'a, Buffer> {
    /// The gradient with respect to each of the pass's `values`. The caller fills the last, for the
    /// output. Afterwards only the first, for the input, is meaningful: the rest are overwritten.
    pub deltas: &'a mut [Buffer],
    /// Whether to compute `deltas[0]`, the gradient with respect to the input.
    pub through_input: bool,
    /// Receives the gradient with respect to the parameters.
    pub parameters: &'a mut Buffer,
}

/// One shard's share of the minibatch's gradient, and of the loss at each recent step.
pub struct ShardGradient<Buffer> {
    pub gradient: Buffer,
    pub losses: Buffer,
}

/// Adam's running moments, and working memory. Each buffer is laid out like the parameters.
pub struct Moments<Buffer> {
    pub momentum: Buffer,
    pub variance: Buffer,
    pub scratch: Buffer,
}

/// The settings for one optimiser step.
pub struct Update {
    /// The parameters to update, whose gradient is clipped as one vector.
    pub range: Range<usize>,
    /// A longer gradient is scaled down to this norm. A gradient whose norm is not finite makes the
    /// parameters NaN, so that it cannot go unnoticed.
    pub clip_norm: f32,
    pub momentum_decay: f32,
    pub variance_decay: f32,
    /// The learning rate, with the momentum's bias correction.
    pub rate: f32,
    /// The variance's bias correction.
    pub variance_scale: f32,
}
