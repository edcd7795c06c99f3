//! Runs every operation on a device and on the CPU, and compares the results. The tests do this at
//! awkward sizes, and so does a GPU's first use. The CPU itself is tested against finite
//! differences, closed forms and brute force.

use super::*;
use crate::compute::backend::{Likelihood, Metric};
use crate::compute::matrix;
use crate::compute::nn::{Activation, Dense, Image, Layer, Network, PATCH_PIXELS};
use crate::compute::random::{self, Draws, Rng};
use crate::{Progress, Result, RowMajor};
use rand::RngExt;

/// The largest difference allowed, relative to an output's largest absolute value.
const TOLERANCE: f32 = 2e-3;

pub fn compare<B: Backend>(backend: &B, rows: usize) -> Result<()> {
    for (found, expected) in exercise(backend, rows)?.iter().zip(exercise(&Cpu, rows)?) {
        let limit = TOLERANCE * expected.values.iter().fold(1e-6, |top: f32, x| top.max(x.abs()));
        let pairs = found.values.iter().zip(&expected.values);
        let close = pairs.filter(|&(a, b)| (a - b).abs() <= limit).count();
        if close + expected.max_misses < expected.values.len() {
            return Err(Fault::Mismatch(expected.name.into()).into());
        }
    }
    Ok(())
}

struct Output {
    name: &'static str,
    values: Vec<f32>,
    /// How many values may exceed the tolerance, since rounding can change a sampled count by one.
    max_misses: usize,
}

struct Trial<'a, B: Backend> {
    backend: &'a B,
    rows: usize,
    rng: Rng,
    outputs: Vec<Output>,
}

fn exercise<B: Backend>(backend: &B, rows: usize) -> Result<Vec<Output>> {
    let mut trial = Trial { backend, rows, rng: random::seeded(1), outputs: vec![] };
    trial.buffers()?;
    trial.layers()?;
    trial.optimiser()?;
    trial.latent()?;
    trial.likelihoods()?;
    trial.neighbours()?;
    trial.losses()?;
    trial.layouts()?;
    Ok(trial.outputs)
}

impl<B: Backend> Trial<'_, B> {
    /// Random multiples of 1/8 from −1 to 1. Their products and distances are exact, so rounding
    /// cannot change a sign or a rank.
    fn values(&mut self, len: usize) -> Vec<f32> {
        (0..len).map(|_| f32::from(self.rng.random_range(-8..=8i8)) / 8.0).collect()
    }

    /// Buffers of random values. Outputs also start as random values, so that an operation that
    /// fails to overwrite its output is caught.
    fn buffers_of<const N: usize>(&mut self, lens: [usize; N]) -> [B::Buffer; N] {
        lens.map(|len| self.backend.buffer_from(&self.values(len)))
    }

    /// Downloads the first values of each `(buffer, length)`, and records them for the comparison.
    fn keep(&mut self, name: &'static str, buffers: &[(&B::Buffer, usize)]) -> Result<()> {
        for &(buffer, len) in buffers {
            let mut values = vec![0.0; len];
            self.backend.download(buffer, &mut values)?;
            let max_misses = if name == "draws" { len / 200 } else { 0 };
            self.outputs.push(Output { name, values, max_misses });
        }
        Ok(())
    }

    fn buffers(&mut self) -> Result<()> {
        let (backend, rows, len) = (self.backend, self.rows, self.rows * 9);
        let [table, mut out, mut total] = self.buffers_of([len + 9, len, 2]);
        backend.gather(&table, 9, &Vec::from_iter((0..rows).map(|i| rows - i / 2)), &mut out);
        backend.copy(&table, 3..3 + rows, 0.5, Destination(&mut out, 2));
        backend.clip(0.6, len - 1, &mut out);
        backend.sum(&out, len, 0.25, Destination(&mut total, 1));
        self.keep("buffers", &[(&out, len), (&total, 2)])?;
        for noise in [Noise::Jitter(0.3), Noise::Standard] {
            backend.noise(noise, Draws::new(&mut self.rng).skip(5), len, &mut out);
            self.keep("noise", &[(&out, len)])?;
        }
        Ok(())
    }

    fn layers(&mut self) -> Result<()> {
        use Activation::*;
        let image = Image { height: 3, width: 2, channels: 2 };
        let dense = |inputs, outputs, activation| Dense { inputs, outputs, activation, offset: 3 };
        for (inputs, outputs, activation) in
            [(67, 2, Identity), (1, 5, Relu), (3, 261, LeakyRelu), (257, 3, Silu)]
        {
            self.pass("dense layers", &[Layer::Dense(dense(inputs, outputs, activation))], true)?;
        }
        // This network has more layers than the GPU runs in one launch.
        let deep = Network::dense(3, &[65, 2, 3, 2, 3, 2, 3, 2], 2, Silu, 3);
        self.pass("dense layers", &deep.layers, false)?;
        self.pass(
            "convolutions",
            &[Layer::Convolution(image, dense(2 * PATCH_PIXELS, 3, Relu))],
            true,
        )?;
        self.pass("pooling", &[Layer::Pool(image)], true)?;
        self.pass("pooling", &[Layer::Pool(Image { height: 4, width: 5, channels: 3 })], true)?;
        self.pass("batch normalisation", &[Layer::Normalise(35)], true)
    }

    fn pass(&mut self, name: &'static str, layers: &[Layer], through_input: bool) -> Result<()> {
        let (backend, rows, last) = (self.backend, self.rows, layers.len());
        let widths = [layers[0].inputs()].into_iter().chain(layers.iter().map(Layer::outputs));
        let lens = Vec::from_iter(widths.map(|width| rows * width));
        let [mut values, mut slopes, mut deltas] = [&lens[..], &lens[1..], &lens[..]]
            .map(|lens| Vec::from_iter(lens.iter().flat_map(|&len| self.buffers_of([len]))));
        let len = layers[last - 1].weights().map_or(1, |weights| weights.parameters().end);
        let [parameters, mut gradient] = self.buffers_of([len; 2]);
        let stack = Stack { layers, parameters: &parameters, rows, threads: 1 };
        backend.forward(&stack, &mut values, &mut slopes);
        let gradients = Gradients { deltas: &mut deltas, through_input, parameters: &mut gradient };
        backend.backward(&stack, &values, &slopes, gradients);
        self.keep(name, &[(&values[last], lens[last]), (&deltas[0], lens[0]), (&gradient, len)])
    }

    fn optimiser(&mut self) -> Result<()> {
        let (backend, len) = (self.backend, self.rows * 70);
        let [mut parameters, momentum, scratch] = self.buffers_of([len; 3]);
        let mut moments =
            Moments { momentum, variance: backend.buffer_from(&vec![0.1; len]), scratch };
        for clip_norm in [3.0, f32::INFINITY] {
            let [gradient, losses] = self.buffers_of([len, 1]);
            let (momentum_decay, variance_decay, rate, variance_scale) = (0.3, 0.6, 0.5, 1.5);
            let range = 2..len;
            let update =
                Update { range, clip_norm, momentum_decay, variance_decay, rate, variance_scale };
            backend.optimise(
                &update,
                &[ShardGradient { gradient, losses }],
                &mut moments,
                &mut parameters,
            );
            self.keep("the optimiser", &[(&parameters, len), (&moments.momentum, len)])?;
        }
        Ok(())
    }

    fn latent(&mut self) -> Result<()> {
        let (backend, rows, dims, components) = (self.backend, self.rows, 35, 3);
        let len = rows * dims;
        let [posterior, mut delta, noise, mut z, mut elbo] =
            self.buffers_of([4 * len, 4 * len, len, len, rows]);
        for reflections in [0, 2] {
            let draw = LatentDraw { rows, dims, reflections, posterior: &posterior, noise: &noise };
            backend.sample_latent(&draw, &mut z);
            backend.latent_backward(&draw, &z, 0.3, &mut delta, 0.7, &mut elbo);
            self.keep("the posterior", &[(&z, len), (&delta, rows * draw.width()), (&elbo, rows)])?;
        }

        let upper = |at: usize| f32::from(at / dims % dims <= at % dims);
        let whiteners = self.values(components * dims * dims).into_iter().enumerate();
        let whiteners =
            backend.buffer_from(&Vec::from_iter(whiteners.map(|(at, u)| upper(at) * u / 8.0)));
        let [peaks, means] = self.buffers_of([components, components * dims]);
        backend.add_log_prior(
            &Prior { components, dims, peaks, means, whiteners },
            rows,
            &z,
            &mut elbo,
        );
        self.keep("the prior", &[(&elbo, rows)])
    }

    fn likelihoods(&mut self) -> Result<()> {
        use Likelihood::*;
        let (backend, rows, cols) = (self.backend, self.rows, 37);
        let (len, spread) = (rows * cols, 2..2 + cols);
        for likelihood in [Gaussian, Bernoulli, NegativeBinomial] {
            // Counts lie on both sides of the switch from products to log-gamma.
            let counts = [0.0, 1.0, 4.0, 19.0, 2.5];
            let target = backend.buffer_from(&Vec::from_iter((0..len).map(|i| counts[i % 5])));
            let [prediction, mut delta, parameters, mut gradient, log_library, mut log_lik] =
                self.buffers_of([len, len, spread.end, spread.end, rows, rows]);
            let observed = Observed {
                likelihood,
                rows,
                prediction: &prediction,
                target: &target,
                log_library: &log_library,
                parameters: &parameters,
                spread: spread.clone(),
            };
            backend.log_likelihood(&observed, &mut log_lik);
            backend.likelihood_backward(&observed, 0.5, &mut delta, Some(&mut gradient));
            self.keep("likelihoods", &[(&log_lik, rows), (&delta, len), (&gradient, spread.end)])?;

            let shift = if likelihood == NegativeBinomial { 8.0 } else { 0.0 };
            let predictions = Vec::from_iter(self.values(len).iter().map(|x| x - shift));
            for (name, draws) in [("means", None), ("draws", Some(Draws::new(&mut self.rng)))] {
                backend.upload(&predictions, &mut delta);
                backend.emit(likelihood, &parameters, spread.clone(), rows, draws, &mut delta);
                self.keep(name, &[(&delta, len)])?;
            }
        }
        Ok(())
    }

    fn neighbours(&mut self) -> Result<()> {
        let (backend, rows, k) = (self.backend, self.rows, self.rows.min(37));
        let points = matrix::from_values(rows, 17, self.values(rows * 17));
        let (indices, found) = backend.nearest(&points, k, &Progress::default())?;
        let mut distances = backend.buffer_from(found.values());
        // Indices are compared as base-100 digits, so that the tolerance cannot hide a near miss.
        let digits = indices.iter().flat_map(|index| [index % 100, index / 100]);
        let digits = backend.buffer_from(&Vec::from_iter(digits.map(|digit| digit as f32)));
        self.keep("neighbours", &[(&digits, 2 * rows * k), (&distances, rows * k)])?;

        let [mut p] = self.buffers_of([rows * k]);
        backend.conditional((rows, k), (k as f32).sqrt(), &mut distances, &mut p);
        self.keep("the perplexity search", &[(&p, rows * k)])
    }

    fn losses(&mut self) -> Result<()> {
        let backend = self.backend;
        let cases = [
            (2, 1.0, None),
            (2, 0.5, None),
            (7, 0.5, Some(Metric::Cosine)),
            (1, 1.0, Some(Metric::Euclidean)),
        ];
        for (dims, dof, metric) in cases {
            // A minibatch has at least four points, and an even number if they are pairs.
            let rows = self.rows.max(4).next_multiple_of(if metric.is_none() { 2 } else { 1 });
            let [x, y, mut delta, mut loss] =
                self.buffers_of([rows * 34, rows * dims, rows * dims, 2]);
            let [mut p, mut v, mut work] =
                [rows, rows, rows + 68].map(|cols| backend.zeros(rows * cols));
            let inputs = Points { values: &x, rows, dims: 34 };
            let mut attraction = Attraction::Pairs;
            if let Some(metric) = metric {
                for (weighting, out) in [
                    (Weighting::Perplexity((rows as f32).sqrt()), &mut p),
                    (Weighting::Fuzzy(rows.isqrt()), &mut v),
                ] {
                    // With the cosine metric, rounding could change which neighbours are the
                    // nearest, and so which memberships are non-zero.
                    let fuzzy = matches!(weighting, Weighting::Fuzzy(_));
                    let metric = if fuzzy { Metric::Euclidean } else { metric };
                    backend.joint_affinities(
                        Points { ..inputs },
                        metric,
                        weighting,
                        &mut work,
                        out,
                    );
                    self.keep("affinities", &[(out, rows * rows)])?;
                }
                attraction = Attraction::Matrix(&p);
            }
            let (y, scratch) =
                (Points { values: &y, rows, dims }, &mut backend.loss_scratch(rows, dims));
            let tsne = TsneLoss { dof, attraction, exaggeration: 1.5, gravity: 0.4, inputs };
            let out = LossOutput { loss: Destination(&mut loss, 1), delta: &mut delta, scratch };
            backend.tsne_loss(&tsne, Points { ..y }, out);
            self.keep("the t-SNE loss", &[(&delta, rows * dims), (&loss, 2)])?;

            let kernel =
                EdgeKernel { a: 1.6, b: 0.9, softening: 0.01, negative_samples: 3, repulsion: 2.0 };
            let out = LossOutput { loss: Destination(&mut loss, 1), delta: &mut delta, scratch };
            let attraction = metric.map_or(Attraction::Pairs, |_| Attraction::Matrix(&v));
            backend.edge_loss(
                &EdgeLoss { attraction, kernel, exaggeration: 1.5 },
                Points { ..y },
                out,
            );
            self.keep("the UMAP loss", &[(&delta, rows * dims), (&loss, 2)])?;

            backend.target_loss(
                &x,
                y,
                LossOutput { loss: Destination(&mut loss, 0), delta: &mut delta, scratch },
            );
            self.keep("the target loss", &[(&delta, rows * dims), (&loss, 2)])?;
        }
        Ok(())
    }

    fn layouts(&mut self) -> Result<()> {
        use {Kernel::*, Method::*};
        let (backend, points) = (self.backend, self.rows + 3);
        let edge = |to: usize| ((to % points) as u32, 1.0 / (to + 1) as f32);
        let rows = Vec::from_iter((0..points).map(|i| Vec::from_iter((i..i + i % 41).map(edge))));
        let copies = vec![vec![0, 2], Vec::from_iter(3..points.min(40))];
        let affinities =
            SparseAffinities { patches: rows.chunks(PATCH).map(Patch::new).collect(), copies };
        // Each device has its own leaves, so the trees agree only where theta is small.
        for (dims, method, kernel) in
            [(2, BarnesHut, Student), (3, Exact, Student), (2, Exact, Gaussian)]
        {
            let len = points * dims;
            let [y, velocity, gains, pull, push, kernel_sum] =
                self.buffers_of([len, len, len, len, len, 1]);
            let (mut motion, mut out) =
                (Motion { y, velocity, gains }, Forces { pull, push, kernel_sum });
            let field =
                &mut backend.field(&affinities, dims, ForceLaw { method, kernel, theta: 0.15 });
            let stride =
                StepSettings { exaggeration: 1.5, learning_rate: 0.7, momentum: 0.61, limit: 0.5 };
            for iteration in 0..2 {
                backend.forces(field, iteration, &motion.y, &mut out, &Progress::default())?;
                self.keep(
                    "t-SNE's forces",
                    &[(&out.pull, len), (&out.push, len), (&out.kernel_sum, 1)],
                )?;
                // The step uses forces that are the same on both devices, since rounding in the
                // computed ones could flip the sign that decides a gain.
                let [pull, push] = self.buffers_of([len; 2]);
                let kernel_sum = backend.buffer_from(&[2.0]);
                backend.move_points(stride, &Forces { pull, push, kernel_sum }, &mut motion);
                self.keep("a layout's step", &[(&motion.y, len), (&motion.gains, len)])?;
            }
        }
        Ok(())
    }
}
