//! The options for building, training and scoring with a VAE.

use crate::compute::backend::Likelihood;
use crate::compute::nn::{Activation, Decay, Optimiser, Schedule};
use serde::Deserialize;

/// The arguments of R's `vae_spec()`, whose help page documents each field.
#[derive(Deserialize)]
#[cfg_attr(test, derive(Default))]
pub struct VaeOptions {
    pub hidden: Vec<usize>,
    pub latent: usize,
    pub activation: Activation,
    pub likelihood: Likelihood,
    pub noise: OutputNoise,
    pub beta: f32,
    pub kl_warmup: f32,
    pub steps: usize,
    pub batch_size: usize,
    pub learning_rate: f32,
    pub prior_components: usize,
    pub importance_samples: usize,
    pub calibration_cells: usize,
    pub flow: usize,
    pub corruption: f32,
    pub annealing_steps: usize,
    pub batch_norm: bool,
    pub schedule: Decay,
    pub warmup: f32,
    pub clip_norm: f32,
    pub variance_decay: f32,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(test, derive(Default))]
pub enum OutputNoise {
    #[cfg_attr(test, default)]
    Learned,
    /// The Gaussian's standard deviation.
    Fixed(f32),
}

impl VaeOptions {
    /// Only the Gaussian's spread can be fixed.
    pub(super) fn fixed_spread(&self) -> Option<f32> {
        match (self.noise, self.likelihood) {
            (OutputNoise::Fixed(spread), Likelihood::Gaussian) => Some(spread),
            _ => None,
        }
    }

    pub(super) fn schedule(&self) -> Schedule {
        let Self {
            steps, learning_rate, schedule: decay, warmup, clip_norm, variance_decay, ..
        } = *self;
        Schedule {
            optimiser: Optimiser::Adam,
            steps,
            learning_rate,
            warmup,
            decay,
            clip_norm,
            variance_decay,
        }
    }
}
