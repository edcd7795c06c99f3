//! A fitted model, and all that can be asked of it.

use crate::alignment::Alignment;
use crate::backend::Backend;
use crate::map::Map;
use crate::preprocess::{Preprocessor, Reader};
use crate::random::Rng;
use crate::refine::Reference;
use crate::vae::{Likelihood, Observations, Tap, Vae};
use crate::{Error, Generator, Matrix, Progress, Result, Scores};
use std::borrow::Cow;

#[derive(Clone, Debug, PartialEq)]
pub struct Model {
    pub preprocessor: Preprocessor,
    pub alignment: Alignment,
    pub generator: Option<Generator>,
    pub map: Map,
    /// Present if the map was refined. It then places cells instead of the network.
    pub reference: Option<Reference>,
}

/// Cells to ask a model about.
pub struct Query<'a> {
    pub reader: Reader<'a>,
    /// Each cell's batch, as a position among the model's shifts. Without, no cell is shifted.
    pub batches: Option<&'a [usize]>,
}

impl Model {
    /// Preprocessed and aligned: [cells, features]
    pub fn features(&self, query: &Query, progress: &Progress) -> Result<Matrix> {
        let mut features = self.preprocessor.apply(&query.reader, progress)?;
        if let Some(batches) = query.batches {
            self.alignment.apply(&mut features, batches, progress)?;
        }
        Ok(features)
    }

    /// This model's alignment, with a shift for each of the query's batches that it lacks.
    pub fn align(&self, query: &Query, progress: &Progress) -> Result<Alignment> {
        let features = self.preprocessor.apply(&query.reader, progress)?;
        self.alignment.extended(&features, query.batches.unwrap_or_default(), progress)
    }

    /// [cells, components]
    pub fn project<B: Backend>(
        &self,
        backend: &B,
        query: &Query,
        progress: &Progress,
    ) -> Result<Matrix> {
        let features = self.features(query, progress)?;
        if let Some(reference) = &self.reference {
            return reference.place(features, progress);
        }
        let vae = self.generator.as_ref().map(|generator| &generator.vae);
        let inputs = map_inputs(backend, vae, self.map.tap, &features, progress)?;
        self.map.project(backend, &inputs, progress)
    }

    /// Posterior means: [cells, latent]
    pub fn encode<B: Backend>(
        &self,
        backend: &B,
        query: &Query,
        progress: &Progress,
    ) -> Result<Matrix> {
        let features = self.features(query, progress)?;
        self.generator()?.vae.denoise(backend, &features, Tap::Latent, progress)
    }

    /// [cells, selected features]
    pub fn reconstruct<B: Backend>(
        &self,
        backend: &B,
        query: &Query,
        progress: &Progress,
    ) -> Result<Matrix> {
        let features = self.features(query, progress)?;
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
        query: &Query,
        progress: &Progress,
    ) -> Result<Scores> {
        let data =
            Observations { features: &self.features(query, progress)?, reader: &query.reader };
        self.generator()?.score(backend, data, progress)
    }

    fn generator(&self) -> Result<&Generator> {
        self.generator.as_ref().ok_or(Error::NoVae)
    }

    fn in_input_terms(&self, outputs: Matrix, progress: &Progress) -> Result<Matrix> {
        match self.generator()?.vae.likelihood {
            Likelihood::Gaussian => self.preprocessor.invert(&outputs, progress),
            Likelihood::Bernoulli | Likelihood::NegativeBinomial => Ok(outputs),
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
