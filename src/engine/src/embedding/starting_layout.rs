//! Starting layouts: PCA, Isomap, random or given. A map inherits its large-scale arrangement from
//! its starting layout.

use crate::cell_model::preprocess::{PASSES, principal_axes};
use crate::compute::random::Rng;
use crate::compute::{matrix, simd};
use crate::graph::neighbours::Neighbours;
use crate::{Matrix, Progress, Result, RowMajor};
use nalgebra::DMatrix;
use serde::Deserialize;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

/// The number of cells from which Isomap measures shortest paths.
const LANDMARKS: usize = 32;
/// Isomap's paths follow only this many of each cell's neighbours. More would add shortcuts across
/// the manifold.
const PATH_NEIGHBOURS: usize = 10;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(test, derive(Default))]
pub enum Start {
    #[cfg_attr(test, default)]
    Pca,
    Isomap,
    Random,
    /// [cells, components]
    Given(Matrix),
}

impl Start {
    /// Returns [cells, count] coordinates, on an arbitrary scale. PCA needs `features`, and Isomap
    /// needs `neighbours`.
    pub fn layout(
        &self,
        (cells, count): (usize, usize),
        features: Option<&Matrix>,
        neighbours: Option<&Neighbours>,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Matrix> {
        match self {
            Self::Pca => {
                principal_components(features.expect("PCA has features"), count, rng, progress)
            }
            Self::Isomap => {
                isomap(neighbours.expect("Isomap has neighbours"), features, count, progress)
            }
            Self::Random => Ok(matrix::normal(cells, count, rng)),
            Self::Given(layout) => Ok(layout.clone()),
        }
    }
}

/// [cells, count]: the leading principal components of `features`, which are already centred.
/// Columns beyond the number of features are zero.
fn principal_components(
    features: &Matrix,
    count: usize,
    rng: &mut Rng,
    progress: &Progress,
) -> Result<Matrix> {
    let read = |block: Range<usize>, out: &mut [f32]| out.copy_from_slice(features.block(block));
    let shape = (features.nrows(), features.ncols());
    let axes = principal_axes(shape, read, count.min(features.ncols()), PASSES, rng, progress)?;
    let axes = Matrix::from_shape_fn((axes.nrows(), count), |(row, col)| {
        *axes.row_slice(row).get(col).unwrap_or(&0.0)
    });
    let mut scores = Matrix::zeros((features.nrows(), count));
    simd::product(features.view(), axes.view(), scores.values_mut());
    Ok(scores)
}

/// Landmark Isomap: classical multidimensional scaling of the path lengths between landmarks. Every
/// cell is then placed by its path lengths to the landmarks.
fn isomap(
    neighbours: &Neighbours,
    features: Option<&Matrix>,
    count: usize,
    progress: &Progress,
) -> Result<Matrix> {
    let (landmarks, mut lengths) = paths_from_landmarks(neighbours, progress)?;
    // A missing path is given the longest path's length plus the straight-line distance, or twice
    // the longest path's length if there are no features.
    let longest = lengths
        .values()
        .iter()
        .filter(|length| length.is_finite())
        .fold(1e-10, |a: f32, &b| a.max(b));
    for (&landmark, mut lengths) in landmarks.iter().zip(lengths.rows_mut()) {
        for (cell, length) in lengths.iter_mut().enumerate() {
            let straight = |x: &Matrix| {
                simd::squared_distance(x.row_slice(cell), x.row_slice(landmark)).sqrt()
            };
            let known = if length.is_finite() {
                *length
            } else {
                longest + features.map_or(longest, straight)
            };
            *length = (known / longest).powi(2);
        }
    }

    let size = landmarks.len();
    let between = |i: usize, j: usize| f64::from(lengths[[i, landmarks[j]]]);
    let centring = DMatrix::from_fn(size, size, |i, j| f64::from(i == j) - 1.0 / size as f64);
    let eigen =
        (&centring * DMatrix::from_fn(size, size, between) * &centring * -0.5).symmetric_eigen();
    let mut order = Vec::from_iter((0..size).filter(|&axis| eigen.eigenvalues[axis] > 1e-6));
    order.sort_by(|&a, &b| eigen.eigenvalues[b].total_cmp(&eigen.eigenvalues[a]));
    let weight = |landmark, axis: usize| {
        -0.5 * eigen.eigenvectors[(landmark, axis)] / eigen.eigenvalues[axis].sqrt()
    };
    let axes = Matrix::from_shape_fn((size, count), |(landmark, rank)| {
        order.get(rank).map_or(0.0, |&axis| weight(landmark, axis) as f32)
    });
    let mut layout = Matrix::zeros((lengths.ncols(), count));
    simd::product(lengths.t(), axes.view(), layout.values_mut());
    Ok(layout)
}

/// Returns the landmarks, and their shortest path lengths as [landmarks, cells], by Dijkstra's
/// algorithm. Each landmark is the cell furthest from the earlier landmarks, so every connected
/// component of the graph gets one, unless there are more components than landmarks.
fn paths_from_landmarks(
    neighbours: &Neighbours,
    progress: &Progress,
) -> Result<(Vec<usize>, Matrix)> {
    let cells = neighbours.squared_distances.nrows();
    let mut edges = vec![vec![]; cells];
    for (cell, distances) in neighbours.squared_distances.row_slices().enumerate() {
        for (&other, distance) in neighbours.of(cell).iter().zip(distances).take(PATH_NEIGHBOURS) {
            edges[cell].push((other, distance.sqrt()));
            edges[other as usize].push((cell as u32, distance.sqrt()));
        }
    }
    let mut lengths = Matrix::from_shape_fn((LANDMARKS.min(cells), cells), |_| f32::INFINITY);
    let (mut landmarks, mut nearest) = (vec![], vec![f32::INFINITY; cells]);
    for lengths in lengths.values_mut().chunks_mut(cells) {
        let landmark = (0..cells).max_by_key(|&cell| nearest[cell].to_bits()).unwrap_or(0);
        landmarks.push(landmark);
        lengths[landmark] = 0.0;
        // Floats that are not negative sort in the same order as their bits.
        let mut frontier = BinaryHeap::from([Reverse((0, landmark))]);
        while let Some(Reverse((bits, cell))) = frontier.pop() {
            let length = lengths[cell];
            nearest[cell] = nearest[cell].min(length);
            for &(other, step) in edges[cell].iter().filter(|_| bits == length.to_bits()) {
                if length + step < lengths[other as usize] {
                    lengths[other as usize] = length + step;
                    frontier.push(Reverse(((length + step).to_bits(), other as usize)));
                }
            }
            progress.check()?;
        }
    }
    Ok((landmarks, lengths))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compute::backend::Cpu;
    use crate::compute::random;
    use crate::testing::{assert_close, blobs};

    fn isomap_of(points: &Matrix, features: Option<&Matrix>, count: usize) -> Matrix {
        let (rng, progress) = (&mut random::seeded(1), &Progress::default());
        let neighbours = Neighbours::among(&Cpu, points, 10, 1.0, rng, progress).unwrap();
        isomap(&neighbours, features, count, progress).unwrap().standardised(1.0)
    }

    #[test]
    fn isomap_unrolls_a_helix_to_its_length() {
        let along = Matrix::from_shape_fn((600, 1), |(row, _)| row as f32 / 40.0);
        let helix = Matrix::from_shape_fn((600, 3), |(row, axis)| {
            let angle = along.values()[row];
            [angle.cos(), angle.sin(), 0.1 * angle][axis]
        });
        let correlation = simd::dot(
            &isomap_of(&helix, None, 1).into_values(),
            &along.standardised(1.0).into_values(),
        ) / 600.0;
        assert_close(correlation.abs(), 1.0, 1e-4);
    }

    #[test]
    fn isomap_keeps_unconnected_clusters_apart() {
        let points = blobs(300, 10, 3, 1);
        for features in [None, Some(&points)] {
            let layout = isomap_of(&points, features, 2);
            let gap = |a: usize, b: usize| {
                simd::squared_distance(layout.row_slice(a), layout.row_slice(b))
            };
            assert!((3..300).all(|cell| gap(cell, cell % 3) < gap(cell, (cell + 1) % 3)));
        }
    }
}
