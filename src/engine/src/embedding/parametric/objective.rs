//! One stage's loss on a minibatch. [`TsneLoss`] and [`EdgeLoss`] have the formulas.

use super::minibatch::{Choice, Mapped, Minibatch, Sampler};
use super::{Affinities, Loss, MapOptions, Stage, TrainingOptions};
use crate::compute::backend::{
    Attraction, Backend, EdgeLoss, Points, ShardGradient, Table, TsneLoss, Weighting,
};
use crate::compute::nn::{Dense, Network, Objective, Step};
use crate::compute::random::Rng;
use crate::graph::affinities::{Graph, umap_neighbour_count};
use crate::graph::neighbours::Neighbours;
use crate::{Matrix, Progress, Result};
use std::ops::Range;

/// The data that a stage's loss may need besides the inputs. Each field has a row per cell.
#[derive(Clone, Copy)]
pub struct Guide<'a> {
    /// The standardised starting layout, which is the target of [`Loss::Layout`].
    pub targets: &'a Matrix,
    /// A hidden layer's values. They replace the network's inputs when affinities are computed
    /// within a minibatch.
    pub hidden: Option<&'a Matrix>,
    pub neighbours: Option<&'a Neighbours>,
}

pub struct Training<'a, B: Backend> {
    pub minibatch: Minibatch<'a, B>,
    options: &'a MapOptions,
    stage: &'a Stage,
    /// The [`Guide`]'s targets or hidden values, their width, and a buffer for a minibatch of them.
    guide: Option<(Table<'a, B>, usize, B::Buffer)>,
    /// If the loss uses a dense affinity matrix for each minibatch: that matrix, and scratch memory
    /// to compute it.
    within_minibatch: Option<(B::Buffer, B::Buffer)>,
    /// For [`Affinities::Sampled`]: the graph from which the dense matrix is filled, and scratch
    /// memory for each cell's index in the minibatch.
    edges: Option<(Graph<'a>, Vec<usize>)>,
}

impl<'a, B: Backend> Training<'a, B> {
    pub fn new(
        sampler: &'a Sampler<'a, B>,
        network: &'a Network,
        options: &'a MapOptions,
        stage: &'a Stage,
        guide: Guide<'a>,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Self> {
        let (backend, n, perplexity) =
            (sampler.backend, options.training.batch_size, options.perplexity);
        let uniform = || Choice::WithoutReplacement(Vec::from_iter(0..guide.targets.nrows()));
        let sampled =
            stage.loss == Loss::Tsne && options.training.affinities == Affinities::Sampled;
        let graph =
            guide.neighbours.filter(|_| options.uses_graph(stage)).map(|found| match stage.loss {
                Loss::Umap => Graph::fuzzy(found, perplexity, progress),
                _ => Graph::new(backend, found, perplexity, progress),
            });
        let (choice, rows, edges) = match graph.transpose()? {
            Some(graph) if sampled => {
                (uniform(), None, Some((graph, vec![0; guide.targets.nrows()])))
            }
            Some(graph) => (Choice::Pairs(graph), None, None),
            None if stage.loss == Loss::Layout => {
                (Choice::WithReplacement, Some(guide.targets), None)
            }
            None => (uniform(), guide.hidden, None),
        };
        let dims = rows.map_or(network.inputs, |rows| rows.ncols());
        let table = rows
            .map(|rows| Table::new(backend, rows, n * stage.schedule.steps, progress))
            .transpose()?;
        let buffers = || (backend.zeros(n * n), backend.zeros(n * (n + 2 * dims)));
        Ok(Self {
            guide: table.map(|table| (table, dims, backend.zeros(n * dims))),
            within_minibatch: matches!(choice, Choice::WithoutReplacement(_)).then(buffers),
            minibatch: Minibatch::new(sampler, network, choice, n, rng),
            edges,
            options,
            stage,
        })
    }

    /// The factor on attraction once the share `elapsed` of the stage is over. It fades linearly to
    /// 1 over `exaggeration_span`.
    pub fn exaggeration(&self, elapsed: f32) -> f32 {
        let (first, span) = (self.stage.exaggeration, self.options.training.exaggeration_span);
        if elapsed < span { first + (1.0 - first) * elapsed / span } else { 1.0 }
    }
}

impl<B: Backend> Objective<B> for Training<'_, B> {
    fn shards(&self) -> usize {
        self.minibatch.shards()
    }

    fn groups(&self) -> Option<Vec<Range<usize>>> {
        let layers = self.minibatch.network.weighted_layers();
        self.options.training.clip_layers.then(|| layers.map(Dense::parameters).collect())
    }

    fn evaluate(
        &mut self,
        parameters: &B::Buffer,
        step: Step,
        parts: &mut [ShardGradient<B::Buffer>],
    ) {
        let (backend, exaggeration) =
            (self.minibatch.sampler.backend, self.exaggeration(step.elapsed));
        let TrainingOptions { metric, gravity, clip_loss, .. } = self.options.training;
        let (perplexity, dof) = (self.options.perplexity, self.options.network.dof);
        self.minibatch.evaluate(
            parameters,
            step,
            parts,
            clip_loss,
            |Mapped { cells, inputs, y, out }| {
                let guide =
                    self.guide.as_mut().map_or(Points { ..inputs }, |(table, dims, values)| {
                        table.gather(cells, values);
                        Points { values, rows: cells.len(), dims: *dims }
                    });
                let weighting = match self.stage.loss {
                    Loss::Layout => return backend.target_loss(guide.values, y, out),
                    Loss::MinibatchUmap => {
                        Weighting::Fuzzy(umap_neighbour_count(perplexity, cells.len() - 1))
                    }
                    _ => Weighting::Perplexity(perplexity),
                };
                let attraction =
                    self.within_minibatch.as_mut().map_or(Attraction::Pairs, |(p, scratch)| {
                        match &mut self.edges {
                            Some((graph, positions)) => {
                                backend.write(p, 0..cells.len().pow(2), |p| {
                                    graph.among(cells, positions, p)
                                })
                            }
                            None => backend.joint_affinities(guide, metric, weighting, scratch, p),
                        }
                        Attraction::Matrix(p)
                    });
                if self.stage.loss == Loss::Tsne {
                    backend.tsne_loss(
                        &TsneLoss { dof, attraction, exaggeration, gravity, inputs },
                        y,
                        out,
                    );
                } else {
                    let kernel = self.options.edge_kernel(self.stage.loss);
                    backend.edge_loss(&EdgeLoss { attraction, kernel, exaggeration }, y, out);
                }
            },
        );
    }
}
