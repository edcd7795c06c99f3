//! The *survey*: one pass over all of a matrix's values, which finds unusable ones and tallies
//! their signs and magnitudes. Surveys of separate blocks of cells can be added up.

use super::cells::{Cells, Slots};
use crate::compute::matrix::BLOCK_ROWS;
use crate::compute::parallel;
use crate::compute::simd::math::off_whole;
use crate::{Progress, Result};
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Entry {
    pub cell: usize,
    pub slot: usize,
    pub value: f64,
}

#[derive(Debug, PartialEq, Serialize)]
pub struct Survey {
    /// The value of greatest magnitude, where NaN counts as the greatest. Among equals, it is the
    /// one in the first cell, and then in the first slot.
    pub extreme: Option<Entry>,
    /// The number of non-zero values in each slot.
    pub detected: Vec<usize>,
    /// Whether every value is a whole number.
    pub is_whole: bool,
    /// A histogram of the non-zero values. The first 2048 bins count positive values, indexed by
    /// binary exponent plus 1023. The next 2048 count negative values likewise.
    pub exponents: Vec<usize>,
}

const MANTISSA_BITS: u32 = 52;
const EXPONENTS: usize = 4096;

impl Survey {
    /// `width` is the number of slots.
    pub fn of(cells: &Cells, slots: &Slots, width: usize, progress: &Progress) -> Result<Self> {
        let all: Vec<usize> = (0..cells.count()).collect();
        progress.begin("checking", all.len());
        let add_block = |mut survey: Self, block: &[usize]| {
            survey.add(cells, block, slots);
            progress.advance(block.len()).map(|()| survey)
        };
        let parts =
            all.chunks(all.len().div_ceil(4 * rayon::current_num_threads()).max(BLOCK_ROWS));
        let surveys = parallel::try_map(parts, |part| {
            part.chunks(BLOCK_ROWS).try_fold(Self::empty(width), add_block)
        })?;
        Ok(surveys.iter().fold(Self::empty(width), Self::merge))
    }

    fn empty(width: usize) -> Self {
        Self {
            extreme: None,
            detected: vec![0; width],
            is_whole: true,
            exponents: vec![0; EXPONENTS],
        }
    }

    fn add(&mut self, cells: &Cells, block: &[usize], slots: &Slots) {
        // Locals can stay in registers, where fields could not.
        let (detected, exponents) = (&mut self.detected[..], &mut self.exponents[..EXPONENTS]);
        let (mut is_whole, mut largest) = (self.is_whole, 0);
        cells.visit(
            block,
            slots,
            #[inline(always)]
            |_, slot, value| {
                detected[slot] += 1;
                exponents[(value.to_bits() >> MANTISSA_BITS) as usize] += 1;
                is_whole &= off_whole(value) == 0.0;
                largest = value.abs().to_bits().max(largest);
            },
        );
        self.is_whole = is_whole;
        // Few blocks hold a new extreme, so only those are read again to locate it.
        if largest > self.extreme.map_or(0, |entry| entry.value.abs().to_bits()) {
            cells.visit(block, slots, |row, slot, value| {
                if value.abs().to_bits() == largest {
                    self.keep_extreme(Entry { cell: block[row], slot, value });
                }
            });
        }
    }

    #[cold]
    fn keep_extreme(&mut self, entry: Entry) {
        let key = |entry: Entry| (entry.value.abs().to_bits(), !entry.cell, !entry.slot);
        if self.extreme.is_none_or(|extreme| key(entry) > key(extreme)) {
            self.extreme = Some(entry);
        }
    }

    fn merge(mut self, other: &Self) -> Self {
        self.detected.iter_mut().zip(&other.detected).for_each(|(sum, other)| *sum += other);
        self.is_whole &= other.is_whole;
        self.exponents.iter_mut().zip(&other.exponents).for_each(|(sum, other)| *sum += other);
        other.extreme.into_iter().for_each(|entry| self.keep_extreme(entry));
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cell_model::preprocess::{Numbers, Storage};
    use crate::compute::threads::with_threads;

    fn survey(values: &[f64], threads: usize) -> Survey {
        let storage = Storage::ByFeature(Numbers::Real(values));
        let cells = Cells { stored: values.len() / 2, subset: None, features: 2, storage };
        with_threads(threads, || Survey::of(&cells, &cells.all_slots(), 2, &Progress::default()))
            .unwrap()
            .unwrap()
    }

    #[test]
    fn it_counts_signs_and_sizes_and_finds_the_first_extreme_cell() {
        let mut values = vec![0.0; 4000];
        for (at, value) in [(5, 3.0), (900, -1e17), (1900, 1e17), (2010, -2.0), (2899, 1e17)] {
            values[at] = value;
        }
        for threads in [1, 3] {
            let Survey { extreme, detected, is_whole, exponents } = survey(&values, threads);
            assert_eq!(extreme, Some(Entry { cell: 899, slot: 1, value: 1e17 }));
            assert_eq!((detected, is_whole), (vec![3, 2], true));
            // 2 and 3 have the exponent 1, and 1e17 has 56.
            assert_eq!(
                [1024, 1079, 2048 + 1024, 2048 + 1079].map(|at| exponents[at]),
                [1, 2, 1, 1]
            );
        }
        for fraction in [-1e-300, 0.5, 4e15 + 0.5] {
            values[3999] = fraction;
            assert!(!survey(&values, 2).is_whole);
        }
    }
}
