//! The first stage of a model: preprocessing, batch correction and an optional VAE. Together they
//! turn cells into features, denoise them and score how unfamiliar they are.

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

/// The fewest cells behind a mean that is kept in a model, so that the model does not give away
/// single cells. The mean of all the cells with one label is exempt.
pub const FEWEST_CELLS: usize = 5;

#[derive(Deserialize)]
pub struct CellModelOptions {
    pub preprocess: PreprocessOptions,
    pub scale: Scale,
    pub vae: Option<VaeOptions>,
    pub seed: u64,
}

impl CellModelOptions {
    /// Splits the cells at random. Returns the calibration cells, the training cells in random
    /// order, and the random number generator for the rest of the fit. Nothing that a score depends
    /// on is trained on the calibration cells, or p-values would be biased. They set only a few
    /// quantiles: see [`ScoredVae::calibration`].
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
    /// The batch correction. It has no shifts if the reference had no batches.
    pub alignment: BatchCorrection,
    /// The VAE and its score calibration, if the model has a VAE.
    pub generator: Option<ScoredVae>,
}

#[derive(Serialize)]
pub struct FittedCellModel {
    pub model: CellModel,
    /// The VAE's loss at each training step. Empty without a VAE.
    pub losses: Vec<f32>,
}

/// New cells to apply a fitted model to.
pub struct Query<'a> {
    pub reader: Reader<'a>,
    /// Each cell's batch, as an index into the model's shifts. `None` means no batch correction.
    pub batches: Option<&'a [usize]>,
}

impl CellModel {
    /// `batches` has each cell's batch, numbered from 0. If it is given, `align` is called with the
    /// training cells and must return one shift per batch.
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

    /// Preprocesses the query and corrects its batches. All other results for the query are
    /// computed from the features that this returns.
    pub fn prepare(&self, query: &Query, progress: &Progress) -> Result<Prepared> {
        let all = Vec::from_iter(0..query.reader.cells.count());
        let mut prepared = self.preprocessor.prepare(&query.reader, &all, progress)?;
        if let Some(batches) = query.batches {
            self.alignment.apply(&mut prepared.features, batches, progress)?;
        }
        Ok(prepared)
    }

    /// Returns each cell's posterior mean: [cells, latent].
    pub fn encode<B: Backend>(
        &self,
        backend: &B,
        features: &Matrix,
        progress: &Progress,
    ) -> Result<Matrix> {
        self.generator()?.vae.denoise(backend, features, Tap::Latent, progress)
    }

    /// Returns each cell's reconstruction by the VAE: [cells, selected features].
    pub fn reconstruct<B: Backend>(
        &self,
        backend: &B,
        features: &Matrix,
        progress: &Progress,
    ) -> Result<Matrix> {
        let means =
            self.generator()?.vae.denoise(backend, features, Tap::Reconstruction, progress)?;
        self.on_input_scale(means, progress)
    }

    /// Draws new cells from the VAE: [count, selected features].
    pub fn simulate<B: Backend>(
        &self,
        backend: &B,
        count: usize,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Matrix> {
        let ScoredVae { vae, density, .. } = self.generator()?;
        self.on_input_scale(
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

    /// A Gaussian decoder predicts preprocessed features, so the preprocessing is undone. The other
    /// likelihoods predict the selected input values directly.
    fn on_input_scale(&self, outputs: Matrix, progress: &Progress) -> Result<Matrix> {
        match self.generator()?.vae.likelihood {
            Likelihood::Gaussian => self.preprocessor.invert(&outputs, progress),
            Likelihood::Bernoulli | Likelihood::NegativeBinomial => Ok(outputs),
        }
    }
}
