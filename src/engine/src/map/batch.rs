//! Drawing a batch of cells, and taking it forward and backward through the map's network.

use super::{MapData, MapOptions};
use crate::affinities::Graph;
use crate::backend::{Backend, shard_ranges};
use crate::nn::{Mlp, Tape};
use crate::random::{self, Rng};
use crate::simd::{self, vectorised};
use crate::vae::{Pass, Tap};
use crate::{Matrix, Progress, Result};
use rand::seq::SliceRandom;
use rayon::prelude::*;

/// Coordinates are the network's output times this, as t-SNE's maps are tens of units wide.
pub const OUTPUT_SCALE: f32 = 20.0;

pub struct Sampler<'a, B: Backend> {
    pub backend: &'a B,
    pub data: MapData<'a>,
    /// With a graph a batch is pairs of neighbours; without, different cells at random.
    graph: Option<Graph>,
    tap: Tap,
    /// Present if inputs are fresh draws from the VAE.
    vae_parameters: Option<B::Buffer>,
    /// The standard deviation of the noise on each input value.
    jitter: f32,
}

impl<'a, B: Backend> Sampler<'a, B> {
    pub fn new(
        backend: &'a B,
        data: MapData<'a>,
        graph: Option<Graph>,
        options: &MapOptions,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Self> {
        let vae = data.vae.filter(|_| options.sample);
        let vae_parameters = vae.map(|vae| backend.buffer_from(&vae.parameters));
        let noisy = options.input_noise > 0.0;
        let spacing = if noisy { nearest_spacing(data.inputs, rng, progress)? } else { 0.0 };
        let jitter = options.input_noise * spacing / (data.inputs.cols as f32).sqrt();
        Ok(Self { backend, data, graph, tap: options.tap, vae_parameters, jitter })
    }
}

/// The median distance from a point to the nearest that differs from it.
fn nearest_spacing(points: &Matrix, rng: &mut Rng, progress: &Progress) -> Result<f32> {
    const PROBES: usize = 101;
    let nearest = random::choose(rng, points.rows, PROBES).into_par_iter().map(|probe| {
        let mut least = f32::INFINITY;
        vectorised!({
            for other in points.iter_rows() {
                let distance = simd::squared_distance(points.row(probe), other);
                least = if distance > 0.0 { least.min(distance) } else { least };
            }
        });
        progress.check().map(|()| if least.is_finite() { least.sqrt() } else { 0.0 })
    });
    let mut nearest = nearest.collect::<Result<Vec<f32>>>()?;
    nearest.sort_by(f32::total_cmp);
    Ok(nearest[nearest.len() / 2])
}

pub struct Batch<'a, B: Backend> {
    pub sampler: &'a Sampler<'a, B>,
    network: &'a Mlp,
    rng: Rng,
    /// All cells; without a graph, shuffled so that a batch is its tail.
    deck: Vec<usize>,
    shards: Vec<Shard<'a, B>>,
    pub cells: Vec<usize>,
    /// [batch, network inputs]
    pub inputs: Matrix,
    /// [batch, components]
    pub coordinates: Matrix,
    /// [batch, components]: the loss's gradient for the coordinates, used up by `backward`.
    pub delta: Matrix,
}

struct Shard<'a, B: Backend> {
    rng: Rng,
    tape: Tape<B>,
    /// A pass that draws from the VAE, and room for the features it reads.
    vae: Option<(Pass<'a, B>, Matrix)>,
}

impl<'a, B: Backend> Batch<'a, B> {
    pub fn new(sampler: &'a Sampler<'a, B>, network: &'a Mlp, size: usize, rng: &mut Rng) -> Self {
        let Sampler { backend, data, tap, .. } = *sampler;
        let shard = |rows: usize| Shard {
            rng: random::fork(rng),
            tape: network.training_tape(backend, rows),
            vae: data.vae.zip(sampler.vae_parameters.as_ref()).map(|(vae, parameters)| {
                (Pass::new(backend, vae, parameters, tap, rows), Matrix::zeros(rows, vae.inputs))
            }),
        };
        let components = network.last().outputs;
        Self {
            shards: shard_ranges::<B>(size).map(|rows| rows.len()).map(shard).collect(),
            rng: random::fork(rng),
            deck: (0..data.inputs.rows).collect(),
            cells: vec![0; size],
            inputs: Matrix::zeros(size, network.inputs),
            coordinates: Matrix::zeros(size, components),
            delta: Matrix::zeros(size, components),
            sampler,
            network,
        }
    }

    pub fn shards(&self) -> usize {
        self.shards.len()
    }

    /// Draws new `cells`, and fills their `inputs` and `coordinates`.
    pub fn forward(&mut self, parameters: &B::Buffer) {
        let (sampler, network, backend) = (self.sampler, self.network, self.sampler.backend);
        if sampler.graph.is_none() {
            let size = self.cells.len();
            self.cells.copy_from_slice(self.deck.partial_shuffle(&mut self.rng, size).0);
        }
        let cells = self.cells.par_chunks_mut(B::SHARD_ROWS);
        let inputs = self.inputs.values.par_chunks_mut(B::SHARD_ROWS * self.inputs.cols);
        let outputs = self.coordinates.values.par_chunks_mut(B::SHARD_ROWS * self.coordinates.cols);
        (&mut self.shards, cells, inputs, outputs).into_par_iter().for_each(
            |(shard, cells, inputs, outputs)| {
                shard.draw(sampler, cells, inputs);
                backend.upload(inputs, shard.tape.input());
                network.forward(backend, parameters, cells.len(), &mut shard.tape);
                backend.download(shard.tape.output(), outputs);
                simd::scale(outputs, OUTPUT_SCALE);
            },
        );
    }

    /// From `delta` to each shard's part of the parameters' gradient.
    pub fn backward(&mut self, parameters: &B::Buffer, parts: &mut [B::Buffer]) {
        let (network, backend, components) = (self.network, self.sampler.backend, self.delta.cols);
        let deltas = self.delta.values.par_chunks_mut(B::SHARD_ROWS * components);
        (&mut self.shards, deltas, parts).into_par_iter().for_each(|(shard, delta, gradient)| {
            simd::scale(delta, OUTPUT_SCALE);
            backend.upload(delta, shard.tape.output_and_delta().1);
            let rows = delta.len() / components;
            network.backward(backend, parameters, rows, &mut shard.tape, gradient, false);
        });
    }
}

impl<B: Backend> Shard<'_, B> {
    fn draw(&mut self, sampler: &Sampler<B>, cells: &mut [usize], inputs: &mut [f32]) {
        if let Some(graph) = &sampler.graph {
            cells.as_chunks_mut().0.fill_with(|| graph.draw_pair(&mut self.rng));
        }
        match &mut self.vae {
            Some((pass, features)) => {
                sampler.data.features.gather(cells, &mut features.values);
                pass.run(&features.values, Some(&mut self.rng), inputs);
            }
            None => sampler.data.inputs.gather(cells, inputs),
        }
        if sampler.jitter > 0.0 {
            inputs.iter_mut().for_each(|x| *x += sampler.jitter * random::normal(&mut self.rng));
        }
    }
}
