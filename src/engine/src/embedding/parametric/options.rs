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
    /// The loss of each training stage. With no stages, the network passes its leading inputs
    /// through as the coordinates.
    pub loss: Vec<Loss>,
    pub network: NetworkOptions,
    pub training: TrainingOptions,
}

/// The arguments of R's `network_spec()`, which documents them.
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
    /// The width and height in pixels, if each input row is an image.
    pub image: Option<[usize; 2]>,
    pub filters: Vec<usize>,
    pub output_scale: f32,
}

/// The arguments of R's `training_spec()`, which documents them. Vectors have one value per stage.
#[derive(Clone, Deserialize)]
#[cfg_attr(test, derive(Default))]
pub struct TrainingOptions {
    pub steps: Vec<usize>,
    /// Must be even if any stage draws pairs of neighbours from a graph.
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
    /// The starting layout, which the network learns first. It is also the target of
    /// [`Loss::Layout`].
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
    /// UMAP's cross-entropy, on edges drawn from the fuzzy graph of all cells.
    Umap,
    /// UMAP's cross-entropy over all pairs in a minibatch, on a fuzzy graph of that minibatch.
    #[serde(rename = "batch_umap")]
    MinibatchUmap,
    /// LargeVis's cross-entropy, on edges drawn from t-SNE's graph.
    LargeVis,
    /// Least-squares regression onto the starting layout.
    Layout,
}

/// Where the t-SNE loss gets its affinities.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(test, derive(Default))]
pub enum Affinities {
    /// Computed once, over each cell's nearest neighbours in all the data. A minibatch is made of
    /// pairs of neighbours.
    #[cfg_attr(test, default)]
    Graph,
    /// Computed as for `Graph`, but a minibatch is a uniform draw of cells, with the edges that
    /// fall among them.
    Sampled,
    /// Computed afresh within each minibatch, as in the VPTSNE thesis.
    #[serde(rename = "batch")]
    Minibatch,
}

/// Which of the VAE's values the network is trained on.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(test, derive(Default))]
pub enum TrainOn {
    /// The VAE's means for each cell, with no sampling.
    #[cfg_attr(test, default)]
    Means,
    /// A latent code drawn from each cell's posterior, and then a draw from the decoder.
    Posterior,
    /// A latent code drawn from each cell's posterior, and then the decoder's means.
    Codes,
    /// Cells simulated from the prior, in place of real cells.
    Prior,
}

/// The settings of one training stage.
#[derive(Clone, Copy)]
pub struct Stage {
    pub loss: Loss,
    /// If given, affinities come from this hidden dense layer's values at the start of the stage.
    /// Layers count from 1.
    pub layer: Option<usize>,
    /// The factor on attraction at the first step. It then fades to 1.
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

    /// The kernel of UMAP or LargeVis, with that method's published constants.
    pub(super) fn edge_kernel(&self, loss: Loss) -> EdgeKernel {
        let ([a, b], negative_samples) = (self.network.umap_curve, self.training.negative_samples);
        match loss {
            Loss::Umap | Loss::MinibatchUmap => {
                EdgeKernel { a, b, softening: 1e-3, negative_samples, repulsion: 1.0 }
            }
            _ => EdgeKernel { a: 1.0, b: 1.0, softening: 0.1, negative_samples, repulsion: 7.0 },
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

    /// Whether training needs each cell's nearest neighbours in feature space.
    pub fn needs_neighbours(&self) -> bool {
        self.training.init == Start::Isomap
            || self.stages().any(|stage| self.uses_graph(&stage) && stage.layer.is_none())
    }
}
