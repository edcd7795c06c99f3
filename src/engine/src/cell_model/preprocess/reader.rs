//! Reads blocks of cells in the reference's terms: its features, its order, its normalisation.

use super::cells::{Cells, Slots};
use crate::compute::backend::LIBRARY_SIZE;
use crate::compute::threads::sum_blocks;
use crate::{Progress, Result};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Transform {
    #[serde(rename = "none")]
    Identity {},
    /// There is one cofactor for all the reference's features, or one for each.
    Asinh { cofactor: Vec<f64> },
    /// A cell's library is its total over the reference's features, so extra features do not
    /// matter. `shares`, each feature's part of the reference's counts, makes up for absent ones.
    #[serde(rename = "counts")]
    LogNormalise { shares: Vec<f32> },
}

pub struct Reader<'a> {
    pub cells: &'a Cells<'a>,
    transform: &'a Transform,
    /// From the matrix's features to the reference's.
    pub known: &'a Slots,
    selected: &'a [usize],
    /// From the matrix's features to the selected ones.
    slots: Slots,
    /// For each selected feature, whether the matrix has it.
    pub present: Vec<bool>,
    /// The share of the reference's counts that falls on features the matrix has.
    pub coverage: f64,
}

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
        Self { cells, transform, known, selected, slots, present, coverage }
    }

    pub fn width(&self) -> usize {
        self.present.len()
    }

    /// Each cell's total count.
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

    /// out[cells, selected], untransformed. Absent features are zero.
    pub fn read_raw(&self, cells: &[usize], out: &mut [f32]) {
        let width = self.width();
        out[..cells.len() * width].fill(0.0);
        self.cells.visit(cells, &self.slots, |row, slot, x| out[row * width + slot] = x as f32);
    }

    /// Visits transformed values. Every transform keeps zeros at zero, so those are skipped.
    #[inline]
    pub fn visit(&self, cells: &[usize], mut see: impl FnMut(usize, usize, f64)) {
        match self.transform {
            Transform::Identity {} => self.cells.visit(cells, &self.slots, see),
            Transform::Asinh { cofactor } => {
                self.cells.visit(cells, &self.slots, |row, slot, x| {
                    see(row, slot, (x / of_feature(cofactor, self.selected[slot])).asinh());
                })
            }
            Transform::LogNormalise { .. } => {
                let libraries = self.libraries(cells);
                self.cells.visit(cells, &self.slots, |row, slot, x| {
                    see(row, slot, (x / libraries[row] * LIBRARY_SIZE).ln_1p());
                });
            }
        }
    }

    /// Two passes in f64, since a feature's offset may dwarf its spread.
    pub fn moments(&self, cells: &[usize], progress: &Progress) -> Result<Moments> {
        let (n, width) = (cells.len() as f64, self.width());
        let total = |term: &(dyn Fn(usize, f64) -> f64 + Sync)| {
            sum_blocks(
                (cells.len(), width),
                progress,
                || (),
                |(), block, totals: &mut [f64]| {
                    self.visit(&cells[block], |_, slot, x| totals[slot] += term(slot, x));
                },
            )
        };
        let mean: Vec<f64> = total(&|_, x| x)?.iter().map(|sum| sum / n).collect();
        let (non_zero, squares) =
            (total(&|_, _| 1.0)?, total(&|slot, x| (x - mean[slot]).powi(2))?);
        let variance = (0..width).map(|slot| {
            let variance = (squares[slot] + (n - non_zero[slot]) * mean[slot].powi(2)) / n;
            // Anything smaller is the rounding error of a constant's mean.
            if variance > (1e-12 * mean[slot]).powi(2) { variance } else { 0.0 }
        });
        Ok(Moments { variance: variance.collect(), mean })
    }
}

#[inline]
pub(super) fn of_feature(cofactors: &[f64], feature: usize) -> f64 {
    cofactors[feature.min(cofactors.len() - 1)]
}

/// Summed in the reference's order, so that it is exactly 1 for any complete matrix.
fn coverage(shares: &[f32], known: &Slots) -> f64 {
    let mut absent = shares.to_vec();
    known.iter().flatten().for_each(|&feature| absent[feature as usize] = 0.0);
    (1.0 - absent.into_iter().map(f64::from).sum::<f64>()).max(1e-6)
}
