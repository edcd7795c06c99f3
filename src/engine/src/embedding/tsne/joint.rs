//! Builds t-SNE's joint probabilities P, a sparse symmetric matrix, from nearest neighbours.

use super::coarse::{Groups, smoothed};
use crate::compute::backend::{EDGES, Edges, Kernel, PATCH, Patch, SparseAffinities};
use crate::compute::matrix;
use crate::compute::parallel;
use crate::compute::simd::{self, conditional, math, vectorised};
use crate::graph::neighbours::Neighbours;
use crate::{Matrix, Progress, Result, RowMajor};
use std::collections::{BTreeMap, VecDeque};
use std::sync::OnceLock;

/// The number of each point's nearest neighbours that [`patch_order`] follows.
const PATCH_NEIGHBOURS: usize = 8;

/// The joint probabilities P. Points are renumbered so that neighbours lie close in memory, and
/// each patch of [`PATCH`] consecutive points is stored together.
pub struct Joint {
    /// For each renumbered point, its original index.
    order: Vec<usize>,
    /// The rows of P, in the new numbering.
    pub(super) affinities: SparseAffinities,
    groups: OnceLock<Groups>,
}

impl Joint {
    /// pᵢⱼ = (p(j|i) + p(i|j)) / 2n
    pub fn new(neighbours: &Neighbours, perplexity: f32, progress: &Progress) -> Result<Self> {
        let (n, k) = neighbours.squared_distances.dim();
        progress.begin("affinities", n);
        let weigh = |distances: &mut Vec<f32>, block: std::ops::Range<usize>, out: &mut [f32]| {
            for (point, p) in block.zip(out.chunks_exact_mut(k)) {
                distances.copy_from_slice(neighbours.squared_distances.row_slice(point));
                conditional(distances, perplexity, p);
            }
        };
        let (conditionals, order) = parallel::join(
            || matrix::from_blocks((n, k), progress, || vec![0.0; k], weigh),
            || patch_order(neighbours),
        );
        let (conditionals, mut new_index) = (conditionals?, vec![0; n]);
        order.iter().enumerate().for_each(|(new, &old)| new_index[old] = new as u32);

        let outgoing = |old: usize| {
            let edges = neighbours.of(old).iter().zip(conditionals.row_slice(old));
            edges.map(|(&to, &p)| (new_index[to as usize], p / (2 * n) as f32))
        };
        let incoming = by_patch(&order, outgoing);
        let patch = |positions: &mut Vec<u32>, (index, members): (usize, &[usize])| {
            let mut rows = Vec::from_iter(members.iter().map(|&old| Vec::from_iter(outgoing(old))));
            for &(to, edge) in incoming.iter().flat_map(|source| &source[index]) {
                rows[usize::from(to)].push(edge);
            }
            rows.iter_mut().for_each(|row| add_up(row, positions));
            progress.check().map(|()| Patch::new(&rows))
        };
        let patches = parallel::try_map_with(order.chunks(PATCH).enumerate(), || vec![0; n], patch);
        let affinities =
            SparseAffinities { patches: patches?, copies: copies(neighbours, &new_index) };
        Ok(Self { order, affinities, groups: OnceLock::new() })
    }

    /// The groups for the coarse iterations. They are built on first use, and cached for a run that
    /// advances a few iterations at a time.
    pub(super) fn groups(&self, progress: &Progress) -> Result<&Groups> {
        if let Some(groups) = self.groups.get() {
            return Ok(groups);
        }
        Groups::new(&self.affinities, progress).map(|groups| self.groups.get_or_init(|| groups))
    }

    /// Applies [`smoothed`] to coordinates that are in the original order.
    pub fn smooth(&self, y: &Matrix) -> Matrix {
        self.restore(&smoothed(&self.affinities, &self.arrange(y, y.ncols()), y.ncols()), y.ncols())
    }

    /// The rows of `values` in the new numbering, each padded with zeros to `dims` columns.
    pub(super) fn arrange(&self, values: &Matrix, dims: usize) -> Vec<f32> {
        let row = |&old| (0..dims).map(move |axis| *values.get((old, axis)).unwrap_or(&0.0));
        self.order.iter().flat_map(row).collect()
    }

    /// Undoes [`Self::arrange`]: returns the first `cols` columns, with rows in the original order.
    pub(super) fn restore(&self, values: &[f32], cols: usize) -> Matrix {
        let mut restored = Matrix::zeros((self.order.len(), cols));
        for (&old, values) in self.order.iter().zip(values.chunks(values.len() / self.order.len()))
        {
            restored.row_slice_mut(old).copy_from_slice(&values[..cols]);
        }
        restored
    }

    /// KL(P ‖ Q) = Σ pᵢⱼ log(pᵢⱼ Z / kᵢⱼ), for coordinates `y` in the new numbering.
    pub(super) fn divergence(&self, y: &[f32], kernel: Kernel, z: f64) -> f64 {
        let dims = y.len() / self.order.len();
        let of_edges = |Edges { to, p }: &Edges, y_i: &[f32]| {
            let mut distances = [0.0; EDGES];
            for (axis, y_i) in y_i.iter().enumerate() {
                for (distance, &to) in distances.iter_mut().zip(to) {
                    *distance += (y_i - y[to as usize * dims + axis]).powi(2);
                }
            }
            vectorised!(simd::sum_terms([p, &distances], |[p, distance]| {
                let cost =
                    if kernel == Kernel::Student { math::ln(1.0 + distance) } else { distance };
                p * (math::ln(p.max(f32::MIN_POSITIVE)) + cost)
            }))
        };
        let of_patch = |(patch, y_patch): (&Patch, &[f32])| {
            let rows = patch.rows().zip(y_patch.chunks(dims));
            let terms = rows.flat_map(|(row, y_i)| row.iter().map(|edges| of_edges(edges, y_i)));
            terms.map(f64::from).sum::<f64>()
        };
        let patches = self.affinities.patches.iter().zip(y.chunks(PATCH * dims));
        parallel::map(patches, of_patch).iter().sum::<f64>() + z.ln()
    }
}

/// An edge as (the target's index within its patch, (the source point, p)).
type IncomingEdge = (u8, (u32, f32));

/// Reverses all edges, in parallel over runs of source points. The result's `[run][patch]` lists
/// the edges from that run's points into that patch.
fn by_patch<Row: Iterator<Item = (u32, f32)>>(
    order: &[usize],
    outgoing: impl Fn(usize) -> Row + Sync,
) -> Vec<Vec<Vec<IncomingEdge>>> {
    const RUNS: usize = 32;
    let size = order.len().div_ceil(RUNS);
    let reverse = |(run, points): (usize, &[usize])| {
        let mut patches = vec![vec![]; order.len().div_ceil(PATCH)];
        for (new, &old) in (run * size..).zip(points) {
            for (to, p) in outgoing(old) {
                patches[to as usize / PATCH].push(((to as usize % PATCH) as u8, (new as u32, p)));
            }
        }
        patches
    };
    parallel::map(order.chunks(size).enumerate(), reverse)
}

/// Merges a row's edges that go to the same point, by summing their weights. `positions` is scratch
/// memory with an entry per point, and need not be cleared.
pub(super) fn add_up(row: &mut Vec<(u32, f32)>, positions: &mut [u32]) {
    let mut kept = 0;
    for at in 0..row.len() {
        let (to, p) = row[at];
        let position = positions[to as usize] as usize;
        if position < kept && row[position].0 == to {
            row[position].1 += p;
        } else {
            (row[kept], positions[to as usize]) = ((to, p), kept as u32);
            kept += 1;
        }
    }
    row.truncate(kept);
}

/// The sets of duplicate points, in the new numbering. Ties in distance go to the lower index, so
/// the first point of a set is the nearest neighbour of all the others.
fn copies(neighbours: &Neighbours, new_index: &[u32]) -> Vec<Vec<usize>> {
    let mut groups = BTreeMap::new();
    for (point, distances) in neighbours.squared_distances.row_slices().enumerate() {
        let nearest = neighbours.of(point)[0] as usize;
        if distances[0] == 0.0 && nearest < point {
            let first = || vec![new_index[nearest] as usize];
            groups.entry(nearest).or_insert_with(first).push(new_index[point] as usize);
        }
    }
    groups.into_values().collect()
}

/// An order of the points that keeps neighbours together. Each patch grows breadth first through
/// the neighbour graph, from a point on the frontier of an earlier patch if there is one.
fn patch_order(neighbours: &Neighbours) -> Vec<usize> {
    let n = neighbours.squared_distances.nrows();
    let (mut order, mut placed) = (Vec::with_capacity(n), vec![false; n]);
    let (mut seeds, mut frontier) = (Vec::from_iter((0..n as u32).rev()), VecDeque::new());
    while let Some(seed) = seeds.pop() {
        let end = order.len() + PATCH;
        frontier.push_back(seed);
        while let Some(point) = frontier.pop_front().map(|point| point as usize) {
            if order.len() == end {
                seeds.push(point as u32);
            } else if !std::mem::replace(&mut placed[point], true) {
                order.push(point);
                frontier.extend(
                    neighbours
                        .of(point)
                        .iter()
                        .take(PATCH_NEIGHBOURS)
                        .filter(|&&to| !placed[to as usize]),
                );
            }
        }
    }
    order
}
