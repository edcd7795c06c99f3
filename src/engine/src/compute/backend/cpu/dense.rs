//! Dense layers and their activations.

use crate::compute::matrix::{self, View};
use crate::compute::nn::{Activation, Dense};
use crate::compute::simd::{self, vectorised};

/// The leaky ReLU's slope for negative inputs.
const LEAK: f32 = 0.01;

/// y[rows, outputs] = activation(x[rows, inputs] · w + b)
pub fn forward(
    layer: &Dense,
    parameters: &[f32],
    x: &[f32],
    y: &mut [f32],
    slope: Option<&mut [f32]>,
) {
    let rows = x.len() / layer.inputs;
    let y = &mut y[..rows * layer.outputs];
    let x = matrix::view(x, rows, layer.inputs);
    simd::biased_product(x, weights(layer, parameters), &parameters[layer.bias()], y);
    activate(layer, y, slope);
}

pub fn activate(layer: &Dense, y: &mut [f32], slope: Option<&mut [f32]>) {
    vectorised!(match layer.activation {
        Activation::Identity => {}
        Activation::Relu => rectify(y, slope, 0.0),
        Activation::LeakyRelu => rectify(y, slope, LEAK),
        Activation::Silu => simd::silu(y, slope),
    });
}

/// Takes `delta` back through the activation, and then through the weights to dx.
pub fn backward(
    layer: &Dense,
    parameters: &[f32],
    slope: &[f32],
    delta: &mut [f32],
    dx: Option<&mut [f32]>,
) {
    if layer.activation != Activation::Identity {
        vectorised!(delta.iter_mut().zip(slope).for_each(|(delta, slope)| *delta *= slope));
    }
    if let Some(dx) = dx {
        let delta = matrix::view(delta, delta.len() / layer.outputs, layer.outputs);
        simd::product(delta, weights(layer, parameters).t(), dx);
    }
}

/// The gradient of this layer's own parameters, from the `delta` that [`backward`] left.
pub fn gradient(layer: &Dense, x: &[f32], delta: &[f32], out: &mut [f32]) {
    let (rows, (weights, bias)) = (x.len() / layer.inputs, out.split_at_mut(layer.weights().len()));
    let (x, delta) = (matrix::view(x, rows, layer.inputs), &delta[..rows * layer.outputs]);
    simd::product(x.t(), matrix::view(delta, rows, layer.outputs), weights);
    bias.fill(0.0);
    add_rows(delta, bias);
}

/// Adds each row of `values` to `sums`.
pub fn add_rows(values: &[f32], sums: &mut [f32]) {
    vectorised!(values.chunks_exact(sums.len()).for_each(|row| simd::add_scaled(sums, 1.0, row)));
}

fn weights<'a>(layer: &Dense, parameters: &'a [f32]) -> View<'a> {
    matrix::view(&parameters[layer.weights()], layer.inputs, layer.outputs)
}

#[inline(always)]
fn rectify(y: &mut [f32], slope: Option<&mut [f32]>, leak: f32) {
    let slope_at = |x: f32| if x > 0.0 { 1.0 } else { leak };
    if let Some(slope) = slope {
        slope.iter_mut().zip(&*y).for_each(|(slope, &x)| *slope = slope_at(x));
    }
    y.iter_mut().for_each(|x| *x *= slope_at(*x));
}
