//! The variational autoencoder: a Gaussian posterior q(z|x), and a decoder for p(x|z).

mod density;
mod depth;
mod elbo;
mod likelihood;
mod mixture;
mod pass;

pub use density::Density;
pub use depth::{DepthTrend, depths};
pub use mixture::Mixture;
pub use pass::Pass;

use crate::Matrix;
use crate::cell_model::preprocess::Reader;
use crate::compute::backend::Likelihood;
use crate::compute::nn::{Activation, Network, Schedule};
use std::ops::Range;

pub struct VaeOptions {
    pub likelihood: Likelihood,
    /// The encoder's widths. The decoder mirrors them.
    pub hidden: Vec<usize>,
    pub latent: usize,
    /// Reflections in the posterior's flow.
    pub flow: usize,
    pub activation: Activation,
    /// The standard deviation of noise on the encoder's input, which the VAE learns to remove.
    pub corruption: f32,
    /// The Gaussian's standard deviation, or `None` to learn each feature's spread.
    pub noise: Option<f32>,
    /// The weight of the KL term. At 0 the code is not sampled either: a plain autoencoder.
    pub beta: f32,
    /// The share of steps over which that weight rises from zero.
    pub kl_warmup: f32,
    pub minibatch: usize,
    pub schedule: Schedule,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Vae {
    pub likelihood: Likelihood,
    pub inputs: usize,
    pub hidden: Vec<usize>,
    pub latent: usize,
    pub flow: usize,
    pub outputs: usize,
    pub activation: Activation,
    /// The encoder's, the decoder's, then a log spread per output.
    pub parameters: Vec<f32>,
}

/// Where a pass through the VAE stops.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tap {
    Latent,
    /// The decoder's hidden layer of this number, from 1.
    Hidden(usize),
    Reconstruction,
}

/// Cells as the VAE sees them.
#[derive(Clone, Copy)]
pub struct Observations<'a> {
    /// [cells, inputs]
    pub features: &'a Matrix,
    /// The same cells' own values, for the likelihoods that model those.
    pub reader: &'a Reader<'a>,
}

impl Vae {
    pub fn encoder(&self) -> Network {
        Network::dense(self.inputs, &self.hidden, (2 + self.flow) * self.latent, self.activation, 0)
    }

    pub fn decoder(&self) -> Network {
        let mirrored: Vec<usize> = self.hidden.iter().rev().copied().collect();
        Network::dense(self.latent, &mirrored, self.outputs, self.activation, self.encoder().end())
    }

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
