//! The operations that train a parametric map: neighbour search, affinities and losses.

use super::{Destination, Memory};
use crate::compute::backend::Metric;
use crate::{Matrix, Progress, Result};

pub trait Maps: Memory {
    /// Whether the brute-force [`Self::nearest`] is preferred to a search index, however many
    /// points there are.
    const PREFERS_BRUTE_FORCE: bool;

    /// Returns the indices and squared distances, both [points, k], of each point's `k` nearest
    /// neighbours, the point itself included. Of equally distant points, the lower index is first.
    fn nearest(&self, points: &Matrix, k: usize, progress: &Progress)
    -> Result<(Vec<u32>, Matrix)>;

    /// Writes t-SNE's conditional affinities p(j|i), calibrated to `perplexity` in each row. Both
    /// buffers have `shape`, and `squared_distances` may be overwritten.
    fn conditional(
        &self,
        shape: (usize, usize),
        perplexity: f32,
        squared_distances: &mut Self::Buffer,
        p: &mut Self::Buffer,
    );

    /// Writes the symmetric affinities p[n, n] between the n `points`. `scratch` must have
    /// n · (n + 2 · dims) values.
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
    /// UMAP's v(j|i) + v(i|j) − v(j|i) · v(i|j), over this many nearest neighbours of each point
    /// and any others at the same distance as the furthest of them.
    Fuzzy(usize),
}

impl Weighting {
    /// Returns `(overlap, scale)`. The affinities a and b of an edge's two directions combine into
    /// the symmetric affinity scale · (a + b − overlap · a · b).
    pub fn union(self, points: usize) -> (f32, f32) {
        match self {
            Self::Perplexity(_) => (0.0, 0.5 / points as f32),
            Self::Fuzzy(_) => (1.0, 1.0),
        }
    }
}

/// A buffer seen as a [rows, dims] matrix, with one point per row.
pub struct Points<'a, Buffer> {
    pub values: &'a Buffer,
    pub rows: usize,
    pub dims: usize,
}

pub struct LossOutput<'a, Buffer> {
    pub loss: Destination<'a, Buffer>,
    /// [rows, dims]: the gradient of the loss with respect to the points.
    pub delta: &'a mut Buffer,
    pub scratch: &'a mut Buffer,
}

/// t-SNE's loss on a minibatch, with a term that keeps the map compact:
///
/// ```text
/// exaggeration · −Σ pᵢⱼ log kᵢⱼ  +  log mean(kᵢⱼ)  +  gravity · mean(kᵢⱼ) · spread
/// ```
///
/// The first two terms are KL(P ‖ Q) up to a constant. The third is there because a network cannot
/// expand a cluster as t-SNE would, so repulsion drives the clusters apart instead. mean(kᵢⱼ) is
/// inversely proportional to the area that cells cover, and the spread grows with the area of the
/// whole map, so their product measures how empty the map is, whatever its scale.
///
/// The spread is a weighted mean of ½ ‖yᵢ − yᵢ₊₂‖². Row i + 2 is never the sampled neighbour of row
/// i, so it is a random cell. A pair's weight is (¼ + d² / mean d²)⁻², where d is the distance
/// between its `inputs`, so that related clusters end up nearest.
///
/// The loss that is reported is never exaggerated, so that its curve is comparable throughout.
pub struct TsneLoss<'a, Buffer> {
    /// Degrees of freedom ν of the kernel k = (1 + d² / ν)^(−(ν + 1) / 2).
    pub dof: f32,
    pub attraction: Attraction<'a, Buffer>,
    pub exaggeration: f32,
    /// The weight of the third term.
    pub gravity: f32,
    /// The points in the input space, whose distances weight the spread.
    pub inputs: Points<'a, Buffer>,
}

/// Which points of a minibatch attract each other.
pub enum Attraction<'a, Buffer> {
    /// Points 2i and 2i + 1 are neighbours, each with p = 1 / points. They do not repel each
    /// other, so the repulsion stays a sample of random pairs.
    Pairs,
    /// [points, points]: t-SNE's symmetric P, or UMAP's fuzzy memberships.
    Matrix(&'a Buffer),
}

/// UMAP's and LargeVis's cross-entropy, on a minibatch of pairs. It is the mean over points of
///
/// ```text
/// exaggeration · −log k(point, neighbour)  +  repulsion · Σ −log(1 − k(point, negative sample))
/// ```
///
/// The negative samples of row i are rows i + 2, i + 4, …, wrapping round. With a matrix of
/// memberships v instead of pairs, every other point counts as a neighbour with weight v, and as a
/// negative sample with weight 1 − v. The loss that is reported is not exaggerated.
pub struct EdgeLoss<'a, Buffer> {
    pub attraction: Attraction<'a, Buffer>,
    pub kernel: EdgeKernel,
    pub exaggeration: f32,
}

/// The kernel k = 1 / (1 + a · (d² + softening)ᵇ) of an [`EdgeLoss`], and its repulsion settings.
#[derive(Clone, Copy)]
pub struct EdgeKernel {
    pub a: f32,
    pub b: f32,
    /// Keeps the repulsion finite between points that coincide.
    pub softening: f32,
    /// The number of negative samples per point.
    pub negative_samples: usize,
    /// The weight of each negative sample's term.
    pub repulsion: f32,
}
