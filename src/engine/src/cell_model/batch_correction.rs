//! The batch layer. A batch b moves each cell by a shift that varies smoothly with the cell's
//! state, and the VAE is conditioned on it: the encoder reads x − shift(x, b), and the Gaussian
//! decoder explains x as its output plus that shift.
//!
//! A shift is fitted against landmarks alone, so a new sample is fitted exactly as the reference's
//! batches were, with every network frozen. The batch's landmarks are paired with their mutual
//! nearest neighbours in the reference, the pairs' differences are smoothed, and this repeats.
//! A population that only one side has finds few partners, and mostly follows its neighbours.

use crate::compute::matrix::{self, BLOCK_ROWS};
use crate::compute::random::{self, Rng};
use crate::compute::simd::{self, math};
use crate::graph::neighbours::kmeans;
use crate::{Matrix, Progress, Result, RowMajor};
use serde::{Deserialize, Serialize};

const CELLS_PER_LANDMARK: usize = 4;
const MAX_LANDMARKS: usize = 500;
/// The most cells that landmarks are averaged from.
const MAX_CELLS: usize = 10_000;
/// The share of landmarks that count as one landmark's neighbours.
const NEIGHBOURHOOD: f32 = 0.05;
const ROUNDS: usize = 8;
/// Each landmark also follows the batch's mean shift, with the weight of this many pairs.
const SHRINKAGE: f32 = 3.0;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct BatchCorrection {
    /// [landmarks, features]: means of a few aligned reference cells each.
    pub landmarks: Matrix,
    /// One for each batch.
    pub shifts: Vec<Shift>,
}

/// A cell's shift is the mean of the `offsets`, weighted by a Gaussian of its distance to `centres`.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Shift {
    pub centres: Matrix,
    pub offsets: Matrix,
    pub squared_width: f32,
}

impl BatchCorrection {
    /// Learns from the cells in `pool`, and aligns all `features`. The largest batch stays where
    /// it is, and the others join it in order of size.
    pub fn fit(
        features: &mut Matrix,
        batches: Option<&[usize]>,
        pool: &[usize],
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Self> {
        let members = batches.map_or(vec![], members_of);
        let mut pools = vec![vec![]; members.len().max(1)];
        pool.iter().for_each(|&cell| pools[batches.map_or(0, |batches| batches[cell])].push(cell));
        let mut order = Vec::from_iter(0..pools.len());
        order.sort_by_key(|&batch| std::cmp::Reverse(pools[batch].len()));

        progress.begin("batches", pools.len());
        let mut shifts = vec![Shift::none(features.ncols()); members.len()];
        let mut aligned = pools[order[0]].clone();
        let mut reference = landmarks(features, &aligned, rng, progress)?;
        for &batch in order[1..].iter().filter(|&&batch| !pools[batch].is_empty()) {
            shifts[batch] = Shift::fit(
                landmarks(features, &pools[batch], rng, progress)?,
                &reference,
                progress,
            )?;
            shifts[batch].remove(features, &members[batch], progress)?;
            aligned.extend(&pools[batch]);
            reference = landmarks(features, &aligned, rng, progress)?;
            progress.advance(1)?;
        }
        Ok(Self { landmarks: reference, shifts })
    }

    /// The known shifts, followed by one for each further batch in `batches`.
    pub fn extended(
        &self,
        features: &Matrix,
        batches: &[usize],
        progress: &Progress,
    ) -> Result<Self> {
        let mut extended = self.clone();
        for mut cells in members_of(batches).into_iter().skip(self.shifts.len()) {
            // A fixed order and seed make the shift a function of the set of cells alone.
            cells.sort_by_cached_key(|&cell| {
                Vec::from_iter(features.row_slice(cell).iter().map(|x| x.to_bits()))
            });
            let own = landmarks(features, &cells, &mut random::seeded(0), progress)?;
            extended.shifts.push(Shift::fit(own, &self.landmarks, progress)?);
        }
        Ok(extended)
    }

    pub fn apply(
        &self,
        features: &mut Matrix,
        batches: &[usize],
        progress: &Progress,
    ) -> Result<()> {
        let mut members = members_of(batches).into_iter().enumerate();
        members.try_for_each(|(batch, cells)| self.shifts[batch].remove(features, &cells, progress))
    }
}

fn members_of(batches: &[usize]) -> Vec<Vec<usize>> {
    let mut members = vec![vec![]; batches.iter().max().map_or(0, |last| last + 1)];
    batches.iter().enumerate().for_each(|(cell, &batch)| members[batch].push(cell));
    members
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

impl Shift {
    fn none(dims: usize) -> Self {
        Self {
            centres: Matrix::zeros((1, dims)),
            offsets: Matrix::zeros((1, dims)),
            squared_width: 1.0,
        }
    }

    fn fit(centres: Matrix, reference: &Matrix, progress: &Progress) -> Result<Self> {
        let (count, dims) = (centres.nrows(), centres.ncols());
        let spacing = distances(&centres, &centres);
        let reach = radii(&spacing, NEIGHBOURHOOD);
        let mut nearest = radii(&spacing, 0.0);
        nearest.sort_by(f32::total_cmp);

        let mut aligned = centres.clone();
        for _ in 0..ROUNDS {
            let pairs = mutual_differences(&aligned, reference);
            for (landmark, position) in aligned.values_mut().chunks_mut(dims).enumerate() {
                let weight = |other: usize| {
                    math::exp(-spacing[[landmark, other]] / reach[landmark])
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
        Ok(Self { centres, offsets, squared_width: nearest[count / 2] / 2.0 })
    }

    /// Takes a gradient for the aligned cell back to the cell as it was, `x`.
    pub fn remove_backward(&self, x: &[f32], gradient: &mut [f32]) {
        let logit = |centre| -simd::squared_distance(x, centre) / self.squared_width;
        let mut weights = Vec::from_iter(self.centres.row_slices().map(logit));
        math::softmax(&mut weights);
        let along =
            Vec::from_iter(self.offsets.row_slices().map(|offset| simd::dot(offset, gradient)));
        let mean = simd::dot(&weights, &along);
        for ((centre, weight), along) in self.centres.row_slices().zip(weights).zip(along) {
            simd::add_scaled(gradient, -2.0 * weight * (along - mean) / self.squared_width, centre);
        }
    }

    /// Subtracts the shift from these rows of `features`.
    fn remove(&self, features: &mut Matrix, cells: &[usize], progress: &Progress) -> Result<()> {
        let (count, by_dimension) = (self.centres.nrows(), self.centres.transposed());
        let scratch = || vec![0.0; BLOCK_ROWS * count];
        let shifts = matrix::from_blocks(
            (cells.len(), features.ncols()),
            progress,
            scratch,
            |weights, block, out| {
                let points = features.select_rows(&cells[block]);
                let weights = &mut weights[..points.nrows() * count];
                simd::squared_distances(points.view(), by_dimension.view(), weights);
                simd::scale(weights, -1.0 / self.squared_width);
                for row in weights.chunks_mut(count) {
                    simd::vectorised!(math::softmax(row));
                }
                simd::product(
                    matrix::view(weights, points.nrows(), count),
                    self.offsets.view(),
                    out,
                );
            },
        )?;
        for (&cell, shift) in cells.iter().zip(shifts.row_slices()) {
            simd::add_scaled(features.row_slice_mut(cell), -1.0, shift);
        }
        Ok(())
    }
}

/// Each landmark that has mutual neighbours in the reference, and its difference from their mean.
/// The closest pair is always mutual, so there is at least one.
fn mutual_differences(own: &Matrix, reference: &Matrix) -> Vec<(usize, Vec<f32>)> {
    let between = distances(own, reference);
    let (outward, inward) =
        (radii(&between, NEIGHBOURHOOD), radii(&between.transposed(), NEIGHBOURHOOD));
    let difference = |landmark: usize| {
        let mutual =
            |&other: &usize| between[[landmark, other]] <= outward[landmark].min(inward[other]);
        let partners: Vec<usize> = (0..reference.nrows()).filter(mutual).collect();
        let mean = reference.select_rows(&partners).column_means();
        let difference = own.row_slice(landmark).iter().zip(mean).map(|(x, mean)| x - mean as f32);
        (!partners.is_empty()).then(|| (landmark, difference.collect()))
    };
    (0..own.nrows()).filter_map(difference).collect()
}

fn distances(a: &Matrix, b: &Matrix) -> Matrix {
    let mut squared = Matrix::zeros((a.nrows(), b.nrows()));
    simd::squared_distances(a.view(), b.t(), squared.values_mut());
    squared
}

/// For each row, the squared distance within which this share of it lies, and at least two entries.
fn radii(squared_distances: &Matrix, share: f32) -> Vec<f32> {
    let rank = ((share * squared_distances.ncols() as f32) as usize)
        .max(1)
        .min(squared_distances.ncols() - 1);
    let radius = |row: &[f32]| *row.to_vec().select_nth_unstable_by(rank, f32::total_cmp).1;
    squared_distances.row_slices().map(|row| radius(row).max(1e-6)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::blobs;

    const CELLS: usize = 2400;

    /// Four clusters in two batches. The second batch moves each cluster its own way.
    fn two_batches() -> (Matrix, Vec<usize>) {
        let (mut features, batches) =
            (blobs(CELLS, 10, 4, 1), Vec::from_iter((0..CELLS).map(|c| usize::from(c >= 1400))));
        for cell in 1400..CELLS {
            features[[cell, 0]] += 3.0;
            features.row_slice_mut(cell)[1 + cell % 4] -= 2.0;
        }
        (features, batches)
    }

    /// How far a cluster's second batch is from where it belongs.
    fn error(features: &Matrix, cluster: usize) -> f64 {
        let cells: Vec<usize> = (1400..CELLS).filter(|cell| cell % 4 == cluster).collect();
        let (found, truth) =
            (features.select_rows(&cells), blobs(CELLS, 10, 4, 1).select_rows(&cells));
        found
            .column_means()
            .iter()
            .zip(truth.column_means())
            .map(|(a, b)| (a - b).powi(2))
            .sum::<f64>()
            .sqrt()
    }

    #[test]
    fn recovers_a_shift_that_differs_by_cluster() {
        let ((raw, batches), progress) = (two_batches(), &Progress::default());
        let (mut features, pool) = (raw.clone(), Vec::from_iter(0..CELLS));
        let alignment = BatchCorrection::fit(
            &mut features,
            Some(&batches),
            &pool,
            &mut random::seeded(1),
            progress,
        )
        .unwrap();
        assert!(
            (0..4).all(|cluster| error(&raw, cluster) > 3.5 && error(&features, cluster) < 0.6)
        );
        assert_eq!(features.block(0..1400), raw.block(0..1400));

        let mut again = raw;
        alignment.apply(&mut again, &batches, progress).unwrap();
        assert_eq!(again, features);
    }

    #[test]
    fn a_population_that_the_reference_lacks_stays_apart() {
        let ((mut features, batches), progress) = (two_batches(), &Progress::default());
        let pool: Vec<usize> =
            (0..CELLS).filter(|&cell| cell < 2000 && (cell >= 1400 || cell % 4 != 3)).collect();
        BatchCorrection::fit(
            &mut features,
            Some(&batches),
            &pool,
            &mut random::seeded(1),
            progress,
        )
        .unwrap();
        // The clusters are about 18 apart.
        assert!(error(&features, 3) < 4.0, "{}", error(&features, 3));
    }
}
