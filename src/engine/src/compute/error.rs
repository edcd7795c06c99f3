//! The engine's errors. The caller adds the advice on how to fix them, since only the caller knows
//! the names of the user's arguments.

use crate::compute::backend::Fault;

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("the work was cancelled")]
    Cancelled,
    #[error("no feature varies between the cells")]
    NoVariation,
    #[error("the model has no VAE")]
    NoVae,
    #[error("training diverged in stage `{0}`")]
    Diverged(&'static str),
    /// A file could not be read, for this reason.
    #[error("{0}")]
    Unreadable(String),
    #[error(transparent)]
    Device(#[from] Fault),
}

pub type Result<T> = std::result::Result<T, Error>;
