//! For a panel of markers: one drift of each for the whole sample, and what is left in each pool.
//!
//! Every cell is held against its nearest state. The noise in those residuals cancels over a pool,
//! so a pool that is still off is somewhere the reference has no cells.

use super::Comparison;
use crate::compute::simd;
use crate::compute::statistics::quantile;
use crate::graph::neighbours::assign;
use crate::mapping::expression::{Columns, Expression};
use crate::mapping::pools::Pools;
use crate::mapping::profiles::{alike, top_mean};
use crate::mapping::{Effect, States};
use crate::{Matrix, Progress, Result, RowMajor};
use ndarray::{Array1, Axis};

/// The drift is fitted to this many pools.
const POOLS: usize = 300;
const ROUNDS: usize = 10;
/// A sample with less than this share of the reference's variance is taken to be sorted.
const SORTED: f32 = 0.15;
/// How far a known pool's two furthest markers may be off, in units, when there is no noise.
const TOLERANCE: f32 = 0.6;

/// measured = gain · true + offset, in units, for each marker.
#[derive(Clone)]
struct Drift {
    gain: Array1<f32>,
    offset: Array1<f32>,
}

impl Drift {
    fn removed(&self, levels: &Matrix) -> Matrix {
        (levels - &self.offset) / &self.gain
    }
}

/// Whether a group's mean excess is beyond tolerance. The tails of a known type are each a little
/// off, but in no marker that they share.
pub fn stands_out(excess: &[f32]) -> bool {
    furthest(excess) > TOLERANCE
}

fn furthest(excess: &[f32]) -> f32 {
    top_mean::<2>(excess.iter().map(|x| x.abs()))
}

pub fn compare(
    states: &States,
    cells: &Expression,
    pools: &Pools,
    progress: &Progress,
) -> Result<Comparison> {
    let features = Vec::from_iter(states.features.iter().copied().filter(|&at| cells.present[at]));
    let levels = states.in_units(states.levels(&features), &features);
    let values = Columns::new(&features, states.width).dense(&cells.rows, |x| x, progress)?;
    let values = states.in_units(values, &features);
    let drift = Panel::new(states, &levels, &values, pools, progress)?.drift()?;

    let corrected = drift.removed(&values);
    let homes = assign(&corrected, &levels, progress)?;
    let expected = pools.blend(&levels, &homes, progress)?;
    let residuals =
        (&corrected - levels.select_rows(&homes)) / states.scatter(&features).select_rows(&homes);
    let excess = pools.means(&residuals, progress)?;

    // Variances of a pool's mean residual: from its cells, from their states, and from any drift
    // that is left. The last shows in most markers of most pools, as a new type does not.
    let of_states =
        Matrix::from_shape_fn((states.count(), 1), |(at, _)| 1.0 / states.sizes[at] as f32);
    let noise = pools
        .blend(&of_states, &homes, progress)?
        .into_values()
        .into_iter()
        .zip(pools.variances(|_| 1.0));
    let middle = |row: &[f32]| quantile(row.iter().map(|x| x.abs()), 0.5);
    let left = 3.0 * quantile(excess.row_slices().map(middle), 0.3).min(0.5);
    let novelty = excess.row_slices().zip(noise).map(|(row, (of_states, of_cells))| {
        furthest(row) / (TOLERANCE.powi(2) + of_states + of_cells + left * left).sqrt()
    });

    let (units, mut effect) = (states.units_of(&features), Effect::none(states.width));
    for (at, &marker) in features.iter().enumerate() {
        (effect.gain[marker], effect.offset[marker]) =
            (drift.gain[at], drift.offset[at] * units[at]);
    }
    let shifts = (values - corrected).centre_and_spread().0;
    Ok(Comparison { novelty: novelty.collect(), effect, features, shifts, homes, expected, excess })
}

/// Some pools of a sample, and the states that they are to lie on. All is in units.
struct Panel<'a> {
    /// [states, markers]
    levels: &'a Matrix,
    /// Each state's share of the reference.
    shares: Array1<f32>,
    /// [cells, markers], of the pools' cells.
    values: Matrix,
    pools: Pools,
    /// [pools, markers]
    observed: Matrix,
    /// Each pool's. A common population has more than a rare one, but far from in proportion.
    says: Array1<f32>,
    progress: &'a Progress,
}

impl<'a> Panel<'a> {
    fn new(
        states: &States,
        levels: &'a Matrix,
        values: &Matrix,
        pools: &Pools,
        progress: &'a Progress,
    ) -> Result<Self> {
        let (pools, cells) = pools.some(POOLS);
        let values = values.select_rows(&cells);
        let observed = pools.means(&values, progress)?;
        let mut says = Array1::zeros(pools.count());
        for own in alike(&observed, states.apart(), progress)? {
            own.iter().for_each(|&pool| says[pool] = (own.len() as f32).powf(-0.5));
        }
        let sizes = Array1::from_iter(states.sizes.iter().map(|&size| size as f32));
        Ok(Self {
            levels,
            shares: &sizes / sizes.sum(),
            values,
            pools,
            observed,
            says: &says / says.sum(),
            progress,
        })
    }

    fn drift(&self) -> Result<Drift> {
        let markers = self.levels.ncols();
        let none = Drift { gain: Array1::ones(markers), offset: Array1::zeros(markers) };
        let (mean, variance) = moments(self.levels, &self.shares);
        if moments(&self.observed, &self.says).1.sum() < SORTED * variance.sum() {
            // One population cannot tell a drift from its being another. A drift moves many markers
            // a little, and a new type a few by much, so only the former is removed.
            let offset = weighted_mean(&(&self.observed - self.expected(&none)?), &self.says);
            let limit = (3.0 * quantile(offset.iter().map(|x| x.abs()), 0.5)).min(2.0);
            return Ok(Drift { offset: offset.clamp(-limit, limit), ..none });
        }
        // Matching finds the nearest drift that fits, which for a large one is the wrong one. So it
        // also starts from the drift that would give the sample the reference's means and spreads.
        let (own_mean, own_variance) = moments(
            &self.values,
            &Array1::from_elem(self.values.nrows(), 1.0 / self.values.nrows() as f32),
        );
        let gain = (own_variance / (variance + 1.0)).sqrt().clamp(0.5, 2.0);
        let alike = Drift { offset: own_mean - &gain * mean, gain };
        let (near, far) = (self.refine(none)?, self.refine(alike)?);
        Ok(if self.cost(&far)? < self.cost(&near)? { far } else { near })
    }

    /// [pools, markers]: the mean of each pool's cells' nearest states.
    fn expected(&self, drift: &Drift) -> Result<Matrix> {
        let homes = assign(&drift.removed(&self.values), self.levels, self.progress)?;
        self.pools.blend(self.levels, &homes, self.progress)
    }

    /// Each pool's mean squared error, halfway between the two scales so as to favour no gain.
    fn misfits(&self, drift: &Drift, expected: &Matrix) -> Array1<f32> {
        let errors = &self.observed - (expected * &drift.gain + &drift.offset);
        (errors.pow2() / &drift.gain).sum_axis(Axis(1)) / expected.ncols() as f32
    }

    /// Regresses the pools on their states, with little weight for those that fit badly.
    fn refine(&self, mut drift: Drift) -> Result<Drift> {
        for _ in 0..ROUNDS {
            let expected = self.expected(&drift)?;
            let misfits = self.misfits(&drift, &expected);
            let usual = quantile(misfits.iter().copied(), 0.25).max(0.01);
            let weights = &self.says / (1.0 + misfits / usual);
            let weights = &weights / weights.sum();
            let (changes, (mean, variance)) =
                (&self.observed - &expected, moments(&expected, &weights));
            // The constant holds the gain at 1 for a marker that hardly varies.
            let stretch =
                weighted_mean(&((expected - &mean) * &changes), &weights) / (variance + 0.5);
            drift.gain = (stretch + 1.0).clamp(0.25, 4.0);
            drift.offset = weighted_mean(&changes, &weights) - (&drift.gain - 1.0) * mean;
        }
        Ok(drift)
    }

    /// A heavy-tailed misfit, with a little against large drifts to settle a tie. A new population
    /// costs the same however far off it is, or a drift that drew it in would be preferred.
    fn cost(&self, drift: &Drift) -> Result<f32> {
        let misfits = (self.misfits(drift, &self.expected(drift)?).clamp(0.0, 2.0) + 0.03).ln();
        let size = (&self.observed - drift.removed(&self.observed)).pow2().mean().unwrap_or(0.0);
        Ok(misfits.dot(&self.says) + 0.2 * size.ln_1p())
    }
}

fn weighted_mean(rows: &Matrix, weights: &Array1<f32>) -> Array1<f32> {
    let mut mean = vec![0.0; rows.ncols()];
    rows.row_slices()
        .zip(weights)
        .for_each(|(row, &weight)| simd::add_scaled(&mut mean, weight, row));
    mean.into()
}

/// Each column's mean and variance, under weights that sum to 1.
fn moments(rows: &Matrix, weights: &Array1<f32>) -> (Array1<f32>, Array1<f32>) {
    let mean = weighted_mean(rows, weights);
    let variance = weighted_mean(&(rows - &mean).pow2(), weights);
    (mean, variance)
}
