//! Fills in the markers that cells lack, because they were not measured or not stained.

use crate::graph::neighbours::assign;
use crate::mapping::States;
use crate::mapping::expression::{Columns, Row};
use crate::{Progress, Result};
use std::borrow::Cow;

impl States {
    /// The `rows`, where each marker that is not `present` is taken from the cell's nearest state.
    /// `present` has an entry for each of the reference's features. Rows of genes are unchanged.
    pub fn with_absent_markers<'a>(
        &self,
        rows: &'a [Row],
        present: &[bool],
        progress: &Progress,
    ) -> Result<Cow<'a, [Row]>> {
        let (present, absent): (Vec<_>, Vec<_>) =
            self.features.iter().partition(|&&marker| present[marker]);
        if self.scale.has_rates() || absent.is_empty() {
            return Ok(Cow::Borrowed(rows));
        }
        let values = Columns::new(&present, self.width).dense(rows, |x| x, progress)?;
        let (nearest, levels) =
            (assign(&values, &self.levels(&present), progress)?, self.levels(&absent));
        let complete = |(row, state): (&Row, usize)| {
            let filled =
                absent.iter().zip(levels.row(state)).map(|(&at, &level)| (at as u32, level));
            let mut row = Vec::from_iter(row.iter().copied().chain(filled));
            row.sort_by_key(|entry| entry.0);
            row
        };
        Ok(Cow::Owned(rows.iter().zip(nearest).map(complete).collect()))
    }
}

#[cfg(test)]
mod tests {
    use crate::Progress;
    use crate::mapping::fixtures::*;

    #[test]
    fn an_absent_marker_is_filled_in_from_the_others() {
        let mut cells = panel(&types(8, 4), 2, |_, x| x);
        cells.remove_markers(&[0]);
        let rows =
            panel_states().with_absent_markers(&cells.rows, &cells.present, &Progress::default());
        for (cell, row) in rows.unwrap().iter().enumerate() {
            let (marker, value) = row[0];
            assert!(marker == 0 && (value - 4.0 * f32::from(cell % 4 == 0)).abs() < 1.0);
        }
    }
}
