//! Readers of the files that single-cell data comes in.

pub mod fcs;
pub mod hdf5;
pub mod matrix_market;

use std::fmt::Display;
use vptsne_engine::Error;

/// The `cause` ends a sentence that starts with the file's name and "could not be read".
pub fn unreadable(cause: impl Display) -> Error {
    Error::Unreadable(cause.to_string())
}
