//! The space in which a sample's cells find their neighbours.

use crate::cell_model::preprocess::{Scale, principal_axes, trend};
use crate::compute::backend::{LIBRARY_SIZE, Metric};
use crate::compute::random::Rng;
use crate::compute::simd::{self, math};
use crate::compute::statistics::quantile;
use crate::compute::{matrix, threads::sum_blocks};
use crate::mapping::expression::{Columns, Expression, Row};
use crate::mapping::profiles::highest;
use crate::{Matrix, Progress, Result, RowMajor};
use ndarray::{Array1, Axis, aview1};
use serde::{Deserialize, Serialize};

/// The size of the sample's own PCA: its variable genes, components and cells.
const PCA_GENES: usize = 1500;
const PCA_COMPONENTS: usize = 30;
const PCA_CELLS: usize = 4000;
/// Passes of the randomised PCA. So few find the strong components well, and the weak ones roughly.
const PCA_PASSES: usize = 3;
/// The share of the last component's variance that is taken to be noise. Raising it shrinks the
/// weak components more, along with any signal in them.
const NOISE_SHARE: f32 = 0.9;

#[derive(Deserialize, Serialize)]
pub enum Space {
    /// For genes. A new type's marker genes are not among the reference's variable genes, so the
    /// sample's own principal components are used beside the model's features, with equal weight.
    Components { pca: Components },
    /// For markers, and for genes if the sample is too small for a PCA. The model's features are
    /// stretched threefold above `tops`, their 99th percentiles. A rare type is often the very
    /// brightest in one marker, and stretching separates it from cells that are merely bright.
    Stretched { tops: Vec<f32> },
}

#[derive(Deserialize, Serialize)]
pub struct Components {
    genes: Vec<usize>,
    /// Counts per unit of rate at the sample's median depth, at most 1. Rates are multiplied by it
    /// before the logarithm, so that a single count is not a large step in a shallow sample.
    per_rate: f32,
    /// [genes, components]
    rotation: Matrix,
    /// Scores have `centre` subtracted and are multiplied by `weights`. Both have a value for every
    /// component, and then for every feature of the model.
    centre: Vec<f32>,
    weights: Vec<f32>,
}

impl Space {
    /// Returns the space, and the cells' coordinates in it.
    pub fn fit(cells: &Expression, rng: &mut Rng, progress: &Progress) -> Result<(Self, Matrix)> {
        if cells.scale.has_rates() {
            if let Some((pca, points)) = Components::fit(cells, rng, progress)? {
                return Ok((Self::Components { pca }, points));
            }
        }
        let columns = cells.features.columns().into_iter();
        let space =
            Self::Stretched { tops: columns.map(|x| quantile(x.iter().copied(), 0.99)).collect() };
        let points = space.locate(cells, progress)?;
        Ok((space, points))
    }

    /// [cells, dimensions]
    pub fn locate(&self, cells: &Expression, progress: &Progress) -> Result<Matrix> {
        Ok(match self {
            Self::Components { pca } => pca.points(pca.scores(cells, progress)?),
            Self::Stretched { tops } => {
                (&cells.features - &aview1(tops)).mapv(|x| 2.0 * x.max(0.0)) + &cells.features
            }
        })
    }
}

impl Components {
    /// Returns the PCA and the cells' coordinates, or `None` if there are too few cells or genes to
    /// have a component.
    fn fit(
        cells: &Expression,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Option<(Self, Matrix)>> {
        let (rows, width) = (&cells.rows[..cells.count().min(PCA_CELLS)], cells.present.len());
        let per_rate = (cells.median_depth() / LIBRARY_SIZE as f32).min(1.0);
        let (genes, means) = variable_genes(rows, width, per_rate, progress)?;
        let count = PCA_COMPONENTS.min(genes.len()).min(cells.count().saturating_sub(2));
        if count == 0 {
            return Ok(None);
        }
        let level = |rate: f32| math::ln(1.0 + rate * per_rate);
        let levels = Columns::new(&genes, width).dense(rows, level, progress)? - aview1(&means);
        let read = |block, out: &mut [f32]| out.copy_from_slice(levels.block(block));
        let rotation = principal_axes(levels.dim(), read, count, PCA_PASSES, rng, progress)?;

        let mut fitted = Self { genes, per_rate, rotation, centre: vec![], weights: vec![] };
        let scores = fitted.scores(cells, progress)?;
        let variances = scores.var_axis(Axis(0), 0.0).mapv(|variance| variance.max(1e-12));
        // The last component is mostly noise, so every component is shrunk by that much variance.
        // The components are then brought halfway to equal variances, so that the few axes of a
        // rare type are not drowned.
        let (sample, model) = variances.view().split_at(Axis(0), count);
        let shrunk = sample.mapv(|all| {
            (1.0 - NOISE_SHARE * sample[count - 1] / all).max(0.0).sqrt() / all.sqrt().sqrt()
        });
        for (weights, variances) in [(shrunk, sample), (Array1::ones(model.len()), model)] {
            let total = (weights.pow2() * variances).sum().sqrt().max(1e-12);
            fitted.weights.extend(weights / total);
        }
        fitted.centre = scores.centre_and_spread().0;
        let points = fitted.points(scores);
        Ok(Some((fitted, points)))
    }

    fn points(&self, scores: Matrix) -> Matrix {
        // Cosine distance, since a shallow cell lies in the direction of its type but nearer the
        // centre.
        Metric::Cosine.prepared((scores - aview1(&self.centre)) * aview1(&self.weights))
    }

    /// [cells, components + the model's features]
    fn scores(&self, cells: &Expression, progress: &Progress) -> Result<Matrix> {
        let columns = Columns::new(&self.genes, cells.present.len());
        let width = self.rotation.ncols() + cells.features.ncols();
        let fill = |(): &mut (), block: std::ops::Range<usize>, out: &mut [f32]| {
            for (cell, out) in block.zip(out.chunks_exact_mut(width)) {
                let (sample, model) = out.split_at_mut(self.rotation.ncols());
                model.copy_from_slice(cells.features.row_slice(cell));
                simd::vectorised!(columns.visit(&cells.rows[cell], |gene, rate| {
                    let level = math::ln(1.0 + rate * self.per_rate);
                    simd::add_scaled(sample, level, self.rotation.row_slice(gene));
                }));
            }
        };
        matrix::from_blocks((cells.count(), width), progress, || (), fill)
    }
}

/// Returns the genes whose log counts vary most beyond the mean–variance trend, ascending, and
/// their mean log counts. A gene must be detected in at least three cells.
fn variable_genes(
    rows: &[Row],
    width: usize,
    per_rate: f32,
    progress: &Progress,
) -> Result<(Vec<usize>, Vec<f32>)> {
    let add = |(): &mut (), block: std::ops::Range<usize>, sums: &mut [f64]| {
        for &(gene, rate) in rows[block].iter().flatten() {
            let level = f64::from(Scale::Counts.level(rate * per_rate));
            let terms = sums[3 * gene as usize..].iter_mut().zip([1.0, level, level * level]);
            terms.for_each(|(sum, term)| *sum += term);
        }
    };
    let sums = sum_blocks((rows.len(), 3 * width), progress, || (), add)?;
    let moment = |gene: usize, power: usize| sums[3 * gene + power] / rows.len() as f64;
    let mut genes = Vec::from_iter((0..width).filter(|&gene| sums[3 * gene] >= 3.0));
    if genes.len() > PCA_GENES {
        genes.sort_by(|&a, &b| moment(a, 1).total_cmp(&moment(b, 1)));
        let means = Vec::from_iter(genes.iter().map(|&gene| moment(gene, 1)));
        let variances =
            Vec::from_iter(genes.iter().map(|&at| moment(at, 2) - moment(at, 1).powi(2)));
        let usual = trend(&means, &variances);
        let excess =
            Vec::from_iter(variances.iter().zip(usual).map(|(var, usual)| (var - usual) as f32));
        genes = highest(&excess, PCA_GENES).into_iter().map(|at| genes[at]).collect();
        genes.sort_unstable();
    }
    let means = genes.iter().map(|&gene| moment(gene, 1) as f32).collect();
    Ok((genes, means))
}
