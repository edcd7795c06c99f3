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
    /// Cut at the tap.
    decoder: Network,
    pub encoded: Tape<B>,
    pub decoded: Tape<B>,
    /// [capacity, latent]. While it stays zero, codes are the posterior's means.
    pub noise: B::Buffer,
}

impl<'a, B: Backend> Pass<'a, B> {
    /// `parameters` are the VAE's, on the device.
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

    /// From the encoder's input to q(z|x): the posterior of a [`LatentDraw`].
    pub fn encode(&mut self, rows: usize) -> &B::Buffer {
        self.encoder.forward(self.backend, self.parameters, rows, &mut self.encoded);
        self.encoded.output()
    }

    /// From the posterior and the noise to the decoder's input.
    pub fn sample(&mut self, rows: usize) {
        let (dims, posterior) = (self.vae.latent, self.encoded.output());
        let draw =
            LatentDraw { rows, dims, reflections: self.vae.flow, posterior, noise: &self.noise };
        self.backend.sample_latent(&draw, self.decoded.input());
    }

    /// From the decoder's input to its linear output.
    pub fn decode(&mut self, rows: usize) {
        self.decoder.forward(self.backend, self.parameters, rows, &mut self.decoded);
    }

    /// From the decoder's input to the tap. `rows` places these cells among the `draws`.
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

    /// From the encoder's input to the tap. The posterior and then the likelihood each give a draw,
    /// or without draws their mean.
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
    /// The deterministic pass of the thesis's Algorithm 2: [cells, tap's width].
    pub fn denoise<B: Backend>(
        &self,
        backend: &B,
        features: &Matrix,
        tap: Tap,
        progress: &Progress,
    ) -> Result<Matrix> {
        self.run(backend, features, tap, None, progress)
    }

    /// The same, with draws for the codes if there are any.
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

    /// [cells, 2 · latent]: means, then log standard deviations.
    pub fn posteriors<B: Backend>(
        &self,
        backend: &B,
        features: &Matrix,
        progress: &Progress,
    ) -> Result<Matrix> {
        let all = self.encoder().apply(backend, &self.parameters, features, progress)?;
        Ok(Matrix::from_shape_fn((all.nrows(), 2 * self.latent), |(cell, col)| all[[cell, col]]))
    }

    /// Fills a matrix in the backend's blocks, with a pass for each thread.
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
