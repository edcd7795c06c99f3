//! The t-SNE objective on a batch:
//!
//! ```text
//! exaggeration · −Σ pᵢⱼ log kᵢⱼ  +  log mean(kᵢⱼ)  +  gravity · mean(kᵢⱼ) · mean ‖yᵢ‖²
//! ```
//!
//! The first two terms are KL(P ‖ Q) up to a constant. The third is there because a network cannot
//! spread a cluster as t-SNE would, so repulsion spends itself on moving clusters apart instead.
//! mean(kᵢⱼ) is inverse to the area that cells cover and mean ‖yᵢ‖² grows with the frame, so their
//! product measures how empty the picture is, whatever its scale.

use super::batch::Batch;
use super::{Affinities, MapOptions};
use crate::affinities::BatchAffinities;
use crate::backend::{Attraction, Backend, Forces, MapBatch, shard_ranges};
use crate::nn::Objective;
use crate::{Matrix, simd};
use rayon::prelude::*;
use std::ops::Range;

pub struct Tsne<'a, B: Backend> {
    batch: Batch<'a, B>,
    options: &'a MapOptions,
    affinities: Option<BatchAffinities>,
    /// [components, batch], on the host and on the device.
    axes: (Matrix, B::Buffer),
    shards: Vec<Shard<B>>,
}

struct Shard<B: Backend> {
    rows: Range<usize>,
    forces: Forces<B::Buffer>,
    /// These rows of a batch's own P, on the host and on the device.
    p: (Vec<f32>, B::Buffer),
    pull: Vec<f32>,
    push: Vec<f32>,
}

impl<'a, B: Backend> Tsne<'a, B> {
    pub fn new(batch: Batch<'a, B>, options: &'a MapOptions) -> Self {
        let (backend, points, dims) = (batch.sampler.backend, options.batch, options.components);
        let within_batch = options.affinities == Affinities::Batch;
        let shard = |rows: Range<usize>| {
            let (len, p_len) = (rows.len() * dims, if within_batch { rows.len() * points } else { 0 });
            let (pull, push, scratch) = (backend.zeros(len), backend.zeros(len), backend.zeros(2 * points));
            Shard {
                forces: Forces { pull, push, scratch, kernel_sum: 0.0, cross_entropy: 0.0 },
                p: (vec![0.0; p_len], backend.zeros(p_len)),
                pull: vec![0.0; len],
                push: vec![0.0; len],
                rows,
            }
        };
        Self {
            affinities: within_batch.then(|| BatchAffinities::new(points, batch.inputs.cols)),
            axes: (Matrix::zeros(dims, points), backend.zeros(dims * points)),
            shards: shard_ranges::<B>(points).map(shard).collect(),
            batch,
            options,
        }
    }

    fn compute_forces(&mut self) {
        let (backend, options) = (self.batch.sampler.backend, self.options);
        if let Some(affinities) = &mut self.affinities {
            affinities.update(&self.batch.inputs, options.metric, options.perplexity);
        }
        self.batch.coordinates.transpose_into(&mut self.axes.0.values);
        backend.upload(&self.axes.0.values, &mut self.axes.1);

        let (points, dims, dof, coordinates) = (options.batch, options.components, options.dof, &self.axes.1);
        self.shards.par_iter_mut().for_each(|shard| {
            let rows = shard.rows.clone();
            let attraction = self.affinities.as_ref().map_or(Attraction::Pairs, |affinities| {
                affinities.joint(rows.clone(), &mut shard.p.0);
                backend.upload(&shard.p.0, &mut shard.p.1);
                Attraction::Matrix(&shard.p.1)
            });
            let batch = MapBatch { coordinates, points, dims, dof, rows, attraction };
            backend.tsne_forces(&batch, &mut shard.forces);
            backend.download(&shard.forces.pull, &mut shard.pull);
            backend.download(&shard.forces.push, &mut shard.push);
        });
    }

    fn exaggeration(&self, elapsed: f32) -> f32 {
        let MapOptions { exaggeration, exaggeration_span: span, .. } = *self.options;
        if elapsed < span { exaggeration + (1.0 - exaggeration) * elapsed / span } else { 1.0 }
    }
}

impl<B: Backend> Objective<B> for Tsne<'_, B> {
    fn shards(&self) -> usize {
        self.shards.len()
    }

    /// The loss it reports is never exaggerated, so that its curve is comparable throughout.
    fn evaluate(&mut self, parameters: &B::Buffer, elapsed: f32, parts: &mut [B::Buffer]) -> f64 {
        self.batch.forward(parameters);
        self.compute_forces();

        let points = self.options.batch as f64;
        let repelled = points * (points - if self.affinities.is_some() { 1.0 } else { 2.0 });
        let kernel_sum: f64 = self.shards.iter().map(|shard| shard.forces.kernel_sum).sum();
        let cross_entropy: f64 = self.shards.iter().map(|shard| shard.forces.cross_entropy).sum();
        let y = &self.batch.coordinates.values;
        let gravity = f64::from(self.options.gravity) * kernel_sum / repelled / points;
        let emptiness = gravity * f64::from(simd::dot(y, y));

        let pull_weight = 2.0 * self.exaggeration(elapsed);
        let push_weight = (2.0 * (1.0 + emptiness * crate::knob_cached() as f64) / kernel_sum) as f32;
        let forces = self.shards.iter().flat_map(|shard| shard.pull.iter().zip(&shard.push));
        for ((delta, y), (pull, push)) in self.batch.delta.values.iter_mut().zip(y).zip(forces) {
            *delta = pull_weight * pull - push_weight * push + 2.0 * gravity as f32 * y;
        }
        self.batch.backward(parameters, parts);
        cross_entropy + (kernel_sum / repelled).ln() + emptiness
    }
}
