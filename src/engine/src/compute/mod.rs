//! The foundations of the engine: matrices, devices, networks, SIMD code, threads and randomness.

pub mod backend;
pub mod compact;
pub mod error;
pub mod matrix;
pub mod nn;
pub mod parallel;
pub mod progress;
pub mod random;
pub mod simd;
pub mod statistics;
pub mod threads;
