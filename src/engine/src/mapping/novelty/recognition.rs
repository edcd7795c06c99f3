//! A second look at novel clusters. A type that the reference's main batch lacks is confounded with
//! the batch that it came in, so its like from another platform matches it poorly and looks new.
//! Its marker genes survive the batch's effect, and it is recognised by those.

use super::decision::Cluster;
use crate::mapping::expression::{Columns, Expression, Row};
use crate::mapping::groups::Groups;
use crate::mapping::profiles::{argmax, ranked};
use crate::mapping::{FEWEST_CELLS, States};
use crate::{Matrix, Progress, Result, RowMajor};
use ndarray::{Array1, Axis};
use serde::{Deserialize, Serialize};

/// A cluster's markers are this many genes, those that rise furthest above the main batch's types.
const MARKERS: usize = 10;

#[derive(Deserialize, Serialize)]
pub struct Recognised {
    pub cluster: usize,
    /// A state of the type, and the type's mean rates.
    pub state: usize,
    #[serde(skip)]
    pub profile: Row,
    /// The share of the cluster's markers that the type lacks, doubled. It is below 1.
    novelty: f32,
}

/// Lowers the novelty of the clusters that it recognises.
pub(super) fn second_look(
    clusters: &mut [Cluster],
    (states, cells, groups): (&States, &Expression, &Groups),
    progress: &Progress,
) -> Result<Vec<Recognised>> {
    let mut found = vec![];
    for (at, cluster) in clusters.iter().enumerate().filter(|own| own.1.novelty > 1.0) {
        found.extend(recognise(
            states,
            cells,
            (at, groups.cells_of(&cluster.metacells)),
            progress,
        )?);
    }
    found.iter().for_each(|own| clusters[own.cluster].novelty = own.novelty);
    Ok(found)
}

/// The type outside the main batch, if any, that has over half of these cells' markers.
fn recognise(
    states: &States,
    cells: &Expression,
    (cluster, members): (usize, Vec<usize>),
    progress: &Progress,
) -> Result<Option<Recognised>> {
    let (candidates, rivals) = candidates_and_rivals(states);
    if candidates.is_empty() {
        return Ok(None);
    }
    let genes = Vec::from_iter(states.features.iter().copied().filter(|&gene| cells.present[gene]));
    let rates = states.type_means(&states.levels(&genes).mapv_into(f32::exp_m1));
    let levels = rates.mapv(f32::ln_1p);
    let ceiling = levels.select_rows(&rivals).fold_axis(Axis(0), 0f32, |top, &x| top.max(x));
    let rises = |levels: Matrix| (levels - &ceiling).mapv_into(|rise| rise.max(0.0));

    let mean = cells.means(&[members], progress)?;
    let own = rises(Columns::new(&genes, states.width).dense(&mean, f32::ln_1p, progress)?);
    let (own, known) = (own.row_slice(0), rises(levels.select_rows(&candidates)));
    let markers = ranked(own, MARKERS);
    // A marker weighs by how far it rises.
    let overlap = |known: &[f32]| -> f32 {
        markers.iter().map(|&gene| own[gene] * own[gene].min(known[gene])).sum()
    };
    let shares = Array1::from_iter(known.row_slices().map(overlap)) / overlap(own);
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

/// The confounded types that may be recognised, and the main batch's types that markers must rise
/// above. Small parts of labels are neither, since they are often mislabelled cells of other types.
fn candidates_and_rivals(states: &States) -> (Vec<usize>, Vec<usize>) {
    let Some(confounded) = &states.confounded_types else { return Default::default() };
    let (labels, sizes, leaders) = (&states.type_labels, states.type_sizes(), states.leaders());
    let is_major = |&own: &usize| leaders[own] == own && sizes[own] >= 2 * FEWEST_CELLS;
    let (mut candidates, rivals): (Vec<_>, Vec<_>) =
        (0..labels.len()).filter(is_major).partition(|own| confounded.contains(own));
    candidates
        .retain(|&own| labels[own] == 0 || rivals.iter().all(|&at| labels[at] != labels[own]));
    (candidates, rivals)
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
        let found = |states: &States, own: usize| {
            let cells = genes(30, 2, |_, gene| mean_count(own, gene));
            let found = recognise(states, &cells, (0, Vec::from_iter(0..30)), &Progress::default());
            found.unwrap().map(|found| states.type_labels[states.types[found.state]])
        };
        assert_eq!(found(&states, 4), None);
        states.confounded_types = Some(vec![states.type_labels.len() - 1]);
        assert_eq!([found(&states, 4), found(&states, 5)], [Some(5), None]);
    }
}
