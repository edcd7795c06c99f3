//! Matrix products with standardised cells that are mostly zeros. Each cell is held as its
//! differences from an all-zero cell, so the cost follows the number of non-zero values. For genes
//! that is about a tenth of the dense cost.

use crate::compute::simd::vectorised;
use crate::{Matrix, RowMajor};
use std::array::from_fn;

/// A product's columns are taken this many at a time, and stay in registers.
const TILE: usize = 16;
type Tile = [f32; TILE];

#[derive(Default)]
pub struct SparseRows {
    /// Where each row's entries end.
    pub ends: Vec<usize>,
    /// (slot, value), by ascending slot in each row.
    pub entries: Vec<(u32, f32)>,
}

/// The dense factor of a product, [slots, columns], split into tiles of [`TILE`] columns.
pub struct Tiled {
    /// Indexed by tile, then by slot.
    tiles: Vec<Vec<Tile>>,
    /// The all-zero cell times the matrix, by tile.
    origin: Vec<Tile>,
    columns: usize,
}

impl SparseRows {
    pub fn rows(&self) -> impl Iterator<Item = &[(u32, f32)]> {
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        starts.zip(&self.ends).map(|(start, &end)| &self.entries[start..end])
    }
}

impl Tiled {
    /// `zero` is the all-zero cell, standardised.
    pub fn new(matrix: &Matrix, zero: &[f32]) -> Self {
        let columns = matrix.ncols();
        let tile = |first: usize| {
            let part = |row: &[f32]| from_fn(|at| row.get(first + at).copied().unwrap_or(0.0));
            Vec::from_iter(matrix.row_slices().map(part))
        };
        let tiles = Vec::from_iter((0..columns).step_by(TILE).map(tile));
        let zero = Vec::from_iter((0..).zip(zero.iter().copied()));
        let origin = tiles.iter().map(|tile| combine(tile, &zero, [0.0; TILE])).collect();
        Self { tiles, origin, columns }
    }

    /// out[rows, columns] = standardised cells · matrix
    pub fn product(&self, rows: &SparseRows, out: &mut [f32]) {
        vectorised!(for (row, out) in rows.rows().zip(out.chunks_exact_mut(self.columns)) {
            for ((tile, &origin), out) in
                self.tiles.iter().zip(&self.origin).zip(out.chunks_mut(TILE))
            {
                out.copy_from_slice(&combine(tile, row, origin)[..out.len()]);
            }
        });
    }

    /// The length of `sums` in [`Self::add_covariance`] and [`Self::covariance`].
    pub fn sums_len(&self) -> usize {
        self.tiles.len() * (self.tiles[0].len() + 1) * TILE
    }

    /// Adds these rows' part of Xᵀ X · matrix to `sums`. Each tile has one sum per slot, and then
    /// the sum of the rows of X · matrix, which is needed to add the all-zero cell's part.
    pub fn add_covariance(&self, rows: &SparseRows, sums: &mut [f32]) {
        let sums =
            bytemuck::cast_slice_mut::<_, Tile>(sums).chunks_exact_mut(self.tiles[0].len() + 1);
        vectorised!(for ((tile, &origin), sums) in self.tiles.iter().zip(&self.origin).zip(sums) {
            for row in rows.rows() {
                let product = combine(tile, row, origin);
                for &(slot, x) in row {
                    sums[slot as usize] = add(sums[slot as usize], x, &product);
                }
                sums[tile.len()] = add(sums[tile.len()], 1.0, &product);
            }
        });
    }

    /// Returns Xᵀ X · matrix, [slots, columns], once `sums` covers all rows.
    pub fn covariance(&self, sums: &[f32], zero: &[f32]) -> Vec<f32> {
        let at = |slot: usize, column: usize| {
            sums[(column / TILE * (zero.len() + 1) + slot) * TILE + column % TILE]
        };
        let shape = (zero.len(), self.columns);
        let value = |(slot, column)| at(slot, column) + zero[slot] * at(zero.len(), column);
        Matrix::from_shape_fn(shape, value).into_values()
    }
}

#[inline(always)]
fn add(mut sum: Tile, x: f32, tile: &Tile) -> Tile {
    for (sum, value) in sum.iter_mut().zip(tile) {
        *sum += x * value;
    }
    sum
}

/// Returns `start` + `row` · `tile`. It keeps two running sums, so that an addition need not wait
/// for the one before.
#[inline(always)]
fn combine(tile: &[Tile], row: &[(u32, f32)], start: Tile) -> Tile {
    let (mut even, mut odd) = (start, [0.0; TILE]);
    let pairs = row.chunks_exact(2);
    for &(slot, x) in pairs.remainder() {
        odd = add(odd, x, &tile[slot as usize]);
    }
    for pair in pairs {
        even = add(even, pair[0].1, &tile[pair[0].0 as usize]);
        odd = add(odd, pair[1].1, &tile[pair[1].0 as usize]);
    }
    add(even, 1.0, &odd)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compute::{matrix, random};
    use crate::testing::assert_close;

    #[test]
    fn products_match_the_dense_ones() {
        let rng = &mut random::seeded(1);
        let (basis, zero) = (matrix::normal(30, 21, rng), matrix::normal(1, 30, rng));
        let (mut dense, mut rows) = (zero.select_rows(&[0; 9]), SparseRows::default());
        for row in 0..9 {
            for slot in random::choose(rng, 30, row) {
                let x = random::normal(rng);
                dense[[row, slot]] += x;
                rows.entries.push((slot as u32, x));
            }
            rows.ends.push(rows.entries.len());
        }
        let tiled = Tiled::new(&basis, zero.values());
        let (mut product, mut sums) = (vec![0.0; 9 * 21], vec![0.0; tiled.sums_len()]);
        tiled.product(&rows, &mut product);
        tiled.add_covariance(&rows, &mut sums);
        let expected = dense.dot(&basis);
        let found = product.into_iter().chain(tiled.covariance(&sums, zero.values()));
        for (found, &expected) in found.zip(expected.iter().chain(&dense.t().dot(&expected))) {
            assert_close(found, expected, 1e-3);
        }
    }
}
