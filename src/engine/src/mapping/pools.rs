//! Overlapping groups of a sample's cells, whose means are what is held against the reference.

use super::neighbourhood::Ties;
use crate::compute::random::Rng;
use crate::compute::{matrix, simd};
use crate::embedding::subsample::keeping_rare;
use crate::graph::neighbours::assign;
use crate::{Matrix, Progress, Result, RowMajor};

/// Each is a centre, its neighbours and theirs, which weigh as about 30 cells would.
pub struct Pools {
    pub members: Vec<Ties>,
    /// For each cell, the pool with the nearest centre.
    pub nearest: Vec<usize>,
}

impl Pools {
    pub fn new(
        points: &Matrix,
        ties: &[Ties],
        most: usize,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Self> {
        let centres = keeping_rare(points, most, rng, progress)?;
        let pool = |&centre: &usize| {
            let onward = |&(cell, weight): &(usize, f32)| {
                ties[cell].iter().map(move |tie| (tie.0, weight * tie.1))
            };
            summed(ties[centre].iter().flat_map(onward).collect())
        };
        let nearest = if centres.len() == points.nrows() {
            centres.clone()
        } else {
            assign(points, &points.select_rows(&centres), progress)?
        };
        Ok(Self { members: centres.iter().map(pool).collect(), nearest })
    }

    pub fn count(&self) -> usize {
        self.members.len()
    }

    /// The pools of the first `count` cells, which are a random few, over their own members alone.
    /// Also returns those members.
    pub fn some(&self, count: usize) -> (Self, Vec<usize>) {
        let mut members =
            Vec::from_iter(self.nearest.iter().take(count).map(|&pool| self.members[pool].clone()));
        let mut cells = Vec::from_iter(members.iter().flatten().map(|tie| tie.0));
        cells.sort_unstable();
        cells.dedup();
        members
            .iter_mut()
            .flatten()
            .for_each(|tie| tie.0 = cells.partition_point(|&cell| cell < tie.0));
        (Self { members, nearest: vec![] }, cells)
    }

    /// [pools, columns], from rows[cells, columns].
    pub fn means(&self, rows: &Matrix, progress: &Progress) -> Result<Matrix> {
        self.blend(rows, &Vec::from_iter(0..rows.nrows()), progress)
    }

    /// [pools, columns]: the weighted mean of `rows[row_of[cell]]`.
    pub fn blend(&self, rows: &Matrix, row_of: &[usize], progress: &Progress) -> Result<Matrix> {
        let blend = |(): &mut (), block: std::ops::Range<usize>, out: &mut [f32]| {
            for (members, out) in self.members[block].iter().zip(out.chunks_exact_mut(rows.ncols()))
            {
                for (row, weight) in
                    summed(members.iter().map(|tie| (row_of[tie.0], tie.1)).collect())
                {
                    simd::vectorised!(simd::add_scaled(out, weight, rows.row_slice(row)));
                }
            }
        };
        matrix::from_blocks((self.count(), rows.ncols()), progress, || (), blend)
    }

    /// Σ weight² · `of(cell)` for each pool: the variance of its mean, from those of its cells.
    pub fn variances(&self, of: impl Fn(usize) -> f32) -> Vec<f32> {
        let total =
            |members: &Vec<(usize, f32)>| members.iter().map(|&(cell, w)| w * w * of(cell)).sum();
        self.members.iter().map(total).collect()
    }
}

/// Adds up the weights of equal keys.
fn summed(mut pairs: Vec<(usize, f32)>) -> Vec<(usize, f32)> {
    pairs.sort_by_key(|pair| pair.0);
    let runs = pairs.chunk_by(|a, b| a.0 == b.0);
    runs.map(|run| (run[0].0, run.iter().map(|pair| pair.1).sum())).collect()
}
