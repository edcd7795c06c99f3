//! Copies cells into packed sparse vectors, and can convert their values to another scale.

use super::cells::{Cells, Slots};
use super::packed::{Entries, Packed, pack};
use super::scale::Scale;
use crate::compute::matrix::BLOCK_ROWS;
use crate::compute::parallel;
use crate::{Progress, Result};
use serde::Deserialize;

/// A change of scale. Each field is an optional step, and they are applied in this order.
#[derive(Deserialize)]
pub struct Conversion {
    /// Undo an asinh, with a cofactor for each slot.
    cofactor: Option<Vec<f64>>,
    /// Undo log(1 + x) to this base.
    from: Option<f64>,
    /// Scale each cell so that its least non-zero magnitude is 1. Ignored if `total` is given.
    to_counts: Option<bool>,
    /// Scale each cell to this total.
    total: Option<f64>,
    /// Take log(1 + x) to this base.
    to: Option<f64>,
}

/// Returns one sparse vector per cell, indexed by slot and packed in blocks of cells.
pub fn copy(
    cells: &Cells,
    slots: &Slots,
    conversion: Option<&Conversion>,
    progress: &Progress,
) -> Result<Vec<Packed>> {
    let copy_block = |rows: &mut Vec<Entries>, block: &[usize]| {
        cells.visit(block, slots, |row, slot, x| rows[row].push((slot as u32, x)));
        let mut out = Packed::with_capacity(rows.iter().map(|row| row.len() + 1).sum());
        for row in &mut rows[..block.len()] {
            conversion.inspect(|conversion| conversion.apply(row));
            pack(row, &mut out);
        }
        progress.check().map(|()| out)
    };
    let all = Vec::from_iter(0..cells.count());
    parallel::try_map_with(all.chunks(BLOCK_ROWS), || vec![vec![]; BLOCK_ROWS], copy_block)
}

impl Conversion {
    fn apply(&self, cell: &mut Entries) {
        // A cell with NA or infinite values is left unchanged, so that the survey can report them.
        if cell.iter().any(|entry| !entry.1.is_finite()) {
            return;
        }
        for (slot, x) in cell.iter_mut() {
            if let Some(cofactors) = &self.cofactor {
                *x = x.clamp(-50.0, 50.0).sinh() * cofactors[*slot as usize];
            }
            *x = self.from.map_or(*x, |base| Scale::Logged(base).amount(*x));
        }
        let sizes = || cell.iter().map(|entry| entry.1.abs());
        let factor = match (self.total, self.to_counts) {
            (Some(total), _) => total / sizes().sum::<f64>(),
            (_, Some(true)) => 1.0 / sizes().fold(f64::MAX, f64::min),
            _ => 1.0,
        };
        for (_, x) in cell {
            *x *= factor;
            *x = self.to.map_or(*x, |base| x.abs().ln_1p().copysign(*x) / base.ln());
        }
    }
}
