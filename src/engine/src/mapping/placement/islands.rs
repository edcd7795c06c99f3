//! Gives each novel population an *island*: an empty disc on the map. The map knows only the
//! reference, and would mix novel cells into its nearest clusters.

use crate::compute::statistics::{members_of, quantile};
use crate::{Matrix, Progress, Result, RowMajor};
use ndarray::s;
use std::f32::consts::TAU;

/// The least and greatest radius of an island, as shares of the map's width.
const RADII: (f32, f32) = (0.02, 0.12);
/// The empty margin around an island, as a share of the map's width.
const MARGIN: f32 = 0.04;
/// The number of directions in which a free spot is looked for.
const DIRECTIONS: usize = 48;

/// Returns `embedding` with each population moved to the free disc nearest to where its cells fell.
/// `population` counts from 1, with 0 for none. `within` has the novel cells' coordinates on their
/// populations' principal axes, which lay out each disc. Its rows match those of `embedding`, and
/// may stop after the last novel cell. The known cells may be a subsample, and `count` is the size
/// of the whole sample.
pub fn place(
    reference: &Matrix,
    mut embedding: Matrix,
    population: &[usize],
    within: &Matrix,
    count: usize,
    progress: &Progress,
) -> Result<Matrix> {
    let dims = embedding.ncols().min(2);
    let plane = |points: &Matrix| points.slice(s![.., ..dims]).as_standard_layout().into_owned();
    let members = members_of(population, 1);
    let (reference, known) = (plane(reference), plane(&embedding.select_rows(&members[0])));
    let extent = |axis| {
        let at = |share| quantile(reference.column(axis).iter().copied(), share);
        at(0.995) - at(0.005)
    };
    let width = (0..dims).map(extent).fold(1e-6, f32::max);
    // The obstacles are the reference's and the known cells, rounded to a grid to make them few.
    let mut occupied =
        Vec::from_iter(reference.row_slices().chain(known.row_slices()).map(|point| {
            [point[0], *point.get(1).unwrap_or(&0.0)]
                .map(|x| (x / (width * MARGIN / 4.0)).round() as i64)
        }));
    occupied.sort_unstable();
    occupied.dedup();
    let mut discs = Vec::from_iter(
        occupied.into_iter().map(|square| (square.map(|x| x as f32 * width * MARGIN / 4.0), 0.0)),
    );

    for cells in members[1..].iter().filter(|cells| !cells.is_empty()) {
        // An island is as dense as the sample's other cells, supposing that those cover a quarter
        // of a square as wide as the map.
        let share = cells.len() as f32 / count as f32;
        let radius = width * (share / TAU / 2.0).sqrt().clamp(RADII.0, RADII.1);
        let median = |axis| quantile(cells.iter().map(|&cell| embedding[[cell, axis]]), 0.5);
        let mut centre = Vec::from_iter((0..embedding.ncols()).map(median));
        let spot = free_spot(
            [centre[0], *centre.get(1).unwrap_or(&0.0)],
            radius + MARGIN * width,
            &discs,
            dims,
            width / 100.0,
            progress,
        )?;
        centre[..dims].copy_from_slice(&spot[..dims]);
        discs.push((spot, radius));

        let middle = Vec::from_iter(
            (0..within.ncols())
                .map(|axis| quantile(cells.iter().map(|&cell| within[[cell, axis]]), 0.5)),
        );
        let axes = embedding.ncols().min(within.ncols());
        let offsets = Vec::from_iter(cells.iter().map(|&cell| {
            Vec::from_iter((0..axes).map(|axis| within[[cell, axis]] - middle[axis]))
        }));
        let length = |offset: &Vec<f32>| offset.iter().map(|x| x * x).sum::<f32>().sqrt();
        let usual = quantile(offsets.iter().map(length), 0.75).max(1e-12);
        for (&cell, offset) in cells.iter().zip(&offsets) {
            // Stragglers are drawn in, so that no cell leaves the disc.
            let squeeze = radius / usual.hypot(length(offset));
            for (axis, coordinate) in embedding.row_slice_mut(cell).iter_mut().enumerate() {
                *coordinate = centre[axis] + squeeze * offset.get(axis).unwrap_or(&0.0);
            }
        }
    }
    Ok(embedding)
}

/// The first spot on widening rings about `start` that is `room` clear of every disc.
fn free_spot(
    start: [f32; 2],
    room: f32,
    discs: &[([f32; 2], f32)],
    dims: usize,
    step: f32,
    progress: &Progress,
) -> Result<[f32; 2]> {
    let directions = if dims == 1 { 2 } else { DIRECTIONS };
    let mut distance = 0.0;
    loop {
        for turn in 0..directions {
            let (sin, cos) = (TAU * turn as f32 / directions as f32).sin_cos();
            let spot = [start[0] + distance * cos, start[1] + distance * sin];
            let blocks = |&([x, y], radius): &([f32; 2], f32)| {
                (x - spot[0]).powi(2) + (y - spot[1]).powi(2) < (room + radius).powi(2)
            };
            // Islands are at the end of the list, and are the likeliest to be in the way.
            if !discs.iter().rev().any(blocks) {
                return Ok(spot);
            }
        }
        // Far out, steps grow with the distance, so that the search ends whatever the coordinates.
        distance += step.max(distance / 50.0);
        progress.check()?;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compute::{matrix, random, simd};
    use crate::testing::blobs;

    #[test]
    fn islands_are_clear_of_all_else_and_no_other_cell_moves() {
        for seed in 0..12 {
            let dims = 1 + seed as usize % 3;
            let (reference, sample) = (blobs(400, dims, 5, seed), blobs(120, dims, 5, seed));
            let population = Vec::from_iter((0..120).map(|cell| cell % 4));
            let within = matrix::normal(120, 3, &mut random::seeded(seed));
            let placed =
                place(&reference, sample.clone(), &population, &within, 120, &Progress::default())
                    .unwrap();
            for (cell, point) in placed.row_slices().enumerate() {
                if population[cell] == 0 {
                    assert_eq!(point, sample.row_slice(cell));
                    continue;
                }
                let strangers = (0..120).filter(|&other| population[other] != population[cell]);
                let mut others =
                    strangers.map(|other| placed.row_slice(other)).chain(reference.row_slices());
                assert!(others.all(|other| simd::squared_distance(point, other) > 0.2 * 0.2));
            }
        }
    }
}
