//! Flow Cytometry Standard files, versions 2.0 to 3.2, in list mode. A file is a chain of data
//! sets. Each has a HEADER of offsets, a TEXT segment of keywords, and a DATA segment with one
//! event (cell) after another. R decides which channels are markers, and how they are compensated.

pub mod channel;
pub mod data_set;
pub mod events;
mod keywords;
pub mod write;

use super::unreadable;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use vptsne_engine::Result;

/// The length of HEADER: ten bytes for the version, and six offsets of eight characters each.
const HEADER_BYTES: usize = 58;

/// Fills `out` with the file's bytes from `start` on.
fn read_at(mut file: &File, start: u64, out: &mut [u8]) -> Result<()> {
    file.seek(SeekFrom::Start(start)).and_then(|_| file.read_exact(out)).map_err(unreadable)
}
