//! Prepares the affinities and starting layout for non-parametric t-SNE, from cells or from their
//! neighbours.

use crate::cell_model::preprocess::{Cells, PreprocessOptions, Preprocessor};
use crate::compute::backend::{Backend, Metric};
use crate::compute::matrix;
use crate::compute::random::{self, Rng};
use crate::embedding::starting_layout::Start;
use crate::embedding::tsne::{Joint, Layout};
use crate::graph::neighbours::Neighbours;
use crate::{Matrix, Progress, Result, RowMajor};
use serde::Deserialize;
use std::sync::Arc;

/// The standard deviation of a computed starting layout. It is small, so that all points begin
/// close enough to attract each other.
const SPREAD: f32 = 1e-4;

#[derive(Deserialize)]
pub struct TsneOptions {
    pub n_components: usize,
    pub perplexity: f32,
    pub init: Start,
    pub seed: u64,
}

#[derive(Deserialize)]
pub struct SearchOptions {
    pub preprocess: PreprocessOptions,
    pub metric: Metric,
    pub neighbours: usize,
    /// The share of true neighbours that the search should find: its recall.
    pub precision: f32,
    /// The cells whose neighbours are found exactly, whatever the `precision`.
    pub exact_cells: Vec<usize>,
}

pub struct Prepared {
    pub affinities: Arc<Joint>,
    pub layout: Layout,
}

impl Prepared {
    pub fn from_cells<B: Backend>(
        backend: &B,
        cells: &Cells,
        search: &SearchOptions,
        options: &TsneOptions,
        progress: &Progress,
    ) -> Result<Self> {
        let rng = &mut random::seeded(options.seed);
        let features = Preprocessor::fit_and_apply(cells, &search.preprocess, rng, progress)?;
        let points = search.metric.prepared(features.clone());
        let mut neighbours = Neighbours::among(
            backend,
            &points,
            search.neighbours,
            search.precision,
            rng,
            progress,
        )?;
        neighbours.make_exact(&points, &search.exact_cells, progress)?;
        Self::new(&neighbours, Some(&features), options, rng, progress)
    }

    pub fn from_neighbours(
        neighbours: &Neighbours,
        options: &TsneOptions,
        progress: &Progress,
    ) -> Result<Self> {
        Self::new(neighbours, None, options, &mut random::seeded(options.seed), progress)
    }

    fn new(
        neighbours: &Neighbours,
        features: Option<&Matrix>,
        options: &TsneOptions,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Self> {
        let shape = (neighbours.squared_distances.nrows(), options.n_components);
        let mut start = options.init.layout(shape, features, Some(neighbours), rng, progress)?;
        if !matches!(options.init, Start::Given(_)) {
            start = start.standardised(SPREAD);
            // Without a little noise, points that start collinear or on one spot would stay that
            // way.
            let noise = matrix::normal(shape.0, shape.1, rng);
            crate::compute::simd::add_scaled(start.values_mut(), SPREAD / 100.0, noise.values());
        }
        let affinities = Arc::new(Joint::new(neighbours, options.perplexity, progress)?);
        Ok(Self { affinities, layout: Layout::at(start) })
    }
}
