//! The interface between the method and the device (CPU or GPU). Networks, losses and the training
//! loop are written once on top of [`Backend`], whose operations are grouped by subject in the
//! files beside this one.
//!
//! Buffers are row-major and may be longer than the `rows` that an operation uses. Operations
//! overwrite their outputs. An operation may run after its call has returned, so only
//! [`Memory::download`] waits for results, and only it reports a device's failure.

#[cfg(feature = "cuda")]
mod conformance;
mod cpu;
#[cfg(feature = "cuda")]
mod cuda;
mod densities;
mod devices;
mod layouts;
mod likelihood;
mod maps;
mod memory;
mod metric;
mod networks;
mod table;
mod tree;

pub use cpu::Cpu;
pub use densities::{Densities, LatentDraw, Observed, Prior};
pub use devices::{Device, DeviceReport, Fault, gpus, open_gpu};
pub use layouts::{
    EDGES, Edges, ForceLaw, Forces, Kernel, Layouts, Method, Motion, PATCH, Patch,
    SparseAffinities, StepSettings,
};
pub use likelihood::{LIBRARY_SIZE, Likelihood};
pub use maps::{Attraction, EdgeKernel, EdgeLoss, LossOutput, Maps, Points, TsneLoss, Weighting};
pub use memory::{Destination, Memory, Noise};
pub use metric::Metric;
pub use networks::{Gradients, Moments, Networks, ShardGradient, Stack, Update};
pub use table::{Rows, Table};

use std::ops::Range;

pub trait Backend: Networks + Densities + Maps + Layouts {}

impl<B: Networks + Densities + Maps + Layouts> Backend for B {}

/// Splits a minibatch into shards, and returns their row ranges. A shard is the rows that one
/// parallel task takes through a whole network.
pub fn shard_ranges<B: Backend>(rows: usize) -> impl Iterator<Item = Range<usize>> {
    (0..rows).step_by(B::SHARD_ROWS).map(move |start| start..rows.min(start + B::SHARD_ROWS))
}

/// The number of threads that work on each shard. It exceeds one only if there are threads to
/// spare.
pub fn threads_per_shard<B: Backend>(shards: usize) -> usize {
    (rayon::current_num_threads() / shards).clamp(1, B::SHARD_THREADS)
}
