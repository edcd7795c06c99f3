//! Exact t-SNE forces within a batch.
//!
//! With w = 1 / (1 + d² / ν), the kernel is k = w^((ν + 1) / 2), and
//! −∂ log kᵢⱼ / ∂yᵢ = (ν + 1) / ν · wᵢⱼ (yᵢ − yⱼ).

use crate::backend::{Attraction, Forces, MapBatch};
use crate::simd::{self, math, vectorised};

pub fn forces(batch: &MapBatch<Vec<f32>>, forces: &mut Forces<Vec<f32>>) {
    let MapBatch { points, dims, dof, .. } = *batch;
    let (power, slope) = ((dof + 1.0) / 2.0, (dof + 1.0) / dof);
    let axes = batch.coordinates.chunks_exact(points).take(dims);
    let (w, kernel) = forces.scratch[..2 * points].split_at_mut(points);
    let (mut kernel_sum, mut cross_entropy) = (0.0, 0.0);

    vectorised!({
        for (row, i) in batch.rows.clone().enumerate() {
            inverse_distances(axes.clone(), i, dof, w);
            let pull = &mut forces.pull[row * dims..][..dims];
            let log_w = match batch.attraction {
                Attraction::Pairs => {
                    let (j, p) = (i ^ 1, 1.0 / points as f32);
                    for (pull, y) in pull.iter_mut().zip(axes.clone()) {
                        *pull = slope * p * w[j] * (y[i] - y[j]);
                    }
                    p * std::mem::take(&mut w[j]).ln()
                }
                Attraction::Matrix(p) => {
                    let p = &p[row * points..][..points];
                    weighted_offsets(axes.clone(), i, slope, [p, w], pull);
                    simd::sum_terms(
                        [p, w],
                        #[inline(always)]
                        |[p, w]| p * math::ln(w),
                    )
                }
            };
            cross_entropy -= f64::from(power * log_w);

            w[i] = 0.0;
            let kernel = if dof == 1.0 { &*w } else { raise(w, power, kernel) };
            kernel_sum += f64::from(simd::sum(kernel));
            let push = &mut forces.push[row * dims..][..dims];
            weighted_offsets(axes.clone(), i, slope, [kernel, w], push);
        }
    });
    (forces.kernel_sum, forces.cross_entropy) = (kernel_sum, cross_entropy);
}

type Axes<'a> = std::iter::Take<std::slice::ChunksExact<'a, f32>>;

/// w[j] = 1 / (1 + ‖yᵢ − yⱼ‖² / ν)
#[inline(always)]
fn inverse_distances(mut axes: Axes, i: usize, dof: f32, w: &mut [f32]) {
    // The first two axes share the division's pass, which is the only one for a 2-D map.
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
