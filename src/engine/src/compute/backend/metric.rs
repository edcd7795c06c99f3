//! How distances are measured.

use crate::compute::simd;
use crate::{Matrix, RowMajor};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(test, derive(Default))]
pub enum Metric {
    #[cfg_attr(test, default)]
    Euclidean,
    Cosine,
}

impl Metric {
    /// Rescales rows so that Euclidean distance ranks them as this metric does.
    pub fn prepare(self, values: &mut [f32], dims: usize) {
        if self == Self::Cosine {
            for row in values.chunks_exact_mut(dims) {
                let norm = simd::dot(row, row).sqrt();
                simd::scale(row, 1.0 / norm.max(f32::MIN_POSITIVE));
            }
        }
    }

    /// Converts a gradient with respect to the rescaled row into one with respect to the original
    /// `row`.
    pub fn prepare_backward(self, row: &[f32], gradient: &mut [f32]) {
        if self == Self::Cosine {
            let square = simd::dot(row, row).max(f32::MIN_POSITIVE);
            simd::add_scaled(gradient, -simd::dot(gradient, row) / square, row);
            simd::scale(gradient, 1.0 / square.sqrt());
        }
    }

    pub fn prepared(self, mut points: Matrix) -> Matrix {
        let dims = points.ncols();
        self.prepare(points.values_mut(), dims);
        points
    }
}
