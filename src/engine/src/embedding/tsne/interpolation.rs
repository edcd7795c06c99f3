//! The push in two dimensions, by interpolation on a grid and a convolution by FFT.
//!
//! Points are spread onto the grid by cubic B-splines, as in particle-mesh Ewald summation, and the
//! splines' blur is divided out of the kernels' spectra. The two components of the force travel as
//! one complex field, and Z comes from Parseval's identity, so an iteration takes one transform each
//! way. The force's kernel is odd, so a point exerts none on itself.

use super::{TASK_POINTS, bounds};
use crate::compute::simd::vectorised;
use rayon::prelude::*;
use rustfft::num_complex::Complex32;
use rustfft::{Fft, FftPlanner};
use std::f32::consts::TAU;
use std::sync::Arc;

/// The distance between nodes, against a kernel about 1 wide.
const SPACING: f32 = 0.45;
/// Beyond these, the spacing gives way instead of the number of nodes.
const MIN_NODES: usize = 64;
const MAX_NODES: usize = 1536;
/// Spare nodes: three for the splines, and the rest for the ringing where the kernels are cut off.
const MARGIN: usize = 12;
/// Columns that are transformed together: a cache line of each row.
const STRIP: usize = 8;

/// Kept between iterations, since the spectra change only when the grid does.
#[derive(Default)]
pub struct Grid(Option<Mesh>);

/// A square of `nodes`, which the transforms pad to twice that so that nothing wraps around.
struct Mesh {
    nodes: usize,
    spacing: f32,
    forward: Arc<dyn Fft<f32>>,
    inverse: Arc<dyn Fft<f32>>,
    /// [2 nodes, 2 nodes], column by column: the spectra of k, and of k² · (x + iy).
    kernel: Vec<f32>,
    force: Vec<Complex32>,
    /// [nodes, nodes]
    density: Vec<f32>,
    /// [nodes, 2 nodes], and the same in strips of columns.
    rows: Vec<Complex32>,
    strips: Vec<Complex32>,
}

impl Grid {
    /// Only the first two axes count.
    pub fn repulsion<const D: usize>(&mut self, y: &[[f32; D]], push: &mut [[f32; D]]) -> f64 {
        let (low, high) = bounds(y.iter().copied());
        let (nodes, spacing) = resolution((high[0] - low[0]).max(high[1] - low[1]));
        let fitting = self.0.take().filter(|mesh| (mesh.nodes, mesh.spacing) == (nodes, spacing));
        let mesh = self.0.insert(fitting.unwrap_or_else(|| Mesh::new(nodes, spacing)));
        let stencil =
            |y: &[f32; D]| [spline((y[0] - low[0]) / spacing), spline((y[1] - low[1]) / spacing)];

        mesh.density.fill(0.0);
        vectorised!({
            for [(col, across), (row, down)] in y.iter().map(stencil) {
                for (row, down) in (row..).zip(down) {
                    let nodes = &mut mesh.density[row * nodes + col..][..4];
                    nodes.iter_mut().zip(across).for_each(|(node, across)| *node += down * across);
                }
            }
        });
        let kernel_sum = mesh.convolve();
        push.par_iter_mut().zip(y).with_min_len(TASK_POINTS).for_each(|(push, point)| {
            let ([(col, across), (row, down)], mut columns) =
                (stencil(point), [Complex32::ZERO; 4]);
            for (row, down) in (row..).zip(down) {
                let nodes = &mesh.rows[row * 2 * nodes + col..][..4];
                columns.iter_mut().zip(nodes).for_each(|(column, node)| *column += node * down);
            }
            let force: Complex32 = columns.iter().zip(across).map(|(column, w)| column * w).sum();
            (push[0], push[1]) = (force.re, force.im);
        });
        kernel_sum - y.len() as f64
    }
}

/// Nodes and spacing to cover a span. Both move in steps, so that a mesh serves many iterations.
fn resolution(span: f32) -> (usize, f32) {
    let spacing_for = |nodes: usize| span.max(1e-6) / (nodes - MARGIN) as f32;
    let finest = (spacing_for(MAX_NODES) / SPACING).max(1.0);
    let coarsest = (spacing_for(MIN_NODES) / SPACING).min(1.0);
    let spacing = SPACING * ((2.0 * (finest * coarsest).log2()).ceil() / 2.0).exp2();
    // Sizes with small factors, which transform fastest.
    let mut sizes = (3..).flat_map(|power| [8, 9, 10, 12, 14].map(|factor| factor << power));
    (sizes.find(|&nodes| spacing_for(nodes) <= spacing).expect("the sizes are endless"), spacing)
}

/// The first of the four nodes that a position touches, and their weights.
#[inline(always)]
fn spline(position: f32) -> (usize, [f32; 4]) {
    let node = position as i32;
    let t = position - node as f32;
    let (outer, inner) = (|t: f32| t * t * t / 6.0, |t: f32| 2.0 / 3.0 - t * t * (1.0 - t / 2.0));
    (node as usize, [outer(1.0 - t), inner(t), inner(1.0 - t), outer(t)])
}

impl Mesh {
    fn new(nodes: usize, spacing: f32) -> Self {
        let (side, mut planner) = (2 * nodes, FftPlanner::new());
        let (forward, inverse) = (planner.plan_fft_forward(side), planner.plan_fft_inverse(side));
        let lag =
            |node: usize| spacing * (node as f32 - if node < nodes { 0.0 } else { side as f32 });
        // Spreading and reading back each blur by the spline's spectrum. The inverse is unscaled.
        let sharpen = |wave: usize| {
            (3.0 / (2.0 + (TAU * wave as f32 / side as f32).cos())).powi(2) / side as f32
        };
        let sharpen: Vec<f32> = (0..side).map(sharpen).collect();
        let spectrum = |of: fn(f32, Complex32) -> Complex32| {
            let mut rows = vec![Complex32::ZERO; side * side];
            transform_rows(&*forward, &mut rows, |row, values| {
                for (col, value) in values.iter_mut().enumerate() {
                    let offset = Complex32::new(lag(col), lag(row));
                    *value = of(1.0 / (1.0 + offset.norm_sqr()), offset);
                }
            });
            let mut columns = vec![Complex32::ZERO; side * side];
            transform_rows(&*forward, &mut columns, |col, values| {
                values
                    .iter_mut()
                    .zip(rows[col..].iter().step_by(side))
                    .for_each(|(to, from)| *to = *from);
            });
            for (column, across) in columns.chunks_exact_mut(side).zip(&sharpen) {
                column.iter_mut().zip(&sharpen).for_each(|(value, down)| *value *= across * down);
            }
            columns
        };
        let kernel = spectrum(|k, _| k.into()).iter().map(|value| value.re).collect();
        let force = spectrum(|k, offset| offset * k * k);
        let (density, rows) = (vec![0.0; nodes * nodes], vec![Complex32::ZERO; nodes * side]);
        Self {
            nodes,
            spacing,
            forward,
            inverse,
            kernel,
            force,
            density,
            strips: rows.clone(),
            rows,
        }
    }

    /// From the density to the force at each node, in the first half of each of `rows`. Returns
    /// Σ k over all ordered pairs, each point with itself included.
    fn convolve(&mut self) -> f64 {
        let (nodes, side) = (self.nodes, 2 * self.nodes);
        transform_rows(&*self.forward, &mut self.rows, |row, values| {
            values.fill(Complex32::ZERO);
            values
                .iter_mut()
                .zip(&self.density[row * nodes..][..nodes])
                .for_each(|(to, &from)| to.re = from);
        });

        let spectra = self.kernel.par_chunks(STRIP * side).zip(self.force.par_chunks(STRIP * side));
        let strips = self.strips.par_chunks_mut(STRIP * nodes).zip(spectra).enumerate();
        let scratch_len =
            self.forward.get_inplace_scratch_len().max(self.inverse.get_inplace_scratch_len());
        let buffers = || (vec![Complex32::ZERO; STRIP * side], vec![Complex32::ZERO; scratch_len]);
        let sums =
            strips.map_init(buffers, |(columns, scratch), (index, (strip, (kernel, force)))| {
                columns.fill(Complex32::ZERO);
                for (row, values) in self.rows.chunks_exact(side).enumerate() {
                    for (col, &value) in values[index * STRIP..][..STRIP].iter().enumerate() {
                        columns[col * side + row] = value;
                    }
                }
                self.forward.process_with_scratch(columns, scratch);
                let mut sums = [0.0; STRIP];
                vectorised!({
                    for (values, kernel) in
                        columns.chunks_exact(STRIP).zip(kernel.chunks_exact(STRIP))
                    {
                        (0..STRIP)
                            .for_each(|lane| sums[lane] += values[lane].norm_sqr() * kernel[lane]);
                    }
                    columns.iter_mut().zip(force).for_each(|(value, force)| *value *= force);
                });
                self.inverse.process_with_scratch(columns, scratch);
                for (row, values) in strip.chunks_exact_mut(STRIP).enumerate() {
                    values
                        .iter_mut()
                        .enumerate()
                        .for_each(|(col, value)| *value = columns[col * side + row]);
                }
                sums.into_iter().map(f64::from).sum::<f64>()
            });
        let kernel_sum = sums.collect::<Vec<_>>().iter().sum();

        transform_rows(&*self.inverse, &mut self.rows, |row, values| {
            for (values, strip) in
                values.chunks_exact_mut(STRIP).zip(self.strips.chunks_exact(STRIP * nodes))
            {
                values.copy_from_slice(&strip[row * STRIP..][..STRIP]);
            }
        });
        kernel_sum
    }
}

/// Has `fill` write each row, and transforms it while it is in the cache.
fn transform_rows(
    fft: &dyn Fft<f32>,
    rows: &mut [Complex32],
    fill: impl Fn(usize, &mut [Complex32]) + Sync,
) {
    let scratch = || vec![Complex32::ZERO; fft.get_inplace_scratch_len()];
    let rows = rows.par_chunks_mut(fft.len()).enumerate().with_min_len(4 * STRIP);
    rows.for_each_init(scratch, |scratch, (row, values)| {
        fill(row, values);
        fft.process_with_scratch(values, scratch);
    });
}
