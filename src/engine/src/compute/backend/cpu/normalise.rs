//! Batch normalisation, over groups of [`NORM_ROWS`] rows.

use crate::compute::nn::{NORM_FLOOR, NORM_ROWS};
use crate::compute::simd::vectorised;

/// The number of units that are processed together, with their statistics on the stack.
const STRIP: usize = 64;

/// y = (x − mean) / sd
pub fn forward(units: usize, x: &[f32], y: &mut [f32]) {
    vectorised!({
        for strip in strips(x.len() / units, units) {
            let (mean, scale) = strip.statistics(x);
            strip.visit(
                #[inline(always)]
                |unit, at| y[at] = (x[at] - mean[unit]) * scale[unit],
            );
        }
    });
}

/// dx = (dy − mean(dy) − y · mean(dy · y)) / sd
pub fn backward(units: usize, x: &[f32], dy: &[f32], dx: &mut [f32]) {
    vectorised!({
        for strip in strips(x.len() / units, units) {
            let (mean, scale) = strip.statistics(x);
            let y = |unit: usize, at: usize| (x[at] - mean[unit]) * scale[unit];
            let (mean_dy, mean_dy_y) =
                (strip.mean(|_, at| dy[at]), strip.mean(|unit, at| dy[at] * y(unit, at)));
            strip.visit(
                #[inline(always)]
                |unit, at| {
                    dx[at] = (dy[at] - mean_dy[unit] - y(unit, at) * mean_dy_y[unit]) * scale[unit]
                },
            );
        }
    });
}

/// Up to [`STRIP`] adjacent units, over one group of rows.
struct Strip {
    /// The index in the buffer of the strip's first value.
    first: usize,
    rows: usize,
    /// The number of units from the strip's first to the end of the row.
    width: usize,
    row_step: usize,
}

fn strips(rows: usize, units: usize) -> impl Iterator<Item = Strip> {
    (0..rows).step_by(NORM_ROWS).flat_map(move |row| {
        (0..units).step_by(STRIP).map(move |unit| Strip {
            first: row * units + unit,
            rows: NORM_ROWS.min(rows - row),
            width: units - unit,
            row_step: units,
        })
    })
}

impl Strip {
    /// Calls `action(unit within the strip, index in the buffer)` for each value.
    #[inline(always)]
    fn visit(&self, mut action: impl FnMut(usize, usize)) {
        for row in 0..self.rows {
            for unit in 0..self.width.min(STRIP) {
                action(unit, self.first + row * self.row_step + unit);
            }
        }
    }

    #[inline(always)]
    fn mean(&self, term: impl Fn(usize, usize) -> f32) -> [f32; STRIP] {
        let mut sums = [0.0; STRIP];
        self.visit(
            #[inline(always)]
            |unit, at| sums[unit] += term(unit, at),
        );
        sums.map(|sum| sum / self.rows as f32)
    }

    /// Each unit's mean, and one over its standard deviation.
    #[inline(always)]
    fn statistics(&self, x: &[f32]) -> ([f32; STRIP], [f32; STRIP]) {
        let mean = self.mean(|_, at| x[at]);
        let variance = self.mean(|unit, at| (x[at] - mean[unit]).powi(2));
        (mean, variance.map(|variance| 1.0 / (variance + NORM_FLOOR).sqrt()))
    }
}
