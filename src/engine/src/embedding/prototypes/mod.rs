//! The last layer of a large map: some thousands of prototypes. A prototype is the mean of a group
//! of similar cells, and has a place, which is its coordinates on the map. A cell is placed by
//! interpolating between the places of its nearest prototypes. This is a radial-basis layer, and
//! gives local detail that a dense network of any affordable size lacks.

mod blend;
mod grouping;

use crate::cell_model::vae::{Tap, Vae};
use crate::compute::backend::{Backend, Metric};
use crate::compute::random::Rng;
use crate::compute::{compact, simd};
use crate::embedding::parametric::{MapData, MapOptions, ParametricMap, map_inputs};
use crate::embedding::refine::RefineOptions;
use crate::embedding::starting_layout::Start;
use crate::embedding::tsne::Joint;
use crate::graph::affinities::{NETWORK_RECALL, neighbours_for};
use crate::graph::neighbours::{Nearest, Regions};
use crate::{Matrix, Progress, Result, RowMajor};
use blend::{Blend, Place, SEARCHED};
use grouping::Groups;
use serde::{Deserialize, Serialize};
use std::borrow::Cow;

/// With fewer prototypes there is nothing to lay out, which happens if nearly all cells are
/// duplicates.
const FEWEST_PROTOTYPES: usize = 4;
/// The prototypes' layout is scaled by this factor times the square root of their number, which
/// keeps their spacing constant. Unscaled, it is equally wide for any number of prototypes, and
/// cells pile up on prototypes that lie far apart. A lower factor spreads cells more evenly, but
/// puts more of them in the gaps between clusters.
const SCALE_PER_ROOT: f32 = 0.0073;
/// The limits on the layout's scale.
const MIN_SCALE: f32 = 0.25;
const MAX_SCALE: f32 = 0.7;
/// Cells are projected this many at a time, which bounds the memory that their inputs take.
const SLAB_ROWS: usize = 1 << 17;

#[derive(Deserialize)]
pub struct PrototypeOptions {
    /// The maximum number of prototypes.
    pub count: usize,
    /// The t-SNE run that lays out the prototypes. Its learning rates are for `count` prototypes,
    /// and are scaled down if fewer are found.
    pub refine: RefineOptions,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Prototypes {
    metric: Metric,
    /// [prototypes, inputs]: means of the map's inputs, as prepared for the metric.
    #[serde(with = "compact")]
    means: Matrix,
    /// [prototypes, components]: the prototypes' coordinates on the map, in 1 to 3 dimensions.
    places: Matrix,
    /// The index for finding a cell's nearest prototypes.
    regions: Regions,
}

pub struct FittedPrototypes {
    pub prototypes: Prototypes,
    /// The network that gave the prototypes their starting layout.
    pub map: ParametricMap,
    /// For the network's one training stage, the loss at each step.
    pub losses: Vec<Vec<f32>>,
}

impl Prototypes {
    /// Finds the prototypes, trains a network to lay them out, and refines that layout by ordinary
    /// t-SNE. Returns `None` if the cells are too alike to form enough prototypes.
    pub fn fit<B: Backend>(
        backend: &B,
        vae: Option<&Vae>,
        features: &Matrix,
        options: &MapOptions,
        layer: &PrototypeOptions,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Option<FittedPrototypes>> {
        let metric = options.training.metric;
        let inputs =
            metric.prepared(map_inputs(backend, vae, options.network.input, features, progress)?);
        let groups = Groups::new(&inputs, layer.count, rng, progress)?;
        if groups.count() < FEWEST_PROTOTYPES {
            return Ok(None);
        }
        let (means, features) = (groups.means(&inputs), groups.means(features));
        let options = &among_groups(options, &groups);
        let points = metric.prepared(features.clone());
        let neighbours =
            neighbours_for(backend, &points, options.perplexity, NETWORK_RECALL, rng, progress)?;

        let data = MapData {
            features: &features,
            inputs: &means,
            vae: None,
            neighbours: Some(&neighbours),
        };
        let (mut maps, losses) = ParametricMap::fit(backend, data, options, rng, progress)?;
        let map = maps.pop().expect("there is always a map");
        let start = map.project(backend, None, &means, progress)?;
        let p = Joint::new(&neighbours, options.perplexity, progress)?;
        let refine = RefineOptions {
            layout: layer.refine.layout.for_share(groups.count() as f32 / layer.count as f32),
            ..layer.refine
        };
        let scale = (SCALE_PER_ROOT * (groups.count() as f32).sqrt()).clamp(MIN_SCALE, MAX_SCALE);
        let places = refine.lay_out(backend, &p, &start, progress)?.coordinates * scale;
        let regions = groups.regions.around(&means, progress)?;
        let prototypes = Self { metric, means, places, regions };
        Ok(Some(FittedPrototypes { prototypes, map, losses }))
    }

    /// Returns the cells' coordinates, [cells, components].
    pub fn project<B: Backend>(
        &self,
        backend: &B,
        vae: Option<&Vae>,
        tap: Tap,
        features: &Matrix,
        progress: &Progress,
    ) -> Result<Matrix> {
        let (places, components) = (self.padded_places(), self.places.ncols());
        let mut embedding = Matrix::zeros((features.nrows(), components));
        let slabs = features.axis_chunks_iter(ndarray::Axis(0), SLAB_ROWS);
        for (slab, out) in slabs.zip(embedding.values_mut().chunks_mut(SLAB_ROWS * components)) {
            let slab = if slab.nrows() == features.nrows() {
                Cow::Borrowed(features)
            } else {
                Cow::Owned(slab.to_owned())
            };
            let inputs = self.metric.prepared(map_inputs(backend, vae, tap, &slab, progress)?);
            progress.begin("projecting", 1);
            let found = self.search(
                &inputs,
                progress,
                #[inline(always)]
                |nearest| Blend::new(nearest, &places).place(),
            )?;
            for (out, place) in out.chunks_exact_mut(components).zip(found) {
                out.iter_mut().zip(place).for_each(|(out, coordinate)| *out = coordinate);
            }
            progress.advance(1)?;
        }
        Ok(embedding)
    }

    /// For each map component, a [cells, inputs] matrix of that coordinate's derivatives with
    /// respect to the map's inputs.
    pub fn derivatives(&self, inputs: &Matrix, progress: &Progress) -> Result<Vec<Matrix>> {
        let (places, prepared) = (self.padded_places(), self.metric.prepared(inputs.clone()));
        let found = self.search(&prepared, progress, |&nearest| Some(nearest))?;
        let of_axis = |axis: usize| {
            let mut derivatives = Matrix::zeros(inputs.dim());
            for (cell, nearest) in found.iter().flatten().enumerate() {
                let gradient = derivatives.row_slice_mut(cell);
                // The gradient of d² is 2 (cell − prototype). The cell's term cancels, since the
                // slopes sum to zero.
                let slopes = Blend::new(nearest, &places).slopes(axis);
                for (&prototype, slope) in nearest.centres.iter().zip(slopes) {
                    simd::add_scaled(gradient, -2.0 * slope, self.means.row_slice(prototype));
                }
                self.metric.prepare_backward(inputs.row_slice(cell), gradient);
            }
            derivatives
        };
        Ok((0..self.places.ncols()).map(of_axis).collect())
    }

    /// Calls `answer` on each cell's nearest prototypes, and returns the results in the cells'
    /// order. `prepared` holds the map's inputs, prepared for the metric.
    fn search<T: Clone + Default + Send>(
        &self,
        prepared: &Matrix,
        progress: &Progress,
        answer: impl Fn(&Nearest<SEARCHED>) -> T + Sync,
    ) -> Result<Vec<T>> {
        let by_region = self.regions.cells_by_region(prepared, progress)?;
        self.regions.search(&self.means, (prepared, &by_region), progress, answer)
    }

    fn padded_places(&self) -> Vec<Place> {
        let padded = |row: &[f32]| std::array::from_fn(|axis| *row.get(axis).unwrap_or(&0.0));
        self.places.row_slices().map(padded).collect()
    }
}

/// Adapts the options to a map of the groups' means: a given starting layout is averaged by group,
/// and the perplexity is capped for the number of groups.
fn among_groups(options: &MapOptions, groups: &Groups) -> MapOptions {
    let mut options = options.clone();
    if let Start::Given(layout) = &mut options.training.init {
        *layout = groups.means(layout);
    }
    options.perplexity = options.perplexity.min((groups.count() - 1) as f32 / 3.0);
    options
}
