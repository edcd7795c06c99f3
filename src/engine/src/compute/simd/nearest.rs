//! Finds each cell's few nearest points among a short list of candidates. A vector holds one cell
//! in each lane, so distances are computed and ranked without a branch, and are never stored.

use super::{dot, squared_distance};
use crate::{Matrix, RowMajor};
use pulp::{Arch, Simd, WithSimd};

/// The limit on the number of candidates, since an index among them has to fit in a byte.
pub const MOST_CANDIDATES: usize = 256;
/// The lanes of an AVX-512 vector. One such vector of cells is handled at a time, or two of any
/// narrower kind.
const WIDEST: usize = 16;
/// The number of candidates compared at a time. Their sums and operands fill AVX2's registers.
const TILE: usize = 6;

/// The bits of a squared distance, with the lowest byte replaced by the candidate's position in the
/// list. One integer comparison then orders by distance and then by position.
#[derive(Clone, Copy, Default)]
pub struct Ranked(u32);

impl Ranked {
    #[inline(always)]
    pub fn position(self) -> usize {
        (self.0 & 0xff) as usize
    }

    /// The squared distance, to about five significant digits. It is always finite.
    #[inline(always)]
    pub fn squared_distance(self) -> f32 {
        f32::from_bits(self.0.min(f32::MAX.to_bits()) & !0xff)
    }
}

/// For each `chosen` row of `cells`, the `K` nearest `candidates`, nearest first. Candidates are
/// row indices of `points`. With fewer than `K` candidates, the furthest is repeated.
///
/// ‖x − p‖² is computed as ‖x‖² − 2 x·p + ‖p‖², with x and p measured from `origin`. That is
/// quicker, but loses precision far from `origin`, which should therefore be near the cells.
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

/// A candidate's coordinates, its squared distance from the origin, and its position in the list.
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
        for ((position, &at), entry) in (0..).zip(candidates).zip(&mut tiles) {
            let point = points.row_slice(at as usize);
            *entry = (point, squared_distance(point, origin), position);
        }
        let zeros = [simd.splat_f32s(0.0); V];
        let (mut factors, mut bases) = (vec![zeros; origin.len()], zeros);
        let (mut found, mut cell_factors) = (Vec::with_capacity(chosen.len()), origin.to_vec());
        for chosen in chosen.chunks(lanes) {
            // With x and p measured from the origin, ‖x‖² − 2 x·p = base + factors · point, where
            // factors = −2 x and base = ‖x‖² − factors · origin.
            for (lane, &cell) in chosen.iter().enumerate() {
                for ((factor, x), origin) in
                    cell_factors.iter_mut().zip(cells.row_slice(cell)).zip(origin)
                {
                    *factor = -2.0 * (x - origin);
                }
                let columns = bytemuck::cast_slice_mut(&mut factors).chunks_exact_mut(lanes);
                columns.zip(&cell_factors).for_each(|(column, &factor)| column[lane] = factor);
                bytemuck::cast_slice_mut(&mut bases)[lane] =
                    0.25 * dot(&cell_factors, &cell_factors) - dot(&cell_factors, origin);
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

/// The `K` smallest squared distances in each lane, encoded as in [`Ranked`]. A squared distance is
/// base + factors · point + the candidate's squared distance from the origin.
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
                // Rounding can leave a distance just below zero, so the sign bit is cleared along
                // with the lowest byte.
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
