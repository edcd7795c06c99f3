//! From a new sample to what is in it. A sample is learned from some of its cells, which pass once
//! through the stages of [`SampleFit::new`]. [`SampleFit::apply`] then answers for all of them.
//!
//! ```text
//! reference   what a model keeps: states, and a labeller for each label column
//! screen      artefacts, set aside before they can shape anything
//! groups      the sample's own neighbours, metacells and tree of clusters
//! effect      what the lab did to all cells: a factor per gene, or a curve per marker
//! novelty     evidence per metacell, a decision per cluster, and populations
//! labels      the labellers' answers, without the effect
//! kinds       each label's mean profile, as it was measured
//! placement   where each cell belongs among the model's features, and islands on the map
//! ```

mod answers;
pub mod batches;
pub mod effect;
pub mod expression;
#[cfg(test)]
mod fixtures;
mod groups;
pub mod keys;
pub mod kinds;
mod labels;
pub mod novelty;
pub mod placement;
mod profiles;
pub mod reference;
pub mod screen;
mod tuning;

use crate::cell_model::FEWEST_CELLS;
use crate::compute::random;
use crate::{Matrix, Progress, Result};
use effect::Effect;
use expression::Expression;
use groups::{Groups, neighbour_graph::NeighbourGraph, neighbourhoods::Neighbourhoods};
use kinds::Profiles;
use labels::Labels;
use novelty::Findings;
use reference::labeller::Labeller;
pub use reference::states::States;
use screen::Screen;
use serde::{Deserialize, Serialize};
pub use tuning::Tuning;

/// A smaller sample has no evidence of its own effect, and is left as it is.
const FEWEST_TO_CORRECT: usize = 10;

/// What is kept per cell is for the cells that the sample was learned from, by ascending key.
#[derive(Deserialize, Serialize)]
pub struct SampleFit {
    keys: Vec<f64>,
    screen: Screen,
    neighbour_graph: NeighbourGraph,
    effect: Effect,
    /// Whether it has under two types' worth of cells, so that its effect is confounded with them.
    is_sorted: bool,
    shifts: effect::Shifts,
    findings: Findings,
    labels: Labels,
    /// It is only reported, so R does not send it back.
    #[serde(skip_deserializing)]
    profiles: Option<Profiles>,
    /// [cells, the model's features]: as measured, and how far that is from where each cell belongs.
    features: Matrix,
    offsets: Matrix,
}

impl SampleFit {
    /// There is at least one cell, and they are in the order of their keys, so that the order of the
    /// input cannot matter. They are returned without their artefacts and effect.
    pub fn new(
        (states, labellers): (&States, &[Labeller]),
        mut cells: Expression,
        tuning: &Tuning,
        progress: &Progress,
    ) -> Result<(Self, Expression)> {
        let rng = &mut random::seeded(0);
        progress.begin("screening", 1);
        let screen = Screen::fit(states, &mut cells, progress)?;

        progress.begin("clustering", cells.count());
        let neighbour_graph = NeighbourGraph::new(&cells, rng, progress)?;
        let groups = Groups::new(&neighbour_graph, states, progress)?;

        progress.begin("comparing", 1);
        let measured_rows = cells.rows.clone();
        let (measured, corrects) = (cells.mean(progress)?, cells.count() >= FEWEST_TO_CORRECT);
        let (mut effect, mut is_sorted) = (Effect::None {}, false);
        let comparison = if states.scale.has_rates() {
            let mut neighbourhoods = Neighbourhoods::new(states, &cells, &groups, progress)?;
            let matched = effect::genes::fit(states, &mut neighbourhoods, tuning, progress)?;
            is_sorted = matched.trust < 1.0;
            if corrects {
                effect = matched.effect(&neighbourhoods.genes, states.width);
            }
            effect.remove(&mut cells);
            novelty::genes::compare(states, (&groups, neighbourhoods), &matched, tuning, progress)?
        } else {
            if corrects {
                effect = effect::markers::fit(states, &cells, tuning, rng, progress)?;
            }
            effect.remove(&mut cells);
            novelty::markers::compare(states, &cells, &groups, tuning, progress)?
        };
        let means = [measured, cells.mean(progress)?];
        let shifts = effect::Shifts::new(states, &comparison.features, &means, progress)?;
        let sample = (&groups, &neighbour_graph.points);
        let findings = Findings::new(&comparison, sample, (states, &cells), tuning, rng, progress)?;
        // The labellers would be misled as the matching was, so they read a recognised type's profile.
        let mut best_states = comparison.best_states;
        for (cell, &cluster) in findings.clusters.iter().enumerate() {
            if let Some(known) = findings.recognised(cluster) {
                (best_states[cell], cells.rows[cell]) = (known.state, known.profile.clone());
            }
        }

        progress.begin("labelling", cells.count());
        let labels =
            Labels::new((states, labellers), &cells, &groups.neighbours, tuning, progress)?;

        let first_labels = Vec::from_iter(
            (0..cells.count()).map(|cell| labels.first_of(cell, &groups.neighbours[cell])),
        );
        let kind = |cell: usize| {
            first_labels[cell].map_or(states.types[best_states[cell]], |label| label - 1)
        };
        let kinds = Vec::from_iter((0..cells.count()).map(kind));
        let as_measured = (&measured_rows[..], cells.compared());
        let profiles = Some(Profiles::new(as_measured, (&kinds, &findings), states, progress)?);
        drop(measured_rows);

        let destination = |cell: usize| {
            let moves = corrects && findings.population_of(cell) == 0;
            moves.then(|| states.nearest_with(first_labels[cell], best_states[cell]))
        };
        let destinations = Vec::from_iter((0..cells.count()).map(destination));
        let offsets = placement::offsets(states, &cells.features, &destinations, progress)?;

        let (keys, features) = (cells.keys.clone(), cells.features.clone());
        Ok((
            Self {
                keys,
                screen,
                neighbour_graph,
                effect,
                is_sorted,
                shifts,
                findings,
                labels,
                profiles,
                features,
                offsets,
            },
            cells,
        ))
    }
}
