//! The t-SNE loss on a minibatch, with exact forces.
//!
//! With w = 1 / (1 + d² / ν), the kernel is k = w^((ν + 1) / 2), and
//! gᵢⱼ = −∂ log kᵢⱼ / ∂yᵢ = (ν + 1) / ν · wᵢⱼ (yᵢ − yⱼ). The gradient of KL(P ‖ Q) is
//! 2 (pull − push / Z), with pull = Σⱼ pᵢⱼ gᵢⱼ, push = Σⱼ kᵢⱼ gᵢⱼ and Z = Σ kᵢⱼ.

use crate::compute::backend::{Attraction, Destination, LossOutput, Points, TsneLoss};
use crate::compute::matrix::transpose;
use crate::compute::parallel;
use crate::compute::simd::mutual::{SHIFTS, Tail, padded, repel_mutually};
use crate::compute::simd::{self, math, vectorised};

/// Points per parallel task.
const TASK_ROWS: usize = 128;

/// The number of values kept per point: its kernel sum, its cross-entropy, its pull and its push.
fn forces_len(dims: usize) -> usize {
    2 + 2 * dims
}

/// The working memory of [`loss`]: the transposed points, the forces, and a part for each task.
pub fn scratch_len(points: usize, dims: usize) -> usize {
    let for_tasks = (2 * points * points.div_ceil(TASK_ROWS)).max(SHIFTS * 8 * padded(points));
    points * (dims + forces_len(dims)) + for_tasks
}

pub fn loss(loss: &TsneLoss<Vec<f32>>, y: &Points<Vec<f32>>, out: LossOutput<Vec<f32>>) {
    let (points, dims, width) = (y.rows, y.dims, forces_len(y.dims));
    let (axes, scratch) = out.scratch.split_at_mut(points * dims);
    let (forces, scratch) = scratch.split_at_mut(points * width);
    transpose(&y.values[..points * dims], dims, axes);
    match (dims, &loss.attraction, loss.dof) {
        (2, Attraction::Pairs, 1.0) => forces_in_2d(Tail::Cauchy, loss.dof, axes, scratch, forces),
        (2, Attraction::Pairs, 0.5) => forces_in_2d(Tail::Heavy, loss.dof, axes, scratch, forces),
        _ => {
            let tasks = forces.chunks_mut(TASK_ROWS * width).zip(scratch.chunks_mut(2 * points));
            parallel::each(tasks.enumerate(), |(task, (forces, scratch))| {
                vectorised!(for (row, forces) in forces.chunks_exact_mut(width).enumerate() {
                    forces_on(
                        task * TASK_ROWS + row,
                        loss,
                        axes.chunks_exact(points),
                        scratch,
                        forces,
                    );
                });
            });
        }
    }

    let total = |at: usize| forces[at..].iter().step_by(width).map(|&x| f64::from(x)).sum::<f64>();
    let (kernel_sum, cross_entropy) = (total(0), total(1));
    // A point repels neither itself nor its sampled neighbour.
    let excluded = if matches!(loss.attraction, Attraction::Pairs) { 2 } else { 1 };
    let mean_kernel = kernel_sum / (points * (points - excluded)) as f64;
    // `emptiness` is the loss's gravity term. It is proportional to Z, so it also scales the push.
    let gravity = loss.gravity * mean_kernel as f32;
    let emptiness = gravity * spread(&loss.inputs, y, gravity, &mut scratch[..points], out.delta);

    let push_weight = 2.0 * (1.0 + emptiness) / kernel_sum as f32;
    for (delta, forces) in out.delta.chunks_exact_mut(dims).zip(forces.chunks_exact(width)) {
        for (dim, delta) in delta.iter_mut().enumerate() {
            let (pull, push) = (forces[2 + dim], forces[2 + dims + dim]);
            *delta += 2.0 * loss.exaggeration * pull - push_weight * push;
        }
    }
    let Destination(losses, at) = out.loss;
    losses[at] = (cross_entropy + mean_kernel.ln()) as f32 + emptiness;
}

/// A version of [`forces_on`] that is several times as fast, for all the points of a 2-D map with
/// sampled pairs. Each point gets the mean kernel sum, so only the total of the kernel sums is
/// right.
fn forces_in_2d(tail: Tail, dof: f32, axes: &mut [f32], scratch: &mut [f32], forces: &mut [f32]) {
    let (points, len) = (axes.len() / 2, padded(axes.len() / 2));
    let (power, slope, p) = ((dof + 1.0) / 2.0, (dof + 1.0) / dof.sqrt(), 1.0 / points as f32);
    simd::scale(axes, 1.0 / dof.sqrt());
    let parts = scratch.chunks_mut(8 * len).take(SHIFTS).enumerate();
    let sums = parallel::map(parts, |(shift, part)| repel_mutually(tail, axes, shift, part));
    let kernel_sum = (2.0 * p * simd::sum(&sums)).max(f32::EPSILON);
    let (push, others) = scratch.split_at_mut(8 * len);
    vectorised!({
        for other in others.chunks(8 * len).take(SHIFTS - 1) {
            simd::add_scaled(&mut push[..2 * len], 1.0, other);
        }
        for (i, forces) in bytemuck::cast_slice_mut::<_, [f32; 6]>(forces).iter_mut().enumerate() {
            let [x, y] = [0, points].map(|axis| axes[axis + i] - axes[axis + (i ^ 1)]);
            let w = 1.0 / (1.0 + x * x + y * y);
            let (cost, pull) = (-p * power * math::ln(w), slope * p * w);
            *forces =
                [kernel_sum, cost, pull * x, pull * y, slope * push[i], slope * push[len + i]];
        }
    });
}

/// Writes point i's kernel sum, cross-entropy, pull and push to `out`.
#[inline(always)]
fn forces_on(
    i: usize,
    loss: &TsneLoss<Vec<f32>>,
    axes: Axes,
    scratch: &mut [f32],
    out: &mut [f32],
) {
    let (points, dof) = (scratch.len() / 2, loss.dof);
    let (power, slope) = ((dof + 1.0) / 2.0, (dof + 1.0) / dof);
    let (w, kernel) = scratch.split_at_mut(points);
    let (sums, forces) = out.split_at_mut(2);
    let (pull, push) = forces.split_at_mut(axes.len());

    inverse_distances(axes.clone(), i, dof, w);
    let log_w = match loss.attraction {
        Attraction::Pairs => {
            let (j, p) = (i ^ 1, 1.0 / points as f32);
            for (pull, y) in pull.iter_mut().zip(axes.clone()) {
                *pull = slope * p * w[j] * (y[i] - y[j]);
            }
            p * std::mem::take(&mut w[j]).ln()
        }
        Attraction::Matrix(p) => {
            let p = &p[i * points..][..points];
            weighted_offsets(axes.clone(), i, slope, [p, w], pull);
            simd::sum_terms(
                [p, w],
                #[inline(always)]
                |[p, w]| p * math::ln(w),
            )
        }
    };
    w[i] = 0.0;
    let kernel = if dof == 1.0 { &*w } else { raise(w, power, kernel) };
    weighted_offsets(axes, i, slope, [kernel, w], push);
    (sums[0], sums[1]) = (simd::sum(kernel), -power * log_w);
}

/// Returns the spread, as [`TsneLoss`] defines it, and writes `scale` times its gradient to
/// `delta`. `weights` is working memory, with a value per point.
fn spread(
    inputs: &Points<Vec<f32>>,
    y: &Points<Vec<f32>>,
    scale: f32,
    weights: &mut [f32],
    delta: &mut [f32],
) -> f32 {
    let partner = |i: usize| if i + 2 < y.rows { i + 2 } else { i + 2 - y.rows };
    let input = |i: usize| &inputs.values[i * inputs.dims..][..inputs.dims];
    vectorised!({
        for (i, weight) in weights.iter_mut().enumerate() {
            *weight = simd::squared_distance(input(i), input(partner(i)));
        }
    });
    let mean_square = simd::sum(weights) / y.rows as f32 + f32::MIN_POSITIVE;
    weights.iter_mut().for_each(|weight| *weight = (0.25 + *weight / mean_square).powi(-2));
    simd::scale(weights, 1.0 / simd::sum(weights));

    delta.fill(0.0);
    let mut spread = 0.0;
    for (i, weight) in weights.iter().enumerate() {
        for (own, other) in (i * y.dims..(i + 1) * y.dims).zip(partner(i) * y.dims..) {
            let offset = y.values[own] - y.values[other];
            spread += 0.5 * weight * offset * offset;
            delta[own] += scale * weight * offset;
            delta[other] -= scale * weight * offset;
        }
    }
    spread
}

/// The points' coordinates, as one slice per axis.
type Axes<'a> = std::slice::ChunksExact<'a, f32>;

/// w[j] = 1 / (1 + ‖yᵢ − yⱼ‖² / ν)
#[inline(always)]
fn inverse_distances(mut axes: Axes, i: usize, dof: f32, w: &mut [f32]) {
    // The first two axes are added in the loop that divides, so a 2-D map needs only that loop.
    let square = |own: f32, other: &f32| (own - other) * (own - other);
    let (Some(first), second) = (axes.next(), axes.next()) else { return };
    let (second, second_weight) = second.map_or((first, 0.0), |second| (second, 1.0));
    w.fill(dof);
    for y in axes {
        let own = y[i];
        w.iter_mut().zip(y).for_each(|(w, other)| *w += square(own, other));
    }
    let own = (first[i], second[i]);
    for ((w, first), second) in w.iter_mut().zip(first).zip(second) {
        *w = dof / (*w + square(own.0, first) + second_weight * square(own.1, second));
    }
}

/// kernel = w^power, where zeros stay zero.
#[inline(always)]
fn raise<'a>(w: &[f32], power: f32, kernel: &'a mut [f32]) -> &'a [f32] {
    for (kernel, &w) in kernel.iter_mut().zip(w) {
        let raised = math::exp(power * math::ln(w));
        *kernel = if w > 0.0 { raised } else { 0.0 };
    }
    kernel
}

/// force = scale · Σⱼ aⱼ bⱼ (yᵢ − yⱼ)
#[inline(always)]
fn weighted_offsets(axes: Axes, i: usize, scale: f32, [a, b]: [&[f32]; 2], force: &mut [f32]) {
    for (force, y) in force.iter_mut().zip(axes) {
        let own = y[i];
        *force = scale * simd::sum_terms([a, b, y], |[a, b, other]| a * b * (own - other));
    }
}
