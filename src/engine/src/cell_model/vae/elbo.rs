//! Training the VAE: minimise −log p(x|z) + β · KL(q(z|x) ‖ N(0, I)), one draw of z per cell.

use super::likelihood::{Tables, Targets};
use super::{Observations, Tap, Vae, VaeOptions};
use crate::cell_model::preprocess::{PASSES, principal_axes};
use crate::compute::backend::{
    Backend, LatentDraw, Likelihood, Noise, ShardGradient, shard_ranges,
};
use crate::compute::matrix;
use crate::compute::nn::{self, NORM_CELLS, Network, Objective, Step, Tape};
use crate::compute::parallel;
use crate::compute::random::{self, Draws, Rng};
use crate::{Matrix, Progress, Result, RowMajor};
use std::ops::Range;

/// Enough cells for the rough principal axes that training starts from.
const START_CELLS: usize = 5000;
/// Scales the first weights of the output layers, so that outputs and losses start small.
const OUTPUT_GAIN: f32 = 0.1;
/// The posterior starts narrow, so that noise does not drown the encoder's signal to the decoder.
const INITIAL_LOG_SD: f32 = -2.0;

impl Vae {
    /// Trains on the cells in `training`, which is shuffled. Also returns the loss at each step.
    pub fn fit<B: Backend>(
        backend: &B,
        data: Observations,
        training: &[usize],
        options: &VaeOptions,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<(Self, Vec<f32>)> {
        let cols = data.features.ncols();
        let sample = &training[..training.len().min(START_CELLS)];
        let read = |block, out: &mut [f32]| data.features.gather(&sample[block], out);
        let count = options.latent.min(cols);
        let axes = principal_axes((sample.len(), cols), read, count, PASSES, rng, progress)?;

        let mut vae = Self::untrained(data, &axes, options, rng);
        if vae.likelihood == Likelihood::NegativeBinomial {
            // Start each bias at its gene's log share of the counts. The shares span orders of
            // magnitude, which Adam would take long to cross.
            let bias = vae.decoder().last().bias();
            for (bias, share) in vae.parameters[bias].iter_mut().zip(data.reader.shares(sample)) {
                *bias = share.ln() as f32;
            }
        }
        let mut elbo = Elbo::new(backend, &vae, data, training, options, rng, progress)?;
        let initial = vae.parameters.clone();
        let trained = nn::train(backend, "vae", &mut elbo, initial, &options.schedule(), progress)?;
        drop(elbo);
        vae.parameters = trained.parameters;
        if options.batch_norm {
            let features = data.features.select_rows(&training[..training.len().min(NORM_CELLS)]);
            vae.absorb_normalisation(backend, &features, options.beta > 0.0, rng, progress)?;
        }
        Ok((vae, trained.losses))
    }

    /// Folds the batch normalisation statistics into the weights. The decoder's statistics must
    /// come from codes like those it was trained on, so `sampled` says whether training drew its
    /// codes from the posterior or took its mean.
    fn absorb_normalisation<B: Backend>(
        &mut self,
        backend: &B,
        features: &Matrix,
        sampled: bool,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<()> {
        self.encoder().absorb_normalisation(backend, &mut self.parameters, features, progress)?;
        let draws = sampled.then(|| Draws::new(rng));
        let codes = self.run(backend, features, Tap::Latent, draws, progress)?;
        self.decoder().absorb_normalisation(backend, &mut self.parameters, &codes, progress)
    }

    fn untrained(data: Observations, axes: &Matrix, options: &VaeOptions, rng: &mut Rng) -> Self {
        let mut vae = Self {
            likelihood: options.likelihood,
            inputs: data.features.ncols(),
            hidden: options.hidden.clone(),
            latent: options.latent,
            flow: options.flow,
            outputs: options.likelihood.outputs(data),
            activation: options.activation,
            parameters: vec![],
        };
        let (encoder, spread) = (vae.encoder(), vae.spread());
        let mut parameters = vec![0.0; spread.end];
        encoder.initialise(&mut parameters, OUTPUT_GAIN, rng);
        vae.decoder().initialise(&mut parameters, OUTPUT_GAIN, rng);
        // The VAE starts as PCA, and only has to learn what is non-linear. From random weights it
        // reconstructs rare cells badly, and then scores them as outliers. Batch normalisation
        // would undo such a start.
        let leading = |units| matrix::identity(units, axes.ncols());
        if !options.batch_norm {
            encoder.set_linear_map(&mut parameters, axes, &leading(encoder.outputs()));
            if vae.likelihood == Likelihood::Gaussian {
                vae.decoder().set_linear_map(&mut parameters, &leading(vae.latent), axes);
            }
        }
        let (log_sd, normals) =
            parameters[encoder.last().bias()][vae.latent..].split_at_mut(vae.latent);
        log_sd.fill(INITIAL_LOG_SD);
        // Each reflection starts by flipping one coordinate, which leaves the posterior unchanged.
        for (step, normal) in normals.chunks_mut(vae.latent).enumerate() {
            normal[step % vae.latent] = 1.0;
        }
        parameters[spread]
            .fill(options.fixed_spread().unwrap_or(vae.likelihood.initial_spread()).ln());
        vae.parameters = parameters;
        vae
    }
}

struct Elbo<'a, B: Backend> {
    setting: Setting<'a, B>,
    rng: Rng,
    shards: Vec<Shard<B>>,
}

/// The state that all shards of a minibatch share.
struct Setting<'a, B: Backend> {
    backend: &'a B,
    tables: Tables<'a, B>,
    training: &'a [usize],
    options: &'a VaeOptions,
    encoder: Network,
    decoder: Network,
}

/// The buffers for one shard: the `rows` of the minibatch that go through the VAE together.
struct Shard<B: Backend> {
    rows: Range<usize>,
    cells: Vec<usize>,
    encoded: Tape<B>,
    decoded: Tape<B>,
    noise: B::Buffer,
    targets: Targets<B>,
    elbo: B::Buffer,
}

impl<'a, B: Backend> Elbo<'a, B> {
    fn new(
        backend: &'a B,
        vae: &Vae,
        data: Observations<'a>,
        training: &'a [usize],
        options: &'a VaeOptions,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Self> {
        let [encoder, decoder] = [vae.encoder(), vae.decoder()]
            .map(|plain| if options.batch_norm { plain.normalised() } else { plain });
        let shard = |rows: Range<usize>| Shard {
            cells: vec![0; rows.len()],
            encoded: encoder.training_tape(backend, rows.len()).in_minibatch(options.batch_size),
            decoded: decoder.training_tape(backend, rows.len()).in_minibatch(options.batch_size),
            noise: backend.zeros(rows.len() * vae.latent),
            targets: Targets::new(backend, vae, rows.len()),
            elbo: backend.zeros(rows.len()),
            rows,
        };
        let shards = shard_ranges::<B>(options.batch_size).map(shard).collect();
        let reads = options.batch_size * options.steps;
        let tables = Tables::new(backend, vae.likelihood, data, reads, progress)?;
        let setting = Setting { backend, tables, training, options, encoder, decoder };
        Ok(Self { setting, rng: random::fork(rng), shards })
    }
}

impl<B: Backend> Objective<B> for Elbo<'_, B> {
    fn shards(&self) -> usize {
        self.shards.len()
    }

    fn evaluate(
        &mut self,
        parameters: &B::Buffer,
        step: Step,
        parts: &mut [ShardGradient<B::Buffer>],
    ) {
        let draws = Draws::new(&mut self.rng);
        parallel::each(self.shards.iter_mut().zip(parts), |(shard, part)| {
            shard.draw(&self.setting, draws);
            shard.evaluate(&self.setting, parameters, step, part);
        });
    }
}

impl<B: Backend> Shard<B> {
    /// Picks this shard's cells at random, and loads their inputs, targets and noise.
    fn draw(&mut self, setting: &Setting<B>, draws: Draws) {
        let Setting { backend, ref tables, training, options, .. } = *setting;
        for (cell, row) in self.cells.iter_mut().zip(self.rows.clone()) {
            *cell = training[draws.below(row, training.len())];
        }
        tables.features.gather(&self.cells, self.encoded.input());
        self.targets.load(tables, &self.cells);
        let add = |noise, branch, width: usize, values: &mut B::Buffer| {
            let draws = draws.branch(branch).skip(self.rows.start * width);
            backend.noise(noise, draws, self.rows.len() * width, values);
        };
        if options.beta > 0.0 {
            add(Noise::Standard, 0, options.latent, &mut self.noise);
        }
        if options.corruption > 0.0 {
            add(Noise::Jitter(options.corruption), 1, setting.encoder.inputs, self.encoded.input());
        }
    }

    /// Runs the forward and backward passes. Warm-up lowers β only in the gradient: the reported
    /// loss has the full β, so that its curve is comparable throughout.
    fn evaluate(
        &mut self,
        setting: &Setting<B>,
        parameters: &B::Buffer,
        step: Step,
        ShardGradient { gradient, losses }: &mut ShardGradient<B::Buffer>,
    ) {
        let Setting { backend, options, ref encoder, ref decoder, .. } = *setting;
        let VaeOptions { beta, kl_warmup, .. } = *options;
        let (rows, weight) = (self.rows.len(), 1.0 / options.batch_size as f32);
        let ramp = if step.elapsed < kl_warmup { step.elapsed / kl_warmup } else { 1.0 };

        encoder.forward(backend, parameters, rows, &mut self.encoded);
        let (posterior, posterior_delta) = self.encoded.output_and_delta();
        let VaeOptions { latent: dims, flow: reflections, .. } = *options;
        let draw = LatentDraw { rows, dims, reflections, posterior, noise: &self.noise };
        backend.sample_latent(&draw, self.decoded.input());
        decoder.forward(backend, parameters, rows, &mut self.decoded);
        let (prediction, delta) = self.decoded.output_and_delta();
        let observed = self.targets.against(prediction, parameters);
        backend.log_likelihood(&observed, &mut self.elbo);

        let spread_gradient = options.fixed_spread().is_none().then_some(&mut *gradient);
        backend.likelihood_backward(&observed, weight, delta, spread_gradient);
        decoder.backward(backend, parameters, rows, &mut self.decoded, gradient, true);
        let (dz, kl_weight) = (self.decoded.input_delta(), ramp * beta * weight);
        backend.latent_backward(&draw, dz, kl_weight, posterior_delta, beta, &mut self.elbo);
        encoder.backward(backend, parameters, rows, &mut self.encoded, gradient, false);
        backend.sum(&self.elbo, rows, -weight, step.loss_entry(losses));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cell_model::vae::OutputNoise;
    use crate::compute::backend::Cpu;
    use crate::compute::simd;
    use crate::testing::{assert_close, check_gradient, evaluate, vae_options, with_observations};
    use rand::RngExt;

    fn check_elbo(values: &Matrix, options: VaeOptions) {
        let training = Vec::from_iter(0..values.nrows());
        let features = &matrix::normal(values.nrows(), values.ncols(), &mut random::seeded(4));
        with_observations(values, |data| {
            let data = Observations { features, ..data };
            let vae = Vae::untrained(
                data,
                &matrix::identity(values.ncols(), 2),
                &options,
                &mut random::seeded(1),
            );
            let mut parameters =
                matrix::normal(1, vae.parameters.len(), &mut random::seeded(2)).into_values();
            simd::scale(&mut parameters, 0.3);
            // Near zero length, a reflection's normal turns too fast for finite differences.
            parameters[vae.encoder().last().bias()][2 * vae.latent..].fill(1.0);
            check_gradient(&parameters, 1e-2, |parameters| {
                let (rng, progress) = (&mut random::seeded(3), &Progress::default());
                let elbo = Elbo::new(&Cpu, &vae, data, &training, &options, rng, progress);
                evaluate(elbo.unwrap(), parameters, 1.0)
            });
        });
    }

    #[test]
    fn gradients_match_finite_differences() {
        let rng = &mut random::seeded(1);
        let plain = || vae_options(Likelihood::Gaussian);
        for options in [
            plain(),
            VaeOptions { flow: 2, latent: 3, corruption: 0.3, ..plain() },
            VaeOptions { beta: 0.0, ..plain() },
        ] {
            check_elbo(&matrix::normal(30, 11, rng), options);
        }
        check_elbo(
            &Matrix::from_shape_fn((30, 11), |_| rng.random()),
            vae_options(Likelihood::Bernoulli),
        );
        // Zeros, and counts on both sides of the switch from products to log-gamma.
        let counts = Matrix::from_shape_fn((30, 11), |_| {
            [0.0, 0.0, 1.0, 2.5, 4.0, 19.0][rng.random_range(0..6)]
        });
        check_elbo(&counts, vae_options(Likelihood::NegativeBinomial));
    }

    /// A line in six dimensions, with noise of standard deviation 0.2.
    fn fit_noisy_line(noise: OutputNoise) -> (Vae, Matrix, Matrix) {
        let (rng, progress) = (&mut random::seeded(1), &Progress::default());
        let positions = matrix::normal(2000, 1, rng).into_values();
        let clean = Matrix::from_shape_fn((2000, 6), |(row, _)| positions[row]);
        let noisy =
            Matrix::from_shape_fn((2000, 6), |(row, _)| positions[row] + 0.2 * random::normal(rng));
        let options =
            VaeOptions { noise, beta: 1.0, latent: 1, ..vae_options(Likelihood::Gaussian) };
        let training = Vec::from_iter(0..2000);
        let fitted = with_observations(&noisy, |data| {
            Vae::fit(&Cpu, data, &training, &options, rng, progress)
        });
        let vae = fitted.unwrap().0;
        let denoised = vae.denoise(&Cpu, &noisy, Tap::Reconstruction, progress).unwrap();
        (vae, clean, denoised)
    }

    #[test]
    fn learns_the_noise_and_removes_it() {
        let (vae, clean, denoised) = fit_noisy_line(OutputNoise::Learned);
        vae.parameters[vae.spread()]
            .iter()
            .for_each(|log_sd| assert_close(log_sd.exp(), 0.2, 0.02));
        // The best estimate averages six noisy copies.
        let error = (simd::squared_distance(clean.values(), denoised.values()) / 12_000.0).sqrt();
        assert_close(error, 0.2 / 6f32.sqrt(), 0.015);
    }

    #[test]
    fn fixed_noise_stays_fixed() {
        let vae = fit_noisy_line(OutputNoise::Fixed(0.5)).0;
        assert_eq!(vae.parameters[vae.spread()], [0.5f32.ln(); 6]);
    }

    #[test]
    fn warm_up_raises_the_kl_weight_from_zero() {
        let (values, training) =
            (matrix::normal(30, 3, &mut random::seeded(1)), Vec::from_iter(0..30));
        let gradient = |beta, elapsed| {
            let options = VaeOptions { beta, kl_warmup: 0.5, ..vae_options(Likelihood::Gaussian) };
            with_observations(&values, |data| {
                let rng = &mut random::seeded(1);
                let vae = Vae::untrained(data, &matrix::identity(values.ncols(), 2), &options, rng);
                let elbo =
                    Elbo::new(&Cpu, &vae, data, &training, &options, rng, &Progress::default());
                evaluate(elbo.unwrap(), &vae.parameters, elapsed).1
            })
        };
        assert_eq!(gradient(2.0, 0.0), gradient(1e-30, 1.0));
        assert_eq!(gradient(2.0, 0.25), gradient(1.0, 1.0));
        assert_ne!(gradient(2.0, 0.25), gradient(2.0, 1.0));
    }
}
