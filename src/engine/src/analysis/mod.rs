//! Questions about a finished map.

pub mod feature_axes;
pub mod quality;
pub mod vote;
