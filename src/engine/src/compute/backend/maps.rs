//! Neighbours, affinities and the map's losses.

use super::{Memory, Slot};
use crate::compute::backend::Metric;
use crate::{Matrix, Progress, Result};

pub trait Maps: Memory {
    /// Whether [`Self::nearest`] beats an index at any size.
    const PREFERS_BRUTE_FORCE: bool;

    /// The indices and squared distances, each [points, k], of the `k` nearest of all `points` to
    /// each of them, itself included. Ties go to the lower index.
    fn nearest(&self, points: &Matrix, k: usize, progress: &Progress)
    -> Result<(Vec<u32>, Matrix)>;

    /// p(j|i) of this perplexity along each row of `squared_distances`, which are used up.
    fn conditional(
        &self,
        shape: (usize, usize),
        perplexity: f32,
        squared_distances: &mut Self::Buffer,
        p: &mut Self::Buffer,
    );

    /// p[n, n], which is symmetric. `scratch` has n · (n + 2 · dims) values.
    fn joint_affinities(
        &self,
        points: Points<Self::Buffer>,
        metric: Metric,
        weighting: Weighting,
        scratch: &mut Self::Buffer,
        p: &mut Self::Buffer,
    );

    /// Working memory for any of the losses below.
    fn loss_scratch(&self, rows: usize, dims: usize) -> Self::Buffer;

    fn tsne_loss(
        &self,
        loss: &TsneLoss<Self::Buffer>,
        y: Points<Self::Buffer>,
        out: LossOutput<Self::Buffer>,
    );

    fn edge_loss(
        &self,
        loss: &EdgeLoss<Self::Buffer>,
        y: Points<Self::Buffer>,
        out: LossOutput<Self::Buffer>,
    );

    /// Half the mean squared distance from points to their targets.
    fn target_loss(
        &self,
        targets: &Self::Buffer,
        y: Points<Self::Buffer>,
        out: LossOutput<Self::Buffer>,
    );
}

#[derive(Clone, Copy)]
pub enum Weighting {
    /// t-SNE's (p(j|i) + p(i|j)) / 2n.
    Perplexity(f32),
    /// UMAP's v(j|i) + v(i|j) − v(j|i) · v(i|j), on this many nearest others and any that tie.
    Fuzzy(usize),
}

impl Weighting {
    /// An edge's two directions a and b make scale · (a + b − overlap · a · b): (overlap, scale).
    pub fn union(self, points: usize) -> (f32, f32) {
        match self {
            Self::Perplexity(_) => (0.0, 0.5 / points as f32),
            Self::Fuzzy(_) => (1.0, 1.0),
        }
    }
}

/// [rows, dims]
pub struct Points<'a, Buffer> {
    pub values: &'a Buffer,
    pub rows: usize,
    pub dims: usize,
}

pub struct LossOutput<'a, Buffer> {
    pub loss: Slot<'a, Buffer>,
    /// [rows, dims]: the loss's gradient for the points.
    pub delta: &'a mut Buffer,
    pub scratch: &'a mut Buffer,
}

/// ```text
/// exaggeration · −Σ pᵢⱼ log kᵢⱼ  +  log mean(kᵢⱼ)  +  gravity · mean(kᵢⱼ) · spread
/// ```
///
/// The first two terms are KL(P ‖ Q) up to a constant. The third is there because a network cannot
/// spread a cluster as t-SNE would, so repulsion spends itself on moving clusters apart instead.
/// mean(kᵢⱼ) is inverse to the area that cells cover, and the spread grows with the frame's area, so
/// their product measures how empty the picture is, whatever its scale.
///
/// The spread is a weighted mean of ½ ‖yᵢ − yᵢ₊₂‖²: two places on is past a point's own neighbour,
/// and so a random cell. A pair's weight is (¼ + d² / mean d²)⁻² by the distance of its inputs, so
/// that related clusters end up nearest.
///
/// The loss that is reported is never exaggerated, so that its curve is comparable throughout.
pub struct TsneLoss<'a, Buffer> {
    /// Degrees of freedom ν of the kernel k = (1 + d² / ν)^(−(ν + 1) / 2).
    pub dof: f32,
    pub attraction: Attraction<'a, Buffer>,
    pub exaggeration: f32,
    pub gravity: f32,
    pub inputs: Points<'a, Buffer>,
}

pub enum Attraction<'a, Buffer> {
    /// Points 2i and 2i + 1 are neighbours, each with p = 1 / points. They do not repel each
    /// other, so the repulsion stays a sample of random pairs.
    Pairs,
    /// [points, points]: the symmetric P, or memberships.
    Matrix(&'a Buffer),
}

/// UMAP's and LargeVis's cross-entropy, on a minibatch of pairs. It is the mean over points of
///
/// ```text
/// exaggeration · −log k(point, its neighbour)  +  repulsion · Σ −log(1 − k(point, a stranger))
/// ```
///
/// A point's strangers are those 2, 4, … places on. With a matrix of memberships instead, every other
/// point is its neighbour to that degree, and a stranger for the rest. The loss that is reported is
/// not exaggerated.
pub struct EdgeLoss<'a, Buffer> {
    pub attraction: Attraction<'a, Buffer>,
    pub kernel: EdgeKernel,
    pub exaggeration: f32,
}

/// k = 1 / (1 + a · (d² + softening)ᵇ)
#[derive(Clone, Copy)]
pub struct EdgeKernel {
    pub a: f32,
    pub b: f32,
    /// Keeps the push between strangers that coincide finite.
    pub softening: f32,
    pub strangers: usize,
    pub repulsion: f32,
}
