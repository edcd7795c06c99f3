//! The t-SNE objective on a batch. [`TsneLoss`] has its formula.

use super::batch::{Batch, Mapped};
use super::{Affinities, MapOptions};
use crate::backend::{Attraction, Backend, Part, Points, TsneLoss};
use crate::nn::{Objective, Step};

pub struct Tsne<'a, B: Backend> {
    batch: Batch<'a, B>,
    options: &'a MapOptions,
    /// A batch's own P, and room to compute it.
    within_batch: Option<(B::Buffer, B::Buffer)>,
}

impl<'a, B: Backend> Tsne<'a, B> {
    pub fn new(batch: Batch<'a, B>, options: &'a MapOptions) -> Self {
        let (backend, n, dims) =
            (batch.sampler.backend, options.batch, batch.sampler.data.inputs.cols);
        let buffers = || (backend.zeros(n * n), backend.zeros(n * (n + 2 * dims)));
        Self {
            within_batch: (options.affinities == Affinities::Batch).then(buffers),
            batch,
            options,
        }
    }

    fn exaggeration(&self, elapsed: f32) -> f32 {
        let MapOptions { exaggeration, exaggeration_span: span, .. } = *self.options;
        if elapsed < span { exaggeration + (1.0 - exaggeration) * elapsed / span } else { 1.0 }
    }
}

impl<B: Backend> Objective<B> for Tsne<'_, B> {
    fn shards(&self) -> usize {
        self.batch.shards()
    }

    fn evaluate(&mut self, parameters: &B::Buffer, step: Step, parts: &mut [Part<B::Buffer>]) {
        let (backend, exaggeration) = (self.batch.sampler.backend, self.exaggeration(step.elapsed));
        let MapOptions { metric, perplexity, dof, gravity, .. } = *self.options;
        self.batch.evaluate(parameters, step, parts, |Mapped { inputs, y, out, .. }| {
            let attraction =
                self.within_batch.as_mut().map_or(Attraction::Pairs, |(p, scratch)| {
                    backend.joint_affinities(Points { ..inputs }, metric, perplexity, scratch, p);
                    Attraction::Matrix(p)
                });
            backend.tsne_loss(&TsneLoss { dof, attraction, exaggeration, gravity, inputs }, y, out);
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::affinities::{conditional, neighbours_for};
    use crate::backend::Cpu;
    use crate::map::MapData;
    use crate::map::batch::Sampler;
    use crate::nn::Mlp;
    use crate::testing::{assert_close, blobs, check_gradient, evaluate, map_options};
    use crate::{Matrix, Progress, random, simd};

    /// Hands `body` a way to make the same objective again and again, and some parameters for it.
    fn with_objective(
        options: &MapOptions,
        body: impl for<'a> FnOnce(&'a dyn Fn() -> Tsne<'a, Cpu>, &[f32]),
    ) {
        let (points, rng, progress) =
            (&blobs(150, 3, 3, 1), &mut random::seeded(1), &Progress::default());
        let neighbours = neighbours_for(&Cpu, points, options.perplexity, rng, progress).unwrap();
        let data =
            MapData { features: points, inputs: points, vae: None, neighbours: Some(&neighbours) };
        let sampler = Sampler::new(&Cpu, data, options, rng, progress).unwrap();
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
            let (loss, n) = (evaluate(objective(), parameters, 1.0).0, options.batch);
            let (mut inputs, mut y) = (Matrix::zeros(n, 3), Matrix::zeros(n, 2));
            let part = || Part { gradient: parameters.to_vec(), losses: vec![0.0] };
            let step = Step { number: 0, elapsed: 1.0 };
            objective().batch.evaluate(
                &parameters.to_vec(),
                step,
                &mut [part(), part()],
                |mapped| {
                    inputs.values.clone_from(mapped.inputs.values);
                    y.values.clone_from(mapped.y.values);
                },
            );
            let distance = |x: &Matrix, i, j| simd::squared_distance(x.row(i), x.row(j));
            let kernel = |i, j| f64::from(1.0 + distance(&y, i, j) / 2.0).powf(-1.5);
            let others = |i| (0..n).filter(move |&j| j != i);
            let z: f64 = (0..n).flat_map(|i| others(i).map(move |j| kernel(i, j))).sum();

            let mut cross_entropy = 0.0;
            for i in 0..n {
                let mut distances: Vec<_> = others(i).map(|j| distance(&inputs, i, j)).collect();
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
