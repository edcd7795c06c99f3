//! The numerical core of vptsne. It knows nothing of R, and trusts its caller to have checked
//! the options. [`fit`] is the place to start reading.
//!
//! ```text
//! cells → preprocess → align → VAE → denoised features → map network → coordinates
//!                               └→ log p(x) → calibrated p-value
//! ```

pub mod affinities;
pub mod alignment;
pub mod backend;
mod error;
mod fit;
mod generator;
pub mod layout;
pub mod map;
mod matrix;
mod model;
pub mod neighbours;
pub mod nn;
mod parallel;
pub mod preprocess;
mod progress;
pub mod random;
pub mod refine;
mod simd;
mod start;
#[cfg(test)]
mod testing;
pub mod tsne;
pub mod vae;
mod vote;

pub use error::{Error, Result};
pub use fit::{Fit, FitOptions, fit};
pub use generator::{Generator, GeneratorOptions, Scores};
pub use matrix::Matrix;
pub use model::{Model, Query};
pub use parallel::with_threads;
pub use progress::Progress;
pub use vote::{Votes, vote};
