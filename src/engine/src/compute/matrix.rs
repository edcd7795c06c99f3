//! The matrix type, an ndarray of `f32`, and its helpers. Owned matrices are always row-major, so
//! that kernels and devices can take their rows as slices.

use crate::compute::parallel;
use crate::compute::random::{self, Rng};
use crate::compute::simd;
use crate::{Progress, Result};
use ndarray::{Array2, ArrayView2, Axis};
use std::borrow::Cow;
use std::ops::Range;
use std::slice::ChunksExact;
use std::sync::Arc;

pub type Matrix = Array2<f32>;
pub type View<'a> = ArrayView2<'a, f32>;

/// Rows per parallel task. It is fixed so that the thread count cannot change a result.
pub const BLOCK_ROWS: usize = 192;

pub fn from_values(rows: usize, cols: usize, values: Vec<f32>) -> Matrix {
    Matrix::from_shape_vec((rows, cols), values).expect("the values fill the matrix")
}

/// Views the first `rows * cols` values as a row-major matrix.
#[inline]
pub fn view(values: &[f32], rows: usize, cols: usize) -> View<'_> {
    View::from_shape((rows, cols), &values[..rows * cols]).expect("the values fill the view")
}

pub fn identity(rows: usize, cols: usize) -> Matrix {
    Matrix::from_shape_fn((rows, cols), |(row, col)| f32::from(row == col))
}

pub fn normal(rows: usize, cols: usize, rng: &mut Rng) -> Matrix {
    Matrix::from_shape_simple_fn((rows, cols), || random::normal(rng))
}

/// Builds a matrix by filling blocks of rows in parallel. A thread reuses its `scratch` from block
/// to block.
pub fn from_blocks<S: Send>(
    shape: (usize, usize),
    progress: &Progress,
    scratch: impl Fn() -> S + Sync + Send,
    fill: impl Fn(&mut S, Range<usize>, &mut [f32]) + Sync + Send,
) -> Result<Matrix> {
    let fill = |scratch: &mut S, block, out: &mut [f32]| {
        fill(scratch, block, out);
        Ok(())
    };
    Blocks::HOST.fill(shape, progress, |_| scratch(), fill)
}

/// Concatenates the blocks' rows. There must be at least one block.
pub fn stack(blocks: &[Arc<Matrix>]) -> Cow<'_, Matrix> {
    if let [only] = blocks {
        return Cow::Borrowed(only);
    }
    let views = Vec::from_iter(blocks.iter().map(|block| block.view()));
    Cow::Owned(ndarray::concatenate(Axis(0), &views).expect("the blocks are equally wide"))
}

/// Matrix operations with guarantees that ndarray does not give: rows are slices, results are
/// row-major, and sums have one fixed order.
pub trait RowMajor {
    fn values(&self) -> &[f32];
    fn values_mut(&mut self) -> &mut [f32];
    fn into_values(self) -> Vec<f32>;
    fn block(&self, rows: Range<usize>) -> &[f32];
    fn row_slice(&self, row: usize) -> &[f32];
    fn row_slice_mut(&mut self, row: usize) -> &mut [f32];
    fn row_slices(&self) -> ChunksExact<'_, f32>;
    /// Copies the listed rows into `out`, one after another.
    fn gather(&self, rows: &[usize], out: &mut [f32]);
    fn select_rows(&self, rows: &[usize]) -> Self;
    fn transposed(&self) -> Self;
    fn column_means(&self) -> Vec<f64>;
    /// The column means, and one standard deviation of all values about their column's mean.
    fn centre_and_spread(&self) -> (Vec<f32>, f32);
    /// Centres each column, and scales all columns by one factor to the standard deviation
    /// `spread`. Constant columns become zero.
    fn standardised(self, spread: f32) -> Self;
}

impl RowMajor for Matrix {
    #[inline(always)]
    fn values(&self) -> &[f32] {
        self.as_slice().expect("a matrix is row-major")
    }

    #[inline(always)]
    fn values_mut(&mut self) -> &mut [f32] {
        self.as_slice_mut().expect("a matrix is row-major")
    }

    fn into_values(self) -> Vec<f32> {
        self.into_flat().into_raw_vec_and_offset().0
    }

    #[inline(always)]
    fn block(&self, rows: Range<usize>) -> &[f32] {
        &self.values()[rows.start * self.ncols()..rows.end * self.ncols()]
    }

    #[inline(always)]
    fn row_slice(&self, row: usize) -> &[f32] {
        self.block(row..row + 1)
    }

    #[inline(always)]
    fn row_slice_mut(&mut self, row: usize) -> &mut [f32] {
        let cols = self.ncols();
        &mut self.values_mut()[row * cols..][..cols]
    }

    #[inline(always)]
    fn row_slices(&self) -> ChunksExact<'_, f32> {
        self.values().chunks_exact(self.ncols())
    }

    fn gather(&self, rows: &[usize], out: &mut [f32]) {
        simd::prefetch(rows.iter().take(BLOCK_ROWS).map(|&row| self.row_slice(row)));
        for (&row, out) in rows.iter().zip(out.chunks_exact_mut(self.ncols())) {
            out.copy_from_slice(self.row_slice(row));
        }
    }

    fn select_rows(&self, rows: &[usize]) -> Self {
        let mut selected = Self::zeros((rows.len(), self.ncols()));
        self.gather(rows, selected.values_mut());
        selected
    }

    fn transposed(&self) -> Self {
        let mut transposed = Self::zeros((self.ncols(), self.nrows()));
        transpose(self.values(), self.ncols(), transposed.values_mut());
        transposed
    }

    fn column_means(&self) -> Vec<f64> {
        let mut means = vec![0.0; self.ncols()];
        for row in self.row_slices() {
            for (mean, &value) in means.iter_mut().zip(row) {
                *mean += f64::from(value) / self.nrows() as f64;
            }
        }
        means
    }

    fn centre_and_spread(&self) -> (Vec<f32>, f32) {
        let means = self.column_means();
        let offsets = self.iter().zip(means.iter().cycle()).map(|(&x, mean)| f64::from(x) - mean);
        let variance = offsets.map(|offset| offset * offset).sum::<f64>() / self.len() as f64;
        (means.into_iter().map(|mean| mean as f32).collect(), (variance.sqrt() as f32).max(1e-30))
    }

    fn standardised(self, spread: f32) -> Self {
        let (means, sd) = self.centre_and_spread();
        (self - ndarray::aview1(&means)) / sd * spread
    }
}

/// Writes the transpose of values[rows, cols] to out[cols, rows].
pub fn transpose(values: &[f32], cols: usize, out: &mut [f32]) {
    let rows = values.len() / cols.max(1);
    for (row, values) in values.chunks_exact(cols.max(1)).enumerate() {
        for (col, &value) in values.iter().enumerate() {
            out[col * rows + row] = value;
        }
    }
}

/// How to split many rows into blocks, and the blocks into parallel tasks.
#[derive(Clone, Copy)]
pub struct Blocks {
    /// Rows per block.
    pub rows: usize,
    /// Blocks per parallel task: the fewest that are worth a thread and its scratch memory.
    pub per_task: usize,
}

impl Blocks {
    /// The split for work on the CPU.
    pub const HOST: Self = Self { rows: BLOCK_ROWS, per_task: 4 };

    /// Builds a matrix by calling `fill` on each block of rows. `scratch` makes a thread's working
    /// memory, given the most rows that a block will have.
    pub fn fill<S: Send>(
        self,
        (rows, cols): (usize, usize),
        progress: &Progress,
        scratch: impl Fn(usize) -> S + Sync + Send,
        fill: impl Fn(&mut S, Range<usize>, &mut [f32]) -> Result<()> + Sync + Send,
    ) -> Result<Matrix> {
        let (mut matrix, scratch) = (Matrix::zeros((rows, cols)), || scratch(self.rows.min(rows)));
        let task_rows = self.rows.saturating_mul(self.per_task).min(rows.max(1));
        let tasks = (0..).step_by(task_rows).zip(matrix.values_mut().chunks_mut(task_rows * cols));
        parallel::try_map_with(tasks, scratch, |scratch, (first, blocks)| {
            for (start, out) in
                (first..).step_by(self.rows).zip(blocks.chunks_mut(self.rows * cols))
            {
                let len = out.len() / cols;
                fill(scratch, start..start + len, out)?;
                progress.advance(len)?;
            }
            Ok(())
        })?;
        Ok(matrix)
    }
}
