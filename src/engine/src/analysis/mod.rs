//! Questions about a finished map.

pub mod feature_axes;
pub mod pseudobulk;
pub mod quality;
pub mod vote;
