//! Drawing a minibatch of cells, and taking it forward and backward through the map's network.

use super::{MapData, MapOptions, NetworkOptions, TrainOn};
use crate::cell_model::vae::{Pass, Tap};
use crate::compute::backend::{
    Backend, Destination, LossOutput, Noise, Points, ShardGradient, Table, shard_ranges,
};
use crate::compute::nn::{Network, Step, Tape};
use crate::compute::parallel;
use crate::compute::random::{self, Draws, Rng};
use crate::compute::simd::{self, vectorised};
use crate::graph::affinities::Graph;
use crate::{Matrix, Progress, Result, RowMajor};
use rand::seq::SliceRandom;
use std::ops::Range;

/// The source of the network's training inputs, shared by all stages.
pub struct Sampler<'a, B: Backend> {
    pub backend: &'a B,
    pub data: MapData<'a>,
    /// The network's inputs for every cell. If inputs are drawn afresh from the VAE, this holds the
    /// features to encode instead.
    table: Table<'a, B>,
    tap: Tap,
    /// Present if inputs are drawn afresh from the VAE for each minibatch.
    vae_parameters: Option<B::Buffer>,
    /// The standard deviation of the noise on each input value.
    jitter: f32,
    /// Whether the decoder's output is sampled too, and not only the latent code.
    draws_values: bool,
    /// Coordinates are the network's output times this.
    output_scale: f32,
}

impl<'a, B: Backend> Sampler<'a, B> {
    pub fn new(
        backend: &'a B,
        data: MapData<'a>,
        options: &MapOptions,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Self> {
        let draws_values = options.training.train_on == TrainOn::Posterior;
        let vae = data.vae.filter(|_| draws_values || options.training.train_on == TrainOn::Codes);
        let vae_parameters = vae.map(|vae| backend.buffer_from(&vae.parameters));
        let source = if vae.is_some() { data.features } else { data.inputs };
        let table = Table::new(backend, source, usize::MAX, progress)?;
        let noisy = options.training.input_noise > 0.0;
        let spacing = if noisy { nearest_spacing(data.inputs, rng, progress)? } else { 0.0 };
        let jitter = options.training.input_noise * spacing / (data.inputs.ncols() as f32).sqrt();
        let NetworkOptions { input: tap, output_scale, .. } = options.network;
        Ok(Self { backend, data, table, tap, vae_parameters, jitter, draws_values, output_scale })
    }
}

/// The median distance from a point to its nearest distinct point, estimated on a random sample.
fn nearest_spacing(points: &Matrix, rng: &mut Rng, progress: &Progress) -> Result<f32> {
    const PROBES: usize = 101;
    let nearest = parallel::try_map(random::choose(rng, points.nrows(), PROBES), |probe| {
        let mut least = f32::INFINITY;
        vectorised!({
            for other in points.row_slices() {
                let distance = simd::squared_distance(points.row_slice(probe), other);
                least = if distance > 0.0 { least.min(distance) } else { least };
            }
        });
        progress.check().map(|()| if least.is_finite() { least.sqrt() } else { 0.0 })
    });
    let mut nearest = nearest?;
    nearest.sort_by(f32::total_cmp);
    Ok(nearest[nearest.len() / 2])
}

/// How a minibatch's cells are chosen.
pub enum Choice<'a> {
    /// Pairs of neighbours, drawn in proportion to their edge's weight.
    Pairs(Graph<'a>),
    /// Uniformly, without replacement. Holds the indices of all cells, and shuffles a minibatch to
    /// the end of the list at each step.
    WithoutReplacement(Vec<usize>),
    /// Uniformly, with replacement.
    WithReplacement,
}

pub struct Minibatch<'a, B: Backend> {
    pub sampler: &'a Sampler<'a, B>,
    pub network: &'a Network,
    rng: Rng,
    choice: Choice<'a>,
    shards: Vec<Shard<'a, B>>,
    cells: Vec<usize>,
    /// [minibatch, network inputs]
    inputs: B::Buffer,
    /// [minibatch, components]
    coordinates: B::Buffer,
    /// [minibatch, components]: the loss's gradient with respect to the coordinates.
    delta: B::Buffer,
    scratch: B::Buffer,
}

struct Shard<'a, B: Backend> {
    rows: Range<usize>,
    tape: Tape<B>,
    vae: Option<Pass<'a, B>>,
}

/// A minibatch after the forward pass: what a loss reads, and where the loss writes its results.
pub struct Mapped<'a, Buffer> {
    pub cells: &'a [usize],
    pub inputs: Points<'a, Buffer>,
    pub y: Points<'a, Buffer>,
    pub out: LossOutput<'a, Buffer>,
}

impl<'a, B: Backend> Minibatch<'a, B> {
    pub fn new(
        sampler: &'a Sampler<'a, B>,
        network: &'a Network,
        choice: Choice<'a>,
        size: usize,
        rng: &mut Rng,
    ) -> Self {
        let Sampler { backend, data, tap, .. } = *sampler;
        let shard = |rows: Range<usize>| Shard {
            tape: network.training_tape(backend, rows.len()).in_minibatch(size),
            vae: (data.vae.zip(sampler.vae_parameters.as_ref()))
                .map(|(vae, parameters)| Pass::new(backend, vae, parameters, tap, rows.len())),
            rows,
        };
        let components = network.outputs();
        Self {
            shards: shard_ranges::<B>(size).map(shard).collect(),
            rng: random::fork(rng),
            choice,
            cells: vec![0; size],
            inputs: backend.zeros(size * network.inputs),
            coordinates: backend.zeros(size * components),
            delta: backend.zeros(size * components),
            scratch: backend.loss_scratch(size, components),
            sampler,
            network,
        }
    }

    pub fn shards(&self) -> usize {
        self.shards.len()
    }

    fn components(&self) -> usize {
        self.network.outputs()
    }

    /// Draws a minibatch, runs it forward, calls `loss`, and backpropagates to the parameters.
    /// `clip` limits each coordinate's gradient, before the division by the minibatch's size.
    pub fn evaluate(
        &mut self,
        parameters: &B::Buffer,
        step: Step,
        parts: &mut [ShardGradient<B::Buffer>],
        clip: f32,
        loss: impl FnOnce(Mapped<B::Buffer>),
    ) {
        self.forward(parameters);
        let (rows, dims) = (self.cells.len(), self.components());
        let Self { cells, delta, scratch, .. } = self;
        loss(Mapped {
            cells,
            inputs: Points { values: &self.inputs, rows, dims: self.network.inputs },
            y: Points { values: &self.coordinates, rows, dims },
            out: LossOutput { loss: step.loss_entry(&mut parts[0].losses), delta, scratch },
        });
        if clip.is_finite() {
            self.sampler.backend.clip(clip / rows as f32, rows * dims, delta);
        }
        self.backward(parameters, parts);
    }

    fn forward(&mut self, parameters: &B::Buffer) {
        let (sampler, network, backend) = (self.sampler, self.network, self.sampler.backend);
        if let Choice::WithoutReplacement(all_cells) = &mut self.choice {
            let size = self.cells.len();
            self.cells.copy_from_slice(all_cells.partial_shuffle(&mut self.rng, size).0);
        }
        let draws = Draws::new(&mut self.rng);
        let cells = self.cells.chunks_mut(B::SHARD_ROWS);
        parallel::each(self.shards.iter_mut().zip(cells), |(shard, cells)| {
            shard.draw(sampler, &self.choice, draws, cells);
            network.forward(backend, parameters, cells.len(), &mut shard.tape);
        });
        let (width, dims) = (network.inputs, self.components());
        for Shard { rows, tape, .. } in &mut self.shards {
            let inputs = Destination(&mut self.inputs, rows.start * width);
            backend.copy(tape.input(), 0..rows.len() * width, 1.0, inputs);
            let coordinates = Destination(&mut self.coordinates, rows.start * dims);
            backend.copy(tape.output(), 0..rows.len() * dims, sampler.output_scale, coordinates);
        }
    }

    fn backward(&mut self, parameters: &B::Buffer, parts: &mut [ShardGradient<B::Buffer>]) {
        let (network, backend, dims) = (self.network, self.sampler.backend, self.components());
        parallel::each(self.shards.iter_mut().zip(parts), |(Shard { rows, tape, .. }, part)| {
            let delta = Destination(tape.output_and_delta().1, 0);
            backend.copy(
                &self.delta,
                rows.start * dims..rows.end * dims,
                self.sampler.output_scale,
                delta,
            );
            network.backward(backend, parameters, rows.len(), tape, &mut part.gradient, false);
        });
    }
}

impl<B: Backend> Shard<'_, B> {
    /// Chooses this shard's `cells`, unless `choice` is without replacement and they are already
    /// chosen. Writes their inputs, with any noise, to the tape.
    fn draw(&mut self, sampler: &Sampler<B>, choice: &Choice, draws: Draws, cells: &mut [usize]) {
        let (backend, width) = (sampler.backend, sampler.data.inputs.ncols());
        match choice {
            Choice::Pairs(graph) => graph.draw_pairs(draws.skip(self.rows.start / 2), cells),
            Choice::WithoutReplacement(_) => {}
            Choice::WithReplacement => {
                for (cell, row) in cells.iter_mut().zip(self.rows.clone()) {
                    *cell = draws.below(row, sampler.data.inputs.nrows());
                }
            }
        }
        let (inputs, len) = (self.tape.input(), cells.len() * width);
        match &mut self.vae {
            Some(pass) => {
                sampler.table.gather(cells, pass.encoded.input());
                let draws = Some(draws.branch(0));
                let drawn =
                    pass.run(self.rows.clone(), [draws, draws.filter(|_| sampler.draws_values)]);
                backend.copy(drawn, 0..len, 1.0, Destination(inputs, 0));
            }
            None => sampler.table.gather(cells, inputs),
        }
        if sampler.jitter > 0.0 {
            let draws = draws.branch(1).skip(self.rows.start * width);
            backend.noise(Noise::Jitter(sampler.jitter), draws, len, inputs);
        }
    }
}
