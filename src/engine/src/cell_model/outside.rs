//! Measures what the model's features miss of a cell. The VAE sees only the features, so by itself
//! it would accept a cell that is ordinary in them and unlike the reference in everything else.

use super::FEWEST_CELLS;
use super::preprocess::{Preprocessor, Reader, Scale};
use super::vae::Observations;
use crate::compute::matrix::BLOCK_ROWS;
use crate::compute::parallel;
use crate::compute::random::Rng;
use crate::compute::statistics::members_of;
use crate::graph::neighbours::{assign, kmeans};
use crate::{Progress, Result, RowMajor};
use serde::{Deserialize, Serialize};

/// Each group has a value for every gene, so only this many groups are held at a time.
const GROUPS_AT_ONCE: usize = 64;
/// A gene's limit is this multiple of its ceiling, plus one count. Saved calibration scores depend
/// on the value, so it is part of the model format.
const CEILING_FACTOR: f64 = 2.0;

/// Two measures of how far a cell lies outside the features. With ceilings, they are log(1 + the
/// sum of its genes' squared log ratios to their limits), and the share of its library that is over
/// those limits. With a residual, they are the log of the residual, and 0.
pub type Excess = [f32; 2];

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Outside {
    /// For gene expression: counts above what any group of reference cells has. `shares` has each
    /// gene's *ceiling*, its highest mean share of the library in any group. A PCA residual would
    /// not do for counts: it is nearly all counting noise.
    Ceilings { shares: Vec<f32>, scale: Scale },
    /// For markers: the mean squared residual from the principal components.
    Residual {},
}

impl Outside {
    /// Learns from `cells`. Returns `None` for markers that PCA has not reduced, since the features
    /// then miss nothing.
    pub fn fit(
        preprocessor: &Preprocessor,
        scale: Scale,
        data: Observations,
        cells: &[usize],
        batches: Option<&[usize]>,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Option<Self>> {
        if !scale.has_rates() {
            let reduced = preprocessor.width() < preprocessor.selected.len();
            return Ok(reduced.then_some(Self::Residual {}));
        }
        let (points, count) = (data.features.select_rows(cells), cells.len().isqrt().div_ceil(4));
        let assignments = assign(&points, &kmeans(&points, count, rng, progress)?, progress)?;
        // A group is the cells of one k-means cluster in one batch.
        let group =
            |(cluster, &cell): (usize, &usize)| cluster + count * batches.map_or(0, |of| of[cell]);
        let groups = members_of(&Vec::from_iter(assignments.into_iter().zip(cells).map(group)), 0);
        let mut groups = Vec::from_iter(
            groups.iter().map(|members| Vec::from_iter(members.iter().map(|&at| cells[at]))),
        );
        groups.retain(|members| members.len() >= FEWEST_CELLS);
        if groups.is_empty() {
            groups.push(cells.to_vec());
        }
        let higher = |a: Vec<f32>, b: Vec<f32>| a.iter().zip(b).map(|(a, b)| a.max(b)).collect();
        let measure =
            |group: &Vec<usize>| progress.check().map(|()| mean_shares(data.reader, scale, group));
        let mut shares = vec![0.0; data.reader.cells.features];
        for chunk in groups.chunks(GROUPS_AT_ONCE) {
            shares = parallel::try_map(chunk, measure)?.into_iter().fold(shares, higher);
        }
        Ok(Some(Self::Ceilings { shares, scale }))
    }

    /// Returns the excess of each of `cells`. `residuals` has a value for every cell in the reader.
    pub fn measure(
        &self,
        reader: &Reader,
        residuals: &[f32],
        cells: &[usize],
        progress: &Progress,
    ) -> Result<Vec<Excess>> {
        let Self::Ceilings { shares, scale } = self else {
            // The floor is above a residual's rounding error.
            return Ok(cells.iter().map(|&cell| [residuals[cell].max(1e-4).ln(), 0.0]).collect());
        };
        let measure = |block| progress.check().map(|()| excess(shares, reader, *scale, block));
        Ok(parallel::try_map(cells.chunks(BLOCK_ROWS), measure)?.concat())
    }
}

/// Returns each cell's library size and the amount that one count stands for in that cell. Absolute
/// values keep both positive, even if the input has negative values that it should not.
fn libraries(reader: &Reader, scale: Scale, cells: &[usize]) -> Vec<(f64, f64)> {
    let mut sums = vec![(0.0, f64::MAX); cells.len()];
    reader.cells.visit(
        cells,
        reader.known,
        #[inline(always)]
        |row, _, x| {
            let (amount, (total, least)) = (scale.amount(x.abs()), sums[row]);
            sums[row] = (total + amount, least.min(amount));
        },
    );
    let library = |(total, least)| (total / reader.coverage, scale.one_count(least, total));
    sums.into_iter().map(library).collect()
}

/// Returns each gene's share of the library, averaged over `cells`.
fn mean_shares(reader: &Reader, scale: Scale, cells: &[usize]) -> Vec<f32> {
    let (libraries, mut shares) =
        (libraries(reader, scale, cells), vec![0.0; reader.cells.features]);
    reader.cells.visit(
        cells,
        reader.known,
        #[inline(always)]
        |row, gene, x| {
            shares[gene] += (scale.amount(x) / libraries[row].0 / cells.len() as f64) as f32;
        },
    );
    shares
}

/// Sums each cell's excess over the genes that are above their limit. The squared log ratios detect
/// genes that are silent in the reference and have come on. The share of the library detects common
/// genes that have taken over, as the mitochondrial genes do in a dying cell.
fn excess(ceilings: &[f32], reader: &Reader, scale: Scale, cells: &[usize]) -> Vec<Excess> {
    let (libraries, mut sums) = (libraries(reader, scale, cells), vec![[0.0f64; 2]; cells.len()]);
    reader.cells.visit(
        cells,
        reader.known,
        #[inline(always)]
        |row, gene, x| {
            let (amount, (library, one_count)) = (scale.amount(x), libraries[row]);
            let allowed = one_count + CEILING_FACTOR * (f64::from(ceilings[gene]) + 1e-6) * library;
            if amount > allowed {
                sums[row][0] += (amount / allowed).ln().powi(2);
                sums[row][1] += (amount - allowed) / library;
            }
        },
    );
    sums.into_iter().map(|[squares, share]| [squares.ln_1p() as f32, share as f32]).collect()
}
