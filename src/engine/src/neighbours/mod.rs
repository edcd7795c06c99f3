//! Nearest neighbours. Small data is searched exhaustively. Large data is split into k-means
//! cells (an inverted file), and a query scans only the nearest few, as many as a brute-force
//! check on the data itself shows are needed.

mod index;
mod kmeans;
mod shortlist;

pub use index::Index;
pub use kmeans::{assign, kmeans};

use crate::backend::Backend;
use crate::random::{self, Rng};
use crate::{Matrix, Progress, Result};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Metric {
    Euclidean,
    Cosine,
}

impl Metric {
    /// Rescales rows so that Euclidean distance ranks them as this metric does.
    pub fn prepare(self, values: &mut [f32], dims: usize) {
        if self == Self::Cosine {
            for row in values.chunks_exact_mut(dims) {
                let norm = crate::simd::dot(row, row).sqrt();
                crate::simd::scale(row, 1.0 / norm.max(f32::MIN_POSITIVE));
            }
        }
    }

    pub fn prepared(self, mut points: Matrix) -> Matrix {
        self.prepare(&mut points.values, points.cols);
        points
    }
}

/// Each query's neighbours, nearest first; ties go to the lower index.
pub struct Neighbours {
    /// [queries, k]
    pub indices: Vec<u32>,
    /// [queries, k]
    pub squared_distances: Matrix,
}

impl Neighbours {
    /// The `k` nearest other points of each point.
    pub fn among<B: Backend>(
        backend: &B,
        points: &Matrix,
        k: usize,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Self> {
        progress.begin("neighbours", points.rows);
        // Forked, since backends draw different amounts and all that follows should be the same.
        let found = backend.nearest(points, k + 1, &mut random::fork(rng), progress)?;
        let mut indices = Vec::with_capacity(points.rows * k);
        let mut distances = Vec::with_capacity(points.rows * k);
        for (point, row) in found.squared_distances.iter_rows().enumerate() {
            let others = found.of(point).iter().zip(row).filter(|&(&i, _)| i as usize != point);
            for (&index, &distance) in others.take(k) {
                indices.push(index);
                distances.push(distance);
            }
        }
        Ok(Self { indices, squared_distances: Matrix::new(points.rows, k, distances) })
    }

    pub fn of(&self, query: usize) -> &[u32] {
        let k = self.squared_distances.cols;
        &self.indices[query * k..][..k]
    }
}
