//! An increasing piecewise-linear curve, from one marker's measured values to the reference's.

use crate::compute::statistics::quantile;
use crate::mapping::expression::Row;
use nalgebra::{SMatrix, SVector};
use serde::{Deserialize, Serialize};

/// Four segments let the negative and the positive peak move separately, each with its own width.
const SEGMENTS: usize = 4;
/// Rounds of coordinate ascent in one refit. A refit starts from the previous one's result.
const SWEEPS: usize = 30;

type Terms = SVector<f32, { SEGMENTS + 1 }>;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Curve {
    /// The lower end of the reference's values.
    floor: f32,
    /// Where the first segment starts, and the length of every segment. Outside the segments the
    /// slope is 1.
    start: f32,
    length: f32,
    /// Each segment's slope minus 1, followed by how far the curve moves the value `start`.
    changes: [f32; SEGMENTS + 1],
}

/// Raises the marker that is furthest below its floor to that floor. Overcompensated spillover
/// leaves a tail of negative values, which to a cytometrist are all just negative. It spoils one
/// marker of a cell, whereas a cell that is low in several may be of a new type.
pub fn raise_lowest(curves: &[Curve], row: &mut Row) {
    let shortfall = |(entry, curve): &(&mut (u32, f32), &Curve)| curve.floor - entry.1;
    let lowest = row.iter_mut().zip(curves).max_by(|a, b| shortfall(a).total_cmp(&shortfall(b)));
    if let Some(((_, value), curve)) = lowest {
        *value = value.max(curve.floor);
    }
}

impl Curve {
    /// The identity, with no segments yet.
    pub fn above(floor: f32) -> Self {
        Self { floor, start: 0.0, length: 0.0, changes: [0.0; SEGMENTS + 1] }
    }

    /// Lays the segments evenly over all but the extremes of the measured `values`.
    pub fn span(&mut self, values: &[f32]) {
        let [low, high] = [0.005, 0.995].map(|share| quantile(values.iter().copied(), share));
        (self.start, self.length) = (low, (high - low) / SEGMENTS as f32);
    }

    /// Makes the curve the straight line of this slope that takes `from` to `to`.
    pub fn straighten(&mut self, slope: f32, from: f32, to: f32) {
        self.changes = [slope - 1.0; SEGMENTS + 1];
        self.changes[SEGMENTS] = to + slope * (self.start - from) - self.start;
    }

    #[inline(always)]
    pub fn corrected(&self, value: f32) -> f32 {
        value + self.terms(value).dot(&Terms::from(self.changes))
    }

    /// The segment that holds the value, if any does.
    #[inline(always)]
    fn segment(&self, value: f32) -> Option<usize> {
        let position = (value - self.start) / self.length;
        (0.0..SEGMENTS as f32).contains(&position).then_some(position as usize)
    }

    #[inline(always)]
    pub fn slope(&self, value: f32) -> f32 {
        self.segment(value).map_or(1.0, |segment| 1.0 + self.changes[segment])
    }

    /// The basis functions that `changes` multiplies: for each segment, the length of it that lies
    /// below the value, and then a constant 1.
    #[inline(always)]
    fn terms(&self, value: f32) -> Terms {
        let below =
            |segment| (value - self.start - segment as f32 * self.length).clamp(0.0, self.length);
        Terms::from_fn(|term, _| if term < SEGMENTS { below(term) } else { 1.0 })
    }

    /// The log density of a gamma prior on the slopes, relative to slopes of 1.
    pub fn log_prior(&self) -> f32 {
        self.changes[..SEGMENTS].iter().map(|change| change.ln_1p() - change).sum()
    }

    /// Maximises Σ (weight · log slope + pull · move − ½ precision · move²) + prior · `log_prior`.
    /// Each cell gives [value, weight, pull, precision], and its move is its corrected value minus
    /// its value. The log slope is the curve's log Jacobian, which stops a fit from squashing cells
    /// together.
    pub fn refit(&mut self, cells: impl Iterator<Item = [f32; 4]>, prior: f32) {
        let mut curvature = SMatrix::<f32, { SEGMENTS + 1 }, { SEGMENTS + 1 }>::zeros();
        let (mut pulls, mut weights) = (Terms::zeros(), [prior; SEGMENTS]);
        for [value, weight, pull, precision] in cells {
            let terms = self.terms(value);
            curvature += terms * (terms * precision).transpose();
            pulls += terms * pull;
            self.segment(value).into_iter().for_each(|segment| weights[segment] += weight);
        }
        for term in (0..=SEGMENTS).rev().cycle().take(SWEEPS * (SEGMENTS + 1)) {
            self.changes[term] = 0.0;
            let diagonal = curvature[(term, term)];
            let pull = pulls[term] - curvature.column(term).dot(&Terms::from(self.changes));
            self.changes[term] = if term == SEGMENTS {
                pull / diagonal
            } else {
                // The positive root of diagonal · slope² − linear · slope − weight.
                let (linear, weight) =
                    (f64::from(pull + diagonal - prior), f64::from(weights[term]));
                let root = (linear * linear + 4.0 * f64::from(diagonal) * weight).sqrt();
                ((2.0 * weight / (root - linear)) as f32).max(1e-3) - 1.0
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_close;

    #[test]
    fn a_refit_reaches_the_maximum_that_finite_differences_show() {
        let values = Vec::from_iter((0..200).map(|at| at as f32 / 50.0));
        let pull = |x: f32| 3.0 * (x.sin() - 0.3);
        let mut curve = Curve::above(0.0);
        curve.span(&values);
        (0..20).for_each(|_| curve.refit(values.iter().map(|&x| [x, 0.7, pull(x), 3.0]), 5.0));
        let objective = |curve: &Curve| {
            let term = |&x: &f32| {
                let moved = curve.corrected(x) - x;
                f64::from(0.7 * curve.slope(x).ln() + pull(x) * moved - 1.5 * moved * moved)
            };
            values.iter().map(term).sum::<f64>() + f64::from(5.0 * curve.log_prior())
        };
        for (term, step) in (0..=SEGMENTS).flat_map(|term| [(term, -0.01), (term, 0.01)]) {
            let mut other = curve.clone();
            other.changes[term] += step;
            assert!(objective(&other) < objective(&curve));
        }
    }

    #[test]
    fn a_straightened_curve_is_that_line() {
        let mut curve = Curve::above(0.0);
        curve.span(&[0.0, 10.0]);
        curve.straighten(0.5, 4.0, 1.0);
        assert_close(curve.corrected(8.0), 3.0, 1e-5);
    }

    #[test]
    fn only_the_marker_furthest_below_its_floor_is_raised() {
        let mut row = vec![(0, -2.0), (1, -20.0), (2, 3.0)];
        raise_lowest(&vec![Curve::above(-1.0); 3], &mut row);
        assert_eq!(row, [(0, -2.0), (1, -1.0), (2, 3.0)]);
    }
}
