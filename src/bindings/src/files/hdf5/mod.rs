//! The HDF5 files of Cell Ranger, AnnData and MuData.
//!
//! ```text
//! layouts   where each format keeps its matrices and their annotations
//! lines     a matrix's values, some cells or genes at a time
//! columns   names and other annotations
//! filters   the decompression that the library lacks
//! ```

pub mod columns;
mod filters;
pub mod layouts;
pub mod lines;

use super::unreadable;
use hdf5_reader::error::Error;
use hdf5_reader::{Dataset, Datatype, H5Type, Hdf5File, OpenOptions, SliceInfo, SliceInfoElem};
use std::ops::Range;
use vptsne_engine::Result;
use vptsne_engine::cell_model::preprocess::MISSING;

fn open(path: &str) -> Result<Hdf5File> {
    // Hardly any chunk is wanted twice.
    let options =
        OpenOptions::default().with_chunk_cache_bytes(0).with_filter_registry(filters::registry());
    let file = Hdf5File::open_with_options(path, options).map_err(|error| match error {
        Error::InvalidMagic => unreadable("it is not an HDF5 file"),
        other => unreadable(other),
    })?;
    let size = std::fs::metadata(path).map_err(unreadable)?.len();
    match file.superblock().eof_address {
        whole if whole > size => {
            Err(unreadable(format!("it is truncated, to {size} of its {whole} bytes")))
        }
        _ => Ok(file),
    }
}

fn length(dataset: &Dataset) -> usize {
    dataset.shape().iter().fold(1, |product, &size| product.saturating_mul(size as usize))
}

fn numbers(dataset: &Dataset, span: Range<usize>) -> Result<Vec<f64>> {
    let mut out = vec![];
    read_values(dataset, &span, &mut out).map(|()| out)
}

/// R writes a missing integer as the least one of 32 bits, which no measurement is.
fn read_values(dataset: &Dataset, span: &Range<usize>, out: &mut Vec<f64>) -> Result<()> {
    let whole = |x: i64| if x == i32::MIN.into() { MISSING } else { x as f64 };
    read_numbers(dataset, span, out, whole, |x| x)
}

/// `span` counts values in storage order. Of a two-dimensional array it must be whole rows.
fn read_numbers<T>(
    dataset: &Dataset,
    span: &Range<usize>,
    out: &mut Vec<T>,
    whole: impl Fn(i64) -> T,
    real: impl Fn(f64) -> T,
) -> Result<()> {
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
        _ => return Err(unreadable("its values are not plain numbers")),
    }
    Ok(())
}

fn slice<Stored: H5Type>(dataset: &Dataset, span: &Range<usize>) -> Result<Vec<Stored>> {
    let width = dataset.shape().get(1).map_or(1, |&width| width.max(1));
    let mut wanted = SliceInfo::all(dataset.ndim().max(1));
    let [start, end] = [span.start, span.end].map(|at| at as u64 / width);
    wanted.selections[0] = SliceInfoElem::Slice { start, end, step: 1 };
    let values = dataset.read_slice(&wanted).map_err(unreadable)?.into_raw_vec_and_offset().0;
    if values.len() == span.len() { Ok(values) } else { Err(unreadable("an array is too short")) }
}
