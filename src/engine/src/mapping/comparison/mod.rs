//! Holds a sample's pools against the reference's states: what the sample does to all of them, and
//! what is left over in each.

mod gene_factors;
mod gene_novelty;
pub mod markers;

use super::expression::Expression;
use super::pools::Pools;
use super::{Effect, States};
use crate::{Matrix, Progress, Result};

pub struct Comparison {
    pub effect: Effect,
    /// The reference's features that were compared.
    pub features: Vec<usize>,
    /// How far the effect moves each one's level in the sample's usual cell.
    pub shifts: Vec<f32>,
    /// Each cell's best state.
    pub homes: Vec<usize>,
    /// [pools, features]: the levels of a pool's states, in units.
    pub expected: Matrix,
    /// [pools, features]: how far the pool is from those, beyond what the sample's effect explains.
    pub excess: Matrix,
    /// Each pool's. Above 1 it is unlike the reference.
    pub novelty: Vec<f32>,
}

/// The most pools. Of a few markers, every cell can have its own.
pub fn pool_limit(states: &States) -> usize {
    if states.scale.has_rates() { 600 } else { (2_000_000 / states.features.len()).max(600) }
}

pub fn compare(
    states: &States,
    cells: &Expression,
    pools: &Pools,
    progress: &Progress,
) -> Result<Comparison> {
    if states.scale.has_rates() {
        gene_novelty::judge(
            states,
            &gene_factors::fit(states, cells, pools, progress)?,
            cells,
            pools,
            progress,
        )
    } else {
        markers::compare(states, cells, pools, progress)
    }
}
