//! The HDF5 files of Cell Ranger, AnnData and MuData.
//!
//! ```text
//! layouts   where each format keeps its matrices and their annotations
//! selection a matrix's values, some cells or genes at a time
//! columns   names and other annotations
//! numbers   arrays of any number type
//! filters   LZF decompression, which hdf5-reader lacks, and a faster unshuffle
//! ```

pub mod columns;
mod filters;
pub mod layouts;
mod numbers;
pub mod selection;

use super::unreadable;
use hdf5_reader::error::Error;
use hdf5_reader::{Dataset, Hdf5File, OpenOptions};
use numbers::numbers;
use vptsne_engine::Result;

fn open(path: &str) -> Result<Hdf5File> {
    // The chunk cache is off, because hardly any chunk is read twice.
    let options =
        OpenOptions::default().with_chunk_cache_bytes(0).with_filter_registry(filters::registry());
    let file = Hdf5File::open_with_options(path, options).map_err(|error| match error {
        Error::InvalidMagic => unreadable("it is not an HDF5 file"),
        other => unreadable(other),
    })?;
    let size = std::fs::metadata(path).map_err(unreadable)?.len();
    match file.superblock().eof_address {
        declared if declared > size => {
            Err(unreadable(format!("it is truncated, to {size} of its {declared} bytes")))
        }
        _ => Ok(file),
    }
}

fn length(dataset: &Dataset) -> usize {
    dataset.shape().iter().fold(1, |product, &size| product.saturating_mul(size as usize))
}
