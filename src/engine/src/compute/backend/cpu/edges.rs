//! UMAP's and LargeVis's loss on a minibatch.
//!
//! With s = d² + softening and u = a · sᵇ, a neighbour costs log(1 + u) and a negative sample
//! log(1 + 1 / u). Their derivatives with respect to s are b · u / (s · (1 + u)) and
//! −b / (s · (1 + u)).

use crate::compute::backend::{Attraction, Destination, EdgeKernel, EdgeLoss, LossOutput, Points};
use crate::compute::matrix::transpose;
use crate::compute::parallel;
use crate::compute::simd::{self, math, vectorised};

pub fn loss(loss: &EdgeLoss<Vec<f32>>, y: &Points<Vec<f32>>, out: LossOutput<Vec<f32>>) {
    match loss.attraction {
        Attraction::Pairs => sampled(loss, y, out),
        Attraction::Matrix(memberships) => all_pairs(loss, memberships, y, out),
    }
}

fn all_pairs(
    loss: &EdgeLoss<Vec<f32>>,
    memberships: &[f32],
    y: &Points<Vec<f32>>,
    out: LossOutput<Vec<f32>>,
) {
    let (EdgeKernel { b, softening, repulsion, .. }, n, log_a) =
        (loss.kernel, y.rows, loss.kernel.a.ln());
    let (axes, costs) = out.scratch[..n * (y.dims + 1)].split_at_mut(n * y.dims);
    transpose(&y.values[..n * y.dims], y.dims, axes);
    let points = out.delta.chunks_mut(y.dims).zip(memberships.chunks(n)).zip(&mut *costs);
    let buffers = || [vec![0.0; n], vec![0.0; n]];
    // `slopes` first holds s for each other point, and then the derivative with respect to s.
    parallel::map_with(points.enumerate(), buffers, |[slopes, terms], (i, ((delta, v), cost))| {
        vectorised!({
            slopes.fill(softening);
            for axis in axes.chunks(n) {
                let own = axis[i];
                slopes.iter_mut().zip(axis).for_each(|(s, other)| *s += (own - other).powi(2));
            }
            for ((slope, term), v) in slopes.iter_mut().zip(&mut *terms).zip(v) {
                let log_u = log_a + b * math::ln(*slope);
                let (u, negative) = (math::exp(log_u), repulsion * (1.0 - v));
                *term = (v + negative) * math::ln(1.0 + u) - negative * log_u;
                *slope = b * (loss.exaggeration * v * u - negative) / (*slope * (1.0 + u));
            }
            terms[i] = 0.0;
            *cost = simd::sum(terms);
            // Each pair is in the loss twice.
            for (delta, axis) in delta.iter_mut().zip(axes.chunks(n)) {
                let own = axis[i];
                *delta = 4.0 / n as f32
                    * simd::sum_terms([slopes, axis], |[slope, other]| slope * (own - other));
            }
        })
    });
    let Destination(losses, at) = out.loss;
    losses[at] = simd::sum(costs) / n as f32;
}

fn sampled(loss: &EdgeLoss<Vec<f32>>, y: &Points<Vec<f32>>, out: LossOutput<Vec<f32>>) {
    let EdgeKernel { a, b, softening, negative_samples, repulsion } = loss.kernel;
    let Points { values: y, rows: n, dims } = *y;
    let (slopes, costs) = out.scratch[..2 * n].split_at_mut(n);
    let (delta, mut total) = (&mut out.delta[..n * dims], 0.0);
    delta.fill(0.0);
    // Round 0 pairs each point with its neighbour, and each later round with one negative sample.
    for round in 0..=negative_samples {
        let shift = 2 * round % n;
        let other = |i: usize| {
            if round == 0 {
                i ^ 1
            } else if i + shift < n {
                i + shift
            } else {
                i + shift - n
            }
        };
        let axes = |i: usize| (i * dims..(i + 1) * dims).zip(other(i) * dims..);
        for (i, s) in slopes.iter_mut().enumerate() {
            *s = axes(i).fold(softening, |s, (own, other)| s + (y[own] - y[other]).powi(2));
        }
        vectorised!({
            for (slope, cost) in slopes.iter_mut().zip(&mut *costs) {
                let log_u = a.ln() + b * math::ln(*slope);
                let (weight, logit) = if round == 0 { (1.0, log_u) } else { (repulsion, -log_u) };
                let force = if round == 0 { loss.exaggeration } else { -repulsion };
                *cost = weight * math::softplus(logit);
                *slope = force * b * math::sigmoid(logit) / *slope;
            }
        });
        total += simd::sum(costs);
        for (i, slope) in slopes.iter().enumerate() {
            for (own, other) in axes(i) {
                let force = 2.0 * slope * (y[own] - y[other]) / n as f32;
                delta[own] += force;
                delta[other] -= force;
            }
        }
    }
    let Destination(losses, at) = out.loss;
    losses[at] = total / n as f32;
}
