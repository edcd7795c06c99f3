//! Sparse vectors, and the transposing and splitting of matrices made of them. A vector holds one
//! cell's values, or one feature's in a matrix that is yet to be transposed.
//!
//! Vectors that the engine holds are *packed* one after another in 32-bit words, each as tightly as
//! it can be without loss. A vector starts with a header word: its number of entries, shifted above
//! two bits that give the words per entry.

use crate::compute::parallel;
use crate::{Progress, Result};
use bytemuck::cast_slice;
use std::ops::Range;

/// Any number of complete vectors, packed one after another.
pub type Packed = Vec<u32>;

/// One vector's (index, value) pairs, before packing.
pub type Entries = Vec<(u32, f64)>;

/// A borrowed sparse vector, with its entries in ascending order of index.
#[derive(Clone, Copy)]
pub enum SparseVector<'a> {
    /// Indices and values borrowed from the caller's matrix, not packed.
    Borrowed(&'a [i32], &'a [f64]),
    /// One word per entry: a count in the high 16 bits and the index in the low 16. Nearly all
    /// single-cell data fits this.
    Small(&'a [u32]),
    /// The index, then the bits of an f32.
    Single(&'a [[u32; 2]]),
    /// The index, then the low and high bits of an f64.
    Double(&'a [[u32; 3]]),
}

impl<'a> SparseVector<'a> {
    pub fn unpack(mut words: &'a [u32]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let (&header, rest) = words.split_first()?;
            let (length, size) = (header as usize >> 2, header as usize & 3);
            let body;
            (body, words) = rest.split_at(length * size);
            Some(match size {
                1 => Self::Small(body),
                2 => Self::Single(cast_slice(body)),
                _ => Self::Double(cast_slice(body)),
            })
        })
    }

    #[inline(always)]
    pub fn visit(self, mut visit: impl FnMut(usize, f64)) {
        match self {
            Self::Borrowed(indices, values) => {
                for (&at, &x) in indices.iter().zip(values) {
                    visit(at as usize, x);
                }
            }
            Self::Small(words) => {
                for &word in words {
                    visit(word as u16 as usize, f64::from(word >> 16));
                }
            }
            Self::Single(pairs) => {
                for &[at, x] in pairs {
                    visit(at as usize, f32::from_bits(x).into());
                }
            }
            Self::Double(triples) => {
                for &[at, low, high] in triples {
                    visit(at as usize, f64::from_bits(u64::from(high) << 32 | u64::from(low)));
                }
            }
        }
    }

    /// Returns the entries whose indices are below `index`, and the rest.
    #[inline(always)]
    fn split(self, index: usize, search: Search) -> (Self, Self) {
        #[inline(always)]
        fn halves<T>(entries: &[T], search: Search, is_below: impl Fn(&T) -> bool) -> (&[T], &[T]) {
            entries.split_at(match search {
                Search::Binary => entries.partition_point(is_below),
                Search::Linear => entries.iter().take_while(|entry| is_below(entry)).count(),
            })
        }
        let index = index as u32;
        match self {
            Self::Borrowed(indices, values) => {
                let (below, rest) = halves(indices, search, |&at| (at as u32) < index);
                let values = values.split_at(below.len());
                (Self::Borrowed(below, values.0), Self::Borrowed(rest, values.1))
            }
            Self::Small(words) => {
                let (below, rest) = halves(words, search, |word| word & 0xffff < index);
                (Self::Small(below), Self::Small(rest))
            }
            Self::Single(pairs) => {
                let (below, rest) = halves(pairs, search, |pair| pair[0] < index);
                (Self::Single(below), Self::Single(rest))
            }
            Self::Double(triples) => {
                let (below, rest) = halves(triples, search, |triple| triple[0] < index);
                (Self::Double(below), Self::Double(rest))
            }
        }
    }

    /// Removes the entries before the end of `range`, and visits them with indices counted from its
    /// start. The vector must have no entries before `range`.
    #[inline(always)]
    fn take(&mut self, range: &Range<usize>, mut visit: impl FnMut(usize, f64)) {
        let taken;
        (taken, *self) = self.split(range.end, Search::Linear);
        taken.visit(
            #[inline(always)]
            |at, x| visit(at - range.start, x),
        );
    }
}

/// How to find where to split. A binary search misses the cache at each step, so it is only for
/// long jumps.
#[derive(Clone, Copy)]
enum Search {
    Binary,
    Linear,
}

/// Appends `entries` to `out` as one vector, and leaves `entries` empty. Entries may come in any
/// order, and those that share an index are summed, as in SciPy.
pub fn pack(entries: &mut Entries, out: &mut Packed) {
    // Adding 2⁵² to a whole number puts that number in the low bits of the f64.
    const ROUNDER: f64 = (1u64 << 52) as f64;
    // Write the one-word form first, and start again if an entry is unsorted or does not fit.
    let (start, mut small, mut last) = (out.len(), true, -1);
    out.push((entries.len() as u32) << 2 | 1);
    out.extend(entries.iter().map(|&(at, x)| {
        let count = (x + ROUNDER).to_bits() as u16;
        small &= (f64::from(count) == x) & (i64::from(at) > last);
        last = at.into();
        u32::from(count) << 16 | at
    }));
    if !small || last > 0xffff {
        out.truncate(start);
        if !entries.is_sorted_by(|a, b| a.0 < b.0) {
            entries.sort_by_key(|entry| entry.0);
            entries.dedup_by(|next, kept| {
                let same = next.0 == kept.0;
                kept.1 += if same { next.1 } else { 0.0 };
                same
            });
            return pack(entries, out);
        }
        let is_single = entries.iter().all(|&(_, x)| f64::from(x as f32) == x);
        out.push((entries.len() as u32) << 2 | if is_single { 2 } else { 3 });
        for &(at, x) in &*entries {
            if is_single {
                out.extend([at, (x as f32).to_bits()]);
            } else {
                out.extend([at, x.to_bits() as u32, (x.to_bits() >> 32) as u32]);
            }
        }
    }
    entries.clear();
}

/// Whether every vector's indices ascend, and are below `width`.
pub fn in_order(vectors: &[SparseVector], width: usize) -> bool {
    let is_sorted = |&vector: &SparseVector| {
        let SparseVector::Borrowed(indices, _) = vector else { return true };
        let ascend = indices.windows(2).fold(true, |all, pair| all & (pair[0] < pair[1]));
        ascend
            && [indices.first(), indices.last()].iter().flatten().all(|&&at| (at as usize) < width)
    };
    parallel::map(vectors, is_sorted).into_iter().all(|is_sorted| is_sorted)
}

/// Transposes the matrix: returns one vector for each index in `indices`, packed in bands.
pub fn transpose(
    vectors: &[SparseVector],
    indices: Range<usize>,
    progress: &Progress,
) -> Result<Vec<Packed>> {
    // Output vectors built at a time. Each band visits every input vector, so a band should be
    // wide, yet small enough to stay in cache.
    const BAND: usize = 1024;
    let turn_band = |turned: &mut Vec<Entries>, rest: &mut [SparseVector], band: Range<usize>| {
        turned.resize(BAND, vec![]);
        for (number, vector) in (0..).zip(rest) {
            vector.take(&band, |at, x| turned[at].push((number, x)));
        }
        let mut out = Packed::with_capacity(turned.iter().map(|row| row.len() + 1).sum());
        turned[..band.len()].iter_mut().for_each(|entries| pack(entries, &mut out));
        out
    };
    by_bands(vectors, indices, BAND, progress, turn_band)
}

/// Splits the indices `0..width` into bands of `size`. Returns, for each band, every vector's
/// entries within it, indexed from the band's start.
pub fn split_by_index(
    vectors: &[SparseVector],
    width: usize,
    size: usize,
    progress: &Progress,
) -> Result<Vec<Packed>> {
    by_bands(vectors, 0..width, size, progress, |entries: &mut Entries, vectors, band| {
        let mut out = vec![];
        for vector in vectors {
            vector.take(&band, |at, x| entries.push((at as u32, x)));
            pack(entries, &mut out);
        }
        out
    })
}

/// Calls `work` on each *band*, a run of `size` consecutive indices, in parallel. `work` gets
/// scratch space and the vectors without their entries before the band. It must remove the band's
/// entries from every vector, with [`SparseVector::take`].
fn by_bands<Scratch: Default>(
    vectors: &[SparseVector],
    indices: Range<usize>,
    size: usize,
    progress: &Progress,
    work: impl Fn(&mut Scratch, &mut [SparseVector], Range<usize>) -> Packed + Sync,
) -> Result<Vec<Packed>> {
    let bands = ranges(indices, size);
    let runs = bands.chunks(bands.len().div_ceil(rayon::current_num_threads()).max(1));
    let run = |bands: &[Range<usize>]| {
        let rest = vectors.iter().map(|vector| vector.split(bands[0].start, Search::Binary).1);
        let (mut scratch, mut vectors) = (Scratch::default(), Vec::from_iter(rest));
        let one = |band: &Range<usize>| {
            progress.check().map(|()| work(&mut scratch, &mut vectors, band.clone()))
        };
        bands.iter().map(one).collect::<Result<Vec<_>>>()
    };
    Ok(parallel::try_map(runs, run)?.into_iter().flatten().collect())
}

fn ranges(whole: Range<usize>, size: usize) -> Vec<Range<usize>> {
    whole.clone().step_by(size).map(|start| start..whole.end.min(start + size)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compute::random;

    fn dense(parts: &[Packed], width: usize) -> Vec<Vec<f64>> {
        let row = |vector: SparseVector| {
            let mut row = vec![0.0; width];
            vector.visit(|at, x| row[at] = x);
            row
        };
        parts.iter().flat_map(|part| SparseVector::unpack(part)).map(row).collect()
    }

    #[test]
    fn packing_loses_nothing_and_takes_the_least_room() {
        let cases = [(3, 65535.0, 1), (70_000, 1.0, 2), (3, 65536.0, 2), (3, -1.0, 2), (3, 0.1, 3)];
        for (at, x, size) in cases {
            let mut out = vec![];
            pack(&mut vec![(at, x), (1, 2.0), (1, 5.0)], &mut out);
            assert_eq!(out.len(), 1 + 2 * size);
            let row = &dense(&[out], 70_001)[0];
            assert_eq!((row[1], row[at as usize], row.iter().sum()), (7.0, x, 7.0 + x));
        }
    }

    #[test]
    fn turning_and_cutting_match_a_dense_matrix() {
        let (rng, width, progress) = (&mut random::seeded(1), 4000, &Progress::default());
        let mut words = vec![];
        for unit in [1.0, 0.5, 0.1, 0.0, 1.0] {
            let indices = random::choose(rng, width, 900).into_iter();
            pack(&mut indices.map(|at| (at as u32, unit * at as f64)).collect(), &mut words);
        }
        let (vectors, rows) =
            (Vec::from_iter(SparseVector::unpack(&words)), dense(&[words.clone()], width));
        let column = |at| Vec::from_iter(rows.iter().map(|row: &Vec<f64>| row[at]));
        assert_eq!(
            dense(&transpose(&vectors, 7..width, progress).unwrap(), 5),
            Vec::from_iter((7..width).map(column))
        );
        let last = &split_by_index(&vectors, width, 1500, progress).unwrap()[2..];
        assert_eq!(dense(last, 1000), Vec::from_iter(rows.iter().map(|row| row[3000..].to_vec())));
    }
}
