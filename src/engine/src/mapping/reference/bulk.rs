//! Simulates cells from a reference of bulk profiles, which has no cells to learn from. The states
//! and labellers then reflect how sparse and noisy a real cell of each type is.

use crate::compute::backend::LIBRARY_SIZE;
use crate::compute::parallel;
use crate::compute::random::{self, Draws, Rng};
use crate::compute::statistics::{members_of, quantile};
use crate::mapping::expression::{Expression, Row};
use crate::{Progress, Result, RowMajor};

/// About the most cells that are drawn in all.
const CELLS: usize = 6000;
/// The fewest and the most cells that are drawn for a label.
const CELLS_PER_LABEL: (usize, usize) = (30, 200);
/// The median library size of a drawn cell, which is low for droplet data. A deeper sample is
/// labelled as if downsampled to it.
const DEPTH: f32 = 1000.0;
/// The standard deviation of the drawn cells' log library sizes.
const LOG_DEPTH_SD: f32 = 0.4;
/// Genes are transcribed in bursts, so this share of counts repeats the previous count's gene.
const BURST: f32 = 0.3;
/// At least this share of a microarray's genes are silent in any one type, so this quantile of a
/// profile is its background.
const SILENT: f32 = 0.25;

/// Returns the drawn cells, and the index of the profile that each was drawn from. Each column of
/// `labels` has a number per profile.
pub fn draw_cells(
    profiles: &Expression,
    labels: &[Vec<usize>],
    rng: &mut Rng,
    progress: &Progress,
) -> Result<(Expression, Vec<usize>)> {
    let mut copies = vec![1; profiles.count()];
    for members in labels.iter().map(|column| members_of(column, 1)) {
        let each = (CELLS / members.len()).clamp(CELLS_PER_LABEL.0, CELLS_PER_LABEL.1);
        for group in &members {
            group.iter().for_each(|&at| copies[at] = each.div_ceil(group.len()).max(copies[at]));
        }
    }
    let mut streams = Vec::from_iter(copies.iter().map(|_| random::fork(rng)));
    let drawn = parallel::try_map(
        profiles.rows.iter().zip(&mut streams).zip(&copies),
        |((row, rng), &count)| {
            let cumulative = cumulative_shares(row, profiles.present.len());
            progress
                .check()
                .map(|()| Vec::from_iter((0..count).map(|_| draw(row, &cumulative, rng))))
        },
    );
    let (rows, rate_per_count) = drawn?.into_iter().flatten().unzip();
    let parents =
        Vec::from_iter(copies.iter().enumerate().flat_map(|(at, &count)| vec![at; count]));
    let cells = Expression {
        scale: profiles.scale,
        keys: parents.iter().map(|&at| profiles.keys[at]).collect(),
        features: profiles.features.select_rows(&parents),
        present: profiles.present.clone(),
        blank: vec![],
        rows,
        rate_per_count,
    };
    Ok((cells, parents))
}

/// The cumulative distribution over a profile's genes. A microarray, known by having no zeros,
/// gives even a silent gene a background level. That is subtracted first, but leaves at least a
/// twentieth of each rate.
fn cumulative_shares(profile: &Row, width: usize) -> Vec<f32> {
    let rates = || profile.iter().map(|entry| entry.1);
    let background = if profile.len() < width { 0.0 } else { quantile(rates(), SILENT) };
    let mut total = 0.0;
    let sums = Vec::from_iter(rates().map(|rate| {
        total += (rate - background).max(rate / 20.0);
        total
    }));
    sums.iter().map(|sum| sum / total).collect()
}

/// Draws one cell from the profile's `cumulative` distribution. Returns the cell's rates and its
/// rate per count.
fn draw(profile: &Row, cumulative: &[f32], rng: &mut Rng) -> (Row, f32) {
    let (picks, bursts) = (Draws::new(rng), Draws::new(rng));
    let depth = DEPTH * (LOG_DEPTH_SD * Draws::new(rng).normal(0)).exp();
    let mut genes: Vec<u32> = vec![];
    for count in 0..if profile.is_empty() { 0 } else { depth as usize } {
        let last = genes.last().copied().filter(|_| bursts.uniform(count) < BURST);
        let fresh = || cumulative.partition_point(|&bound| bound < picks.uniform(count));
        genes.push(last.unwrap_or_else(|| profile[fresh().min(profile.len() - 1)].0));
    }
    genes.sort_unstable();
    let per_count = LIBRARY_SIZE as f32 / genes.len().max(1) as f32;
    (genes.chunk_by(u32::eq).map(|run| (run[0], per_count * run.len() as f32)).collect(), per_count)
}
