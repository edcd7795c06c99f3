//! The VAE run forward: features → posterior → latent code → reconstruction.

use super::{Tap, Vae};
use crate::backend::{Backend, LatentDraw};
use crate::matrix::BLOCK_ROWS;
use crate::nn::{Mlp, Tape};
use crate::random::{self, Rng};
use crate::{Matrix, Progress, Result};
use std::ops::Range;

/// One thread's buffers for up to `capacity` cells.
pub struct Pass<'a, B: Backend> {
    pub(super) backend: &'a B,
    pub(super) vae: &'a Vae,
    pub(super) parameters: &'a B::Buffer,
    tap: Tap,
    spread: Range<usize>,
    encoder: Mlp,
    /// Cut at the tap.
    decoder: Mlp,
    encoded: Tape<B>,
    decoded: Tape<B>,
    host_noise: Vec<f32>,
    noise: B::Buffer,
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
        let (encoder, decoder) = (vae.encoder(), vae.decoder());
        let decoder = match tap {
            Tap::Latent => decoder.truncated(0),
            Tap::Hidden(layer) => decoder.truncated(layer),
            Tap::Reconstruction => decoder,
        };
        Self {
            encoded: encoder.inference_tape(backend, capacity),
            decoded: decoder.inference_tape(backend, capacity),
            host_noise: vec![0.0; capacity * vae.latent],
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

    /// [rows, 2 · latent]: the means, then the log standard deviations, of q(z|x).
    pub fn encode(&mut self, features: &[f32]) -> &B::Buffer {
        let rows = features.len() / self.vae.inputs;
        self.backend.upload(features, self.encoded.input());
        self.encoder.forward(self.backend, self.parameters, rows, &mut self.encoded);
        self.encoded.output()
    }

    /// The decoder's linear output for these latent codes.
    pub fn decode(&mut self, codes: &[f32]) -> &B::Buffer {
        let rows = codes.len() / self.vae.latent;
        self.backend.upload(codes, self.decoded.input());
        self.decoder.forward(self.backend, self.parameters, rows, &mut self.decoded);
        self.decoded.output()
    }

    /// out[rows, tap's width]. Each distribution on the way gives a draw, or without `rng` its mean.
    pub fn run(&mut self, features: &[f32], mut rng: Option<&mut Rng>, out: &mut [f32]) {
        let (rows, dims) = (features.len() / self.vae.inputs, self.vae.latent);
        match &mut rng {
            Some(rng) => random::fill_normal(rng, &mut self.host_noise[..rows * dims]),
            None => self.host_noise.fill(0.0),
        }
        self.backend.upload(&self.host_noise, &mut self.noise);
        self.encode(features);
        let draw = LatentDraw { rows, dims, posterior: self.encoded.output(), noise: &self.noise };
        self.backend.sample_latent(&draw, self.decoded.input());
        self.decoder.forward(self.backend, self.parameters, rows, &mut self.decoded);
        self.emit(rng, out);
    }

    /// Reads the decoded values, through the likelihood if the tap is the reconstruction.
    pub fn emit(&self, mut rng: Option<&mut Rng>, out: &mut [f32]) {
        self.backend.download(self.decoded.output(), out);
        if self.tap == Tap::Reconstruction {
            for row in out.chunks_exact_mut(self.vae.outputs) {
                self.vae.likelihood.mean(row);
                if let Some(rng) = &mut rng {
                    self.vae.likelihood.draw(row, &self.vae.parameters[self.spread.clone()], rng);
                }
            }
        }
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
        progress.begin("denoising", features.rows);
        self.fill(
            backend,
            tap,
            (features.rows, self.width_at(tap)),
            progress,
            |pass, block, out| {
                pass.run(features.slice(block), None, out);
            },
        )
    }

    /// [cells, 2 · latent], as from [`Pass::encode`].
    pub fn posteriors<B: Backend>(
        &self,
        backend: &B,
        features: &Matrix,
        progress: &Progress,
    ) -> Result<Matrix> {
        let shape = (features.rows, 2 * self.latent);
        self.fill(backend, Tap::Latent, shape, progress, |pass, block, out| {
            backend.download(pass.encode(features.slice(block)), out);
        })
    }

    /// [`Matrix::from_blocks`], with a pass for each thread.
    pub(super) fn fill<B: Backend>(
        &self,
        backend: &B,
        tap: Tap,
        shape: (usize, usize),
        progress: &Progress,
        fill: impl Fn(&mut Pass<B>, Range<usize>, &mut [f32]) + Sync + Send,
    ) -> Result<Matrix> {
        let parameters = backend.buffer_from(&self.parameters);
        let pass = || Pass::new(backend, self, &parameters, tap, BLOCK_ROWS.min(shape.0));
        Matrix::from_blocks(shape, progress, pass, fill)
    }
}
