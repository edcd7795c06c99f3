//! Dense layers and their activations.

use super::networks::LayerGradients;
use crate::compute::matrix::{self, View};
use crate::compute::nn::{Activation, Dense};
use crate::compute::simd::{self, math, vectorised};

const LEAK: f32 = 0.01;

/// y[rows, outputs] = activation(x[rows, inputs] · w + b)
pub fn forward(
    layer: &Dense,
    parameters: &[f32],
    rows: usize,
    x: &[f32],
    y: &mut [f32],
    slope: Option<&mut [f32]>,
) {
    let y = &mut y[..rows * layer.outputs];
    let x = matrix::view(x, rows, layer.inputs);
    simd::biased_product(x, weights(layer, parameters), &parameters[layer.bias()], y);
    vectorised!(match layer.activation {
        Activation::Identity => {}
        Activation::Relu => rectify(y, slope, 0.0),
        Activation::LeakyRelu => rectify(y, slope, LEAK),
        Activation::Silu => silu(y, slope),
    });
}

/// Adds to the parameters' gradient if `adding`, and otherwise overwrites it.
pub fn backward(
    layer: &Dense,
    parameters: &[f32],
    x: View,
    slope: &[f32],
    gradients: LayerGradients,
    adding: bool,
) {
    let delta = &mut gradients.output[..x.nrows() * layer.outputs];
    let bias_gradient = &mut gradients.parameters[layer.bias()];
    if !adding {
        bias_gradient.fill(0.0);
    }
    vectorised!({
        if layer.activation != Activation::Identity {
            for (delta, slope) in delta.iter_mut().zip(slope) {
                *delta *= slope;
            }
        }
        for row in delta.chunks_exact(layer.outputs) {
            simd::add_scaled(bias_gradient, 1.0, row);
        }
    });
    let delta = matrix::view(delta, x.nrows(), layer.outputs);
    let product = if adding { simd::add_product } else { simd::product };
    product(x.t(), delta, &mut gradients.parameters[layer.weights()]);
    if let Some(dx) = gradients.input {
        simd::product(delta, weights(layer, parameters).t(), dx);
    }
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

/// x · sigmoid(x), in two short loops, which the processor overlaps better than one long one.
#[inline(always)]
fn silu(y: &mut [f32], mut slope: Option<&mut [f32]>) {
    const CHUNK: usize = 256;
    let mut odds = [0.0; CHUNK];
    for (index, y) in y.chunks_mut(CHUNK).enumerate() {
        for (odds, x) in odds.iter_mut().zip(&*y) {
            // The limit keeps a silent unit's products clear of subnormal numbers, which are slow.
            *odds = math::exp_within(-x, 20.0);
        }
        let gates = odds.iter().map(|odds| 1.0 / (1.0 + odds));
        if let Some(slope) = &mut slope {
            for ((y, slope), gate) in y.iter_mut().zip(&mut slope[index * CHUNK..]).zip(gates) {
                *y *= gate;
                *slope = gate + *y * (1.0 - gate);
            }
        } else {
            y.iter_mut().zip(gates).for_each(|(y, gate)| *y *= gate);
        }
    }
}
