//! Novel cells, gathered into populations that can be described.

use super::comparison::{Comparison, markers};
use super::expression::Columns;
use super::pools::Pools;
use super::profiles::{alike, mean_of};
use super::{FEWEST_CELLS, States};
use crate::cell_model::preprocess::principal_axes;
use crate::compute::random::Rng;
use crate::compute::statistics::members_of;
use crate::graph::neighbours::assign;
use crate::{Matrix, Progress, Result, RowMajor};
use ndarray::aview1;
use serde::{Deserialize, Serialize};

/// This many pools are clustered, and the rest join the nearest of them.
const CLUSTERED: usize = 300;

#[derive(Clone, Deserialize, Serialize)]
pub struct Population {
    /// The reference's features that were compared.
    pub features: Vec<usize>,
    /// How far each one's level is from the nearest states', beyond the sample's effect.
    pub excess: Vec<f32>,
    /// Its levels without that effect.
    pub levels: Vec<f32>,
    /// [the sample's own dimensions, up to 3]: the directions in which its cells differ most.
    pub axes: Matrix,
}

/// The populations among the `novel` cells, and each cell's, from 1, or 0 for none.
pub(super) fn find(
    states: &States,
    comparison: &Comparison,
    pools: &Pools,
    points: &Matrix,
    novel: &[usize],
    rng: &mut Rng,
    progress: &Progress,
) -> Result<(Vec<Population>, Vec<usize>)> {
    let (mut populations, mut of_cell) = (vec![], vec![0; points.nrows()]);
    if novel.len() < FEWEST_CELLS {
        return Ok((populations, of_cell));
    }
    let pools_of = |cells: &[usize]| Vec::from_iter(cells.iter().map(|&cell| pools.nearest[cell]));
    let levels_of = |pools: &[usize]| {
        comparison.expected.select_rows(pools) + comparison.excess.select_rows(pools)
    };
    let some = Vec::from_iter(novel.iter().copied().step_by(novel.len().div_ceil(CLUSTERED)));
    let mut group_of = vec![0; some.len()];
    let groups = alike(&levels_of(&pools_of(&some)), states.apart(), progress)?;
    groups
        .iter()
        .enumerate()
        .for_each(|(group, own)| own.iter().for_each(|&at| group_of[at] = group));
    let nearest = assign(&points.select_rows(novel), &points.select_rows(&some), progress)?;

    for own in members_of(&Vec::from_iter(nearest.iter().map(|&at| group_of[at])), groups.len()) {
        let cells = Vec::from_iter(own.iter().map(|&at| novel[at]));
        let excess = mean_of(&comparison.excess, &pools_of(&cells));
        let stands_out = states.scale.has_rates() || markers::stands_out(&excess);
        if cells.len() >= FEWEST_CELLS && stands_out {
            let levels = (aview1(&mean_of(&comparison.expected, &pools_of(&cells))).to_owned()
                + aview1(&excess))
            .to_vec();
            let centred = points.select_rows(&cells) - aview1(&mean_of(points, &cells));
            let read = |block, out: &mut [f32]| out.copy_from_slice(centred.block(block));
            let axes =
                principal_axes(centred.dim(), read, centred.ncols().min(3), 3, rng, progress)?;
            populations.push(Population {
                features: comparison.features.clone(),
                excess,
                levels,
                axes,
            });
            cells.iter().for_each(|&cell| of_cell[cell] = populations.len());
        }
    }
    Ok((populations, of_cell))
}

/// Which of several samples' populations are the same: a number for each, from 0.
pub fn unite(
    states: &States,
    populations: &[Population],
    progress: &Progress,
) -> Result<Vec<usize>> {
    let mut features =
        Vec::from_iter(populations.iter().flat_map(|own| own.features.iter().copied()));
    features.sort_unstable();
    features.dedup();
    let (columns, mut levels) =
        (Columns::new(&features, states.width), Matrix::zeros((populations.len(), features.len())));
    for (row, own) in populations.iter().enumerate() {
        let entries = own.features.iter().map(|&at| at as u32).zip(own.levels.iter().copied());
        columns.scatter(&entries.collect(), |x| x, levels.row_slice_mut(row));
    }
    let mut numbers = vec![0; populations.len()];
    for (number, own) in alike(&levels, states.apart(), progress)?.into_iter().enumerate() {
        own.into_iter().for_each(|at| numbers[at] = number);
    }
    Ok(numbers)
}
