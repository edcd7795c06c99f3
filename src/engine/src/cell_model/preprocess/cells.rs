//! The caller's matrix, borrowed in whatever layout it has.
//!
//! Every layout yields the same non-zero values in the same order along each cell and each
//! feature. All arithmetic is built on that, so the layout cannot change a result.

use crate::{Progress, Result};
use rayon::prelude::*;
use std::borrow::Cow;

/// Lines that a thread turns at a time. Each band costs a search in every old line.
const BAND: usize = 4096;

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

    /// The same matrix compressed along its other side, but only the `wanted` lines of that, which
    /// are ascending.
    pub fn transpose(&self, wanted: &[usize], progress: &Progress) -> Result<Compressed<'static>> {
        let mut starts = vec![0; wanted.len() + 1];
        starts[1..].par_chunks_mut(BAND).zip(wanted.par_chunks(BAND)).try_for_each(
            |(lengths, band)| {
                self.visit_band(band, |line, _, _| lengths[line] += 1);
                progress.check()
            },
        )?;
        for line in 0..wanted.len() {
            starts[line + 1] += starts[line];
        }
        let total = starts[wanted.len()] as usize;
        let (mut indices, mut values) = (vec![0; total], vec![0.0; total]);
        let (mut rest, mut bands) = ((&mut indices[..], &mut values[..]), vec![]);
        for (first, band) in (0..).step_by(BAND).zip(wanted.chunks(BAND)) {
            let length = (starts[first + band.len()] - starts[first]) as usize;
            let (indices, values) = (rest.0.split_at_mut(length), rest.1.split_at_mut(length));
            bands.push((band, &starts[first..first + band.len()], indices.0, values.0));
            rest = (indices.1, values.1);
        }
        bands.into_par_iter().try_for_each(|(band, starts, indices, values)| {
            let mut next = Vec::from_iter(starts.iter().map(|start| (start - starts[0]) as usize));
            self.visit_band(band, |line, old_line, at| {
                (indices[next[line]], values[next[line]]) = (old_line as i32, self.values[at]);
                next[line] += 1;
            });
            progress.check()
        })?;
        Ok(Compressed { starts: starts.into(), indices: indices.into(), values: values.into() })
    }

    /// Calls `see(position in band, line, position in values)` for the values at these indices.
    fn visit_band(&self, band: &[usize], mut see: impl FnMut(usize, usize, usize)) {
        let mut positions = vec![u32::MAX; band[band.len() - 1] - band[0] + 1];
        (0..).zip(band).for_each(|(position, index)| positions[index - band[0]] = position);
        for (line, span) in self.starts.windows(2).enumerate() {
            let indices = &self.indices[span[0] as usize..span[1] as usize];
            let skipped = indices.partition_point(|&index| (index as usize) < band[0]);
            for (at, &index) in (span[0] as usize + skipped..).zip(&indices[skipped..]) {
                match positions.get(index as usize - band[0]) {
                    None => break,
                    Some(&u32::MAX) => {}
                    Some(&position) => see(position as usize, line, at),
                }
            }
        }
    }
}

/// For each of a matrix's features, the slot it goes to, if it is wanted. Any further entries stand
/// for features that are zero in every cell.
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
        let wanted =
            || slots[..self.features].iter().enumerate().filter(|(_, slot)| slot.is_some());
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
