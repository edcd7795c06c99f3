//! The VAE as a generative model: log p(x) by importance sampling, and new cells from it.

use super::likelihood::{Tables, Targets};
use super::{Mixture, Observations, Tap, Vae};
use crate::compute::backend::Backend;
use crate::compute::matrix;
use crate::compute::random::{Draws, Rng};
use crate::compute::simd::{self, math};
use crate::{Matrix, Progress, Result, RowMajor};
use serde::{Deserialize, Serialize};
use std::f32::consts::TAU;

/// The step sizes of annealing's proposals, in the posterior's standard deviations. They are used
/// in turn, since no one size suits every number of dimensions.
const STEP_SIZES: [f32; 3] = [0.15, 0.4, 0.8];

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Density {
    pub prior: Mixture,
    /// [samples, latent], standard normal. Every cell uses these same draws, so its score
    /// depends on nothing but itself.
    pub draws: Matrix,
    /// The number of Metropolis moves that take each draw from q(z|x) towards p(z|x). With 0, the
    /// estimate is plain importance sampling.
    pub annealing: usize,
}

impl Density {
    /// Draws come in opposite pairs, which cancels their first-order error.
    pub fn new(prior: Mixture, samples: usize, annealing: usize, rng: &mut Rng) -> Self {
        let half = matrix::normal(samples.div_ceil(2), prior.means.ncols(), rng);
        let sign = |sample: usize| if sample % 2 == 0 { 1.0 } else { -1.0 };
        let draws = Matrix::from_shape_fn((samples, half.ncols()), |(s, dim)| {
            sign(s) * half.row_slice(s / 2)[dim]
        });
        Self { prior, draws, annealing }
    }

    /// Returns log p(x) for each of `cells`. p(x) is estimated as the mean, over z ~ q(z|x), of the
    /// importance weight p(x|z) p(z) / q(z|x).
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
                let mut posteriors = Matrix::zeros((rows, (2 + vae.flow) * dims));
                backend.download(pass.encode(rows), posteriors.values_mut())?;

                // Writes each cell's log weight, log p(x, z) − log N(noise), for
                // noise[cells, dims].
                let mut weigh = |noise: &[f32], weights: &mut [f32]| {
                    backend.upload(noise, &mut pass.noise);
                    pass.sample(rows);
                    pass.decode(rows);
                    backend.log_likelihood(
                        &targets.against(pass.decoded.output(), &parameters),
                        &mut joint,
                    );
                    backend.add_log_prior(&prior, rows, pass.decoded.input(), &mut joint);
                    backend.download(&joint, weights)?;
                    for (weight, noise) in weights.iter_mut().zip(noise.chunks_exact(dims)) {
                        *weight += 0.5 * (simd::dot(noise, noise) + dims as f32 * TAU.ln());
                    }
                    progress.check()
                };
                let mut weights = Matrix::zeros((self.draws.nrows(), rows));
                for (sample, weights) in weights.values_mut().chunks_mut(rows).enumerate() {
                    self.anneal(sample, &mut weigh, weights)?;
                }
                let mut weights = weights.transposed();
                for (cell, out) in out.iter_mut().enumerate() {
                    let log_mean = math::softmax(weights.row_slice_mut(cell))
                        - (self.draws.nrows() as f32).ln();
                    // log q(z|x) is log N(noise) less the sum of the log standard deviations, so
                    // the weights still lack that sum.
                    let estimate =
                        log_mean + simd::sum(&posteriors.row_slice(cell)[dims..2 * dims]);
                    // Only a cell absurdly far from the reference overflows.
                    *out = if estimate.is_finite() { estimate } else { f32::MIN };
                }
                Ok(())
            })?;
        Ok(scores.into_values())
    }

    /// Annealed importance sampling from one stored draw. Writes to `mean` each cell's mean log
    /// weight along a chain that targets q · weightᵝ as β rises to 1. Proposals leave the noise's
    /// N(0, I) invariant, so acceptance depends on the weights alone.
    fn anneal(
        &self,
        sample: usize,
        weigh: &mut impl FnMut(&[f32], &mut [f32]) -> Result<()>,
        mean: &mut [f32],
    ) -> Result<()> {
        let (dims, mut noise) =
            (self.draws.ncols(), self.draws.row_slice(sample).repeat(mean.len()));
        weigh(&noise, mean)?;
        let (mut weights, mut proposed) = (mean.to_vec(), mean.to_vec());
        for step in 1..=self.annealing {
            let (draws, size) =
                (Draws::fixed(sample as u64).skip(step * (dims + 1)), STEP_SIZES[step % 3]);
            let (jumps, keep) = (
                Vec::from_iter((0..dims).map(|dim| size * draws.normal(dim))),
                (1.0 - size * size).sqrt(),
            );
            let moved = Vec::from_iter(
                noise.iter().zip(jumps.iter().cycle()).map(|(x, jump)| keep * x + jump),
            );
            weigh(&moved, &mut proposed)?;
            // The Metropolis test, log(uniform) / β, with β = step / (annealing + 1).
            let threshold = draws.uniform(dims).ln() * (self.annealing + 1) as f32 / step as f32;
            for (cell, (noise, moved)) in noise.chunks_mut(dims).zip(moved.chunks(dims)).enumerate()
            {
                if proposed[cell] - weights[cell] > threshold {
                    weights[cell] = proposed[cell];
                    noise.copy_from_slice(moved);
                }
                mean[cell] += (weights[cell] - mean[cell]) / (step + 1) as f32;
            }
        }
        Ok(())
    }

    /// Draws z from the prior, then x from p(x|z). Returns [count, tap's width].
    pub fn simulate<B: Backend>(
        &self,
        backend: &B,
        vae: &Vae,
        tap: Tap,
        count: usize,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Matrix> {
        progress.begin("simulating", count);
        let (mut codes, draws) = (Matrix::zeros((count, vae.latent)), Draws::new(rng));
        for code in codes.values_mut().chunks_exact_mut(vae.latent) {
            self.prior.draw(rng, code);
            progress.check()?;
        }
        vae.fill(backend, tap, (count, vae.width_at(tap)), progress, |pass, block, out| {
            backend.upload(codes.block(block.clone()), pass.decoded.input());
            backend.download(pass.emit(block, Some(draws)), out)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compute::backend::{Cpu, Likelihood};
    use crate::compute::nn::Activation;
    use crate::compute::random;
    use crate::testing::{assert_close, with_observations};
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
                flow: 0,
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
        estimate_by(&Density::new(prior, 8000, 0, &mut random::seeded(2)), vae, x)
    }

    fn estimate_by(density: &Density, vae: &Vae, x: &Matrix) -> Vec<f32> {
        let cells = Vec::from_iter(0..x.nrows());
        with_observations(x, |data| {
            density.log_likelihood(&Cpu, vae, data, &cells, &Progress::default())
        })
        .unwrap()
    }

    #[test]
    fn importance_sampling_matches_the_linear_gaussian_closed_form() {
        let ((vae, w, b), x) = (linear_gaussian(), matrix::normal(20, 3, &mut random::seeded(1)));
        let covariance = w.transpose() * w + Matrix3::identity() * NOISE.powi(2);
        for (x, found) in x.row_slices().zip(estimate(&vae, Mixture::standard_normal(2), &x)) {
            assert_close(found - normal_density(x, b, covariance).ln(), 0.0, 0.03);
        }
    }

    #[test]
    fn annealing_reaches_the_closed_form_from_a_posterior_that_is_far_off() {
        let ((mut vae, w, b), x) =
            (linear_gaussian(), matrix::normal(20, 3, &mut random::seeded(1)));
        let bias = vae.encoder().last().bias().start;
        vae.parameters[bias] += 2.0;
        let covariance = w.transpose() * w + Matrix3::identity() * NOISE.powi(2);
        let error = |annealing| {
            let density =
                Density::new(Mixture::standard_normal(2), 64, annealing, &mut random::seeded(2));
            let errors = x.row_slices().zip(estimate_by(&density, &vae, &x));
            errors
                .map(|(x, found)| (found - normal_density(x, b, covariance).ln()).abs() / 20.0)
                .sum::<f32>()
        };
        assert!(error(0) > 1.0 && error(2000) < 0.2, "{} and {}", error(0), error(2000));
    }

    #[test]
    fn importance_sampling_matches_it_under_a_mixture_prior() {
        let ((vae, w, b), x) = (linear_gaussian(), matrix::normal(20, 3, &mut random::seeded(1)));
        let prior = Mixture {
            weights: vec![0.3, 0.7],
            means: matrix::from_values(2, 2, vec![-1.0, 0.5, 0.8, 0.0]),
            whiteners: matrix::from_values(2, 4, vec![1.2, 0.5, 0.0, 0.9, 0.8, -0.3, 0.0, 1.1]),
        };
        let component = |x: &[f32], k: usize| {
            let u = Matrix2::from_row_slice(prior.whiteners.row_slice(k));
            let latent = (u * u.transpose()).try_inverse().unwrap();
            let mean = w.transpose() * Vector2::from_row_slice(prior.means.row_slice(k)) + b;
            let covariance = w.transpose() * latent * w + Matrix3::identity() * NOISE.powi(2);
            prior.weights[k] * normal_density(x, mean, covariance)
        };
        for (x, found) in x.row_slices().zip(estimate(&vae, prior.clone(), &x)) {
            assert_close(found - (component(x, 0) + component(x, 1)).ln(), 0.0, 0.05);
        }
    }

    #[test]
    fn simulated_cells_have_the_model_s_moments() {
        let ((vae, w, b), rng) = (linear_gaussian(), &mut random::seeded(1));
        let density = Density::new(Mixture::standard_normal(2), 2, 0, rng);
        let cells = density
            .simulate(&Cpu, &vae, Tap::Reconstruction, 40_000, rng, &Progress::default())
            .unwrap();
        let offsets = cells.row_slices().map(|x| Vector3::from_row_slice(x) - b);
        let found = offsets.map(|x| x * x.transpose()).sum::<Matrix3<f32>>() / 40_000.0;
        let expected = w.transpose() * w + Matrix3::identity() * NOISE.powi(2);
        assert_close((found - expected).amax(), 0.0, 0.04);
    }
}
