//! The t-SNE objective on a batch:
//!
//! ```text
//! exaggeration · −Σ pᵢⱼ log kᵢⱼ  +  log mean(kᵢⱼ)  +  gravity · mean(kᵢⱼ) · spread
//! ```
//!
//! The first two terms are KL(P ‖ Q) up to a constant. The third is there because a network cannot
//! spread a cluster as t-SNE would, so repulsion spends itself on moving clusters apart instead.
//! mean(kᵢⱼ) is inverse to the area that cells cover, and the spread grows with the frame's area, so
//! their product measures how empty the picture is, whatever its scale. The spread counts like
//! cells most, so that related clusters end up nearest.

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
    /// A weight for each of the spread's pairs.
    likeness: Vec<f32>,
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
            let (len, p_len) =
                (rows.len() * dims, if within_batch { rows.len() * points } else { 0 });
            let (pull, push, scratch) =
                (backend.zeros(len), backend.zeros(len), backend.zeros(2 * points));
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
            likeness: vec![0.0; points],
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

        let (points, dims, dof, coordinates) =
            (options.batch, options.components, options.dof, &self.axes.1);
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

    /// The mean of ½ ‖yᵢ − yⱼ‖² over random pairs, weighted towards pairs with like inputs.
    /// Writes `scale` times its gradient to the batch's delta.
    fn spread(&mut self, scale: f32) -> f32 {
        let Batch { inputs, coordinates: y, delta, .. } = &mut self.batch;
        // Two places on is past a point's own neighbour, and so a random cell.
        let partner = |i: usize| (i + 2) % y.rows;
        for (i, weight) in self.likeness.iter_mut().enumerate() {
            *weight = simd::squared_distance(inputs.row(i), inputs.row(partner(i)));
        }
        let typical = simd::sum(&self.likeness) / y.rows as f32 + f32::MIN_POSITIVE;
        self.likeness.iter_mut().for_each(|weight| *weight = (0.25 + *weight / typical).powi(-2));
        let total = simd::sum(&self.likeness);

        delta.values.fill(0.0);
        let mut spread = 0.0;
        for (i, likeness) in self.likeness.iter().enumerate() {
            let (j, weight) = (partner(i), likeness / total);
            for dim in 0..y.cols {
                let offset = y.row(i)[dim] - y.row(j)[dim];
                spread += 0.5 * weight * offset * offset;
                delta.row_mut(i)[dim] += scale * weight * offset;
                delta.row_mut(j)[dim] -= scale * weight * offset;
            }
        }
        spread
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
        let gravity = f64::from(self.options.gravity) * kernel_sum / repelled;
        let emptiness = gravity * f64::from(self.spread(gravity as f32));

        let pull_weight = 2.0 * self.exaggeration(elapsed);
        let push_weight = (2.0 * (1.0 + emptiness) / kernel_sum) as f32;
        let forces = self.shards.iter().flat_map(|shard| shard.pull.iter().zip(&shard.push));
        for (delta, (pull, push)) in self.batch.delta.values.iter_mut().zip(forces) {
            *delta += pull_weight * pull - push_weight * push;
        }
        self.batch.backward(parameters, parts);
        cross_entropy + (kernel_sum / repelled).ln() + emptiness
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::affinities::{Graph, conditional};
    use crate::backend::Cpu;
    use crate::map::MapData;
    use crate::map::batch::Sampler;
    use crate::nn::Mlp;
    use crate::testing::{assert_close, blobs, check_gradient, evaluate, map_options};
    use crate::{Progress, random};

    /// Hands `body` a way to make the same objective again and again, and some parameters for it.
    fn with_objective(
        options: &MapOptions,
        body: impl for<'a> FnOnce(&'a dyn Fn() -> Tsne<'a, Cpu>, &[f32]),
    ) {
        let (points, rng, progress) =
            (&blobs(150, 3, 3, 1), &mut random::seeded(1), &Progress::default());
        let by_graph = options.affinities == Affinities::Graph;
        let graph =
            by_graph.then(|| Graph::new(points, options.perplexity, rng, progress).unwrap());
        let data = MapData { features: points, inputs: points, vae: None };
        let sampler = Sampler::new(&Cpu, data, graph, options, rng, progress).unwrap();
        let network = Mlp::new(3, &options.hidden, options.components, options.activation, 0);
        let mut parameters = vec![0.0; network.end()];
        network.initialise(&mut parameters, rng);
        let batch = || Batch::new(&sampler, &network, options.batch, &mut random::seeded(2));
        body(&|| Tsne::new(batch(), options), &parameters);
    }

    #[test]
    fn gradients_match_finite_differences() {
        for affinities in [Affinities::Graph, Affinities::Batch] {
            for (components, dof) in [(1, 1.0), (2, 1.0), (2, 0.5), (3, 2.0), (5, 4.0)] {
                let options =
                    MapOptions { affinities, components, dof, gravity: 0.3, ..map_options() };
                with_objective(&options, |objective, parameters| {
                    check_gradient(parameters, 5e-4, |moved| evaluate(objective(), moved, 1.0));
                });
            }
        }
    }

    #[test]
    fn the_batch_loss_is_the_textbook_divergence() {
        let options =
            MapOptions { affinities: Affinities::Batch, gravity: 0.0, dof: 2.0, ..map_options() };
        with_objective(&options, |objective, parameters| {
            let (mut tsne, n) = (objective(), options.batch);
            let loss = tsne.evaluate(&parameters.to_vec(), 1.0, &mut vec![parameters.to_vec(); 2]);
            let distance = |x: &Matrix, i, j| simd::squared_distance(x.row(i), x.row(j));
            let kernel =
                |i, j| f64::from(1.0 + distance(&tsne.batch.coordinates, i, j) / 2.0).powf(-1.5);
            let others = |i| (0..n).filter(move |&j| j != i);
            let z: f64 = (0..n).flat_map(|i| others(i).map(move |j| kernel(i, j))).sum();

            let mut cross_entropy = 0.0;
            for i in 0..n {
                let mut distances: Vec<_> =
                    others(i).map(|j| distance(&tsne.batch.inputs, i, j)).collect();
                let mut p = vec![0.0; n - 1];
                conditional(&mut distances, options.perplexity, &mut p);
                let terms = others(i).zip(p).map(|(j, p)| f64::from(p) * (kernel(i, j) / z).ln());
                cross_entropy -= terms.sum::<f64>() / n as f64;
            }
            assert_close(loss, cross_entropy - ((n * (n - 1)) as f64).ln(), 1e-4);
        });
    }

    #[test]
    fn exaggeration_fades_to_one() {
        with_objective(&map_options(), |objective, _| {
            assert_eq!(
                [0.0, 0.15, 0.3, 0.9].map(|at| objective().exaggeration(at)),
                [4.0, 2.5, 1.0, 1.0]
            );
        });
    }
}
