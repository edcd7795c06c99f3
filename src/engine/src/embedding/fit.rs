//! Fitting a map of any kind: a network alone, a network with prototypes, or a refined layout.

use super::Embedder;
use super::parametric::{MapData, MapOptions, ParametricMap, map_inputs};
use super::prototypes::{FittedPrototypes, PrototypeOptions, Prototypes};
use super::refine::{Reference, RefineOptions};
use super::starting_layout::Start;
use super::subsample;
use super::tsne::Joint;
use crate::cell_model::CellModel;
use crate::cell_model::scores::ScoredVae;
use crate::compute::backend::Backend;
use crate::compute::random::{self, Rng};
use crate::graph::affinities::{NETWORK_RECALL, neighbours_for};
use crate::graph::neighbours::{Neighbours, USUAL_RECALL};
use crate::{Matrix, Progress, Result, RowMajor};
use serde::{Deserialize, Serialize};

#[derive(Deserialize)]
pub struct EmbedderOptions {
    pub map: MapOptions,
    pub prototypes: Option<PrototypeOptions>,
    pub refine: Option<RefineOptions>,
    /// If given, the map trains on this many cells simulated from the VAE's prior, and on no real
    /// cells.
    pub simulated_cells: Option<usize>,
    pub seed: u64,
}

#[derive(Serialize)]
pub struct FittedEmbedder {
    pub embedder: Embedder,
    /// [cells, components]
    pub embedding: Matrix,
    /// The cells' coordinates after each training stage but the last.
    pub earlier: Vec<Matrix>,
    /// For each training stage, the loss at each step.
    pub losses: Vec<Vec<f32>>,
}

impl Embedder {
    pub fn fit<B: Backend>(
        backend: &B,
        model: &CellModel,
        features: &Matrix,
        mut options: EmbedderOptions,
        progress: &Progress,
    ) -> Result<FittedEmbedder> {
        // The generator is forked, so that it does not repeat the cell model's draws from the same
        // seed.
        let rng = &mut random::fork(&mut random::seeded(options.seed));
        let training = &mut options.map.training;
        let used = subsample::keeping_rare(features, training.max_cells, rng, progress)?;
        if let Start::Given(layout) = &mut training.init {
            *layout = layout.select_rows(&used);
        }
        let used_features = features.select_rows(&used);
        let fitting = Fitting { backend, model, features, used, used_features, options, progress };
        if let Some(fitted) = fitting.with_prototypes(rng)? {
            return Ok(fitted);
        }
        match &fitting.options.refine {
            Some(refine) => fitting.refined(refine, rng),
            None => fitting.network_alone(rng),
        }
    }
}

/// The data and options from which every kind of map is fitted.
struct Fitting<'a, B> {
    backend: &'a B,
    model: &'a CellModel,
    /// [cells, features], for all the cells that are to be placed.
    features: &'a Matrix,
    /// The indices of the cells that the map trains on.
    used: Vec<usize>,
    /// The `used` rows of `features`.
    used_features: Matrix,
    options: EmbedderOptions,
    progress: &'a Progress,
}

/// The network after its last training stage. The other fields are as in [`FittedEmbedder`].
struct Trained {
    map: ParametricMap,
    earlier: Vec<Matrix>,
    losses: Vec<Vec<f32>>,
}

impl<B: Backend> Fitting<'_, B> {
    /// Fits a map with prototypes. Returns `None` if none were asked for, or if the cells are too
    /// alike to form enough of them.
    fn with_prototypes(&self, rng: &mut Rng) -> Result<Option<FittedEmbedder>> {
        let Self { backend, model, features, ref used_features, ref options, progress, .. } = *self;
        let Some(layer) = &options.prototypes else { return Ok(None) };
        let vae = model.vae();
        let fitted =
            Prototypes::fit(backend, vae, used_features, &options.map, layer, rng, progress)?;
        let Some(FittedPrototypes { prototypes, map, losses }) = fitted else { return Ok(None) };
        let embedding = prototypes.project(backend, vae, map.tap, features, progress)?;
        let embedder = Embedder { map, prototypes: Some(prototypes), reference: None };
        Ok(Some(FittedEmbedder { embedder, embedding, earlier: vec![], losses }))
    }

    fn network_alone(&self, rng: &mut Rng) -> Result<FittedEmbedder> {
        let Self { backend, model, features, ref options, progress, .. } = *self;
        let search = || {
            let points = options.map.training.metric.prepared(self.used_features.clone());
            neighbours_for(backend, &points, options.map.perplexity, NETWORK_RECALL, rng, progress)
        };
        let is_needed = options.map.needs_neighbours() && options.simulated_cells.is_none();
        let neighbours = is_needed.then(search).transpose()?;
        let Trained { map, earlier, losses } = self.train(neighbours.as_ref(), rng)?;
        let embedding = map.project(backend, model.vae(), features, progress)?;
        let embedder = Embedder { map, prototypes: None, reference: None };
        Ok(FittedEmbedder { embedder, embedding, earlier, losses })
    }

    /// Trains the network, and then runs ordinary t-SNE on the `used` cells, starting from the
    /// network's layout.
    fn refined(&self, refine: &RefineOptions, rng: &mut Rng) -> Result<FittedEmbedder> {
        let Self { backend, model, features, ref used_features, ref options, progress, .. } = *self;
        let (metric, perplexity) = (options.map.training.metric, options.map.perplexity);
        let points = metric.prepared(used_features.clone());
        let neighbours = neighbours_for(backend, &points, perplexity, USUAL_RECALL, rng, progress)?;
        let Trained { map, earlier, losses } = self.train(Some(&neighbours), rng)?;
        let p = Joint::new(&neighbours, perplexity, progress)?;
        let start = map.project(backend, model.vae(), used_features, progress)?;
        let reference =
            Reference::fit(backend, (points, metric), &p, start, refine, rng, progress)?;
        let embedding = reference.embedding(features, &self.used, progress)?;
        let embedder = Embedder { map, prototypes: None, reference: Some(reference) };
        Ok(FittedEmbedder { embedder, embedding, earlier, losses })
    }

    fn train(&self, neighbours: Option<&Neighbours>, rng: &mut Rng) -> Result<Trained> {
        let Self { backend, model, features, ref used_features, ref options, progress, .. } = *self;
        let vae = model.vae();
        let (mut maps, losses) = if let Some(count) = options.simulated_cells {
            map_from_prior(backend, model.generator()?, count, &options.map, rng, progress)?
        } else {
            let tap = options.map.network.input;
            let inputs = &map_inputs(backend, vae, tap, used_features, progress)?;
            let data = MapData { features: used_features, inputs, vae, neighbours };
            ParametricMap::fit(backend, data, &options.map, rng, progress)?
        };
        let map = maps.pop().expect("there is always a map");
        let earlier = maps.iter().map(|map| map.project(backend, vae, features, progress));
        Ok(Trained { map, earlier: earlier.collect::<Result<_>>()?, losses })
    }
}

/// Trains the network on `count` simulated cells, and returns what [`ParametricMap::fit`] does.
fn map_from_prior<B: Backend>(
    backend: &B,
    ScoredVae { vae, density, .. }: &ScoredVae,
    count: usize,
    options: &MapOptions,
    rng: &mut Rng,
    progress: &Progress,
) -> Result<(Vec<ParametricMap>, Vec<Vec<f32>>)> {
    let inputs = density.simulate(backend, vae, options.network.input, count, rng, progress)?;
    let features = inputs.clone().standardised(1.0);
    let search = || {
        neighbours_for(
            backend,
            &options.training.metric.prepared(features.clone()),
            options.perplexity,
            NETWORK_RECALL,
            rng,
            progress,
        )
    };
    let neighbours = options.needs_neighbours().then(search).transpose()?;
    let data = MapData {
        features: &features,
        inputs: &inputs,
        vae: None,
        neighbours: neighbours.as_ref(),
    };
    ParametricMap::fit(backend, data, options, rng, progress)
}
