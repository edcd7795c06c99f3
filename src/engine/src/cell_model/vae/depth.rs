//! Removes the effect of sequencing depth from a count likelihood's scores.
//!
//! Every molecule adds to a cell's *surprise*, −log p(x), so log p(x) mostly counts molecules. Both
//! the mean and the spread of log surprise are regressed on a cell's depth, and the standardised
//! residual is what gets ranked.

use crate::cell_model::preprocess::Reader;
use crate::compute::matrix::{self, BLOCK_ROWS};
use crate::compute::simd;
use crate::{Matrix, Progress, Result, RowMajor};
use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

const COVARIATES: usize = 4;

/// Regression coefficients, one for each column of [`depths`].
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct DepthTrend {
    /// Predicts log surprise.
    pub mean: Vec<f32>,
    /// Predicts the log of the absolute residual from that mean.
    pub log_spread: Vec<f32>,
}

/// Returns the covariates, [cells, 4]: an intercept, then log(1 + x) of the library size, of the
/// total count in the modelled genes, and of the number of those genes detected.
pub fn depths(reader: &Reader, cells: &[usize], progress: &Progress) -> Result<Matrix> {
    let scratch = || Matrix::zeros((BLOCK_ROWS, reader.width()));
    matrix::from_blocks((cells.len(), COVARIATES), progress, scratch, |counts, block, out| {
        reader.read_raw(&cells[block.clone()], counts.values_mut());
        let cells = counts.row_slices().zip(reader.libraries(&cells[block]));
        for (out, (counts, library)) in out.chunks_exact_mut(COVARIATES).zip(cells) {
            let detected = counts.iter().filter(|&&count| count > 0.0).count() as f32;
            let modelled = simd::sum(counts);
            out.copy_from_slice(&[1.0, library.ln_1p() as f32, modelled.ln_1p(), detected.ln_1p()]);
        }
    })
}

impl DepthTrend {
    pub fn fit(depths: &Matrix, log_lik: &[f32]) -> Self {
        let surprise: Vec<f32> = log_lik.iter().map(|&x| log_surprise(x)).collect();
        let mean = least_squares(depths, &surprise);
        let log_error =
            |(depth, y): (&[f32], &f32)| ((y - simd::dot(depth, &mean)).abs() + 1e-3).ln();
        let log_errors: Vec<f32> = depths.row_slices().zip(&surprise).map(log_error).collect();
        Self { log_spread: least_squares(depths, &log_errors), mean }
    }

    /// Returns each cell's standardised residual. Higher is more familiar, as with log p(x).
    pub fn correct(&self, depths: &Matrix, log_lik: &[f32]) -> Vec<f32> {
        let score = |(depth, &log_lik): (&[f32], &f32)| {
            let residual = simd::dot(depth, &self.mean) - log_surprise(log_lik);
            residual * simd::math::exp(-simd::dot(depth, &self.log_spread))
        };
        depths.row_slices().zip(log_lik).map(score).collect()
    }
}

fn log_surprise(log_lik: f32) -> f32 {
    (-log_lik).max(0.0).ln_1p()
}

/// A slight ridge on the slopes copes with identical covariates, as when all genes are modelled.
fn least_squares(x: &Matrix, y: &[f32]) -> Vec<f32> {
    let x = DMatrix::from_row_slice(x.nrows(), x.ncols(), x.values()).cast::<f64>();
    let ridge =
        DMatrix::from_fn(COVARIATES, COVARIATES, |i, j| if i == j && i > 0 { 1e-2 } else { 0.0 });
    let solution = (x.tr_mul(&x) + ridge).lu().solve(&x.tr_mul(&DVector::from_row_slice(y).cast()));
    solution.expect("the ridge makes it positive definite").iter().map(|&b| b as f32).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compute::random;
    use crate::testing::assert_close;

    #[test]
    fn shallow_and_deep_cells_score_alike() {
        let (rng, depth) = (&mut random::seeded(1), |cell: usize| 5.0 + cell as f32 / 2000.0);
        let depths =
            Matrix::from_shape_fn(
                (8000, COVARIATES),
                |(cell, col)| if col == 0 { 1.0 } else { depth(cell) },
            );
        let log_lik =
            |cell| -(0.8 * depth(cell) + (-0.4 * depth(cell)).exp() * random::normal(rng)).exp();
        let log_lik: Vec<f32> = (0..8000).map(log_lik).collect();
        let scores = DepthTrend::fit(&depths, &log_lik).correct(&depths, &log_lik);
        let mut sorted = scores.clone();
        sorted.sort_by(f32::total_cmp);
        for quarter in scores.chunks(2000) {
            let flagged = quarter.iter().filter(|&&score| score < sorted[400]).count();
            assert_close(flagged as f32 / 2000.0, 0.05, 0.015);
        }
    }
}
