//! Each cell's few nearest among a short list of candidates. A vector holds one cell in each lane, so
//! that distances are found and ranked without a branch, and are never stored.

use super::{dot, squared_distance};
use crate::{Matrix, RowMajor};
use pulp::{Arch, Simd, WithSimd};

/// The most candidates, since a position among them has to fit in a byte.
pub const MOST_CANDIDATES: usize = 256;
/// The lanes of AVX-512, of which one vector holds enough cells. Narrower ones are taken in pairs.
const WIDEST: usize = 16;
/// The candidates that cells meet at a time. Their sums and operands fill AVX2's registers.
const TILE: usize = 6;

/// A squared distance, with a position among the candidates in place of its lowest byte. So one
/// comparison orders by distance and then by position.
#[derive(Clone, Copy, Default)]
pub struct Ranked(u32);

impl Ranked {
    #[inline(always)]
    pub fn position(self) -> usize {
        (self.0 & 0xff) as usize
    }

    /// To five digits, and finite.
    #[inline(always)]
    pub fn squared_distance(self) -> f32 {
        f32::from_bits(self.0.min(f32::MAX.to_bits()) & !0xff)
    }
}

/// For each `chosen` row of `cells`, the `K` nearest of the `candidates` among the rows of `points`,
/// nearest first. With fewer than `K` candidates, the furthest is repeated.
///
/// ‖x − p‖² is found as ‖x‖² − 2 x·p + ‖p‖², which is quicker and loses digits far from the origin.
/// So the `origin` should be a point near the cells.
pub fn nearest<const K: usize>(
    (points, candidates): (&Matrix, &[u32]),
    (cells, chosen): (&Matrix, &[usize]),
    origin: &[f32],
) -> Vec<[Ranked; K]> {
    Arch::new().dispatch(Search { points, candidates, cells, chosen, origin })
}

struct Search<'a, const K: usize> {
    points: &'a Matrix,
    candidates: &'a [u32],
    cells: &'a Matrix,
    chosen: &'a [usize],
    origin: &'a [f32],
}

/// A row of the points, its squared distance from the origin, and its position.
type Candidate<'a> = (&'a [f32], f32, u32);

impl<const K: usize> WithSimd for Search<'_, K> {
    type Output = Vec<[Ranked; K]>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        match S::F32_LANES {
            WIDEST => self.run::<S, 1>(simd),
            _ => self.run::<S, 2>(simd),
        }
    }
}

impl<const K: usize> Search<'_, K> {
    /// Takes `V` vectors of cells at a time.
    #[inline(always)]
    fn run<S: Simd, const V: usize>(self, simd: S) -> Vec<[Ranked; K]> {
        let Self { points, candidates, cells, chosen, origin } = self;
        let (count, lanes) = (candidates.len(), V * S::F32_LANES);
        assert!((1..=MOST_CANDIDATES).contains(&count), "a position fits in a byte");
        // The last tile is filled up with candidates that rank after all others.
        let mut tiles = vec![(origin, 0.0, u32::MAX); count.next_multiple_of(TILE)];
        for ((position, &at), own) in (0..).zip(candidates).zip(&mut tiles) {
            let point = points.row_slice(at as usize);
            *own = (point, squared_distance(point, origin), position);
        }
        let zeros = [simd.splat_f32s(0.0); V];
        let (mut factors, mut bases) = (vec![zeros; origin.len()], zeros);
        let (mut found, mut own) = (Vec::with_capacity(chosen.len()), origin.to_vec());
        for chosen in chosen.chunks(lanes) {
            // With x and p taken from the origin, −2 x·p = factors · point − factors · origin.
            for (lane, &cell) in chosen.iter().enumerate() {
                for ((own, x), origin) in own.iter_mut().zip(cells.row_slice(cell)).zip(origin) {
                    *own = -2.0 * (x - origin);
                }
                let columns = bytemuck::cast_slice_mut(&mut factors).chunks_exact_mut(lanes);
                columns.zip(&own).for_each(|(column, &factor)| column[lane] = factor);
                bytemuck::cast_slice_mut(&mut bases)[lane] =
                    0.25 * dot(&own, &own) - dot(&own, origin);
            }
            let least = least::<S, V, K>(simd, &tiles, &factors, bases);
            let least: &[u32] = bytemuck::cast_slice(least.as_flattened());
            for lane in 0..chosen.len() {
                let mut ranked = [Ranked::default(); K];
                for (rank, ranked) in ranked.iter_mut().enumerate() {
                    *ranked = Ranked(least[rank.min(count - 1) * lanes + lane]);
                }
                found.push(ranked);
            }
        }
        found
    }
}

/// Each lane's `K` least of base + factors · point + the candidate's square, as [`Ranked`] has them.
#[inline(always)]
fn least<S: Simd, const V: usize, const K: usize>(
    simd: S,
    candidates: &[Candidate],
    factors: &[[S::f32s; V]],
    bases: [S::f32s; V],
) -> [[S::u32s; V]; K] {
    let mut least = [[simd.splat_u32s(u32::MAX); V]; K];
    for tile in candidates.chunks_exact(TILE) {
        let (mut points, mut sums) = ([tile[0].0; TILE], [bases; TILE]);
        for (point, candidate) in points.iter_mut().zip(tile) {
            *point = &candidate.0[..factors.len()];
        }
        for dim in 0..factors.len() {
            for (sums, point) in sums.iter_mut().zip(points) {
                for (sum, factor) in sums.iter_mut().zip(factors[dim]) {
                    *sum = simd.mul_add_e_f32s(factor, simd.splat_f32s(point[dim]), *sum);
                }
            }
        }
        for vector in 0..V {
            let mut offered = [simd.splat_u32s(0); TILE];
            for ((offered, sums), &(_, square, position)) in offered.iter_mut().zip(sums).zip(tile)
            {
                let distance = simd.add_f32s(sums[vector], simd.splat_f32s(square));
                // Rounding can leave a distance just below zero, so the sign goes too.
                let bits = simd.and_u32s(bytemuck::cast(distance), simd.splat_u32s(0x7fff_ff00));
                *offered = simd.or_u32s(bits, simd.splat_u32s(position));
            }
            // An insertion sort: each rank keeps the lesser, and passes the other on.
            for held in &mut least {
                let held = &mut held[vector];
                for offered in &mut offered {
                    (*held, *offered) =
                        (simd.min_u32s(*held, *offered), simd.max_u32s(*held, *offered));
                }
            }
        }
    }
    least
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compute::{matrix, random, simd};
    use crate::testing::assert_close;

    #[test]
    fn finds_what_sorting_does_and_repeats_the_last_of_too_few() {
        let rng = &mut random::seeded(1);
        // Whole numbers have exact distances, and many ties.
        let mut whole = |rows| matrix::normal(rows, 7, rng).mapv(|x| (3.0 * x).round());
        let (points, cells) = (&whole(300), &whole(50));
        let chosen = &Vec::from_iter((0..50).rev().take(37));
        let origin = points.row_slice(0);
        for count in [1, 3, 9, 100, MOST_CANDIDATES as u32] {
            let candidates = &Vec::from_iter(300 - count..300);
            for arch in [Arch::new(), Arch::Scalar] {
                let found =
                    arch.dispatch(Search::<5> { points, candidates, cells, chosen, origin });
                assert_eq!(found.len(), chosen.len());
                for (found, &cell) in found.iter().zip(chosen) {
                    let distance = |at: usize| {
                        let point = points.row_slice(candidates[at] as usize);
                        simd::squared_distance(point, cells.row_slice(cell))
                    };
                    let mut order = Vec::from_iter(0..candidates.len());
                    order.sort_by_key(|&at| distance(at).to_bits());
                    for (rank, found) in found.iter().enumerate() {
                        assert_eq!(found.position(), order[rank.min(order.len() - 1)]);
                        assert_close(found.squared_distance(), distance(found.position()), 1e-9);
                    }
                }
            }
        }
    }
}
