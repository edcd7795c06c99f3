//! From a new sample to what is in it.
//!
//! ```text
//! reference:  cells → states (mean profiles), and a labeller for each label column
//! sample:     cells → pools of neighbours → comparison with the states
//!                   → effect and novelty → labels, places and populations
//! ```
//!
//! [`States::fit`] and [`SampleFit::new`] are the places to start.

pub mod batches;
mod comparison;
mod effect;
pub mod evidence;
pub mod expression;
pub mod islands;
pub mod labeller;
mod neighbourhood;
mod placement;
mod pools;
pub mod populations;
mod profiles;
pub mod reference;
pub mod sample_fit;
pub mod states;
mod unlabelled;
pub mod vote;

use crate::cell_model::FEWEST_CELLS;
pub use effect::Effect;
pub use sample_fit::SampleFit;
pub use states::States;
