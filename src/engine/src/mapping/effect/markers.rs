//! Estimates the effect on markers, as one curve per marker: the curves under which the sample is
//! likeliest to have come from the reference's states. They are fitted by expectation–maximisation.

use super::Effect;
use super::curve::{Curve, raise_lowest};
use crate::compute::parallel;
use crate::compute::random::Rng;
use crate::compute::simd::{self, math};
use crate::compute::statistics::quantile;
use crate::mapping::expression::{Columns, Expression};
use crate::mapping::reference::mixture::Mixture;
use crate::mapping::{States, Tuning};
use crate::{Matrix, Progress, Result, RowMajor};
use ndarray::{Array1, Axis, aview1};

/// The size of the fit: its cells, the mixture's components, and its rounds.
const CELLS: usize = 3000;
const COMPONENTS: usize = 100;
const ROUNDS: usize = 15;
/// The prior share of cells that are of no known type. Its value matters little, since the
/// likelihoods dominate.
const UNKNOWN: f32 = 0.05;
/// A marker with a negative and a positive peak in the reference has a total variance of at least
/// about this many times its variance within a state. Below that, its slopes could only be learned
/// from novel cells, which they would squash onto the known ones, so the slopes get a stronger
/// prior.
const BIMODAL: f32 = 3.0;

pub fn fit(
    states: &States,
    cells: &Expression,
    tuning: &Tuning,
    rng: &mut Rng,
    progress: &Progress,
) -> Result<Effect> {
    let markers = cells.compared();
    let mixture = Mixture::of(states, &markers);
    let mut curves = Vec::from_iter(mixture.floors().into_iter().map(Curve::above));
    let mut rows = cells.rows[..cells.count().min(CELLS)].to_vec();
    rows.iter_mut().for_each(|row| raise_lowest(&curves, row));
    let values = Columns::new(&markers, states.width).dense(&rows, |x| x, progress)?;
    let by_marker = values.transposed();
    curves.iter_mut().zip(by_marker.row_slices()).for_each(|(curve, row)| curve.span(row));

    let (mean, variance) = mixture.moments();
    let sample_variance = values.var_axis(Axis(0), 0.0);
    let unit_variance = aview1(&states.units_of(&markers)).pow2();
    let spread =
        |variance: &Array1<f32>| (variance / &unit_variance).mean().unwrap_or(1.0).max(1.0);
    let range =
        |row: &[f32]| quantile(row.iter().copied(), 1.0) - quantile(row.iter().copied(), 0.0);
    // A uniform density of variance v has the range √(12 v). Each marker's range is at least that
    // for the reference's variance, so that a sorted sample's is not too narrow.
    let ranges = by_marker
        .row_slices()
        .zip(&variance)
        .map(|(row, reference)| range(row).max((12.0 * reference).sqrt()).ln());
    let problem = Problem {
        mixture: mixture.coarse(COMPONENTS, rng, progress)?,
        move_precision: 1.0
            / spread(&variance).min(4.0 * spread(&sample_variance))
            / &unit_variance,
        slope_priors: (&variance / &unit_variance).mapv(|spread| {
            tuning.slope_prior * rows.len() as f32 * (BIMODAL / spread.max(0.5)).max(1.0).powi(2)
        }),
        unknown: UNKNOWN.ln() - ranges.sum::<f32>(),
        by_marker,
    };
    // The fit finds a local optimum, which after a large drift is the wrong one. So it is also
    // started from straight lines that give the sample the reference's means and variances.
    let mut straight = curves.clone();
    for (at, (curve, sample_mean)) in
        straight.iter_mut().zip(values.centre_and_spread().0).enumerate()
    {
        let slope =
            (variance[at] / (sample_variance[at] + unit_variance[at])).sqrt().clamp(0.5, 2.0);
        curve.straighten(slope, sample_mean, mean[at]);
    }
    let (from_identity, from_straight) =
        parallel::join(|| problem.solve(curves, progress), || problem.solve(straight, progress));
    let (from_identity, from_straight) = (from_identity?, from_straight?);
    let curves = if from_straight.1 > from_identity.1 { from_straight.0 } else { from_identity.0 };
    Ok(Effect::Curves { curves })
}

struct Problem {
    mixture: Mixture,
    /// [markers, cells], as measured.
    by_marker: Matrix,
    /// For each marker, the precision of a normal prior on how far the curve moves a cell. A cell
    /// is expected to move by less than types lie apart, and in a sample of one type by about twice
    /// the sample's standard deviation.
    move_precision: Array1<f32>,
    /// For each marker, how many cells the prior on its slopes is worth.
    slope_priors: Array1<f32>,
    /// The log density of a cell of no known type. It is uniform over the measured values, so that
    /// it has no Jacobian, which would otherwise reward stretching without end.
    unknown: f32,
}

impl Problem {
    /// The fitted curves, and their log posterior.
    fn solve(&self, mut curves: Vec<Curve>, progress: &Progress) -> Result<(Vec<Curve>, f32)> {
        let (mut mixture, mut posterior) = (self.mixture.clone(), 0.0);
        let (markers, cells) = self.by_marker.dim();
        for _ in 0..ROUNDS {
            let (mut corrected, mut log_slopes) = (self.by_marker.clone(), vec![0.0; cells]);
            posterior =
                self.slope_priors.dot(&Array1::from_iter(curves.iter().map(Curve::log_prior)));
            for (at, curve) in curves.iter().enumerate() {
                for (x, log_slope) in corrected.row_slice_mut(at).iter_mut().zip(&mut log_slopes) {
                    let measured = std::mem::replace(x, curve.corrected(*x));
                    *log_slope += math::ln(curve.slope(measured));
                    posterior -= self.move_precision[at] * (*x - measured).powi(2) / 2.0;
                }
            }

            // E step: each cell's probability of being of a known type, and of each component.
            let (mut shares, mut weights) = mixture.log_densities(corrected.t());
            let (mut p_known, mut totals) = (vec![0.0; cells], vec![0.0; mixture.count()]);
            for cell in 0..cells {
                let shares = shares.row_slice_mut(cell);
                let log_odds =
                    simd::vectorised!(math::softmax(shares)) + log_slopes[cell] - self.unknown;
                posterior += math::softplus(log_odds);
                p_known[cell] = math::sigmoid(log_odds);
                simd::add_scaled(&mut totals, p_known[cell], shares);
                let weights = weights.row_slice_mut(cell).iter_mut().zip(shares);
                weights.for_each(|(weight, share)| *weight *= *share * p_known[cell]);
            }
            // The sample's proportions differ from the reference's, but it is only safe to move the
            // mixing weights halfway to them.
            let totals = aview1(&totals).mapv(|total| total / cells as f32);
            mixture.shares = (totals + &self.mixture.shares) / 2.0;

            // M step: each marker's curve is refitted separately.
            let (precisions, targets) = mixture.pulls(&weights);
            parallel::each(curves.iter_mut().zip(0..markers), |(curve, at)| {
                let [values, precisions, targets] =
                    [&self.by_marker, &precisions, &targets].map(|all| all.row_slice(at));
                let cells = (0..cells).map(|cell| {
                    let pull = targets[cell] - precisions[cell] * values[cell];
                    [values[cell], p_known[cell], pull, precisions[cell] + self.move_precision[at]]
                });
                curve.refit(cells, self.slope_priors[at]);
            });
            progress.check()?;
        }
        Ok((curves, posterior))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compute::random;
    use crate::mapping::fixtures::*;

    /// For each type, the root mean square of what is left of the drift in its cells.
    fn left_over(types: &[usize], drift: impl Fn(usize, f32) -> f32) -> Vec<f32> {
        let (truth, mut cells) = (panel(types, 2, |_, x| x), panel(types, 2, drift));
        let (tuning, rng) = (&Tuning::default(), &mut random::seeded(1));
        fit(&panel_states(), &cells, tuning, rng, &Progress::default()).unwrap().remove(&mut cells);
        let of_type = |group: Vec<usize>| {
            let pairs =
                group.iter().flat_map(|&cell| cells.rows[cell].iter().zip(&truth.rows[cell]));
            (pairs.map(|(a, b)| (a.1 - b.1).powi(2)).sum::<f32>() / (MARKERS * group.len()) as f32)
                .sqrt()
        };
        crate::compute::statistics::members_of(types, 0).into_iter().map(of_type).collect()
    }

    #[test]
    fn a_negative_peak_that_rises_and_a_positive_one_that_falls_are_put_back() {
        // The drift is 0.8 in two markers of three, or 0.65 in all.
        let bend = |x: f32| x + 0.8 - 0.8 * (x - 1.0).clamp(0.0, 2.0);
        let left = left_over(&types(2000, 4), |marker, x| if marker < 8 { bend(x) } else { x });
        assert!(left.iter().all(|&error| error < 0.25), "{left:?}");
    }

    #[test]
    fn a_novel_type_is_not_squashed_onto_the_known_ones() {
        let left = left_over(&[types(1000, 5), vec![4; 600]].concat(), |_, x| x + 0.5);
        assert!(left.iter().all(|&error| error < 0.25), "{left:?}");
    }
}
