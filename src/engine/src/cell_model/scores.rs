//! The VAE, with what turns it into a calibrated test for unfamiliar cells.

use crate::cell_model::vae::{Density, DepthTrend, Mixture, Observations, Vae, VaeOptions, depths};
use crate::compute::backend::{Backend, Likelihood};
use crate::compute::random::{Rng, subsample};
use crate::{Progress, Result, RowMajor};
use serde::{Deserialize, Serialize};

const PRIOR_CELLS: usize = 40_000;
const DEPTH_CELLS: usize = 2000;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct ScoredVae {
    pub vae: Vae,
    pub density: Density,
    /// Present with a count likelihood.
    pub depth: Option<DepthTrend>,
    /// Ascending scores of reference cells that played no part in anything above.
    pub calibration: Vec<f32>,
}

#[derive(Serialize)]
pub struct Scores {
    pub log_lik: Vec<f32>,
    pub p_value: Vec<f64>,
}

impl ScoredVae {
    /// `training` is shuffled. Also returns the VAE's loss at each step.
    pub fn fit<B: Backend>(
        backend: &B,
        data: Observations,
        training: &[usize],
        calibration: &[usize],
        options: &VaeOptions,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<(Self, Vec<f32>)> {
        let (vae, losses) = Vae::fit(backend, data, training, options, rng, progress)?;
        let prior = match options.prior_components {
            0 => Mixture::standard_normal(vae.latent),
            components => {
                progress.begin("prior", 1);
                let features = data.features.select_rows(&subsample(training, PRIOR_CELLS));
                Mixture::fit(
                    &vae.posteriors(backend, &features, progress)?,
                    components,
                    rng,
                    progress,
                )?
            }
        };
        let density = Density::new(prior, options.importance_samples, options.annealing_steps, rng);
        let mut generator = Self { vae, density, depth: None, calibration: vec![] };

        if generator.vae.likelihood == Likelihood::NegativeBinomial {
            let cells = &subsample(training, DEPTH_CELLS);
            let (log_lik, _) = generator.measure(backend, data, cells, progress)?;
            generator.depth =
                Some(DepthTrend::fit(&depths(data.reader, cells, progress)?, &log_lik));
        }
        generator.calibration = generator.measure(backend, data, calibration, progress)?.1;
        generator.calibration.sort_by(f32::total_cmp);
        Ok((generator, losses))
    }

    pub fn score<B: Backend>(
        &self,
        backend: &B,
        data: Observations,
        progress: &Progress,
    ) -> Result<Scores> {
        let cells = Vec::from_iter(0..data.features.nrows());
        let (log_lik, scores) = self.measure(backend, data, &cells, progress)?;
        // A cell like the calibration cells is equally likely to take any rank among them.
        let p_value = |score: &f32| {
            let rank = 1 + self.calibration.partition_point(|other| other <= score);
            rank as f64 / (1 + self.calibration.len()) as f64
        };
        Ok(Scores { log_lik, p_value: scores.iter().map(p_value).collect() })
    }

    /// Each cell's log p(x), and the score that is ranked.
    fn measure<B: Backend>(
        &self,
        backend: &B,
        data: Observations,
        cells: &[usize],
        progress: &Progress,
    ) -> Result<(Vec<f32>, Vec<f32>)> {
        let log_lik = self.density.log_likelihood(backend, &self.vae, data, cells, progress)?;
        let scores = match &self.depth {
            Some(trend) => trend.correct(&depths(data.reader, cells, progress)?, &log_lik),
            None => log_lik.clone(),
        };
        Ok((log_lik, scores))
    }
}
