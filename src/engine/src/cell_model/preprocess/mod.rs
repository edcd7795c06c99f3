//! The one path from a user's values to the model's features:
//! transform, select, standardise, rotate, and scale to unit spread.

mod cells;
mod conversion;
pub mod packed;
mod pca;
mod reader;
mod scale;
mod sparse;
mod summary;
mod survey;
mod variable;

pub use cells::{Cells, MISSING, Numbers, Slots, Storage};
pub use conversion::{Conversion, copy};
pub use pca::{PASSES, principal_axes};
pub use reader::{Reader, Transform};
pub use scale::Scale;
pub use summary::Summary;
pub use survey::{Entry, Survey};
pub use variable::trend;

use crate::compute::parallel;
use sparse::{SparseRows, Tiled};

use crate::cell_model::sample;
use crate::compute::matrix::{self, BLOCK_ROWS};
use crate::compute::random::Rng;
use crate::compute::simd;
use crate::{Error, Matrix, Progress, Result, RowMajor};
use serde::{Deserialize, Serialize};
use std::ops::Range;

/// Means and principal axes have settled long before this many cells.
pub const PREPROCESS_CELLS: usize = 40_000;

/// Even unscaled values get a limit, so that no new cell can overflow the networks.
const MAX_CLIP: f64 = 1e4;

/// Data counts as mostly zeros if an all-zero cell's mean square, once standardised, is in this
/// range. The lower end excludes centred data, which has its mean at zero but no zeros.
const SPARSE_MEAN_SQUARE: Range<f32> = 1e-4..0.4;

/// The arguments of R's `preprocess_spec()`, whose help page documents each field.
#[derive(Deserialize)]
pub struct PreprocessOptions {
    pub transform: TransformKind,
    /// The asinh's cofactor: one for all features, or one for each.
    pub cofactor: Vec<f64>,
    /// Ascending indices, from 0, of features to use in place of the `n_features` most variable.
    pub features: Option<Vec<usize>>,
    pub n_features: usize,
    pub scale: bool,
    pub clip: f64,
    pub n_pcs: usize,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TransformKind {
    None,
    Asinh,
    Counts,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Preprocessor {
    pub transform: Transform,
    /// The reference's features that the model uses, ascending.
    pub selected: Vec<usize>,
    /// Each selected feature's mean, after the transform.
    pub centre: Vec<f64>,
    /// Each selected feature's divisor: its standard deviation, or a common one if features are not
    /// scaled or this one is constant.
    pub spread: Vec<f64>,
    /// The largest magnitude of a standardised value.
    pub clip: f64,
    /// The principal axes, if PCA is used: [selected, components], orthonormal.
    pub rotation: Option<Matrix>,
    /// The root mean variance after rotation. All features are divided by it.
    pub unit: f32,
}

/// Cells as the model sees them.
pub struct Prepared {
    /// [cells, width]
    pub features: Matrix,
    /// Each cell's mean squared residual from the principal components, over the selected features.
    /// All zero without PCA.
    pub residuals: Vec<f32>,
}

impl Preprocessor {
    /// Learns from the cells in `rows` alone.
    pub fn fit(
        cells: &Cells,
        rows: &[usize],
        options: &PreprocessOptions,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Self> {
        progress.begin("selecting", 1);
        let (known, all) = (cells.all_slots(), Vec::from_iter(0..cells.features));
        let are_counts = options.transform == TransformKind::Counts;
        // Variable genes are chosen from the raw counts, so normalisation is set up afterwards.
        let mut transform = match options.transform {
            TransformKind::Asinh => Transform::Asinh { cofactor: options.cofactor.clone() },
            TransformKind::None | TransformKind::Counts => Transform::Identity {},
        };
        let overall = Reader::new(cells, &known, &transform, &all).moments(rows, progress)?;
        if are_counts {
            let total: f64 = overall.mean.iter().sum();
            let shares = overall.mean.iter().map(|mean| (mean / total) as f32).collect();
            transform = Transform::LogNormalise { shares };
        }
        let most_variable = || variable::most_variable(&overall, are_counts, options.n_features);
        let selected = options.features.clone().unwrap_or_else(most_variable);

        let moments = Reader::new(cells, &known, &transform, &selected).moments(rows, progress)?;
        if moments.variance.iter().all(|&variance| variance == 0.0) {
            return Err(Error::NoVariation);
        }
        let common = moments.variance.iter().sum::<f64>() / selected.len() as f64;
        let or_common =
            |&variance: &f64| if options.scale && variance > 0.0 { variance } else { common };
        let spread = moments.variance.iter().map(|variance| or_common(variance).sqrt()).collect();
        let (centre, clip) =
            (moments.mean, if options.scale { options.clip.min(MAX_CLIP) } else { MAX_CLIP });
        let mut fitted =
            Self { transform, selected, centre, spread, clip, rotation: None, unit: 1.0 };

        let (reader, width) = (fitted.reader(cells, &known), fitted.selected.len());
        let count = options.n_pcs.min(width);
        let (rotation, features) = if count == 0 {
            (None, None)
        } else if fitted.is_sparse() {
            let zero = fitted.zero_cell(&reader);
            let read = |rows| progress.check().map(|()| fitted.sparse_rows(&reader, &zero, rows));
            let blocks = parallel::try_map(rows.chunks(BLOCK_ROWS), read)?;
            let rotation = pca::sparse_principal_axes(&blocks, &zero, count, rng, progress)?;
            let (tiled, mut features) =
                (Tiled::new(&rotation, &zero), vec![0.0; rows.len() * count]);
            let outs = features.chunks_mut(BLOCK_ROWS * count);
            parallel::each(outs.zip(&blocks), |(out, block)| tiled.product(block, out));
            (Some(rotation), Some(features))
        } else {
            let read = |block, out: &mut [f32]| fitted.standardise(&reader, &rows[block], out);
            (Some(principal_axes((rows.len(), width), read, count, PASSES, rng, progress)?), None)
        };
        fitted.rotation = rotation;
        let features = match features {
            Some(features) => features,
            None => fitted.apply_to(&fitted.reader(cells, &known), rows, progress)?.into_values(),
        };
        let squares: f64 = features.iter().map(|&x| f64::from(x).powi(2)).sum();
        fitted.unit = (squares / features.len() as f64).sqrt() as f32;
        Ok(fitted)
    }

    /// Returns the features, [cells, width], for callers that do not need to keep the preprocessor.
    pub fn fit_and_apply(
        cells: &Cells,
        options: &PreprocessOptions,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Matrix> {
        let sample = sample::uniform(cells.count(), PREPROCESS_CELLS, None, 0, rng);
        let fitted = Self::fit(cells, &sample, options, rng, progress)?;
        fitted.apply(&fitted.reader(cells, &cells.all_slots()), progress)
    }

    /// The number of features that the networks see.
    pub fn width(&self) -> usize {
        self.rotation.as_ref().map_or(self.selected.len(), |rotation| rotation.ncols())
    }

    /// `known` gives each of the matrix's features its position among the reference's.
    pub fn reader<'a>(&'a self, cells: &'a Cells<'a>, known: &'a Slots) -> Reader<'a> {
        Reader::new(cells, known, &self.transform, &self.selected)
    }

    /// Returns the features of all the reader's cells: [cells, width].
    pub fn apply(&self, reader: &Reader, progress: &Progress) -> Result<Matrix> {
        self.apply_to(reader, &Vec::from_iter(0..reader.cells.count()), progress)
    }

    pub fn apply_to(&self, reader: &Reader, rows: &[usize], progress: &Progress) -> Result<Matrix> {
        Ok(self.prepare(reader, rows, progress)?.features)
    }

    pub fn prepare(
        &self,
        reader: &Reader,
        rows: &[usize],
        progress: &Progress,
    ) -> Result<Prepared> {
        progress.begin("preprocessing", rows.len());
        let (inputs, width, zero) = (self.selected.len(), self.width(), self.zero_cell(reader));
        let sparse = self.rotation.as_ref().filter(|_| self.is_sparse());
        let (tiled, zero_square) =
            (sparse.map(|axes| Tiled::new(axes, &zero)), simd::dot(&zero, &zero));
        let mut features = Matrix::zeros((rows.len(), width));
        let mut residuals = vec![0.0; rows.len()];
        let outs = features.values_mut().chunks_mut(BLOCK_ROWS * width);
        let blocks = rows.chunks(BLOCK_ROWS).zip(outs).zip(residuals.chunks_mut(BLOCK_ROWS));
        parallel::try_map_with(blocks, Vec::new, |dense, ((rows, out), squares)| {
            if let Some(tiled) = &tiled {
                let sparse = self.sparse_rows(reader, &zero, rows);
                tiled.product(&sparse, out);
                for (square, row) in squares.iter_mut().zip(sparse.rows()) {
                    // An entry x raises its slot's square from z² to (z + x)², with z from `zero`.
                    let gain = |&(slot, x): &(u32, f32)| x * (x + 2.0 * zero[slot as usize]);
                    *square = zero_square + row.iter().map(gain).sum::<f32>();
                }
            } else if let Some(rotation) = &self.rotation {
                dense.resize(rows.len() * inputs, 0.0);
                self.standardise(reader, rows, dense);
                simd::product(matrix::view(dense, rows.len(), inputs), rotation.view(), out);
                let rows = dense.chunks_exact(inputs);
                squares
                    .iter_mut()
                    .zip(rows)
                    .for_each(|(square, row)| *square = simd::dot(row, row));
            } else {
                self.standardise(reader, rows, out);
            }
            if self.rotation.is_some() {
                for (square, kept) in squares.iter_mut().zip(out.chunks_exact(width)) {
                    *square = (*square - simd::dot(kept, kept)) / inputs as f32;
                }
            }
            simd::scale(out, 1.0 / self.unit);
            progress.advance(rows.len())
        })?;
        Ok(Prepared { features, residuals })
    }

    /// Whether to use sparse products: the reference's values are counts or mostly zeros, so that
    /// zero is near their mean.
    fn is_sparse(&self) -> bool {
        if matches!(self.transform, Transform::LogNormalise { .. }) {
            return true;
        }
        let squares = (0..self.selected.len()).map(|slot| self.standard(slot, 0.0).powi(2));
        let mean_square = squares.sum::<f32>() / self.selected.len() as f32;
        SPARSE_MEAN_SQUARE.contains(&mean_square) && self.centre.iter().all(|&mean| mean >= 0.0)
    }

    /// Standardises and clips `x`, a transformed value of the selected feature in `slot`.
    #[inline]
    pub fn standard(&self, slot: usize, x: f64) -> f32 {
        ((x - self.centre[slot]) / self.spread[slot]).clamp(-self.clip, self.clip) as f32
    }

    /// Returns an all-zero cell, standardised. A feature that the matrix lacks is set to the
    /// reference's mean.
    fn zero_cell(&self, reader: &Reader) -> Vec<f32> {
        let zero = |(slot, &present)| if present { self.standard(slot, 0.0) } else { 0.0 };
        reader.present.iter().enumerate().map(zero).collect()
    }

    fn sparse_rows(&self, reader: &Reader, zero: &[f32], rows: &[usize]) -> SparseRows {
        reader.sparse(rows, |slot, x| self.standard(slot, x) - zero[slot])
    }

    /// Writes the transformed and standardised values to out[rows, selected].
    pub fn standardise(&self, reader: &Reader, rows: &[usize], out: &mut [f32]) {
        let (width, zero) = (self.selected.len(), self.zero_cell(reader));
        out[..rows.len() * width]
            .chunks_exact_mut(width)
            .for_each(|row| row.copy_from_slice(&zero));
        reader.visit(rows, |row, slot, x| out[row * width + slot] = self.standard(slot, x));
    }

    /// Returns [rows, selected]: the derivative of each standardised value, divided by `unit`, with
    /// respect to its transformed input. It is 0 for a value that is clipped or absent.
    pub fn slopes(&self, reader: &Reader, rows: &[usize]) -> Matrix {
        let mut standard = Matrix::zeros((rows.len(), self.selected.len()));
        self.standardise(reader, rows, standard.values_mut());
        Matrix::from_shape_fn((standard.nrows(), standard.ncols()), |(row, slot)| {
            let moves = reader.present[slot] && standard[[row, slot]].abs() < self.clip as f32;
            if moves { (1.0 / self.spread[slot]) as f32 / self.unit } else { 0.0 }
        })
    }

    /// Maps features back to the selected inputs: [cells, selected]. Counts stay log-normalised.
    pub fn invert(&self, features: &Matrix, progress: &Progress) -> Result<Matrix> {
        let shape = (features.nrows(), self.selected.len());
        matrix::from_blocks(
            shape,
            progress,
            || (),
            |(), block, out| {
                let values = features.block(block.clone());
                let block = matrix::view(values, block.len(), features.ncols());
                match &self.rotation {
                    Some(rotation) => simd::product(block, rotation.t(), out),
                    None => out.copy_from_slice(values),
                }
                for (value, slot) in out.iter_mut().zip((0..shape.1).cycle()) {
                    let x = f64::from(*value * self.unit) * self.spread[slot] + self.centre[slot];
                    *value = match &self.transform {
                        Transform::Asinh { cofactor } => {
                            x.sinh() * reader::of_feature(cofactor, self.selected[slot])
                        }
                        _ => x,
                    } as f32;
                }
            },
        )
    }
}
