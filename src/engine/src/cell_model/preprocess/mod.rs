//! The one path from a user's values to the model's features:
//! transform, select, standardise, rotate, and scale to unit spread.

mod cells;
mod pca;
mod reader;
mod scale;
mod survey;
mod variable;

pub use cells::{Cells, Compressed, Numbers, Slots, Storage};
pub use pca::{PASSES, principal_axes};
pub use reader::{Reader, Transform};
pub use scale::Scale;
pub use survey::{Entry, Extract, Survey};
pub use variable::trend;

use crate::cell_model::sample;
use crate::compute::matrix::{self, BLOCK_ROWS};
use crate::compute::random::Rng;
use crate::compute::simd;
use crate::{Error, Matrix, Progress, Result, RowMajor};
use serde::{Deserialize, Serialize};

/// Means and principal axes have settled long before this many cells.
pub const PREPROCESS_CELLS: usize = 40_000;

/// Even unscaled values get a limit, so that no new cell can overflow the networks.
const MAX_CLIP: f64 = 1e4;

/// R's `preprocess_spec()`, which documents them.
#[derive(Deserialize)]
pub struct PreprocessOptions {
    pub transform: TransformKind,
    /// One for all features, or one for each.
    pub cofactor: Vec<f64>,
    /// From 0, ascending. They take the place of the `n_features` most variable.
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
    pub centre: Vec<f64>,
    pub spread: Vec<f64>,
    pub clip: f64,
    /// [selected, components], orthonormal.
    pub rotation: Option<Matrix>,
    /// The root mean variance after rotation.
    pub unit: f32,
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
        // Counts are ranked as they are.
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
        let own = |&variance: &f64| if options.scale && variance > 0.0 { variance } else { common };
        let spread = moments.variance.iter().map(|variance| own(variance).sqrt()).collect();
        let (centre, clip) =
            (moments.mean, if options.scale { options.clip.min(MAX_CLIP) } else { MAX_CLIP });
        let mut fitted =
            Self { transform, selected, centre, spread, clip, rotation: None, unit: 1.0 };

        if options.n_pcs > 0 {
            let (reader, width) = (fitted.reader(cells, &known), fitted.selected.len());
            let read = |block, out: &mut [f32]| fitted.standardise(&reader, &rows[block], out);
            let count = options.n_pcs.min(width);
            fitted.rotation =
                Some(principal_axes((rows.len(), width), read, count, PASSES, rng, progress)?);
        }
        let features =
            fitted.apply_to(&fitted.reader(cells, &known), rows, progress)?.into_values();
        let squares: f64 = features.iter().map(|&x| f64::from(x).powi(2)).sum();
        fitted.unit = (squares / features.len() as f64).sqrt() as f32;
        Ok(fitted)
    }

    /// [cells, width], for a use that needs no model afterwards.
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

    /// [cells, width]
    pub fn apply(&self, reader: &Reader, progress: &Progress) -> Result<Matrix> {
        self.apply_to(reader, &Vec::from_iter(0..reader.cells.count()), progress)
    }

    pub fn apply_to(&self, reader: &Reader, rows: &[usize], progress: &Progress) -> Result<Matrix> {
        progress.begin("preprocessing", rows.len());
        let scratch = || vec![0.0; BLOCK_ROWS.min(rows.len()) * self.selected.len()];
        matrix::from_blocks((rows.len(), self.width()), progress, scratch, |wide, block, out| {
            let rows = &rows[block];
            if let Some(rotation) = &self.rotation {
                self.standardise(reader, rows, wide);
                simd::product(
                    matrix::view(wide, rows.len(), rotation.nrows()),
                    rotation.view(),
                    out,
                );
            } else {
                self.standardise(reader, rows, out);
            }
            simd::scale(out, 1.0 / self.unit);
        })
    }

    /// out[rows, selected]. An absent feature sits at the reference's mean.
    pub fn standardise(&self, reader: &Reader, rows: &[usize], out: &mut [f32]) {
        let width = self.selected.len();
        let standard = |slot: usize, x: f64| {
            ((x - self.centre[slot]) / self.spread[slot]).clamp(-self.clip, self.clip) as f32
        };
        for (slot, zero) in out[..width].iter_mut().enumerate() {
            *zero = if reader.present[slot] { standard(slot, 0.0) } else { 0.0 };
        }
        for row in 1..rows.len() {
            out.copy_within(..width, row * width);
        }
        reader.visit(rows, |row, slot, x| out[row * width + slot] = standard(slot, x));
    }

    /// [rows, selected]: the derivative of each value, as it enters the rotation, by its transformed
    /// input. A value that is clipped or absent has none.
    pub fn slopes(&self, reader: &Reader, rows: &[usize]) -> Matrix {
        let mut standard = Matrix::zeros((rows.len(), self.selected.len()));
        self.standardise(reader, rows, standard.values_mut());
        Matrix::from_shape_fn((standard.nrows(), standard.ncols()), |(row, slot)| {
            let moves = reader.present[slot] && standard[[row, slot]].abs() < self.clip as f32;
            if moves { (1.0 / self.spread[slot]) as f32 / self.unit } else { 0.0 }
        })
    }

    /// From features to the selected inputs: [cells, selected]. Counts stay log-normalised.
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
