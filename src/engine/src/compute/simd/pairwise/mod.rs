//! One register-tiled kernel for matrix products and distance matrices:
//! `out[i, j] = Σₖ term(a[i, k], b[k, j])`.
//!
//! Every output is accumulated in order of `k`, whatever the shapes. That is why a cell's
//! coordinates do not depend on how many cells come with it. General libraries switch algorithm
//! with the shape, and their packing costs more than it saves on our small layers.

use crate::compute::matrix::View;
use pulp::{Arch, Simd, WithSimd};
use std::cell::RefCell;
use std::marker::PhantomData;
use std::ops::Range;

/// The output rows computed at a time. Six rows by two vectors of sums, and their operands, fill
/// AVX2's sixteen registers. AVX-512 and NEON have registers for four vectors per row.
const TILE_ROWS: usize = 6;
/// The rows of `b` packed into a panel at a time, so that they stay in the first-level cache.
const PANEL_DEPTH: usize = 64;

thread_local! {
    /// A buffer for the widest panel, plus slack for alignment. It is reused because zeroing a new
    /// buffer takes as long as a small product.
    static PANEL: RefCell<Vec<f32>> = RefCell::new(vec![0.0; (PANEL_DEPTH + 1) * 64]);
}

/// out[m, n] = a[m, k] · b[k, n]
pub fn product(a: View, b: View, out: &mut [f32]) {
    Kernel::<Multiply>::new(a.view(), b.view(), out, Start::Zero).run(Arch::new());
}

/// [`product`] for a lower-triangular `a`. It skips most of the zeros above the diagonal.
pub fn lower_product(a: View, b: View, out: &mut [f32]) {
    Kernel { lower: true, ..Kernel::<Multiply>::new(a.view(), b.view(), out, Start::Zero) }
        .run(Arch::new());
}

/// out[m, n] += a[m, k] · b[k, n]
pub fn add_product(a: View, b: View, out: &mut [f32]) {
    Kernel::<Multiply>::new(a.view(), b.view(), out, Start::Output).run(Arch::new());
}

/// out[m, n] = a[m, k] · b[k, n] for a strided `a`. If `adding`, the product is added to `out`.
pub fn strided_product(a: Strided, b: View, out: &mut [f32], adding: bool) {
    let start = if adding { Start::Output } else { Start::Zero };
    Kernel::<Multiply>::new(Strided { ..a }, b.view(), out, start).run(Arch::new());
}

/// out[m, n] = bias[n] + a[m, k] · b[k, n]
pub fn biased_product(a: View, b: View, bias: &[f32], out: &mut [f32]) {
    Kernel::<Multiply>::new(a.view(), b.view(), out, Start::Row(bias)).run(Arch::new());
}

/// out[m, n] = squared distance from each row of a[m, k] to each column of b[k, n].
/// Differences are taken directly, so copies of a point are at exactly zero.
pub fn squared_distances(a: View, b: View, out: &mut [f32]) {
    Kernel::<SquaredDifference>::new(a.view(), b.view(), out, Start::Zero).run(Arch::new());
}

/// The initial value of the sums: zero, a bias row, or the output's current contents.
#[derive(Clone, Copy)]
enum Start<'a> {
    Zero,
    Row(&'a [f32]),
    Output,
}

trait Term {
    fn add<S: Simd>(simd: S, a: S::f32s, b: S::f32s, sum: S::f32s) -> S::f32s;
}

struct Multiply;
impl Term for Multiply {
    #[inline(always)]
    fn add<S: Simd>(simd: S, a: S::f32s, b: S::f32s, sum: S::f32s) -> S::f32s {
        simd.mul_add_e_f32s(a, b, sum)
    }
}

struct SquaredDifference;
impl Term for SquaredDifference {
    #[inline(always)]
    fn add<S: Simd>(simd: S, a: S::f32s, b: S::f32s, sum: S::f32s) -> S::f32s {
        let difference = simd.sub_f32s(a, b);
        simd.mul_add_e_f32s(difference, difference, sum)
    }
}

/// A view as the kernel reads it: `(row, col)` is `values[row * row_step + col * col_step]`.
#[derive(Clone, Copy)]
pub struct Strided<'a> {
    values: &'a [f32],
    rows: usize,
    cols: usize,
    row_step: usize,
    col_step: usize,
}

impl<'a> Strided<'a> {
    /// A matrix whose rows start every `step` values, and so may overlap.
    pub fn windows(values: &'a [f32], rows: usize, cols: usize, step: usize) -> Self {
        Self { values, rows, cols, row_step: step, col_step: 1 }
    }

    pub fn t(self) -> Self {
        let Self { values, rows, cols, row_step, col_step } = self;
        Self { values, rows: cols, cols: rows, row_step: col_step, col_step: row_step }
    }
}

impl<'a> From<View<'a>> for Strided<'a> {
    /// `view` must be a contiguous matrix or the transpose of one.
    fn from(view: View<'a>) -> Self {
        let (rows, cols) = view.dim();
        match view.to_slice() {
            Some(values) => Self { values, rows, cols, row_step: cols, col_step: 1 },
            None => {
                let values = view.reversed_axes().to_slice().expect("a view has no gaps");
                Self { values, rows, cols, row_step: 1, col_step: rows }
            }
        }
    }
}

/// A packed panel of `b[first.., col..col + width]`, and the initial sums for those columns.
struct Strip<'a, S: Simd, const V: usize> {
    col: usize,
    width: usize,
    first: usize,
    initial: [S::f32s; V],
    panel: &'a [[S::f32s; V]],
}

struct Kernel<'a, T> {
    a: Strided<'a>,
    b: Strided<'a>,
    out: &'a mut [f32],
    start: Start<'a>,
    lower: bool,
    term: PhantomData<T>,
}

struct WithBuffer<'a, 'b, T>(Kernel<'a, T>, &'b mut [f32]);

impl<T: Term> WithSimd for WithBuffer<'_, '_, T> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self(mut kernel, buffer) = self;
        // Columns left over from the widest strips go to the narrowest strip that holds them.
        let cols = kernel.b.cols;
        let end = |vectors: usize| {
            let rest = cols % (vectors * S::F32_LANES);
            if rest > vectors / 2 * S::F32_LANES { cols } else { cols - rest }
        };
        let mut done = 0;
        if S::REGISTER_COUNT >= 32 && end(4) > 0 {
            done = end(4);
            kernel.columns::<S, 4>(simd, buffer, 0..done);
        }
        if done < end(2) {
            kernel.columns::<S, 2>(simd, buffer, done..end(2));
            done = end(2);
        }
        if done < cols {
            kernel.columns::<S, 1>(simd, buffer, done..cols);
        }
    }
}

impl<'a, T: Term> Kernel<'a, T> {
    fn new(a: impl Into<Strided<'a>>, b: View<'a>, out: &'a mut [f32], start: Start<'a>) -> Self {
        let (a, b) = (a.into(), Strided::from(b));
        assert!(a.cols == b.rows && a.cols > 0, "inner dimensions must agree and not be empty");
        let out = &mut out[..a.rows * b.cols];
        Self { a, b, out, start, lower: false, term: PhantomData }
    }

    fn run(self, arch: Arch) {
        PANEL.with_borrow_mut(|buffer| arch.dispatch(WithBuffer(self, buffer)));
    }

    /// Computes some columns of the output, in strips `V` vectors wide.
    #[inline(always)]
    fn columns<S: Simd, const V: usize>(
        &mut self,
        simd: S,
        buffer: &mut [f32],
        columns: Range<usize>,
    ) {
        let zeros = [simd.splat_f32s(0.0); V];
        let (_, panel, _) = bytemuck::pod_align_to_mut::<_, [S::f32s; V]>(buffer);
        for col in columns.clone().step_by(V * S::F32_LANES) {
            let width = (V * S::F32_LANES).min(columns.end - col);
            let initial = match self.start {
                Start::Row(bias) => load::<S, V>(simd, &bias[col..col + width]),
                Start::Zero | Start::Output => zeros,
            };
            for first in (0..self.b.rows).step_by(PANEL_DEPTH) {
                let panel = &mut panel[..PANEL_DEPTH.min(self.b.rows - first)];
                pack::<S, V>(simd, self.b, first, col..col + width, panel);
                let strip = Strip { col, width, first, initial, panel };
                let whole = self.a.rows - self.a.rows % TILE_ROWS;
                for row in (0..whole).step_by(TILE_ROWS) {
                    self.rows::<S, V, TILE_ROWS>(simd, &strip, row);
                }
                for row in (whole..self.a.rows).step_by(2) {
                    self.rows::<S, V, 2>(simd, &strip, row);
                }
            }
        }
    }

    /// Adds the terms of a strip's panel to `R` rows of the output, starting at `row`.
    #[inline(always)]
    fn rows<S: Simd, const V: usize, const R: usize>(
        &mut self,
        simd: S,
        strip: &Strip<S, V>,
        row: usize,
    ) {
        let Strip { col, width, first, initial, panel } = *strip;
        let reach = if self.lower { (row + R).saturating_sub(first) } else { usize::MAX };
        let panel = &panel[..panel.len().min(reach)];
        if panel.is_empty() {
            return;
        }
        // A tile that overhangs the matrix repeats its last row.
        let rows: [usize; R] = std::array::from_fn(|r| (row + r).min(self.a.rows - 1));
        let mut sums = [initial; R];
        if matches!(self.start, Start::Output) || first > 0 {
            for (sum, row) in sums.iter_mut().zip(rows) {
                *sum = load::<S, V>(simd, &self.out[row * self.b.cols + col..][..width]);
            }
        }
        let sums = self.tile(simd, rows, first, panel, sums);
        for (sum, row) in sums.into_iter().zip(rows) {
            store::<S, V>(simd, sum, &mut self.out[row * self.b.cols + col..][..width]);
        }
    }

    #[inline(always)]
    #[allow(unsafe_code)]
    fn tile<S: Simd, const V: usize, const R: usize>(
        &self,
        simd: S,
        rows: [usize; R],
        first: usize,
        panel: &[[S::f32s; V]],
        mut sums: [[S::f32s; V]; R],
    ) -> [[S::f32s; V]; R] {
        let Strided { values, row_step, col_step, .. } = self.a;
        let span = (panel.len() - 1) * col_step + 1;
        let mut a_rows = [values; R];
        for (a_row, row) in a_rows.iter_mut().zip(rows) {
            *a_row = &values[row * row_step + first * col_step..][..span];
        }
        for (k, b) in panel.iter().enumerate() {
            for (sums, a_row) in sums.iter_mut().zip(a_rows) {
                // SAFETY: k < panel.len(), so k * col_step < span, the length of `a_row`.
                let a = simd.splat_f32s(unsafe { *a_row.get_unchecked(k * col_step) });
                for (sum, &b) in sums.iter_mut().zip(b) {
                    *sum = T::add(simd, a, b, *sum);
                }
            }
        }
        sums
    }
}

/// Copies `b[first.., columns]` into aligned vectors. Lanes past the columns are never stored.
#[inline(always)]
fn pack<S: Simd, const V: usize>(
    simd: S,
    b: Strided,
    first: usize,
    columns: Range<usize>,
    panel: &mut [[S::f32s; V]],
) {
    if b.col_step == 1 {
        for (k, packed) in panel.iter_mut().enumerate() {
            *packed = load::<S, V>(simd, &b.values[(first + k) * b.row_step..][columns.clone()]);
        }
        return;
    }
    // Blocks of 4 × 4 are transposed in registers, and the rest is copied value by value.
    let (panel, stride): (&mut [f32], _) = (bytemuck::cast_slice_mut(panel), V * S::F32_LANES);
    let depth = panel.len() / stride;
    let column = |col: usize| &b.values[first * b.row_step + (columns.start + col) * b.col_step..];
    let whole = if b.row_step == 1 && depth % 4 == 0 { columns.len() / 4 * 4 } else { 0 };
    for lane in (0..whole).step_by(4) {
        let quads: [&[[f32; 4]]; 4] =
            std::array::from_fn(|i| bytemuck::cast_slice(&column(lane + i)[..depth]));
        for (square, rows) in panel.chunks_exact_mut(4 * stride).enumerate() {
            let square = [quads[0][square], quads[1][square], quads[2][square], quads[3][square]];
            for k in 0..4 {
                rows[k * stride + lane..][..4].copy_from_slice(&[
                    square[0][k],
                    square[1][k],
                    square[2][k],
                    square[3][k],
                ]);
            }
        }
    }
    for lane in whole..columns.len() {
        let column = column(lane);
        for (k, packed) in panel.chunks_exact_mut(stride).enumerate() {
            packed[lane] = column[k * b.row_step];
        }
    }
}

#[inline(always)]
fn load<S: Simd, const V: usize>(simd: S, values: &[f32]) -> [S::f32s; V] {
    if values.len() == V * S::F32_LANES {
        return bytemuck::pod_read_unaligned(bytemuck::cast_slice(values));
    }
    let mut vectors = [simd.splat_f32s(0.0); V];
    for (index, vector) in vectors.iter_mut().enumerate() {
        *vector = simd.partial_load_f32s(&values[lanes::<S>(index, values.len())]);
    }
    vectors
}

#[inline(always)]
fn store<S: Simd, const V: usize>(simd: S, vectors: [S::f32s; V], out: &mut [f32]) {
    // A constant length compiles to plain vector stores.
    if out.len() == V * S::F32_LANES {
        return out.copy_from_slice(bytemuck::cast_slice(&vectors));
    }
    let len = out.len();
    for (index, vector) in vectors.into_iter().enumerate() {
        simd.partial_store_f32s(&mut out[lanes::<S>(index, len)], vector);
    }
}

/// The range of `len` values that the vector with this index holds.
#[inline(always)]
fn lanes<S: Simd>(vector: usize, len: usize) -> Range<usize> {
    (vector * S::F32_LANES).min(len)..((vector + 1) * S::F32_LANES).min(len)
}

#[cfg(test)]
mod tests;
