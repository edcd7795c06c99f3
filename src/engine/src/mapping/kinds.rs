//! The mean profile of each kind of cell, in the reference and in a sample. A *kind* is a label, or
//! a type if the reference has no labels. R uses the profiles to find each label's marker features,
//! and to compare samples with controls.

use super::States;
use super::expression::{Columns, Row};
use super::novelty::Findings;
use super::profiles::{Weights, blend};
use crate::compute::parallel;
use crate::compute::statistics::members_of;
use crate::{Matrix, Progress, Result};
use serde::Serialize;

/// A summary of each kind in a sample, before the effect is removed. Values are rates for genes,
/// and standardised values for markers.
#[derive(Serialize)]
pub struct KindProfiles {
    /// The reference's features that were compared.
    features: Vec<usize>,
    /// For each kind, the number of cells in its mean.
    sizes: Vec<usize>,
    /// [kinds, features]: the cells' means and variances.
    means: Matrix,
    variances: Matrix,
}

impl KindProfiles {
    /// `kinds` has the kind of each of the `rows`. Novel cells are left out of their kind. But if
    /// they are over three quarters of it, the whole kind may have responded strongly to a
    /// treatment, so the population of its least novel cell is kept.
    pub fn new(
        (rows, features): (&[Row], Vec<usize>),
        (kinds, findings): (&[usize], &Findings),
        states: &States,
        progress: &Progress,
    ) -> Result<Self> {
        let mut members = members_of(kinds, kind_weights(states).len());
        for cells in &mut members {
            let (known, novel): (Vec<usize>, Vec<usize>) =
                cells.iter().partition(|&&cell| findings.population_of(cell) == 0);
            let closest = novel.iter().min_by_key(|&&cell| findings.novelty[cell].to_bits());
            let kept = closest.filter(|_| 4 * known.len() < cells.len());
            let kept = kept.map_or(0, |&cell| findings.population_of(cell));
            cells.retain(|&cell| [0, kept].contains(&findings.population_of(cell)));
        }
        let (columns, width) = (Columns::new(&features, states.width), features.len());
        let moments = |cells: &Vec<usize>| {
            let mut sums = vec![[0f64; 2]; width];
            for &cell in cells {
                columns.visit(&rows[cell], |at, x| {
                    sums[at] = [sums[at][0] + f64::from(x), sums[at][1] + f64::from(x * x)];
                });
            }
            let count = cells.len().max(1) as f64;
            let variance = |[sum, squares]: [f64; 2]| {
                (squares - sum * sum / count).max(0.0) / (count - 1.0).max(1.0)
            };
            progress.check().map(|()| {
                Vec::from_iter(sums.into_iter().map(|pair| [pair[0] / count, variance(pair)]))
            })
        };
        let found = parallel::try_map(members.iter(), moments)?;
        let part = |which: usize| {
            Matrix::from_shape_fn((found.len(), width), |(kind, at)| found[kind][at][which] as f32)
        };
        Ok(Self {
            sizes: members.iter().map(Vec::len).collect(),
            means: part(0),
            variances: part(1),
            features,
        })
    }
}

/// [kinds, the states' features]: each kind's mean rates or standardised markers in the reference.
pub fn reference_means(states: &States) -> Matrix {
    let levels = states.levels(&states.features);
    let means = if states.scale.has_rates() { levels.mapv_into(f32::exp_m1) } else { levels };
    blend(&means, &kind_weights(states))
}

/// Each kind's states, weighted by their sizes.
fn kind_weights(states: &States) -> Vec<Weights> {
    let is_labelled = states.type_labels.iter().any(|&label| label > 0);
    let by_kind = if is_labelled {
        let labels = Vec::from_iter(states.types.iter().map(|&at| states.type_labels[at]));
        members_of(&labels, 1).split_off(1)
    } else {
        states.by_type()
    };
    let weigh = |group: &Vec<usize>| {
        let total: usize = group.iter().map(|&state| states.sizes[state]).sum();
        group.iter().map(|&state| (state, states.sizes[state] as f32 / total as f32)).collect()
    };
    by_kind.iter().map(weigh).collect()
}
