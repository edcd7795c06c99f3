//! The VAE's distributions: posterior, likelihood and prior.

use super::Memory;
use crate::compute::backend::Likelihood;
use crate::compute::random::Draws;
use std::ops::Range;

pub trait Densities: Memory {
    /// z[rows, dims] = mean + the reflections of sd · noise
    fn sample_latent(&self, draw: &LatentDraw<Self::Buffer>, z: &mut Self::Buffer);

    /// Carries `dz` back to the posterior, and adds the gradient of `kl_weight` · KL(q ‖ N(0, I)).
    /// Also takes `beta` · KL from each row of `elbo`.
    fn latent_backward(
        &self,
        draw: &LatentDraw<Self::Buffer>,
        dz: &Self::Buffer,
        kl_weight: f32,
        delta: &mut Self::Buffer,
        beta: f32,
        elbo: &mut Self::Buffer,
    );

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

    /// Turns the decoder's output into the mean of p(x|z), or with `draws` into a draw from it.
    /// Counts get the standard library.
    fn emit(
        &self,
        likelihood: Likelihood,
        parameters: &Self::Buffer,
        spread: Range<usize>,
        rows: usize,
        draws: Option<Draws>,
        values: &mut Self::Buffer,
    );

    /// log_lik[rows] += log p(z)
    fn add_log_prior(
        &self,
        prior: &Prior<Self::Buffer>,
        rows: usize,
        z: &Self::Buffer,
        log_lik: &mut Self::Buffer,
    );
}

pub struct LatentDraw<'a, Buffer> {
    pub rows: usize,
    pub dims: usize,
    /// The number of steps in a Householder flow. They turn the posterior's axes, so that it can
    /// have any covariance, and change neither its volume nor its divergence from N(0, I).
    pub reflections: usize,
    /// [rows, 2 + reflections, dims]: means, log standard deviations, then each mirror's normal.
    pub posterior: &'a Buffer,
    /// [rows, dims], standard normal.
    pub noise: &'a Buffer,
}

impl<Buffer> LatentDraw<'_, Buffer> {
    /// The values in a row of the posterior.
    pub fn width(&self) -> usize {
        (2 + self.reflections) * self.dims
    }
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

/// A Gaussian mixture. A component's log density is its peak − ½ ‖(z − mean) · whitener‖².
pub struct Prior<Buffer> {
    pub components: usize,
    pub dims: usize,
    /// [components], with the log weights.
    pub peaks: Buffer,
    /// [components, dims]
    pub means: Buffer,
    /// [components, dims, dims], upper triangular.
    pub whiteners: Buffer,
}
