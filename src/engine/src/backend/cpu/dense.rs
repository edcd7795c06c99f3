//! Dense layers and their activations.

use crate::backend::Gradients;
use crate::matrix::View;
use crate::nn::{Activation, Dense};
use crate::simd::{self, math, vectorised};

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
    for row in y.chunks_exact_mut(layer.outputs) {
        row.copy_from_slice(&parameters[layer.bias()]);
    }
    simd::add_product(View::new(x, rows, layer.inputs), weights(layer, parameters), y);
    vectorised!(match layer.activation {
        Activation::Identity => {}
        Activation::Relu => activate(y, slope, |x| rectifier(x, 0.0)),
        Activation::LeakyRelu => activate(y, slope, |x| rectifier(x, LEAK)),
        Activation::Silu => activate(y, slope, silu),
    });
}

/// With d = dy ∘ slope: dw = xᵀ · d, db = Σ rows of d, dx = d · wᵀ.
pub fn backward(
    layer: &Dense,
    parameters: &[f32],
    rows: usize,
    x: &[f32],
    slope: &[f32],
    gradients: Gradients<Vec<f32>>,
) {
    let delta = &mut gradients.output[..rows * layer.outputs];
    let bias_gradient = &mut gradients.parameters[layer.bias()];
    bias_gradient.fill(0.0);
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
    let (x, delta) = (View::new(x, rows, layer.inputs), View::new(delta, rows, layer.outputs));
    simd::product(x.transpose(), delta, &mut gradients.parameters[layer.weights()]);
    if let Some(dx) = gradients.input {
        simd::product(delta, weights(layer, parameters).transpose(), dx);
    }
}

fn weights<'a>(layer: &Dense, parameters: &'a [f32]) -> View<'a> {
    View::new(&parameters[layer.weights()], layer.inputs, layer.outputs)
}

/// `function` gives an activation's value and derivative.
#[inline(always)]
fn activate(y: &mut [f32], slope: Option<&mut [f32]>, function: impl Fn(f32) -> (f32, f32)) {
    if let Some(slope) = slope {
        for (y, slope) in y.iter_mut().zip(slope) {
            (*y, *slope) = function(*y);
        }
    } else {
        for y in y {
            *y = function(*y).0;
        }
    }
}

#[inline(always)]
fn rectifier(x: f32, leak: f32) -> (f32, f32) {
    let slope = if x > 0.0 { 1.0 } else { leak };
    (x * slope, slope)
}

#[inline(always)]
fn silu(x: f32) -> (f32, f32) {
    // The floor keeps a silent unit's products clear of subnormal numbers, which are slow.
    let gate = math::sigmoid(if x < -20.0 { -20.0 } else { x });
    let y = x * gate;
    (y, gate + y * (1.0 - gate))
}
