//! The whole method, in order.

use crate::backend::Backend;
use crate::map::{Map, MapData, MapOptions};
use crate::model::{Generator, Model, map_inputs};
use crate::preprocess::{Cells, PreprocessOptions, Preprocessor};
use crate::random::{self, Rng};
use crate::vae::{Density, Mixture, Observations, Vae, VaeOptions};
use crate::{Matrix, Progress, Result};

/// Means, principal axes and the prior have settled long before this many cells.
const STATISTICS_CELLS: usize = 40_000;

pub struct FitOptions {
    pub preprocess: PreprocessOptions,
    pub generator: Option<GeneratorOptions>,
    pub map: MapOptions,
    /// Larger data is learned from a random subset of this size.
    pub max_cells: usize,
    pub seed: u64,
}

pub struct GeneratorOptions {
    pub vae: VaeOptions,
    /// Components of the prior used for scoring, or `None` to keep N(0, I).
    pub prior_components: Option<usize>,
    pub importance_samples: usize,
    pub calibration_cells: usize,
}

pub struct Fit {
    pub model: Model,
    /// [cells, components]
    pub embedding: Matrix,
    pub vae_losses: Vec<f32>,
    pub map_losses: Vec<f32>,
}

pub fn fit<B: Backend>(
    backend: &B,
    cells: &Cells,
    options: &FitOptions,
    progress: &Progress,
) -> Result<Fit> {
    let rng = &mut random::seeded(options.seed);
    let used = random::choose(rng, cells.cells, options.max_cells);
    // Calibration cells stay out of everything that a score depends on, or p-values are biased.
    let held_out = options.generator.as_ref().map_or(0, |generator| generator.calibration_cells);
    let (calibration, training) = used.split_at(held_out);

    let preprocessor =
        Preprocessor::fit(cells, &subsample(training), &options.preprocess, rng, progress)?;
    let known = cells.all_slots();
    let reader = &preprocessor.reader(cells, &known);
    let features = &preprocessor.apply(reader, progress)?;

    let data = Observations { features, reader };
    let fit_generator =
        |options| fit_generator(backend, data, training, calibration, options, rng, progress);
    let (generator, vae_losses) =
        options.generator.as_ref().map(fit_generator).transpose()?.unzip();

    let vae = generator.as_ref().map(|generator| &generator.vae);
    let inputs = map_inputs(backend, vae, options.map.tap, features, progress)?;
    let data = MapData { features: &features.select(&used), inputs: &inputs.select(&used), vae };
    let (map, map_losses) = Map::fit(backend, data, &options.map, rng, progress)?;

    let embedding = map.project(backend, &inputs, progress)?;
    let model = Model { preprocessor, generator, map };
    Ok(Fit { model, embedding, vae_losses: vae_losses.unwrap_or_default(), map_losses })
}

fn fit_generator<B: Backend>(
    backend: &B,
    data: Observations,
    training: &[usize],
    calibration: &[usize],
    options: &GeneratorOptions,
    rng: &mut Rng,
    progress: &Progress,
) -> Result<(Generator, Vec<f32>)> {
    let (vae, losses) = Vae::fit(backend, data, training, &options.vae, rng, progress)?;
    let prior = match options.prior_components {
        Some(components) => {
            let posteriors =
                vae.posteriors(backend, &data.features.select(&subsample(training)), progress)?;
            Mixture::fit(&posteriors, components, rng, progress)?
        }
        None => Mixture::standard_normal(vae.latent),
    };
    let density = Density::new(prior, options.importance_samples, rng);
    let mut calibration = density.log_likelihood(backend, &vae, data, calibration, progress)?;
    calibration.sort_by(f32::total_cmp);
    Ok((Generator { vae, density, calibration }, losses))
}

/// The head of a shuffled list, sorted for the memory's sake.
fn subsample(shuffled: &[usize]) -> Vec<usize> {
    let mut head = shuffled[..shuffled.len().min(STATISTICS_CELLS)].to_vec();
    head.sort_unstable();
    head
}
