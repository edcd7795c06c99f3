//! What can stop the engine. Callers word the cure, since only they know their argument names.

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
    #[error("{0}")]
    Unreadable(String),
    #[error(transparent)]
    Device(#[from] Fault),
}

pub type Result<T> = std::result::Result<T, Error>;
