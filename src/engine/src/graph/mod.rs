//! Nearest-neighbour search, and the affinities that weight the neighbour graph's edges.

pub mod affinities;
pub mod neighbours;
