//! The push in two dimensions, as the gradient of a potential on a grid.
//!
//! Points are spread onto the nodes by cubic B-splines, a [`Pyramid`] turns their density into the
//! potential Σ k, and each point reads its push, −½ ∇ Σ k, back through its own spline.

use super::pyramid::{Plane, Pyramid, SIDE_STEP};
use crate::compute::backend::tree::bounds;
use crate::compute::parallel;
use crate::compute::simd::{self, vectorised};

/// The usual distance between nodes. For comparison, the kernel is about 1 wide.
const SPACING: f32 = 0.35;
/// The most nodes along a side. A layout that would need more gets a wider spacing instead.
const MAX_NODES: usize = 4096;
/// A spline touches this many nodes along each axis.
const SUPPORT: usize = 4;
/// Points per parallel task. Neighbours have nearby indices, so a task's points lie in a few rows
/// of the grid.
const TASK_POINTS: usize = 256;

/// The pyramid is kept between iterations, and rebuilt only when the grid's size or spacing
/// changes.
#[derive(Default)]
pub struct Grid(Option<Pyramid>);

/// The grid's position: the layout's lowest coordinates, and the nodes per unit of distance.
#[derive(Clone, Copy)]
struct Frame {
    low: [f32; 2],
    per_unit: f32,
}

impl Grid {
    /// Writes each point's push, and returns Z, the kernel's sum over all pairs.
    pub fn repulsion(&mut self, y: &[[f32; 2]], push: &mut [[f32; 2]]) -> f64 {
        let boxes = parallel::map(y.chunks(TASK_POINTS), |chunk| bounds(chunk.iter().copied()));
        let (low, high) = bounds(boxes.iter().flat_map(|&(low, high)| [low, high]));
        let (sides, spacing) = resolution([high[0] - low[0], high[1] - low[1]]);
        let fits = |pyramid: &Pyramid| {
            let Plane { cols, rows, .. } = pyramid.levels[0].density;
            ([cols, rows], pyramid.spacing) == (sides, spacing)
        };
        let kept = self.0.take().filter(fits);
        let pyramid = self.0.insert(kept.unwrap_or_else(|| Pyramid::new(sides, spacing)));
        let frame = Frame { low, per_unit: 1.0 / spacing };

        frame.spread(y, &boxes, &mut pyramid.levels[0].density);
        pyramid.solve();
        let potential = &pyramid.levels[0].potential;
        let tasks = y.chunks(TASK_POINTS).zip(push.chunks_mut(TASK_POINTS));
        let sums = parallel::map(tasks, |(y, push)| frame.read(potential, y, push));
        // Each of the n potentials is too low by `offset` · n, and includes the point's own k = 1.
        let n = y.len() as f64;
        sums.iter().sum::<f64>() + pyramid.offset * n * n - n
    }
}

/// Returns the `[columns, rows]` and the spacing of a grid that covers these spans. Both change in
/// steps, so that a pyramid serves many iterations.
fn resolution(spans: [f32; 2]) -> ([usize; 2], f32) {
    let spacing_for = |nodes: usize| spans[0].max(spans[1]).max(1e-5) / (nodes - SUPPORT) as f32;
    // The spacing widens for a layout too large for `MAX_NODES`, and shrinks for one that would
    // cover fewer than `SIDE_STEP` nodes. It is rounded up to `SPACING` times a power of √2.
    let widen = (spacing_for(MAX_NODES) / SPACING).max(1.0);
    let shrink = (spacing_for(SIDE_STEP) / SPACING).min(1.0);
    let spacing = SPACING * ((2.0 * (widen * shrink).log2()).ceil() / 2.0).exp2();
    let side =
        |span: f32| ((span * (1.0 / spacing)) as usize + SUPPORT).next_multiple_of(SIDE_STEP);
    (spans.map(side), spacing)
}

impl Frame {
    /// Returns the first node that a point's spline touches along this axis, and the point's
    /// distance past the second node, as a fraction of the spacing.
    #[inline(always)]
    fn locate(self, point: &[f32; 2], axis: usize) -> (usize, f32) {
        let position = (point[axis] - self.low[axis]) * self.per_unit;
        let node = position as i32;
        (node as usize, position - node as f32)
    }

    /// Spreads the points onto the nodes. `boxes` has the bounds of each [`TASK_POINTS`] points.
    /// Each thread fills a band of rows, and a node sums its points in order, so the thread count
    /// cannot change the result.
    fn spread(self, y: &[[f32; 2]], boxes: &[([f32; 2], [f32; 2])], density: &mut Plane) {
        let (cols, height) = (density.cols, density.rows.div_ceil(rayon::current_num_threads()));
        parallel::each(
            density.nodes_mut().chunks_mut(height * cols).enumerate(),
            |(band, nodes)| {
                let rows = band * height..band * height + nodes.len() / cols;
                let touches = |low, high| high + SUPPORT > rows.start && low < rows.end;
                nodes.fill(0.0);
                vectorised!(for (points, (low, high)) in y.chunks(TASK_POINTS).zip(boxes) {
                    if !touches(self.locate(low, 1).0, self.locate(high, 1).0) {
                        continue;
                    }
                    for point in points {
                        let ((col, x), (first, y)) = (self.locate(point, 0), self.locate(point, 1));
                        let across = cubic(SPLINE, x);
                        for (row, down) in (first..).zip(cubic(SPLINE, y)) {
                            if rows.contains(&row) {
                                let nodes =
                                    &mut nodes[(row - rows.start) * cols + col..][..SUPPORT];
                                simd::add_scaled(nodes, down, &across);
                            }
                        }
                    }
                });
            },
        );
    }

    /// Writes these points' push, and returns the sum of their potentials.
    fn read(self, potential: &Plane, y: &[[f32; 2]], push: &mut [[f32; 2]]) -> f64 {
        let (nodes, cols, mut total) = (potential.nodes(), potential.cols, [0.0; SUPPORT]);
        vectorised!(for (point, push) in y.iter().zip(push) {
            let ((col, x), (first, y)) = (self.locate(point, 0), self.locate(point, 1));
            // In each of four columns: the potential at the point's y, and its derivative along y.
            let (mut level, mut rise) = ([0.0; SUPPORT], [0.0; SUPPORT]);
            for ((row, down), slope) in (first..).zip(cubic(SPLINE, y)).zip(cubic(SLOPE, y)) {
                let nodes = &nodes[row * cols + col..][..SUPPORT];
                simd::add_scaled(&mut level, down, nodes);
                simd::add_scaled(&mut rise, slope, nodes);
            }
            let (across, slopes) = (cubic(SPLINE, x), cubic(SLOPE, x));
            let dot = |a: [f32; 4], b: [f32; 4]| {
                (a[0] * b[0] + a[2] * b[2]) + (a[1] * b[1] + a[3] * b[3])
            };
            *push = [dot(level, slopes), dot(rise, across)].map(|sum| -0.5 * self.per_unit * sum);
            (0..SUPPORT).for_each(|node| total[node] += level[node] * across[node]);
        });
        total.into_iter().map(f64::from).sum()
    }
}

/// The coefficients of a cubic for each of the four nodes, highest power first. `SPLINE` gives six
/// times the node's weight, and `SLOPE` the derivative of that.
type Cubics = [[f32; SUPPORT]; 4];
const SPLINE: Cubics =
    [[-1.0, 3.0, -3.0, 1.0], [3.0, -6.0, 3.0, 0.0], [-3.0, 0.0, 3.0, 0.0], [1.0, 4.0, 1.0, 0.0]];
const SLOPE: Cubics = [[0.0; 4], [-3.0, 9.0, -9.0, 3.0], [6.0, -12.0, 6.0, 0.0], SPLINE[2]];

#[inline(always)]
fn cubic([a, b, c, d]: Cubics, t: f32) -> [f32; SUPPORT] {
    std::array::from_fn(|i| ((a[i] / 6.0 * t + b[i] / 6.0) * t + c[i] / 6.0) * t + d[i] / 6.0)
}
