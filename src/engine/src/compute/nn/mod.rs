//! Networks over a flat parameter buffer, and the loop that trains them.

mod layer;
mod network;
mod tape;
mod training;

pub use layer::{Activation, Dense, Image, Layer, NORM_CELLS, NORM_FLOOR, NORM_ROWS, PATCH_PIXELS};
pub use network::{Convolutions, Network};
pub use tape::Tape;
pub use training::{Decay, Objective, Optimiser, Schedule, Step, Trained, train};

#[cfg(test)]
mod tests;
