//! Who is near whom, and how much that weighs.

pub mod affinities;
pub mod neighbours;
