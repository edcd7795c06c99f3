//! Counts of all of a matrix's values, which find unusable ones and can be added up over blocks.

use super::cells::{Cells, Slots};
use crate::compute::matrix::BLOCK_ROWS;
use crate::{Progress, Result};
use rayon::prelude::*;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Entry {
    pub cell: usize,
    pub slot: usize,
    pub value: f64,
}

#[derive(Debug, PartialEq, Serialize)]
pub struct Survey {
    /// The first value of the greatest magnitude, where NaN counts as the greatest.
    pub extreme: Option<Entry>,
    /// Non-zero values by slot.
    pub detected: Vec<usize>,
    pub negative: usize,
    pub fractional: usize,
    /// Non-zero values by binary exponent, plus 1023.
    pub exponents: Vec<usize>,
}

const MANTISSA_BITS: u32 = 52;

impl Survey {
    /// There are `width` slots.
    pub fn of(cells: &Cells, slots: &Slots, width: usize, progress: &Progress) -> Result<Self> {
        let all: Vec<usize> = (0..cells.count()).collect();
        progress.begin("checking", all.len());
        let add_block = |mut survey: Self, block: &[usize]| {
            cells.visit(
                block,
                slots,
                #[inline(always)]
                |row, slot, value| {
                    survey.add(Entry { cell: block[row], slot, value });
                },
            );
            progress.advance(block.len()).map(|()| survey)
        };
        let empty = || Self::empty(width);
        all.par_chunks(BLOCK_ROWS)
            .try_fold(empty, add_block)
            .try_reduce(empty, |a, b| Ok(a.merge(&b)))
    }

    fn empty(width: usize) -> Self {
        Self {
            extreme: None,
            detected: vec![0; width],
            negative: 0,
            fractional: 0,
            exponents: vec![0; 2048],
        }
    }

    #[inline(always)]
    fn add(&mut self, entry: Entry) {
        self.detected[entry.slot] += 1;
        self.negative += usize::from(entry.value < 0.0);
        self.fractional += usize::from(entry.value != entry.value as i64 as f64);
        self.exponents[(entry.value.abs().to_bits() >> MANTISSA_BITS) as usize] += 1;
        if entry.value.abs().to_bits() >= self.extreme.map_or(0, |own| own.value.abs().to_bits()) {
            self.keep_extreme(entry);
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
        self.detected.iter_mut().zip(&other.detected).for_each(|(own, other)| *own += other);
        self.negative += other.negative;
        self.fractional += other.fractional;
        self.exponents.iter_mut().zip(&other.exponents).for_each(|(own, other)| *own += other);
        other.extreme.into_iter().for_each(|entry| self.keep_extreme(entry));
        self
    }
}
