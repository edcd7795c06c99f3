//! Estimates the effect on genes, as one factor per gene for a whole sample. Capture efficiency,
//! gene length and a response shared by all cells act that way. The fit alternates between matching
//! neighbourhoods to states, and setting each factor to the median of observed over expected rates.

use super::Effect;
use crate::compute::backend::Metric;
use crate::compute::parallel;
use crate::compute::simd::{self, math, vectorised};
use crate::compute::statistics::{quantile, weighted_quantile};
use crate::mapping::groups::neighbourhoods::Neighbourhoods;
use crate::mapping::profiles::{argmax, diversity, most_varied, product, select_columns};
use crate::mapping::{FEWEST_CELLS, States, Tuning};
use crate::{Matrix, Progress, Result, RowMajor};
use ndarray::{Array1, Axis, aview1};

/// The size of the fit: its rounds, the most neighbourhoods that it uses, and the number of genes
/// by which they are matched to states.
const ROUNDS: usize = 4;
const FITTED_NEIGHBOURHOODS: usize = 150;
const MATCHING_GENES: usize = 500;
/// A ratio's weight grows with its expected rate up to this rate, above which biological variation
/// outweighs counting noise.
const MAX_RATE_WEIGHT: f32 = 2.0;

/// The result of matching a sample's neighbourhoods to the reference's states.
pub struct Matched {
    /// A factor for each of the neighbourhoods' genes.
    pub factors: Vec<f32>,
    /// The types that have enough cells to define typical expression in the reference.
    pub common_types: Vec<usize>,
    /// Each neighbourhood's best-correlated state.
    pub best_states: Vec<usize>,
    /// For each neighbourhood, 1 minus its correlation with its best state.
    pub misfits: Vec<f32>,
    /// The power, at most 1, to which the estimated factors were raised. It is below 1 in a sorted
    /// sample, whose effect is confounded with its cell type.
    pub trust: f32,
}

/// Fits the factors. Also rescales each neighbourhood's rates to the scale of its best state.
pub fn fit(
    states: &States,
    neighbourhoods: &mut Neighbourhoods,
    tuning: &Tuning,
    progress: &Progress,
) -> Result<Matched> {
    let (mut matcher, count) =
        (Matcher::new(states, &neighbourhoods.genes), neighbourhoods.members.len());
    let mut subset = neighbourhoods
        .rates
        .select_rows(&Vec::from_iter((0..count).step_by(count.div_ceil(FITTED_NEIGHBOURHOODS))));
    for round in 0..ROUNDS {
        // The first round is not centred: until there are factors, the sample's effect would swamp
        // the differences between types.
        let best_states = matcher.best(&subset, round > 0).0;
        matcher.rescale(&mut subset, &best_states);
        matcher.refit(&subset, &best_states, tuning);
        progress.check()?;
    }
    let best_states = matcher.best(&neighbourhoods.rates, true).0;
    matcher.rescale(&mut neighbourhoods.rates, &best_states);
    let (best_states, misfits) = matcher.best(&neighbourhoods.rates, true);
    let Matcher { factors, trust, common_types, .. } = matcher;
    Ok(Matched { factors, trust, common_types, best_states, misfits })
}

impl Matched {
    /// Expands the factors of these `genes` to all `width` of the reference's. The rest get 1.
    pub fn effect(&self, genes: &[usize], width: usize) -> Effect {
        let mut factors = vec![1.0; width];
        genes.iter().zip(&self.factors).for_each(|(&gene, &factor)| factors[gene] = factor);
        Effect::Factors { factors }
    }
}

struct Matcher<'a> {
    states: &'a States,
    /// [states, genes]
    state_rates: Matrix,
    common_types: Vec<usize>,
    /// The genes that vary most between the common types, as indices among the compared genes.
    matching: Vec<usize>,
    factors: Vec<f32>,
    trust: f32,
}

impl<'a> Matcher<'a> {
    fn new(states: &'a States, genes: &[usize]) -> Self {
        let levels = states.levels(genes);
        let state_rates = levels.mapv(f32::exp_m1);
        let sizes = states.type_sizes();
        let least = sizes.iter().copied().max().unwrap_or(0).min(FEWEST_CELLS);
        let common_types = Vec::from_iter((0..sizes.len()).filter(|&at| sizes[at] >= least));
        let contrasted = match common_types.len() {
            1 => levels,
            _ => states.type_means(&levels).select_rows(&common_types),
        };
        let matching = most_varied(&contrasted, MATCHING_GENES);
        Self {
            states,
            state_rates,
            common_types,
            matching,
            factors: vec![1.0; genes.len()],
            trust: 1.0,
        }
    }

    /// Returns each neighbourhood's best state, and 1 minus their correlation over the matching
    /// genes. If `centred`, the mean of the reference's common types is first subtracted from both.
    fn best(&self, observed: &Matrix, centred: bool) -> (Vec<usize>, Vec<f32>) {
        let factors = Array1::from_iter(self.matching.iter().map(|&gene| self.factors[gene]));
        let expected = select_columns(&self.state_rates, &self.matching) * &factors;
        let mut centre = Array1::zeros(self.matching.len());
        if centred && self.common_types.len() > 1 {
            let levels = self.states.type_means(&expected.mapv(f32::ln_1p));
            centre = levels.select_rows(&self.common_types).centre_and_spread().0.into();
        }
        let directions = |rates: Matrix| {
            let mut levels = rates.mapv_into(|rate| math::ln(1.0 + rate)) - &centre;
            levels -= &(levels.sum_axis(Axis(1)) / centre.len() as f32).insert_axis(Axis(1));
            Metric::Cosine.prepared(levels)
        };
        let observed = directions(select_columns(observed, &self.matching));
        let correlations = product(observed.view(), directions(expected).t());
        correlations
            .row_slices()
            .map(|row| (argmax(row), (1.0 - row[argmax(row)]).max(0.0)))
            .unzip()
    }

    /// Scales each row so that its median ratio to its best state is 1. Totals would be a poor
    /// guide, since a few very high genes can take any share of a library.
    fn rescale(&self, observed: &mut Matrix, best_states: &[usize]) {
        let rows = observed.values_mut().chunks_mut(self.factors.len());
        parallel::each(rows.zip(best_states), |(row, &state)| {
            let expected = &self.state_rates.row(state) * &aview1(&self.factors);
            // Only genes with high expected rates are used. Weaker ones are often observed as zero,
            // which would bias the ratio.
            let min_rate =
                quantile(expected.iter().copied().filter(|&rate| rate > 1.0), 0.5).max(1.0);
            let pairs =
                expected.iter().zip(&*row).filter(|pair| *pair.0 >= min_rate && *pair.1 > 0.0);
            let ratio = quantile(pairs.map(|(expected, observed)| expected / observed), 0.5);
            if ratio > 0.0 {
                simd::scale(row, ratio);
            }
        });
    }

    /// Sets each gene's factor to the weighted median, over the neighbourhoods, of its observed
    /// rate divided by its expected rate.
    fn refit(&mut self, observed: &Matrix, best_states: &[usize], tuning: &Tuning) {
        let types = Vec::from_iter(best_states.iter().map(|&state| self.states.types[state]));
        // A type's total weight is the square root of its number of neighbourhoods, so that a novel
        // majority does not set the factors.
        let count = |type_id: usize| types.iter().filter(|&&other| other == type_id).count() as f32;
        let weights = Vec::from_iter(types.iter().map(|&type_id| count(type_id).sqrt().recip()));
        // In a sample of one type, an effect cannot be told from a difference in cell type.
        self.trust = (diversity(&types) - 1.0).clamp(tuning.sorted_trust, 1.0);
        let (observed, expected) =
            (observed.transposed(), self.state_rates.select_rows(best_states).transposed());
        let pseudocount = tuning.pseudocount;
        let factor = |ratios: &mut Vec<_>, gene| {
            // Without evidence, a gene's factor is 1.
            ratios.clear();
            ratios.push((1.0, pseudocount));
            let rates = observed.row_slice(gene).iter().zip(expected.row_slice(gene));
            vectorised!(ratios.extend(rates.zip(&weights).map(
                |((observed, expected), weight)| {
                    // A ratio is more precise where the expected rate is higher.
                    (
                        (observed + pseudocount) / (expected + pseudocount),
                        weight * (expected + pseudocount / 4.0).min(MAX_RATE_WEIGHT),
                    )
                }
            )));
            weighted_quantile(ratios, 0.5).clamp(0.01, 100.0).powf(self.trust)
        };
        self.factors = parallel::map_with(0..self.factors.len(), Vec::new, factor);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mapping::fixtures::*;

    /// The slope of the fitted log factors on the true ones, over the genes that all types have.
    fn recovered(types: &[usize]) -> f32 {
        let (states, progress) = (gene_states(), &Progress::default());
        let cells =
            genes(types.len(), 2, |cell, gene| mean_count(types[cell], gene) * lab_factor(gene));
        let mut neighbourhoods =
            Neighbourhoods::new(&states, &cells, &groups(&states, &cells), progress).unwrap();
        let matched = fit(&states, &mut neighbourhoods, &Tuning::default(), progress).unwrap();
        let Effect::Factors { factors } = matched.effect(&neighbourhoods.genes, GENES) else {
            unreachable!()
        };
        let sum = |of: &dyn Fn(usize) -> f32| {
            (124..GENES).map(|at| of(at).ln() * lab_factor(at).ln()).sum::<f32>()
        };
        // The novel type's marker genes are 200 times as high, which must not be taken for an
        // effect. One or two may be, where the state that the novel cells match is by chance high
        // in them.
        let markers = &factors[5 * MARKER_GENES..6 * MARKER_GENES];
        assert!(markers.iter().filter(|&&factor| factor > 3.0).count() <= 2, "{markers:?}");
        sum(&|gene| factors[gene]) / sum(&lab_factor)
    }

    #[test]
    fn the_factors_are_the_labs_even_if_a_third_of_the_sample_is_novel() {
        assert!((recovered(&[types(400, 4), vec![5; 200]].concat()) - 1.0).abs() < 0.06);
    }

    #[test]
    fn a_sorted_sample_keeps_most_of_its_effect() {
        assert!((recovered(&[2; 200]) - Tuning::default().sorted_trust).abs() < 0.03);
    }
}
