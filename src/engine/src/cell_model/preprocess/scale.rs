//! The scale of the input's values: counts, logged counts or marker intensities.

use crate::compute::simd::math;
use serde::{Deserialize, Serialize};

/// Counts, and logged values once the logarithm is undone, are *amounts* of genes. An amount per
/// 10,000 of a cell's total is a *rate*. All other inputs are *markers*, which are standardised
/// with the model's preprocessing.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Scale {
    Counts,
    Markers,
    /// log(1 + x), to this base.
    Logged(f64),
}

impl Scale {
    pub fn has_rates(self) -> bool {
        self != Self::Markers
    }

    /// Undoes any logarithm, with a cap that keeps the result finite.
    #[inline(always)]
    pub fn amount(self, value: f64) -> f64 {
        match self {
            Self::Logged(base) => (value * base.ln()).min(50.0).exp_m1(),
            _ => value,
        }
    }

    /// Returns the amount that one count stands for in a cell, from its `least` non-zero amount and
    /// its `total`. That is the least amount, however the cell was scaled. Estimated counts can be
    /// below 1, so for counts it is raised to 1, or to the total if that is less.
    pub fn one_count(self, least: f64, total: f64) -> f64 {
        if self == Self::Counts { least.max(1.0).min(total) } else { least }
    }

    /// Returns the *level*: log(1 + x) of a rate, or a marker unchanged. Equal differences in level
    /// matter equally.
    #[inline(always)]
    pub fn level(self, value: f32) -> f32 {
        if self.has_rates() { math::ln(1.0 + value) } else { value }
    }
}
