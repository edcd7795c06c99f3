//! The CPU backend. Its kernels are single-threaded: threads take whole shards instead, because
//! a hand-off per layer would cost more than these small layers do.

mod adam;
mod dense;
mod gamma;
mod latent;
mod likelihood;
mod tsne;

use super::{AdamStep, Backend, Forces, Gradients, LatentDraw, MapBatch, Observed};
use crate::nn::Dense;

pub struct Cpu;

type Buffer = Vec<f32>;

impl Backend for Cpu {
    type Buffer = Buffer;

    const SHARD_ROWS: usize = 128;

    fn zeros(&self, len: usize) -> Buffer {
        vec![0.0; len]
    }

    fn upload(&self, from: &[f32], to: &mut Buffer) {
        to[..from.len()].copy_from_slice(from);
    }

    fn download(&self, from: &Buffer, to: &mut [f32]) {
        to.copy_from_slice(&from[..to.len()]);
    }

    fn dense_forward(
        &self,
        layer: &Dense,
        parameters: &Buffer,
        rows: usize,
        x: &Buffer,
        y: &mut Buffer,
        slope: Option<&mut Buffer>,
    ) {
        dense::forward(layer, parameters, rows, x, y, slope.map(Vec::as_mut_slice));
    }

    fn dense_backward(
        &self,
        layer: &Dense,
        parameters: &Buffer,
        rows: usize,
        x: &Buffer,
        slope: &Buffer,
        gradients: Gradients<Buffer>,
    ) {
        dense::backward(layer, parameters, rows, x, slope, gradients);
    }

    fn sample_latent(&self, draw: &LatentDraw<Buffer>, z: &mut Buffer) {
        latent::sample(draw, z);
    }

    fn latent_backward(
        &self,
        draw: &LatentDraw<Buffer>,
        dz: &Buffer,
        kl_weight: f32,
        delta: &mut Buffer,
    ) -> f32 {
        latent::backward(draw, dz, kl_weight, delta)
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

    fn tsne_forces(&self, batch: &MapBatch<Buffer>, forces: &mut Forces<Buffer>) {
        tsne::forces(batch, forces);
    }

    fn sum_gradients(&self, parts: &[Buffer], total: &mut Buffer) -> f32 {
        adam::sum_gradients(parts, total)
    }

    fn adam(
        &self,
        step: &AdamStep,
        gradient: &Buffer,
        momentum: &mut Buffer,
        variance: &mut Buffer,
        parameters: &mut Buffer,
    ) {
        adam::update(step, gradient, momentum, variance, parameters);
    }
}
