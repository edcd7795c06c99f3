//! Reads blocks of cells with the reference's features, feature order and normalisation.

use super::cells::{Cells, Slots};
use super::sparse::SparseRows;
use crate::compute::backend::LIBRARY_SIZE;
use crate::compute::threads::sum_blocks;
use crate::{Progress, Result};
use serde::{Deserialize, Serialize};
use std::ops::Range;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Transform {
    #[serde(rename = "none")]
    Identity {},
    /// There is one cofactor for all the reference's features, or one for each.
    Asinh { cofactor: Vec<f64> },
    /// log(1 + counts per 10,000). A cell's library size is its total over the reference's
    /// features, so extra features do not matter. `shares` has each feature's share of the
    /// reference's counts, and is used to scale the total up when features are absent.
    #[serde(rename = "counts")]
    LogNormalise { shares: Vec<f32> },
}

pub struct Reader<'a> {
    pub cells: &'a Cells<'a>,
    transform: &'a Transform,
    /// For each of the matrix's features, its index among the reference's features.
    pub known: &'a Slots,
    /// The reference's features that the model uses, ascending.
    selected: &'a [usize],
    /// For each of the matrix's features, its index among the selected features.
    slots: Slots,
    /// Like `slots`, but the reference's unselected features all go to one spare slot at the end.
    slot_or_spare: Slots,
    /// For each selected feature, whether the matrix has it.
    pub present: Vec<bool>,
    /// The share of the reference's counts that falls on features the matrix has.
    pub coverage: f64,
}

#[derive(Serialize)]
pub struct Moments {
    pub mean: Vec<f64>,
    pub variance: Vec<f64>,
}

impl<'a> Reader<'a> {
    pub fn new(
        cells: &'a Cells<'a>,
        known: &'a Slots,
        transform: &'a Transform,
        selected: &'a [usize],
    ) -> Self {
        let slot_of = |feature: u32| selected.binary_search(&(feature as usize)).ok();
        let slots: Slots = known.iter().map(|&k| k.and_then(slot_of).map(|s| s as u32)).collect();
        let mut present = vec![false; selected.len()];
        slots.iter().flatten().for_each(|&slot| present[slot as usize] = true);
        let coverage = match transform {
            Transform::LogNormalise { shares } => coverage(shares, known),
            _ => 1.0,
        };
        let spare = |(known, slot): (&Option<u32>, &Option<u32>)| {
            known.map(|_| slot.unwrap_or(selected.len() as u32))
        };
        let slot_or_spare = known.iter().zip(&slots).map(spare).collect();
        Self { cells, transform, known, selected, slots, slot_or_spare, present, coverage }
    }

    pub fn width(&self) -> usize {
        self.present.len()
    }

    /// Returns each cell's library size, scaled up for the features that the matrix lacks.
    pub fn libraries(&self, cells: &[usize]) -> Vec<f64> {
        let mut totals = vec![0.0; cells.len()];
        self.cells.visit(cells, self.known, |row, _, count| totals[row] += count);
        totals.iter_mut().for_each(|total| *total /= self.coverage);
        totals
    }

    /// Each selected feature's share of all the counts in these cells, smoothed away from zero.
    pub fn shares(&self, cells: &[usize]) -> Vec<f64> {
        let (mut counts, total) =
            (vec![0.5; self.width()], 1.0 + self.libraries(cells).iter().sum::<f64>());
        self.cells.visit(cells, &self.slots, |_, slot, count| counts[slot] += count);
        counts.into_iter().map(|count| count / total).collect()
    }

    /// Writes the untransformed values to out[cells, selected]. Absent features are zero.
    pub fn read_raw(&self, cells: &[usize], out: &mut [f32]) {
        let width = self.width();
        out[..cells.len() * width].fill(0.0);
        self.cells.visit(cells, &self.slots, |row, slot, x| out[row * width + slot] = x as f32);
    }

    /// Calls `visit(position in cells, slot, transformed value)` for the selected features. Every
    /// transform keeps zeros at zero, so zeros are skipped.
    #[inline]
    pub fn visit(&self, cells: &[usize], mut visit: impl FnMut(usize, usize, f64)) {
        match self.transform {
            Transform::Identity {} => self.cells.visit(cells, &self.slots, visit),
            Transform::Asinh { cofactor } => {
                self.cells.visit(cells, &self.slots, |row, slot, x| {
                    visit(row, slot, (x / of_feature(cofactor, self.selected[slot])).asinh());
                })
            }
            Transform::LogNormalise { .. } => {
                let mut gathered = Gathered::new(self.width());
                for (part, cells) in cells.chunks(GATHERED_ROWS).enumerate() {
                    self.gather(cells, &mut gathered);
                    for (row, (entries, total)) in gathered.rows().take(cells.len()).enumerate() {
                        let level = |x: f64| (x / (total / self.coverage) * LIBRARY_SIZE).ln_1p();
                        // Small counts recur within a cell, so their logarithms are cached.
                        let mut levels = [0.0; 64];
                        for &(slot, x) in entries {
                            let count = x as u32 as usize;
                            let x = match levels.get_mut(count).filter(|_| count as f64 == x) {
                                Some(cached) if *cached != 0.0 => *cached,
                                Some(empty) => {
                                    *empty = level(x);
                                    *empty
                                }
                                None => level(x),
                            };
                            visit(part * GATHERED_ROWS + row, slot as usize, x);
                        }
                    }
                }
            }
        }
    }

    /// Collects each cell's selected counts and its total count in one pass. An unselected count is
    /// written too, and then overwritten: a branch to skip it would often be mispredicted.
    fn gather(&self, cells: &[usize], gathered: &mut Gathered) {
        let Gathered { entries, rows } = gathered;
        // `state` is the current row's number of selected entries and its total so far.
        let (stride, mut row_now, mut state) = (self.width() + 1, 0, (0, 0.0));
        *rows = [state; GATHERED_ROWS];
        self.cells.visit(
            cells,
            &self.slot_or_spare,
            #[inline(always)]
            |row, slot, x| {
                if row != row_now {
                    rows[row_now] = state;
                    (row_now, state) = (row, rows[row]);
                }
                entries[row * stride + state.0] = (slot as u32, x);
                state = (state.0 + usize::from(slot < stride - 1), state.1 + x);
            },
        );
        rows[row_now] = state;
    }

    /// Returns sparse rows that hold `convert(slot, transformed value)` for each non-zero value.
    pub fn sparse(&self, cells: &[usize], convert: impl Fn(usize, f64) -> f32) -> SparseRows {
        let (mut sparse, mut rows) =
            (SparseRows::default(), Vec::from_iter(cells.iter().map(|_| Vec::with_capacity(256))));
        self.visit(
            cells,
            #[inline(always)]
            |row, slot, x| rows[row].push((slot as u32, convert(slot, x))),
        );
        sparse.entries.reserve_exact(rows.iter().map(Vec::len).sum());
        for mut row in rows {
            // Sorted, so that the order of the matrix's features cannot change a sum.
            row.sort_unstable_by_key(|entry| entry.0);
            sparse.entries.extend(row);
            sparse.ends.push(sparse.entries.len());
        }
        sparse
    }

    /// Returns the mean and variance of each selected feature, transformed. Sums are taken in f64
    /// and relative to the first cell, since a feature's offset may dwarf its spread.
    pub fn moments(&self, cells: &[usize], progress: &Progress) -> Result<Moments> {
        let (n, width) = (cells.len() as f64, self.width());
        let mut origin = vec![0.0; width];
        self.visit(&cells[..cells.len().min(1)], |_, slot, x| origin[slot] = x);
        let add = |(): &mut (), block: Range<usize>, sums: &mut [f64]| {
            self.visit(
                &cells[block],
                #[inline(always)]
                |_, slot, x| {
                    // Each slot has three sums over its non-zero values: 1, offset and offset².
                    let (sums, offset) = (&mut sums[3 * slot..][..3], x - origin[slot]);
                    (sums[0], sums[1], sums[2]) =
                        (sums[0] + 1.0, sums[1] + offset, sums[2] + offset * offset);
                },
            );
        };
        let sums = sum_blocks((cells.len(), 3 * width), progress, || (), add)?;
        let moments = sums.chunks_exact(3).zip(&origin).map(|(sums, origin)| {
            let zeros = n - sums[0];
            let offset = (sums[1] - zeros * origin) / n;
            let variance = (sums[2] + zeros * origin * origin) / n - offset * offset;
            let mean = if sums[0] > 0.0 { origin + offset } else { 0.0 };
            // A variance this small beside the mean is rounding error.
            (mean, if variance > (1e-12 * mean).powi(2) { variance } else { 0.0 })
        });
        let (mean, variance) = moments.unzip();
        Ok(Moments { mean, variance })
    }
}

/// Cells gathered at a time: few enough for their values to stay in cache.
const GATHERED_ROWS: usize = 16;

/// The selected features' non-zero counts in a few cells.
struct Gathered {
    /// [GATHERED_ROWS, selected + 1] of (slot, count). Each row is filled from its start.
    entries: Vec<(u32, f64)>,
    /// For each cell, its number of entries and its total count over the reference's features.
    rows: [(usize, f64); GATHERED_ROWS],
}

impl Gathered {
    fn new(width: usize) -> Self {
        Self {
            entries: vec![(0, 0.0); GATHERED_ROWS * (width + 1)],
            rows: [(0, 0.0); GATHERED_ROWS],
        }
    }

    fn rows(&self) -> impl Iterator<Item = (&[(u32, f64)], f64)> {
        let rows = self.entries.chunks_exact(self.entries.len() / GATHERED_ROWS).zip(&self.rows);
        rows.map(|(entries, &(count, total))| (&entries[..count], total))
    }
}

/// Returns a feature's cofactor, from either one for all features or one for each.
#[inline]
pub(super) fn of_feature(cofactors: &[f64], feature: usize) -> f64 {
    cofactors[feature.min(cofactors.len() - 1)]
}

/// Returns the share of the reference's counts on features that the matrix has. The absent shares
/// are summed in the reference's order, so the result is exactly 1 for any complete matrix.
fn coverage(shares: &[f32], known: &Slots) -> f64 {
    let mut absent = shares.to_vec();
    known.iter().flatten().for_each(|&feature| absent[feature as usize] = 0.0);
    (1.0 - absent.into_iter().map(f64::from).sum::<f64>()).max(1e-6)
}
