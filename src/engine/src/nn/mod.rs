//! Dense networks over a flat parameter buffer, and the loop that trains them.

mod mlp;
mod training;

pub use mlp::{Activation, Dense, Mlp, Tape};
pub use training::{Decay, Objective, Schedule, Step, Trained, train};
