//! The numerical core of vptsne. It knows nothing of R, and trusts its caller to have checked
//! the options. A fit is [`Model::fit`] and then [`Chart::fit`], which are the places to start.
//!
//! ```text
//! Model:  cells → preprocess → align → features → VAE → log p(x) → calibrated p-value
//! Chart:  features → denoised by the VAE → map network → coordinates → (refine)
//! ```

pub mod affinities;
pub mod alignment;
pub mod axes;
pub mod backend;
mod chart;
mod error;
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
pub mod quality;
pub mod random;
pub mod refine;
mod simd;
pub mod sketch;
pub mod start;
#[cfg(test)]
mod testing;
pub mod tsne;
pub mod vae;
mod vote;

pub use chart::{Chart, ChartOptions, FittedChart};
pub use error::{Error, Result};
pub use generator::{Generator, GeneratorOptions, Scores};
pub use matrix::Matrix;
pub use model::{FittedModel, Model, ModelOptions, Query};
pub use parallel::with_threads;
pub use progress::Progress;
pub use vote::{Votes, vote};
