//! Buffers on the GPU, and the operations that move, fill and sum them.

use super::launch::{Argument, Grid, launch};
use super::{Buffer, Cuda, WORKSPACE, lock};
use crate::Result;
use crate::compute::backend::{Destination, Fault, Memory, Noise};
use crate::compute::matrix::Blocks;
use crate::compute::random::Draws;
use std::ops::Range;
use std::sync::Arc;

/// The most values in a buffer. Kernels index with an `int`, which must not overflow when the
/// length is rounded up to whole blocks.
const MAX_LEN: usize = (1 << 31) - (1 << 16);
/// Enough rows to fill any GPU.
const MAX_BLOCK_ROWS: usize = 1 << 15;

impl Cuda {
    /// The number of values that one table or block of work may take: a quarter of the free memory,
    /// which leaves room for other buffers.
    pub(super) fn allowance(&self) -> usize {
        let (free, _) = self.queue.then(|_| self.gpu.context.mem_get_info()).unwrap_or_default();
        (free / size_of::<f32>() / 4).min(MAX_LEN)
    }
}

/// Splits `draws` into the two arguments that a kernel takes: the key and the first position.
pub(super) fn split(draws: Draws) -> (Argument, Argument) {
    (Argument::Long(draws.key), Argument::Word(draws.first))
}

impl Memory for Cuda {
    type Buffer = Buffer;

    /// A minibatch is always one shard.
    const SHARD_ROWS: usize = 1 << 30;
    const SHARD_THREADS: usize = 1;

    fn blocks(&self, values_per_row: usize) -> Blocks {
        let rows = (self.allowance() / values_per_row).clamp(1, MAX_BLOCK_ROWS);
        Blocks { rows, per_task: usize::MAX }
    }

    fn should_hold(&self, len: usize) -> bool {
        len <= self.allowance()
    }

    fn zeros(&self, len: usize) -> Buffer {
        if len > MAX_LEN {
            self.queue.fault.get_or_init(|| Fault::Memory);
        }
        // The driver refuses to allocate nothing.
        let slice = if len > 0 { self.queue.then(|stream| stream.alloc_zeros(len)) } else { None };
        Buffer { len, slice, queue: Arc::clone(&self.queue) }
    }

    fn write(&self, to: &mut Buffer, range: Range<usize>, fill: impl FnOnce(&mut [f32])) {
        if let Some(slice) = &mut to.slice {
            self.queue.then(|_| lock(&self.staging).upload(range.len(), fill, slice, range.start));
        }
    }

    fn download(&self, from: &Buffer, to: &mut [f32]) -> Result<()> {
        if let Some(slice) = &from.slice {
            self.queue.then(|stream| {
                let queued = stream.memcpy_dtoh(&slice.slice(..to.len()), to);
                queued.and(stream.synchronize())
            });
        }
        self.queue.fault.get().map_or(Ok(()), |fault| Err(fault.clone().into()))
    }

    fn gather(&self, table: &Buffer, cols: usize, rows: &[usize], out: &mut Buffer) {
        // Buffers hold only floats, so the row indices are sent as the bit patterns of floats.
        let mut indices = lock(&self.workspace);
        for (rows, first) in rows.chunks(WORKSPACE).zip((0..).step_by(WORKSPACE * cols)) {
            self.write(&mut indices, 0..rows.len(), |bits| {
                bits.iter_mut()
                    .zip(rows)
                    .for_each(|(bits, &row)| *bits = f32::from_bits(row as u32));
            });
            let (len, reach) = (rows.len() * cols, rows.iter().max().map_or(0, |last| last + 1));
            launch!(self, gather_rows, Grid::thread_per(len);
                table.head(reach * cols), indices.head(rows.len()), cols, len,
                out.part(first..first + len));
        }
    }

    fn copy(
        &self,
        from: &Buffer,
        range: Range<usize>,
        scale: f32,
        Destination(to, at): Destination<Buffer>,
    ) {
        let len = range.len();
        launch!(self, copy_scaled, Grid::thread_per(len);
            from.part(range), len, scale, to.part(at..at + len));
    }

    fn clip(&self, limit: f32, len: usize, values: &mut Buffer) {
        launch!(self, clip_values, Grid::thread_per(len); limit, len, values.head(len));
    }

    fn sum(
        &self,
        terms: &Buffer,
        len: usize,
        scale: f32,
        Destination(to, at): Destination<Buffer>,
    ) {
        launch!(self, sum_scaled, Grid::ONE_BLOCK;
            terms.head(len), len, scale, to.part(at..at + 1));
    }

    fn noise(&self, noise: Noise, draws: Draws, len: usize, values: &mut Buffer) {
        let (kind, amount): (usize, f32) = match noise {
            Noise::Standard => (0, 1.0),
            Noise::Jitter(sd) => (1, sd),
        };
        let (key, first) = split(draws);
        launch!(self, apply_noise, Grid::thread_per(len);
            kind, amount, key, first, len, values.head(len));
    }
}
