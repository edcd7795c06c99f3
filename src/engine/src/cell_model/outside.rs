//! How much of a cell lies outside the model's features. The VAE sees only those, and would pass a
//! cell that is ordinary in them and like nothing known in all else.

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

/// For a cell, a logarithm of how much lies outside, and the share of its counts that does.
pub type Amounts = [f32; 2];

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Outside {
    /// Counts above what any group of the reference's cells has. `shares` has each gene's highest
    /// share of a library. A residual would not do for counts: it is nearly all counting noise.
    Ceilings { shares: Vec<f32>, scale: Scale },
    /// The distance from the span of the components.
    Residual {},
}

impl Outside {
    /// From `cells`, unless the features hold all there is.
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
        let group =
            |(assigned, &cell): (usize, &usize)| assigned + count * batches.map_or(0, |of| of[cell]);
        let groups = members_of(&Vec::from_iter(assignments.into_iter().zip(cells).map(group)), 0);
        let mut groups = Vec::from_iter(
            groups.iter().map(|own| Vec::from_iter(own.iter().map(|&at| cells[at]))),
        );
        groups.retain(|own| own.len() >= FEWEST_CELLS);
        if groups.is_empty() {
            groups.push(cells.to_vec());
        }
        let higher = |a: Vec<f32>, b: Vec<f32>| a.iter().zip(b).map(|(a, b)| a.max(b)).collect();
        let measure =
            |own: &Vec<usize>| progress.check().map(|()| mean_shares(data.reader, scale, own));
        let mut shares = vec![0.0; data.reader.cells.features];
        for some in groups.chunks(GROUPS_AT_ONCE) {
            shares = parallel::try_map(some, measure)?.into_iter().fold(shares, higher);
        }
        Ok(Some(Self::Ceilings { shares, scale }))
    }

    /// `residuals` are those of all the reader's cells.
    pub fn measure(
        &self,
        reader: &Reader,
        residuals: &[f32],
        cells: &[usize],
        progress: &Progress,
    ) -> Result<Vec<Amounts>> {
        let Self::Ceilings { shares, scale } = self else {
            // The floor is above a residual's rounding error.
            return Ok(cells.iter().map(|&cell| [residuals[cell].max(1e-4).ln(), 0.0]).collect());
        };
        let measure = |block| progress.check().map(|()| excess(shares, reader, *scale, block));
        Ok(parallel::try_map(cells.chunks(BLOCK_ROWS), measure)?.concat())
    }
}

/// Each cell's total amount, and the amount that one count makes in it. Both are positive even for
/// values that should not be negative, and are.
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

/// Sums over the genes that exceed twice their ceiling by over a count. Squared log ratios see silent
/// genes that have come on. Shares see common ones that have taken over, as the mitochondrial genes
/// do in a dying cell.
fn excess(ceilings: &[f32], reader: &Reader, scale: Scale, cells: &[usize]) -> Vec<Amounts> {
    let (libraries, mut sums) = (libraries(reader, scale, cells), vec![[0.0f64; 2]; cells.len()]);
    reader.cells.visit(
        cells,
        reader.known,
        #[inline(always)]
        |row, gene, x| {
            let (amount, (library, one)) = (scale.amount(x), libraries[row]);
            let allowed = one + 2.0 * (f64::from(ceilings[gene]) + 1e-6) * library;
            if amount > allowed {
                sums[row][0] += (amount / allowed).ln().powi(2);
                sums[row][1] += (amount - allowed) / library;
            }
        },
    );
    sums.into_iter().map(|[squares, share]| [squares.ln_1p() as f32, share as f32]).collect()
}
