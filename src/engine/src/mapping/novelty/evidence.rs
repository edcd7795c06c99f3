//! What a user needs to judge a novel population: the expression of chosen features in the
//! population, and in the nearest known type.

use crate::cell_model::preprocess::Preprocessor;
use crate::compute::simd;
use crate::compute::statistics::means_of;
use crate::compute::statistics::members_of;
use crate::mapping::States;
use crate::mapping::expression::{Columns, Expression};
use crate::mapping::profiles::mean_of;
use crate::{Matrix, Progress, Result, RowMajor};
use ndarray::{Array1, Axis};
use serde::{Deserialize, Serialize};

/// The features and groups of cells that R wants summarised.
#[derive(Deserialize)]
pub struct Question {
    /// Indices among the reference's features, ascending.
    pub features: Vec<usize>,
    /// Each cell's group, from 0. Group 0 is the novel population.
    pub groups: Vec<usize>,
    /// The population's commonest label, from 1, or 0 for none.
    pub label: usize,
}

#[derive(Serialize)]
pub struct Evidence {
    /// [groups + 1, features]: mean rates, or markers' means with the standardisation undone. The
    /// last row is the nearest known type in the reference.
    pub means: Matrix,
    /// [groups, features]: the share of cells in which the feature is not zero. A model keeps no
    /// cells, so there is no row for the reference.
    pub shares: Matrix,
}

pub fn gather(
    (states, preprocessor): (&States, &Preprocessor),
    cells: &Expression,
    Question { features, groups, label }: &Question,
    progress: &Progress,
) -> Result<Evidence> {
    let members = members_of(groups, 0);
    let values = Columns::new(features, states.width).dense(&cells.rows, |x| x, progress)?;
    let mut means = means_of(&values, &members);
    let shares = means_of(&values.mapv_into(|x| f32::from(x != 0.0)), &members);

    let nearest = nearest_states(states, &mean_of(&cells.features, &members[0]), *label);
    let mut known = states.levels(features).select_rows(&nearest);
    if states.scale.has_rates() {
        known.mapv_inplace(f32::exp_m1);
    }
    let sizes = Array1::from_iter(nearest.iter().map(|&state| states.sizes[state] as f32));
    let sums = (known * sizes.view().insert_axis(Axis(1))).sum_axis(Axis(0));
    means.push_row((sums / sizes.sum()).view()).expect("they are equally wide");
    if !states.scale.has_rates() {
        for (mut column, feature) in means.columns_mut().into_iter().zip(features) {
            let slot = preprocessor.selected.binary_search(feature).expect("markers are selected");
            column.mapv_inplace(|x| {
                (preprocessor.centre[slot] + preprocessor.spread[slot] * f64::from(x)) as f32
            });
        }
    }
    Ok(Evidence { means, shares })
}

/// The states with this label or, if there are none, the states of the type nearest to `position`.
fn nearest_states(states: &States, position: &[f32], label: usize) -> Vec<usize> {
    let labelled = |&state: &usize| label > 0 && states.type_labels[states.types[state]] == label;
    let with_label = Vec::from_iter((0..states.count()).filter(labelled));
    if !with_label.is_empty() {
        return with_label;
    }
    let distance = |&state: &usize| {
        simd::squared_distance(states.positions.row_slice(state), position).to_bits()
    };
    let nearest = (0..states.count()).min_by_key(distance).expect("there is a state");
    states.by_type().swap_remove(states.types[nearest])
}
