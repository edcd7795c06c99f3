//! The reparameterised Gaussian posterior, its flow, and its divergence from the standard normal.

use crate::compute::backend::LatentDraw;
use crate::compute::simd::{self, math, vectorised};

pub fn sample(draw: &LatentDraw<Vec<f32>>, z: &mut [f32]) {
    vectorised!({
        for (row, z) in z.chunks_exact_mut(draw.dims).take(draw.rows).enumerate() {
            let row = Row::new(draw, row);
            row.offset(z);
            simd::add_scaled(z, 1.0, row.mean);
        }
    });
}

/// See `Densities::latent_backward`. KL = Σ ½ (mean² + sd² − 1) − log sd.
pub fn backward(
    draw: &LatentDraw<Vec<f32>>,
    dz: &[f32],
    kl_weight: f32,
    delta: &mut [f32],
    beta: f32,
    elbo: &mut [f32],
) {
    let dims = draw.dims;
    vectorised!({
        for (index, delta) in delta.chunks_exact_mut(draw.width()).take(draw.rows).enumerate() {
            let (row, dz) = (Row::new(draw, index), &dz[index * dims..][..dims]);
            let (d_mean, delta) = delta.split_at_mut(dims);
            let (d_log_sd, d_normals) = delta.split_at_mut(dims);
            // Until the loops below, `d_mean` holds the offset z − mean, and `d_log_sd` its
            // gradient.
            d_log_sd.copy_from_slice(dz);
            if draw.reflections > 0 {
                row.offset(d_mean);
                row.unwind(d_mean, d_log_sd, d_normals);
            }
            for ((d_mean, dz), mean) in d_mean.iter_mut().zip(dz).zip(row.mean) {
                *d_mean = dz + kl_weight * mean;
            }
            for ((d_log_sd, noise), &log_sd) in d_log_sd.iter_mut().zip(row.noise).zip(row.log_sd) {
                let sd = math::exp(log_sd);
                *d_log_sd = *d_log_sd * noise * sd + kl_weight * (sd * sd - 1.0);
            }
            elbo[index] -= beta
                * simd::sum_terms(
                    [row.mean, row.log_sd],
                    #[inline(always)]
                    |[mean, log_sd]| 0.5 * (mean * mean + math::exp(2.0 * log_sd) - 1.0) - log_sd,
                );
        }
    });
}

/// One cell's posterior and noise.
struct Row<'a> {
    mean: &'a [f32],
    log_sd: &'a [f32],
    /// [reflections, dims]
    normals: &'a [f32],
    noise: &'a [f32],
}

impl<'a> Row<'a> {
    #[inline(always)]
    fn new(draw: &LatentDraw<'a, Vec<f32>>, row: usize) -> Self {
        let (mean, rest) = draw.posterior[row * draw.width()..][..draw.width()].split_at(draw.dims);
        let (log_sd, normals) = rest.split_at(draw.dims);
        Self { mean, log_sd, normals, noise: &draw.noise[row * draw.dims..][..draw.dims] }
    }

    /// Writes z − mean, which is sd · noise after the reflections.
    #[inline(always)]
    fn offset(&self, offset: &mut [f32]) {
        for ((offset, noise), &log_sd) in offset.iter_mut().zip(self.noise).zip(self.log_sd) {
            *offset = math::exp(log_sd) * noise;
        }
        for normal in self.normals.chunks_exact(offset.len()) {
            reflect(offset, normal);
        }
    }

    /// Takes the offset and its gradient back through the flow. A reflection is its own inverse.
    #[inline(always)]
    fn unwind(&self, offset: &mut [f32], gradient: &mut [f32], d_normals: &mut [f32]) {
        let dims = offset.len();
        for (normal, d_normal) in self.normals.chunks(dims).zip(d_normals.chunks_mut(dims)).rev() {
            let (moved, turned) = (reflect(offset, normal), reflect(gradient, normal));
            for i in 0..dims {
                d_normal[i] = moved * gradient[i] - turned * offset[i];
            }
        }
    }
}

/// Reflects x in the plane with this `normal`, and returns the multiple of `normal` that was
/// subtracted from x.
#[inline(always)]
fn reflect(x: &mut [f32], normal: &[f32]) -> f32 {
    let multiple = 2.0 * simd::dot(x, normal) / simd::dot(normal, normal).max(1e-20);
    simd::add_scaled(x, -multiple, normal);
    multiple
}
