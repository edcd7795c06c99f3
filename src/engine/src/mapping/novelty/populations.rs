//! Novel clusters, gathered into populations that can be described.

use super::Comparison;
use super::decision::Cluster;
use crate::cell_model::preprocess::principal_axes;
use crate::compute::backend::Metric;
use crate::compute::random::Rng;
use crate::compute::simd;
use crate::mapping::Tuning;
use crate::mapping::expression::Columns;
use crate::mapping::groups::Groups;
use crate::mapping::profiles::{blend, linked, mean_of};
use crate::{Matrix, Progress, Result, RowMajor};
use ndarray::aview1;
use serde::{Deserialize, Serialize};

#[derive(Clone, Deserialize, Serialize)]
pub struct Population {
    /// The reference's features that were compared.
    pub features: Vec<usize>,
    /// How far each one's level is from the nearest states', beyond the sample's effect.
    pub excess: Vec<f32>,
    /// [the sample's own dimensions, up to 3]: the directions in which its cells differ most.
    pub axes: Matrix,
}

/// The populations, and each cluster's, from 1, or 0 for none.
pub(super) fn find(
    clusters: &[Cluster],
    comparison: &Comparison,
    (groups, points): (&Groups, &Matrix),
    tuning: &Tuning,
    rng: &mut Rng,
    progress: &Progress,
) -> Result<(Vec<Population>, Vec<usize>)> {
    let mut describe = |members: &[usize]| {
        let metacells =
            Vec::from_iter(members.iter().flat_map(|&at| &clusters[at].metacells).copied());
        let cells = groups.cells_of(&metacells);
        let centred = points.select_rows(&cells) - aview1(&mean_of(points, &cells));
        let read = |block, out: &mut [f32]| out.copy_from_slice(centred.block(block));
        Ok(Population {
            features: comparison.features.clone(),
            excess: blend(&comparison.excess, &[groups.shares_of(&metacells)]).into_values(),
            axes: principal_axes(centred.dim(), read, centred.ncols().min(3), 3, rng, progress)?,
        })
    };
    let novel = Vec::from_iter((0..clusters.len()).filter(|&at| clusters[at].novelty > 1.0));
    let parts = novel.iter().map(|&at| describe(&[at])).collect::<Result<Vec<_>>>()?;
    let (mut populations, mut of_cluster) = (vec![], vec![0; clusters.len()]);
    for same in unite(&parts, tuning, progress)? {
        let members = Vec::from_iter(same.iter().map(|&at| novel[at]));
        populations.push(describe(&members)?);
        members.iter().for_each(|&at| of_cluster[at] = populations.len());
    }
    Ok((populations, of_cluster))
}

/// Rows of excess, at length 1. Losses count half, since any two strangers that are nearest to one type
/// both lack its markers.
pub(super) fn directions(excess: Matrix) -> Matrix {
    Metric::Cosine.prepared(excess.mapv_into(|x| x.max(x / 2.0)))
}

/// Which populations are the same, in one sample or in several: those that differ from the
/// reference in the same direction.
pub fn unite(
    populations: &[Population],
    tuning: &Tuning,
    progress: &Progress,
) -> Result<Vec<Vec<usize>>> {
    if populations.is_empty() {
        return Ok(vec![]);
    }
    let mut features = Vec::from_iter(populations.iter().flat_map(|own| &own.features).copied());
    features.sort_unstable();
    features.dedup();
    let columns = Columns::new(&features, features.last().map_or(0, |last| last + 1));
    let row = |own: &Population| {
        own.features.iter().map(|&at| at as u32).zip(own.excess.clone()).collect()
    };
    let directions =
        directions(columns.dense(&Vec::from_iter(populations.iter().map(row)), |x| x, progress)?);
    let distance = |a, b| 1.0 - simd::dot(directions.row_slice(a), directions.row_slice(b));
    linked(populations.len(), distance, 1.0 - tuning.same_population, progress)
}
