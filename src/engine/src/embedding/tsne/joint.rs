//! The sparse, symmetric P, and the pull along it.

use super::{Kernel, TASK_POINTS, offset};
use crate::compute::matrix;
use crate::compute::simd::{conditional, vectorised};
use crate::graph::neighbours::Neighbours;
use crate::{Matrix, Progress, Result, RowMajor};
use rayon::prelude::*;
use std::collections::{BTreeMap, VecDeque};

const LANES: usize = 8;
/// Points that are numbered together, as a patch of the graph.
const PATCH: usize = 256;

/// Points are renumbered so that neighbours lie close in memory.
pub struct Joint {
    /// The caller's number for each point.
    order: Vec<usize>,
    rows: Vec<Box<[Edges]>>,
    /// Groups of points at no distance from each other.
    copies: Vec<Vec<usize>>,
}

/// Padded with edges of no weight.
#[derive(Clone, Copy, Default)]
struct Edges {
    to: [u32; LANES],
    p: [f32; LANES],
}

impl Joint {
    /// pᵢⱼ = (p(j|i) + p(i|j)) / 2n
    pub fn new(neighbours: &Neighbours, perplexity: f32, progress: &Progress) -> Result<Self> {
        let (n, k) = neighbours.squared_distances.dim();
        progress.begin("affinities", n);
        let given = matrix::from_blocks(
            (n, k),
            progress,
            || vec![0.0; k],
            |distances, block, out| {
                for (point, p) in block.zip(out.chunks_exact_mut(k)) {
                    distances.copy_from_slice(neighbours.squared_distances.row_slice(point));
                    conditional(distances, perplexity, p);
                }
            },
        )?;
        let order = patch_order(neighbours);
        let mut number = vec![0; n];
        order.iter().enumerate().for_each(|(new, &old)| number[old] = new as u32);

        let mut counts = vec![0; n];
        neighbours.indices.iter().for_each(|&to| counts[number[to as usize] as usize] += 1);
        let mut incoming: Vec<Vec<_>> = counts.into_iter().map(Vec::with_capacity).collect();
        let outgoing = |old: usize| {
            let edges = neighbours.of(old).iter().zip(given.row_slice(old));
            edges.map(|(&to, &p)| (number[to as usize], p / (2 * n) as f32))
        };
        for (new, &old) in order.iter().enumerate() {
            outgoing(old).for_each(|(to, p)| incoming[to as usize].push((new as u32, p)));
            progress.check()?;
        }
        let rows = incoming.into_par_iter().zip(&order).map(|(mut edges, &old)| {
            edges.extend(outgoing(old));
            progress.check().map(|()| pack(edges))
        });
        Ok(Self { rows: rows.collect::<Result<_>>()?, order, copies: copies(neighbours, &number) })
    }

    /// Gives copies their mean. Left alone they would repel each other, and spread like a cluster.
    pub(super) fn unite<const D: usize>(&self, values: &mut [[f32; D]]) {
        for group in &self.copies {
            // As an offset from the first, so that equal values stay exactly as they are.
            let first = values[group[0]];
            let offset = |axis: usize| {
                group.iter().map(|&point| values[point][axis] - first[axis]).sum::<f32>()
            };
            let mean = std::array::from_fn(|axis| first[axis] + offset(axis) / group.len() as f32);
            group.iter().for_each(|&point| values[point] = mean);
        }
    }

    /// A matrix's rows in this order, padded with zeros.
    pub(super) fn arrange<const D: usize>(&self, values: &Matrix) -> Vec<[f32; D]> {
        let row =
            |old| std::array::from_fn(|axis| *values.row_slice(old).get(axis).unwrap_or(&0.0));
        self.order.iter().copied().map(row).collect()
    }

    pub(super) fn restore<const D: usize>(&self, values: &[[f32; D]], cols: usize) -> Matrix {
        let mut restored = Matrix::zeros((values.len(), cols));
        for (&old, values) in self.order.iter().zip(values) {
            restored.row_slice_mut(old).copy_from_slice(&values[..cols]);
        }
        restored
    }

    pub(super) fn pull<const D: usize>(
        &self,
        y: &[[f32; D]],
        kernel: Kernel,
        out: &mut [[f32; D]],
    ) {
        let softening = f32::from(kernel == Kernel::Student);
        let tasks = (
            self.rows.par_chunks(TASK_POINTS),
            y.par_chunks(TASK_POINTS),
            out.par_chunks_mut(TASK_POINTS),
        );
        tasks.into_par_iter().for_each(|(rows, own, out)| {
            vectorised!({
                for ((row, own), out) in rows.iter().zip(own).zip(out) {
                    *out = pull_along(row, *own, y, softening);
                }
            });
        });
    }

    /// Σ pᵢⱼ log(pᵢⱼ Z / kᵢⱼ)
    pub(super) fn divergence<const D: usize>(&self, y: &[[f32; D]], kernel: Kernel, z: f64) -> f64 {
        let of_row = |(row, &own): (&[Edges], &[f32; D])| {
            let edges = row.iter().flat_map(|edges| edges.to.into_iter().zip(edges.p));
            let term = |(to, p): (u32, f32)| {
                let distance = offset(own, y[to as usize]).1;
                f64::from(
                    p * (p.ln()
                        + if kernel == Kernel::Student { distance.ln_1p() } else { distance }),
                )
            };
            edges.filter(|&(_, p)| p > 0.0).map(term).sum::<f64>()
        };
        let rows: Vec<f64> = self.rows.par_iter().map(|row| &**row).zip(y).map(of_row).collect();
        rows.iter().sum::<f64>() + z.ln()
    }
}

/// Σ p · offset / (1 + softening · d²)
#[inline(always)]
fn pull_along<const D: usize>(
    row: &[Edges],
    own: [f32; D],
    y: &[[f32; D]],
    softening: f32,
) -> [f32; D] {
    // Clamping an index is cheaper than a branch to check it.
    let (mut sums, last) = ([[0.0; LANES]; D], y.len().checked_sub(1).expect("there are points"));
    for edges in row {
        let mut others = [[0.0; D]; LANES];
        for (other, &to) in others.iter_mut().zip(&edges.to) {
            *other = y[(to as usize).min(last)];
        }
        for (lane, other) in others.into_iter().enumerate() {
            let (offset, distance) = offset(own, other);
            let weight = edges.p[lane] / (1.0 + softening * distance);
            for (sums, offset) in sums.iter_mut().zip(offset) {
                sums[lane] += weight * offset;
            }
        }
    }
    let mut pull = [0.0; D];
    for (pull, [a, b, c, d, e, f, g, h]) in pull.iter_mut().zip(std::hint::black_box(sums)) {
        *pull = ((a + b) + (c + d)) + ((e + f) + (g + h));
    }
    pull
}

/// Sorts edges, and adds up those that go to the same point.
fn pack(mut edges: Vec<(u32, f32)>) -> Box<[Edges]> {
    edges.sort_unstable_by_key(|&(to, _)| to);
    edges.dedup_by(|later, first| {
        let same = later.0 == first.0;
        first.1 += if same { later.1 } else { 0.0 };
        same
    });
    let pack = |chunk: &[(u32, f32)]| {
        let mut edges = Edges::default();
        chunk.iter().enumerate().for_each(|(lane, &edge)| (edges.to[lane], edges.p[lane]) = edge);
        edges
    };
    edges.chunks(LANES).map(pack).collect()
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
                    neighbours.of(point).iter().take(LANES).filter(|&&to| !placed[to as usize]),
                );
            }
        }
    }
    order
}
