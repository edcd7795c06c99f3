//! The whole method, in order.

use crate::affinities::neighbours_for;
use crate::alignment::Alignment;
use crate::backend::Backend;
use crate::layout::Joint;
use crate::map::{Affinities, Map, MapData, MapOptions};
use crate::model::map_inputs;
use crate::preprocess::{Cells, PREPROCESS_CELLS, PreprocessOptions, Preprocessor};
use crate::refine::{Reference, RefineOptions};
use crate::vae::Observations;
use crate::{Generator, GeneratorOptions, Matrix, Model, Progress, Result, random};

pub struct FitOptions {
    pub preprocess: PreprocessOptions,
    pub generator: Option<GeneratorOptions>,
    pub map: MapOptions,
    pub refine: Option<RefineOptions>,
    /// Larger data is learned from a random subset of this size.
    pub max_cells: usize,
    pub seed: u64,
}

pub struct Fit {
    pub model: Model,
    /// [cells, components]
    pub embedding: Matrix,
    pub vae_losses: Vec<f32>,
    pub map_losses: Vec<f32>,
}

/// `batches`, if any, has each cell's batch, numbered from 0.
pub fn fit<B: Backend>(
    backend: &B,
    cells: &Cells,
    batches: Option<&[usize]>,
    options: &FitOptions,
    progress: &Progress,
) -> Result<Fit> {
    let rng = &mut random::seeded(options.seed);
    let used = random::choose(rng, cells.cells, options.max_cells);
    // Calibration cells stay out of everything that a score depends on, or p-values are biased.
    let held_out = options.generator.as_ref().map_or(0, |generator| generator.calibration_cells);
    let (calibration, training) = used.split_at(held_out);

    let sample = random::subsample(training, PREPROCESS_CELLS);
    let preprocessor = Preprocessor::fit(cells, &sample, &options.preprocess, rng, progress)?;
    let known = cells.all_slots();
    let reader = &preprocessor.reader(cells, &known);
    let mut features = preprocessor.apply(reader, progress)?;
    let alignment = Alignment::fit(&mut features, batches, training, rng, progress)?;

    let data = Observations { features: &features, reader };
    let fit_generator =
        |options| Generator::fit(backend, data, training, calibration, options, rng, progress);
    let (generator, vae_losses) =
        options.generator.as_ref().map(fit_generator).transpose()?.unzip();

    let vae = generator.as_ref().map(|generator| &generator.vae);
    let inputs = map_inputs(backend, vae, options.map.tap, &features, progress)?;
    let MapOptions { metric, perplexity, affinities, .. } = options.map;
    let learned = features.select(&used);
    let points = metric.prepared(learned.clone());
    let needed = affinities == Affinities::Graph || options.refine.is_some();
    let neighbours =
        needed.then(|| neighbours_for(backend, &points, perplexity, rng, progress)).transpose()?;
    let data = MapData {
        features: &learned,
        inputs: &inputs.select(&used),
        vae,
        neighbours: neighbours.as_ref(),
    };
    let (map, map_losses) = Map::fit(backend, data, &options.map, rng, progress)?;
    let mut embedding = map.project(backend, &inputs, progress)?;

    let mut reference = None;
    if let Some((refine, neighbours)) = options.refine.as_ref().zip(neighbours) {
        let (p, start) = (Joint::new(&neighbours, perplexity, progress)?, embedding.select(&used));
        let refined =
            reference.insert(Reference::fit(points, metric, &p, start, refine, rng, progress)?);
        embedding = refined.embedding(&features, &used, progress)?;
    }
    let model = Model { preprocessor, alignment, generator, map, reference };
    Ok(Fit { model, embedding, vae_losses: vae_losses.unwrap_or_default(), map_losses })
}
