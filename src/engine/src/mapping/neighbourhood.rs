//! Who is like whom inside a sample. It has no batch effect against itself, so its own neighbours
//! are safe to pool: noise averages out, and markers remain.

use super::expression::{Columns, Expression, Row};
use super::profiles::highest;
use crate::cell_model::preprocess::Scale;
use crate::cell_model::preprocess::{principal_axes, trend};
use crate::compute::backend::Metric;
use crate::compute::matrix;
use crate::compute::random::Rng;
use crate::compute::simd;
use crate::compute::statistics::quantile;
use crate::compute::threads::sum_blocks;
use crate::graph::neighbours::{Index, Partition};
use crate::{Matrix, Progress, Result, RowMajor};
use ndarray::{Axis, aview1};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

const VARIABLE_GENES: usize = 1500;
const COMPONENTS: usize = 20;
/// Genes and components are chosen from this many cells.
const AXES_CELLS: usize = 4000;
const NEIGHBOURS: usize = 10;
/// Pooling is hardly worse for missing a neighbour in ten.
const RECALL: f32 = 0.9;

/// Some of a sample's cells, with weights that sum to 1.
pub type Ties = Vec<(usize, f32)>;

/// The sample's cells in its own space, and the way to bring any other of its cells there.
#[derive(Deserialize, Serialize)]
pub struct Neighbourhood {
    /// Markers need none: the model's features hold them all.
    own_axes: Option<OwnAxes>,
    /// [cells, dims]
    pub points: Matrix,
    partition: Partition,
    /// [cells, reach]: each one's nearest, itself included.
    nearest: Vec<u32>,
}

/// An unseen type's markers are not among the reference's variable genes. So the sample's own
/// components stand beside the model's features, with equal weight.
#[derive(Deserialize, Serialize)]
struct OwnAxes {
    genes: Vec<usize>,
    /// [genes, components]
    rotation: Matrix,
    /// For the components, and then the model's features.
    centre: Vec<f32>,
    weights: Vec<f32>,
}

impl Neighbourhood {
    pub fn new(cells: &Expression, rng: &mut Rng, progress: &Progress) -> Result<Self> {
        let fitted =
            if cells.scale.has_rates() { OwnAxes::fit(cells, rng, progress)? } else { None };
        let (own_axes, points) = fitted.unzip();
        let points = points.unwrap_or_else(|| cells.features.clone());
        let partition = Partition::new(&points, reach(cells.cells()), RECALL, rng, progress)?;
        let nearest = Index::new(&points, &partition, reach(cells.cells()))
            .search(&points, progress)?
            .indices;
        Ok(Self { own_axes, points, partition, nearest })
    }

    pub fn locate(&self, cells: &Expression, progress: &Progress) -> Result<Matrix> {
        let Some(axes) = &self.own_axes else { return Ok(cells.features.clone()) };
        Ok(axes.points(axes.scores(cells, progress)?))
    }

    pub fn ties_of(&self, cells: &[usize]) -> Vec<Ties> {
        let reach = reach(self.points.nrows());
        cells.par_iter().map(|cell| self.ties(&self.nearest[cell * reach..][..reach])).collect()
    }

    /// Weighs a cell's `near` ones by how many of those they are near to as well. The cells of a
    /// rare type then keep to themselves, though they are too few to fill a list.
    pub fn ties(&self, near: &[u32]) -> Ties {
        let shared = |&other: &u32| {
            let theirs = &self.nearest[other as usize * near.len()..][..near.len()];
            theirs.iter().filter(|cell| near.contains(cell)).count() as f32
        };
        let counts = Vec::from_iter(near.iter().map(shared));
        // A cell shares all with itself, and should not outweigh the rest for that.
        let cap = quantile(counts.iter().copied(), 0.75).max(1.0);
        let weights = Vec::from_iter(counts.iter().map(|count| count.clamp(0.5, cap)));
        let total = simd::sum(&weights);
        near.iter().zip(weights).map(|(&cell, weight)| (cell as usize, weight / total)).collect()
    }

    pub fn index(&self) -> Index {
        Index::new(&self.points, &self.partition, reach(self.points.nrows()))
    }
}

/// A cell and its neighbours. They are fewer in a sample so small that they would span its types,
/// and more in one so large that its pools would be finer than the reference's states.
fn reach(cells: usize) -> usize {
    1 + (cells / 8).min(NEIGHBOURS).max(cells / 1000)
}

impl OwnAxes {
    /// Also returns the cells' points.
    fn fit(
        cells: &Expression,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Option<(Self, Matrix)>> {
        let some = &cells.rows[..cells.cells().min(AXES_CELLS)];
        let (genes, means) = variable_genes(some, cells.present.len(), progress)?;
        let count = COMPONENTS.min(genes.len()).min(cells.cells().saturating_sub(2));
        if count == 0 {
            return Ok(None);
        }
        let columns = Columns::new(&genes, cells.present.len());
        let levels = columns.dense(some, |rate| cells.scale.level(rate), progress)?;
        let read = |block, out: &mut [f32]| {
            out.copy_from_slice(levels.block(block));
            out.chunks_exact_mut(means.len()).for_each(|row| simd::add_scaled(row, -1.0, &means));
        };
        let rotation = principal_axes((some.len(), genes.len()), read, count, 3, rng, progress)?;

        let mut axes = Self { genes, rotation, centre: vec![], weights: vec![] };
        let scores = axes.scores(cells, progress)?;
        let variances = scores.var_axis(Axis(0), 0.0).to_vec();
        let (own, model) = variances.split_at(count);
        // The last component is mostly noise, and each is shrunk by that much.
        let signal = Vec::from_iter(own.iter().map(|all| (all - 0.9 * own[count - 1]).max(0.0)));
        let weight = |share: f32, of: &[f32]| (share / simd::sum(of).max(1e-12)).sqrt();
        let shrunk =
            signal.iter().zip(own).map(|(part, all)| weight(part / all.max(1e-12), &signal));
        axes.weights = shrunk.chain(model.iter().map(|_| weight(1.0, model))).collect();
        axes.centre = scores.centre_and_spread().0;
        let points = axes.points(scores);
        Ok(Some((axes, points)))
    }

    fn points(&self, scores: Matrix) -> Matrix {
        // A shallow cell lies in the direction of its type, only less far out.
        Metric::Cosine.prepared((scores - aview1(&self.centre)) * aview1(&self.weights))
    }

    /// [cells, components + the model's features]
    fn scores(&self, cells: &Expression, progress: &Progress) -> Result<Matrix> {
        let (columns, count) =
            (Columns::new(&self.genes, cells.present.len()), self.rotation.ncols());
        let shape = (cells.cells(), count + cells.features.ncols());
        matrix::from_blocks(
            shape,
            progress,
            || (),
            |(), block, out| {
                for (cell, out) in block.zip(out.chunks_exact_mut(shape.1)) {
                    let (own, model) = out.split_at_mut(count);
                    model.copy_from_slice(cells.features.row_slice(cell));
                    simd::vectorised!(columns.visit(&cells.rows[cell], |column, rate| {
                        simd::add_scaled(
                            own,
                            cells.scale.level(rate),
                            self.rotation.row_slice(column),
                        );
                    }));
                }
            },
        )
    }
}

/// Those whose levels vary most beyond the trend with their mean, ascending, and those means.
fn variable_genes(
    rows: &[Row],
    width: usize,
    progress: &Progress,
) -> Result<(Vec<usize>, Vec<f32>)> {
    let add = |(): &mut (), block: std::ops::Range<usize>, sums: &mut [f64]| {
        for &(gene, rate) in rows[block].iter().flatten() {
            let level = f64::from(Scale::Counts.level(rate));
            let terms = sums[3 * gene as usize..].iter_mut().zip([1.0, level, level * level]);
            terms.for_each(|(sum, term)| *sum += term);
        }
    };
    let sums = sum_blocks((rows.len(), 3 * width), progress, || (), add)?;
    let moment = |gene: usize, power: usize| sums[3 * gene + power] / rows.len() as f64;
    let mut genes = Vec::from_iter((0..width).filter(|&gene| sums[3 * gene] >= 3.0));
    if genes.len() > VARIABLE_GENES {
        genes.sort_by(|&a, &b| moment(a, 1).total_cmp(&moment(b, 1)));
        let means = Vec::from_iter(genes.iter().map(|&gene| moment(gene, 1)));
        let variances =
            Vec::from_iter(genes.iter().map(|&at| moment(at, 2) - moment(at, 1).powi(2)));
        let usual = trend(&means, &variances);
        let excess =
            Vec::from_iter(variances.iter().zip(usual).map(|(own, usual)| (own - usual) as f32));
        genes = highest(&excess, VARIABLE_GENES).into_iter().map(|at| genes[at]).collect();
        genes.sort_unstable();
    }
    let means = genes.iter().map(|&gene| moment(gene, 1) as f32).collect();
    Ok((genes, means))
}
