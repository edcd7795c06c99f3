//! Layers and the optimiser.

use super::Memory;
use crate::compute::nn::Layer;
use std::ops::Range;

pub trait Networks: Memory {
    /// Writes y, and if asked for and the layer has an activation, its derivative.
    fn layer_forward(
        &self,
        layer: &Layer,
        parameters: &Self::Buffer,
        rows: usize,
        x: &Self::Buffer,
        y: &mut Self::Buffer,
        slope: Option<&mut Self::Buffer>,
    );

    /// For a dense layer, with d = dy ∘ slope: dw = xᵀ · d, db = Σ rows of d, dx = d · wᵀ.
    fn layer_backward(
        &self,
        layer: &Layer,
        parameters: &Self::Buffer,
        rows: usize,
        x: &Self::Buffer,
        slope: &Self::Buffer,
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

pub struct Gradients<'a, Buffer: ?Sized> {
    /// Given, and used up.
    pub output: &'a mut Buffer,
    pub parameters: &'a mut Buffer,
    pub input: Option<&'a mut Buffer>,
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
