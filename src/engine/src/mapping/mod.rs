//! From a new sample to what is in it.

pub mod vote;
