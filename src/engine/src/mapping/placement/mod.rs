//! Each cell's *offset*: what to subtract from its model features to align it with the reference.
//!
//! The cells of each type move together onto the states that they were matched to. With up to 32
//! features they also take on the type's covariance. Novel cells have no states to move to, and get
//! the mean offset of the other cells.

pub mod islands;

use super::States;
use super::profiles::mean_of;
use crate::compute::matrix::{self, View};
use crate::compute::simd::{self, math};
use crate::compute::statistics::members_of;
use crate::{Matrix, Progress, Result, RowMajor};
use nalgebra::DMatrix;
use ndarray::{Array1, aview1};

/// Rounds of moving a type's centre towards the states that are nearest to its cells.
const ROUNDS: usize = 4;

/// Returns the offsets, [cells, features]. `matched_states` has each cell's state, or `None` for a
/// cell that is novel or is not to be corrected.
pub fn offsets(
    states: &States,
    features: &Matrix,
    matched_states: &[Option<usize>],
    progress: &Progress,
) -> Result<Matrix> {
    let (by_type, dims) = (states.by_type(), features.ncols());
    let types = Vec::from_iter(
        matched_states.iter().map(|state| state.map_or(by_type.len(), |state| states.types[state])),
    );
    let mut members = members_of(&types, by_type.len() + 1);
    let novel = members.pop().unwrap_or_default();

    let mut offsets = Matrix::zeros(features.dim());
    for (type_id, cells) in members.iter().enumerate().filter(|(_, cells)| !cells.is_empty()) {
        let points = features.select_rows(cells);
        let mut moved = &points - &aview1(&mean_of(features, cells));
        if let Some(covariances) = &states.covariances {
            let (centred, wanted) =
                (moved.clone(), matrix::view(covariances.row_slice(type_id), dims, dims));
            simd::product(centred.view(), transport(&centred, wanted).view(), moved.values_mut());
        }
        let matched = Vec::from_iter(cells.iter().filter_map(|&cell| matched_states[cell]));
        let mut centre = Array1::from(mean_of(&states.positions, &matched));
        let positions = states.positions.select_rows(&by_type[type_id]);
        for _ in 0..ROUNDS {
            centre = targets(&(&moved + &centre), &positions).centre_and_spread().0.into();
            progress.check()?;
        }
        for (&cell, offset) in cells.iter().zip((points - moved - centre).rows()) {
            offsets.row_mut(cell).assign(&offset);
        }
    }
    let common = mean_of(&offsets, &members.concat());
    novel.iter().for_each(|&cell| offsets.row_slice_mut(cell).copy_from_slice(&common));
    Ok(offsets)
}

/// For each point, the mean of the `positions`, weighted by a Gaussian of their distance from it.
fn targets(points: &Matrix, positions: &Matrix) -> Matrix {
    let mut weights = Matrix::zeros((points.nrows(), positions.nrows()));
    simd::squared_distances(points.view(), positions.t(), weights.values_mut());
    for row in weights.values_mut().chunks_exact_mut(positions.nrows()) {
        // The variance per feature is estimated from the distance to the nearest position.
        let variance =
            row.iter().copied().fold(f32::MAX, f32::min).max(1e-12) / points.ncols() as f32;
        simd::scale(row, -0.5 / variance);
        math::softmax(row);
    }
    let mut targets = Matrix::zeros(points.dim());
    simd::product(weights.view(), positions.view(), targets.values_mut());
    targets
}

/// The optimal transport map between Gaussians: the linear map that gives `centred` points the
/// `wanted` covariance and moves them least. It is limited to doubling or halving any direction.
fn transport(centred: &Matrix, wanted: View) -> Matrix {
    let (count, dims) = centred.dim();
    let points = DMatrix::from_row_slice(count, dims, centred.values()).cast::<f64>();
    let wanted = DMatrix::from_fn(dims, dims, |i, j| f64::from(wanted[[i, j]]));
    let wanted =
        &wanted + DMatrix::identity(dims, dims) * (0.01 * wanted.trace() / dims as f64 + 1e-9);
    // The points' covariance is shrunk towards the wanted one, as if by `dims` more points.
    let observed = (points.tr_mul(&points) + &wanted * dims as f64) / (count + dims) as f64;
    let apply = |matrix: DMatrix<f64>, function: &dyn Fn(f64) -> f64| {
        let mut eigen = matrix.symmetric_eigen();
        eigen.eigenvalues.apply(|value| *value = function(value.max(1e-24)));
        eigen.recompose()
    };
    let (root, inverse_root) =
        (apply(observed.clone(), &f64::sqrt), apply(observed, &|x| x.powf(-0.5)));
    let map = &inverse_root * apply(&root * wanted * &root, &f64::sqrt) * &inverse_root;
    let map = apply(map, &|stretch| stretch.clamp(0.5, 2.0));
    Matrix::from_shape_fn((dims, dims), |at| map[at] as f32)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compute::random;
    use crate::mapping::fixtures::{panel, panel_states, types};
    use crate::testing::assert_close;

    #[test]
    fn each_type_moves_onto_its_states_and_novel_cells_follow_the_rest() {
        let (states, types) = (panel_states(), types(1000, 5));
        let cells = panel(&types, 2, |_, x| x);
        let moved = Matrix::from_shape_fn(cells.features.dim(), |at| {
            cells.features[at] + types[at.0] as f32
        });
        let state =
            |&type_id: &usize| (type_id < 4).then(|| states.nearest_with(Some(type_id + 1), 0));
        let matched_states = Vec::from_iter(types.iter().map(state));
        let offsets = offsets(&states, &moved, &matched_states, &Progress::default()).unwrap();
        for (members, wanted) in members_of(&types, 0).iter().zip([0.0, 1.0, 2.0, 3.0, 1.5]) {
            assert!(mean_of(&offsets, members).iter().all(|offset| (offset - wanted).abs() < 0.2));
        }
    }

    #[test]
    fn transport_gives_points_the_wanted_covariance_within_its_limit() {
        let points = matrix::normal(20_000, 2, &mut random::seeded(1));
        let moved_covariance = |wanted: &[f32]| {
            let map = transport(&points, matrix::view(wanted, 2, 2));
            let mut moved = Matrix::zeros(points.dim());
            simd::product(points.view(), map.view(), moved.values_mut());
            [(0, 0), (0, 1), (1, 1)].map(|(i, j)| (&moved.column(i) * &moved.column(j)).sum() / 2e4)
        };
        for (wanted, expected) in
            [([2.0, 0.6, 0.6, 0.7], [2.0, 0.6, 0.7]), ([25.0, 0.0, 0.0, 0.01], [4.0, 0.0, 0.25])]
        {
            for (found, expected) in moved_covariance(&wanted).into_iter().zip(expected) {
                assert_close(found, expected, 0.04);
            }
        }
    }
}
