//! What is learned of a sample from some of its cells, and then answers for any of them. A cell's
//! answer is a mean over its nearest among those, so all cells can go through a block at a time.

use super::comparison::{compare, pool_limit};
use super::expression::{Expression, Source};
use super::labeller::Labeller;
use super::neighbourhood::{Neighbourhood, Ties};
use super::placement;
use super::pools::Pools;
use super::populations::{self, Population};
use super::profiles::argmax;
use super::states::median_depth;
use super::{Effect, States};
use crate::compute::matrix;
use crate::compute::random;
use crate::compute::simd;
use crate::graph::neighbours::Index;
use crate::{Matrix, Progress, Result, RowMajor};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

/// A smaller sample has no evidence of its own effect, and is left as it is.
const FEWEST_TO_CORRECT: usize = 10;
/// A sample's depth over the reference's, from which labels are affected.
const DEEPER: f32 = 1.2;
/// Cells whose values are held at a time.
const CHUNK: usize = 8192;
/// How much a cell's own probabilities count against its neighbours'.
const OWN_SHARE: f32 = 0.5;

/// From `keys` on, each has a row or value for each cell that was learned from.
#[derive(Deserialize, Serialize)]
pub struct SampleFit {
    pub effect: Effect,
    pub summary: Summary,
    pub populations: Vec<Population>,
    /// How many cells make up the depth of one of the reference's.
    pooled: usize,
    /// The share of a cell's counts that does, if they are more.
    share: f32,
    /// Ascending.
    keys: Vec<f64>,
    neighbourhood: Neighbourhood,
    /// Both are [cells, the model's features].
    pub(super) features: Matrix,
    pub(super) offsets: Matrix,
    novelty: Vec<f32>,
    /// From 1, or 0 for none.
    pub(super) population: Vec<usize>,
    /// For each labeller: [cells, labels]
    probabilities: Vec<Matrix>,
}

#[derive(Deserialize, Serialize)]
pub struct Summary {
    /// The median counts per cell.
    pub depth: f32,
    /// The reference's features that were compared, and how far the effect moves their levels.
    pub features: Vec<usize>,
    pub shifts: Vec<f32>,
}

/// Each has a row or value per cell.
#[derive(Serialize)]
pub struct Mapped {
    /// The model's features without the sample's effect, for the embedder to turn into coordinates.
    pub places: Matrix,
    pub novelty: Vec<f32>,
    /// From 1, or 0 for none.
    pub population: Vec<usize>,
    /// [cells, 3]: a novel cell's place along its population's axes.
    pub within: Matrix,
    /// [cells, labellers]. Labels count from 1.
    pub labels: Matrix,
    pub confidence: Matrix,
}

/// Cells, in the terms of those that were learned from.
struct Located {
    features: Matrix,
    points: Matrix,
    ties: Vec<Ties>,
    /// For each labeller: [cells, labels]
    probabilities: Vec<Matrix>,
    /// How much those count against the neighbours'.
    own_share: f32,
}

impl SampleFit {
    /// There is at least one cell. The result depends on their order, so that must be canonical.
    pub fn new(
        states: &States,
        labellers: &[Labeller],
        mut cells: Expression,
        progress: &Progress,
    ) -> Result<Self> {
        let (rng, count) = (&mut random::seeded(0), cells.cells());
        progress.begin("pooling", count);
        let neighbourhood = Neighbourhood::new(&cells, rng, progress)?;
        let ties = neighbourhood.ties_of(&Vec::from_iter(0..count));
        let pools = Pools::new(&neighbourhood.points, &ties, pool_limit(states), rng, progress)?;

        progress.begin("comparing", 1);
        let mut comparison = compare(states, &cells, &pools, progress)?;
        if count < FEWEST_TO_CORRECT {
            comparison.effect =
                Effect { coverage: comparison.effect.coverage, ..Effect::none(states.width) };
            comparison.shifts.fill(0.0);
        }
        let novelty = Vec::from_iter(pools.nearest.iter().map(|&pool| comparison.novelty[pool]));
        let novel =
            Vec::from_iter((0..count).filter(|&cell| mean_over(&ties[cell], &novelty) > 1.0));
        let (populations, population) = populations::find(
            states,
            &comparison,
            &pools,
            &neighbourhood.points,
            &novel,
            rng,
            progress,
        )?;

        progress.begin("labelling", count);
        let depth = median_depth(&cells);
        cells.remove(&comparison.effect, &Vec::from_iter(0..count));
        // A labeller knows cells of the reference's depth, so shallow ones are pooled up to it,
        // and deep ones thinned.
        let share = if depth > DEEPER * states.depth { states.depth / depth } else { 1.0 };
        let pooled = if depth > 0.0 {
            ((states.depth / depth).round() as usize).clamp(1, ties[0].len())
        } else {
            1
        };
        if pooled > 1 {
            let nearest = |ties: &Ties| Vec::from_iter(ties[..pooled].iter().map(|tie| tie.0));
            cells.rows = cells.means(&Vec::from_iter(ties.iter().map(nearest)), progress)?;
        }
        let probabilities = labellers
            .iter()
            .map(|labeller| labeller.apply(&cells, share, progress))
            .collect::<Result<Vec<_>>>()?;
        let home = |cell: usize| {
            let first = probabilities
                .first()
                .map(|all| elect(all.row_slice(cell), OWN_SHARE, &ties[cell], all).0);
            let home = first.map_or(comparison.homes[cell], |label| {
                with_label(states, comparison.homes[cell], label + 1)
            });
            (count >= FEWEST_TO_CORRECT && population[cell] == 0).then_some(home)
        };
        let homes = Vec::from_iter((0..count).map(home));
        let offsets = placement::offsets(states, &cells.features, &homes, progress)?;

        let summary = Summary { depth, features: comparison.features, shifts: comparison.shifts };
        Ok(Self {
            effect: comparison.effect,
            summary,
            populations,
            keys: cells.keys,
            features: cells.features,
            neighbourhood,
            offsets,
            pooled,
            share,
            novelty,
            population,
            probabilities,
        })
    }

    pub fn apply(
        &self,
        source: Source,
        keys: &[f64],
        labellers: &[Labeller],
        progress: &Progress,
    ) -> Result<Mapped> {
        let count = source.cells.count();
        let mut mapped = Mapped {
            places: Matrix::zeros((count, self.offsets.ncols())),
            novelty: vec![0.0; count],
            population: vec![0; count],
            within: Matrix::zeros((count, 3)),
            labels: Matrix::zeros((count, labellers.len())),
            confidence: Matrix::zeros((count, labellers.len())),
        };
        let position =
            |&cell: &usize| self.keys.binary_search_by(|key| key.total_cmp(&keys[cell])).ok();
        let (seen, unseen): (Vec<_>, Vec<_>) =
            (0..count).partition(|cell| position(cell).is_some());
        self.fill(
            &mut mapped,
            &seen,
            self.recall(&Vec::from_iter(seen.iter().filter_map(position))),
        );
        let index = self.neighbourhood.index();
        for chunk in unseen.chunks(CHUNK) {
            let cells = source.read(chunk, keys, progress)?;
            self.fill(&mut mapped, chunk, self.meet(cells, &index, labellers, progress)?);
        }
        Ok(mapped)
    }

    /// Some of the cells that were learned from, which need not be read again.
    fn recall(&self, cells: &[usize]) -> Located {
        Located {
            features: self.features.select_rows(cells),
            points: self.neighbourhood.points.select_rows(cells),
            ties: self.neighbourhood.ties_of(cells),
            probabilities: self.probabilities.iter().map(|all| all.select_rows(cells)).collect(),
            own_share: OWN_SHARE,
        }
    }

    fn meet(
        &self,
        mut cells: Expression,
        index: &Index,
        labellers: &[Labeller],
        progress: &Progress,
    ) -> Result<Located> {
        let points = self.neighbourhood.locate(&cells, progress)?;
        let neighbours = index.search(&points, progress)?;
        let all = Vec::from_iter(0..cells.cells());
        cells.remove(&self.effect, &all);
        let probabilities =
            labellers.iter().map(|labeller| labeller.apply(&cells, self.share, progress));
        Ok(Located {
            probabilities: probabilities.collect::<Result<_>>()?,
            ties: all
                .par_iter()
                .map(|&cell| self.neighbourhood.ties(neighbours.of(cell)))
                .collect(),
            // These were not pooled, and a shallow cell knows less of itself.
            own_share: OWN_SHARE / self.pooled as f32,
            features: cells.features,
            points,
        })
    }

    fn fill(&self, mapped: &mut Mapped, rows: &[usize], cells: Located) {
        for (cell, (&row, ties)) in rows.iter().zip(&cells.ties).enumerate() {
            let place = mapped.places.row_slice_mut(row);
            place.copy_from_slice(cells.features.row_slice(cell));
            for &(other, weight) in ties {
                simd::add_scaled(place, -weight, self.offsets.row_slice(other));
            }
            mapped.novelty[row] = mean_over(ties, &self.novelty);
            let population =
                ties.iter().map(|tie| self.population[tie.0]).find(|&number| number > 0);
            if let Some(number) = population.filter(|_| mapped.novelty[row] > 1.0) {
                let axes = &self.populations[number - 1].axes;
                let point = matrix::view(cells.points.row_slice(cell), 1, cells.points.ncols());
                simd::product(point, axes.view(), mapped.within.row_slice_mut(row));
                mapped.population[row] = number;
            }
            for (column, (own, others)) in
                cells.probabilities.iter().zip(&self.probabilities).enumerate()
            {
                let (label, confidence) = elect(own.row_slice(cell), cells.own_share, ties, others);
                mapped.labels[[row, column]] = (label + 1) as f32;
                mapped.confidence[[row, column]] = confidence;
            }
        }
    }
}

fn mean_over(ties: &Ties, values: &[f32]) -> f32 {
    ties.iter().map(|&(cell, weight)| weight * values[cell]).sum()
}

/// A cell's own probabilities count for this `share`, and its neighbours' for the rest.
fn elect(own: &[f32], share: f32, ties: &Ties, others: &Matrix) -> (usize, f32) {
    let mut tally = Vec::from_iter(own.iter().map(|p| p * share));
    for &(other, weight) in ties {
        simd::add_scaled(&mut tally, (1.0 - share) * weight, others.row_slice(other));
    }
    let winner = argmax(&tally);
    (winner, tally[winner].min(1.0))
}

/// `home`, or else the nearest state to it that has the label, so that a cell lands where it says.
fn with_label(states: &States, home: usize, label: usize) -> usize {
    let has_label = |&state: &usize| states.type_labels[states.types[state]] == label;
    let distance = |&state: &usize| {
        simd::squared_distance(states.positions.row_slice(state), states.positions.row_slice(home))
            .to_bits()
    };
    if has_label(&home) {
        home
    } else {
        (0..states.count()).filter(has_label).min_by_key(distance).unwrap_or(home)
    }
}
