//! Picks the features that vary most.

use super::reader::Moments;
use nalgebra::{Matrix3, Vector3};

/// The share of genes that informs each point of the mean-variance trend.
const SPAN: f64 = 0.3;
const KNOTS: usize = 100;

/// Returns the ascending indices of up to `count` features. Counts are ranked by their variance
/// relative to genes with a similar mean, since the mean alone predicts most of it.
pub fn most_variable(moments: &Moments, are_counts: bool, count: usize) -> Vec<usize> {
    let mut varying: Vec<_> =
        (0..moments.mean.len()).filter(|&f| moments.variance[f] > 0.0).collect();
    if varying.len() <= count {
        return varying;
    }
    varying.sort_by(|&a, &b| moments.mean[a].total_cmp(&moments.mean[b]));
    let logs = |values: &[f64]| varying.iter().map(|&f| values[f].ln()).collect::<Vec<_>>();
    let mut scores = logs(&moments.variance);
    if are_counts {
        let expected = trend(&logs(&moments.mean), &scores);
        scores.iter_mut().zip(expected).for_each(|(score, expected)| *score -= expected);
    }
    let mut ranked: Vec<_> = scores.into_iter().zip(varying).collect();
    ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
    let mut chosen: Vec<_> = ranked[..count].iter().map(|&(_, feature)| feature).collect();
    chosen.sort_unstable();
    chosen
}

/// Local quadratic regression of `y` on ascending `x`, interpolated between evenly spaced knots.
pub fn trend(x: &[f64], y: &[f64]) -> Vec<f64> {
    let step = ((x[x.len() - 1] - x[0]) / KNOTS as f64).max(1e-9);
    let fits: Vec<f64> = (0..=KNOTS).map(|knot| fit_at(x[0] + knot as f64 * step, x, y)).collect();
    let interpolate = |&value: &f64| {
        let position = (value - x[0]) / step;
        let knot = (position as usize).min(KNOTS - 1);
        fits[knot] + (position - knot as f64) * (fits[knot + 1] - fits[knot])
    };
    x.iter().map(interpolate).collect()
}

/// Returns the value at `centre` of a quadratic fitted with tricube weights, as in loess.
fn fit_at(centre: f64, x: &[f64], y: &[f64]) -> f64 {
    let mut gaps: Vec<f64> = x.iter().map(|x| (x - centre).abs()).collect();
    let furthest = (SPAN * x.len() as f64) as usize;
    let radius = *gaps.select_nth_unstable_by(furthest, f64::total_cmp).1 * 1.001 + 1e-9;
    let (mut normal, mut right) = (Matrix3::zeros(), Vector3::zeros());
    for (x, &y) in x.iter().zip(y) {
        let u = (x - centre) / radius;
        let (weight, basis) =
            ((1.0 - u.abs().powi(3)).max(0.0).powi(3), Vector3::new(1.0, u, u * u));
        normal += weight * basis * basis.transpose();
        right += weight * y * basis;
    }
    // Rare genes share a few means, which can leave the slope and the curvature undetermined.
    let ridge = Matrix3::from_diagonal(&Vector3::new(0.0, 1e-6, 1e-6)) * normal[(0, 0)];
    (normal + ridge).lu().solve(&right).map_or(0.0, |coefficients| coefficients[0])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_close;

    #[test]
    fn the_trend_reproduces_a_parabola() {
        let x: Vec<f64> = (0..500).map(|i| (f64::from(i) / 100.0).sqrt()).collect();
        let y: Vec<f64> = x.iter().map(|x| 1.0 - x + 0.5 * x * x).collect();
        trend(&x, &y).into_iter().zip(y).for_each(|(fit, y)| assert_close(fit, y, 1e-3));
    }

    #[test]
    fn finds_overdispersed_genes_at_every_level() {
        let mean: Vec<f64> = (0..400).map(|gene| 1.02f64.powi(gene - 200)).collect();
        let boost = |gene| if gene % 100 == 7 { 2.0 } else { 1.0 };
        let variance = mean.iter().enumerate().map(|(g, m)| (m + 0.1 * m * m) * boost(g)).collect();
        let moments = Moments { mean, variance };
        assert_eq!(most_variable(&moments, true, 4), [7, 107, 207, 307]);
        assert_eq!(most_variable(&moments, false, 2), [398, 399]);
    }
}
