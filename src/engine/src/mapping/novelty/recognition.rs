//! Checks novel clusters against types that the reference's main batch lacks. Such a type is
//! confounded with the batch that it came in, so the same type from another platform matches it
//! poorly and looks new. Its marker genes survive the batch effect, and identify it.

use super::decision::Cluster;
use crate::mapping::expression::{Columns, Expression, Row};
use crate::mapping::groups::Groups;
use crate::mapping::profiles::{argmax, ranked};
use crate::mapping::{FEWEST_CELLS, States};
use crate::{Matrix, Progress, Result, RowMajor};
use ndarray::{Array1, Axis};
use serde::{Deserialize, Serialize};

/// The number of marker genes of a cluster: the genes that exceed the highest of the main batch's
/// types by the most.
const MARKERS: usize = 10;

/// A cluster that scored as novel, but has the marker genes of a known type.
#[derive(Deserialize, Serialize)]
pub struct Recognised {
    pub cluster: usize,
    /// The first state of the recognised type.
    pub state: usize,
    /// The type's mean rates. They are only needed while the sample is fitted.
    #[serde(skip)]
    pub profile: Row,
    /// The cluster's new novelty, which is below 1: twice the weighted share of its marker genes
    /// that the type lacks.
    novelty: f32,
}

/// Returns the novel clusters that are recognised as known types, and lowers their novelty.
pub(super) fn recognise_confounded(
    clusters: &mut [Cluster],
    (states, cells, groups): (&States, &Expression, &Groups),
    progress: &Progress,
) -> Result<Vec<Recognised>> {
    let mut found = vec![];
    for (at, cluster) in clusters.iter().enumerate().filter(|entry| entry.1.novelty > 1.0) {
        found.extend(recognise(
            states,
            cells,
            (at, groups.cells_of(&cluster.metacells)),
            progress,
        )?);
    }
    found.iter().for_each(|hit| clusters[hit.cluster].novelty = hit.novelty);
    Ok(found)
}

/// Finds the type outside the main batch, if any, that has over half of the cluster's marker gene
/// expression.
fn recognise(
    states: &States,
    cells: &Expression,
    (cluster, members): (usize, Vec<usize>),
    progress: &Progress,
) -> Result<Option<Recognised>> {
    let (candidates, main_types) = candidates_and_main_types(states);
    if candidates.is_empty() {
        return Ok(None);
    }
    let genes = Vec::from_iter(states.features.iter().copied().filter(|&gene| cells.present[gene]));
    let rates = states.type_means(&states.levels(&genes).mapv_into(f32::exp_m1));
    let levels = rates.mapv(f32::ln_1p);
    let ceiling = levels.select_rows(&main_types).fold_axis(Axis(0), 0f32, |top, &x| top.max(x));
    let rises = |levels: Matrix| (levels - &ceiling).mapv_into(|rise| rise.max(0.0));

    let mean = cells.means(&[members], progress)?;
    let observed = rises(Columns::new(&genes, states.width).dense(&mean, f32::ln_1p, progress)?);
    let (observed, known) = (observed.row_slice(0), rises(levels.select_rows(&candidates)));
    let markers = ranked(observed, MARKERS);
    // A marker gene is weighted by how far it exceeds the main batch's types.
    let overlap = |known: &[f32]| -> f32 {
        markers.iter().map(|&gene| observed[gene] * observed[gene].min(known[gene])).sum()
    };
    let shares = Array1::from_iter(known.row_slices().map(overlap)) / overlap(observed);
    let best = argmax(&shares.to_vec());
    Ok((shares[best] > 0.5).then(|| Recognised {
        cluster,
        state: states.by_type()[candidates[best]][0],
        profile: genes
            .iter()
            .map(|&gene| gene as u32)
            .zip(rates.row(candidates[best]).to_vec())
            .collect(),
        novelty: 2.0 * (1.0 - shares[best]),
    }))
}

/// Returns the confounded types that may be recognised, and the main batch's types that marker
/// genes must exceed. Small parts of labels are in neither list, since they are often mislabelled
/// cells of other types. Nor is a type a candidate if the main batch has its label.
fn candidates_and_main_types(states: &States) -> (Vec<usize>, Vec<usize>) {
    let Some(confounded) = &states.confounded_types else { return Default::default() };
    let (labels, sizes, leaders) = (&states.type_labels, states.type_sizes(), states.leaders());
    let is_major =
        |&type_id: &usize| leaders[type_id] == type_id && sizes[type_id] >= 2 * FEWEST_CELLS;
    let (mut candidates, main_types): (Vec<_>, Vec<_>) =
        (0..labels.len()).filter(is_major).partition(|type_id| confounded.contains(type_id));
    candidates.retain(|&type_id| {
        labels[type_id] == 0 || main_types.iter().all(|&at| labels[at] != labels[type_id])
    });
    (candidates, main_types)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mapping::fixtures::*;

    #[test]
    fn a_confounded_type_is_known_by_its_markers_and_another_is_not() {
        let distorted =
            |cell: usize, gene| if cell % 5 == 4 { lab_factor(gene).powi(3) } else { 1.0 };
        let known = genes(600, 1, |cell, gene| mean_count(cell % 5, gene) * distorted(cell, gene));
        let mut states = states(&known, &types(600, 5));
        let found = |states: &States, type_id: usize| {
            let cells = genes(30, 2, |_, gene| mean_count(type_id, gene));
            let found = recognise(states, &cells, (0, Vec::from_iter(0..30)), &Progress::default());
            found.unwrap().map(|found| states.type_labels[states.types[found.state]])
        };
        assert_eq!(found(&states, 4), None);
        states.confounded_types = Some(vec![states.type_labels.len() - 1]);
        assert_eq!([found(&states, 4), found(&states, 5)], [Some(5), None]);
    }
}
