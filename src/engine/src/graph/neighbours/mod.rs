//! Nearest neighbours. Small data is searched exhaustively. Large data is split into k-means
//! regions (an inverted file), and a query scans only the nearest few, as many as a brute-force
//! check on the data itself shows are needed.

mod index;
mod kmeans;
mod regions;
mod shortlist;

pub use index::{Index, Partition, USUAL_RECALL};
pub use kmeans::{assign, kmeans};
pub use regions::{Nearest, Regions};
pub(crate) use shortlist::Shortlist;

use crate::compute::backend::Backend;
use crate::compute::random::{self, Rng};
use crate::{Matrix, Progress, Result, RowMajor};
use serde::Deserialize;

/// Each query's neighbours, nearest first; ties go to the lower index.
#[derive(Deserialize)]
pub struct Neighbours {
    /// [queries, k]
    pub indices: Vec<u32>,
    /// [queries, k]
    pub squared_distances: Matrix,
}

impl Neighbours {
    /// Finds the `k` nearest other points of each point. The search may be approximate, and then
    /// aims to find the share `recall` of the true neighbours.
    pub fn among<B: Backend>(
        backend: &B,
        points: &Matrix,
        k: usize,
        recall: f32,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Self> {
        progress.begin("neighbours", points.nrows());
        // Backends use different amounts of random numbers here. A forked generator keeps all later
        // draws the same on every backend.
        let rng = &mut random::fork(rng);
        let found = if B::PREFERS_BRUTE_FORCE {
            let (indices, squared_distances) = backend.nearest(points, k + 1, progress)?;
            Self { indices, squared_distances }
        } else {
            let partition = Partition::new(points, k + 1, recall, rng, progress)?;
            let index = Index::new(points, &partition, k + 1);
            index.search_from(points, &partition.assignments, progress)?
        };
        let mut among = Self {
            indices: vec![0; points.nrows() * k],
            squared_distances: Matrix::zeros((points.nrows(), k)),
        };
        among.take_from(&found, 0..points.nrows());
        Ok(among)
    }

    /// Replaces the neighbours of the `chosen` points with those from an exhaustive search.
    pub fn make_exact(
        &mut self,
        points: &Matrix,
        chosen: &[usize],
        progress: &Progress,
    ) -> Result<()> {
        if !chosen.is_empty() {
            progress.begin("neighbours", chosen.len());
            let index =
                Index::new(points, &Partition::whole(points), self.squared_distances.ncols() + 1);
            self.take_from(
                &index.search(&points.select_rows(chosen), progress)?,
                chosen.iter().copied(),
            );
        }
        Ok(())
    }

    /// Copies the neighbours of `points` from `found`, and drops each point from its own list.
    /// `found` has one row for each of `points`, with k + 1 neighbours to allow for that.
    fn take_from(&mut self, found: &Self, points: impl Iterator<Item = usize>) {
        let k = self.squared_distances.ncols();
        for (query, point) in points.enumerate() {
            let candidates = found.of(query).iter().zip(found.squared_distances.row_slice(query));
            let others = candidates.filter(|&(&index, _)| index as usize != point);
            for (at, (&index, &distance)) in (point * k..(point + 1) * k).zip(others) {
                (self.indices[at], self.squared_distances.values_mut()[at]) = (index, distance);
            }
        }
    }

    pub fn of(&self, query: usize) -> &[u32] {
        let k = self.squared_distances.ncols();
        &self.indices[query * k..][..k]
    }
}
