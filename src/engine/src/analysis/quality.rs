//! How faithful an embedding is. Each probe cell is held against all cells, a few probes at a time,
//! so ranks are exact and memory is linear.

use crate::compute::parallel;
use crate::compute::random;
use crate::compute::simd::{self, vectorised};
use crate::graph::neighbours::Shortlist;
use crate::{Matrix, Progress, Result, RowMajor};
use serde::Serialize;

/// The Shepard correlation ranks all pairs among at most this many cells.
const SHEPARD_CELLS: usize = 2000;
/// Probes whose distances are held at a time.
const BLOCK: usize = 6;

#[derive(Serialize)]
pub struct Quality {
    /// These two are NaN without labels.
    pub knn_accuracy: f64,
    pub neighbourhood_hit: f64,
    pub trustworthiness: f64,
    pub continuity: f64,
    pub recall: f64,
    pub stress: f64,
    pub shepard: f64,
}

/// One probe's part of each measure. Pairs are for the data, then for the map.
struct Probe {
    /// Whether the vote is right, and the share of voters that have the cell's label.
    labelled: Option<[f64; 2]>,
    /// By how much the other space's neighbours rank beyond k in this one.
    excess: [usize; 2],
    shared: usize,
    squares: [f64; 2],
    products: f64,
}

/// `labels` is empty or has a number per cell, with 0 for none. `k` is under half of the cells.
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
        let judge = |(row, &cell)| {
            vectorised!(Probe::new(
                cell,
                [high.row_slice_mut(row), low.row_slice_mut(row)],
                &all,
                labels,
                k
            ))
        };
        let judged = Vec::from_iter(block.iter().enumerate().map(judge));
        progress.advance(block.len()).map(|()| judged)
    });
    let judged = Vec::from_iter(blocks?.into_iter().flatten());

    let mean = |part: &dyn Fn(&Probe) -> Option<f64>| {
        judged.iter().filter_map(part).sum::<f64>() / judged.iter().filter_map(part).count() as f64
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
    /// `distances` are squared, from the cell to `all` cells.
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
        for (high, low) in high.chunks(4096).zip(low.chunks(4096)) {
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

/// Ties go to the lower index, as they do in the search.
#[inline(always)]
fn excess(distances: &[f32], others: &[usize]) -> usize {
    let mut total = 0;
    for &other in others {
        let (bar, mut rank) = (distances[other], 1u32);
        distances[..other].iter().for_each(|&distance| rank += u32::from(distance <= bar));
        distances[other..].iter().for_each(|&distance| rank += u32::from(distance < bar));
        total += (rank as usize).saturating_sub(others.len());
    }
    total
}

/// `voters` are nearest first, and the nearest breaks a tie.
fn vote(truth: usize, voters: impl Iterator<Item = usize>) -> Option<[f64; 2]> {
    let voters = Vec::from_iter(voters.filter(|&label| label > 0));
    let votes = |label: usize| voters.iter().filter(|&&other| other == label).count();
    let winner = *voters.iter().rev().max_by_key(|&&label| votes(label))?;
    Some([f64::from(winner == truth), votes(truth) as f64 / voters.len() as f64])
}

/// Each pair's rank by distance, centred. Ties share their mean.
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
