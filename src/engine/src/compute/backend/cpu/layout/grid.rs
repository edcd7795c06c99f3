//! The push in two dimensions, as the slope of a potential on a grid.
//!
//! Points are spread onto the nodes by cubic B-splines, a [`Pyramid`] turns their density into the
//! potential Σ k, and each point reads its push, −½ ∇ Σ k, back through its own spline.

use super::pyramid::{Plane, Pyramid, SIDE_STEP};
use crate::compute::backend::tree::bounds;
use crate::compute::parallel;
use crate::compute::simd::{self, vectorised};

/// The distance between nodes, against a kernel about 1 wide.
const SPACING: f32 = 0.35;
/// Beyond these along a side, the spacing gives way instead.
const MAX_NODES: usize = 4096;
/// A spline touches this many nodes along each axis.
const SUPPORT: usize = 4;
/// Points per parallel task. Neighbours are numbered together, so these lie in a few rows.
const TASK_POINTS: usize = 256;

/// Kept between iterations, since it changes only when the layout outgrows it.
#[derive(Default)]
pub struct Grid(Option<Pyramid>);

/// Where the nodes are.
#[derive(Clone, Copy)]
struct Frame {
    low: [f32; 2],
    per_unit: f32,
}

impl Grid {
    /// Returns Z.
    pub fn repulsion(&mut self, y: &[[f32; 2]], push: &mut [[f32; 2]]) -> f64 {
        let boxes = parallel::map(y.chunks(TASK_POINTS), |some| bounds(some.iter().copied()));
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
        // Each point has also counted itself.
        let n = y.len() as f64;
        sums.iter().sum::<f64>() + pyramid.offset * n * n - n
    }
}

/// The columns, rows and spacing to cover these spans. All move in steps, so that a pyramid serves
/// many iterations.
fn resolution(spans: [f32; 2]) -> ([usize; 2], f32) {
    let spacing_for = |nodes: usize| spans[0].max(spans[1]).max(1e-5) / (nodes - SUPPORT) as f32;
    let finest = (spacing_for(MAX_NODES) / SPACING).max(1.0);
    let coarsest = (spacing_for(SIDE_STEP) / SPACING).min(1.0);
    let spacing = SPACING * ((2.0 * (finest * coarsest).log2()).ceil() / 2.0).exp2();
    let side =
        |span: f32| ((span * (1.0 / spacing)) as usize + SUPPORT).next_multiple_of(SIDE_STEP);
    (spans.map(side), spacing)
}

impl Frame {
    /// The first node that a point touches along this axis, and how far it is past the second.
    #[inline(always)]
    fn locate(self, point: &[f32; 2], axis: usize) -> (usize, f32) {
        let position = (point[axis] - self.low[axis]) * self.per_unit;
        let node = position as i32;
        (node as usize, position - node as f32)
    }

    /// Each task has a band of rows. A node sums its points in their order, however many bands.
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

/// Six times each node's weight as a cubic, highest power first; and that cubic's derivative.
type Cubics = [[f32; SUPPORT]; 4];
const SPLINE: Cubics =
    [[-1.0, 3.0, -3.0, 1.0], [3.0, -6.0, 3.0, 0.0], [-3.0, 0.0, 3.0, 0.0], [1.0, 4.0, 1.0, 0.0]];
const SLOPE: Cubics = [[0.0; 4], [-3.0, 9.0, -9.0, 3.0], [6.0, -12.0, 6.0, 0.0], SPLINE[2]];

#[inline(always)]
fn cubic([a, b, c, d]: Cubics, t: f32) -> [f32; SUPPORT] {
    std::array::from_fn(|i| ((a[i] / 6.0 * t + b[i] / 6.0) * t + c[i] / 6.0) * t + d[i] / 6.0)
}
