//! Measures of how faithful an embedding is to its data, averaged over a random sample of cells,
//! the probes. A few probes at a time are compared with all cells, so ranks are exact and memory is
//! linear in the number of cells.

use crate::compute::parallel;
use crate::compute::random;
use crate::compute::simd::{self, vectorised};
use crate::graph::neighbours::Shortlist;
use crate::{Matrix, Progress, Result, RowMajor};
use serde::Serialize;

/// The Shepard correlation ranks all pairs among at most this many cells.
const SHEPARD_CELLS: usize = 2000;
/// The number of probes whose distances to all cells are held at a time.
const BLOCK: usize = 6;
/// Distances are summed in `f32` this many at a time, and those sums in `f64`, to limit rounding.
const SUM_CHUNK: usize = 4096;

#[derive(Serialize)]
pub struct Quality {
    /// `knn_accuracy` and `neighbourhood_hit` are NaN without labels.
    pub knn_accuracy: f64,
    pub neighbourhood_hit: f64,
    pub trustworthiness: f64,
    pub continuity: f64,
    pub recall: f64,
    pub stress: f64,
    pub shepard: f64,
}

/// One probe's contribution to each measure. `excess` and `squares` have a value for the data, and
/// then one for the map.
struct Probe {
    /// The result of [`vote`] among the probe's neighbours on the map, if the probe has a label.
    labelled: Option<[f64; 2]>,
    /// Σ max(0, rank − k) in this space, over the probe's k nearest neighbours in the other space.
    excess: [usize; 2],
    /// The number of cells that are among the k nearest in both spaces.
    shared: usize,
    /// The sum of squared distances to all cells.
    squares: [f64; 2],
    /// The sum over all cells of distance in the data times distance on the map.
    products: f64,
}

/// `labels` is empty or has a number per cell, with 0 for an unlabelled cell. `k`, the number of
/// neighbours, is under half the number of cells. `probes` is the most cells to sample.
pub fn quality(
    data: &Matrix,
    map: &Matrix,
    labels: &[usize],
    k: usize,
    probes: usize,
    progress: &Progress,
) -> Result<Quality> {
    let (cells, spaces) = (data.nrows(), [data, map]);
    let chosen = random::choose(&mut random::seeded(0), cells, probes);
    let (by_dimension, all) = (spaces.map(Matrix::transposed), Vec::from_iter(0..cells as u32));
    progress.begin("judging", chosen.len());
    let scratch = || [(); 2].map(|()| Matrix::zeros((BLOCK, cells)));
    let blocks = parallel::try_map_with(chosen.chunks(BLOCK), scratch, |distances, block| {
        for side in 0..2 {
            simd::squared_distances(
                spaces[side].select_rows(block).view(),
                by_dimension[side].view(),
                distances[side].values_mut(),
            );
        }
        let [high, low] = distances;
        let score = |(row, &cell)| {
            vectorised!(Probe::new(
                cell,
                [high.row_slice_mut(row), low.row_slice_mut(row)],
                &all,
                labels,
                k
            ))
        };
        let scored = Vec::from_iter(block.iter().enumerate().map(score));
        progress.advance(block.len()).map(|()| scored)
    });
    let scored = Vec::from_iter(blocks?.into_iter().flatten());

    let mean = |part: &dyn Fn(&Probe) -> Option<f64>| {
        scored.iter().filter_map(part).sum::<f64>() / scored.iter().filter_map(part).count() as f64
    };
    let worst_excess = (k * (2 * cells - 3 * k - 1)) as f64 / 2.0;
    let [trustworthiness, continuity] =
        [0, 1].map(|side| 1.0 - mean(&|probe| Some(probe.excess[side] as f64)) / worst_excess);
    let [knn_accuracy, neighbourhood_hit] =
        [0, 1].map(|which| mean(&|probe| Some(probe.labelled?[which])));
    let [high, low] = [0, 1].map(|side| mean(&|probe| Some(probe.squares[side])));
    let [high_ranks, low_ranks] = spaces.map(|space| {
        distance_ranks(&space.select_rows(&chosen[..chosen.len().min(SHEPARD_CELLS)]))
    });
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    Ok(Quality {
        knn_accuracy,
        neighbourhood_hit,
        trustworthiness,
        continuity,
        recall: mean(&|probe| Some(probe.shared as f64)) / k as f64,
        // Σ (high − s · low)² / Σ high², at the best scale s.
        stress: (1.0 - mean(&|probe| Some(probe.products)).powi(2) / (high * low)).max(0.0),
        shepard: dot(&high_ranks, &low_ranks)
            / (dot(&high_ranks, &high_ranks) * dot(&low_ranks, &low_ranks)).sqrt(),
    })
}

impl Probe {
    /// `distances` are the squared distances from `cell` to every cell, in the data
    /// (high-dimensional) and on the map (low-dimensional). `all` lists every cell's index.
    #[inline(always)]
    fn new(
        cell: usize,
        distances: [&mut [f32]; 2],
        all: &[u32],
        labels: &[usize],
        k: usize,
    ) -> Self {
        let [high, low] = distances;
        let (mut squares, mut products) = ([0.0; 2], 0.0);
        for (high, low) in high.chunks(SUM_CHUNK).zip(low.chunks(SUM_CHUNK)) {
            squares =
                [squares[0] + f64::from(simd::sum(high)), squares[1] + f64::from(simd::sum(low))];
            products += f64::from(simd::sum_terms([high, low], |[a, b]| (a * b).sqrt()));
        }
        (high[cell], low[cell]) = (f32::INFINITY, f32::INFINITY);
        let (near_high, near_low) = (nearest(high, all, k), nearest(low, all, k));
        Self {
            labelled: labels
                .get(cell)
                .filter(|&&label| label > 0)
                .and_then(|&label| vote(label, near_low.iter().map(|&other| labels[other]))),
            excess: [excess(high, &near_low), excess(low, &near_high)],
            shared: near_low.iter().filter(|other| near_high.contains(other)).count(),
            squares,
            products,
        }
    }
}

#[inline(always)]
fn nearest(distances: &[f32], all: &[u32], k: usize) -> Vec<usize> {
    let mut shortlist = Shortlist::new(k);
    shortlist.offer(distances, all);
    shortlist.into_sorted().map(|(other, _)| other as usize).collect()
}

/// Σ max(0, rank − k) over the k `others`, ranked by `distances` from 1. Ties go to the lower
/// index, as they do in the search.
#[inline(always)]
fn excess(distances: &[f32], others: &[usize]) -> usize {
    let mut total = 0;
    for &other in others {
        let (threshold, mut rank) = (distances[other], 1u32);
        distances[..other].iter().for_each(|&distance| rank += u32::from(distance <= threshold));
        distances[other..].iter().for_each(|&distance| rank += u32::from(distance < threshold));
        total += (rank as usize).saturating_sub(others.len());
    }
    total
}

/// Returns 1 or 0 for whether `truth` wins the vote, and the share of labelled voters that have
/// that label; or `None` if no voter is labelled. `voters` are the neighbours' labels, nearest
/// first, and the nearest breaks a tie.
fn vote(truth: usize, voters: impl Iterator<Item = usize>) -> Option<[f64; 2]> {
    let voters = Vec::from_iter(voters.filter(|&label| label > 0));
    let votes = |label: usize| voters.iter().filter(|&&other| other == label).count();
    let winner = *voters.iter().rev().max_by_key(|&&label| votes(label))?;
    Some([f64::from(winner == truth), votes(truth) as f64 / voters.len() as f64])
}

/// The rank of each pair of points by distance, centred on zero. Ties share their mean rank.
fn distance_ranks(points: &Matrix) -> Vec<f64> {
    let pairs = (0..points.nrows()).flat_map(|i| (0..i).map(move |j| (i, j)));
    let distances = pairs
        .map(|(i, j)| simd::squared_distance(points.row_slice(i), points.row_slice(j)).to_bits());
    let mut order = Vec::from_iter(distances.zip(0u32..));
    order.sort_unstable();
    let (mut ranks, mut before) = (vec![0.0; order.len()], -(order.len() as f64) / 2.0);
    for ties in order.chunk_by(|a, b| a.0 == b.0) {
        ties.iter().for_each(|&(_, pair)| ranks[pair as usize] = before + ties.len() as f64 / 2.0);
        before += ties.len() as f64;
    }
    ranks
}
