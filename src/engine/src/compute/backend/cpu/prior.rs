//! The density of a Gaussian mixture.

use crate::compute::backend::Prior;
use crate::compute::matrix::{self};
use crate::compute::simd::{self, math, vectorised};
use crate::{Matrix, RowMajor};

impl Prior<Vec<f32>> {
    /// out[codes, components] = log weight + log N(code; component)
    pub fn log_joint(&self, codes: &[f32], out: &mut [f32]) {
        let Self { components, dims, .. } = *self;
        let rows = codes.len() / dims;
        // The codes are transposed to [dims, rows], so that every inner loop below is over cells.
        let codes = matrix::from_values(rows, dims, codes.to_vec()).transposed();
        let (mut white, mut squares) = (Matrix::zeros((dims, rows)), vec![0.0; rows]);
        let mut white_mean = vec![0.0; dims];
        for (component, peak) in self.peaks.iter().enumerate() {
            let whitener = matrix::view(&self.whiteners[component * dims * dims..], dims, dims);
            let mean = matrix::view(&self.means[component * dims..], 1, dims);
            simd::product(mean, whitener, &mut white_mean);
            simd::lower_product(whitener.t(), codes.view(), white.values_mut());
            vectorised!({
                squares.fill(0.0);
                for (row, mean) in white.row_slices().zip(&white_mean) {
                    for (square, value) in squares.iter_mut().zip(row) {
                        *square += (value - mean) * (value - mean);
                    }
                }
            });
            for (out, square) in out[component..].iter_mut().step_by(components).zip(&squares) {
                *out = peak - 0.5 * square;
            }
        }
    }

    /// log p(z) for each of codes[rows, dims].
    pub fn log_density(&self, codes: &[f32]) -> Vec<f32> {
        let mut joint = vec![0.0; codes.len() / self.dims * self.components];
        self.log_joint(codes, &mut joint);
        joint.chunks_exact_mut(self.components).map(|row| vectorised!(math::softmax(row))).collect()
    }
}
