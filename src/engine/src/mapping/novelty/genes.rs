//! How far a metacell's genes speak for its being something new. Four things do:
//!
//! - *Gain*: it has genes that its type lacks in the reference.
//! - *Loss*: it lacks the markers that set its type apart.
//! - *Rival*: other cells of the sample match the same type better, and do have those markers.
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

/// A gain or a shortfall is the mean over this many genes, the most changed.
const TOP_GENES: usize = 5;
/// A gene's change counts only beyond this many standard errors, since thousands are looked at.
const STANDARD_ERRORS: f32 = 3.0;

pub fn compare(
    states: &States,
    (groups, neighbourhoods): (&Groups, Neighbourhoods),
    matched: &Matched,
    tuning: &Tuning,
    progress: &Progress,
) -> Result<Comparison> {
    let best_states = Vec::from_iter(groups.of_cell.iter().map(|&at| matched.best_states[at]));
    let expected = Expected::new(states, &neighbourhoods, matched, &best_states);
    let (width, mut changes) = (neighbourhoods.genes.len(), neighbourhoods.rates.clone());
    parallel::each(changes.values_mut().chunks_mut(width).enumerate(), |(at, row)| {
        let pairs = row.iter_mut().zip(expected.rates.row_slice(at));
        vectorised!(pairs.for_each(|(x, &known)| *x = log_ratio(*x, known, expected.floors[at])));
    });
    let anchors = Anchors::new(&neighbourhoods, &changes, &expected, &matched.misfits, tuning, progress)?;
    let weigh = |(at, changes)| {
        vectorised!(weigh(at, changes, (&neighbourhoods, &expected, &anchors), matched.trust))
    };
    let (gains, rivals, losses): (Vec<_>, Vec<_>, Vec<_>) =
        parallel::map(changes.values_mut().chunks_mut(width).enumerate(), weigh)
            .into_iter()
            .collect();

    // What known types gain differs from study to study, so gains are measured against theirs.
    let usual_gain = tuning.least_gain + expected.usual(&gains);
    let evidence = Vec::from_iter((0..gains.len()).map(|at| {
        let relative = (tuning.gain * gains[at] + tuning.rival * rivals[at]) / usual_gain;
        relative + tuning.loss * losses[at] + tuning.misfit * matched.misfits[at]
    }));
    // If even the usual type is novel, the sample is from another tissue, and no part of it is known.
    let least = Some(expected.usual(&evidence)).filter(|&usual| usual > 1.0).unwrap_or(0.0);
    let rule = Rule { noise: tuning.gene_noise, cohesion: tuning.gene_cohesion, least };
    Ok(Comparison {
        local: groups.smoothed(&evidence),
        evidence: matrix::from_values(evidence.len(), 1, evidence),
        excess: changes,
        features: neighbourhoods.genes,
        best_states,
        rule,
    })
}

/// One neighbourhood's gain, rival and loss. It also takes from its `changes` what other types show too.
#[inline(always)]
fn weigh(
    neighbourhood: usize,
    changes: &mut [f32],
    (neighbourhoods, expected, anchors): (&Neighbourhoods, &Expected, &Anchors),
    trust: f32,
) -> (f32, f32, f32) {
    let (own_type, floor) = (expected.types[neighbourhood].0, expected.floors[neighbourhood]);
    let [anchored, rise, fall] =
        [&anchors.changes, &anchors.rise, &anchors.fall].map(|all| all.row_slice(own_type));
    let [rates, errors, known] =
        [&neighbourhoods.rates, &neighbourhoods.errors, &expected.rates].map(|all| all.row_slice(neighbourhood));
    // How far each gene stands out in this type, in the reference.
    let lead = |(&rate, &usual)| log_ratio(rate, usual, floor).max(0.0);
    let leads = Vec::from_iter(known.iter().zip(&expected.usual_rates).map(lead));
    // A loss that the type's anchor shares is half excused, since the anchor too may be new. With no
    // other types to tell of the lab's effect, more of it is.
    let lost = simd::sum_terms([changes, anchored, fall, &leads], |[change, own, fall, lead]| {
        (-change - fall.max(-own * (1.0 - trust / 2.0))).max(0.0) * lead.powi(3)
    });
    // The greatest leads weigh most. The constant spares a type that has hardly any.
    let loss = lost / (3.0 + simd::sum_terms([&leads], |[lead]| lead.powi(4)));

    let (mut gains, mut shortfalls) = (vec![0.0; changes.len()], vec![0.0; changes.len()]);
    for gene in 0..changes.len() {
        let (rate, margin) = (rates[gene], STANDARD_ERRORS * errors[gene]);
        let highest = changes[gene] + log_ratio(rate * (1.0 + margin), rate, floor);
        shortfalls[gene] = (anchored[gene].min(0.0) - highest).min(leads[gene]);
        changes[gene] -= changes[gene].max(-fall[gene]).min(rise[gene]);
        gains[gene] = changes[gene] + log_ratio(rate * (1.0 - margin).max(0.0), rate, floor);
    }
    (top_mean::<TOP_GENES>(gains.into_iter()), top_mean::<TOP_GENES>(shortfalls.into_iter()), loss)
}

#[inline(always)]
fn log_ratio(rate: f32, other: f32, floor: f32) -> f32 {
    math::ln((rate + floor) / (other + floor))
}

/// What the reference leads one to expect of each neighbourhood.
struct Expected {
    /// Each neighbourhood's main type, or that type's leader, and its share of the neighbourhood's cells.
    types: Vec<(usize, f32)>,
    /// Each type's neighbourhoods.
    by_type: Vec<Vec<usize>>,
    /// [neighbourhoods, genes]. A neighbourhood on the border of two types is expected to be a mixture of them.
    rates: Matrix,
    /// What is added to both rates of each neighbourhood's ratios: two counts, or 1 in 10,000 if that is more.
    floors: Vec<f32>,
    /// Each gene's median rate over the reference's types.
    usual_rates: Vec<f32>,
}

impl Expected {
    fn new(states: &States, neighbourhoods: &Neighbourhoods, matched: &Matched, state_of_cell: &[usize]) -> Self {
        let as_type = |&(cell, weight): &(usize, f32)| (states.types[state_of_cell[cell]], weight);
        let mixture = |own: &Weights| summed(own.iter().map(as_type).collect());
        let mixtures = Vec::from_iter(neighbourhoods.members.iter().map(mixture));
        let (leaders, type_grain) = (states.leaders(), states.type_grain());
        let led =
            |own: &Weights| summed(own.iter().map(|part| (leaders[part.0], part.1)).collect());
        let types = Vec::from_iter(mixtures.iter().map(|own| heaviest(&led(own))));
        let type_rates = states.type_means(&states.levels(&neighbourhoods.genes).mapv_into(f32::exp_m1));
        let by_gene = type_rates.select_rows(&matched.common_types).transposed();
        let floor =
            |(grain, own): (&f32, _)| (2.0 * (grain + type_grain[heaviest(own).0])).max(1.0);
        Self {
            by_type: members_of(&Vec::from_iter(types.iter().map(|own| own.0)), type_grain.len()),
            rates: blend(&type_rates, &mixtures),
            floors: neighbourhoods.grain.iter().zip(&mixtures).map(floor).collect(),
            usual_rates: by_gene
                .row_slices()
                .map(|own| quantile(own.iter().copied(), 0.5))
                .collect(),
            types,
        }
    }

    /// The median over types of their neighbourhoods' lower quartile, which a new population hardly moves.
    /// A type weighs by the root of its size.
    fn usual(&self, values: &[f32]) -> f32 {
        let quartile = |own: &Vec<usize>| {
            (quantile(own.iter().map(|&at| values[at]), 0.25), (own.len() as f32).sqrt())
        };
        weighted_quantile(&mut Vec::from_iter(self.by_type.iter().map(quartile)), 0.5)
    }
}

/// A type's *anchor* is a mean of the neighbourhoods that fit it best: what the lab made of that type. Where two
/// populations match one type, the one that fits worse is not taken at its word. Each is [types, genes].
struct Anchors {
    changes: Matrix,
    /// The greatest rise, and the greatest fall, in any other type's anchor.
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
        let anchors = Vec::from_iter(expected.by_type.iter().map(|own| {
            let mut weights =
                Vec::from_iter(own.iter().map(|&at| -misfits[at] / tuning.anchor_misfit));
            math::softmax(&mut weights);
            own.iter().copied().zip(weights).collect::<Weights>()
        }));
        let changes = blend(changes, &anchors);
        let (mut rise, mut fall) = (Matrix::zeros(changes.dim()), Matrix::zeros(changes.dim()));
        // One population may be matched to two types, and must not excuse itself.
        let seen = Vec::from_iter((0..anchors.len()).filter(|&own| !anchors[own].is_empty()));
        let levels = blend(&neighbourhoods.rates, &anchors).select_rows(&seen).mapv_into(f32::ln_1p);
        let families = alike(&levels, tuning.same_anchor, progress)?;
        for (at, &own) in seen.iter().enumerate() {
            // An anchor that is mixed with other types excuses less.
            let purity: f32 =
                anchors[own].iter().map(|neighbourhood| neighbourhood.1 * expected.types[neighbourhood.0].1).sum();
            let shown = &changes.row(own) * purity;
            for &other in families.iter().filter(|family| !family.contains(&at)).flatten() {
                rise.row_mut(seen[other]).zip_mut_with(&shown, |most, &x| *most = most.max(x));
                fall.row_mut(seen[other]).zip_mut_with(&shown, |most, &x| *most = most.max(-x));
            }
        }
        Ok(Self { changes, rise, fall })
    }
}
