//! How the engine's types look in R. The first records are the saved model's format: changing
//! one needs a new format version and a migration.

use crate::convert::{FromR, Read, Record, ToR, choices, field, records};
use extendr_api::prelude::{Robj, list};
use vptsne_engine::Matrix;
use vptsne_engine::analysis::feature_axes::Axes;
use vptsne_engine::analysis::quality::Quality;
use vptsne_engine::cell_model::batch_correction::{BatchCorrection, Shift};
use vptsne_engine::cell_model::preprocess::{
    Entry, PreprocessOptions, Preprocessor, Survey, Transform,
};
use vptsne_engine::cell_model::scores::{ScoredVae, ScoredVaeOptions, Scores};
use vptsne_engine::cell_model::vae::{Density, DepthTrend, Mixture, Tap, Vae, VaeOptions};
use vptsne_engine::cell_model::{CellModel, CellModelOptions, FittedCellModel};
use vptsne_engine::compute::backend::{DeviceReport, EdgeKernel, Likelihood, Metric};
use vptsne_engine::compute::nn::{Activation, Convolutions, Decay, Optimiser, Schedule};
use vptsne_engine::embedding::parametric::{Affinities, Loss, MapOptions, ParametricMap, Stage};
use vptsne_engine::embedding::refine::{Reference, RefineOptions};
use vptsne_engine::embedding::starting_layout::Start;
use vptsne_engine::embedding::tsne::prepare::{Prepared, SearchOptions, TsneOptions};
use vptsne_engine::embedding::tsne::{Kernel, Layout, LayoutOptions, Method, Phase};
use vptsne_engine::embedding::{Embedder, EmbedderOptions, FittedEmbedder};
use vptsne_engine::graph::neighbours::{Neighbours, Partition};
use vptsne_engine::mapping::vote::Votes;

records! { both:
    CellModel { preprocessor, alignment, generator }
    Embedder { map, reference }
    Preprocessor { transform, selected, centre, spread, clip, rotation, unit }
    BatchCorrection { landmarks, shifts }
    Shift { centres, offsets, squared_width }
    ScoredVae { vae, density, depth, calibration }
    DepthTrend { mean, log_spread }
    Vae { likelihood, inputs, hidden, latent, flow, outputs, activation, parameters }
    Density { prior, draws, annealing }
    Mixture { weights, means, whiteners }
    Reference { metric, points, partition, coordinates, divergence }
    Partition { centres, homes, reach }
    ParametricMap { tap, inputs, convolutions, hidden, components, activation, parameters }
    Convolutions { height, width, filters }
}

records! { both:
    Layout { coordinates, velocity, gains, iteration, divergence }
}

records! { read:
    RefineOptions { spread, layout }
    LayoutOptions { method, kernel, theta, early, early_iterations, late, iterations }
    Phase { exaggeration, learning_rate }
    TsneOptions { components, perplexity, start, seed }
    SearchOptions { preprocess, metric, neighbours, precision, exact_cells }
    Neighbours { indices, squared_distances }
    CellModelOptions { preprocess, generator, seed }
    EmbedderOptions { map, refine, simulated_cells, max_cells, seed }
    PreprocessOptions { transform, features, variable, scale, clip, components }
    ScoredVaeOptions {
        vae, prior_components, importance_samples, annealing_steps, calibration_cells
    }
    VaeOptions {
        likelihood, hidden, latent, flow, activation, corruption, noise, beta, kl_warmup, minibatch,
        schedule
    }
    MapOptions {
        components, convolutions, hidden, activation, batch_norm, tap, sample, input_noise, start,
        stages, affinities, metric, perplexity, dof, gravity, exaggeration_span, clip_loss,
        clip_layers, minibatch
    }
    Stage { loss, layer, exaggeration, schedule }
    EdgeKernel { a, b, softening, strangers, repulsion }
    Schedule { optimiser, steps, learning_rate, warmup, decay, clip_norm }
}

records! { write:
    FittedCellModel { model, losses }
    FittedEmbedder { embedder, embedding, losses }
    Axes { derivatives, spreads }
    Quality {
        knn_accuracy, neighbourhood_hit, trustworthiness, continuity, recall, stress, shepard
    }
    Survey { extreme, non_zero, negative, fractional, exponents }
    Prepared { affinities, layout }
    Scores { log_lik, p_value }
    Votes { label, confidence }
    Entry { cell, slot, value }
    DeviceReport { name, bytes, fault }
}

choices! {
    Activation { Identity = "identity", Relu = "relu", LeakyRelu = "leaky_relu", Silu = "silu" }
    Affinities { Graph = "graph", Minibatch = "batch" }
    Decay { Constant = "constant", Linear = "linear", Cosine = "cosine" }
    Likelihood {
        Gaussian = "gaussian", Bernoulli = "bernoulli", NegativeBinomial = "negative_binomial"
    }
    Method { Exact = "exact", BarnesHut = "barnes_hut", Fft = "fft" }
    Kernel { Student = "student", Gaussian = "gaussian" }
    Optimiser { Adam = "adam", RmsProp = "rmsprop" }
    Metric { Euclidean = "euclidean", Cosine = "cosine" }
}

impl Record for Shift {}
impl Record for DeviceReport {}
impl Record for Stage {}
impl Record for Vec<f32> {}
impl Record for std::sync::Arc<Matrix> {}

/// A name, or a matrix.
impl FromR for Start {
    fn from_r(value: &Robj) -> Read<Self> {
        match value.as_str() {
            Some("pca") => Ok(Self::Pca),
            Some("isomap") => Ok(Self::Isomap),
            Some("random") => Ok(Self::Random),
            _ => Matrix::from_r(value).map(Self::Given),
        }
    }
}

impl FromR for Loss {
    fn from_r(list: &Robj) -> Read<Self> {
        match field::<String>(list, "name")?.as_str() {
            "tsne" => Ok(Self::Tsne),
            "umap" => EdgeKernel::from_r(list).map(Self::Umap),
            "largevis" => EdgeKernel::from_r(list).map(Self::LargeVis),
            "layout" => Ok(Self::Layout),
            _ => Err("expected a known loss".into()),
        }
    }
}

/// `"latent"`, `"reconstruction"`, or a hidden layer's number.
impl FromR for Tap {
    fn from_r(value: &Robj) -> Read<Self> {
        match value.as_str() {
            Some("latent") => Ok(Self::Latent),
            Some("reconstruction") => Ok(Self::Reconstruction),
            _ => usize::from_r(value).map(Self::Hidden),
        }
    }
}

impl ToR for Tap {
    fn to_r(&self) -> Robj {
        match self {
            Self::Latent => "latent".into(),
            Self::Reconstruction => "reconstruction".into(),
            Self::Hidden(layer) => layer.to_r(),
        }
    }
}

impl FromR for Transform {
    fn from_r(list: &Robj) -> Read<Self> {
        match field::<String>(list, "name")?.as_str() {
            "none" => Ok(Self::Identity),
            "asinh" => Ok(Self::Asinh { cofactor: field(list, "cofactor")? }),
            "counts" => Ok(Self::LogNormalise { shares: field(list, "shares")? }),
            _ => Err("expected a known transform".into()),
        }
    }
}

impl ToR for Transform {
    fn to_r(&self) -> Robj {
        match self {
            Self::Identity => list!(name = "none"),
            Self::Asinh { cofactor } => list!(name = "asinh", cofactor = cofactor.to_r()),
            Self::LogNormalise { shares } => list!(name = "counts", shares = shares.to_r()),
        }
        .into()
    }
}
