//! What a sample does to all its cells alike.

use super::expression::Row;
use crate::cell_model::preprocess::Scale;
use crate::compute::backend::LIBRARY_SIZE;
use serde::{Deserialize, Serialize};

/// measured = gain · true + offset, for each of the reference's features. One effect for all cells
/// cannot explain away one population among several.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Effect {
    pub gain: Vec<f32>,
    /// Rates have none.
    pub offset: Vec<f32>,
    /// The share of the reference's counts that falls on the sample's genes.
    pub coverage: f32,
}

impl Effect {
    pub fn none(width: usize) -> Self {
        Self { gain: vec![1.0; width], offset: vec![0.0; width], coverage: 1.0 }
    }

    pub fn remove(&self, scale: Scale, row: &mut Row) {
        for (feature, value) in row.iter_mut() {
            *value = (*value - self.offset[*feature as usize]) / self.gain[*feature as usize];
        }
        if scale.has_rates() {
            let total: f32 = row.iter().map(|entry| entry.1).sum();
            row.iter_mut().for_each(|entry| entry.1 *= self.coverage * LIBRARY_SIZE as f32 / total);
        }
    }
}
