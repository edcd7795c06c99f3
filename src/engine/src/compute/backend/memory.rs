//! Buffers, and the operations that move, fill and sum them.

use crate::Result;
use crate::compute::matrix::Blocks;
use crate::compute::random::Draws;
use std::ops::Range;

pub trait Memory: Sync {
    type Buffer: Send + Sync;

    /// The most rows of a minibatch that one task takes through a network. Even, to keep pairs whole.
    const SHARD_ROWS: usize;
    /// The most threads that can usefully share one.
    const SHARD_THREADS: usize;

    /// How to go through any number of cells, if each takes this many values of working memory.
    fn blocks(&self, values_per_row: usize) -> Blocks;

    /// Whether to keep a copy of this many of the host's values on the device.
    fn should_hold(&self, len: usize) -> bool;

    fn zeros(&self, len: usize) -> Self::Buffer;

    /// Has `fill` write `to[range]`.
    fn write(&self, to: &mut Self::Buffer, range: Range<usize>, fill: impl FnOnce(&mut [f32]));

    /// Waits for all work so far, and reads the head of a buffer.
    fn download(&self, from: &Self::Buffer, to: &mut [f32]) -> Result<()>;

    fn upload(&self, from: &[f32], to: &mut Self::Buffer) {
        self.write(to, 0..from.len(), |to| to.copy_from_slice(from));
    }

    fn buffer_from(&self, values: &[f32]) -> Self::Buffer {
        let mut buffer = self.zeros(values.len());
        self.upload(values, &mut buffer);
        buffer
    }

    /// out[rows, cols] = those rows of `table`.
    fn gather(&self, table: &Self::Buffer, cols: usize, rows: &[usize], out: &mut Self::Buffer);

    /// Writes scale · from[range], starting at the slot.
    fn copy(&self, from: &Self::Buffer, range: Range<usize>, scale: f32, to: Slot<Self::Buffer>);

    /// Limits values[..len] to ±limit. NaN stays.
    fn clip(&self, limit: f32, len: usize, values: &mut Self::Buffer);

    /// Writes scale · Σ terms[..len] to the slot.
    fn sum(&self, terms: &Self::Buffer, len: usize, scale: f32, to: Slot<Self::Buffer>);

    /// Applies noise to values[..len], a draw for each.
    fn noise(&self, noise: Noise, draws: Draws, len: usize, values: &mut Self::Buffer);
}

/// A place in a buffer.
pub struct Slot<'a, Buffer>(pub &'a mut Buffer, pub usize);

#[derive(Clone, Copy)]
pub enum Noise {
    /// Replaces the values with standard normal ones.
    Standard,
    /// Adds normal noise of this standard deviation.
    Jitter(f32),
}
