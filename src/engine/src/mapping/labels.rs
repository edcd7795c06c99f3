//! A sample's labels. Its cells are made to look like the reference's, the labellers read them, and
//! each cell's probabilities are averaged with its neighbours'.

use super::expression::{Columns, Expression, Row};
use super::profiles::{Weights, argmax, evenly};
use super::reference::labeller::Labeller;
use super::{States, Tuning};
use crate::compute::simd;
use crate::graph::neighbours::assign;
use crate::{Matrix, Progress, Result, RowMajor};
use serde::{Deserialize, Serialize};
use std::borrow::Cow;

#[derive(Deserialize, Serialize)]
pub struct Labels {
    /// The sample's median counts per cell over the reference's, or 1 for markers.
    depth: f32,
    /// The power to which probabilities are raised, so that a confidence means what it says.
    sharpness: f32,
    /// For each labeller: [cells, labels]
    pub probabilities: Vec<Matrix>,
}

impl Labels {
    /// The sample's effect has been removed from the `cells`. A labeller knows cells of the
    /// reference's depth, so shallow ones are first pooled up to it with their `neighbours`.
    pub fn new(
        (states, labellers): (&States, &[Labeller]),
        cells: &Expression,
        neighbours: &[Weights],
        tuning: &Tuning,
        progress: &Progress,
    ) -> Result<Self> {
        let mut labels = Self { depth: 1.0, sharpness: 1.0, probabilities: vec![] };
        if states.scale.has_rates() {
            labels.depth = cells.median_depth() / states.depth;
            // Pooled cells share their errors with their neighbours, and so are sure enough already.
            labels.sharpness += tuning.label_sharpening / labels.pooled() as f32;
        }
        let nearest = |own: &Weights| {
            evenly(&Vec::from_iter(own.iter().take(labels.pooled()).map(|link| link.0)))
        };
        labels.probabilities = if labels.pooled() > 1 && !labellers.is_empty() {
            let rows = cells.blends(&Vec::from_iter(neighbours.iter().map(nearest)), progress)?;
            labellers.iter().map(|own| own.apply(cells, &rows, 1.0, progress)).collect()
        } else {
            labels.read((states, labellers), cells, progress)
        }?;
        Ok(labels)
    }

    /// How many cells make up the depth of one of the reference's.
    pub fn pooled(&self) -> usize {
        (self.depth.recip().round() as usize).max(1)
    }

    /// For each labeller, [cells, labels], from each cell by itself. Deep cells are thinned.
    pub fn read(
        &self,
        (states, labellers): (&States, &[Labeller]),
        cells: &Expression,
        progress: &Progress,
    ) -> Result<Vec<Matrix>> {
        let rows = with_absent_markers(states, cells, progress)?;
        labellers.iter().map(|own| own.apply(cells, &rows, 1.0 / self.depth, progress)).collect()
    }

    /// One labeller's probabilities for a cell. The cell's `own` count for this `share`, and its
    /// neighbours' for the rest.
    pub fn elect(
        &self,
        labeller: usize,
        own: &[f32],
        share: f32,
        neighbours: &Weights,
    ) -> Vec<f32> {
        let mut tally = Vec::from_iter(own.iter().map(|p| p * share));
        for &(other, weight) in neighbours {
            let theirs = self.probabilities[labeller].row_slice(other);
            simd::add_scaled(&mut tally, (1.0 - share) * weight, theirs);
        }
        let most = tally[argmax(&tally)];
        let sharpen = |p: f32| simd::math::exp(self.sharpness * simd::math::ln(p / most + 1e-12));
        tally.iter_mut().for_each(|p| *p = sharpen(*p));
        let total = tally.iter().sum::<f32>();
        tally.into_iter().map(|odds| odds / total).collect()
    }

    /// The first labeller's label for a cell that was learned from, if there is a labeller.
    pub fn first_of(&self, cell: usize, neighbours: &Weights) -> Option<usize> {
        let own = self.probabilities.first()?.row_slice(cell);
        Some(argmax(&self.elect(0, own, OWN_SHARE, neighbours)) + 1)
    }
}

/// How much a cell's own probabilities count against its neighbours'.
pub const OWN_SHARE: f32 = 0.5;

/// The cells' rows, where a marker that was not measured is taken from each cell's nearest state.
fn with_absent_markers<'a>(
    states: &States,
    cells: &'a Expression,
    progress: &Progress,
) -> Result<Cow<'a, [Row]>> {
    let (present, absent): (Vec<_>, Vec<_>) =
        states.features.iter().partition(|&&marker| cells.present[marker]);
    if states.scale.has_rates() || absent.is_empty() {
        return Ok(Cow::Borrowed(&cells.rows));
    }
    let values = Columns::new(&present, states.width).dense(&cells.rows, |x| x, progress)?;
    let (nearest, levels) =
        (assign(&values, &states.levels(&present), progress)?, states.levels(&absent));
    let complete = |(row, state): (&Row, usize)| {
        let filled = absent.iter().zip(levels.row(state)).map(|(&at, &level)| (at as u32, level));
        row.iter().copied().chain(filled).collect()
    };
    Ok(Cow::Owned(cells.rows.iter().zip(nearest).map(complete).collect()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compute::matrix;
    use crate::mapping::fixtures::*;
    use crate::testing::assert_close;

    #[test]
    fn neighbours_can_outvote_a_cell_that_is_unsure() {
        let probabilities = vec![matrix::from_values(2, 2, vec![0.1, 0.9, 0.3, 0.7])];
        let labels = Labels { depth: 1.0, sharpness: 2.0, probabilities };
        let found = labels.elect(0, &[0.6, 0.4], 0.5, &evenly(&[0, 1]));
        assert_close(found[1], 0.36 / (0.36 + 0.16), 1e-4);
        assert_close(found[0] + found[1], 1.0, 1e-6);
    }

    #[test]
    fn an_absent_marker_is_filled_in_from_the_others() {
        let mut cells = panel(&types(8, 4), 2, |_, x| x);
        cells.present[0] = false;
        cells.rows.iter_mut().for_each(|row| _ = row.remove(0));
        let rows = with_absent_markers(&panel_states(), &cells, &Progress::default()).unwrap();
        for (cell, row) in rows.iter().enumerate() {
            let (marker, value) = row[MARKERS - 1];
            assert!(marker == 0 && (value - 4.0 * f32::from(cell % 4 == 0)).abs() < 1.0);
        }
    }
}
