//! Lends an R matrix to a job without copying it.

use crate::from_r::{Fields, Read};
use crate::held::Held;
use crate::vectors::{Element, elements};
use extendr_api::prelude::*;
use serde::de::{Error as _, value::Error};
use vptsne_engine::cell_model::preprocess::packed::{Packed, SparseVector};
use vptsne_engine::cell_model::preprocess::{Cells, Numbers, Slots, Storage};

/// Borrows the matrix that R's `engine_cells()` describes. Returns the cells, their slots, and the
/// packed parts that the cells point into.
///
/// # Safety
/// `matrix` must stay protected and unchanged for as long as the cells are used, and the returned
/// `Vec<Held>` must be kept as long.
#[allow(unsafe_code)]
pub unsafe fn lend(matrix: &Robj) -> Read<(Cells<'static>, Slots, Vec<Held>)> {
    fn lent<T: Element>(vector: &Robj) -> Read<&'static [T]> {
        let slice = elements(vector).ok_or(Error::custom("wrong storage"))?;
        // SAFETY: R never moves a vector, and `lend`'s caller keeps this one alive.
        Ok(unsafe { &*std::ptr::from_ref(slice) })
    }
    let mut matrix = Fields::of(matrix)?;
    let (values, starts, indices) =
        (matrix.raw("values")?, matrix.raw("starts")?, matrix.raw("indices")?);
    let (by_cell, stored) = (matrix.take("by_cell")?, matrix.take("cells")?);
    let mut held = vec![];
    let storage = if values.is_list() {
        let mut vectors = Vec::with_capacity(stored);
        // An empty raw vector has no cells, and its bytes are not aligned as words.
        let is_empty = |part: &Robj| elements::<u8>(part).is_some_and(<[u8]>::is_empty);
        for part in Fields::of(&values)?.into_values().filter(|part| !is_empty(part)) {
            let Some(handle) = Held::of(&part) else {
                let words = bytemuck::try_cast_slice(lent::<u8>(&part)?).map_err(Error::custom)?;
                vectors.extend(SparseVector::unpack(words));
                continue;
            };
            // SAFETY: held parts are never changed, and `lend`'s caller keeps `held` alive.
            let parts: &'static [Packed] = unsafe { &*std::ptr::from_ref(&handle.0[..]) };
            vectors.extend(parts.iter().flat_map(|words| SparseVector::unpack(words)));
            held.push(handle);
        }
        if vectors.len() != stored {
            return Err(Error::custom("the cells were released"));
        }
        Storage::Sparse(vectors)
    } else if starts.is_null() {
        let numbers = lent(&values).map(Numbers::Real).or(lent(&values).map(Numbers::Whole))?;
        if by_cell { Storage::ByCell(numbers) } else { Storage::ByFeature(numbers) }
    } else if by_cell {
        let (indices, values) = (lent(&indices)?, lent(&values)?);
        let vector = |ends: &[i32]| {
            let span = ends[0] as usize..ends[1] as usize;
            SparseVector::Borrowed(&indices[span.clone()], &values[span])
        };
        Storage::Sparse(lent(&starts)?.windows(2).map(vector).collect())
    } else {
        return Err(Error::custom("a sparse matrix must be turned first"));
    };
    let mut slots: Vec<usize> = matrix.take("slots")?;
    let features = slots.len();
    // `zeros` has the slots of features that the matrix lacks, and that are read as zero.
    slots.extend(matrix.take::<Option<Vec<usize>>>("zeros")?.unwrap_or_default());
    let cells = Cells { stored, subset: matrix.take("subset")?, features, storage };
    matrix.finish()?;
    Ok((cells, as_slots(slots), held))
}

/// Converts R's slots, which count from 1 and mark an unwanted feature with 0.
pub fn as_slots(positions: Vec<usize>) -> Slots {
    positions.into_iter().map(|position| (position as u32).checked_sub(1)).collect()
}
