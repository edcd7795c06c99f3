//! Whether a pool's genes make it something new. Four things speak for that:
//!
//! - It has *gained* genes that its type lacks in the reference.
//! - It has *lost* the markers that set its type apart.
//! - A *rival* in the sample claims the same type, and does have those markers.
//! - It *fits* no state well.
//!
//! Another lab or a stimulus also changes genes, and not by one factor in all types. But it rarely
//! changes them in one type alone. So the sample's other types are witnesses, and a change counts
//! only as far as none of them shows it.

use super::Comparison;
use super::gene_factors::{Matched, best};
use crate::compute::simd::{self, math, vectorised};
use crate::compute::statistics::{members_of, quantile};
use crate::mapping::States;
use crate::mapping::expression::Expression;
use crate::mapping::pools::Pools;
use crate::mapping::profiles::{alike, argmax, means_of, top_mean};
use crate::{Matrix, Progress, Result, RowMajor};
use rayon::prelude::*;

/// The weights of the evidence, such that a sum above 1 is more likely new than known. They are a
/// logistic regression's, rounded, over withheld types in blood, pancreas, brain and cell lines.
const GAIN: f32 = 0.27;
const LOSS: f32 = 1.25;
const RIVAL: f32 = 0.17;
const MISFIT: f32 = 1.0;
/// How much of a change is excused by the same change in another type. It is short of 1, since one
/// new population can be matched to two types.
const WITNESS: f32 = 0.85;
/// Pools whose levels are nearer than this are taken for one population.
const KIN: f32 = 2.5;
/// How much of a loss is excused if the best of the pool's own type has it too. That may be new.
const OWN_WITNESS: f32 = 0.5;

pub fn judge(
    states: &States,
    matched: &Matched,
    cells: &Expression,
    pools: &Pools,
    progress: &Progress,
) -> Result<Comparison> {
    let pool_homes = best(&matched.likeness);
    let misfits = Vec::from_iter(
        pool_homes.iter().enumerate().map(|(pool, &home)| 1.0 - matched.likeness[[pool, home]]),
    );
    let homes = Vec::from_iter(pools.nearest.iter().map(|&pool| pool_homes[pool]));
    let cell_types = Vec::from_iter(homes.iter().map(|&home| states.types[home]));
    let by_type = states.by_type();
    // A pool on the border of two types is expected to be a mixture of them.
    let rates = pools.blend(&means_of(&matched.expected, &by_type), &cell_types, progress)?;
    let claims = Claims::new(&pools.blend(&Matrix::eye(by_type.len()), &cell_types, progress)?);

    let noise = Noise::of_pools(states, cells, pools, &claims.types);
    let mut changes = matched.observed.clone();
    let rows = changes.values_mut().par_chunks_mut(matched.genes.len()).enumerate();
    rows.for_each(|(pool, row)| {
        vectorised!(for (change, &expected) in row.iter_mut().zip(rates.row_slice(pool)) {
            *change = noise[pool].log_ratio(*change, expected);
        })
    });

    let witnesses = Witnesses::new(&changes, &matched.observed, &claims, &misfits, progress)?;
    let usual = usual_rates(matched);
    let rows = changes.values_mut().par_chunks_mut(matched.genes.len()).enumerate();
    let evidence: Vec<Evidence> = rows
        .map(|(pool, changes)| {
            let rows =
                [&matched.observed, &rates, &matched.detected].map(|all| all.row_slice(pool));
            vectorised!(witnesses.weigh(claims.types[pool], noise[pool], changes, rows, &usual))
        })
        .collect();

    // What known types gain differs from study to study, so changes are measured against theirs.
    let usual_gain = 0.5 + claims.usual(&Vec::from_iter(evidence.iter().map(|own| own.gain)));
    let novelty = |(&Evidence { gain, loss, rival }, misfit): (&Evidence, f32)| {
        (GAIN * gain + RIVAL * rival) / usual_gain + LOSS * loss + MISFIT * misfit
    };
    Ok(Comparison {
        novelty: evidence.iter().zip(misfits).map(novelty).collect(),
        effect: matched.effect(states.width),
        features: matched.genes.clone(),
        shifts: matched.shifts(&rates.centre_and_spread().0),
        expected: rates.mapv_into(|rate| math::ln(1.0 + rate)),
        excess: changes,
        homes,
    })
}

struct Evidence {
    /// The two greatest gains, as log ratios.
    gain: f32,
    /// The share of the type's lead in its markers that is gone.
    loss: f32,
    /// The four greatest shortfalls in those markers against the type's best pools.
    rival: f32,
}

/// How sure a pool's rates and its type's are, together.
#[derive(Clone, Copy)]
struct Noise {
    /// The rate that one count makes.
    grain: f32,
    /// One over the pool's effective number of cells.
    dilution: f32,
}

impl Noise {
    fn of_pools(states: &States, cells: &Expression, pools: &Pools, types: &[usize]) -> Vec<Self> {
        let of_mean = |own: &Vec<usize>| {
            own.iter().map(|&at| states.grain[at]).sum::<f32>() / own.len().pow(2) as f32
        };
        let of_types = Vec::from_iter(states.by_type().iter().map(of_mean));
        let own =
            pools.variances(|cell| cells.grain[cell]).into_iter().zip(pools.variances(|_| 1.0));
        own.zip(types)
            .map(|((grain, dilution), &claim)| Self { grain: grain + of_types[claim], dilution })
            .collect()
    }

    /// Added to both rates of a ratio: two counts, or 1 in 10,000 if that is more.
    #[inline(always)]
    fn floor(self) -> f32 {
        (2.0 * self.grain).max(1.0)
    }

    #[inline(always)]
    fn log_ratio(self, rate: f32, other: f32) -> f32 {
        math::ln((rate + self.floor()) / (other + self.floor()))
    }

    /// Two standard errors of that ratio near this rate, for negative-binomial counts of size 2.
    #[inline(always)]
    fn margin(self, rate: f32) -> f32 {
        2.0 * (self.grain * rate + self.dilution * rate * rate / 2.0).sqrt() / (rate + self.floor())
    }
}

/// Which pools claim which types.
struct Claims {
    /// Each pool's.
    types: Vec<usize>,
    /// For each type, those of its pools that are least mixed with others.
    pure: Vec<Vec<usize>>,
}

impl Claims {
    /// `shares` is [pools, types].
    fn new(shares: &Matrix) -> Self {
        let types = Vec::from_iter(shares.row_slices().map(argmax));
        let mut pure = members_of(&types, shares.ncols());
        for (claim, own) in pure.iter_mut().enumerate() {
            let enough = own.iter().map(|&pool| shares[[pool, claim]]).fold(0.0, f32::max).min(0.7);
            own.retain(|&pool| shares[[pool, claim]] >= enough);
        }
        Self { types, pure }
    }

    /// The median over types of their pools' lower quartile. A large new population hardly moves it.
    fn usual(&self, values: &[f32]) -> f32 {
        let claimed = self.pure.iter().filter(|own| !own.is_empty());
        quantile(claimed.map(|own| quantile(own.iter().map(|&pool| values[pool]), 0.25)), 0.5)
    }
}

/// Each is [types, genes].
struct Witnesses {
    /// The change in the pools that fit the type best.
    own: Matrix,
    /// The greatest rise and the greatest fall in any other type's.
    rise: Matrix,
    fall: Matrix,
}

impl Witnesses {
    fn new(
        changes: &Matrix,
        observed: &Matrix,
        claims: &Claims,
        misfits: &[f32],
        progress: &Progress,
    ) -> Result<Self> {
        // Where two populations claim a type, the one that fits worse is not taken at its word.
        let anchors = Vec::from_iter(claims.pure.iter().map(|own| {
            let least = own.iter().map(|&pool| misfits[pool]).fold(f32::MAX, f32::min);
            Vec::from_iter(
                own.iter().copied().filter(|&pool| misfits[pool] <= 1.3 * least.max(0.0) + 0.02),
            )
        }));
        let own = means_of(changes, &anchors);
        let claimed =
            Vec::from_iter((0..anchors.len()).filter(|&claim| !anchors[claim].is_empty()));
        let (mut rise, mut fall) = (Matrix::zeros(own.dim()), Matrix::zeros(own.dim()));
        // One population may be matched to two types, and cannot be its own witness.
        let levels = means_of(observed, &anchors).select_rows(&claimed).mapv_into(f32::ln_1p);
        let kin = alike(&levels, KIN, progress)?;
        for (at, &claim) in claimed.iter().enumerate() {
            let strangers = kin.iter().filter(|group| !group.contains(&at)).flatten();
            for other in strangers.map(|&other| claimed[other]) {
                rise.row_mut(claim).zip_mut_with(&own.row(other), |most, &x| *most = most.max(x));
                fall.row_mut(claim).zip_mut_with(&own.row(other), |most, &x| *most = most.max(-x));
            }
        }
        Ok(Self { own, rise, fall })
    }

    /// Also takes from each of the `changes` what another type shows too.
    #[inline(always)]
    fn weigh(
        &self,
        claim: usize,
        noise: Noise,
        changes: &mut [f32],
        [observed, expected, detected]: [&[f32]; 3],
        usual: &[f32],
    ) -> Evidence {
        let [own, rise, fall] = [&self.own, &self.rise, &self.fall].map(|all| all.row_slice(claim));
        let genes = 0..changes.len();
        let leads = Vec::from_iter(
            expected.iter().zip(usual).map(|(&rate, &usual)| noise.log_ratio(rate, usual).max(0.0)),
        );
        let margins =
            Vec::from_iter(observed.iter().zip(expected).map(|(a, b)| noise.margin((a + b) / 2.0)));

        // Weighted towards the greatest leads. The constant spares a type that has hardly any.
        let lost = simd::sum_terms([changes, own, fall, &leads], |[change, own, fall, lead]| {
            (-change - (WITNESS * fall).max(-OWN_WITNESS * own)).max(0.0) * lead.powi(3)
        });
        let loss = lost / (3.0 + simd::sum_terms([&leads], |[lead]| lead.powi(4)));
        let shortfall = |at: usize| (own[at].min(0.0) - changes[at] - margins[at]).min(leads[at]);
        let rival = top_mean::<4>(genes.clone().map(shortfall));

        for at in genes.clone() {
            // A gain in a minority of the pool's cells is a doublet or a burst.
            let gain =
                if detected[at] > 0.5 { (changes[at] - WITNESS * rise[at]).max(0.0) } else { 0.0 };
            changes[at] = gain + (changes[at] + WITNESS * fall[at]).min(0.0);
        }
        Evidence { gain: top_mean::<2>(genes.map(|at| changes[at] - margins[at])), loss, rival }
    }
}

/// Each gene's median rate over the types.
fn usual_rates(matched: &Matched) -> Vec<f32> {
    let by_gene = means_of(&matched.expected, &matched.solid).transposed();
    by_gene.row_slices().map(|rates| quantile(rates.iter().copied(), 0.5)).collect()
}
