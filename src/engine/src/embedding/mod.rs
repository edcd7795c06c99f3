//! From a cell model's features to coordinates.

pub mod parametric;
pub mod prototypes;
pub mod refine;
pub mod starting_layout;
pub mod subsample;
pub mod tsne;

use crate::cell_model::CellModel;
use crate::cell_model::scores::ScoredVae;
use crate::cell_model::vae::Tap;
use crate::compute::backend::Backend;
use crate::compute::random::{self, Rng};
use crate::embedding::parametric::{MapData, MapOptions, ParametricMap};
use crate::embedding::prototypes::{FittedPrototypes, PrototypeOptions, Prototypes};
use crate::embedding::refine::{Reference, RefineOptions};
use crate::embedding::starting_layout::Start;
use crate::embedding::tsne::Joint;
use crate::graph::affinities::{NETWORK_RECALL, neighbours_for};
use crate::graph::neighbours::{Index, USUAL_RECALL};
use crate::{Matrix, Progress, Result, RowMajor};
use serde::{Deserialize, Serialize};

#[derive(Deserialize)]
pub struct EmbedderOptions {
    pub map: MapOptions,
    pub prototypes: Option<PrototypeOptions>,
    pub refine: Option<RefineOptions>,
    /// If given, the map learns from this many cells drawn from the prior, and from no real one.
    pub simulated_cells: Option<usize>,
    pub seed: u64,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Embedder {
    pub map: ParametricMap,
    /// Present in a large map. They then place cells, from the same inputs as the network.
    pub prototypes: Option<Prototypes>,
    /// Present if the map was refined. It then places cells instead of the network.
    pub reference: Option<Reference>,
}

#[derive(Serialize)]
pub struct FittedEmbedder {
    pub embedder: Embedder,
    /// [cells, components]
    pub embedding: Matrix,
    /// The network's embedding as each stage but the last left it.
    pub earlier: Vec<Matrix>,
    /// Each stage's, at each step.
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
        // Forked, so as not to repeat the model's draws from the same seed.
        let rng = &mut random::fork(&mut random::seeded(options.seed));
        let used =
            subsample::keeping_rare(features, options.map.training.max_cells, rng, progress)?;
        if let Start::Given(layout) = &mut options.map.training.init {
            *layout = layout.select_rows(&used);
        }
        let (learned, vae) = (features.select_rows(&used), model.vae());
        if let Some(layer) = &options.prototypes {
            let fitted =
                Prototypes::fit(backend, vae, &learned, &mut options.map, layer, rng, progress)?;
            if let Some(FittedPrototypes { prototypes, map, losses }) = fitted {
                return Ok(FittedEmbedder {
                    embedding: prototypes.project(backend, vae, map.tap, features, progress)?,
                    embedder: Self { map, prototypes: Some(prototypes), reference: None },
                    earlier: vec![],
                    losses,
                });
            }
        }
        let MapOptions { perplexity, network, training, .. } = &options.map;
        let (metric, tap) = (training.metric, network.input);
        let points = metric.prepared(learned.clone());
        let needed = options.refine.is_some()
            || (options.map.needs_neighbours() && options.simulated_cells.is_none());
        let recall = if options.refine.is_some() { USUAL_RECALL } else { NETWORK_RECALL };
        let neighbours = needed
            .then(|| neighbours_for(backend, &points, *perplexity, recall, rng, progress))
            .transpose()?;

        let (mut maps, losses) = if let Some(count) = options.simulated_cells {
            map_from_prior(backend, model.generator()?, count, &options.map, rng, progress)?
        } else {
            let denoised =
                vae.map(|vae| vae.denoise(backend, &learned, tap, progress)).transpose()?;
            let inputs = denoised.as_ref().unwrap_or(&learned);
            let data = MapData { features: &learned, inputs, vae, neighbours: neighbours.as_ref() };
            ParametricMap::fit(backend, data, &options.map, rng, progress)?
        };

        let map = maps.pop().expect("there is always a map");
        let earlier = maps
            .iter()
            .map(|map| map.project(backend, vae, features, progress))
            .collect::<Result<_>>()?;

        let Some((refine, neighbours)) = options.refine.zip(neighbours) else {
            let embedding = map.project(backend, vae, features, progress)?;
            return Ok(FittedEmbedder {
                embedder: Self { map, prototypes: None, reference: None },
                embedding,
                earlier,
                losses,
            });
        };
        let (p, start) = (
            Joint::new(&neighbours, *perplexity, progress)?,
            map.project(backend, vae, &learned, progress)?,
        );
        let reference =
            Reference::fit(backend, (points, metric), &p, start, &refine, rng, progress)?;
        let embedding = reference.embedding(features, &used, progress)?;
        Ok(FittedEmbedder {
            embedder: Self { map, prototypes: None, reference: Some(reference) },
            embedding,
            earlier,
            losses,
        })
    }
}

/// An embedder that is ready for any number of blocks of cells.
pub enum Projector {
    Network(ParametricMap),
    Prototypes(Tap, Prototypes),
    Neighbours(Reference, Box<Index>),
}

impl Projector {
    pub fn new(Embedder { map, prototypes, reference }: Embedder) -> Self {
        match (reference, prototypes) {
            (Some(reference), _) => {
                let index = Box::new(reference.index());
                Self::Neighbours(reference, index)
            }
            (None, Some(prototypes)) => Self::Prototypes(map.tap, prototypes),
            (None, None) => Self::Network(map),
        }
    }

    /// [cells, components]
    pub fn project<B: Backend>(
        &self,
        backend: &B,
        model: &CellModel,
        features: &Matrix,
        progress: &Progress,
    ) -> Result<Matrix> {
        match self {
            Self::Network(map) => map.project(backend, model.vae(), features, progress),
            Self::Prototypes(tap, prototypes) => {
                prototypes.project(backend, model.vae(), *tap, features, progress)
            }
            Self::Neighbours(reference, index) => {
                reference.place(index, features.clone(), progress)
            }
        }
    }
}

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
