//! The caller's matrix, borrowed in whatever layout it has.
//!
//! Every layout yields the same non-zero values in the same order along each cell and each
//! feature. All arithmetic is built on that, so the layout cannot change a result.

use crate::{Progress, Result};
use std::borrow::Cow;

pub struct Cells<'a> {
    /// The number of cells in the storage.
    pub stored: usize,
    /// If given, only these of them are seen.
    pub subset: Option<Vec<usize>>,
    pub features: usize,
    pub storage: Storage<'a>,
}

pub enum Storage<'a> {
    /// Each feature's values lie together.
    ByFeature(Numbers<'a>),
    /// Each cell's values lie together.
    ByCell(Numbers<'a>),
    /// A line per cell.
    Sparse(Compressed<'a>),
}

#[derive(Clone, Copy)]
pub enum Numbers<'a> {
    Real(&'a [f64]),
    /// `i32::MIN` is a missing value.
    Whole(&'a [i32]),
}

impl Numbers<'_> {
    #[inline(always)]
    fn get(self, at: usize) -> f64 {
        match self {
            Self::Real(values) => values[at],
            Self::Whole(values) if values[at] == i32::MIN => f64::NAN,
            Self::Whole(values) => values[at].into(),
        }
    }
}

/// Line `i` holds `values[starts[i]..starts[i + 1]]`, at ascending `indices`.
pub struct Compressed<'a> {
    pub starts: Cow<'a, [i32]>,
    pub indices: Cow<'a, [i32]>,
    pub values: Cow<'a, [f64]>,
}

impl Compressed<'_> {
    fn line(&self, line: usize) -> impl Iterator<Item = (usize, f64)> {
        let span = self.starts[line] as usize..self.starts[line + 1] as usize;
        self.indices[span.clone()].iter().zip(&self.values[span]).map(|(&i, &x)| (i as usize, x))
    }

    /// The same matrix, compressed along its other side, which has `lines` lines.
    pub fn transpose(&self, lines: usize, progress: &Progress) -> Result<Compressed<'static>> {
        let old_lines = self.starts.len() - 1;
        let mut starts = vec![0; lines + 1];
        for line in 0..old_lines {
            self.line(line).for_each(|(index, _)| starts[index + 1] += 1);
            progress.check()?;
        }
        for line in 0..lines {
            starts[line + 1] += starts[line];
        }
        let mut next = starts.clone();
        let (mut indices, mut values) = (vec![0; self.values.len()], vec![0.0; self.values.len()]);
        for line in 0..old_lines {
            for (index, value) in self.line(line) {
                let at = next[index] as usize;
                (indices[at], values[at]) = (line as i32, value);
                next[index] += 1;
            }
            progress.check()?;
        }
        Ok(Compressed { starts: starts.into(), indices: indices.into(), values: values.into() })
    }
}

/// For each of a matrix's features, the slot it goes to, if it is wanted.
pub type Slots = Vec<Option<u32>>;

impl Cells<'_> {
    pub fn count(&self) -> usize {
        self.subset.as_ref().map_or(self.stored, Vec::len)
    }

    /// Each feature goes to its own position.
    pub fn all_slots(&self) -> Slots {
        (0..self.features as u32).map(Some).collect()
    }

    /// Calls `see(position in cells, slot, value)` for each non-zero value of a wanted feature.
    #[inline]
    pub fn visit(&self, cells: &[usize], slots: &Slots, mut see: impl FnMut(usize, usize, f64)) {
        let mut offer = |row: usize, slot: Option<u32>, value: f64| {
            if let Some(slot) = slot.filter(|_| value != 0.0) {
                see(row, slot as usize, value);
            }
        };
        let within = self
            .subset
            .as_ref()
            .map(|subset| Vec::from_iter(cells.iter().map(|&cell| subset[cell])));
        let cells = within.as_deref().unwrap_or(cells);
        let wanted = || slots.iter().enumerate().filter(|(_, slot)| slot.is_some());
        match &self.storage {
            Storage::ByFeature(numbers) => {
                for (feature, &slot) in wanted() {
                    for (row, cell) in cells.iter().enumerate() {
                        offer(row, slot, numbers.get(feature * self.stored + cell));
                    }
                }
            }
            Storage::ByCell(numbers) => {
                for (row, cell) in cells.iter().enumerate() {
                    for (feature, &slot) in wanted() {
                        offer(row, slot, numbers.get(cell * self.features + feature));
                    }
                }
            }
            Storage::Sparse(lines) => {
                for (row, &cell) in cells.iter().enumerate() {
                    lines.line(cell).for_each(|(feature, x)| offer(row, slots[feature], x));
                }
            }
        }
    }
}
