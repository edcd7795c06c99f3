//! Reads the compressed sparse matrices of 10x Genomics and AnnData files, and their names.

use hdf5_reader::filters::{FILTER_SHUFFLE, FilterRegistry, shuffle};
use hdf5_reader::{Dataset, Datatype, H5Type, Hdf5File, OpenOptions, SliceInfo, SliceInfoElem};
use rayon::prelude::*;
use serde::Deserialize;
use std::fmt::Display;
use std::ops::Range;
use vptsne_engine::cell_model::preprocess::Slots;
use vptsne_engine::cell_model::preprocess::lines::{Entries, Packed, pack};
use vptsne_engine::{Error, Progress, Result};

/// The values that a thread reads at a time, unless the file's chunks are larger.
const RUN: usize = 1 << 19;
/// Skipping fewer values than this saves nothing.
const GAP: usize = 1 << 14;

/// Some lines of a matrix, by their places in its arrays.
#[derive(Deserialize)]
pub struct Selection {
    file: String,
    values: String,
    indices: String,
    /// From 0, ascending.
    starts: Vec<usize>,
    lengths: Vec<usize>,
}

/// Neighbouring lines, and the span of the arrays that they need.
struct Run {
    lines: Range<usize>,
    span: Range<usize>,
}

pub fn unreadable(cause: impl Display) -> Error {
    Error::Unreadable(cause.to_string())
}

fn open(path: &str) -> Result<Hdf5File> {
    let mut filters = FilterRegistry::new();
    filters.register(FILTER_SHUFFLE, Box::new(|_, bytes, size| Ok(unshuffle(bytes, size))));
    // Hardly any chunk is wanted twice.
    let options = OpenOptions::default().with_chunk_cache_bytes(0).with_filter_registry(filters);
    Hdf5File::open_with_options(path, options).map_err(unreadable)
}

/// The library's own takes longer than the decompression. This one vectorises.
fn unshuffle(bytes: &[u8], size: usize) -> Vec<u8> {
    macro_rules! interleave {
        ($word:ty) => {{
            let mut words: Vec<$word> = vec![0; bytes.len() / size];
            for (number, plane) in bytes.chunks_exact(words.len()).enumerate() {
                for (word, &byte) in words.iter_mut().zip(plane) {
                    *word |= (<$word>::from(byte) << (8 * number)).to_le();
                }
            }
            bytemuck::cast_slice(&words).to_vec()
        }};
    }
    match size {
        _ if bytes.is_empty() || bytes.len() % size.max(1) != 0 => shuffle::unshuffle(bytes, size),
        2 => interleave!(u16),
        4 => interleave!(u32),
        8 => interleave!(u64),
        _ => shuffle::unshuffle(bytes, size),
    }
}

impl Selection {
    /// A line's indices are their slots.
    pub fn read(&self, slots: &Slots, progress: &Progress) -> Result<Vec<Packed>> {
        let file = open(&self.file)?;
        let dataset = |name| file.dataset(name).map_err(unreadable);
        let (values, indices) = (dataset(&self.values)?, dataset(&self.indices)?);
        let chunk = |of: &Dataset| of.chunks().and_then(|dims| dims.first().copied()).unwrap_or(0);
        let runs = self.runs(chunk(&values).max(chunk(&indices)) as usize);
        let are_in_place = (0..).zip(slots).all(|(at, &slot)| slot == Some(at));
        let read_run = |(x, at, entries): &mut (Vec<f64>, Vec<u32>, Entries), run: Run| {
            let Run { lines, span } = run;
            read_numbers(&values, &span, x, |x| x as f64, |x| x)?;
            let index = |at: i64| u32::try_from(at).unwrap_or(u32::MAX);
            read_numbers(&indices, &span, at, index, |at| index(at as i64))?;
            if at.iter().fold(0, |most, &at| most.max(at)) as usize >= slots.len().max(1) {
                return Err(unreadable("an index is out of range"));
            }
            let mut out = Packed::with_capacity(span.len() + lines.len());
            for line in lines {
                let first = self.starts[line] - span.start;
                let own = at[first..][..self.lengths[line]].iter().zip(&x[first..]);
                if are_in_place {
                    entries.extend(own.map(|(&at, &x)| (at, x)));
                } else {
                    entries.extend(own.filter_map(|(&at, &x)| Some((slots[at as usize]?, x))));
                }
                pack(entries, &mut out);
            }
            out.shrink_to_fit();
            progress.check().map(|()| out)
        };
        runs.into_par_iter().map_init(Default::default, read_run).collect()
    }

    fn runs(&self, chunk: usize) -> Vec<Run> {
        let mut runs: Vec<Run> = vec![];
        for (line, (&start, &length)) in self.starts.iter().zip(&self.lengths).enumerate() {
            match runs.last_mut() {
                Some(Run { lines, span })
                    if span.len() < RUN.max(4 * chunk) && start <= span.end + GAP.max(chunk) =>
                {
                    (lines.end, span.end) = (line + 1, span.end.max(start + length));
                }
                _ => runs.push(Run { lines: line..line + 1, span: start..start + length }),
            }
        }
        runs
    }
}

fn read_numbers<T>(
    dataset: &Dataset,
    span: &Range<usize>,
    out: &mut Vec<T>,
    whole: impl Fn(i64) -> T,
    real: impl Fn(f64) -> T,
) -> Result<()> {
    fn slice<Stored: H5Type>(dataset: &Dataset, span: &Range<usize>) -> Result<Vec<Stored>> {
        let range =
            SliceInfoElem::Slice { start: span.start as u64, end: span.end as u64, step: 1 };
        let array =
            dataset.read_slice(&SliceInfo { selections: vec![range] }).map_err(unreadable)?;
        let values = array.into_raw_vec_and_offset().0;
        if values.len() == span.len() {
            Ok(values)
        } else {
            Err(unreadable("an array is too short"))
        }
    }
    macro_rules! read {
        ($type:ty, $convert:ident) => {
            out.extend(slice::<$type>(dataset, span)?.into_iter().map(|x| $convert(x as _)))
        };
    }
    out.clear();
    match *dataset.dtype() {
        _ if span.is_empty() => {}
        Datatype::FloatingPoint { size: 4, .. } => read!(f32, real),
        Datatype::FloatingPoint { size: 8, .. } => read!(f64, real),
        Datatype::FixedPoint { size, signed, .. } => match (size, signed) {
            (1, true) => read!(i8, whole),
            (1, false) => read!(u8, whole),
            (2, true) => read!(i16, whole),
            (2, false) => read!(u16, whole),
            (4, true) => read!(i32, whole),
            (4, false) => read!(u32, whole),
            (_, true) => read!(i64, whole),
            (_, false) => read!(u64, whole),
        },
        _ => return Err(unreadable("the values are not plain numbers")),
    }
    Ok(())
}

/// A group's text in this column, or in the one that AnnData marks as its index, if it has that.
pub fn names(path: &str, group: &str, column: Option<&str>) -> Option<Vec<String>> {
    let file = open(path).ok()?;
    let index = || file.group(group).ok()?.attribute("_index").ok()?.read_string().ok();
    let name = format!("{group}/{}", column.map(str::to_owned).or_else(index)?);
    let text = |name: &str| file.dataset(name).ok()?.read_strings().ok();
    let factor = || {
        let (levels, codes) =
            (text(&format!("{name}/categories"))?, file.dataset(&format!("{name}/codes")).ok()?);
        let (span, mut names) = (0..*codes.shape().first()? as usize, vec![]);
        let level = |code: i64| levels.get(code as usize).cloned().unwrap_or_default();
        read_numbers(&codes, &span, &mut names, level, |_| String::new()).ok().map(|()| names)
    };
    // Text that may be missing is a group of its own.
    text(&name).or_else(|| text(&format!("{name}/values"))).or_else(factor)
}
