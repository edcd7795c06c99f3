//! The optimiser's step.

use crate::backend::AdamStep;
use crate::simd::{self, vectorised};

const EPSILON: f32 = 1e-8;

// Shards are summed in order, so the thread count cannot change the result.
pub fn sum_gradients(parts: &[Vec<f32>], total: &mut [f32]) -> f32 {
    total.copy_from_slice(&parts[0]);
    vectorised!({
        for part in &parts[1..] {
            simd::add_scaled(total, 1.0, part);
        }
        simd::dot(total, total).sqrt()
    })
}

pub fn update(
    step: &AdamStep,
    gradient: &[f32],
    momentum: &mut [f32],
    variance: &mut [f32],
    parameters: &mut [f32],
) {
    let AdamStep { gradient_scale, momentum_decay, variance_decay, rate, variance_scale } = *step;
    vectorised!({
        let moments = momentum.iter_mut().zip(variance);
        for ((parameter, &gradient), (m, v)) in parameters.iter_mut().zip(gradient).zip(moments) {
            let gradient = gradient * gradient_scale;
            *m = flush(momentum_decay * *m + (1.0 - momentum_decay) * gradient);
            *v = flush(variance_decay * *v + (1.0 - variance_decay) * gradient * gradient);
            *parameter -= rate * *m / ((*v * variance_scale).sqrt() + EPSILON);
        }
    });
}

/// A dead unit's moments would otherwise decay into subnormal numbers, which are slow.
#[inline(always)]
fn flush(moment: f32) -> f32 {
    if moment.abs() < 1e-30 { 0.0 } else { moment }
}
