//! The map: a network trained on the t-SNE objective.

mod batch;
mod start;
mod tsne;

use crate::backend::Backend;
use crate::neighbours::{Metric, Neighbours};
use crate::nn::{self, Activation, Mlp, Schedule};
use crate::random::Rng;
use crate::vae::{Tap, Vae};
use crate::{Matrix, Progress, Result, simd};
use batch::{Batch, Sampler};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Affinities {
    /// Once, over each cell's nearest neighbours in all the data.
    Graph,
    /// Afresh within each batch, as in the thesis.
    Batch,
}

pub struct MapOptions {
    pub components: usize,
    pub hidden: Vec<usize>,
    pub activation: Activation,
    /// What the network reads, if there is a VAE.
    pub tap: Tap,
    /// Whether it trains on fresh draws from the VAE, not on posterior means.
    pub sample: bool,
    /// The length of the noise added to inputs, in nearest-neighbour distances.
    pub input_noise: f32,
    pub affinities: Affinities,
    pub metric: Metric,
    pub perplexity: f32,
    /// Degrees of freedom of the Student kernel.
    pub dof: f32,
    /// The first weight of attraction. It fades to 1 over the `exaggeration_span` share of steps.
    pub exaggeration: f32,
    pub exaggeration_span: f32,
    /// The weight of the pull between all cells that keeps clusters from drifting apart.
    pub gravity: f32,
    /// Even, if affinities come from the graph.
    pub batch: usize,
    pub schedule: Schedule,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Map {
    pub tap: Tap,
    pub inputs: usize,
    pub hidden: Vec<usize>,
    pub components: usize,
    pub activation: Activation,
    pub parameters: Vec<f32>,
}

/// The cells that a map learns from.
#[derive(Clone, Copy)]
pub struct MapData<'a> {
    /// Preprocessed.
    pub features: &'a Matrix,
    /// The VAE's means at the tap, or without a VAE the features again.
    pub inputs: &'a Matrix,
    pub vae: Option<&'a Vae>,
    /// Among the features. Present if affinities come from the graph.
    pub neighbours: Option<&'a Neighbours>,
}

impl Map {
    /// Also returns the loss at each step.
    pub fn fit<B: Backend>(
        backend: &B,
        data: MapData,
        options: &MapOptions,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<(Self, Vec<f32>)> {
        let mut map = Self {
            tap: options.tap,
            inputs: data.inputs.cols,
            hidden: options.hidden.clone(),
            components: options.components,
            activation: options.activation,
            parameters: vec![],
        };
        let network = map.network();
        let mut parameters = vec![0.0; network.end()];
        network.initialise(&mut parameters, rng);

        let sampler = Sampler::new(backend, data, options, rng, progress)?;
        let mut batch = Batch::new(&sampler, &network, options.batch, rng);

        let parameters = start::from_principal_components(&mut batch, parameters, rng, progress)?;
        let mut objective = tsne::Tsne::new(batch, options);
        let trained =
            nn::train(backend, "map", &mut objective, parameters, &options.schedule, progress)?;

        map.parameters = trained.parameters;
        simd::scale(&mut map.parameters[network.last().offset..], batch::OUTPUT_SCALE);
        Ok((map, trained.losses))
    }

    fn network(&self) -> Mlp {
        Mlp::new(self.inputs, &self.hidden, self.components, self.activation, 0)
    }

    /// [cells, components]
    pub fn project<B: Backend>(
        &self,
        backend: &B,
        inputs: &Matrix,
        progress: &Progress,
    ) -> Result<Matrix> {
        progress.begin("projecting", inputs.rows);
        let (network, parameters) = (self.network(), backend.buffer_from(&self.parameters));
        let tape = |capacity| network.inference_tape(backend, capacity);
        let shape = (inputs.rows, self.components);
        backend.blocks(network.units()).fill(shape, progress, tape, |tape, block, out| {
            backend.upload(inputs.slice(block.clone()), tape.input());
            network.forward(backend, &parameters, block.len(), tape);
            backend.download(tape.output(), out)
        })
    }
}
