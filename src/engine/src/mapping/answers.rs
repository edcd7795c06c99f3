//! The per-cell results for any of a sample's cells. A cell's results come from its neighbours
//! among the fitted cells, so a large sample can be processed a block at a time.

use super::expression::{Expression, Source};
use super::labels::SELF_WEIGHT;
use super::novelty::populations::AXES;
use super::profiles::{Weights, ranked};
use super::reference::labeller::Labeller;
use super::{SampleFit, States};
use crate::compute::parallel;
use crate::compute::{matrix, simd};
use crate::graph::neighbours::Index;
use crate::{Matrix, Progress, Result, RowMajor};
use serde::Serialize;

/// The number of cells whose expression is held in memory at a time.
const CHUNK: usize = 8192;

/// The results. Every field has a row or a value per cell.
#[derive(Serialize)]
pub struct Mapped {
    /// The model's features without the sample's effect. The bindings replace them with map
    /// coordinates before R sees them.
    pub places: Matrix,
    pub novelty: Vec<f32>,
    /// The cell's cluster within its sample, from 0.
    pub cluster: Vec<usize>,
    /// 1 for a doublet, and otherwise 0.
    pub doublet: Vec<usize>,
    /// [cells, 3]: a novel cell's coordinates on its population's principal axes, and otherwise 0.
    pub within: Matrix,
    /// [cells, labellers]. Labels count from 1.
    pub labels: Matrix,
    /// [cells, labellers]: the probability of each chosen label.
    pub confidence: Matrix,
    /// The first labeller's second most probable label, from 1, or 0 for none.
    pub runner_up: Vec<usize>,
    /// [cells, the first labeller's labels], if they were asked for, and otherwise without columns.
    pub probabilities: Matrix,
    /// [cells, the carrier's outputs]. The bindings fill it in if the model has a carrier.
    pub carried: Matrix,
}

/// Cells whose neighbours among the fitted cells have been found.
struct Located {
    features: Matrix,
    /// [cells, dimensions]: coordinates in the space of the sample's neighbour graph.
    points: Matrix,
    neighbours: Vec<Weights>,
    /// For each labeller, [cells, labels]: the probabilities before smoothing over neighbours.
    probabilities: Vec<Matrix>,
    /// The weight of a cell's own probabilities. Its neighbours' have the rest.
    self_weight: f32,
}

impl SampleFit {
    /// Maps all the cells of `source`. `keys` has a key per cell, which identifies the fitted ones.
    pub fn apply(
        &self,
        reference: (&States, &[Labeller]),
        source: Source,
        (keys, wants_probabilities): (&[f64], bool),
        progress: &Progress,
    ) -> Result<Mapped> {
        let count = source.cells.count();
        let first = self.labels.probabilities.first().filter(|_| wants_probabilities);
        let mut mapped = Mapped {
            runner_up: vec![0; count],
            probabilities: Matrix::zeros((count, first.map_or(0, Matrix::ncols))),
            carried: Matrix::zeros((count, 0)),
            places: Matrix::zeros((count, self.offsets.ncols())),
            novelty: vec![0.0; count],
            cluster: vec![0; count],
            doublet: vec![0; count],
            within: Matrix::zeros((count, AXES)),
            labels: Matrix::zeros((count, self.labels.probabilities.len())),
            confidence: Matrix::zeros((count, self.labels.probabilities.len())),
        };
        let position =
            |&cell: &usize| self.keys.binary_search_by(|key| key.total_cmp(&keys[cell])).ok();
        let (fitted, others): (Vec<_>, Vec<_>) =
            (0..count).partition(|cell| position(cell).is_some());
        let positions = Vec::from_iter(fitted.iter().filter_map(position));
        self.fill(&mut mapped, &fitted, self.look_up(&positions));
        let index = self.neighbour_graph.index();
        for chunk in others.chunks(CHUNK) {
            let mut cells = source.read(chunk, keys, progress)?;
            let doublets = chunk.iter().zip(self.screen.apply(&mut cells));
            doublets.for_each(|(&cell, is_doublet)| mapped.doublet[cell] = is_doublet.into());
            self.fill(&mut mapped, chunk, self.locate(reference, cells, &index, progress)?);
        }
        Ok(mapped)
    }

    /// Looks up fitted cells by index, so that they need not be read again.
    fn look_up(&self, cells: &[usize]) -> Located {
        Located {
            features: self.features.select_rows(cells),
            points: self.neighbour_graph.points.select_rows(cells),
            neighbours: self.neighbour_graph.of(cells),
            probabilities: self
                .labels
                .probabilities
                .iter()
                .map(|all| all.select_rows(cells))
                .collect(),
            self_weight: SELF_WEIGHT,
        }
    }

    /// Finds the neighbours and label probabilities of cells that are not among the fitted ones.
    fn locate(
        &self,
        reference: (&States, &[Labeller]),
        mut cells: Expression,
        index: &Index,
        progress: &Progress,
    ) -> Result<Located> {
        let points = self.neighbour_graph.space.locate(&cells, progress)?;
        let nearest = index.search(&points, progress)?;
        let weigh = |cell| self.neighbour_graph.weigh(nearest.of(cell));
        self.effect.remove(&mut cells);
        Ok(Located {
            probabilities: self.labels.classify(reference, &cells, progress)?,
            neighbours: parallel::map(0..cells.count(), weigh),
            // Unlike the fitted cells of a shallow sample, these cells were classified without
            // pooling, so their own probabilities are noisier and get less weight.
            self_weight: SELF_WEIGHT / self.labels.pooled_cells() as f32,
            features: cells.features,
            points,
        })
    }

    /// Writes the results for the `cells` into these `rows` of `mapped`.
    fn fill(&self, mapped: &mut Mapped, rows: &[usize], cells: Located) {
        for (cell, (&row, neighbours)) in rows.iter().zip(&cells.neighbours).enumerate() {
            let place = mapped.places.row_slice_mut(row);
            place.copy_from_slice(cells.features.row_slice(cell));
            for &(other, weight) in neighbours {
                simd::add_scaled(place, -weight, self.offsets.row_slice(other));
            }

            (mapped.cluster[row], mapped.novelty[row]) = self.findings.vote(neighbours);
            let population = self.findings.cluster_population[mapped.cluster[row]];
            if let Some(population) = population.checked_sub(1) {
                let point = matrix::view(cells.points.row_slice(cell), 1, cells.points.ncols());
                let axes = self.findings.populations[population].axes.view();
                simd::product(point, axes, mapped.within.row_slice_mut(row));
            }

            // In a recognised cluster, only the fitted cells were classified by the recognised
            // type's profile, so the label comes from the neighbours alone.
            let is_recognised = self.findings.recognised(mapped.cluster[row]).is_some();
            let self_weight = if is_recognised { 0.0 } else { cells.self_weight };
            for (column, raw) in cells.probabilities.iter().enumerate() {
                let chances =
                    self.labels.smoothed(column, raw.row_slice(cell), self_weight, neighbours);
                let best = ranked(&chances, 2);
                mapped.labels[[row, column]] = best[0] as f32 + 1.0;
                mapped.confidence[[row, column]] = chances[best[0]];
                if column == 0 {
                    mapped.runner_up[row] = best.get(1).map_or(0, |second| second + 1);
                    mapped
                        .probabilities
                        .row_mut(row)
                        .iter_mut()
                        .zip(chances)
                        .for_each(|(out, p)| *out = p);
                }
            }
        }
    }
}
