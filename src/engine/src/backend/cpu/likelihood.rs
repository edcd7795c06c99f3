//! Observation models, each with its gradient.

use crate::backend::Observed;
use crate::simd::{self, math, vectorised};
use crate::vae::Likelihood;
use std::f32::consts::TAU;

pub fn forward(observed: &Observed<Vec<f32>>, log_lik: &mut [f32]) {
    vectorised!({
        for (index, log_lik) in log_lik[..observed.rows].iter_mut().enumerate() {
            let row = Row::new(observed, index);
            *log_lik = match observed.likelihood {
                Likelihood::Gaussian => row.gaussian(),
                Likelihood::Bernoulli => row.bernoulli(),
            };
        }
    });
}

pub fn backward(
    observed: &Observed<Vec<f32>>,
    weight: f32,
    delta: &mut [f32],
    gradient: Option<&mut [f32]>,
) {
    let mut d_spread = gradient.map(|gradient| &mut gradient[observed.spread.clone()]);
    if let Some(d_spread) = &mut d_spread {
        d_spread.fill(0.0);
    }
    let deltas = delta.chunks_exact_mut(observed.spread.len()).take(observed.rows);
    vectorised!({
        for (index, delta) in deltas.enumerate() {
            let (row, d_spread) = (Row::new(observed, index), d_spread.as_deref_mut());
            match observed.likelihood {
                Likelihood::Gaussian => row.gaussian_backward(weight, delta, d_spread),
                Likelihood::Bernoulli => row.bernoulli_backward(weight, delta),
            }
        }
    });
}

/// One cell. All three have a value per feature.
struct Row<'a> {
    prediction: &'a [f32],
    target: &'a [f32],
    log_spread: &'a [f32],
}

impl<'a> Row<'a> {
    #[inline(always)]
    fn new(observed: &Observed<'a, Vec<f32>>, row: usize) -> Self {
        let features = observed.spread.len();
        Self {
            prediction: &observed.prediction[row * features..][..features],
            target: &observed.target[row * features..][..features],
            log_spread: &observed.parameters[observed.spread.start..][..features],
        }
    }

    /// The prediction is the mean, and the spread the standard deviation.
    #[inline(always)]
    fn gaussian(&self) -> f32 {
        let terms = simd::sum_terms(
            [self.prediction, self.target, self.log_spread],
            #[inline(always)]
            |[mean, x, log_sd]| 0.5 * ((x - mean) * math::exp(-log_sd)).powi(2) + log_sd,
        );
        -terms - 0.5 * TAU.ln() * self.target.len() as f32
    }

    #[inline(always)]
    fn gaussian_backward(&self, weight: f32, delta: &mut [f32], d_log_sd: Option<&mut [f32]>) {
        let errors = self.prediction.iter().zip(self.target).map(|(mean, x)| mean - x);
        for ((delta, error), log_sd) in delta.iter_mut().zip(errors.clone()).zip(self.log_spread) {
            *delta = weight * error * math::exp(-2.0 * log_sd);
        }
        if let Some(d_log_sd) = d_log_sd {
            for ((d_log_sd, error), delta) in d_log_sd.iter_mut().zip(errors).zip(delta) {
                *d_log_sd += weight - error * *delta;
            }
        }
    }

    /// The prediction is the logit.
    #[inline(always)]
    fn bernoulli(&self) -> f32 {
        simd::sum_terms(
            [self.prediction, self.target],
            #[inline(always)]
            |[logit, x]| x * logit - math::softplus(logit),
        )
    }

    #[inline(always)]
    fn bernoulli_backward(&self, weight: f32, delta: &mut [f32]) {
        for ((delta, &logit), x) in delta.iter_mut().zip(self.prediction).zip(self.target) {
            *delta = weight * (math::sigmoid(logit) - x);
        }
    }
}
