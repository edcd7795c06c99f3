//! One factor per gene for a whole sample. Capture, gene length and a shared response act that way.
//! Pools are matched to states, the factors are the medians of their ratios, and this repeats.

use crate::compute::backend::{LIBRARY_SIZE, Metric};
use crate::compute::simd::{self, math, vectorised};
use crate::compute::statistics::{quantile, weighted_median};
use crate::mapping::expression::{Columns, Expression, Row};
use crate::mapping::pools::Pools;
use crate::mapping::profiles::{
    argmax, diversity, highest, mean_of, means_of, most_varied, select_columns,
};
use crate::mapping::{Effect, FEWEST_CELLS, States};
use crate::{Matrix, Progress, Result, RowMajor};
use ndarray::{Axis, aview1};
use rayon::prelude::*;

const ROUNDS: usize = 4;
/// Factors are fitted to this many pools.
const POOLS: usize = 80;
/// Pools are matched by the genes that differ most between the types.
const TELLING: usize = 500;
/// Genes are compared if a state reaches this rate, or a pool twice that.
const EXPRESSED: f32 = 0.7;
const MAX_GENES: usize = 10_000;
/// Added to both rates of a ratio.
const FLOOR: f32 = 0.2;
const MAX_FACTOR: f32 = 100.0;

pub struct Matched {
    pub genes: Vec<usize>,
    /// [states, genes], as rates.
    pub expected: Matrix,
    /// [pools, genes], as rates, each scaled to its state.
    pub observed: Matrix,
    /// [pools, genes]: the share of a pool that has any of the gene.
    pub detected: Matrix,
    pub factors: Vec<f32>,
    /// [pools, states]: correlations over the telling genes.
    pub likeness: Matrix,
    /// The types that have cells enough to speak for the reference.
    pub solid: Vec<Vec<usize>>,
    pub coverage: f32,
}

pub fn fit(
    states: &States,
    cells: &Expression,
    pools: &Pools,
    progress: &Progress,
) -> Result<Matched> {
    let (means, shares) = cells.blends_and_shares(&pools.members, progress)?;
    let (genes, coverage) = expressed(states, &means, &cells.present);
    let levels = states.levels(&genes);
    let expected = levels.mapv(f32::exp_m1);
    let columns = Columns::new(&genes, states.width);
    let observed = columns.dense(&means, |rate| rate * coverage, progress)?;
    let mut solid = states.by_type();
    let is_solid =
        |own: &Vec<usize>| own.iter().map(|&at| states.sizes[at]).sum::<usize>() >= FEWEST_CELLS;
    if solid.iter().any(is_solid) {
        solid.retain(is_solid);
    }
    let telling =
        most_varied(&if solid.len() > 1 { means_of(&levels, &solid) } else { levels }, TELLING);

    let mut matched = Matched {
        factors: vec![1.0; genes.len()],
        likeness: Matrix::zeros((0, 0)),
        detected: columns.dense(&shares, |share| share, progress)?,
        genes,
        expected,
        observed,
        solid,
        coverage,
    };
    let some = Vec::from_iter((0..pools.count()).step_by(pools.count().div_ceil(POOLS)));
    let mut observed = matched.observed.select_rows(&some);
    for round in 0..ROUNDS {
        // Until there are factors, the sample's effect would swamp the differences between types.
        let homes = best(&matched.correlate(&observed, &telling, round > 0));
        matched.rescale(&mut observed, &homes);
        matched.factors = matched.median_ratios(&observed, &homes, states);
        progress.check()?;
    }
    let mut observed = std::mem::take(&mut matched.observed);
    let homes = best(&matched.correlate(&observed, &telling, true));
    matched.rescale(&mut observed, &homes);
    Ok(Matched { likeness: matched.correlate(&observed, &telling, true), observed, ..matched })
}

pub fn best(likeness: &Matrix) -> Vec<usize> {
    likeness.row_slices().map(argmax).collect()
}

/// The genes to compare, and the share of the reference's counts on those that the sample has.
fn expressed(states: &States, pools: &[Row], present: &[bool]) -> (Vec<usize>, f32) {
    let (rates, mut peaks) =
        (states.levels(&states.features).mapv(f32::exp_m1), vec![0f32; states.width]);
    pools
        .iter()
        .flatten()
        .for_each(|&(at, rate)| peaks[at as usize] = peaks[at as usize].max(rate / 2.0));
    let (highs, totals) =
        (rates.fold_axis(Axis(0), 0f32, |high, &x| high.max(x)), rates.sum_axis(Axis(0)));
    let mut absent = 0.0;
    for ((&gene, high), total) in states.features.iter().zip(highs).zip(totals) {
        if present[gene] { peaks[gene] = peaks[gene].max(high) } else { absent += total }
    }
    let count = peaks.iter().filter(|&&peak| peak > EXPRESSED).count().clamp(1, MAX_GENES);
    (highest(&peaks, count), (1.0 - absent / states.count() as f32 / LIBRARY_SIZE as f32).max(1e-3))
}

impl Matched {
    pub fn effect(&self, width: usize) -> Effect {
        let mut effect = Effect { coverage: self.coverage, ..Effect::none(width) };
        self.genes
            .iter()
            .zip(&self.factors)
            .for_each(|(&gene, &factor)| effect.gain[gene] = factor);
        effect
    }

    /// How far the factors move the levels of genes at these rates.
    pub fn shifts(&self, rates: &[f32]) -> Vec<f32> {
        let shift = |(rate, factor): (&f32, &f32)| {
            ((rate + FLOOR) * factor - FLOOR).max(0.0).ln_1p() - rate.ln_1p()
        };
        rates.iter().zip(&self.factors).map(shift).collect()
    }

    /// [pools, states]
    fn correlate(&self, observed: &Matrix, telling: &[usize], centred: bool) -> Matrix {
        let factors = Vec::from_iter(telling.iter().map(|&gene| self.factors[gene]));
        let expected =
            (select_columns(&self.expected, telling) * aview1(&factors)).mapv(f32::ln_1p);
        let mut centre = vec![0.0; telling.len()];
        if centred && self.solid.len() > 1 {
            centre =
                mean_of(&means_of(&expected, &self.solid), &Vec::from_iter(0..self.solid.len()));
        }
        let direction = |levels: Matrix| {
            let mut levels = levels - aview1(&centre);
            levels.rows_mut().into_iter().for_each(|mut row| row -= row.mean().unwrap_or(0.0));
            Metric::Cosine.prepared(levels)
        };
        let observed =
            direction(select_columns(observed, telling).mapv(|rate| math::ln(1.0 + rate)));
        let mut likeness = Matrix::zeros((observed.nrows(), expected.nrows()));
        simd::product(observed.view(), direction(expected).t(), likeness.values_mut());
        likeness
    }

    /// A few very high genes can take any share of a library, so the median gene sets the scale.
    fn rescale(&self, observed: &mut Matrix, homes: &[usize]) {
        observed.values_mut().par_chunks_mut(self.genes.len()).zip(homes).for_each(
            |(row, &home)| {
                let expected = self
                    .expected
                    .row_slice(home)
                    .iter()
                    .zip(&self.factors)
                    .map(|(rate, by)| rate * by);
                let pairs = Vec::from_iter(
                    expected.zip(row.iter().copied()).filter(|&(expected, _)| expected > 1.0),
                );
                // Only genes well above the noise on this side, or zeros would bias the ratio.
                let bar = quantile(pairs.iter().map(|pair| pair.0), 0.5);
                let high = pairs.iter().filter(|pair| pair.0 >= bar && pair.1 > 0.0);
                let ratio = quantile(high.map(|(expected, observed)| expected / observed), 0.5);
                if ratio > 0.0 {
                    simd::scale(row, ratio);
                }
            },
        );
    }

    fn median_ratios(&self, observed: &Matrix, homes: &[usize], states: &States) -> Vec<f32> {
        // A common type has more say than a rare one, but far from in proportion.
        let kin = |home: usize| {
            homes.iter().filter(|&&other| states.types[other] == states.types[home]).count()
        };
        let says = Vec::from_iter(homes.iter().map(|&home| (kin(home) as f32).powf(-0.75)));
        let (observed, expected) =
            (observed.transposed(), self.expected.select_rows(homes).transposed());
        // In a sample of one type, its effect cannot be told from that type's being another.
        let credit =
            (diversity(homes.iter().map(|&home| states.types[home])) - 1.0).clamp(0.3, 1.0);
        let factor = |pairs: &mut Vec<_>, gene| {
            pairs.clear();
            // The prior: without evidence a gene has no factor.
            pairs.push((1.0, 0.3));
            let rates = observed.row_slice(gene).iter().zip(expected.row_slice(gene));
            vectorised!(pairs.extend(rates.zip(&says).map(|((observed, expected), say)| {
                // A ratio is as sure as its rate is high, up to where biology outweighs counting.
                ((observed + FLOOR) / (expected + FLOOR), say * (expected + 0.05).min(2.0))
            })));
            weighted_median(pairs).clamp(1.0 / MAX_FACTOR, MAX_FACTOR).powf(credit)
        };
        (0..self.genes.len()).into_par_iter().map_init(Vec::new, factor).collect()
    }
}
