//! The parametric map: a network from a cell to its coordinates, trained in one or more stages.

mod minibatch;
mod objective;
mod options;

pub use options::{Affinities, Loss, MapOptions, NetworkOptions, Stage, TrainOn, TrainingOptions};

use crate::cell_model::vae::{Pass, Tap, Vae};
use crate::compute::backend::{Backend, Destination};
use crate::compute::nn::{
    self, Activation, Convolutions, Decay, NORM_CELLS, Network, Optimiser, Schedule,
};
use crate::compute::random::{self, Rng};
use crate::compute::{matrix, simd};
use crate::embedding::starting_layout::Start;
use crate::graph::affinities::{NETWORK_RECALL, neighbours_for};
use crate::graph::neighbours::Neighbours;
use crate::{Matrix, Progress, Result, RowMajor};
use minibatch::Sampler;
use objective::{Guide, Training};
use serde::{Deserialize, Serialize};

/// The standard deviation to which the starting layout is scaled, as a target for regression.
const START_SPREAD: f32 = 5.0;
/// A short regression onto the starting layout, run before the user's stages. The map inherits its
/// large-scale arrangement from this stage.
const START: Stage = Stage {
    loss: Loss::Layout,
    layer: None,
    exaggeration: 1.0,
    schedule: Schedule {
        optimiser: Optimiser::Adam,
        steps: 50,
        learning_rate: 3e-3,
        warmup: 0.1,
        decay: Decay::Linear,
        clip_norm: 1.0,
        variance_decay: 0.99,
    },
};

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct ParametricMap {
    /// The layer of the VAE whose values are the network's inputs.
    pub tap: Tap,
    pub inputs: usize,
    pub convolutions: Option<Convolutions>,
    pub hidden: Vec<usize>,
    pub components: usize,
    pub activation: Activation,
    pub parameters: Vec<f32>,
}

/// The cells that a map learns from.
#[derive(Clone, Copy)]
pub struct MapData<'a> {
    /// [cells, features], after preprocessing.
    pub features: &'a Matrix,
    /// [cells, inputs]: the network's inputs, as from [`map_inputs`].
    pub inputs: &'a Matrix,
    pub vae: Option<&'a Vae>,
    /// Each cell's nearest neighbours in `features`, if the options need them.
    pub neighbours: Option<&'a Neighbours>,
}

/// The network's inputs for these cells: the VAE's values at `tap`, or the features themselves if
/// there is no VAE.
pub fn map_inputs<B: Backend>(
    backend: &B,
    vae: Option<&Vae>,
    tap: Tap,
    features: &Matrix,
    progress: &Progress,
) -> Result<Matrix> {
    vae.map_or_else(|| Ok(features.clone()), |vae| vae.denoise(backend, features, tap, progress))
}

impl ParametricMap {
    /// Returns the map after each stage, and each stage's loss at each step. With no stages, it
    /// returns one untrained map.
    pub fn fit<B: Backend>(
        backend: &B,
        data: MapData,
        options: &MapOptions,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<(Vec<Self>, Vec<Vec<f32>>)> {
        let mut map = Self::untrained(data.inputs.ncols(), options, rng);
        if options.loss.is_empty() {
            return Ok((vec![map], vec![]));
        }
        let plain = map.network();
        let network = if options.network.batch_norm { plain.normalised() } else { plain.clone() };
        let sampler = Sampler::new(backend, data, options, rng, progress)?;
        // A copy of the parameters for the `plain` network, with any batch normalisation folded in.
        let for_inference = |parameters: &[f32], rng: &mut Rng| {
            let mut parameters = parameters.to_vec();
            if options.network.batch_norm {
                let sample =
                    data.inputs.select_rows(&random::choose(rng, data.inputs.nrows(), NORM_CELLS));
                plain.absorb_normalisation(backend, &mut parameters, &sample, progress)?;
            }
            Result::Ok(parameters)
        };

        let shape = (data.inputs.nrows(), options.n_components);
        let layout = options.training.init.layout(
            shape,
            Some(data.features),
            data.neighbours,
            rng,
            progress,
        )?;
        let (targets, mut maps, mut losses) =
            (layout.clone().standardised(START_SPREAD), vec![], vec![]);
        // A random start needs no regression, since the initial weights are random.
        let start = (options.training.init != Start::Random).then_some(START);
        for (index, stage) in start.into_iter().chain(options.stages()).enumerate() {
            let stage = &stage;
            // A stage may take its affinities from a hidden layer's current values.
            let hidden = stage.layer.map(|depth| {
                plain.truncated(depth).apply(
                    backend,
                    &for_inference(&map.parameters, rng)?,
                    data.inputs,
                    progress,
                )
            });
            let hidden = hidden.transpose()?.map(|values| options.training.metric.prepared(values));
            let among_hidden = hidden.as_ref().filter(|_| options.uses_graph(stage));
            let neighbours = among_hidden
                .map(|points| {
                    neighbours_for(
                        backend,
                        points,
                        options.perplexity,
                        NETWORK_RECALL,
                        rng,
                        progress,
                    )
                })
                .transpose()?;
            let guide = Guide {
                targets: &targets,
                hidden: hidden.as_ref(),
                neighbours: neighbours.as_ref().or(data.neighbours),
            };
            let mut training =
                Training::new(&sampler, &network, options, stage, guide, rng, progress)?;
            let trained = nn::train(
                backend,
                "map",
                &mut training,
                map.parameters,
                &stage.schedule,
                progress,
            )?;
            map.parameters = trained.parameters;
            if index == 0 && start.is_some() {
                continue;
            }
            let (mut parameters, output) = (for_inference(&map.parameters, rng)?, plain.last());
            simd::scale(&mut parameters[output.parameters()], options.network.output_scale);
            if stage.loss == Loss::Layout {
                // Undo the targets' standardisation, so that the map gives the layout's original
                // units.
                let (centre, spread) = layout.centre_and_spread();
                simd::scale(&mut parameters[output.parameters()], spread / START_SPREAD);
                simd::add_scaled(&mut parameters[output.bias()], 1.0, &centre);
            }
            maps.push(Self { parameters, ..map.clone() });
            losses.push(trained.losses);
        }
        Ok((maps, losses))
    }

    fn untrained(inputs: usize, options: &MapOptions, rng: &mut Rng) -> Self {
        let NetworkOptions { input: tap, activation, .. } = options.network;
        let components = options.n_components;
        let (convolutions, hidden) = (options.convolutions(), options.network.hidden.clone());
        let mut map =
            Self { tap, inputs, convolutions, hidden, components, activation, parameters: vec![] };
        let network = map.network();
        assert_eq!(network.inputs, inputs, "an image has a pixel for each input");
        map.parameters.resize(network.end(), 0.0);
        if options.loss.is_empty() {
            let identity = matrix::identity(inputs, components);
            network.set_linear_map(&mut map.parameters, &identity, &identity);
        } else {
            // This gain gives the initial coordinates a spread of one or two units.
            network.initialise(
                &mut map.parameters,
                (2.0 / options.network.output_scale).min(1.0),
                rng,
            );
        }
        map
    }

    pub fn network(&self) -> Network {
        match &self.convolutions {
            Some(front) => {
                Network::convolutional(front, &self.hidden, self.components, self.activation)
            }
            None => Network::dense(self.inputs, &self.hidden, self.components, self.activation, 0),
        }
    }

    /// Returns the cells' coordinates, [cells, components]. Each block of cells goes through both
    /// the VAE and the network while it is in the cache.
    pub fn project<B: Backend>(
        &self,
        backend: &B,
        vae: Option<&Vae>,
        features: &Matrix,
        progress: &Progress,
    ) -> Result<Matrix> {
        progress.begin("projecting", features.nrows());
        let (network, shape) = (self.network(), (features.nrows(), self.components));
        let Some(vae) = vae else {
            return network.apply(backend, &self.parameters, features, progress);
        };
        let [map_parameters, vae_parameters] =
            [&self.parameters, &vae.parameters].map(|values| backend.buffer_from(values));
        let buffers = |rows| {
            (
                Pass::new(backend, vae, &vae_parameters, self.tap, rows),
                network.inference_tape(backend, rows),
            )
        };
        let blocks =
            backend.blocks(vae.encoder().units() + vae.decoder().units() + network.units());
        blocks.fill(shape, progress, buffers, |(pass, tape), block, out| {
            let rows = block.len();
            backend.upload(features.block(block.clone()), pass.encoded.input());
            backend.copy(
                pass.run(block, [None; 2]),
                0..rows * self.inputs,
                1.0,
                Destination(tape.input(), 0),
            );
            network.forward(backend, &map_parameters, rows, tape);
            backend.download(tape.output(), out)
        })
    }
}

#[cfg(test)]
mod tests;
