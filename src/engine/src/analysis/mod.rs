//! Analyses of a fitted map: its derivatives and quality, label transfer, and pseudobulk summaries.

pub mod feature_axes;
pub mod pseudobulk;
pub mod quality;
pub mod vote;
