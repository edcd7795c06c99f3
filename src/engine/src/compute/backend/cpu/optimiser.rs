//! The optimiser's step: sums the shards' gradients, clips the sum, and applies Adam.

use crate::compute::backend::{Moments, ShardGradient, Update};
use crate::compute::parallel;
use crate::compute::simd::{self, vectorised};

const EPSILON: f32 = 1e-8;
/// Parameters per parallel task.
const CHUNK: usize = 4096;

pub fn step(
    update: &Update,
    parts: &[ShardGradient<Vec<f32>>],
    moments: &mut Moments<Vec<f32>>,
    parameters: &mut [f32],
) {
    let Update { ref range, clip_norm, momentum_decay, variance_decay, rate, variance_scale } =
        *update;
    let Moments { momentum, variance, scratch } = moments;
    let [momentum, variance, total, parameters] =
        [momentum, variance, scratch, parameters].map(|values| &mut values[range.clone()]);
    // Shards and chunks are summed in order, so the thread count cannot change the result.
    let squares = parallel::map(total.chunks_mut(CHUNK).enumerate(), |(chunk, total)| {
        let start = range.start + chunk * CHUNK;
        vectorised!({
            total.copy_from_slice(&parts[0].gradient[start..start + total.len()]);
            for part in &parts[1..] {
                simd::add_scaled(total, 1.0, &part.gradient[start..]);
            }
            simd::dot(total, total)
        })
    });
    let norm = squares.iter().sum::<f32>().sqrt();
    let scale = if norm.is_finite() { (clip_norm / norm).min(1.0) } else { f32::NAN };

    let [parameters, total, momentum, variance] =
        [parameters, total, momentum, variance].map(|values| values.chunks_mut(CHUNK));
    parallel::each(
        parameters.zip(total).zip(momentum.zip(variance)),
        |((parameters, total), (momentum, variance))| {
            vectorised!({
                let moments = momentum.iter_mut().zip(variance);
                for ((parameter, &gradient), (m, v)) in
                    parameters.iter_mut().zip(&*total).zip(moments)
                {
                    let gradient = gradient * scale;
                    *m = flush(momentum_decay * *m + (1.0 - momentum_decay) * gradient);
                    *v = flush(variance_decay * *v + (1.0 - variance_decay) * gradient * gradient);
                    *parameter -= rate * *m / ((*v * variance_scale).sqrt() + EPSILON);
                }
            });
        },
    );
}

/// Rounds a tiny moment to zero. A dead unit's moments would otherwise decay into subnormal
/// numbers, which are slow.
#[inline(always)]
fn flush(moment: f32) -> f32 {
    if moment.abs() < 1e-30 { 0.0 } else { moment }
}
