//! Lends an R matrix to a job without copying it.

use crate::from_r::{Fields, Read};
use extendr_api::prelude::*;
use serde::de::{Error as _, value::Error};
use vptsne_engine::cell_model::preprocess::{Cells, Compressed, Numbers, Slots, Storage};
use vptsne_engine::{Progress, Result};

/// A matrix as R's `engine_cells()` describes it.
pub struct Lent {
    cells: Cells<'static>,
    by_cell: bool,
    slots: Slots,
}

impl Lent {
    /// # Safety
    /// `matrix` must stay protected and unchanged for as long as the result is used.
    #[allow(unsafe_code)]
    pub unsafe fn new(matrix: &Robj) -> Read<Self> {
        fn extend<T>(slice: Option<&[T]>) -> Read<&'static [T]> {
            // SAFETY: R never moves a vector, and `new`'s caller keeps this one alive.
            slice
                .map(|slice| unsafe { &*std::ptr::from_ref(slice) })
                .ok_or(Error::custom("wrong storage"))
        }
        let mut matrix = Fields::of(matrix)?;
        let (values, starts, indices) =
            (matrix.raw("values")?, matrix.raw("starts")?, matrix.raw("indices")?);
        let by_cell = matrix.take("by_cell")?;
        let storage = if starts.is_null() {
            let whole = |_| extend(values.as_integer_slice()).map(Numbers::Whole);
            let numbers = extend(values.as_real_slice()).map(Numbers::Real).or_else(whole)?;
            if by_cell { Storage::ByCell(numbers) } else { Storage::ByFeature(numbers) }
        } else {
            Storage::Sparse(Compressed {
                starts: extend(starts.as_integer_slice())?.into(),
                indices: extend(indices.as_integer_slice())?.into(),
                values: extend(values.as_real_slice())?.into(),
            })
        };
        // R counts from 1, and marks an unwanted feature with 0.
        let mut slots: Vec<usize> = matrix.take("slots")?;
        let features = slots.len();
        slots.extend(matrix.take::<Option<Vec<usize>>>("zeros")?.unwrap_or_default());
        let slots: Slots = slots.into_iter().map(|slot| (slot as u32).checked_sub(1)).collect();
        let (stored, subset) = (matrix.take("cells")?, matrix.take("subset")?);
        matrix.finish()?;
        let cells = Cells { stored, subset, features, storage };
        Ok(Self { cells, by_cell, slots })
    }

    /// The engine reads sparse data cell by cell. The job turns the cells that it needs.
    pub fn open(self, progress: &Progress) -> Result<(Cells<'static>, Slots)> {
        let Self { mut cells, by_cell, slots } = self;
        if let (Storage::Sparse(lines), false) = (&cells.storage, by_cell) {
            let seen = cells.subset.unwrap_or_else(|| (0..cells.stored).collect());
            let mut wanted = seen.clone();
            wanted.sort_unstable();
            wanted.dedup();
            let position = |cell| wanted.partition_point(|other| other < cell);
            cells.subset = (seen != wanted).then(|| seen.iter().map(position).collect());
            cells.storage = Storage::Sparse(lines.transpose(&wanted, progress)?);
            cells.stored = wanted.len();
        }
        Ok((cells, slots))
    }
}
