//! Batch normalisation, over groups of [`NORM_ROWS`] rows.

use crate::compute::nn::{NORM_FLOOR, NORM_ROWS};
use crate::compute::simd::vectorised;

/// Units that are taken together, with their statistics on the stack.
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
            let (shift, tilt) =
                (strip.mean(|_, at| dy[at]), strip.mean(|unit, at| dy[at] * y(unit, at)));
            strip.visit(
                #[inline(always)]
                |unit, at| dx[at] = (dy[at] - shift[unit] - y(unit, at) * tilt[unit]) * scale[unit],
            );
        }
    });
}

/// Some units of one group of rows.
struct Strip {
    first: usize,
    rows: usize,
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
    /// Calls `see(unit within the strip, place in the buffer)`.
    #[inline(always)]
    fn visit(&self, mut see: impl FnMut(usize, usize)) {
        for row in 0..self.rows {
            for unit in 0..self.width.min(STRIP) {
                see(unit, self.first + row * self.row_step + unit);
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
