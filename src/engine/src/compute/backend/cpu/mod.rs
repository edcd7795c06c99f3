//! The CPU backend. Layers are single-threaded: each thread takes its rows through a whole network
//! instead, because synchronising after each layer would cost more than these small layers do.

mod affinities;
mod convolution;
mod dense;
mod edges;
mod gamma;
mod latent;
mod layout;
mod likelihood;
mod memory;
mod networks;
mod normalise;
mod optimiser;
mod pooling;
mod prior;
mod sampling;
mod tsne;

use super::{
    Densities, Destination, EdgeLoss, LatentDraw, LossOutput, Maps, Observed, Points, Prior,
    TsneLoss,
};
use crate::compute::backend::{Likelihood, Metric, Weighting};
use crate::compute::matrix::{self};
use crate::compute::random::Draws;
use crate::compute::simd::{self, conditional};
use crate::{Matrix, Progress, Result, RowMajor};
use std::ops::Range;

pub struct Cpu;

type Buffer = Vec<f32>;

impl Densities for Cpu {
    fn sample_latent(&self, draw: &LatentDraw<Buffer>, z: &mut Buffer) {
        latent::sample(draw, z);
    }

    fn latent_backward(
        &self,
        draw: &LatentDraw<Buffer>,
        dz: &Buffer,
        kl_weight: f32,
        delta: &mut Buffer,
        beta: f32,
        elbo: &mut Buffer,
    ) {
        latent::backward(draw, dz, kl_weight, delta, beta, elbo);
    }

    fn log_likelihood(&self, observed: &Observed<Buffer>, log_lik: &mut Buffer) {
        likelihood::forward(observed, log_lik);
    }

    fn likelihood_backward(
        &self,
        observed: &Observed<Buffer>,
        weight: f32,
        delta: &mut Buffer,
        gradient: Option<&mut Buffer>,
    ) {
        likelihood::backward(observed, weight, delta, gradient.map(Vec::as_mut_slice));
    }

    fn emit(
        &self,
        likelihood: Likelihood,
        parameters: &Buffer,
        spread: Range<usize>,
        rows: usize,
        draws: Option<Draws>,
        values: &mut Buffer,
    ) {
        let values = &mut values[..rows * spread.len()];
        sampling::take_means(likelihood, values);
        if let Some(draws) = draws {
            sampling::draw(likelihood, &parameters[spread], draws, values);
        }
    }

    fn add_log_prior(&self, prior: &Prior<Buffer>, rows: usize, z: &Buffer, log_lik: &mut Buffer) {
        simd::add_scaled(log_lik, 1.0, &prior.log_density(&z[..rows * prior.dims]));
    }
}

impl Maps for Cpu {
    const PREFERS_BRUTE_FORCE: bool = false;

    /// A plain loop, which other devices are checked against.
    fn nearest(
        &self,
        points: &Matrix,
        k: usize,
        progress: &Progress,
    ) -> Result<(Vec<u32>, Matrix)> {
        let (mut nearest, mut row) = (vec![], vec![0.0; points.nrows()]);
        let by_dimension = points.transposed();
        for point in points.row_slices() {
            simd::squared_distances(
                matrix::view(point, 1, points.ncols()),
                by_dimension.view(),
                &mut row,
            );
            let mut others = Vec::from_iter((0..).zip(row.iter().copied()));
            others.sort_by(|a, b| a.1.total_cmp(&b.1));
            nearest.extend_from_slice(&others[..k]);
            progress.advance(1)?;
        }
        let (indices, distances) = nearest.into_iter().unzip();
        Ok((indices, matrix::from_values(points.nrows(), k, distances)))
    }

    fn conditional(
        &self,
        (rows, cols): (usize, usize),
        perplexity: f32,
        squared_distances: &mut Buffer,
        p: &mut Buffer,
    ) {
        for (distances, p) in squared_distances.chunks_mut(cols).zip(p.chunks_mut(cols)).take(rows)
        {
            conditional(distances, perplexity, p);
        }
    }

    fn joint_affinities(
        &self,
        points: Points<Buffer>,
        metric: Metric,
        weighting: Weighting,
        scratch: &mut Buffer,
        p: &mut Buffer,
    ) {
        affinities::joint(&points, metric, weighting, scratch, p);
    }

    fn loss_scratch(&self, rows: usize, dims: usize) -> Buffer {
        vec![0.0; tsne::scratch_len(rows, dims)]
    }

    fn tsne_loss(&self, loss: &TsneLoss<Buffer>, y: Points<Buffer>, out: LossOutput<Buffer>) {
        tsne::loss(loss, &y, out);
    }

    fn edge_loss(&self, loss: &EdgeLoss<Buffer>, y: Points<Buffer>, out: LossOutput<Buffer>) {
        edges::loss(loss, &y, out);
    }

    fn target_loss(&self, targets: &Buffer, y: Points<Buffer>, out: LossOutput<Buffer>) {
        let (values, weight) = (&y.values[..y.rows * y.dims], 1.0 / y.rows as f32);
        for ((delta, y), target) in out.delta.iter_mut().zip(values).zip(targets) {
            *delta = weight * (y - target);
        }
        let Destination(losses, at) = out.loss;
        losses[at] = 0.5 * weight * simd::squared_distance(values, targets);
    }
}
