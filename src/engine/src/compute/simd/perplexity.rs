//! Weights for a point's neighbours, each found by a search for the kernel's bandwidth: t-SNE's
//! conditional probabilities, and UMAP's fuzzy memberships.

use crate::compute::simd::{self, math, vectorised};

/// Writes p ∝ exp(−precision · d²), at the precision that gives the `perplexity`. If too many
/// neighbours tie for nearest to reach that perplexity, they share the weight equally. The smallest
/// squared distance is subtracted from all of them in place.
pub fn conditional(squared_distances: &mut [f32], perplexity: f32, p: &mut [f32]) {
    let target = perplexity.ln();
    vectorised!({
        let nearest =
            f32::from_bits(squared_distances.iter().fold(u32::MAX, |m, d| m.min(d.to_bits())));
        for distance in squared_distances.iter_mut() {
            *distance -= nearest;
        }
        let gaps = &*squared_distances;
        let mean_gap = (simd::sum(gaps) / gaps.len() as f32).max(1e-20);

        // Newton's method on the log precision, in units of 1 / `mean_gap`. A step that would leave
        // the bracket from `low` to `high` is replaced by bisection.
        let (mut low, mut log_precision, mut high) = (-15.0, 1.0f32, 25.0);
        for _ in 0..40 {
            let precision = log_precision.exp() / mean_gap;
            for (p, gap) in p.iter_mut().zip(gaps) {
                let weight = math::exp(-precision * gap);
                *p = if weight < 1e-12 { 0.0 } else { weight };
            }
            let total = simd::sum(p);
            simd::scale(p, 1.0 / total);
            let mean = precision * simd::dot(p, gaps);
            // The entropy of p, less its target.
            let excess = total.ln() + mean - target;
            if excess.abs() < 1e-4 {
                break;
            }
            *(if excess > 0.0 { &mut low } else { &mut high }) = log_precision;
            let variance =
                simd::sum_terms([p, gaps], |[p, gap]| p * (precision * gap - mean).powi(2));
            let newton = log_precision + excess / variance;
            log_precision = if newton > low && newton < high { newton } else { (low + high) / 2.0 };
        }
    });
}

/// Writes UMAP's memberships v = exp(−(d − nearest d) / σ), at the σ that makes them sum to
/// log₂(`others` + 1). `others` is the number of neighbours, not counting the point itself.
pub fn memberships(squared_distances: &[f32], others: usize, v: &mut [f32]) {
    let nearest = squared_distances.iter().fold(f32::MAX, |least, &d| least.min(d)).sqrt();
    let gaps = Vec::from_iter(squared_distances.iter().map(|d| d.sqrt() - nearest));
    let (target, mean_gap) =
        ((others as f32 + 1.0).log2(), (simd::sum(&gaps) / v.len() as f32).max(1e-20));
    // Bisection on ln(`mean_gap` / σ).
    let (mut low, mut high) = (-7.0f32, 7.0);
    vectorised!({
        for _ in 0..20 {
            let middle = (low + high) / 2.0;
            let rate = middle.exp() / mean_gap;
            v.iter_mut().zip(&gaps).for_each(|(v, gap)| *v = math::exp_within(-rate * gap, 30.0));
            *(if simd::sum(v) > target { &mut low } else { &mut high }) = middle;
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compute::random;
    use crate::testing::assert_close;
    use rand::RngExt;

    fn affinities(squared_distances: &[f32], perplexity: f32) -> Vec<f32> {
        let mut p = vec![0.0; squared_distances.len()];
        conditional(&mut squared_distances.to_vec(), perplexity, &mut p);
        p
    }

    #[test]
    fn rows_are_gaussian_with_the_asked_perplexity_in_any_units() {
        let rng = &mut random::seeded(1);
        for unit in [1e-12, 1.0, 1e12].repeat(30) {
            let len = rng.random_range(10..300);
            let perplexity = rng.random_range(2.0..len as f32 / 3.0);
            let mut distances: Vec<f32> = (0..len).map(|_| unit * rng.random::<f32>()).collect();
            distances.sort_by(f32::total_cmp);
            let p = affinities(&distances, perplexity);
            let entropy: f32 = p.iter().filter(|&&p| p > 0.0).map(|p| -p * p.ln()).sum();
            assert_close(entropy.exp(), perplexity, 1e-3);
            assert_close(p.iter().sum::<f32>(), 1.0, 1e-5);
            let precision = (p[0] / p[2]).ln() / (distances[2] - distances[0]);
            assert_close(p[1], p[0] * (precision * (distances[0] - distances[1])).exp(), 1e-4);
        }
    }

    #[test]
    fn ties_share_the_weight() {
        assert_eq!(affinities(&[0.0; 4], 2.0), [0.25; 4]);
        assert_eq!(affinities(&[1.0, 1.0, 1.0, 1.0, 5.0], 2.0), [0.25, 0.25, 0.25, 0.25, 0.0]);
    }
}
