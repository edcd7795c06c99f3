//! Non-parametric t-SNE's forces, and a step along them.
//!
//! Without its factor of 4, as is the custom, the gradient of KL(P ‖ Q) for a point is
//! Σⱼ pᵢⱼ kᵢⱼ (yᵢ − yⱼ) − Σⱼ kᵢⱼ² (yᵢ − yⱼ) / Z. The first sum, the pull, runs over the sparse P. The
//! second, the push, runs over all points, and each [`Method`] is a way to get it.

use super::Memory;
use crate::{Progress, Result};
use serde::Deserialize;

/// The points in each of [`Springs::patches`], but for the last.
pub const PATCH: usize = 256;
/// The lanes of [`Edges`].
pub const EDGES: usize = 16;

pub trait Layouts: Memory {
    /// Springs as this device keeps them, and working memory.
    type Field<'a>: Send;

    /// For points in 2 or 3 `dims`.
    fn field<'a>(&self, springs: &'a Springs, dims: usize, law: ForceLaw) -> Self::Field<'a>;

    /// Copies all get their mean. A device may do its housekeeping only at some `iteration`s.
    fn forces(
        &self,
        field: &mut Self::Field<'_>,
        iteration: usize,
        y: &Self::Buffer,
        out: &mut Forces<Self::Buffer>,
        progress: &Progress,
    ) -> Result<()>;

    /// Momentum descent, in which a coordinate that keeps its direction gains speed.
    fn move_points(
        &self,
        stride: Stride,
        forces: &Forces<Self::Buffer>,
        motion: &mut Motion<Self::Buffer>,
    );
}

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
    /// For two dimensions, on the CPU. R names it after FIt-SNE's way to the same sum.
    #[serde(rename = "fft")]
    Grid,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kernel {
    /// 1 / (1 + d²)
    Student,
    /// exp(−d²), for the exact method. The forces then lack one factor of the kernel.
    Gaussian,
}

/// The sparse, symmetric P.
pub struct Springs {
    pub patches: Vec<Patch>,
    /// Groups of points at no distance from each other.
    pub copies: Vec<Vec<usize>>,
}

/// The rows of some consecutive points.
pub struct Patch {
    edges: Vec<Edges>,
    /// Where each row starts among them, and where the last ends.
    starts: Vec<u32>,
}

/// Padded with edges of no weight.
#[derive(Clone, Copy, Default)]
#[repr(C, align(64))]
pub struct Edges {
    pub to: [u32; EDGES],
    pub p: [f32; EDGES],
}

/// The first two are [points, dims].
pub struct Forces<Buffer> {
    pub pull: Buffer,
    pub push: Buffer,
    /// One value: Z.
    pub kernel_sum: Buffer,
}

/// Each is [points, dims].
pub struct Motion<Buffer> {
    pub y: Buffer,
    pub velocity: Buffer,
    /// Each coordinate's own multiple of the learning rate.
    pub gains: Buffer,
}

#[derive(Clone, Copy)]
pub struct Stride {
    pub exaggeration: f32,
    pub learning_rate: f32,
    pub momentum: f32,
    /// The furthest that a point may move along an axis.
    pub limit: f32,
}

impl Springs {
    pub fn points(&self) -> usize {
        self.patches.iter().map(|patch| patch.rows().len()).sum()
    }

    /// A point's `(to, p)`.
    pub fn edges(&self, point: usize) -> impl Iterator<Item = (u32, f32)> {
        let row = self.patches[point / PATCH].row(point % PATCH);
        row.iter().flat_map(|edges| edges.to.into_iter().zip(edges.p)).filter(|&(_, p)| p > 0.0)
    }

    /// Gives copies their mean. Left alone they would repel each other, and spread like a cluster.
    pub fn unite(&self, values: &mut [f32], dims: usize) {
        for (group, axis) in self.copies.iter().flat_map(|own| (0..dims).map(move |at| (own, at))) {
            // As an offset from the first, so that equal values stay exactly as they are.
            let first = values[group[0] * dims + axis];
            let offset: f32 = group.iter().map(|point| values[point * dims + axis] - first).sum();
            let mean = first + offset / group.len() as f32;
            group.iter().for_each(|point| values[point * dims + axis] = mean);
        }
    }
}

impl Patch {
    /// From each point's `(to, p)`.
    pub fn new(rows: &[Vec<(u32, f32)>]) -> Self {
        let len = rows.iter().map(|row| row.len().div_ceil(EDGES)).sum();
        let (mut edges, mut starts) = (Vec::with_capacity(len), vec![0]);
        for row in rows {
            edges.extend(row.chunks(EDGES).map(|some| {
                let mut own = Edges::default();
                some.iter().enumerate().for_each(|(at, &edge)| (own.to[at], own.p[at]) = edge);
                own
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
