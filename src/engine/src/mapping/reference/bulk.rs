//! A reference of bulk profiles has no cells to learn from, so cells are drawn from each profile.
//! States and labellers then know how sparse and noisy a real cell of each type is.

use crate::compute::backend::LIBRARY_SIZE;
use crate::compute::parallel;
use crate::compute::random::{self, Draws, Rng};
use crate::compute::statistics::{members_of, quantile};
use crate::mapping::expression::{Expression, Row};
use crate::{Progress, Result, RowMajor};

/// About the most cells in all, and the fewest and most for a label.
const CELLS: usize = 6000;
const CELLS_PER_LABEL: (usize, usize) = (30, 200);
/// The median counts of a drawn cell, which is shallow for droplets. Deeper cells are thinned to it.
const DEPTH: f32 = 1000.0;
/// Genes are transcribed in bursts, so this share of counts repeats the gene of the one before.
const BURST: f32 = 0.3;
/// At least this share of an array's genes are silent in any one type.
const SILENT: f32 = 0.25;

/// The drawn cells, and the profile of each. Each column of `labels` has a number per profile.
pub fn draw_cells(
    profiles: &Expression,
    labels: &[Vec<usize>],
    rng: &mut Rng,
    progress: &Progress,
) -> Result<(Expression, Vec<usize>)> {
    let mut copies = vec![1; profiles.count()];
    for members in labels.iter().map(|column| members_of(column, 1)) {
        let each = (CELLS / members.len()).clamp(CELLS_PER_LABEL.0, CELLS_PER_LABEL.1);
        for own in &members {
            own.iter().for_each(|&at| copies[at] = each.div_ceil(own.len()).max(copies[at]));
        }
    }
    let mut streams = Vec::from_iter(copies.iter().map(|_| random::fork(rng)));
    let drawn = parallel::try_map(
        profiles.rows.iter().zip(&mut streams).zip(&copies),
        |((row, rng), &count)| {
            let bounds = running_shares(row, profiles.present.len());
            progress.check().map(|()| Vec::from_iter((0..count).map(|_| draw(row, &bounds, rng))))
        },
    );
    let (rows, grain) = drawn?.into_iter().flatten().unzip();
    let parents =
        Vec::from_iter(copies.iter().enumerate().flat_map(|(at, &count)| vec![at; count]));
    let cells = Expression {
        scale: profiles.scale,
        keys: parents.iter().map(|&at| profiles.keys[at]).collect(),
        features: profiles.features.select_rows(&parents),
        present: profiles.present.clone(),
        blank: vec![],
        rows,
        grain,
    };
    Ok((cells, parents))
}

/// The running sums of a profile's rates, up to 1. An array gives even a silent gene a background
/// level, so that is taken off first. Sequencing has none.
fn running_shares(profile: &Row, width: usize) -> Vec<f32> {
    let rates = || profile.iter().map(|entry| entry.1);
    let background = if profile.len() < width { 0.0 } else { quantile(rates(), SILENT) };
    let mut total = 0.0;
    let sums = Vec::from_iter(rates().map(|rate| {
        total += (rate - background).max(rate / 20.0);
        total
    }));
    sums.iter().map(|sum| sum / total).collect()
}

/// One cell's rates, and the rate that one count makes.
fn draw(profile: &Row, bounds: &[f32], rng: &mut Rng) -> (Row, f32) {
    let (picks, bursts) = (Draws::new(rng), Draws::new(rng));
    let depth = DEPTH * (0.4 * Draws::new(rng).normal(0)).exp();
    let mut genes: Vec<u32> = vec![];
    for count in 0..if profile.is_empty() { 0 } else { depth as usize } {
        let last = genes.last().copied().filter(|_| bursts.uniform(count) < BURST);
        let fresh = || bounds.partition_point(|&bound| bound < picks.uniform(count));
        genes.push(last.unwrap_or_else(|| profile[fresh().min(profile.len() - 1)].0));
    }
    genes.sort_unstable();
    let grain = LIBRARY_SIZE as f32 / genes.len().max(1) as f32;
    (genes.chunk_by(u32::eq).map(|run| (run[0], grain * run.len() as f32)).collect(), grain)
}
