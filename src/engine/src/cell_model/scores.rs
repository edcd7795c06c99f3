//! The VAE, with what turns it into a calibrated test for unfamiliar cells.

use super::batch_correction::Shift;
use super::outside::{Amounts, Outside};
use super::preprocess::{Preprocessor, Scale};
use super::vae::{Density, DepthTrend, Mixture, Observations, Vae, VaeOptions, depths};
use crate::compute::backend::{Backend, Likelihood};
use crate::compute::random::{Rng, subsample};
use crate::compute::statistics::quantile;
use crate::{Progress, Result, RowMajor};
use serde::{Deserialize, Serialize};

const PRIOR_CELLS: usize = 40_000;
const OUTSIDE_CELLS: usize = 20_000;
const DEPTH_CELLS: usize = 2000;
/// A typical member of any of the prior's components is taken to be at least as likely as this
/// share of cells are, which is twice the usual `alpha`.
const MEMBERS_RANK: f32 = 0.1;
/// Lying outside the features counts from this many interquartile ranges above the median, and
/// each further one costs this many of the score's own. Shares have the longer tail.
const OUTSIDE_BARS: Amounts = [1.5, 4.0];
const LEAST_RANGES: Amounts = [0.05, 0.01];
const OUTSIDE_COST: f32 = 2.0;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct ScoredVae {
    pub vae: Vae,
    pub density: Density,
    /// Present with a count likelihood.
    pub depth: Option<DepthTrend>,
    /// The least log density of a typical member of a component. Without it, the cells of a rare
    /// type would be flagged for being few.
    pub members_floor: Option<f32>,
    pub penalty: Option<Penalty>,
    /// Ascending scores of reference cells that nothing was trained on. They set only the few
    /// quantiles in the two fields above, which differ for cells that shaped the components.
    pub calibration: Vec<f32>,
}

/// A score falls by a slope for each unit by which one of the cell's amounts is over its bar.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Penalty {
    outside: Outside,
    bars: Amounts,
    slopes: Amounts,
    /// The number of the reference's batches. A new one is corrected only within the features, so
    /// its cells are not judged outside them.
    batches: usize,
}

/// The reference's cells. `training` is shuffled.
pub struct Split<'a> {
    pub training: &'a [usize],
    pub calibration: &'a [usize],
    pub batches: Option<&'a [usize]>,
}

#[derive(Serialize)]
pub struct Scores {
    pub log_lik: Vec<f32>,
    pub p_value: Vec<f64>,
}

impl ScoredVae {
    /// Also returns the VAE's loss at each step.
    pub fn fit<B: Backend>(
        backend: &B,
        (preprocessor, scale): (&Preprocessor, Scale),
        (data, residuals): (Observations, &[f32]),
        Split { training, calibration, batches }: Split,
        options: &VaeOptions,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<(Self, Vec<f32>)> {
        let (vae, losses) = Vae::fit(backend, data, training, options, rng, progress)?;
        let some = &subsample(training, PRIOR_CELLS);
        let posteriors =
            |cells| vae.posteriors(backend, &data.features.select_rows(cells), progress);
        let (mut prior, mut members_floor) = (Mixture::standard_normal(vae.latent), None);
        if options.prior_components > 0 {
            progress.begin("prior", 1);
            prior = Mixture::fit(&posteriors(some)?, options.prior_components, rng, progress)?;
            let standings = prior.standings(&posteriors(calibration)?, progress)?;
            members_floor = Some(quantile(standings.column(0).to_vec(), MEMBERS_RANK));
        }
        let density = Density::new(prior, options.importance_samples, options.annealing_steps, rng);
        let mut generator =
            Self { vae, density, members_floor, depth: None, penalty: None, calibration: vec![] };

        if generator.vae.likelihood == Likelihood::NegativeBinomial {
            let cells = &subsample(training, DEPTH_CELLS);
            let (_, scores) = generator.measure(backend, data, cells, progress)?;
            generator.depth =
                Some(DepthTrend::fit(&depths(data.reader, cells, progress)?, &scores));
        }
        let mut scores = generator.measure(backend, data, calibration, progress)?.1;
        let some = &subsample(training, OUTSIDE_CELLS);
        if let Some(outside) =
            Outside::fit(preprocessor, scale, data, some, batches, rng, progress)?
        {
            let amounts = outside.measure(data.reader, residuals, calibration, progress)?;
            let penalty = Penalty::new(outside, &amounts, &scores, batches);
            scores.iter_mut().zip(amounts).for_each(|(score, amount)| *score -= penalty.of(amount));
            generator.penalty = Some(penalty);
        }
        scores.sort_by(f32::total_cmp);
        Ok((Self { calibration: scores, ..generator }, losses))
    }

    pub fn score<B: Backend>(
        &self,
        backend: &B,
        (data, residuals): (Observations, &[f32]),
        batches: Option<(&[usize], &[Shift])>,
        progress: &Progress,
    ) -> Result<Scores> {
        let mut cells = Vec::from_iter(0..data.features.nrows());
        let (log_lik, mut scores) = self.measure(backend, data, &cells, progress)?;
        if let Some(penalty) = &self.penalty {
            if let Some((of_cell, shifts)) = batches {
                let judged =
                    |(batch, shift): (usize, &Shift)| batch < penalty.batches || shift.is_none();
                let judged = Vec::from_iter(shifts.iter().enumerate().map(judged));
                cells.retain(|&cell| judged[of_cell[cell]]);
            }
            let amounts = penalty.outside.measure(data.reader, residuals, &cells, progress)?;
            cells
                .iter()
                .zip(amounts)
                .for_each(|(&cell, amount)| scores[cell] -= penalty.of(amount));
        }
        // A cell like the calibration cells is equally likely to take any rank among them.
        let p_value = |score: &f32| {
            let rank = 1 + self.calibration.partition_point(|other| other <= score);
            rank as f64 / (1 + self.calibration.len()) as f64
        };
        Ok(Scores { log_lik, p_value: scores.iter().map(p_value).collect() })
    }

    /// Each cell's log p(x), and its score within the features.
    fn measure<B: Backend>(
        &self,
        backend: &B,
        data: Observations,
        cells: &[usize],
        progress: &Progress,
    ) -> Result<(Vec<f32>, Vec<f32>)> {
        let log_lik = self.density.log_likelihood(backend, &self.vae, data, cells, progress)?;
        let mut scores = log_lik.clone();
        if let Some(floor) = self.members_floor {
            let features = data.features.select_rows(cells);
            let posteriors = self.vae.posteriors(backend, &features, progress)?;
            let standings = self.density.prior.standings(&posteriors, progress)?;
            for (score, standing) in scores.iter_mut().zip(standings.row_slices()) {
                // Beyond a typical member's distance the floor sinks, half as fast as a Gaussian.
                let floor = floor - 0.25 * (standing[1] - 1.3 * self.vae.latent as f32);
                *score += (floor - standing[0]).max(0.0);
            }
        }
        if let Some(trend) = &self.depth {
            scores = trend.correct(&depths(data.reader, cells, progress)?, &scores);
        }
        Ok((log_lik, scores))
    }
}

impl Penalty {
    fn new(
        outside: Outside,
        amounts: &[Amounts],
        scores: &[f32],
        batches: Option<&[usize]>,
    ) -> Self {
        let at = |values: &[f32], share| quantile(values.iter().copied(), share);
        let range = |values: &[f32], least: f32| (at(values, 0.75) - at(values, 0.25)).max(least);
        let columns = [0, 1].map(|i| Vec::from_iter(amounts.iter().map(|pair| pair[i])));
        let ranges = [0, 1].map(|i| range(&columns[i], LEAST_RANGES[i]));
        Self {
            outside,
            bars: [0, 1].map(|i| at(&columns[i], 0.5) + OUTSIDE_BARS[i] * ranges[i]),
            slopes: ranges.map(|own| OUTSIDE_COST * range(scores, 0.05) / own),
            batches: batches.into_iter().flatten().max().map_or(0, |last| last + 1),
        }
    }

    fn of(&self, amounts: Amounts) -> f32 {
        (0..2).map(|i| self.slopes[i] * (amounts[i] - self.bars[i]).max(0.0)).sum()
    }
}
