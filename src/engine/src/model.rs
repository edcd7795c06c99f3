//! A fitted model, and all that can be asked of it.

use crate::backend::Backend;
use crate::map::Map;
use crate::preprocess::{Preprocessor, Reader};
use crate::random::Rng;
use crate::vae::{Density, Likelihood, Observations, Tap, Vae};
use crate::{Matrix, Progress, Result};
use std::borrow::Cow;

#[derive(Clone, Debug, PartialEq)]
pub struct Model {
    pub preprocessor: Preprocessor,
    pub generator: Option<Generator>,
    pub map: Map,
}

/// The VAE, with what turns it into a test for unfamiliar cells.
#[derive(Clone, Debug, PartialEq)]
pub struct Generator {
    pub vae: Vae,
    pub density: Density,
    /// Ascending scores of reference cells that neither the preprocessing nor the VAE has seen.
    pub calibration: Vec<f32>,
}

pub struct Scores {
    pub log_lik: Vec<f32>,
    pub p_value: Vec<f64>,
}

impl Model {
    /// [cells, components]
    pub fn project<B: Backend>(
        &self,
        backend: &B,
        reader: &Reader,
        progress: &Progress,
    ) -> Result<Matrix> {
        let features = self.preprocessor.apply(reader, progress)?;
        let vae = self.generator.as_ref().map(|generator| &generator.vae);
        let inputs = map_inputs(backend, vae, self.map.tap, &features, progress)?;
        self.map.project(backend, &inputs, progress)
    }

    /// Posterior means: [cells, latent]
    pub fn encode<B: Backend>(
        &self,
        backend: &B,
        reader: &Reader,
        progress: &Progress,
    ) -> Result<Matrix> {
        let features = self.preprocessor.apply(reader, progress)?;
        self.generator()?.vae.denoise(backend, &features, Tap::Latent, progress)
    }

    /// [cells, selected features]
    pub fn reconstruct<B: Backend>(
        &self,
        backend: &B,
        reader: &Reader,
        progress: &Progress,
    ) -> Result<Matrix> {
        let features = self.preprocessor.apply(reader, progress)?;
        let means =
            self.generator()?.vae.denoise(backend, &features, Tap::Reconstruction, progress)?;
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
        let Generator { vae, density, .. } = self.generator()?;
        self.in_input_terms(density.simulate(backend, vae, count, rng, progress)?, progress)
    }

    pub fn score<B: Backend>(
        &self,
        backend: &B,
        reader: &Reader,
        progress: &Progress,
    ) -> Result<Scores> {
        let Generator { vae, density, calibration } = self.generator()?;
        let features = &self.preprocessor.apply(reader, progress)?;
        let (data, cells) = (Observations { features, reader }, Vec::from_iter(0..features.rows));
        let log_lik = density.log_likelihood(backend, vae, data, &cells, progress)?;
        // A cell like the calibration cells is equally likely to take any rank among them.
        let p_value = |score: &f32| {
            let rank = 1 + calibration.partition_point(|other| other <= score);
            rank as f64 / (1 + calibration.len()) as f64
        };
        Ok(Scores { p_value: log_lik.iter().map(p_value).collect(), log_lik })
    }

    fn generator(&self) -> Result<&Generator> {
        self.generator.as_ref().ok_or(crate::Error::NoVae)
    }

    fn in_input_terms(&self, outputs: Matrix, progress: &Progress) -> Result<Matrix> {
        match self.generator()?.vae.likelihood {
            Likelihood::Gaussian => self.preprocessor.invert(&outputs, progress),
            Likelihood::Bernoulli => Ok(outputs),
        }
    }
}

/// What the map's network reads.
pub(crate) fn map_inputs<'a, B: Backend>(
    backend: &B,
    vae: Option<&Vae>,
    tap: Tap,
    features: &'a Matrix,
    progress: &Progress,
) -> Result<Cow<'a, Matrix>> {
    Ok(match vae {
        Some(vae) => Cow::Owned(vae.denoise(backend, features, tap, progress)?),
        None => Cow::Borrowed(features),
    })
}
