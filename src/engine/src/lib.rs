//! The numerical core of vptsne. It knows nothing of R, and trusts its caller to have checked
//! the options. [`fit`] is the place to start reading.
//!
//! ```text
//! cells → preprocess → VAE → denoised features → map network → coordinates
//!                       └→ log p(x) → calibrated p-value
//! ```

pub mod affinities;
pub mod backend;
mod error;
mod fit;
pub mod map;
mod matrix;
mod model;
pub mod neighbours;
pub mod nn;
mod parallel;
pub mod preprocess;
mod progress;
pub mod random;
mod simd;
#[cfg(test)]
mod testing;
pub mod vae;

pub use error::{Error, Result};
pub use fit::{Fit, FitOptions, GeneratorOptions, fit};
pub use matrix::Matrix;
pub use model::{Generator, Model, Scores};
pub use parallel::with_threads;
pub use progress::Progress;
