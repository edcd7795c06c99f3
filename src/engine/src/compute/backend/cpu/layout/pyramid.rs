//! Computes the potential Σ k at a grid's nodes from the density of points, by multilevel
//! summation.
//!
//! The lowest level is the finest. Each level has half the nodes of the one below along each side,
//! and a short filter for its part of k. The top is small enough to sum over all pairs of nodes. A
//! cubic B-spline is exactly a sum of five that are half as wide, so nothing is lost between
//! levels.

use super::stencils::{self, RANK, REACH, Separable, TAPS};
use crate::compute::parallel;
use crate::compute::simd::{self, vectorised};

/// The most nodes along a side of the top level.
const TOP_NODES: usize = 32;
/// The weights of the five fine splines that sum to one coarse spline. Coarse node j lies at fine
/// node 2j − 1.
const HALVES: [f32; 5] = [0.125, 0.5, 0.75, 0.5, 0.125];
/// The fewest nodes in a parallel task.
const TASK_NODES: usize = 4096;
/// A level's width is a multiple of this many nodes, which is a whole number of SIMD vectors.
pub const SIDE_STEP: usize = 16;

/// A value for each of [rows, cols] nodes, padded with [`REACH`] rows of zeros above and below.
pub struct Plane {
    pub rows: usize,
    pub cols: usize,
    values: Vec<f32>,
}

pub struct Level {
    pub density: Plane,
    pub potential: Plane,
}

pub struct Pyramid {
    pub spacing: f32,
    pub levels: Vec<Level>,
    /// The filter of each level but the top.
    filters: Vec<[Separable; RANK]>,
    /// The top level's filter, which reaches all its nodes.
    top: Vec<f32>,
    /// The constant that was subtracted from the kernel. The potential is too low by this times the
    /// number of points.
    pub offset: f64,
}

impl Plane {
    fn zeros(rows: usize, cols: usize) -> Self {
        Self { rows, cols, values: vec![0.0; (rows + 2 * REACH) * cols] }
    }

    #[inline(always)]
    pub fn nodes(&self) -> &[f32] {
        &self.values[REACH * self.cols..][..self.rows * self.cols]
    }

    pub fn nodes_mut(&mut self) -> &mut [f32] {
        &mut self.values[REACH * self.cols..][..self.rows * self.cols]
    }

    /// Returns `N` consecutive rows, starting at `row` − `before`.
    #[inline(always)]
    fn rows_around<const N: usize>(&self, row: usize, before: usize) -> [&[f32]; N] {
        std::array::from_fn(|at| {
            &self.values[(REACH + row + at - before) * self.cols..][..self.cols]
        })
    }

    /// Calls `fill(row, scratch, out)` to write each row. `scratch` has `len` values. It starts as
    /// zeros, and is not cleared between rows.
    fn fill_rows(&mut self, len: usize, fill: impl Fn(usize, &mut [f32], &mut [f32]) + Sync) {
        let cols = self.cols;
        let height = TASK_NODES.div_ceil(cols);
        let tasks = (0..).step_by(height).zip(self.nodes_mut().chunks_mut(height * cols));
        parallel::map_with(
            tasks,
            || vec![0.0; len],
            |scratch, (first, band)| {
                (first..).zip(band.chunks_mut(cols)).for_each(|(row, out)| fill(row, scratch, out));
            },
        );
    }
}

impl Pyramid {
    pub fn new([mut cols, mut rows]: [usize; 2], spacing: f32) -> Self {
        let level = |rows, cols| Level {
            density: Plane::zeros(rows, cols),
            potential: Plane::zeros(rows, cols),
        };
        let (mut levels, mut filters) = (vec![level(rows, cols)], vec![]);
        let spacing_at = |level: usize| f64::from(spacing) * (level as f64).exp2();
        while rows.max(cols) > TOP_NODES {
            filters.push(stencils::band(filters.len(), spacing_at(filters.len())));
            (rows, cols) = (rows / 2 + 2, (cols / 2 + 2).next_multiple_of(SIDE_STEP));
            levels.push(level(rows, cols));
        }
        let (top, offset) = stencils::top(filters.len(), spacing_at(filters.len()), TOP_NODES - 1);
        Self { spacing, levels, filters, top, offset }
    }

    /// Computes the lowest level's potential from its density.
    pub fn solve(&mut self) {
        for above in 1..self.levels.len() {
            let (below, above) = self.levels.split_at_mut(above);
            coarsen(&below[below.len() - 1].density, &mut above[0].density);
        }
        self.levels[self.filters.len()].sum_all_pairs(&self.top);
        for (level, filter) in self.filters.iter().enumerate().rev() {
            let (below, above) = self.levels.split_at_mut(level + 1);
            let Level { density, potential } = &mut below[level];
            potential.fill_rows(density.cols + 2 * REACH, |row, scratch, out| {
                vectorised!({
                    interpolate(&above[0].potential, row, scratch, out);
                    add_filtered(filter, density.rows_around(row, REACH), scratch, out);
                })
            });
        }
    }
}

impl Level {
    fn sum_all_pairs(&mut self, filter: &[f32]) {
        let (density, side) = (&self.density, 2 * TOP_NODES - 1);
        self.potential.fill_rows(0, |row, _, out| {
            let mut sums = [0.0; TOP_NODES];
            vectorised!(for (from, masses) in density.nodes().chunks(density.cols).enumerate() {
                let weights = &filter[(TOP_NODES - 1 + row - from) * side..][..side];
                for (col, &mass) in masses.iter().enumerate() {
                    simd::add_scaled(&mut sums, mass, &weights[TOP_NODES - 1 - col..][..TOP_NODES]);
                }
            });
            out.copy_from_slice(&sums[..out.len()]);
        });
    }
}

/// Transfers a level's density to the level above.
fn coarsen(fine: &Plane, coarse: &mut Plane) {
    coarse.fill_rows(2 * coarse.cols + 4, |row, scratch, out| {
        vectorised!({
            weighted_sum(HALVES, fine.rows_around(2 * row, 3), &mut scratch[3..][..fine.cols]);
            let pairs: &[[f32; 2]] = bytemuck::cast_slice(scratch);
            for (((out, a), b), c) in out.iter_mut().zip(pairs).zip(&pairs[1..]).zip(&pairs[2..]) {
                *out = HALVES[0] * (a[0] + c[0]) + HALVES[1] * (a[1] + b[1]) + HALVES[2] * b[0];
            }
        })
    });
}

/// Interpolates one row of the level below `coarse`. This is the transpose of [`coarsen`].
#[inline(always)]
fn interpolate(coarse: &Plane, row: usize, scratch: &mut [f32], out: &mut [f32]) {
    let (even, odd) = ([HALVES[1], HALVES[3], 0.0], [HALVES[0], HALVES[2], HALVES[4]]);
    let sums = &mut scratch[..coarse.cols];
    weighted_sum(if row % 2 == 0 { even } else { odd }, coarse.rows_around(row / 2, 0), sums);
    let pairs: &mut [[f32; 2]] = bytemuck::cast_slice_mut(out);
    for (((out, a), b), c) in pairs.iter_mut().zip(&*sums).zip(&sums[1..]).zip(&sums[2..]) {
        *out = [even[0] * (a + b), odd[0] * (a + c) + odd[1] * b];
    }
}

/// Adds one row of the filtered density to `out`, given the density's `rows` around that row.
#[inline(always)]
fn add_filtered(
    filter: &[Separable; RANK],
    rows: [&[f32]; TAPS],
    scratch: &mut [f32],
    out: &mut [f32],
) {
    scratch[..REACH].fill(0.0);
    for Separable { down, across } in filter {
        scratch[REACH..].fill(0.0);
        add_mirrored(down, rows, &mut scratch[REACH..][..out.len()]);
        add_mirrored(across, std::array::from_fn(|tap| &scratch[tap..]), out);
    }
}

/// Adds a symmetric filter's output to `out`. `weights[lag]` applies to `inputs[REACH ± lag]`.
#[inline(always)]
fn add_mirrored(weights: &[f32; REACH + 1], inputs: [&[f32]; TAPS], out: &mut [f32]) {
    for (step, out) in out.chunks_exact_mut(SIDE_STEP).enumerate() {
        let read = |tap: usize| &inputs[tap][step * SIDE_STEP..][..SIDE_STEP];
        let mut sums = [0.0; SIDE_STEP];
        simd::add_scaled(&mut sums, weights[0], read(REACH));
        for (lag, weight) in weights.iter().enumerate().skip(1) {
            let pairs = read(REACH - lag).iter().zip(read(REACH + lag));
            sums.iter_mut().zip(pairs).for_each(|(sum, (a, b))| *sum += weight * (a + b));
        }
        simd::add_scaled(out, 1.0, &sums);
    }
}

#[inline(always)]
fn weighted_sum<const N: usize>(weights: [f32; N], rows: [&[f32]; N], out: &mut [f32]) {
    out.fill(0.0);
    rows.into_iter().zip(weights).for_each(|(row, weight)| simd::add_scaled(out, weight, row));
}
