//! Buffers, and the operations that move, fill and sum them.

use crate::Result;
use crate::compute::matrix::Blocks;
use crate::compute::random::Draws;
use std::ops::Range;

pub trait Memory: Sync {
    type Buffer: Send + Sync;

    /// The most rows in a shard, the part of a minibatch that one task takes through a network. It
    /// is even, so that a cell and its sampled neighbour (rows 2i and 2i + 1) are in one shard.
    const SHARD_ROWS: usize;
    /// The most threads that can usefully work on one shard.
    const SHARD_THREADS: usize;

    /// The block size for processing many rows, if each needs `values_per_row` of working memory.
    fn blocks(&self, values_per_row: usize) -> Blocks;

    /// Whether a table of `len` values in host memory should be copied to the device and kept
    /// there.
    fn should_hold(&self, len: usize) -> bool;

    fn zeros(&self, len: usize) -> Self::Buffer;

    /// Has `fill` write `to[range]`.
    fn write(&self, to: &mut Self::Buffer, range: Range<usize>, fill: impl FnOnce(&mut [f32]));

    /// Waits for all queued work, and reads the first `to.len()` values of `from`.
    fn download(&self, from: &Self::Buffer, to: &mut [f32]) -> Result<()>;

    fn upload(&self, from: &[f32], to: &mut Self::Buffer) {
        self.write(to, 0..from.len(), |to| to.copy_from_slice(from));
    }

    fn buffer_from(&self, values: &[f32]) -> Self::Buffer {
        let mut buffer = self.zeros(values.len());
        self.upload(values, &mut buffer);
        buffer
    }

    /// Copies the listed `rows` of `table`, which is `cols` wide, to out[rows.len(), cols].
    fn gather(&self, table: &Self::Buffer, cols: usize, rows: &[usize], out: &mut Self::Buffer);

    /// Writes scale · from[range], starting at the destination.
    fn copy(
        &self,
        from: &Self::Buffer,
        range: Range<usize>,
        scale: f32,
        to: Destination<Self::Buffer>,
    );

    /// Limits values[..len] to ±limit. NaN is left as it is.
    fn clip(&self, limit: f32, len: usize, values: &mut Self::Buffer);

    /// Writes scale · Σ terms[..len] to the destination.
    fn sum(&self, terms: &Self::Buffer, len: usize, scale: f32, to: Destination<Self::Buffer>);

    /// Applies noise to values[..len], with one random draw per value.
    fn noise(&self, noise: Noise, draws: Draws, len: usize, values: &mut Self::Buffer);
}

/// A buffer, and the index in it at which an operation writes its result.
pub struct Destination<'a, Buffer>(pub &'a mut Buffer, pub usize);

#[derive(Clone, Copy)]
pub enum Noise {
    /// Replaces the values with standard normal ones.
    Standard,
    /// Adds normal noise of this standard deviation.
    Jitter(f32),
}
