//! The VAE's posterior, likelihood and prior on the GPU.

use super::launch::{Argument, Grid, WARP, launch};
use super::memory::split;
use super::{Buffer, Cuda};
use crate::compute::backend::{Densities, LatentDraw, Likelihood, Observed, Prior};
use crate::compute::random::Draws;
use std::ops::Range;

impl Cuda {
    /// Launches a kernel whose arguments start with the observations.
    fn launch_on(&self, observed: &Observed<Buffer>, name: &str, grid: Grid, rest: &[Argument]) {
        let (rows, cols) = (observed.rows, observed.spread.len());
        let first = [
            (observed.likelihood as usize).into(),
            observed.prediction.head(rows * cols),
            observed.target.head(rows * cols),
            observed.parameters.part(observed.spread.clone()),
            observed.log_library.head(rows),
            rows.into(),
            cols.into(),
        ];
        self.launch(name, grid, &[], &[&first, rest].concat());
    }
}

impl Densities for Cuda {
    fn sample_latent(&self, draw: &LatentDraw<Buffer>, z: &mut Buffer) {
        let LatentDraw { rows, dims, reflections, posterior, noise } = *draw;
        launch!(self, sample_latent, Grid::warp_per(rows);
            posterior.head(rows * draw.width()), noise.head(rows * dims), rows, dims,
            reflections, z.head(rows * dims));
    }

    fn latent_backward(
        &self,
        draw: &LatentDraw<Buffer>,
        dz: &Buffer,
        kl_weight: f32,
        delta: &mut Buffer,
        beta: f32,
        elbo: &mut Buffer,
    ) {
        let LatentDraw { rows, dims, reflections, posterior, noise } = *draw;
        launch!(self, latent_backward, Grid::warp_per(rows);
            posterior.head(rows * draw.width()), noise.head(rows * dims), dz.head(rows * dims),
            rows, dims, reflections, kl_weight, delta.head(rows * draw.width()), beta,
            elbo.head(rows));
    }

    fn log_likelihood(&self, observed: &Observed<Buffer>, log_lik: &mut Buffer) {
        let rows = observed.rows;
        self.launch_on(observed, "log_likelihood", Grid::warp_per(rows), &[log_lik.head(rows)]);
    }

    fn likelihood_backward(
        &self,
        observed: &Observed<Buffer>,
        weight: f32,
        delta: &mut Buffer,
        gradient: Option<&mut Buffer>,
    ) {
        let (len, cols) = (observed.rows * observed.spread.len(), observed.spread.len());
        let rest = [weight.into(), delta.head(len)];
        self.launch_on(observed, "prediction_gradient", Grid::thread_per(len), &rest);
        if let Some(gradient) = gradient {
            let rest = [weight.into(), gradient.part(observed.spread.clone())];
            self.launch_on(observed, "spread_gradient", Grid(cols.div_ceil(WARP), 1, 1), &rest);
        }
    }

    fn emit(
        &self,
        likelihood: Likelihood,
        parameters: &Buffer,
        spread: Range<usize>,
        rows: usize,
        draws: Option<Draws>,
        values: &mut Buffer,
    ) {
        let (len, cols) = (rows * spread.len(), spread.len());
        let (key, first) = split(draws.unwrap_or(Draws { key: 0, first: 0 }));
        launch!(self, emit, Grid::thread_per(len);
            likelihood as usize, parameters.part(spread), len, cols, draws.is_some(), key, first,
            values.head(len));
    }

    fn add_log_prior(&self, prior: &Prior<Buffer>, rows: usize, z: &Buffer, log_lik: &mut Buffer) {
        let Prior { components, dims, ref peaks, ref means, ref whiteners } = *prior;
        launch!(self, add_log_prior, Grid::warp_per(rows);
            z.head(rows * dims), peaks.head(components), means.head(components * dims),
            whiteners.head(components * dims * dims), rows, dims, components, log_lik.head(rows));
    }
}
