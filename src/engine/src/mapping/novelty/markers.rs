//! Evidence of novelty from markers. A cell's residual is its values minus the posterior mean of
//! the states that it could have come from. Noise in the residuals cancels over a cluster, so a
//! cluster with a large mean residual lies where the reference has no cells, or too few.

use super::{Comparison, Rule};
use crate::compute::matrix::{self, View};
use crate::compute::parallel;
use crate::compute::simd;
use crate::compute::statistics::means_of;
use crate::compute::statistics::members_of;
use crate::mapping::expression::{Columns, Expression};
use crate::mapping::groups::Groups;
use crate::mapping::profiles::{argmax, blend, product};
use crate::mapping::reference::mixture::Mixture;
use crate::mapping::{States, Tuning};
use crate::{Progress, Result, RowMajor};
use ndarray::{Axis, aview1, s};

/// The number of cells, and of rounds, with which `cap_shares` adjusts the mixing weights.
const CELLS: usize = 3000;
const ROUNDS: usize = 12;

/// The sample's effect must have been removed from the `cells`.
pub fn compare(
    states: &States,
    cells: &Expression,
    groups: &Groups,
    tuning: &Tuning,
    progress: &Progress,
) -> Result<Comparison> {
    let features = cells.compared();
    let (mut mixture, units) = (Mixture::of(states, &features), states.units_of(&features));
    let spread = (mixture.moments().1 / aview1(&units).pow2()).mean().unwrap_or(1.0).sqrt();
    // States cover many dimensions less finely than a few, so the tolerance grows with the number
    // of markers.
    let spread = spread.max((units.len() as f32 / 2.0).sqrt());
    let values = Columns::new(&features, states.width).dense(&cells.rows, |x| x, progress)?;
    cap_shares(&mut mixture, states, values.slice(s![..cells.count().min(CELLS), ..]), tuning);

    let explain = |block: &[f32]| {
        let chances =
            mixture.posterior(matrix::view(block, block.len() / units.len(), units.len()));
        let expected = product(chances.view(), mixture.means.view()).into_values();
        progress.check().map(|()| (Vec::from_iter(chances.row_slices().map(argmax)), expected))
    };
    let blocks = values.values().chunks(matrix::BLOCK_ROWS * units.len());
    let (best_states, expected): (Vec<_>, Vec<_>) =
        parallel::try_map(blocks, explain)?.into_iter().unzip();
    let expected = matrix::from_values(cells.count(), units.len(), expected.concat());

    let (residuals, tolerance) =
        ((values - expected) / aview1(&units), tuning.marker_tolerance * spread);
    let excess = means_of(&residuals, &groups.metacells);
    let smoothed = blend(&blend(&residuals, &groups.neighbours), &groups.neighbours);
    Ok(Comparison {
        evidence: &excess / tolerance,
        local: smoothed.row_slices().map(|row| simd::dot(row, row).sqrt() / tolerance).collect(),
        rule: Rule {
            noise: tuning.marker_noise,
            cohesion: tuning.marker_cohesion,
            min_novelty: 0.0,
        },
        best_states: best_states.concat(),
        features,
        excess,
    })
}

/// Lowers the mixing weight of any state that would explain far more of its label's cells in the
/// sample than in the reference. Most labels hold a few misgated cells, and a state of five such
/// cells must not explain thousands. A label as a whole may grow freely, and so may each type that
/// has no label.
fn cap_shares(mixture: &mut Mixture, states: &States, cells: View, tuning: &Tuning) {
    let (mut chances, original) = (mixture.posterior(cells), mixture.shares.clone());
    let label = |&type_id: &usize| match states.type_labels[type_id] {
        0 => type_id,
        label => states.type_labels.len() + label,
    };
    let labels = members_of(&Vec::from_iter(states.types.iter().map(label)), 0);
    for _ in 0..ROUNDS {
        let (explained, mut factors) = (chances.sum_axis(Axis(0)), original.clone());
        for group in &labels {
            let [label_explained, label_share] =
                [&explained, &original].map(|all| all.select(Axis(0), group).sum());
            let per_share =
                tuning.max_state_growth * (label_explained / label_share).max(cells.nrows() as f32);
            group.iter().for_each(|&at| {
                factors[at] = ((1.0 + per_share * original[at]) / explained[at]).min(1.0)
            });
        }
        mixture.shares *= &factors;
        chances *= &factors;
        chances /= &chances.sum_axis(Axis(1)).insert_axis(Axis(1));
    }
}
