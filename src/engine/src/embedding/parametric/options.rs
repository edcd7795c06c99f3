//! How a map's network is built and trained.

use crate::cell_model::vae::Tap;
use crate::compute::backend::{EdgeKernel, Metric};
use crate::compute::nn::{Activation, Convolutions, Schedule};
use crate::embedding::starting_layout::Start;

pub struct MapOptions {
    pub components: usize,
    pub convolutions: Option<Convolutions>,
    pub hidden: Vec<usize>,
    pub activation: Activation,
    pub batch_norm: bool,
    /// What the network reads, if there is a VAE.
    pub tap: Tap,
    /// Whether it trains on fresh draws from each cell's posterior, not on the means.
    pub sample: bool,
    /// The length of the noise added to inputs, in nearest-neighbour distances.
    pub input_noise: f32,
    /// What the network learns first, and all that [`Loss::Layout`] asks of it.
    pub start: Start,
    /// With none, the map is its input.
    pub stages: Vec<Stage>,
    /// For t-SNE. The other losses always draw edges from a graph.
    pub affinities: Affinities,
    pub metric: Metric,
    pub perplexity: f32,
    /// Degrees of freedom of t-SNE's kernel.
    pub dof: f32,
    /// The weight of t-SNE's pull between all cells, which keeps clusters from drifting apart.
    pub gravity: f32,
    /// The share of a stage's steps over which its exaggeration fades to 1.
    pub exaggeration_span: f32,
    /// The limit on each coordinate of a point's gradient, in the loss summed over the minibatch.
    pub clip_loss: f32,
    /// Whether the schedule's `clip_norm` applies to each layer alone.
    pub clip_layers: bool,
    /// Even, if any stage draws from a graph.
    pub minibatch: usize,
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

#[derive(Clone, Copy)]
pub enum Loss {
    Tsne,
    /// On UMAP's fuzzy graph.
    Umap(EdgeKernel),
    /// On t-SNE's graph.
    LargeVis(EdgeKernel),
    /// Regression onto the start.
    Layout,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Affinities {
    /// Once, over each cell's nearest neighbours in all the data.
    Graph,
    /// Afresh within each minibatch, as in the thesis.
    Minibatch,
}

impl MapOptions {
    pub(super) fn uses_graph(&self, stage: &Stage) -> bool {
        match stage.loss {
            Loss::Tsne => self.affinities == Affinities::Graph,
            Loss::Umap(_) | Loss::LargeVis(_) => true,
            Loss::Layout => false,
        }
    }

    /// Whether training needs each cell's neighbours among the features.
    pub fn needs_neighbours(&self) -> bool {
        self.start == Start::Isomap
            || self.stages.iter().any(|stage| self.uses_graph(stage) && stage.layer.is_none())
    }
}
