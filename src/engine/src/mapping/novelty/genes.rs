//! Evidence of novelty from genes. Each metacell's neighbourhood gets four scores:
//!
//! - *Gain*: it expresses genes that its matched type lacks in the reference.
//! - *Loss*: it lacks the marker genes of its matched type.
//! - *Rival*: it lacks marker genes that the sample's better matches to the same type do have.
//! - *Misfit*: it correlates poorly with every state.
//!
//! Another lab or a stimulus also changes genes, and not by one factor in all types. But it rarely
//! changes them in one type alone. So a change counts only as far as no other type shows it.

use super::{Comparison, Rule};
use crate::compute::matrix;
use crate::compute::parallel;
use crate::compute::simd::{self, math, vectorised};
use crate::compute::statistics::{members_of, quantile, weighted_quantile};
use crate::mapping::effect::genes::Matched;
use crate::mapping::groups::{Groups, neighbourhoods::Neighbourhoods};
use crate::mapping::profiles::{Weights, alike, blend, heaviest, summed, top_mean};
use crate::mapping::{States, Tuning};
use crate::{Matrix, Progress, Result, RowMajor};

/// The gain and rival scores are means over this many genes, the most changed.
const TOP_GENES: usize = 5;
/// A gene's change counts only beyond this many standard errors, since thousands are tested.
const STANDARD_ERRORS: f32 = 3.0;
/// Added to the denominator of the loss score, so that a type with hardly any marker genes cannot
/// score highly. Raising it also misses more real losses in such types.
const LOSS_DAMPING: f32 = 3.0;

pub fn compare(
    states: &States,
    (groups, neighbourhoods): (&Groups, Neighbourhoods),
    matched: &Matched,
    tuning: &Tuning,
    progress: &Progress,
) -> Result<Comparison> {
    let best_states = Vec::from_iter(groups.of_cell.iter().map(|&at| matched.best_states[at]));
    let expected = Expected::new(states, &neighbourhoods, matched, &best_states);
    // [neighbourhoods, genes]: a *change* is the log ratio of the observed to the expected rate.
    let (width, mut changes) = (neighbourhoods.genes.len(), neighbourhoods.rates.clone());
    parallel::each(changes.values_mut().chunks_mut(width).enumerate(), |(at, row)| {
        let pairs = row.iter_mut().zip(expected.rates.row_slice(at));
        vectorised!(
            pairs.for_each(|(x, &known)| *x = log_ratio(*x, known, expected.pseudocounts[at]))
        );
    });
    let anchors =
        Anchors::new(&neighbourhoods, &changes, &expected, &matched.misfits, tuning, progress)?;
    let score = |(at, changes)| {
        vectorised!(score(at, changes, (&neighbourhoods, &expected, &anchors), matched.trust))
    };
    let (gains, rivals, losses): (Vec<_>, Vec<_>, Vec<_>) =
        parallel::map(changes.values_mut().chunks_mut(width).enumerate(), score)
            .into_iter()
            .collect();

    // The gain of known types differs from study to study, so scores are relative to it.
    let usual_gain = tuning.least_gain + expected.usual(&gains);
    let evidence = Vec::from_iter((0..gains.len()).map(|at| {
        let relative = (tuning.gain * gains[at] + tuning.rival * rivals[at]) / usual_gain;
        relative + tuning.loss * losses[at] + tuning.misfit * matched.misfits[at]
    }));
    // If even the typical type scores as novel, the sample is from another tissue, and all its
    // clusters are novel.
    let min_novelty = Some(expected.usual(&evidence)).filter(|&usual| usual > 1.0).unwrap_or(0.0);
    let rule = Rule { noise: tuning.gene_noise, cohesion: tuning.gene_cohesion, min_novelty };
    Ok(Comparison {
        local: groups.smoothed(&evidence),
        evidence: matrix::from_values(evidence.len(), 1, evidence),
        excess: changes,
        features: neighbourhoods.genes,
        best_states,
        rule,
    })
}

/// Returns one neighbourhood's gain, rival and loss scores. Also subtracts from its `changes` the
/// part that other types show too.
#[inline(always)]
fn score(
    neighbourhood: usize,
    changes: &mut [f32],
    (neighbourhoods, expected, anchors): (&Neighbourhoods, &Expected, &Anchors),
    trust: f32,
) -> (f32, f32, f32) {
    let (main_type, pseudocount) =
        (expected.types[neighbourhood].0, expected.pseudocounts[neighbourhood]);
    let [anchored, rise, fall] =
        [&anchors.changes, &anchors.rise, &anchors.fall].map(|all| all.row_slice(main_type));
    let [rates, errors, known] = [&neighbourhoods.rates, &neighbourhoods.errors, &expected.rates]
        .map(|all| all.row_slice(neighbourhood));
    // A gene's *lead* is the log ratio of its expected rate to its median over the reference's
    // types, if positive. The genes with large leads are this type's marker genes.
    let lead = |(&rate, &usual)| log_ratio(rate, usual, pseudocount).max(0.0);
    let leads = Vec::from_iter(known.iter().zip(&expected.usual_rates).map(lead));
    // A fall that another type shows is discounted in full. A fall that this type's anchor shows is
    // discounted by half, since the anchor too may be novel. In a sorted sample, with no other
    // types to show the lab's effect, it is discounted by more.
    let lost =
        simd::sum_terms([changes, anchored, fall, &leads], |[change, anchor, fall, lead]| {
            (-change - fall.max(-anchor * (1.0 - trust / 2.0))).max(0.0) * lead.powi(3)
        });
    // The loss is about the mean share of each lead that is lost, weighted by lead⁴.
    let loss = lost / (LOSS_DAMPING + simd::sum_terms([&leads], |[lead]| lead.powi(4)));

    let (mut gains, mut shortfalls) = (vec![0.0; changes.len()], vec![0.0; changes.len()]);
    for gene in 0..changes.len() {
        let (rate, margin) = (rates[gene], STANDARD_ERRORS * errors[gene]);
        // The rival score uses the upper confidence limit of a change, and the gain the lower.
        let upper_limit = changes[gene] + log_ratio(rate * (1.0 + margin), rate, pseudocount);
        shortfalls[gene] = (anchored[gene].min(0.0) - upper_limit).min(leads[gene]);
        changes[gene] -= changes[gene].max(-fall[gene]).min(rise[gene]);
        gains[gene] = changes[gene] + log_ratio(rate * (1.0 - margin).max(0.0), rate, pseudocount);
    }
    (top_mean::<TOP_GENES>(gains.into_iter()), top_mean::<TOP_GENES>(shortfalls.into_iter()), loss)
}

#[inline(always)]
fn log_ratio(rate: f32, other: f32, pseudocount: f32) -> f32 {
    math::ln((rate + pseudocount) / (other + pseudocount))
}

/// Each neighbourhood's expected expression, from the types that its cells were matched to.
struct Expected {
    /// Each neighbourhood's main type, and that type's share of its cells. A small part of a label
    /// counts as the label's largest type: see [`States::leaders`].
    types: Vec<(usize, f32)>,
    /// Each type's neighbourhoods.
    by_type: Vec<Vec<usize>>,
    /// [neighbourhoods, genes]: expected rates. A neighbourhood on the border of two types is
    /// expected to be a mixture of them. The sample's factors are not applied, so the changes
    /// include the lab's effect until the [`Anchors`] discount it.
    rates: Matrix,
    /// Each neighbourhood's pseudocount for log ratios: the rate of two counts, or 1 per 10,000 if
    /// that is more.
    pseudocounts: Vec<f32>,
    /// Each gene's median rate over the reference's common types.
    usual_rates: Vec<f32>,
}

impl Expected {
    fn new(
        states: &States,
        neighbourhoods: &Neighbourhoods,
        matched: &Matched,
        state_of_cell: &[usize],
    ) -> Self {
        let as_type = |&(cell, weight): &(usize, f32)| (states.types[state_of_cell[cell]], weight);
        let mixture = |members: &Weights| summed(members.iter().map(as_type).collect());
        let mixtures = Vec::from_iter(neighbourhoods.members.iter().map(mixture));
        let (leaders, type_per_count) = (states.leaders(), states.type_rate_per_count());
        let by_leader =
            |mix: &Weights| summed(mix.iter().map(|part| (leaders[part.0], part.1)).collect());
        let types = Vec::from_iter(mixtures.iter().map(|mix| heaviest(&by_leader(mix))));
        let type_rates =
            states.type_means(&states.levels(&neighbourhoods.genes).mapv_into(f32::exp_m1));
        let by_gene = type_rates.select_rows(&matched.common_types).transposed();
        let pseudocount = |(per_count, mix): (&f32, _)| {
            (2.0 * (per_count + type_per_count[heaviest(mix).0])).max(1.0)
        };
        Self {
            by_type: members_of(
                &Vec::from_iter(types.iter().map(|main| main.0)),
                type_per_count.len(),
            ),
            rates: blend(&type_rates, &mixtures),
            pseudocounts: neighbourhoods
                .rate_per_count
                .iter()
                .zip(&mixtures)
                .map(pseudocount)
                .collect(),
            usual_rates: by_gene
                .row_slices()
                .map(|rates| quantile(rates.iter().copied(), 0.5))
                .collect(),
            types,
        }
    }

    /// The typical value of a score per neighbourhood, which a novel population hardly moves: the
    /// weighted median, over types, of the lower quartile within the type. A type's weight is the
    /// square root of its number of neighbourhoods.
    fn usual(&self, values: &[f32]) -> f32 {
        let quartile = |members: &Vec<usize>| {
            (quantile(members.iter().map(|&at| values[at]), 0.25), (members.len() as f32).sqrt())
        };
        weighted_quantile(&mut Vec::from_iter(self.by_type.iter().map(quartile)), 0.5)
    }
}

/// A type's *anchor* is a weighted mean of the neighbourhoods that fit the type best, and so shows
/// the type as this lab measured it. Where two populations match one type, the one that fits worse
/// is judged against the other. Every field is [types, genes].
struct Anchors {
    /// Each anchor's log ratios of observed to expected rates.
    changes: Matrix,
    /// The greatest rise, and the greatest fall, in any other type's anchor. Neither is negative.
    rise: Matrix,
    fall: Matrix,
}

impl Anchors {
    fn new(
        neighbourhoods: &Neighbourhoods,
        changes: &Matrix,
        expected: &Expected,
        misfits: &[f32],
        tuning: &Tuning,
        progress: &Progress,
    ) -> Result<Self> {
        let anchors = Vec::from_iter(expected.by_type.iter().map(|members| {
            let mut weights =
                Vec::from_iter(members.iter().map(|&at| -misfits[at] / tuning.anchor_misfit));
            math::softmax(&mut weights);
            members.iter().copied().zip(weights).collect::<Weights>()
        }));
        let changes = blend(changes, &anchors);
        let (mut rise, mut fall) = (Matrix::zeros(changes.dim()), Matrix::zeros(changes.dim()));
        // One population may be matched to two types, and must not discount its own changes. So
        // similar anchors form a family, and only the other families' changes count.
        let matched_types =
            Vec::from_iter((0..anchors.len()).filter(|&type_id| !anchors[type_id].is_empty()));
        let levels = blend(&neighbourhoods.rates, &anchors)
            .select_rows(&matched_types)
            .mapv_into(f32::ln_1p);
        let families = alike(&levels, tuning.same_anchor, progress)?;
        for (at, &type_id) in matched_types.iter().enumerate() {
            // An anchor's changes count less if its neighbourhoods hold cells of other types.
            let purity: f32 =
                anchors[type_id].iter().map(|member| member.1 * expected.types[member.0].1).sum();
            let shown = &changes.row(type_id) * purity;
            for &other in families.iter().filter(|family| !family.contains(&at)).flatten() {
                rise.row_mut(matched_types[other])
                    .zip_mut_with(&shown, |most, &x| *most = most.max(x));
                fall.row_mut(matched_types[other])
                    .zip_mut_with(&shown, |most, &x| *most = most.max(-x));
            }
        }
        Ok(Self { changes, rise, fall })
    }
}
