//! The numerical core of vptsne. It knows nothing of R, and trusts its caller to have checked the
//! options. Each module uses only the modules listed below it.
//!
//! ```text
//! mapping, analysis   a new sample → labels, new populations; analyses of a fitted map
//! embedding           features → coordinates
//! cell_model          cells → features, log p(x)
//! graph               points → neighbours, affinities
//! compute             devices, networks, SIMD code, threads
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
