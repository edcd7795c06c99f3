//! The VAE as a generative model: log p(x) by importance sampling, and new cells from it.

use super::likelihood::{Tables, Targets};
use super::{Mixture, Observations, Tap, Vae};
use crate::backend::Backend;
use crate::random::{Draws, Rng};
use crate::simd::{self, math};
use crate::{Matrix, Progress, Result};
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
        let sign = |sample: usize| if sample % 2 == 0 { 1.0 } else { -1.0 };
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
        let tables = Tables::new(backend, vae.likelihood, data, cells.len(), progress)?;
        let (prior, parameters) = (self.prior.on(backend), backend.buffer_from(&vae.parameters));
        let (shape, dims) = ((cells.len(), 1), vae.latent);
        let scores =
            vae.fill(backend, Tap::Reconstruction, shape, progress, |pass, block, out| {
                let (cells, rows) = (&cells[block], out.len());
                let (mut targets, mut joint) =
                    (Targets::new(backend, vae, rows), backend.zeros(rows));
                targets.load(&tables, cells);
                tables.features.gather(cells, pass.encoded.input());
                let mut posteriors = Matrix::zeros(rows, 2 * dims);
                backend.download(pass.encode(rows), &mut posteriors.values)?;

                // [samples, cells]: log p(x, z) − log N(noise)
                let mut weights = Matrix::zeros(self.draws.rows, rows);
                for (noise, weights) in self.draws.iter_rows().zip(weights.values.chunks_mut(rows))
                {
                    backend.write(&mut pass.noise, 0..rows * dims, |all| {
                        all.chunks_exact_mut(dims).for_each(|row| row.copy_from_slice(noise));
                    });
                    pass.sample(rows);
                    pass.decode(rows);
                    backend.log_likelihood(
                        &targets.against(pass.decoded.output(), &parameters),
                        &mut joint,
                    );
                    backend.add_log_prior(&prior, rows, pass.decoded.input(), &mut joint);
                    backend.download(&joint, weights)?;
                    let log_noise = -0.5 * (simd::dot(noise, noise) + dims as f32 * TAU.ln());
                    weights.iter_mut().for_each(|weight| *weight -= log_noise);
                    progress.check()?;
                }
                let mut weights = weights.transpose();
                for (cell, out) in out.iter_mut().enumerate() {
                    let log_mean =
                        math::softmax(weights.row_mut(cell)) - (self.draws.rows as f32).ln();
                    let estimate = log_mean + simd::sum(&posteriors.row(cell)[dims..]);
                    // Only a cell absurdly far from the reference overflows.
                    *out = if estimate.is_finite() { estimate } else { f32::MIN };
                }
                Ok(())
            })?;
        Ok(scores.values)
    }

    /// [count, outputs]: z from the prior, then x from p(x|z).
    pub fn simulate<B: Backend>(
        &self,
        backend: &B,
        vae: &Vae,
        count: usize,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Matrix> {
        progress.begin("simulating", count);
        let (mut codes, draws) = (Matrix::zeros(count, vae.latent), Draws::new(rng));
        for code in codes.values.chunks_exact_mut(vae.latent) {
            self.prior.draw(rng, code);
            progress.check()?;
        }
        vae.fill(
            backend,
            Tap::Reconstruction,
            (count, vae.outputs),
            progress,
            |pass, block, out| {
                backend.upload(codes.slice(block.clone()), pass.decoded.input());
                backend.download(pass.emit(block, Some(draws)), out)
            },
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::Cpu;
    use crate::nn::Activation;
    use crate::random;
    use crate::testing::{assert_close, with_observations};
    use crate::vae::Likelihood;
    use nalgebra::{Matrix2, Matrix2x3, Matrix3, Vector2, Vector3};

    const NOISE: f32 = 0.5;

    /// x = Wᵀ z + b + noise, with a posterior that is close to the true one but not equal to it.
    fn linear_gaussian() -> (Vae, Matrix2x3<f32>, Vector3<f32>) {
        let (w, b) = (Matrix2x3::new(1.0, 0.5, -0.7, 0.2, -1.1, 0.4), Vector3::new(0.3, -0.2, 1.0));
        let covariance =
            (Matrix2::identity() + w * w.transpose() / NOISE.powi(2)).try_inverse().unwrap();
        let gain = 0.9 * covariance * w / NOISE.powi(2);
        let mut parameters: Vec<f32> =
            gain.column_iter().flat_map(|g| [g[0], g[1], 0.0, 0.0]).collect();
        parameters.extend(&(-gain * b));
        parameters.extend(&covariance.diagonal().map(|variance| (1.3 * variance.sqrt()).ln()));
        parameters.extend(w.transpose().iter().chain(&b).chain(&[NOISE.ln(); 3]));
        let (likelihood, activation) = (Likelihood::Gaussian, Activation::Silu);
        (
            Vae {
                likelihood,
                inputs: 3,
                hidden: vec![],
                latent: 2,
                outputs: 3,
                activation,
                parameters,
            },
            w,
            b,
        )
    }

    fn normal_density(x: &[f32], mean: Vector3<f32>, covariance: Matrix3<f32>) -> f32 {
        let offset = Vector3::from_row_slice(x) - mean;
        let distance = offset.dot(&(covariance.try_inverse().unwrap() * offset));
        (-0.5 * distance).exp() / (TAU.powi(3) * covariance.determinant()).sqrt()
    }

    fn estimate(vae: &Vae, prior: Mixture, x: &Matrix) -> Vec<f32> {
        let (density, cells) =
            (Density::new(prior, 8000, &mut random::seeded(2)), Vec::from_iter(0..x.rows));
        with_observations(x, |data| {
            density.log_likelihood(&Cpu, vae, data, &cells, &Progress::default())
        })
        .unwrap()
    }

    #[test]
    fn importance_sampling_matches_the_linear_gaussian_closed_form() {
        let ((vae, w, b), x) = (linear_gaussian(), Matrix::normal(20, 3, &mut random::seeded(1)));
        let covariance = w.transpose() * w + Matrix3::identity() * NOISE.powi(2);
        for (x, found) in x.iter_rows().zip(estimate(&vae, Mixture::standard_normal(2), &x)) {
            assert_close(found - normal_density(x, b, covariance).ln(), 0.0, 0.03);
        }
    }

    #[test]
    fn and_so_it_does_under_a_mixture_prior() {
        let ((vae, w, b), x) = (linear_gaussian(), Matrix::normal(20, 3, &mut random::seeded(1)));
        let prior = Mixture {
            weights: vec![0.3, 0.7],
            means: Matrix::new(2, 2, vec![-1.0, 0.5, 0.8, 0.0]),
            whiteners: Matrix::new(2, 4, vec![1.2, 0.5, 0.0, 0.9, 0.8, -0.3, 0.0, 1.1]),
        };
        let component = |x: &[f32], k: usize| {
            let u = Matrix2::from_row_slice(prior.whiteners.row(k));
            let latent = (u * u.transpose()).try_inverse().unwrap();
            let mean = w.transpose() * Vector2::from_row_slice(prior.means.row(k)) + b;
            let covariance = w.transpose() * latent * w + Matrix3::identity() * NOISE.powi(2);
            prior.weights[k] * normal_density(x, mean, covariance)
        };
        for (x, found) in x.iter_rows().zip(estimate(&vae, prior.clone(), &x)) {
            assert_close(found - (component(x, 0) + component(x, 1)).ln(), 0.0, 0.05);
        }
    }

    #[test]
    fn simulated_cells_have_the_model_s_moments() {
        let ((vae, w, b), rng) = (linear_gaussian(), &mut random::seeded(1));
        let density = Density::new(Mixture::standard_normal(2), 2, rng);
        let cells = density.simulate(&Cpu, &vae, 40_000, rng, &Progress::default()).unwrap();
        let offsets = cells.iter_rows().map(|x| Vector3::from_row_slice(x) - b);
        let found = offsets.map(|x| x * x.transpose()).sum::<Matrix3<f32>>() / 40_000.0;
        let expected = w.transpose() * w + Matrix3::identity() * NOISE.powi(2);
        assert_close((found - expected).amax(), 0.0, 0.04);
    }
}
