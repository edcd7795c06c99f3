//! The variational autoencoder: a Gaussian posterior q(z|x), and a decoder for p(x|z).

mod density;
mod depth;
mod elbo;
mod likelihood;
mod mixture;
mod options;
mod pass;

pub use density::Density;
pub use depth::{DepthTrend, depths};
pub use mixture::Mixture;
pub use options::{OutputNoise, VaeOptions};
pub use pass::Pass;

use crate::Matrix;
use crate::cell_model::preprocess::Reader;
use crate::compute::backend::Likelihood;
use crate::compute::nn::{Activation, Network};
use serde::{Deserialize, Serialize};
use std::ops::Range;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Vae {
    pub likelihood: Likelihood,
    pub inputs: usize,
    pub hidden: Vec<usize>,
    pub latent: usize,
    /// The number of Householder reflections applied to the posterior's noise.
    pub flow: usize,
    pub outputs: usize,
    pub activation: Activation,
    /// The encoder's parameters, the decoder's, then the log of each output's *spread*: a
    /// Gaussian's standard deviation, or a negative binomial's size θ.
    pub parameters: Vec<f32>,
}

/// Where a pass through the VAE stops.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(test, derive(Default))]
pub enum Tap {
    Latent,
    #[cfg_attr(test, default)]
    Reconstruction,
    /// A hidden layer of the decoder, numbered from 1.
    Hidden(usize),
}

/// Cells as the VAE sees them.
#[derive(Clone, Copy)]
pub struct Observations<'a> {
    /// [cells, inputs]
    pub features: &'a Matrix,
    /// Reads the same cells' input values, which the Bernoulli and negative binomial likelihoods
    /// model.
    pub reader: &'a Reader<'a>,
}

impl Vae {
    /// Outputs the posterior: means, log standard deviations, then each reflection's normal vector.
    pub fn encoder(&self) -> Network {
        Network::dense(self.inputs, &self.hidden, (2 + self.flow) * self.latent, self.activation, 0)
    }

    pub fn decoder(&self) -> Network {
        let mirrored: Vec<usize> = self.hidden.iter().rev().copied().collect();
        Network::dense(self.latent, &mirrored, self.outputs, self.activation, self.encoder().end())
    }

    /// The range of the log spreads within `parameters`.
    pub fn spread(&self) -> Range<usize> {
        let start = self.decoder().end();
        start..start + self.outputs
    }

    pub fn decoder_to(&self, tap: Tap) -> Network {
        match tap {
            Tap::Latent => self.decoder().truncated(0),
            Tap::Hidden(layer) => self.decoder().truncated(layer),
            Tap::Reconstruction => self.decoder(),
        }
    }

    pub fn width_at(&self, tap: Tap) -> usize {
        self.decoder_to(tap).outputs()
    }
}
