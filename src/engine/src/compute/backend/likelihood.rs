//! The VAE's observation models, which determine what the decoder's output means.

use crate::compute::simd::math;
use serde::{Deserialize, Serialize};

/// Counts are scaled to this total per cell before the logarithm.
pub const LIBRARY_SIZE: f64 = 1e4;

/// The CUDA kernels identify a variant by its position, so the order must match
/// `kernels/likelihood.cu`.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(test, derive(Default))]
pub enum Likelihood {
    /// Models the preprocessed features.
    #[cfg_attr(test, default)]
    Gaussian,
    /// Models the selected input values, which lie in [0, 1].
    Bernoulli,
    /// Models the selected genes' counts, given the cell's library size.
    NegativeBinomial,
}

impl Likelihood {
    /// Returns the mean for a decoder output, and the mean's derivative with respect to that
    /// output. Counts are for a library size of [`LIBRARY_SIZE`].
    #[inline(always)]
    pub fn mean_and_slope(self, prediction: f32) -> (f32, f32) {
        match self {
            Self::Gaussian => (prediction, 1.0),
            Self::Bernoulli => {
                let mean = math::sigmoid(prediction);
                (mean, mean * (1.0 - mean))
            }
            Self::NegativeBinomial => {
                let mean = LIBRARY_SIZE as f32 * math::exp(prediction.min(0.0));
                (mean, if prediction < 0.0 { mean } else { 0.0 })
            }
        }
    }
}
