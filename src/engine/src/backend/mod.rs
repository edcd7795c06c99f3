//! The seam between the method and the device. Networks, losses and the training loop are written
//! once above [`Backend`]; batches and all randomness come from the host.
//!
//! Buffers are row-major and may be longer than the `rows` that an operation uses. Operations
//! overwrite their outputs and allocate nothing.

mod cpu;

pub use cpu::Cpu;

use crate::nn::Dense;
use crate::vae::Likelihood;
use std::ops::Range;

pub trait Backend: Sync {
    type Buffer: Send + Sync;

    /// The most rows of a batch that one task takes through a network. Even, to keep pairs whole.
    const SHARD_ROWS: usize;

    fn zeros(&self, len: usize) -> Self::Buffer;
    fn upload(&self, from: &[f32], to: &mut Self::Buffer);
    fn download(&self, from: &Self::Buffer, to: &mut [f32]);

    fn buffer_from(&self, values: &[f32]) -> Self::Buffer {
        let mut buffer = self.zeros(values.len());
        self.upload(values, &mut buffer);
        buffer
    }

    /// y = activation(x · weights + bias), and the activation's derivative if asked for.
    fn dense_forward(
        &self,
        layer: &Dense,
        parameters: &Self::Buffer,
        rows: usize,
        x: &Self::Buffer,
        y: &mut Self::Buffer,
        slope: Option<&mut Self::Buffer>,
    );

    fn dense_backward(
        &self,
        layer: &Dense,
        parameters: &Self::Buffer,
        rows: usize,
        x: &Self::Buffer,
        slope: &Self::Buffer,
        gradients: Gradients<Self::Buffer>,
    );

    /// z[rows, dims] = mean + sd · noise
    fn sample_latent(&self, draw: &LatentDraw<Self::Buffer>, z: &mut Self::Buffer);

    /// Carries `dz` back to the posterior and adds the gradient of `kl_weight` · KL(q ‖ N(0, I)).
    /// Returns the KL divergence, summed over rows.
    fn latent_backward(
        &self,
        draw: &LatentDraw<Self::Buffer>,
        dz: &Self::Buffer,
        kl_weight: f32,
        delta: &mut Self::Buffer,
    ) -> f32;

    /// log_lik[rows] = log p(target | prediction)
    fn log_likelihood(&self, observed: &Observed<Self::Buffer>, log_lik: &mut Self::Buffer);

    /// The gradient of −`weight` · Σ log_lik, for the prediction and for the spread's parameters.
    fn likelihood_backward(
        &self,
        observed: &Observed<Self::Buffer>,
        weight: f32,
        delta: &mut Self::Buffer,
        gradient: Option<&mut Self::Buffer>,
    );

    /// The t-SNE forces on some of a batch's points from all of them.
    fn tsne_forces(&self, batch: &MapBatch<Self::Buffer>, forces: &mut Forces<Self::Buffer>);

    /// total = Σ parts, in order. Returns its Euclidean norm.
    fn sum_gradients(&self, parts: &[Self::Buffer], total: &mut Self::Buffer) -> f32;

    fn adam(
        &self,
        step: &AdamStep,
        gradient: &Self::Buffer,
        momentum: &mut Self::Buffer,
        variance: &mut Self::Buffer,
        parameters: &mut Self::Buffer,
    );
}

/// Splits a batch into the row ranges of its shards.
pub fn shard_ranges<B: Backend>(rows: usize) -> impl Iterator<Item = Range<usize>> {
    (0..rows).step_by(B::SHARD_ROWS).map(move |start| start..rows.min(start + B::SHARD_ROWS))
}

pub struct Gradients<'a, Buffer> {
    /// Given, and used up.
    pub output: &'a mut Buffer,
    pub parameters: &'a mut Buffer,
    pub input: Option<&'a mut Buffer>,
}

pub struct LatentDraw<'a, Buffer> {
    pub rows: usize,
    pub dims: usize,
    /// [rows, 2 · dims]: means, then log standard deviations.
    pub posterior: &'a Buffer,
    /// [rows, dims], standard normal.
    pub noise: &'a Buffer,
}

pub struct Observed<'a, Buffer> {
    pub likelihood: Likelihood,
    pub rows: usize,
    /// [rows, features]: the decoder's linear output.
    pub prediction: &'a Buffer,
    /// [rows, features]
    pub target: &'a Buffer,
    /// [rows], read by the negative binomial alone.
    pub log_library: &'a Buffer,
    pub parameters: &'a Buffer,
    /// Where in `parameters` each feature's log spread lies.
    pub spread: Range<usize>,
}

pub struct MapBatch<'a, Buffer> {
    /// [dims, points]: a row per coordinate, so that loops over points vectorise.
    pub coordinates: &'a Buffer,
    pub points: usize,
    pub dims: usize,
    /// Degrees of freedom ν of the kernel k = (1 + d² / ν)^(−(ν + 1) / 2).
    pub dof: f32,
    /// The points to compute forces for.
    pub rows: Range<usize>,
    pub attraction: Attraction<'a, Buffer>,
}

pub enum Attraction<'a, Buffer> {
    /// Points 2i and 2i + 1 are neighbours, each with p = 1 / points. They do not repel each
    /// other, so the repulsion stays a sample of random pairs.
    Pairs,
    /// [rows, points]: these rows of the symmetric P.
    Matrix(&'a Buffer),
}

/// With gᵢⱼ = −∂ log kᵢⱼ / ∂yᵢ, the gradient of KL(P ‖ Q) is 2 (pull − push / Z).
pub struct Forces<Buffer> {
    /// [rows, dims]: Σⱼ pᵢⱼ gᵢⱼ
    pub pull: Buffer,
    /// [rows, dims]: Σⱼ kᵢⱼ gᵢⱼ
    pub push: Buffer,
    /// These rows' part of Z = Σ kᵢⱼ.
    pub kernel_sum: f64,
    /// These rows' part of −Σ pᵢⱼ log kᵢⱼ.
    pub cross_entropy: f64,
    /// [2, points]
    pub scratch: Buffer,
}

pub struct AdamStep {
    /// Applied to the gradient first: this is the clipping.
    pub gradient_scale: f32,
    pub momentum_decay: f32,
    pub variance_decay: f32,
    /// The learning rate, with the momentum's bias correction.
    pub rate: f32,
    /// The variance's bias correction.
    pub variance_scale: f32,
}
