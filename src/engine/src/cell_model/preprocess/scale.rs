//! What an input's values measure.

use crate::compute::simd::math;
use serde::{Deserialize, Serialize};

/// Counts and logged values are *amounts* of genes, which become *rates* per 10,000. All others are
/// *markers*, which are standardised as the model has them.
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

    #[inline(always)]
    pub fn amount(self, value: f64) -> f64 {
        match self {
            Self::Logged(base) => (value * base.ln()).min(50.0).exp_m1(),
            _ => value,
        }
    }

    /// The amount that one count makes in a cell: its least, however the cell was scaled. Estimated
    /// counts can be less than one.
    pub fn one_count(self, least: f64, total: f64) -> f64 {
        if self == Self::Counts { least.max(1.0).min(total) } else { least }
    }

    /// The *level* of a rate or marker: the form in which equal differences matter equally.
    #[inline(always)]
    pub fn level(self, value: f32) -> f32 {
        if self.has_rates() { math::ln(1.0 + value) } else { value }
    }
}
