//! A model of the cells, which prepares, denoises and scores them.

pub mod batch_correction;
mod format_1_batches;
mod outside;
pub mod preprocess;
pub mod sample;
pub mod scores;
pub mod vae;

use crate::cell_model::batch_correction::{BatchCorrection, Shift};
use crate::cell_model::preprocess::{
    Cells, PREPROCESS_CELLS, Prepared, PreprocessOptions, Preprocessor, Reader, Scale,
};
use crate::cell_model::scores::{ScoredVae, Scores, Split};
use crate::cell_model::vae::{Observations, Tap, Vae, VaeOptions};
use crate::compute::backend::{Backend, Likelihood};
use crate::compute::random::{self, Rng};
use crate::{Error, Matrix, Progress, Result};
use serde::{Deserialize, Serialize};

/// A model stores no mean of fewer cells than this, unless they are a whole label.
pub const FEWEST_CELLS: usize = 5;

#[derive(Deserialize)]
pub struct CellModelOptions {
    pub preprocess: PreprocessOptions,
    pub scale: Scale,
    pub vae: Option<VaeOptions>,
    pub seed: u64,
}

impl CellModelOptions {
    /// The calibration cells, the others in random order, and the generator as that leaves it.
    /// Calibration cells stay out of everything that a score depends on, or p-values are biased.
    pub fn split(&self, cells: usize) -> (Vec<usize>, Vec<usize>, Rng) {
        let mut rng = random::seeded(self.seed);
        let mut calibration = random::choose(&mut rng, cells, usize::MAX);
        let training =
            calibration.split_off(self.vae.as_ref().map_or(0, |vae| vae.calibration_cells));
        (calibration, training, rng)
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct CellModel {
    pub preprocessor: Preprocessor,
    pub alignment: BatchCorrection,
    pub generator: Option<ScoredVae>,
}

#[derive(Serialize)]
pub struct FittedCellModel {
    pub model: CellModel,
    /// The VAE's, at each step.
    pub losses: Vec<f32>,
}

/// Cells to ask a model about.
pub struct Query<'a> {
    pub reader: Reader<'a>,
    /// Each cell's batch, as a position among the model's shifts. Without, no cell is shifted.
    pub batches: Option<&'a [usize]>,
}

impl CellModel {
    /// `batches`, if any, has each cell's batch, numbered from 0. Their shifts then come from
    /// `align`, which is given the cells to learn from.
    pub fn fit<B: Backend>(
        backend: &B,
        cells: &Cells,
        batches: Option<&[usize]>,
        align: impl FnOnce(&Preprocessor, &[usize], &mut Rng) -> Result<Vec<Shift>>,
        options: &CellModelOptions,
        progress: &Progress,
    ) -> Result<FittedCellModel> {
        let (calibration, training, rng) = &mut options.split(cells.count());

        let sample = random::subsample(training, PREPROCESS_CELLS);
        let preprocessor = Preprocessor::fit(cells, &sample, &options.preprocess, rng, progress)?;
        let known = cells.all_slots();
        let reader = &preprocessor.reader(cells, &known);
        let Prepared { mut features, residuals } =
            preprocessor.prepare(reader, &Vec::from_iter(0..cells.count()), progress)?;
        let mut alignment = BatchCorrection { landmarks: None, shifts: vec![] };
        if let Some(batches) = batches {
            alignment.shifts = align(&preprocessor, training, rng)?;
            alignment.apply(&mut features, batches, progress)?;
        }

        let data = Observations { features: &features, reader };
        let fit_generator = |vae| {
            let split = Split { training, calibration, batches };
            ScoredVae::fit(
                backend,
                (&preprocessor, options.scale),
                (data, &residuals),
                split,
                vae,
                rng,
                progress,
            )
        };
        let (generator, losses) = options.vae.as_ref().map(fit_generator).transpose()?.unzip();
        Ok(FittedCellModel {
            model: Self { preprocessor, alignment, generator },
            losses: losses.unwrap_or_default(),
        })
    }

    /// Preprocessed and aligned. Every answer starts from this.
    pub fn prepare(&self, query: &Query, progress: &Progress) -> Result<Prepared> {
        let all = Vec::from_iter(0..query.reader.cells.count());
        let mut prepared = self.preprocessor.prepare(&query.reader, &all, progress)?;
        if let Some(batches) = query.batches {
            self.alignment.apply(&mut prepared.features, batches, progress)?;
        }
        Ok(prepared)
    }

    /// Posterior means: [cells, latent]
    pub fn encode<B: Backend>(
        &self,
        backend: &B,
        features: &Matrix,
        progress: &Progress,
    ) -> Result<Matrix> {
        self.generator()?.vae.denoise(backend, features, Tap::Latent, progress)
    }

    /// [cells, selected features]
    pub fn reconstruct<B: Backend>(
        &self,
        backend: &B,
        features: &Matrix,
        progress: &Progress,
    ) -> Result<Matrix> {
        let means =
            self.generator()?.vae.denoise(backend, features, Tap::Reconstruction, progress)?;
        self.in_input_terms(means, progress)
    }

    /// [count, selected features]
    pub fn simulate<B: Backend>(
        &self,
        backend: &B,
        count: usize,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Matrix> {
        let ScoredVae { vae, density, .. } = self.generator()?;
        self.in_input_terms(
            density.simulate(backend, vae, Tap::Reconstruction, count, rng, progress)?,
            progress,
        )
    }

    pub fn score<B: Backend>(
        &self,
        backend: &B,
        query: &Query,
        Prepared { features, residuals }: &Prepared,
        progress: &Progress,
    ) -> Result<Scores> {
        let data = Observations { features, reader: &query.reader };
        let batches = query.batches.map(|of_cell| (of_cell, &self.alignment.shifts[..]));
        self.generator()?.score(backend, (data, residuals), batches, progress)
    }

    pub(crate) fn vae(&self) -> Option<&Vae> {
        self.generator.as_ref().map(|generator| &generator.vae)
    }

    pub(crate) fn generator(&self) -> Result<&ScoredVae> {
        self.generator.as_ref().ok_or(Error::NoVae)
    }

    fn in_input_terms(&self, outputs: Matrix, progress: &Progress) -> Result<Matrix> {
        match self.generator()?.vae.likelihood {
            Likelihood::Gaussian => self.preprocessor.invert(&outputs, progress),
            Likelihood::Bernoulli | Likelihood::NegativeBinomial => Ok(outputs),
        }
    }
}
