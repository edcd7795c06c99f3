//! Finds channels that were not stained: they are dark even in cells that should be bright, judging
//! by the other markers.

use super::cells::FEWEST_MARKERS;
use crate::compute::statistics::quantile;
use crate::mapping::expression::{Columns, Expression};
use crate::mapping::profiles::{product, select_columns, top_mean};
use crate::mapping::reference::mixture::Mixture;
use crate::mapping::{FEWEST_CELLS, States};
use crate::{Progress, Result, RowMajor};
use ndarray::Axis;

/// The most cells that are examined: enough to hold a few of any type that is 1 in 200.
const CELLS: usize = 4000;
/// An input with more features than this is not a cytometry panel, and is not checked.
const MAX_CHANNELS: usize = 100;
/// A channel is dark if 99.9% of its signals are below this share of its brightest state's.
const DARK: f32 = 0.5;
/// A cell should be bright if its expected signal is above this share of the brightest state's.
const BRIGHT: f32 = 0.6;

/// Returns the unstained markers, as indices among the reference's features.
pub fn find(states: &States, cells: &Expression, progress: &Progress) -> Result<Vec<usize>> {
    let (markers, rows) = (cells.compared(), &cells.rows[..cells.count().min(CELLS)]);
    if markers.len() > MAX_CHANNELS {
        return Ok(vec![]);
    }
    let columns = Columns::new(&markers, states.width);
    let values = columns.dense(rows, |x| x, progress)?;
    let blank = columns.dense(std::slice::from_ref(&cells.blank), |x| x, progress)?;
    // From here on 0 is no signal, and 1 is the reference's brightest state.
    let levels = states.levels(&markers) - &blank;
    let tops = levels.fold_axis(Axis(0), 1e-6f32, |top, &x| top.max(x));
    let (signals, levels) = ((&values - &blank) / &tops, levels / &tops);

    let is_dark = |&at: &usize| quantile(signals.column(at).iter().map(|x| x.abs()), 0.999) < DARK;
    let (dark, lit): (Vec<_>, Vec<_>) = (0..markers.len()).partition(is_dark);
    // A sorted sample is dark in many markers, and the few others cannot identify its cells.
    if dark.is_empty() || lit.len() < FEWEST_MARKERS.max(2 * dark.len()) {
        return Ok(vec![]);
    }
    let (others, values) =
        (Vec::from_iter(lit.iter().map(|&at| markers[at])), select_columns(&values, &lit));
    let shares = Mixture::of(states, &others).posterior(values.view());
    let expected = product(shares.view(), levels.view());
    // A cell of a type that the reference lacks says nothing of how bright it should be.
    let offsets = values - product(shares.view(), states.levels(&others).view());
    let is_known = |row: &[f32]| top_mean::<4>(row.iter().map(|x| x.abs())) < states.apart();
    let is_known = Vec::from_iter(states.in_units(offsets, &others).row_slices().map(is_known));
    let should_be_lit = |&at: &usize| {
        let cells = expected.column(at).into_iter().zip(&is_known);
        let bright = cells.filter(|&(&level, &is_known)| is_known && level > BRIGHT).count();
        bright >= (2 * FEWEST_CELLS).max(rows.len() / 200)
    };
    Ok(dark.into_iter().filter(should_be_lit).map(|at| markers[at]).collect())
}
