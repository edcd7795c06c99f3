//! The numerical core of vptsne. It knows nothing of R, and trusts its caller to have checked
//! the options. Each stage uses only those below it.
//!
//! ```text
//! mapping, analysis   a new sample → what is in it; questions about a finished map
//! embedding           features → coordinates
//! cell_model          cells → features, log p(x)
//! graph               points → neighbours, affinities
//! compute             devices, networks, vector code, threads
//! ```

pub mod analysis;
pub mod cell_model;
pub mod compute;
pub mod embedding;
pub mod graph;
pub mod mapping;
#[cfg(test)]
mod testing;

pub use compute::error::{Error, Result};
pub use compute::matrix::{Matrix, RowMajor};
pub use compute::progress::Progress;
