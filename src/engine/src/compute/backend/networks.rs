//! Layers and the optimiser.

use super::Memory;
use crate::compute::nn::Layer;
use std::ops::Range;

pub trait Networks: Memory {
    /// From the first of `values` to the rest, and to `slopes` if there are any.
    fn forward(
        &self,
        stack: &Stack<Self::Buffer>,
        values: &mut [Self::Buffer],
        slopes: &mut [Self::Buffer],
    );

    /// For a dense layer, with d = dy ∘ slope: dw = xᵀ · d, db = Σ rows of d, dx = d · wᵀ.
    fn backward(
        &self,
        stack: &Stack<Self::Buffer>,
        values: &[Self::Buffer],
        slopes: &[Self::Buffer],
        gradients: Gradients<Self::Buffer>,
    );

    /// Sums the parts' gradients in order, clips the sum, and takes a step of Adam.
    fn optimise(
        &self,
        update: &Update,
        parts: &[Part<Self::Buffer>],
        moments: &mut Moments<Self::Buffer>,
        parameters: &mut Self::Buffer,
    );
}

/// Layers, and how many rows go through them. A pass's `values` are the input and then each layer's
/// output. Its `slopes` are each layer's activation derivative.
pub struct Stack<'a, Buffer> {
    pub layers: &'a [Layer],
    pub parameters: &'a Buffer,
    pub rows: usize,
    /// How many of the host's threads may share the pass.
    pub threads: usize,
}

pub struct Gradients<'a, Buffer> {
    /// For each of the values. The last is given, and all but the first are used up.
    pub deltas: &'a mut [Buffer],
    /// Whether the first is wanted.
    pub through_input: bool,
    pub parameters: &'a mut Buffer,
}

/// One shard's share of the minibatch's gradient, and of the loss at each recent step.
pub struct Part<Buffer> {
    pub gradient: Buffer,
    pub losses: Buffer,
}

/// Each is laid out like the parameters.
pub struct Moments<Buffer> {
    pub momentum: Buffer,
    pub variance: Buffer,
    pub scratch: Buffer,
}

pub struct Update {
    /// The parameters to update, whose gradient is clipped as one vector.
    pub range: Range<usize>,
    /// A gradient without a finite norm makes the parameters NaN, so that it cannot go unnoticed.
    pub clip_norm: f32,
    pub momentum_decay: f32,
    pub variance_decay: f32,
    /// The learning rate, with the momentum's bias correction.
    pub rate: f32,
    /// The variance's bias correction.
    pub variance_scale: f32,
}
