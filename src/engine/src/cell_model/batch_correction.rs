//! Applies batch correction. A batch moves each cell's features by a shift that varies with the
//! cell's state, and every network reads the features less that shift. `mapping/` fits the shifts.

use crate::compute::matrix::{self, BLOCK_ROWS};
use crate::compute::simd::{self, math};
use crate::compute::statistics::members_of;
use crate::{Matrix, Progress, Result, RowMajor};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct BatchCorrection {
    /// Only in format 1, whose new batches are fitted against them.
    pub landmarks: Option<Matrix>,
    /// One for each batch.
    pub shifts: Vec<Shift>,
}

/// A cell's shift is the mean of the `offsets`, weighted by a Gaussian of its distance to `centres`.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Shift {
    pub centres: Matrix,
    pub offsets: Matrix,
    pub squared_width: f32,
}

impl BatchCorrection {
    pub fn apply(
        &self,
        features: &mut Matrix,
        batches: &[usize],
        progress: &Progress,
    ) -> Result<()> {
        let mut members = members_of(batches, 0).into_iter().enumerate();
        members.try_for_each(|(batch, cells)| self.shifts[batch].remove(features, &cells, progress))
    }
}

impl Shift {
    pub fn none(dims: usize) -> Self {
        Self {
            centres: Matrix::zeros((1, dims)),
            offsets: Matrix::zeros((1, dims)),
            squared_width: 1.0,
        }
    }

    pub fn is_none(&self) -> bool {
        self.offsets.iter().all(|&offset| offset == 0.0)
    }

    /// Takes a gradient for the aligned cell back to the cell as it was, `x`.
    pub fn remove_backward(&self, x: &[f32], gradient: &mut [f32]) {
        let logit = |centre| -simd::squared_distance(x, centre) / self.squared_width;
        let mut weights = Vec::from_iter(self.centres.row_slices().map(logit));
        math::softmax(&mut weights);
        let along =
            Vec::from_iter(self.offsets.row_slices().map(|offset| simd::dot(offset, gradient)));
        let mean = simd::dot(&weights, &along);
        for ((centre, weight), along) in self.centres.row_slices().zip(weights).zip(along) {
            simd::add_scaled(gradient, -2.0 * weight * (along - mean) / self.squared_width, centre);
        }
    }

    /// Subtracts the shift from these rows of `features`.
    pub fn remove(
        &self,
        features: &mut Matrix,
        cells: &[usize],
        progress: &Progress,
    ) -> Result<()> {
        let (count, by_dimension) = (self.centres.nrows(), self.centres.transposed());
        let scratch = || vec![0.0; BLOCK_ROWS * count];
        let shifts = matrix::from_blocks(
            (cells.len(), features.ncols()),
            progress,
            scratch,
            |weights, block, out| {
                let points = features.select_rows(&cells[block]);
                let weights = &mut weights[..points.nrows() * count];
                simd::squared_distances(points.view(), by_dimension.view(), weights);
                simd::scale(weights, -1.0 / self.squared_width);
                for row in weights.chunks_mut(count) {
                    simd::vectorised!(math::softmax(row));
                }
                simd::product(
                    matrix::view(weights, points.nrows(), count),
                    self.offsets.view(),
                    out,
                );
            },
        )?;
        for (&cell, shift) in cells.iter().zip(shifts.row_slices()) {
            simd::add_scaled(features.row_slice_mut(cell), -1.0, shift);
        }
        Ok(())
    }
}
