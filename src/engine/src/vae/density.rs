//! The VAE as a generative model: log p(x) by importance sampling, and new cells from it.

use super::{Mixture, Observations, Pass, Tap, Vae};
use crate::backend::{Backend, Observed};
use crate::random::{self, Rng};
use crate::simd::{self, math};
use crate::{Matrix, Progress, Result};
use rand::RngExt;
use std::f32::consts::TAU;

#[derive(Clone, Debug, PartialEq)]
pub struct Density {
    pub prior: Mixture,
    /// [samples, latent], standard normal. Every cell uses these same draws, so its score
    /// depends on nothing but itself.
    pub draws: Matrix,
}

impl Density {
    /// Draws come in opposite pairs, which cancels their first-order error.
    pub fn new(prior: Mixture, samples: usize, rng: &mut Rng) -> Self {
        let half = Matrix::normal(samples.div_ceil(2), prior.means.cols, rng);
        let sign = |sample: usize| if sample.is_multiple_of(2) { 1.0 } else { -1.0 };
        let draws = Matrix::from_fn(samples, half.cols, |s, dim| sign(s) * half.row(s / 2)[dim]);
        Self { prior, draws }
    }

    /// p(x) ≈ mean over z ~ q(z|x) of p(x|z) p(z) / q(z|x), for each of `cells`.
    pub fn log_likelihood<B: Backend>(
        &self,
        backend: &B,
        vae: &Vae,
        data: Observations,
        cells: &[usize],
        progress: &Progress,
    ) -> Result<Vec<f32>> {
        progress.begin("scoring", cells.len());
        let shape = (cells.len(), 1);
        let scores = vae.fill(backend, Tap::Reconstruction, shape, progress, |pass, block, out| {
            let mut weights = self.log_weights(pass, data, &cells[block], progress).transpose();
            for (out, weights) in out.iter_mut().zip(weights.values.chunks_mut(self.draws.rows)) {
                let estimate = math::softmax(weights) - (weights.len() as f32).ln();
                // Only a cell absurdly far from the reference overflows.
                *out = if estimate.is_finite() { estimate } else { f32::MIN };
            }
        })?;
        Ok(scores.values)
    }

    /// [samples, cells]. Stops short if cancelled.
    fn log_weights<B: Backend>(&self, pass: &mut Pass<B>, data: Observations, cells: &[usize], progress: &Progress) -> Matrix {
        let (backend, vae, parameters) = (pass.backend, pass.vae, pass.parameters);
        let (rows, dims, likelihood) = (cells.len(), vae.latent, vae.likelihood);
        let mut posteriors = Matrix::zeros(rows, 2 * dims);
        backend.download(pass.encode(&data.features.select(cells).values), &mut posteriors.values);
        let mut targets = vec![0.0; rows * vae.outputs];
        likelihood.read_targets(data, cells, &mut targets);
        let (target, mut log_lik) = (&backend.buffer_from(&targets), backend.zeros(rows));

        let mut weights = Matrix::zeros(self.draws.rows, rows);
        let mut codes = vec![0.0; rows * dims];
        let samples = self.draws.iter_rows().zip(weights.values.chunks_mut(rows));
        for (noise, weights) in samples.take_while(|_| progress.check().is_ok()) {
            for (code, posterior) in codes.chunks_mut(dims).zip(posteriors.iter_rows()) {
                for dim in 0..dims {
                    code[dim] = posterior[dim] + math::exp(posterior[dims + dim]) * noise[dim];
                }
            }
            let (prediction, spread) = (pass.decode(&codes), vae.spread());
            let observed = Observed { likelihood, rows, prediction, target, parameters, spread };
            backend.log_likelihood(&observed, &mut log_lik);
            backend.download(&log_lik, weights);

            let log_noise = -0.5 * (simd::dot(noise, noise) + dims as f32 * TAU.ln());
            let log_priors = self.prior.log_density(&codes);
            for (cell, weight) in weights.iter_mut().enumerate() {
                let log_posterior = log_noise - simd::sum(&posteriors.row(cell)[dims..]);
                *weight += log_priors[cell] - log_posterior;
            }
        }
        weights
    }

    /// [count, outputs]: z from the prior, then x from p(x|z).
    pub fn simulate<B: Backend>(&self, backend: &B, vae: &Vae, count: usize, rng: &mut Rng, progress: &Progress) -> Result<Matrix> {
        progress.begin("simulating", count);
        let seed: u64 = rng.random();
        vae.fill(backend, Tap::Reconstruction, (count, vae.outputs), progress, |pass, block, out| {
            let rng = &mut random::seeded(seed.wrapping_add(block.start as u64));
            let mut codes = vec![0.0; block.len() * vae.latent];
            codes.chunks_mut(vae.latent).for_each(|code| self.prior.draw(rng, code));
            pass.decode(&codes);
            pass.emit(Some(rng), out);
        })
    }
}
