//! How far a panel's metacells are from the reference. Each cell is held against the states that
//! could have made it. Noise in those residuals cancels over a cluster, so a cluster that is still
//! off lies where the reference has no cells, or too few.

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

/// The states are rationed by this many cells, in this many rounds.
const CELLS: usize = 3000;
const ROUNDS: usize = 12;

/// The sample's effect has been removed from the `cells`.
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
    // States cover many markers less finely than a few, so the tolerance grows with their number.
    let spread = spread.max((units.len() as f32 / 2.0).sqrt());
    let values = Columns::new(&features, states.width).dense(&cells.rows, |x| x, progress)?;
    ration(&mut mixture, states, values.slice(s![..cells.count().min(CELLS), ..]), tuning);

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
        rule: Rule { noise: tuning.marker_noise, cohesion: tuning.marker_cohesion, least: 0.0 },
        best_states: best_states.concat(),
        features,
        excess,
    })
}

/// Lowers the share of any state that would explain far more of its label's cells in the sample than
/// in the reference. Most labels hold a few misgated cells, and five of those cannot vouch for
/// thousands. A label as a whole may grow freely, and so may each type that has no label.
fn ration(mixture: &mut Mixture, states: &States, cells: View, tuning: &Tuning) {
    let (mut chances, known) = (mixture.posterior(cells), mixture.shares.clone());
    let label = |&own: &usize| match states.type_labels[own] {
        0 => own,
        label => states.type_labels.len() + label,
    };
    let labels = members_of(&Vec::from_iter(states.types.iter().map(label)), 0);
    for _ in 0..ROUNDS {
        let (taken, mut cuts) = (chances.sum_axis(Axis(0)), known.clone());
        for own in &labels {
            let [label_taken, label_share] =
                [&taken, &known].map(|all| all.select(Axis(0), own).sum());
            let per_share =
                tuning.state_ration * (label_taken / label_share).max(cells.nrows() as f32);
            own.iter()
                .for_each(|&at| cuts[at] = ((1.0 + per_share * known[at]) / taken[at]).min(1.0));
        }
        mixture.shares *= &cuts;
        chances *= &cuts;
        chances /= &chances.sum_axis(Axis(1)).insert_axis(Axis(1));
    }
}
