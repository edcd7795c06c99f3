//! Row-major `f32` matrices, and the strided views that the kernels read.

use crate::compute::random::{self, Rng};
use crate::{Progress, Result};
use rayon::prelude::*;
use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

/// Rows per parallel task. It is fixed so that the thread count cannot change a result.
pub const BLOCK_ROWS: usize = 192;

#[derive(Clone, Debug, PartialEq)]
pub struct Matrix {
    pub rows: usize,
    pub cols: usize,
    pub values: Vec<f32>,
}

impl Matrix {
    pub fn new(rows: usize, cols: usize, values: Vec<f32>) -> Self {
        assert_eq!(values.len(), rows * cols, "values must fill the matrix");
        Self { rows, cols, values }
    }

    pub fn zeros(rows: usize, cols: usize) -> Self {
        Self::new(rows, cols, vec![0.0; rows * cols])
    }

    pub fn from_fn(rows: usize, cols: usize, mut at: impl FnMut(usize, usize) -> f32) -> Self {
        Self::new(rows, cols, (0..rows * cols).map(|i| at(i / cols, i % cols)).collect())
    }

    pub fn identity(rows: usize, cols: usize) -> Self {
        Self::from_fn(rows, cols, |row, col| f32::from(row == col))
    }

    pub fn normal(rows: usize, cols: usize, rng: &mut Rng) -> Self {
        Self::from_fn(rows, cols, |_, _| random::normal(rng))
    }

    /// Fills blocks of rows in parallel. A thread reuses its `scratch` from block to block.
    pub fn from_blocks<S>(
        shape: (usize, usize),
        progress: &Progress,
        scratch: impl Fn() -> S + Sync + Send,
        fill: impl Fn(&mut S, Range<usize>, &mut [f32]) + Sync + Send,
    ) -> Result<Self> {
        let fill = |scratch: &mut S, block, out: &mut [f32]| {
            fill(scratch, block, out);
            Ok(())
        };
        Blocks::HOST.fill(shape, progress, |_| scratch(), fill)
    }

    /// The rows of all the blocks, of which there is at least one.
    pub fn stack(blocks: &[Arc<Self>]) -> Cow<'_, Self> {
        if let [only] = blocks {
            return Cow::Borrowed(only);
        }
        let values = Vec::from_iter(blocks.iter().map(|block| &block.values[..])).concat();
        Cow::Owned(Self::new(values.len() / blocks[0].cols, blocks[0].cols, values))
    }

    pub fn row(&self, row: usize) -> &[f32] {
        self.slice(row..row + 1)
    }

    pub fn row_mut(&mut self, row: usize) -> &mut [f32] {
        &mut self.values[row * self.cols..(row + 1) * self.cols]
    }

    pub fn slice(&self, rows: Range<usize>) -> &[f32] {
        &self.values[rows.start * self.cols..rows.end * self.cols]
    }

    pub fn iter_rows(&self) -> impl Iterator<Item = &[f32]> {
        self.values.chunks_exact(self.cols)
    }

    pub fn select(&self, rows: &[usize]) -> Self {
        let mut selected = Self::zeros(rows.len(), self.cols);
        self.gather(rows, &mut selected.values);
        selected
    }

    pub fn gather(&self, rows: &[usize], out: &mut [f32]) {
        crate::compute::simd::warm(rows.iter().take(BLOCK_ROWS).map(|&row| self.row(row)));
        for (&row, out) in rows.iter().zip(out.chunks_exact_mut(self.cols)) {
            out.copy_from_slice(self.row(row));
        }
    }

    pub fn transpose(&self) -> Self {
        let mut transposed = Self::zeros(self.cols, self.rows);
        transpose(&self.values, self.cols, &mut transposed.values);
        transposed
    }

    pub fn column_means(&self) -> Vec<f64> {
        let mut means = vec![0.0; self.cols];
        for row in self.iter_rows() {
            for (mean, &value) in means.iter_mut().zip(row) {
                *mean += f64::from(value) / self.rows as f64;
            }
        }
        means
    }

    /// The columns' means, and the standard deviation of all values about them.
    pub fn centre_and_spread(&self) -> (Vec<f32>, f32) {
        let means = self.column_means();
        let offsets =
            self.values.iter().zip(means.iter().cycle()).map(|(&x, mean)| f64::from(x) - mean);
        let variance =
            offsets.map(|offset| offset * offset).sum::<f64>() / self.values.len() as f64;
        (means.into_iter().map(|mean| mean as f32).collect(), (variance.sqrt() as f32).max(1e-30))
    }

    /// Centred, and scaled as a whole to this standard deviation if it has any.
    pub fn standardised(mut self, spread: f32) -> Self {
        let (means, sd) = self.centre_and_spread();
        self.values
            .iter_mut()
            .zip(means.iter().cycle())
            .for_each(|(x, mean)| *x = (*x - mean) / sd * spread);
        self
    }

    pub fn view(&self) -> View<'_> {
        View::new(&self.values, self.rows, self.cols)
    }
}

/// out[cols, rows], from values[rows, cols].
pub fn transpose(values: &[f32], cols: usize, out: &mut [f32]) {
    let rows = values.len() / cols.max(1);
    for (row, values) in values.chunks_exact(cols.max(1)).enumerate() {
        for (col, &value) in values.iter().enumerate() {
            out[col * rows + row] = value;
        }
    }
}

/// A way to go through many rows a few at a time.
#[derive(Clone, Copy)]
pub struct Blocks {
    pub rows: usize,
    /// The fewest blocks that are worth a thread and its scratch.
    pub per_task: usize,
}

impl Blocks {
    pub const HOST: Self = Self { rows: BLOCK_ROWS, per_task: 4 };

    /// `scratch` is told the most rows that a block will have.
    pub fn fill<S>(
        self,
        (rows, cols): (usize, usize),
        progress: &Progress,
        scratch: impl Fn(usize) -> S + Sync + Send,
        fill: impl Fn(&mut S, Range<usize>, &mut [f32]) -> Result<()> + Sync + Send,
    ) -> Result<Matrix> {
        let (mut matrix, scratch) = (Matrix::zeros(rows, cols), || scratch(self.rows.min(rows)));
        let blocks = matrix.values.par_chunks_mut(self.rows * cols).enumerate();
        blocks.with_min_len(self.per_task).try_for_each_init(
            scratch,
            |scratch, (block, out)| {
                let (start, len) = (block * self.rows, out.len() / cols);
                fill(scratch, start..start + len, out)?;
                progress.advance(len)
            },
        )?;
        Ok(matrix)
    }
}

/// Element `(row, col)` is `values[row * row_step + col * col_step]`.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub values: &'a [f32],
    pub rows: usize,
    pub cols: usize,
    pub row_step: usize,
    pub col_step: usize,
}

impl<'a> View<'a> {
    /// The first `rows * cols` values, row by row.
    pub fn new(values: &'a [f32], rows: usize, cols: usize) -> Self {
        Self { values: &values[..rows * cols], rows, cols, row_step: cols, col_step: 1 }
    }

    pub fn transpose(self) -> Self {
        let Self { values, rows, cols, row_step, col_step } = self;
        Self { values, rows: cols, cols: rows, row_step: col_step, col_step: row_step }
    }
}
