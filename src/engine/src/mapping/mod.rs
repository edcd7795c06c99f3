//! Maps a new sample onto a reference. [`SampleFit::new`] takes a subsample, the *fitted cells*,
//! through the stages below. [`SampleFit::apply`] then places, labels and scores all the cells.
//!
//! ```text
//! reference   what a model keeps: states, and a classifier (labeller) for each label column
//! screen      quality control: artefacts are set aside before they can affect the fit
//! groups      the sample's own neighbours, metacells and tree of clusters
//! effect      the sample's batch effect: a factor per gene, or a curve per marker
//! novelty     evidence per metacell, a decision per cluster, and populations
//! labels      label probabilities, from the cells with the effect removed
//! kinds       each label's mean profile, as it was measured
//! placement   each cell's correction in the model's features, and islands for novel populations
//! ```
//!
//! These terms are used throughout:
//!
//! - The *reference's features* are all its input columns. The *model's features* are what the
//!   preprocessor makes of them, usually principal components.
//! - Counts and log counts are *genes*, and are compared as *rates*: counts per 10,000. Any other
//!   input, such as a cytometry panel, is *markers*, and is compared as standardised values.
//! - A *level* is log(1 + rate) for a gene, and the standardised value for a marker.
//! - A *state* is a small k-means cluster of reference cells, kept as its mean profile. A *type* is
//!   a group of similar states within one label.
//! - A marker's *unit* is about its standard deviation within a state.
//! - A *sorted* sample is nearly all of one type, as after cell sorting.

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
use kinds::KindProfiles;
use labels::Labels;
use novelty::Findings;
use reference::labeller::Labeller;
pub use reference::states::States;
use screen::Screen;
use serde::{Deserialize, Serialize};
pub use tuning::Tuning;

/// A sample with fewer cells is too small to estimate an effect from, and is not corrected.
const FEWEST_TO_CORRECT: usize = 10;

/// What is learned about one sample. Per-cell fields cover the fitted cells, by ascending key.
#[derive(Deserialize, Serialize)]
pub struct SampleFit {
    keys: Vec<f64>,
    screen: Screen,
    neighbour_graph: NeighbourGraph,
    effect: Effect,
    /// For genes, whether the sample's effective number of types is below 2. Its effect is then
    /// confounded with its cell type.
    is_sorted: bool,
    shifts: effect::EffectSizes,
    findings: Findings,
    labels: Labels,
    /// The mean profiles are only reported, so R does not send them back.
    #[serde(skip_deserializing)]
    profiles: Option<KindProfiles>,
    /// [cells, the model's features], as measured.
    features: Matrix,
    /// [cells, the model's features]: what to subtract from `features` to remove the effect.
    offsets: Matrix,
}

impl SampleFit {
    /// There must be at least one cell, and the cells must be sorted by key, so that the order of
    /// the input cannot matter. Also returns the cells, without doublets and unstained markers, and
    /// with the effect removed from their rows. The cells of a cluster that was recognised as a
    /// known type have that type's mean profile as their rows.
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
        let shifts = effect::EffectSizes::new(states, &comparison.features, &means, progress)?;
        let sample = (&groups, &neighbour_graph.points);
        let findings = Findings::new(&comparison, sample, (states, &cells), tuning, rng, progress)?;
        // A recognised cluster matched its type poorly because of a batch effect, which would
        // mislead the labellers too. So its cells are given the type's mean profile.
        let mut best_states = comparison.best_states;
        for (cell, &cluster) in findings.clusters.iter().enumerate() {
            if let Some(recognised) = findings.recognised(cluster) {
                (best_states[cell], cells.rows[cell]) =
                    (recognised.state, recognised.profile.clone());
            }
        }

        progress.begin("labelling", cells.count());
        let labels =
            Labels::new((states, labellers), &cells, &groups.neighbours, tuning, progress)?;

        let first_labels = Vec::from_iter(
            (0..cells.count()).map(|cell| labels.first_label(cell, &groups.neighbours[cell])),
        );
        let kind = |cell: usize| {
            first_labels[cell].map_or(states.types[best_states[cell]], |label| label - 1)
        };
        let kinds = Vec::from_iter((0..cells.count()).map(kind));
        let as_measured = (&measured_rows[..], cells.compared());
        let profiles = Some(KindProfiles::new(as_measured, (&kinds, &findings), states, progress)?);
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
