//! Merges novel clusters that differ from the reference in the same way into *populations*, and
//! describes each population.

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

/// The most principal axes that a population keeps, for laying out its cells on the map.
pub const AXES: usize = 3;
/// Passes of the randomised PCA that finds the axes.
const PCA_PASSES: usize = 3;

#[derive(Clone, Deserialize, Serialize)]
pub struct Population {
    /// The reference's features that were compared.
    pub features: Vec<usize>,
    /// For each of `features`, the population's level minus the level expected from the reference,
    /// after allowing for the sample's effect.
    pub excess: Vec<f32>,
    /// [dimensions of the sample's neighbour graph, up to 3]: the population's principal axes.
    pub axes: Matrix,
}

/// Returns the populations, and each cluster's population, from 1, or 0 for none.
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
            axes: principal_axes(
                centred.dim(),
                read,
                centred.ncols().min(AXES),
                PCA_PASSES,
                rng,
                progress,
            )?,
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

/// Scales each row of `excess` to unit length. Negative values count half, since any two novel
/// populations that are nearest to one type both lack its markers.
pub(super) fn directions(excess: Matrix) -> Matrix {
    Metric::Cosine.prepared(excess.mapv_into(|x| x.max(x / 2.0)))
}

/// Groups the populations, of one sample or of several, that differ from the reference in the same
/// direction. Returns the indices in each group.
pub fn unite(
    populations: &[Population],
    tuning: &Tuning,
    progress: &Progress,
) -> Result<Vec<Vec<usize>>> {
    if populations.is_empty() {
        return Ok(vec![]);
    }
    let mut features =
        Vec::from_iter(populations.iter().flat_map(|population| &population.features).copied());
    features.sort_unstable();
    features.dedup();
    let columns = Columns::new(&features, features.last().map_or(0, |last| last + 1));
    let row = |population: &Population| {
        population.features.iter().map(|&at| at as u32).zip(population.excess.clone()).collect()
    };
    let directions =
        directions(columns.dense(&Vec::from_iter(populations.iter().map(row)), |x| x, progress)?);
    let distance = |a, b| 1.0 - simd::dot(directions.row_slice(a), directions.row_slice(b));
    linked(populations.len(), distance, 1.0 - tuning.same_population, progress)
}
