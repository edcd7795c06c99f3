//! Answers for any of a sample's cells. Each comes from the cell's neighbours among those that the
//! sample was learned from, so all cells can go through a block at a time.

use super::expression::{Expression, Source};
use super::labels::OWN_SHARE;
use super::profiles::{Weights, ranked};
use super::reference::labeller::Labeller;
use super::{SampleFit, States};
use crate::compute::parallel;
use crate::compute::{matrix, simd};
use crate::graph::neighbours::Index;
use crate::{Matrix, Progress, Result, RowMajor};
use serde::Serialize;

/// Cells whose values are held at a time.
const CHUNK: usize = 8192;

/// Each has a row or value per cell.
#[derive(Serialize)]
pub struct Mapped {
    /// The model's features without the sample's effect, for the embedder to turn into coordinates.
    pub places: Matrix,
    pub novelty: Vec<f32>,
    /// Among the sample's, from 0.
    pub cluster: Vec<usize>,
    /// 1 for a doublet, and otherwise 0.
    pub doublet: Vec<usize>,
    /// [cells, 3]: a novel cell's place along its population's axes.
    pub within: Matrix,
    /// [cells, labellers]. Labels count from 1.
    pub labels: Matrix,
    pub confidence: Matrix,
    /// The first labeller's second choice, or 0 for none.
    pub runner_up: Vec<usize>,
    /// [cells, the first labeller's labels], if they were asked for, and otherwise without columns.
    pub probabilities: Matrix,
    /// [cells, the carrier's outputs], if there is one.
    pub carried: Matrix,
}

/// Cells, in the terms of those that were learned from.
struct Located {
    features: Matrix,
    points: Matrix,
    neighbours: Vec<Weights>,
    /// For each labeller: [cells, labels]
    probabilities: Vec<Matrix>,
    /// How much those count against the neighbours'.
    own_share: f32,
}

impl SampleFit {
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
            within: Matrix::zeros((count, 3)),
            labels: Matrix::zeros((count, self.labels.probabilities.len())),
            confidence: Matrix::zeros((count, self.labels.probabilities.len())),
        };
        let position =
            |&cell: &usize| self.keys.binary_search_by(|key| key.total_cmp(&keys[cell])).ok();
        let (seen, unseen): (Vec<_>, Vec<_>) =
            (0..count).partition(|cell| position(cell).is_some());
        let positions = Vec::from_iter(seen.iter().filter_map(position));
        self.fill(&mut mapped, &seen, self.recall(&positions));
        let index = self.neighbour_graph.index();
        for chunk in unseen.chunks(CHUNK) {
            let mut cells = source.read(chunk, keys, progress)?;
            let doublets = chunk.iter().zip(self.screen.apply(&mut cells));
            doublets.for_each(|(&cell, is_doublet)| mapped.doublet[cell] = is_doublet.into());
            self.fill(&mut mapped, chunk, self.locate(reference, cells, &index, progress)?);
        }
        Ok(mapped)
    }

    /// Some of the cells that were learned from, which need not be read again.
    fn recall(&self, cells: &[usize]) -> Located {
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
            own_share: OWN_SHARE,
        }
    }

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
            probabilities: self.labels.read(reference, &cells, progress)?,
            neighbours: parallel::map(0..cells.count(), weigh),
            // These were not pooled, and a shallow cell knows less of itself.
            own_share: OWN_SHARE / self.labels.pooled() as f32,
            features: cells.features,
            points,
        })
    }

    fn fill(&self, mapped: &mut Mapped, rows: &[usize], cells: Located) {
        for (cell, (&row, neighbours)) in rows.iter().zip(&cells.neighbours).enumerate() {
            let place = mapped.places.row_slice_mut(row);
            place.copy_from_slice(cells.features.row_slice(cell));
            for &(other, weight) in neighbours {
                simd::add_scaled(place, -weight, self.offsets.row_slice(other));
            }

            (mapped.cluster[row], mapped.novelty[row]) = self.findings.among(neighbours);
            let population = self.findings.cluster_population[mapped.cluster[row]];
            if let Some(population) = population.checked_sub(1) {
                let point = matrix::view(cells.points.row_slice(cell), 1, cells.points.ncols());
                let axes = self.findings.populations[population].axes.view();
                simd::product(point, axes, mapped.within.row_slice_mut(row));
            }

            // A recognised cluster's label comes from the cells that were learned from.
            let is_recognised = self.findings.recognised(mapped.cluster[row]).is_some();
            let own_share = if is_recognised { 0.0 } else { cells.own_share };
            for (column, own) in cells.probabilities.iter().enumerate() {
                let chances = self.labels.elect(column, own.row_slice(cell), own_share, neighbours);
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
