//! Observation models, each with its gradient.

use super::gamma;
use crate::compute::backend::{Likelihood, Observed};
use crate::compute::simd::{self, math, vectorised};
use std::f32::consts::TAU;

pub fn forward(observed: &Observed<Vec<f32>>, log_lik: &mut [f32]) {
    vectorised!({
        for (index, log_lik) in log_lik[..observed.rows].iter_mut().enumerate() {
            let row = Row::new(observed, index);
            *log_lik = match observed.likelihood {
                Likelihood::Gaussian => row.gaussian(),
                Likelihood::Bernoulli => row.bernoulli(),
                Likelihood::NegativeBinomial => row.counts(),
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
                Likelihood::NegativeBinomial => row.counts_backward(weight, delta, d_spread),
            }
        }
    });
}

/// One cell. The slices have a value per feature.
struct Row<'a> {
    prediction: &'a [f32],
    target: &'a [f32],
    log_spread: &'a [f32],
    log_library: f32,
}

impl<'a> Row<'a> {
    #[inline(always)]
    fn new(observed: &Observed<'a, Vec<f32>>, row: usize) -> Self {
        let features = observed.spread.len();
        Self {
            prediction: &observed.prediction[row * features..][..features],
            target: &observed.target[row * features..][..features],
            log_spread: &observed.parameters[observed.spread.start..][..features],
            log_library: observed.log_library[row],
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

    /// The negative binomial. The prediction is the log of a gene's share of the library size, and
    /// the spread is the gene's size parameter θ. With t = log(mean / θ):
    /// log p = log_ways(x, θ) + x t − (x + θ) softplus(t).
    #[inline(always)]
    fn counts(&self) -> f32 {
        let terms = simd::sum_terms(
            [self.prediction, self.target, self.log_spread],
            #[inline(always)]
            |[log_share, x, log_size]| {
                let t = self.log_library + log_share - log_size;
                x * t - (x + math::exp(log_size)) * math::softplus(t)
            },
        );
        terms + self.detected().map(|(_, x, size)| gamma::log_ways(x, size)).sum::<f32>()
    }

    #[inline(always)]
    fn counts_backward(&self, weight: f32, delta: &mut [f32], d_log_size: Option<&mut [f32]>) {
        let genes = self.prediction.iter().zip(self.log_spread);
        let t = |log_share: f32, log_size: f32| self.log_library + log_share - log_size;
        for ((delta, x), (&log_share, &log_size)) in
            delta.iter_mut().zip(self.target).zip(genes.clone())
        {
            *delta =
                weight * ((x + math::exp(log_size)) * math::sigmoid(t(log_share, log_size)) - x);
        }
        let Some(d_log_size) = d_log_size else { return };
        for ((d_log_size, delta), (&log_share, &log_size)) in
            d_log_size.iter_mut().zip(delta).zip(genes)
        {
            *d_log_size +=
                weight * math::exp(log_size) * math::softplus(t(log_share, log_size)) - *delta;
        }
        for (gene, x, size) in self.detected() {
            d_log_size[gene] -= weight * gamma::log_ways_slope(x, size);
        }
    }

    /// `(gene, count, θ)` for the non-zero counts.
    #[inline(always)]
    fn detected(&self) -> impl Iterator<Item = (usize, f32, f32)> {
        let counts = self.target.iter().enumerate().filter(|&(_, &x)| x > 0.0);
        counts.map(|(gene, &x)| (gene, x, math::exp(self.log_spread[gene])))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_close;

    /// log p(x) for one feature.
    fn log_p(likelihood: Likelihood, x: f32, prediction: f32, spread: f32, library: f32) -> f64 {
        let [target, prediction, parameters, log_library] =
            &[x, prediction, spread.ln(), library.ln()].map(|value| vec![value]);
        let observed = Observed {
            likelihood,
            rows: 1,
            prediction,
            target,
            log_library,
            parameters,
            spread: 0..1,
        };
        let mut log_lik = [0.0];
        forward(&observed, &mut log_lik);
        log_lik[0].into()
    }

    #[test]
    fn the_negative_binomial_sums_to_one_with_the_right_moments() {
        for (mean, size) in [(0.3, 0.5), (12.0, 2.0), (40.0, 30.0)] {
            let p = |x: i32| {
                log_p(Likelihood::NegativeBinomial, x as f32, f32::ln(mean / 1e3), size, 1e3).exp()
            };
            let moment = |power| (0..500).map(|x| p(x) * f64::from(x).powi(power)).sum::<f64>();
            assert_close(moment(0), 1.0, 1e-4);
            assert_close(moment(1), mean, 1e-4);
            assert_close(moment(2) - moment(1).powi(2), mean + mean * mean / size, 2e-3);
        }
    }

    #[test]
    fn the_bernoulli_is_a_coin() {
        assert_close(log_p(Likelihood::Bernoulli, 1.0, 3f32.ln(), 1.0, 1.0).exp(), 0.75, 1e-6);
        assert_close(log_p(Likelihood::Bernoulli, 0.0, 3f32.ln(), 1.0, 1.0).exp(), 0.25, 1e-6);
    }
}
