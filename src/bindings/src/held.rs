//! Packed cells that stay in Rust's memory between tasks. If they were R vectors, each block would
//! set off a garbage collection, which with Bioconductor loaded takes longer than reading the
//! block. R holds only a handle, and frees it explicitly (R/engine-held.R).

use extendr_api::prelude::{ExternalPtr, Robj};
use std::sync::Arc;
use vptsne_engine::cell_model::preprocess::packed::Packed;

#[derive(Clone, Default)]
pub struct Held(pub Arc<Vec<Packed>>);

impl Held {
    pub fn new(parts: Vec<Packed>) -> Self {
        Self(Arc::new(parts))
    }

    pub fn of(handle: &Robj) -> Option<Self> {
        ExternalPtr::<Self>::try_from(handle.clone()).ok().map(|held| Self::clone(&held))
    }

    pub fn to_r(&self) -> Robj {
        ExternalPtr::new(self.clone()).into()
    }

    /// The packed cells as bytes, for sending to another process.
    pub fn to_bytes(&self) -> Vec<u8> {
        bytemuck::cast_slice(&self.0.concat()).to_vec()
    }
}
