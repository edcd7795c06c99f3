//! The CUDA backend. Work is queued on one stream, in the order it is asked for, and the host runs
//! ahead. The kernels are in `kernels/`; the files here give each launch its shape and arguments.

mod densities;
mod driver;
mod launch;
mod layouts;
mod maps;
mod memory;
mod networks;
mod staging;

pub use driver::survey;

use super::{Fault, conformance};
use crate::Error;
use cudarc::driver::{CudaSlice, CudaStream, DriverError};
use driver::Gpu;
use staging::Staging;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

/// Values of working memory for operations that take more than one launch.
const WORKSPACE: usize = 1 << 18;
/// An awkward number of rows, for the check on a GPU's first use.
const CHECK_ROWS: usize = 33;

pub struct Cuda {
    gpu: Arc<Gpu>,
    stream: Arc<CudaStream>,
    staging: Mutex<Staging>,
    workspace: Mutex<Buffer>,
    /// The first failure. After it nothing more is queued, and every download reports it.
    fault: OnceLock<Fault>,
}

pub struct Buffer {
    len: usize,
    /// Absent if it is empty, or if the device has failed.
    slice: Option<CudaSlice<f32>>,
}

impl Cuda {
    /// The first use of a GPU in a process compares its kernels with the CPU's.
    pub fn open(ordinal: usize) -> Result<Self, Fault> {
        let cuda = Self::unchecked(ordinal)?;
        if cuda.gpu.passed.get().is_none() {
            conformance::compare(&cuda, CHECK_ROWS).map_err(|error| match error {
                Error::Device(fault) => fault,
                other => Fault::Mismatch(other.to_string()),
            })?;
            cuda.gpu.passed.get_or_init(|| ());
        }
        Ok(cuda)
    }

    fn unchecked(ordinal: usize) -> Result<Self, Fault> {
        let gpu = Gpu::get(ordinal)?;
        // cudarc keeps a failure to free something for the next call, which may be another job's.
        gpu.context.check_err().ok();
        let stream = gpu.context.new_stream()?;
        let workspace = Buffer { len: WORKSPACE, slice: Some(stream.alloc_zeros(WORKSPACE)?) };
        let (staging, workspace) = (Mutex::new(Staging::new(&stream)?), Mutex::new(workspace));
        Ok(Self { gpu, stream, staging, workspace, fault: OnceLock::new() })
    }

    fn attempt<T>(&self, call: impl FnOnce() -> Result<T, DriverError>) -> Option<T> {
        if self.fault.get().is_some() {
            return None;
        }
        call().map_err(|error| self.fault.get_or_init(|| error.into())).ok()
    }
}

/// What these locks guard stays consistent through a panic.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compute::backend::Memory;

    #[test]
    #[ignore = "needs a CUDA driver, or the emulator"]
    fn on_the_gpu_every_operation_matches_the_cpu() {
        let cuda = Cuda::unchecked(0).unwrap();
        for rows in [1, 31, 33, 1025] {
            assert_eq!(conformance::compare(&cuda, rows), Ok(()), "{rows} rows");
        }
    }

    #[test]
    #[ignore = "needs a CUDA driver, or the emulator"]
    fn on_the_gpu_uploads_longer_than_the_staging_ring_arrive_whole() {
        let cuda = Cuda::unchecked(0).unwrap();
        let values: Vec<f32> = (0..3_000_001).map(|i| i as f32).collect();
        let rows: Vec<usize> = (0..WORKSPACE + 7).map(|i| 11 * i).collect();
        let (mut picked, mut found) = (cuda.zeros(rows.len()), vec![0.0; rows.len()]);
        cuda.gather(&cuda.buffer_from(&values), 1, &rows, &mut picked);
        cuda.download(&picked, &mut found).unwrap();
        assert!(found.iter().zip(rows).all(|(&found, row)| found == values[row]));
    }
}
