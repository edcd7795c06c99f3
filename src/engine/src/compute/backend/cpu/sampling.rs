//! Means of, and draws from, the observation models.

use crate::compute::backend::Likelihood;
use crate::compute::random::Draws;
use crate::compute::simd::{math, vectorised};

/// The largest count that can be drawn, 100 times `LIBRARY_SIZE`. It bounds the search in a very
/// heavy tail.
const MAX_COUNT: f64 = 1e6;

pub fn take_means(likelihood: Likelihood, predictions: &mut [f32]) {
    if likelihood != Likelihood::Gaussian {
        vectorised!(for x in predictions {
            *x = likelihood.mean_and_slope(*x).0;
        });
    }
}

pub fn draw(likelihood: Likelihood, log_spread: &[f32], draws: Draws, means: &mut [f32]) {
    vectorised!({
        for (row, means) in means.chunks_exact_mut(log_spread.len()).enumerate() {
            let draws = draws.skip(row * log_spread.len());
            for (i, (x, &log_spread)) in means.iter_mut().zip(log_spread).enumerate() {
                let spread = math::exp(log_spread);
                *x = match likelihood {
                    Likelihood::Gaussian => *x + spread * draws.normal(i),
                    Likelihood::Bernoulli => f32::from(draws.uniform(i) < *x),
                    Likelihood::NegativeBinomial => count_quantile(*x, spread, draws.uniform(i)),
                };
            }
        }
    });
}

/// The negative binomial's quantile at `level`. Sampling by inversion uses one uniform number per
/// count, so all devices make the same draws.
fn count_quantile(mean: f32, size: f32, level: f32) -> f32 {
    let (mean, size) = (f64::from(mean), f64::from(size));
    // Probabilities are kept as logs, since p(0) underflows for a large mean and size.
    let (mut count, mut log_p) = (0.0, -size * (mean / size).ln_1p());
    let mut left = f64::from(level) - log_p.exp();
    while left > 0.0 && count < MAX_COUNT {
        log_p += ((count + size) / (count + 1.0) * mean / (mean + size)).ln();
        left -= log_p.exp();
        count += 1.0;
    }
    count as f32
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_close;

    #[test]
    fn counts_have_the_negative_binomial_s_moments() {
        for (mean, size) in [(0.2, 0.5), (9.0, 2.0), (1500.0, 4000.0)] {
            let quantile = |i| f64::from(count_quantile(mean, size, (i as f32 + 0.5) / 4000.0));
            let moment = |power| (0..4000).map(|i| quantile(i).powi(power)).sum::<f64>() / 4000.0;
            assert_close(moment(1), mean, 2e-3);
            assert_close(moment(2) - moment(1).powi(2), mean + mean * mean / size, 1e-2);
        }
    }
}
