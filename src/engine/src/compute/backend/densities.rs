//! The VAE's distributions: posterior, likelihood and prior.

use super::Memory;
use crate::compute::backend::Likelihood;
use crate::compute::random::Draws;
use std::ops::Range;

pub trait Densities: Memory {
    /// Draws from the posterior: z[rows, dims] = mean + H(sd · noise), where H applies the
    /// Householder reflections.
    fn sample_latent(&self, draw: &LatentDraw<Self::Buffer>, z: &mut Self::Buffer);

    /// Writes to `delta` the gradient with respect to the posterior's parameters: `dz` propagated
    /// back, plus the gradient of `kl_weight` · KL(q ‖ N(0, I)). Also subtracts `beta` · KL from
    /// each row's `elbo`.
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

    /// Writes the gradient of −`weight` · Σ log_lik: to `delta` for the prediction, and to
    /// `gradient`, which is laid out like the parameters, for the log spreads.
    fn likelihood_backward(
        &self,
        observed: &Observed<Self::Buffer>,
        weight: f32,
        delta: &mut Self::Buffer,
        gradient: Option<&mut Self::Buffer>,
    );

    /// Turns the decoder's output in `values` into the mean of p(x|z), or with `draws` into a draw
    /// from p(x|z). Counts are for a library size of `LIBRARY_SIZE`. `spread` is as in
    /// [`Observed`].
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

/// The inputs of a reparameterised draw from the posterior q(z|x).
pub struct LatentDraw<'a, Buffer> {
    pub rows: usize,
    pub dims: usize,
    /// The number of steps in a Householder flow. The reflections turn the posterior's axes, so
    /// that it can have any covariance, and change neither its volume nor its divergence from
    /// N(0, I).
    pub reflections: usize,
    /// [rows, 2 + reflections, dims]: means, log standard deviations, then the normal vector of
    /// each reflection.
    pub posterior: &'a Buffer,
    /// [rows, dims], standard normal.
    pub noise: &'a Buffer,
}

impl<Buffer> LatentDraw<'_, Buffer> {
    /// The number of values in a row of `posterior`.
    pub fn width(&self) -> usize {
        (2 + self.reflections) * self.dims
    }
}

/// The inputs of a likelihood: the observed values and the decoder's prediction of them.
pub struct Observed<'a, Buffer> {
    pub likelihood: Likelihood,
    pub rows: usize,
    /// [rows, features]: the decoder's linear output.
    pub prediction: &'a Buffer,
    /// [rows, features]: the observed values.
    pub target: &'a Buffer,
    /// [rows]: each cell's log library size. Only the negative binomial uses it.
    pub log_library: &'a Buffer,
    pub parameters: &'a Buffer,
    /// The range of `parameters` that holds one log spread per feature. The spread is the
    /// Gaussian's standard deviation, or the negative binomial's size θ (inverse dispersion).
    pub spread: Range<usize>,
}

/// A Gaussian mixture prior on the latent space. A component's weighted log density at z is
/// peak − ½ ‖(z − mean) · whitener‖².
pub struct Prior<Buffer> {
    pub components: usize,
    pub dims: usize,
    /// [components]: each component's log density at its mean, plus its log mixture weight.
    pub peaks: Buffer,
    /// [components, dims]
    pub means: Buffer,
    /// [components, dims, dims], upper triangular.
    pub whiteners: Buffer,
}
