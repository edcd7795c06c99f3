//! The VAE run forward: features → posterior → latent code → reconstruction.

use super::{Tap, Vae};
use crate::compute::backend::{Backend, LatentDraw, Noise};
use crate::compute::nn::{Network, Tape};
use crate::compute::random::Draws;
use crate::{Matrix, Progress, Result, RowMajor};
use std::ops::Range;

/// One thread's buffers for up to `capacity` cells.
pub struct Pass<'a, B: Backend> {
    backend: &'a B,
    vae: &'a Vae,
    parameters: &'a B::Buffer,
    tap: Tap,
    spread: Range<usize>,
    encoder: Network,
    /// The decoder's layers up to the tap.
    decoder: Network,
    pub encoded: Tape<B>,
    pub decoded: Tape<B>,
    /// [capacity, latent]. While the noise is zero, each code is its posterior's mean.
    pub noise: B::Buffer,
}

impl<'a, B: Backend> Pass<'a, B> {
    /// `parameters` is the device's copy of the VAE's parameters.
    pub fn new(
        backend: &'a B,
        vae: &'a Vae,
        parameters: &'a B::Buffer,
        tap: Tap,
        capacity: usize,
    ) -> Self {
        let (encoder, decoder) = (vae.encoder(), vae.decoder_to(tap));
        Self {
            encoded: encoder.inference_tape(backend, capacity),
            decoded: decoder.inference_tape(backend, capacity),
            noise: backend.zeros(capacity * vae.latent),
            spread: vae.spread(),
            backend,
            vae,
            parameters,
            tap,
            encoder,
            decoder,
        }
    }

    /// Runs the encoder on `encoded.input()`. Returns q(z|x), laid out as in a [`LatentDraw`].
    pub fn encode(&mut self, rows: usize) -> &B::Buffer {
        self.encoder.forward(self.backend, self.parameters, rows, &mut self.encoded);
        self.encoded.output()
    }

    /// Turns the posterior and `noise` into latent codes, in `decoded.input()`.
    pub fn sample(&mut self, rows: usize) {
        let (dims, posterior) = (self.vae.latent, self.encoded.output());
        let draw =
            LatentDraw { rows, dims, reflections: self.vae.flow, posterior, noise: &self.noise };
        self.backend.sample_latent(&draw, self.decoded.input());
    }

    /// Runs the decoder on `decoded.input()`. The likelihood's link function is not applied.
    pub fn decode(&mut self, rows: usize) {
        self.decoder.forward(self.backend, self.parameters, rows, &mut self.decoded);
    }

    /// Runs the decoder up to the tap. A reconstruction is the mean of p(x|z), or with `draws` a
    /// draw from it. `rows` is this block's range among all cells, which selects its random
    /// numbers.
    pub fn emit(&mut self, rows: Range<usize>, draws: Option<Draws>) -> &B::Buffer {
        self.decode(rows.len());
        if self.tap == Tap::Reconstruction {
            let draws = draws.map(|draws| draws.skip(rows.start * self.vae.outputs));
            let (likelihood, spread) = (self.vae.likelihood, self.spread.clone());
            let values = self.decoded.output_mut();
            self.backend.emit(likelihood, self.parameters, spread, rows.len(), draws, values);
        }
        self.decoded.output()
    }

    /// Runs the VAE from `encoded.input()` to the tap. `codes` has the random numbers for sampling
    /// q(z|x), and `values` for p(x|z). `None` takes that distribution's mean.
    pub fn run(&mut self, rows: Range<usize>, [codes, values]: [Option<Draws>; 2]) -> &B::Buffer {
        let latent = self.vae.latent;
        if let Some(draws) = codes {
            let draws = draws.branch(0).skip(rows.start * latent);
            self.backend.noise(Noise::Standard, draws, rows.len() * latent, &mut self.noise);
        }
        self.encode(rows.len());
        self.sample(rows.len());
        self.emit(rows, values)
    }
}

impl Vae {
    /// Runs the VAE up to `tap` with means in place of draws, as in Algorithm 2 of the VPTSNE
    /// thesis (docs/papers.md). Returns [cells, tap's width].
    pub fn denoise<B: Backend>(
        &self,
        backend: &B,
        features: &Matrix,
        tap: Tap,
        progress: &Progress,
    ) -> Result<Matrix> {
        self.run(backend, features, tap, None, progress)
    }

    /// Like [`Self::denoise`], but samples the latent codes if `codes` is given.
    pub(super) fn run<B: Backend>(
        &self,
        backend: &B,
        features: &Matrix,
        tap: Tap,
        codes: Option<Draws>,
        progress: &Progress,
    ) -> Result<Matrix> {
        progress.begin("denoising", features.nrows());
        let shape = (features.nrows(), self.width_at(tap));
        self.fill(backend, tap, shape, progress, |pass, block, out| {
            backend.upload(features.block(block.clone()), pass.encoded.input());
            backend.download(pass.run(block, [codes, None]), out)
        })
    }

    /// Returns [cells, 2 · latent]: each posterior's means, then its log standard deviations.
    pub fn posteriors<B: Backend>(
        &self,
        backend: &B,
        features: &Matrix,
        progress: &Progress,
    ) -> Result<Matrix> {
        let all = self.encoder().apply(backend, &self.parameters, features, progress)?;
        Ok(Matrix::from_shape_fn((all.nrows(), 2 * self.latent), |(cell, col)| all[[cell, col]]))
    }

    /// Builds a matrix by calling `fill` on each block of rows. Each thread has its own [`Pass`].
    pub(super) fn fill<B: Backend>(
        &self,
        backend: &B,
        tap: Tap,
        shape: (usize, usize),
        progress: &Progress,
        fill: impl Fn(&mut Pass<B>, Range<usize>, &mut [f32]) -> Result<()> + Sync + Send,
    ) -> Result<Matrix> {
        let parameters = backend.buffer_from(&self.parameters);
        // Scoring holds the targets too, which are no wider than the decoder.
        let blocks = backend.blocks(self.encoder().units() + 2 * self.decoder().units());
        let pass = |capacity| Pass::new(backend, self, &parameters, tap, capacity);
        blocks.fill(shape, progress, pass, fill)
    }
}
