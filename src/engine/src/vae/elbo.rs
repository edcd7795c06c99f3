//! Training the VAE: minimise −log p(x|z) + β · KL(q(z|x) ‖ N(0, I)), one draw of z per cell.

use super::{Observations, Vae, VaeOptions};
use crate::backend::{Backend, LatentDraw, Observed, shard_ranges};
use crate::nn::{self, Mlp, Objective, Tape};
use crate::random::{self, Rng};
use crate::{Progress, Result};
use rand::seq::IndexedRandom;
use rayon::prelude::*;
use std::ops::Range;

/// Where a learned noise starts, for features of unit scale.
const INITIAL_NOISE: f32 = 0.3;

impl Vae {
    /// Trains on the cells in `pool`. Also returns the loss at each step.
    pub fn fit<B: Backend>(
        backend: &B,
        data: Observations,
        pool: &[usize],
        options: &VaeOptions,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<(Self, Vec<f32>)> {
        let vae = Self::untrained(data, options, rng);
        let mut elbo = Elbo::new(backend, &vae, data, pool, options, rng);
        let initial = vae.parameters.clone();
        let trained = nn::train(backend, "vae", &mut elbo, initial, &options.schedule, progress)?;
        Ok((Self { parameters: trained.parameters, ..vae }, trained.losses))
    }

    fn untrained(data: Observations, options: &VaeOptions, rng: &mut Rng) -> Self {
        let mut vae = Self {
            likelihood: options.likelihood,
            inputs: data.features.cols,
            hidden: options.hidden.clone(),
            latent: options.latent,
            outputs: options.likelihood.outputs(data),
            activation: options.activation,
            parameters: vec![],
        };
        let (encoder, spread) = (vae.encoder(), vae.spread());
        let mut parameters = vec![0.0; spread.end];
        encoder.initialise(&mut parameters, rng);
        vae.decoder().initialise(&mut parameters, rng);
        // A narrow first posterior lets the decoder hear the encoder from the first step.
        parameters[encoder.last().bias()][vae.latent..].fill(-2.0);
        parameters[spread].fill(options.noise.unwrap_or(INITIAL_NOISE).ln());
        vae.parameters = parameters;
        vae
    }
}

struct Elbo<'a, B: Backend> {
    setting: Setting<'a, B>,
    shards: Vec<Shard<B>>,
}

/// What all shards share.
struct Setting<'a, B> {
    backend: &'a B,
    data: Observations<'a>,
    pool: &'a [usize],
    options: &'a VaeOptions,
    encoder: Mlp,
    decoder: Mlp,
    spread: Range<usize>,
}

struct Shard<B: Backend> {
    rng: Rng,
    cells: Vec<usize>,
    host: Vec<f32>,
    encoded: Tape<B>,
    decoded: Tape<B>,
    noise: B::Buffer,
    target: B::Buffer,
    log_lik: B::Buffer,
    loss: f32,
}

impl<'a, B: Backend> Elbo<'a, B> {
    fn new(
        backend: &'a B,
        vae: &Vae,
        data: Observations<'a>,
        pool: &'a [usize],
        options: &'a VaeOptions,
        rng: &mut Rng,
    ) -> Self {
        let (encoder, decoder, spread) = (vae.encoder(), vae.decoder(), vae.spread());
        let shard = |rows: usize| Shard {
            rng: random::fork(rng),
            cells: vec![0; rows],
            host: vec![0.0; rows * vae.inputs.max(vae.outputs).max(vae.latent)],
            encoded: encoder.training_tape(backend, rows),
            decoded: decoder.training_tape(backend, rows),
            noise: backend.zeros(rows * vae.latent),
            target: backend.zeros(rows * vae.outputs),
            log_lik: backend.zeros(rows),
            loss: 0.0,
        };
        let shards = shard_ranges::<B>(options.batch).map(|rows| rows.len()).map(shard).collect();
        Self { setting: Setting { backend, data, pool, options, encoder, decoder, spread }, shards }
    }
}

impl<B: Backend> Objective<B> for Elbo<'_, B> {
    fn shards(&self) -> usize {
        self.shards.len()
    }

    fn evaluate(&mut self, parameters: &B::Buffer, elapsed: f32, parts: &mut [B::Buffer]) -> f64 {
        let (setting, options) = (&self.setting, self.setting.options);
        let beta = options.beta * if elapsed < options.kl_warmup { elapsed / options.kl_warmup } else { 1.0 };
        self.shards.par_iter_mut().zip(parts).for_each(|(shard, gradient)| {
            shard.draw(setting);
            shard.loss = shard.evaluate(setting, parameters, beta, gradient);
        });
        self.shards.iter().map(|shard| f64::from(shard.loss)).sum::<f64>() / options.batch as f64
    }
}

impl<B: Backend> Shard<B> {
    fn draw(&mut self, setting: &Setting<B>) {
        let Setting { backend, data, pool, options, .. } = *setting;
        let rows = self.cells.len();
        self.cells.fill_with(|| *pool.choose(&mut self.rng).expect("there are cells to train on"));

        let features = &mut self.host[..rows * data.features.cols];
        data.features.gather(&self.cells, features);
        backend.upload(features, self.encoded.input());

        let targets = &mut self.host[..rows * setting.spread.len()];
        options.likelihood.read_targets(data, &self.cells, targets);
        backend.upload(targets, &mut self.target);

        let noise = &mut self.host[..rows * options.latent];
        random::fill_normal(&mut self.rng, noise);
        backend.upload(noise, &mut self.noise);
    }

    /// The loss summed over this shard's cells, and the gradient of the batch's mean. The loss
    /// has the full β even during warm-up, so that its curve is comparable throughout.
    fn evaluate(&mut self, setting: &Setting<B>, parameters: &B::Buffer, beta: f32, gradient: &mut B::Buffer) -> f32 {
        let Setting { backend, options, encoder, decoder, .. } = setting;
        let (backend, rows, weight) = (*backend, self.cells.len(), 1.0 / options.batch as f32);

        encoder.forward(backend, parameters, rows, &mut self.encoded);
        let (posterior, posterior_delta) = self.encoded.output_and_delta();
        let draw = LatentDraw { rows, dims: options.latent, posterior, noise: &self.noise };
        backend.sample_latent(&draw, self.decoded.input());
        decoder.forward(backend, parameters, rows, &mut self.decoded);

        let (prediction, delta) = self.decoded.output_and_delta();
        let (likelihood, target, spread) = (options.likelihood, &self.target, setting.spread.clone());
        let observed = Observed { likelihood, rows, prediction, target, parameters, spread };
        backend.log_likelihood(&observed, &mut self.log_lik);

        let spread_gradient = options.noise.is_none().then_some(&mut *gradient);
        backend.likelihood_backward(&observed, weight, delta, spread_gradient);
        decoder.backward(backend, parameters, rows, &mut self.decoded, gradient, true);
        let kl = backend.latent_backward(&draw, self.decoded.input_delta(), beta * weight, posterior_delta);
        encoder.backward(backend, parameters, rows, &mut self.encoded, gradient, false);

        backend.download(&self.log_lik, &mut self.host[..rows]);
        options.beta * kl - self.host[..rows].iter().sum::<f32>()
    }
}
