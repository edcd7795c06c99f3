//! Applies batch correction. A batch moves each cell's features by a shift that varies smoothly
//! with those features. Every network reads the features minus that shift. `mapping/` fits the
//! shifts.

use crate::compute::matrix::{self, BLOCK_ROWS};
use crate::compute::simd::{self, math};
use crate::compute::statistics::members_of;
use crate::{Matrix, Progress, Result, RowMajor};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct BatchCorrection {
    /// Reference points that new batches are matched to: [landmarks, dims]. Only models saved in
    /// format 1 have them; see `format_1_batches.rs`.
    pub landmarks: Option<Matrix>,
    /// One shift per batch.
    pub shifts: Vec<Shift>,
}

/// One batch's effect on the features. A cell's shift is the weighted mean of the `offsets`, with
/// weights exp(−d² / `squared_width`) for its distance d to each of the `centres`.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Shift {
    /// [centres, dims], in the uncorrected features.
    pub centres: Matrix,
    /// [centres, dims]: the shift at each centre.
    pub offsets: Matrix,
    pub squared_width: f32,
}

impl BatchCorrection {
    /// Corrects `features` in place. `batches` has each cell's index into `shifts`.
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

    /// The backward pass of [`Self::remove`] for one cell with uncorrected features `x`. Turns a
    /// gradient with respect to the corrected features into one with respect to `x`, in place.
    pub fn remove_backward(&self, x: &[f32], gradient: &mut [f32]) {
        let logit = |centre| -simd::squared_distance(x, centre) / self.squared_width;
        let mut weights = Vec::from_iter(self.centres.row_slices().map(logit));
        math::softmax(&mut weights);
        let dots =
            Vec::from_iter(self.offsets.row_slices().map(|offset| simd::dot(offset, gradient)));
        let mean = simd::dot(&weights, &dots);
        for ((centre, weight), dot) in self.centres.row_slices().zip(weights).zip(dots) {
            simd::add_scaled(gradient, -2.0 * weight * (dot - mean) / self.squared_width, centre);
        }
    }

    /// Subtracts the shift from the rows of `features` that `cells` lists.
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
