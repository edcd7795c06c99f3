//! The variational autoencoder: a Gaussian posterior q(z|x), and a decoder for p(x|z).

mod density;
mod elbo;
mod mixture;
mod pass;

pub use density::Density;
pub use mixture::Mixture;
pub use pass::Pass;

use crate::Matrix;
use crate::nn::{Activation, Mlp, Schedule};
use crate::preprocess::Reader;
use crate::random::{self, Rng};
use crate::simd::math;
use rand::RngExt;
use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Likelihood {
    /// Of the preprocessed features.
    Gaussian,
    /// Of the selected input values, which lie in [0, 1].
    Bernoulli,
}

pub struct VaeOptions {
    pub likelihood: Likelihood,
    /// The encoder's widths. The decoder mirrors them.
    pub hidden: Vec<usize>,
    pub latent: usize,
    pub activation: Activation,
    /// The Gaussian's standard deviation, or `None` to learn one per feature.
    pub noise: Option<f32>,
    /// The weight of the KL term.
    pub beta: f32,
    /// The share of steps over which that weight rises from zero.
    pub kl_warmup: f32,
    pub batch: usize,
    pub schedule: Schedule,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Vae {
    pub likelihood: Likelihood,
    pub inputs: usize,
    pub hidden: Vec<usize>,
    pub latent: usize,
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
    pub fn encoder(&self) -> Mlp {
        Mlp::new(self.inputs, &self.hidden, 2 * self.latent, self.activation, 0)
    }

    pub fn decoder(&self) -> Mlp {
        let mirrored: Vec<usize> = self.hidden.iter().rev().copied().collect();
        Mlp::new(self.latent, &mirrored, self.outputs, self.activation, self.encoder().end())
    }

    pub fn spread(&self) -> Range<usize> {
        let start = self.decoder().end();
        start..start + self.outputs
    }

    pub fn width_at(&self, tap: Tap) -> usize {
        match tap {
            Tap::Latent => self.latent,
            Tap::Hidden(layer) => self.hidden[self.hidden.len() - layer],
            Tap::Reconstruction => self.outputs,
        }
    }
}

impl Likelihood {
    fn outputs(self, data: Observations) -> usize {
        match self {
            Self::Gaussian => data.features.cols,
            Self::Bernoulli => data.reader.width(),
        }
    }

    /// out[cells, outputs]: what the decoder is to predict.
    fn read_targets(self, data: Observations, cells: &[usize], out: &mut [f32]) {
        match self {
            Self::Gaussian => data.features.gather(cells, out),
            Self::Bernoulli => data.reader.read_raw(cells, out),
        }
    }

    /// Turns one cell's decoder output into the mean of p(x|z).
    fn mean(self, prediction: &mut [f32]) {
        match self {
            Self::Gaussian => {}
            Self::Bernoulli => prediction.iter_mut().for_each(|x| *x = math::sigmoid(*x)),
        }
    }

    /// Turns that mean into a draw from p(x|z).
    fn draw(self, mean: &mut [f32], log_spread: &[f32], rng: &mut Rng) {
        for (x, log_spread) in mean.iter_mut().zip(log_spread) {
            *x = match self {
                Self::Gaussian => *x + log_spread.exp() * random::normal(rng),
                Self::Bernoulli => f32::from(rng.random::<f32>() < *x),
            };
        }
    }
}
