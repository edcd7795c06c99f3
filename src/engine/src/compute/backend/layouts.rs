//! Non-parametric t-SNE's forces, and a step along them.
//!
//! Without its factor of 4, as is the custom, the gradient of KL(P ‖ Q) for a point is
//! Σⱼ pᵢⱼ kᵢⱼ (yᵢ − yⱼ) − Σⱼ kᵢⱼ² (yᵢ − yⱼ) / Z, where Z is the sum of the kernel k over all pairs.
//! The first sum is the attraction, or *pull*, and runs over the sparse P. The second is the
//! repulsion, or *push*, and runs over all points. Each [`Method`] is a way to compute the push.

use super::Memory;
use crate::{Progress, Result};
use serde::Deserialize;

/// The number of points in a [`Patch`]. The last patch may have fewer.
pub const PATCH: usize = 256;
/// The number of edges in one [`Edges`] block, which is a whole number of SIMD vectors.
pub const EDGES: usize = 16;

pub trait Layouts: Memory {
    /// What a device keeps between iterations: P in the device's own format, and working memory.
    type Field<'a>: Send;

    /// Prepares to compute forces on a layout. `dims` must be 2 or 3.
    fn field<'a>(
        &self,
        affinities: &'a SparseAffinities,
        dims: usize,
        law: ForceLaw,
    ) -> Self::Field<'a>;

    /// Computes the forces at positions y[points, dims]. Duplicate points all get their group's
    /// mean force. `iteration` lets a device rebuild its tree only every few iterations.
    fn forces(
        &self,
        field: &mut Self::Field<'_>,
        iteration: usize,
        y: &Self::Buffer,
        out: &mut Forces<Self::Buffer>,
        progress: &Progress,
    ) -> Result<()>;

    /// Takes a step of gradient descent with momentum. A coordinate that keeps its direction gains
    /// speed.
    fn move_points(
        &self,
        stride: StepSettings,
        forces: &Forces<Self::Buffer>,
        motion: &mut Motion<Self::Buffer>,
    );
}

/// The kernel, and how the push is computed.
#[derive(Clone, Copy)]
pub struct ForceLaw {
    pub method: Method,
    pub kernel: Kernel,
    /// Barnes-Hut takes a box as one point if its diagonal is at most this times its distance.
    pub theta: f32,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Method {
    Exact,
    BarnesHut,
    /// Interpolation on a grid, for two dimensions on the CPU. R calls it "fft" after FIt-SNE,
    /// which computes the same sum with a Fourier transform.
    #[serde(rename = "fft")]
    Grid,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kernel {
    /// 1 / (1 + d²)
    Student,
    /// exp(−d²), for the exact method only. The pull and the push then each have one factor of k
    /// less than in the formula at the top of this file.
    Gaussian,
}

/// The sparse, symmetric affinity matrix P, whose entries pull points together.
pub struct SparseAffinities {
    /// The rows of P, in blocks of [`PATCH`].
    pub patches: Vec<Patch>,
    /// Groups of duplicate points, whose inputs are at distance zero from each other.
    pub copies: Vec<Vec<usize>>,
}

/// The rows of P for up to [`PATCH`] consecutive points.
pub struct Patch {
    edges: Vec<Edges>,
    /// The index in `edges` at which each row starts, followed by the end of the last row.
    starts: Vec<u32>,
}

/// A block of entries from one row of P: their columns `to` and affinities `p`. A row's last block
/// is padded with p = 0.
#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
pub struct Edges {
    pub to: [u32; EDGES],
    pub p: [f32; EDGES],
}

/// The terms of the gradient. `pull` and `push` are [points, dims].
pub struct Forces<Buffer> {
    pub pull: Buffer,
    pub push: Buffer,
    /// A single value, the normaliser Z. `push` has not been divided by it.
    pub kernel_sum: Buffer,
}

/// The state of the gradient descent. Each buffer is [points, dims].
pub struct Motion<Buffer> {
    pub y: Buffer,
    pub velocity: Buffer,
    /// Each coordinate's own multiple of the learning rate.
    pub gains: Buffer,
}

/// The settings for one step of gradient descent.
#[derive(Clone, Copy)]
pub struct StepSettings {
    pub exaggeration: f32,
    pub learning_rate: f32,
    pub momentum: f32,
    /// The furthest that a point may move along an axis.
    pub limit: f32,
}

impl SparseAffinities {
    pub fn points(&self) -> usize {
        self.patches.iter().map(|patch| patch.rows().len()).sum()
    }

    /// The non-zero entries in a point's row of P, as `(neighbour, affinity)`.
    pub fn edges(&self, point: usize) -> impl Iterator<Item = (u32, f32)> {
        let row = self.patches[point / PATCH].row(point % PATCH);
        row.iter().flat_map(|edges| edges.to.into_iter().zip(edges.p)).filter(|&(_, p)| p > 0.0)
    }

    /// Sets the rows of values[points, dims] in each group of duplicates to the group's mean. Left
    /// alone, duplicates would repel each other and spread like a cluster.
    pub fn average_duplicates(&self, values: &mut [f32], dims: usize) {
        for (group, axis) in self.copies.iter().flat_map(|set| (0..dims).map(move |at| (set, at))) {
            // Averaging offsets from the first value leaves equal values exactly as they are.
            let first = values[group[0] * dims + axis];
            let offset: f32 = group.iter().map(|point| values[point * dims + axis] - first).sum();
            let mean = first + offset / group.len() as f32;
            group.iter().for_each(|point| values[point * dims + axis] = mean);
        }
    }
}

impl Patch {
    /// Packs each point's list of `(neighbour, affinity)` into blocks.
    pub fn new(rows: &[Vec<(u32, f32)>]) -> Self {
        let len = rows.iter().map(|row| row.len().div_ceil(EDGES)).sum();
        let (mut edges, mut starts) = (Vec::with_capacity(len), vec![0]);
        for row in rows {
            edges.extend(row.chunks(EDGES).map(|chunk| {
                let mut block = Edges::default();
                chunk.iter().enumerate().for_each(|(i, &edge)| (block.to[i], block.p[i]) = edge);
                block
            }));
            starts.push(edges.len() as u32);
        }
        Self { edges, starts }
    }

    #[inline(always)]
    fn row(&self, index: usize) -> &[Edges] {
        &self.edges[self.starts[index] as usize..self.starts[index + 1] as usize]
    }

    #[inline(always)]
    pub fn rows(&self) -> impl ExactSizeIterator<Item = &[Edges]> {
        (0..self.starts.len() - 1).map(|index| self.row(index))
    }
}
