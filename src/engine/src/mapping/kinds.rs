//! The mean profile of each kind of cell, in the reference and in a sample. A *kind* is a label, or
//! in a reference without labels a type. R finds labels' markers and samples' responses from these.

use super::States;
use super::expression::{Columns, Row};
use super::novelty::Findings;
use super::profiles::{Weights, blend};
use crate::compute::parallel;
use crate::compute::statistics::members_of;
use crate::{Matrix, Progress, Result};
use serde::Serialize;

/// A sample's cells as they were measured: genes' rates, or markers' standardised values.
#[derive(Serialize)]
pub struct Profiles {
    /// The reference's features that were compared.
    features: Vec<usize>,
    /// For each kind, the number of cells in its mean.
    sizes: Vec<usize>,
    /// [kinds, features]: the cells' means and variances.
    means: Matrix,
    variances: Matrix,
}

impl Profiles {
    /// `kinds` has each row's. Novel cells are left out of a kind. But if they are over three quarters
    /// of it, the whole type may have responded strongly, and its least novel population is kept.
    pub fn new(
        (rows, features): (&[Row], Vec<usize>),
        (kinds, findings): (&[usize], &Findings),
        states: &States,
        progress: &Progress,
    ) -> Result<Self> {
        let mut members = members_of(kinds, kind_weights(states).len());
        for own in &mut members {
            let (known, novel): (Vec<usize>, Vec<usize>) =
                own.iter().partition(|&&cell| findings.population_of(cell) == 0);
            let closest = novel.iter().min_by_key(|&&cell| findings.novelty[cell].to_bits());
            let kept = closest.filter(|_| 4 * known.len() < own.len());
            let kept = kept.map_or(0, |&cell| findings.population_of(cell));
            own.retain(|&cell| [0, kept].contains(&findings.population_of(cell)));
        }
        let (columns, width) = (Columns::new(&features, states.width), features.len());
        let moments = |own: &Vec<usize>| {
            let mut sums = vec![[0f64; 2]; width];
            for &cell in own {
                columns.visit(&rows[cell], |at, x| {
                    sums[at] = [sums[at][0] + f64::from(x), sums[at][1] + f64::from(x * x)];
                });
            }
            let count = own.len().max(1) as f64;
            let variance = |[sum, squares]: [f64; 2]| {
                (squares - sum * sum / count).max(0.0) / (count - 1.0).max(1.0)
            };
            progress.check().map(|()| {
                Vec::from_iter(sums.into_iter().map(|own| [own[0] / count, variance(own)]))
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

/// [kinds, the states' features]: the same means in the reference.
pub fn reference_means(states: &States) -> Matrix {
    let levels = states.levels(&states.features);
    let means = if states.scale.has_rates() { levels.mapv_into(f32::exp_m1) } else { levels };
    blend(&means, &kind_weights(states))
}

/// Each kind's states, weighted by their sizes.
fn kind_weights(states: &States) -> Vec<Weights> {
    let is_labelled = states.type_labels.iter().any(|&label| label > 0);
    let by_kind = if is_labelled {
        let labels = Vec::from_iter(states.types.iter().map(|&own| states.type_labels[own]));
        members_of(&labels, 1).split_off(1)
    } else {
        states.by_type()
    };
    let weigh = |own: &Vec<usize>| {
        let total: usize = own.iter().map(|&state| states.sizes[state]).sum();
        own.iter().map(|&state| (state, states.sizes[state] as f32 / total as f32)).collect()
    };
    by_kind.iter().map(weigh).collect()
}
