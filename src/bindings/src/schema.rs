//! How the engine's types look in R. The first records are the saved model's format: changing
//! one needs a new format version and a migration.

use crate::convert::{FromR, Read, Record, ToR, choices, field, records};
use extendr_api::prelude::{Robj, list};
use vptsne_engine::alignment::{Alignment, Shift};
use vptsne_engine::backend::DeviceReport;
use vptsne_engine::layout::{Kernel, Layout, LayoutOptions, Method, Phase};
use vptsne_engine::map::{Affinities, Map, MapOptions};
use vptsne_engine::neighbours::{Metric, Neighbours, Partition};
use vptsne_engine::nn::{Activation, Decay, Schedule};
use vptsne_engine::preprocess::{Entry, PreprocessOptions, Preprocessor, Survey, Transform};
use vptsne_engine::refine::{Reference, RefineOptions};
use vptsne_engine::tsne::{Prepared, SearchOptions, Start, TsneOptions};
use vptsne_engine::vae::{Density, DepthTrend, Likelihood, Mixture, Tap, Vae, VaeOptions};
use vptsne_engine::{Fit, FitOptions, Generator, GeneratorOptions, Model, Scores, Votes};

records! { both:
    Model { preprocessor, alignment, generator, map, reference }
    Preprocessor { transform, selected, centre, spread, clip, rotation, unit }
    Alignment { landmarks, shifts }
    Shift { centres, offsets, squared_width }
    Generator { vae, density, depth, calibration }
    DepthTrend { mean, log_spread }
    Vae { likelihood, inputs, hidden, latent, outputs, activation, parameters }
    Density { prior, draws }
    Mixture { weights, means, whiteners }
    Reference { metric, points, partition, coordinates, divergence }
    Partition { centres, homes, reach }
    Map { tap, inputs, hidden, components, activation, parameters }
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
    FitOptions { preprocess, generator, map, refine, max_cells, seed }
    PreprocessOptions { transform, features, variable, scale, clip, components }
    GeneratorOptions { vae, prior_components, importance_samples, calibration_cells }
    VaeOptions { likelihood, hidden, latent, activation, noise, beta, kl_warmup, batch, schedule }
    MapOptions {
        components, hidden, activation, tap, sample, input_noise, affinities, metric, perplexity,
        dof, exaggeration, exaggeration_span, gravity, batch, schedule
    }
    Schedule { steps, learning_rate, warmup, decay, clip_norm }
}

records! { write:
    Fit { model, embedding, vae_losses, map_losses }
    Prepared { affinities, layout }
    Scores { log_lik, p_value }
    Votes { label, confidence }
    Entry { cell, slot, value }
    DeviceReport { name, bytes, fault }
}

choices! {
    Activation { Identity = "identity", Relu = "relu", LeakyRelu = "leaky_relu", Silu = "silu" }
    Affinities { Graph = "graph", Batch = "batch" }
    Decay { Constant = "constant", Linear = "linear", Cosine = "cosine" }
    Likelihood { Gaussian = "gaussian", Bernoulli = "bernoulli", NegativeBinomial = "negative_binomial" }
    Method { Exact = "exact", BarnesHut = "barnes_hut", Fft = "fft" }
    Kernel { Student = "student", Gaussian = "gaussian" }
    Start { Pca = "pca", Random = "random" }
    Metric { Euclidean = "euclidean", Cosine = "cosine" }
}

impl Record for Shift {}
impl Record for DeviceReport {}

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

impl ToR for Survey {
    fn to_r(&self) -> Robj {
        list!(
            extreme = self.extreme.to_r(),
            non_zero = self.non_zero.to_r(),
            negative = self.negative.to_r(),
            fractional = self.fractional.to_r(),
            median = self.magnitude(0.5),
            high = self.magnitude(0.99)
        )
        .into()
    }
}
