//! The reparameterised Gaussian posterior and its divergence from the standard normal.

use crate::backend::LatentDraw;
use crate::simd::{math, vectorised};

pub fn sample(draw: &LatentDraw<Vec<f32>>, z: &mut [f32]) {
    vectorised!({
        for (row, z) in z.chunks_exact_mut(draw.dims).take(draw.rows).enumerate() {
            let (mean, log_sd, noise) = parts(draw, row);
            for (i, z) in z.iter_mut().enumerate() {
                *z = mean[i] + math::exp(log_sd[i]) * noise[i];
            }
        }
    });
}

/// KL = Σ ½ (mean² + sd² − 1) − log sd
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
        for (row, delta) in delta.chunks_exact_mut(2 * dims).take(draw.rows).enumerate() {
            let ((mean, log_sd, noise), dz) = (parts(draw, row), &dz[row * dims..][..dims]);
            let (d_mean, d_log_sd) = delta.split_at_mut(dims);
            let mut kl = 0.0;
            for i in 0..dims {
                let sd = math::exp(log_sd[i]);
                kl += 0.5 * (mean[i] * mean[i] + sd * sd - 1.0) - log_sd[i];
                d_mean[i] = dz[i] + kl_weight * mean[i];
                d_log_sd[i] = dz[i] * noise[i] * sd + kl_weight * (sd * sd - 1.0);
            }
            elbo[row] -= beta * kl;
        }
    });
}

/// One row's mean, log standard deviation and noise.
#[inline(always)]
fn parts<'a>(draw: &LatentDraw<'a, Vec<f32>>, row: usize) -> (&'a [f32], &'a [f32], &'a [f32]) {
    let dims = draw.dims;
    let (mean, log_sd) = draw.posterior[2 * row * dims..][..2 * dims].split_at(dims);
    (mean, log_sd, &draw.noise[row * dims..][..dims])
}
