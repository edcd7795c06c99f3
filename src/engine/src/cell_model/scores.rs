//! Turns the VAE's log p(x) into a calibrated test for unfamiliar cells. A cell's score is its log
//! p(x), raised for rare types, corrected for sequencing depth, and lowered for what lies outside
//! the features. Its p-value is the rank of that score among the calibration cells.

use super::batch_correction::Shift;
use super::outside::{Excess, Outside};
use super::preprocess::{Preprocessor, Scale};
use super::vae::{Density, DepthTrend, Mixture, Observations, Vae, VaeOptions, depths};
use crate::compute::backend::{Backend, Likelihood};
use crate::compute::random::{Rng, subsample};
use crate::compute::statistics::quantile;
use crate::{Progress, Result, RowMajor};
use serde::{Deserialize, Serialize};

// The most training cells used to fit the prior, the genes' ceilings and the depth trend.
const PRIOR_CELLS: usize = 40_000;
const OUTSIDE_CELLS: usize = 20_000;
const DEPTH_CELLS: usize = 2000;
/// The quantile of the calibration cells' prior log densities that becomes `members_floor`. It is
/// twice the default significance level, `alpha` in R's `score_cells()`.
const FLOOR_QUANTILE: f32 = 0.1;
/// A typical member's squared Mahalanobis distance from its component, per latent dimension.
const TYPICAL_SQUARED_DISTANCE: f32 = 1.3;
/// How far the floor falls per unit of squared distance: half as fast as a Gaussian's log density.
const FLOOR_SLOPE: f32 = 0.25;
/// Each measure of excess is penalised from this many interquartile ranges above its median. The
/// second measure, a share of the library, has the longer tail.
const EXCESS_THRESHOLDS: Excess = [1.5, 4.0];
/// Lower limits on the interquartile ranges of the two measures, which can be zero.
const MIN_EXCESS_IQRS: Excess = [0.05, 0.01];
/// Each interquartile range of excess over the threshold costs this many of the score's
/// interquartile ranges.
const EXCESS_COST: f32 = 2.0;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct ScoredVae {
    pub vae: Vae,
    pub density: Density,
    /// The score's trend with sequencing depth. Only the negative binomial likelihood has one.
    pub depth: Option<DepthTrend>,
    /// The prior log density to which a typical member of any mixture component is raised. Without
    /// this floor, the cells of a rare type would be flagged for being few.
    pub members_floor: Option<f32>,
    pub penalty: Option<Penalty>,
    /// The ascending scores of the calibration cells, which no part of the score was trained on.
    /// Those cells do set the few quantiles in `members_floor` and `penalty`: training cells shaped
    /// the principal components, and would give different quantiles.
    pub calibration: Vec<f32>,
}

/// Lowers the scores of cells that lie far outside the features.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Penalty {
    outside: Outside,
    /// For each measure of excess, the threshold above which it is penalised.
    bars: Excess,
    /// For each measure of excess, the fall in score per unit above the threshold.
    slopes: Excess,
    /// The number of batches in the reference. A new batch is corrected only within the features,
    /// so its cells get no penalty unless its shift is zero.
    batches: usize,
}

/// The indices of the reference's training cells (shuffled) and calibration cells, and every cell's
/// batch.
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
    /// Trains the VAE and calibrates its scores. Also returns the VAE's loss at each step.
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
        let sample = &subsample(training, PRIOR_CELLS);
        let posteriors =
            |cells| vae.posteriors(backend, &data.features.select_rows(cells), progress);
        let (mut prior, mut members_floor) = (Mixture::standard_normal(vae.latent), None);
        if options.prior_components > 0 {
            progress.begin("prior", 1);
            prior = Mixture::fit(&posteriors(sample)?, options.prior_components, rng, progress)?;
            let fits = prior.densities_and_distances(&posteriors(calibration)?, progress)?;
            members_floor = Some(quantile(fits.column(0).to_vec(), FLOOR_QUANTILE));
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
        let sample = &subsample(training, OUTSIDE_CELLS);
        if let Some(outside) =
            Outside::fit(preprocessor, scale, data, sample, batches, rng, progress)?
        {
            let excess = outside.measure(data.reader, residuals, calibration, progress)?;
            let penalty = Penalty::new(outside, &excess, &scores, batches);
            scores.iter_mut().zip(excess).for_each(|(score, pair)| *score -= penalty.of(pair));
            generator.penalty = Some(penalty);
        }
        scores.sort_by(f32::total_cmp);
        Ok((Self { calibration: scores, ..generator }, losses))
    }

    /// `batches` has each cell's batch and each batch's shift.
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
                let penalised =
                    |(batch, shift): (usize, &Shift)| batch < penalty.batches || shift.is_none();
                let penalised = Vec::from_iter(shifts.iter().enumerate().map(penalised));
                cells.retain(|&cell| penalised[of_cell[cell]]);
            }
            let excess = penalty.outside.measure(data.reader, residuals, &cells, progress)?;
            cells.iter().zip(excess).for_each(|(&cell, pair)| scores[cell] -= penalty.of(pair));
        }
        // A cell like the calibration cells is equally likely to take any rank among them.
        let p_value = |score: &f32| {
            let rank = 1 + self.calibration.partition_point(|other| other <= score);
            rank as f64 / (1 + self.calibration.len()) as f64
        };
        Ok(Scores { log_lik, p_value: scores.iter().map(p_value).collect() })
    }

    /// Returns each cell's log p(x), and its score before the penalty.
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
            let fits = self.density.prior.densities_and_distances(&posteriors, progress)?;
            let typical = TYPICAL_SQUARED_DISTANCE * self.vae.latent as f32;
            for (score, fit) in scores.iter_mut().zip(fits.row_slices()) {
                let (log_density, squared_distance) = (fit[0], fit[1]);
                // The floor is lower for a cell further out than is typical, and higher for a
                // nearer one.
                let floor = floor - FLOOR_SLOPE * (squared_distance - typical);
                *score += (floor - log_density).max(0.0);
            }
        }
        if let Some(trend) = &self.depth {
            scores = trend.correct(&depths(data.reader, cells, progress)?, &scores);
        }
        Ok((log_lik, scores))
    }
}

impl Penalty {
    fn new(outside: Outside, excess: &[Excess], scores: &[f32], batches: Option<&[usize]>) -> Self {
        let at = |values: &[f32], share| quantile(values.iter().copied(), share);
        let range = |values: &[f32], least: f32| (at(values, 0.75) - at(values, 0.25)).max(least);
        let columns = [0, 1].map(|i| Vec::from_iter(excess.iter().map(|pair| pair[i])));
        let ranges = [0, 1].map(|i| range(&columns[i], MIN_EXCESS_IQRS[i]));
        Self {
            outside,
            bars: [0, 1].map(|i| at(&columns[i], 0.5) + EXCESS_THRESHOLDS[i] * ranges[i]),
            slopes: ranges.map(|iqr| EXCESS_COST * range(scores, 0.05) / iqr),
            batches: batches.into_iter().flatten().max().map_or(0, |last| last + 1),
        }
    }

    fn of(&self, excess: Excess) -> f32 {
        (0..2).map(|i| self.slopes[i] * (excess[i] - self.bars[i]).max(0.0)).sum()
    }
}
