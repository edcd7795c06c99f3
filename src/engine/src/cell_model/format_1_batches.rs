//! Fits a new batch for models saved in format 1 (docs/model-format.md), whose results must not
//! change. The batch's *landmarks*, its k-means centres, are paired with their mutual nearest
//! neighbours among the reference's. They move by the pairs' smoothed differences, and this
//! repeats. The method can pull any cell type onto any other.

use super::batch_correction::{BatchCorrection, Shift};
use crate::compute::random::{self, Rng};
use crate::compute::simd::{self, math};
use crate::compute::statistics::members_of;
use crate::graph::neighbours::kmeans;
use crate::{Matrix, Progress, Result, RowMajor};

const CELLS_PER_LANDMARK: usize = 4;
const MAX_LANDMARKS: usize = 500;
/// The most cells that landmarks are averaged from.
const MAX_CELLS: usize = 10_000;
/// The share of landmarks that count as one landmark's neighbours.
const NEIGHBOUR_SHARE: f32 = 0.05;
const ROUNDS: usize = 8;
/// Each landmark also follows the batch's mean shift, with the weight of this many pairs.
const SHRINKAGE: f32 = 3.0;

impl BatchCorrection {
    /// Returns a copy with the known shifts, followed by one for each new batch in `batches`.
    pub fn extended(
        &self,
        features: &Matrix,
        batches: &[usize],
        progress: &Progress,
    ) -> Result<Self> {
        let reference = self.landmarks.as_ref().expect("the model is in format 1");
        let mut extended = self.clone();
        for mut cells in members_of(batches, 0).into_iter().skip(self.shifts.len()) {
            // A fixed order and seed make the shift a function of the set of cells alone.
            cells.sort_by_cached_key(|&cell| {
                Vec::from_iter(features.row_slice(cell).iter().map(|x| x.to_bits()))
            });
            let centres = landmarks(features, &cells, &mut random::seeded(0), progress)?;
            extended.shifts.push(fit_shift(centres, reference, progress)?);
        }
        Ok(extended)
    }
}

fn landmarks(
    features: &Matrix,
    cells: &[usize],
    rng: &mut Rng,
    progress: &Progress,
) -> Result<Matrix> {
    let sample: Vec<_> =
        random::choose(rng, cells.len(), MAX_CELLS).into_iter().map(|i| cells[i]).collect();
    let count = sample.len().div_ceil(CELLS_PER_LANDMARK).min(MAX_LANDMARKS);
    kmeans(&features.select_rows(&sample), count, rng, progress)
}

fn fit_shift(centres: Matrix, reference: &Matrix, progress: &Progress) -> Result<Shift> {
    let (count, dims) = (centres.nrows(), centres.ncols());
    let spacing = distances(&centres, &centres);
    let bandwidths = radii(&spacing, NEIGHBOUR_SHARE);
    let mut nearest = radii(&spacing, 0.0);
    nearest.sort_by(f32::total_cmp);

    let mut aligned = centres.clone();
    for _ in 0..ROUNDS {
        let pairs = mutual_differences(&aligned, reference);
        for (landmark, position) in aligned.values_mut().chunks_mut(dims).enumerate() {
            let weight = |other: usize| {
                math::exp(-spacing[[landmark, other]] / bandwidths[landmark])
                    + SHRINKAGE / pairs.len() as f32
            };
            let total: f32 = pairs.iter().map(|(other, _)| weight(*other)).sum();
            for (other, difference) in &pairs {
                simd::add_scaled(position, -weight(*other) / total, difference);
            }
        }
        progress.check()?;
    }
    let offsets =
        Matrix::from_shape_fn((count, dims), |(i, dim)| centres[[i, dim]] - aligned[[i, dim]]);
    Ok(Shift { centres, offsets, squared_width: nearest[count / 2] / 2.0 })
}

/// Returns the index of each of the batch's landmarks that has mutual neighbours in the reference,
/// with its difference from their mean. The closest pair is always mutual, so the result is never
/// empty.
fn mutual_differences(batch: &Matrix, reference: &Matrix) -> Vec<(usize, Vec<f32>)> {
    let between = distances(batch, reference);
    let (outward, inward) =
        (radii(&between, NEIGHBOUR_SHARE), radii(&between.transposed(), NEIGHBOUR_SHARE));
    let difference = |landmark: usize| {
        let mutual =
            |&other: &usize| between[[landmark, other]] <= outward[landmark].min(inward[other]);
        let partners: Vec<usize> = (0..reference.nrows()).filter(mutual).collect();
        let mean = reference.select_rows(&partners).column_means();
        let difference =
            batch.row_slice(landmark).iter().zip(mean).map(|(x, mean)| x - mean as f32);
        (!partners.is_empty()).then(|| (landmark, difference.collect()))
    };
    (0..batch.nrows()).filter_map(difference).collect()
}

fn distances(a: &Matrix, b: &Matrix) -> Matrix {
    let mut squared = Matrix::zeros((a.nrows(), b.nrows()));
    simd::squared_distances(a.view(), b.t(), squared.values_mut());
    squared
}

/// For each row, returns the squared distance that takes in the nearest `share` of its entries, and
/// at least two of them.
fn radii(squared_distances: &Matrix, share: f32) -> Vec<f32> {
    let rank = ((share * squared_distances.ncols() as f32) as usize)
        .max(1)
        .min(squared_distances.ncols() - 1);
    let radius = |row: &[f32]| *row.to_vec().select_nth_unstable_by(rank, f32::total_cmp).1;
    squared_distances.row_slices().map(|row| radius(row).max(1e-6)).collect()
}
