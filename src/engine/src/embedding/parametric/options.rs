//! How a map's network is built and trained.

use crate::cell_model::vae::Tap;
use crate::compute::backend::{EdgeKernel, Metric};
use crate::compute::nn::{Activation, Convolutions, Decay, Optimiser, Schedule};
use crate::embedding::starting_layout::Start;
use serde::Deserialize;

/// The arguments of R's `vptsne()` that concern the map.
#[derive(Clone, Deserialize)]
pub struct MapOptions {
    pub n_components: usize,
    pub perplexity: f32,
    /// One for each stage. With none, the map is its input.
    pub loss: Vec<Loss>,
    pub network: NetworkOptions,
    pub training: TrainingOptions,
}

/// R's `network_spec()`, which documents them.
#[derive(Clone, Deserialize)]
#[cfg_attr(test, derive(Default))]
pub struct NetworkOptions {
    pub hidden: Vec<usize>,
    pub activation: Activation,
    pub input: Tap,
    pub dof: f32,
    /// The a and b of UMAP's kernel, which R fits to `min_dist`.
    pub umap_curve: [f32; 2],
    pub batch_norm: bool,
    /// Width and height.
    pub image: Option<[usize; 2]>,
    pub filters: Vec<usize>,
    pub output_scale: f32,
}

/// R's `training_spec()`, which documents them. Vectors have a value for each stage.
#[derive(Clone, Deserialize)]
#[cfg_attr(test, derive(Default))]
pub struct TrainingOptions {
    pub steps: Vec<usize>,
    /// Even, if any stage draws from a graph.
    pub batch_size: usize,
    pub learning_rate: Vec<f32>,
    pub schedule: Decay,
    pub warmup: f32,
    pub clip_norm: f32,
    pub affinities: Affinities,
    pub metric: Metric,
    pub train_on: TrainOn,
    pub input_noise: f32,
    pub exaggeration: Vec<f32>,
    pub exaggeration_span: f32,
    pub gravity: f32,
    pub max_cells: usize,
    /// What the network learns first, and all that [`Loss::Layout`] asks of it.
    pub init: Start,
    pub affinity_layer: Vec<usize>,
    pub negative_samples: usize,
    pub optimiser: Optimiser,
    pub clip_layers: bool,
    pub clip_loss: f32,
    pub variance_decay: f32,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Loss {
    Tsne,
    /// On UMAP's fuzzy graph.
    Umap,
    /// Over all the pairs of a minibatch, on its own fuzzy graph.
    #[serde(rename = "batch_umap")]
    MinibatchUmap,
    /// On t-SNE's graph.
    LargeVis,
    /// Regression onto the start.
    Layout,
}

/// For t-SNE.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(test, derive(Default))]
pub enum Affinities {
    /// Once, over each cell's nearest neighbours in all the data.
    #[cfg_attr(test, default)]
    Graph,
    /// The same, but cells are drawn uniformly, and keep the edges that fall among them.
    Sampled,
    /// Afresh within each minibatch, as in the thesis.
    #[serde(rename = "batch")]
    Minibatch,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(test, derive(Default))]
pub enum TrainOn {
    #[cfg_attr(test, default)]
    Means,
    Posterior,
    /// A draw of the code, and from there the means.
    Codes,
    Prior,
}

#[derive(Clone, Copy)]
pub struct Stage {
    pub loss: Loss,
    /// The hidden dense layer, from 1, whose values as the stage begins give the affinities.
    pub layer: Option<usize>,
    /// The first weight of attraction.
    pub exaggeration: f32,
    pub schedule: Schedule,
}

impl MapOptions {
    pub(super) fn stages(&self) -> impl Iterator<Item = Stage> {
        let training = &self.training;
        let TrainingOptions {
            optimiser, warmup, schedule: decay, clip_norm, variance_decay, ..
        } = *training;
        self.loss.iter().enumerate().map(move |(stage, &loss)| {
            let (steps, learning_rate) = (training.steps[stage], training.learning_rate[stage]);
            Stage {
                loss,
                layer: Some(training.affinity_layer[stage]).filter(|&layer| layer > 0),
                exaggeration: training.exaggeration[stage],
                schedule: Schedule {
                    optimiser,
                    steps,
                    learning_rate,
                    warmup,
                    decay,
                    clip_norm,
                    variance_decay,
                },
            }
        })
    }

    /// With each method's published constants.
    pub(super) fn edge_kernel(&self, loss: Loss) -> EdgeKernel {
        let ([a, b], strangers) = (self.network.umap_curve, self.training.negative_samples);
        match loss {
            Loss::Umap | Loss::MinibatchUmap => {
                EdgeKernel { a, b, softening: 1e-3, strangers, repulsion: 1.0 }
            }
            _ => EdgeKernel { a: 1.0, b: 1.0, softening: 0.1, strangers, repulsion: 7.0 },
        }
    }

    pub(super) fn convolutions(&self) -> Option<Convolutions> {
        let filters = self.network.filters.clone();
        self.network.image.map(|[width, height]| Convolutions { height, width, filters })
    }

    pub(super) fn uses_graph(&self, stage: &Stage) -> bool {
        match stage.loss {
            Loss::Tsne => self.training.affinities != Affinities::Minibatch,
            Loss::Umap | Loss::LargeVis => true,
            Loss::Layout | Loss::MinibatchUmap => false,
        }
    }

    /// Whether training needs each cell's neighbours among the features.
    pub fn needs_neighbours(&self) -> bool {
        self.training.init == Start::Isomap
            || self.stages().any(|stage| self.uses_graph(&stage) && stage.layer.is_none())
    }
}
