//! The CPU's buffers are plain vectors.

use super::{Buffer, Cpu};
use crate::Result;
use crate::compute::backend::{Destination, Memory, Noise};
use crate::compute::matrix::Blocks;
use crate::compute::random::Draws;
use crate::compute::simd::{self, vectorised};
use std::ops::Range;

impl Memory for Cpu {
    type Buffer = Buffer;

    const SHARD_ROWS: usize = 128;
    const SHARD_THREADS: usize = 4;

    fn blocks(&self, _: usize) -> Blocks {
        Blocks::HOST
    }

    fn should_hold(&self, _: usize) -> bool {
        false
    }

    fn zeros(&self, len: usize) -> Buffer {
        vec![0.0; len]
    }

    fn write(&self, to: &mut Buffer, range: Range<usize>, fill: impl FnOnce(&mut [f32])) {
        fill(&mut to[range]);
    }

    fn download(&self, from: &Buffer, to: &mut [f32]) -> Result<()> {
        to.copy_from_slice(&from[..to.len()]);
        Ok(())
    }

    fn gather(&self, table: &Buffer, cols: usize, rows: &[usize], out: &mut Buffer) {
        for (row, out) in rows.iter().zip(out.chunks_exact_mut(cols)) {
            out.copy_from_slice(&table[row * cols..][..cols]);
        }
    }

    fn copy(
        &self,
        from: &Buffer,
        range: Range<usize>,
        scale: f32,
        Destination(to, at): Destination<Buffer>,
    ) {
        let to = &mut to[at..][..range.len()];
        vectorised!(to.iter_mut().zip(&from[range]).for_each(|(to, from)| *to = scale * from));
    }

    fn clip(&self, limit: f32, len: usize, values: &mut Buffer) {
        values[..len].iter_mut().for_each(|value| *value = value.clamp(-limit, limit));
    }

    fn sum(
        &self,
        terms: &Buffer,
        len: usize,
        scale: f32,
        Destination(to, at): Destination<Buffer>,
    ) {
        to[at] = scale * simd::sum(&terms[..len]);
    }

    fn noise(&self, noise: Noise, draws: Draws, len: usize, values: &mut Buffer) {
        vectorised!({
            for (i, value) in values[..len].iter_mut().enumerate() {
                *value = match noise {
                    Noise::Standard => draws.normal(i),
                    Noise::Jitter(sd) => *value + sd * draws.normal(i),
                };
            }
        });
    }
}
