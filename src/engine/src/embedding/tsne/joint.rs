//! From neighbours to the sparse, symmetric P.

use super::coarse::{Groups, smoothed};
use crate::compute::backend::{EDGES, Edges, Kernel, PATCH, Patch, Springs};
use crate::compute::matrix;
use crate::compute::parallel;
use crate::compute::simd::{self, conditional, math, vectorised};
use crate::graph::neighbours::Neighbours;
use crate::{Matrix, Progress, Result, RowMajor};
use std::collections::{BTreeMap, VecDeque};
use std::sync::OnceLock;

/// A patch grows along this many of each point's neighbours.
const PATCH_NEIGHBOURS: usize = 8;

/// Points are renumbered so that neighbours lie close in memory.
pub struct Joint {
    /// The caller's number for each point.
    order: Vec<usize>,
    pub(super) springs: Springs,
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
        let (given, order) = parallel::join(
            || matrix::from_blocks((n, k), progress, || vec![0.0; k], weigh),
            || patch_order(neighbours),
        );
        let (given, mut number) = (given?, vec![0; n]);
        order.iter().enumerate().for_each(|(new, &old)| number[old] = new as u32);

        let outgoing = |old: usize| {
            let edges = neighbours.of(old).iter().zip(given.row_slice(old));
            edges.map(|(&to, &p)| (number[to as usize], p / (2 * n) as f32))
        };
        let incoming = by_patch(&order, outgoing);
        let patch = |places: &mut Vec<u32>, (index, members): (usize, &[usize])| {
            let mut rows = Vec::from_iter(members.iter().map(|&old| Vec::from_iter(outgoing(old))));
            for &(to, edge) in incoming.iter().flat_map(|source| &source[index]) {
                rows[usize::from(to)].push(edge);
            }
            rows.iter_mut().for_each(|row| add_up(row, places));
            progress.check().map(|()| Patch::new(&rows))
        };
        let patches = parallel::try_map_with(order.chunks(PATCH).enumerate(), || vec![0; n], patch);
        let springs = Springs { patches: patches?, copies: copies(neighbours, &number) };
        Ok(Self { order, springs, groups: OnceLock::new() })
    }

    /// Made on first use, and kept for a run that is watched.
    pub(super) fn groups(&self, progress: &Progress) -> Result<&Groups> {
        if let Some(groups) = self.groups.get() {
            return Ok(groups);
        }
        Groups::new(&self.springs, progress).map(|groups| self.groups.get_or_init(|| groups))
    }

    /// See [`smoothed`].
    pub fn smooth(&self, y: &Matrix) -> Matrix {
        self.restore(&smoothed(&self.springs, &self.arrange(y, y.ncols()), y.ncols()), y.ncols())
    }

    /// A matrix's rows in this order, padded with zeros to `dims`.
    pub(super) fn arrange(&self, values: &Matrix, dims: usize) -> Vec<f32> {
        let row = |&old| (0..dims).map(move |axis| *values.get((old, axis)).unwrap_or(&0.0));
        self.order.iter().flat_map(row).collect()
    }

    pub(super) fn restore(&self, values: &[f32], cols: usize) -> Matrix {
        let mut restored = Matrix::zeros((self.order.len(), cols));
        for (&old, values) in self.order.iter().zip(values.chunks(values.len() / self.order.len()))
        {
            restored.row_slice_mut(old).copy_from_slice(&values[..cols]);
        }
        restored
    }

    /// Σ pᵢⱼ log(pᵢⱼ Z / kᵢⱼ)
    pub(super) fn divergence(&self, y: &[f32], kernel: Kernel, z: f64) -> f64 {
        let dims = y.len() / self.order.len();
        let of_edges = |Edges { to, p }: &Edges, own: &[f32]| {
            let mut distances = [0.0; EDGES];
            for (axis, own) in own.iter().enumerate() {
                for (distance, &to) in distances.iter_mut().zip(to) {
                    *distance += (own - y[to as usize * dims + axis]).powi(2);
                }
            }
            vectorised!(simd::sum_terms([p, &distances], |[p, distance]| {
                let cost =
                    if kernel == Kernel::Student { math::ln(1.0 + distance) } else { distance };
                p * (math::ln(p.max(f32::MIN_POSITIVE)) + cost)
            }))
        };
        let of_patch = |(patch, own): (&Patch, &[f32])| {
            let rows = patch.rows().zip(own.chunks(dims));
            let terms = rows.flat_map(|(row, own)| row.iter().map(|edges| of_edges(edges, own)));
            terms.map(f64::from).sum::<f64>()
        };
        let patches = self.springs.patches.iter().zip(y.chunks(PATCH * dims));
        parallel::map(patches, of_patch).iter().sum::<f64>() + z.ln()
    }
}

/// A point's place in its patch, and an edge that comes to it.
type Arrival = (u8, (u32, f32));

/// Reverses all edges: for each of some runs of points, those that they send to each patch.
fn by_patch<Row: Iterator<Item = (u32, f32)>>(
    order: &[usize],
    outgoing: impl Fn(usize) -> Row + Sync,
) -> Vec<Vec<Vec<Arrival>>> {
    let size = order.len().div_ceil(32);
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

/// Adds up edges that go to the same point. `places` has room for every point, and may hold anything.
pub(super) fn add_up(row: &mut Vec<(u32, f32)>, places: &mut [u32]) {
    let mut kept = 0;
    for at in 0..row.len() {
        let (to, p) = row[at];
        let place = places[to as usize] as usize;
        if place < kept && row[place].0 == to {
            row[place].1 += p;
        } else {
            (row[kept], places[to as usize]) = ((to, p), kept as u32);
            kept += 1;
        }
    }
    row.truncate(kept);
}

/// Ties go to the lower index, so every copy but the first has that one as its nearest neighbour.
fn copies(neighbours: &Neighbours, number: &[u32]) -> Vec<Vec<usize>> {
    let mut groups = BTreeMap::new();
    for (point, distances) in neighbours.squared_distances.row_slices().enumerate() {
        let nearest = neighbours.of(point)[0] as usize;
        if distances[0] == 0.0 && nearest < point {
            let first = || vec![number[nearest] as usize];
            groups.entry(nearest).or_insert_with(first).push(number[point] as usize);
        }
    }
    groups.into_values().collect()
}

/// Grows patches breadth first, each from the rim of an earlier one.
fn patch_order(neighbours: &Neighbours) -> Vec<usize> {
    let n = neighbours.squared_distances.nrows();
    let (mut order, mut placed) = (Vec::with_capacity(n), vec![false; n]);
    let (mut seeds, mut rim) = (Vec::from_iter((0..n as u32).rev()), VecDeque::new());
    while let Some(seed) = seeds.pop() {
        let end = order.len() + PATCH;
        rim.push_back(seed);
        while let Some(point) = rim.pop_front().map(|point| point as usize) {
            if order.len() == end {
                seeds.push(point as u32);
            } else if !std::mem::replace(&mut placed[point], true) {
                order.push(point);
                rim.extend(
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
