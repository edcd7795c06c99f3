//! The CUDA backend. Work is queued on one stream, in the order it is asked for, and the host runs
//! ahead. The kernels are in `kernels/`; the files here give each launch its shape and arguments.

mod chain;
mod densities;
mod driver;
mod launch;
mod layouts;
mod maps;
mod memory;
mod networks;
mod queue;
mod replay;
mod staging;

pub use driver::survey;

use super::{Fault, conformance};
use crate::Error;
use cudarc::driver::CudaSlice;
use driver::Gpu;
use queue::Queue;
use staging::Staging;
use std::ops::Deref;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// The number of values of working memory for operations that take more than one launch.
const WORKSPACE: usize = 1 << 18;
/// The rows in the check on a GPU's first use: one more than a warp, to exercise the edge cases.
const CHECK_ROWS: usize = 33;

pub struct Cuda {
    gpu: Arc<Gpu>,
    queue: Arc<Queue>,
    staging: Mutex<Staging>,
    workspace: Mutex<Buffer>,
}

pub struct Buffer {
    len: usize,
    /// `None` if the buffer is empty, or if the device has failed.
    slice: Option<CudaSlice<f32>>,
    queue: Arc<Queue>,
}

/// One task's use of a GPU. When the lease is dropped, its stream, page-locked memory and graphs
/// are kept for the next task.
pub struct Lease(Option<Cuda>);

impl Cuda {
    /// The first use of a GPU in a process compares its kernels with the CPU's.
    pub fn open(ordinal: usize) -> Result<Lease, Fault> {
        let gpu = Gpu::get(ordinal)?;
        let idle = lock(&gpu.idle).pop();
        let cuda = idle.map_or_else(|| Self::unchecked(gpu), Ok)?;
        if cuda.gpu.passed.get().is_none() {
            conformance::compare(&cuda, CHECK_ROWS).map_err(|error| match error {
                Error::Device(fault) => fault,
                other => Fault::Mismatch(other.to_string()),
            })?;
            cuda.gpu.passed.get_or_init(|| ());
        }
        Ok(Lease(Some(cuda)))
    }

    fn unchecked(gpu: Arc<Gpu>) -> Result<Self, Fault> {
        // cudarc saves an error from freeing memory and reports it at the next call. Such an error
        // may come from another job, so it is discarded here.
        gpu.context.check_err().ok();
        let stream = gpu.context.new_stream()?;
        let (staging, slice) = (Mutex::new(Staging::new(&stream)?), stream.alloc_zeros(WORKSPACE)?);
        let queue = Arc::new(Queue::new(stream));
        let workspace = Buffer { len: WORKSPACE, slice: Some(slice), queue: Arc::clone(&queue) };
        Ok(Self { gpu, queue, staging, workspace: Mutex::new(workspace) })
    }
}

impl Drop for Buffer {
    /// Sends the waiting launches to the stream before the memory is freed, since they may use it.
    fn drop(&mut self) {
        self.queue.then(|_| Ok(()));
    }
}

impl Deref for Lease {
    type Target = Cuda;

    fn deref(&self) -> &Cuda {
        self.0.as_ref().expect("only dropping takes it")
    }
}

impl Drop for Lease {
    /// Waits for the stream, since the driver only gives freed memory back at a wait. A backend
    /// that has failed is not kept for reuse.
    fn drop(&mut self) {
        if let Some(cuda) =
            self.0.take().filter(|cuda| cuda.queue.then(|it| it.synchronize()).is_some())
        {
            lock(&cuda.staging).shrink();
            lock(&Arc::clone(&cuda.gpu).idle).push(cuda);
        }
    }
}

/// Locks a mutex and ignores poisoning: the data behind these locks stays consistent through a
/// panic.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::RowMajor;
    use crate::compute::backend::{Destination, Memory};
    use crate::compute::nn::{Activation, Network};
    use crate::compute::{matrix, random};

    #[test]
    #[ignore = "needs a CUDA driver, or the emulator"]
    fn on_the_gpu_every_operation_matches_the_cpu() {
        let cuda = Cuda::unchecked(Gpu::get(0).unwrap()).unwrap();
        for rows in [1, 31, 33, 1025] {
            assert_eq!(conformance::compare(&cuda, rows), Ok(()), "{rows} rows");
        }
    }

    #[test]
    #[ignore = "needs a CUDA driver, or the emulator"]
    fn on_the_gpu_a_replay_takes_its_new_arguments_and_buffers() {
        let cuda = Cuda::unchecked(Gpu::get(0).unwrap()).unwrap();
        let mut totals = cuda.zeros(6);
        for round in 0..6 {
            let (len, mut scaled) = (100 * (round + 1), cuda.zeros(600));
            cuda.copy(&cuda.buffer_from(&vec![1.0; len]), 0..len, 1.0, Destination(&mut scaled, 0));
            cuda.clip(0.5 / (round + 1) as f32, len, &mut scaled);
            cuda.sum(&scaled, len, round as f32, Destination(&mut totals, round));
        }
        let mut found = [0.0; 6];
        cuda.download(&totals, &mut found).unwrap();
        assert_eq!(found.map(f32::round), [0.0, 50.0, 100.0, 150.0, 200.0, 250.0]);
    }

    #[test]
    #[ignore = "needs a CUDA driver, or the emulator"]
    fn on_the_gpu_a_row_is_the_same_in_thin_and_square_tiles() {
        let (cuda, rng) = (&Cuda::unchecked(Gpu::get(0).unwrap()).unwrap(), &mut random::seeded(1));
        let network = Network::dense(5, &[70, 9], 2, Activation::Silu, 0);
        let parameters = cuda.buffer_from(matrix::normal(1, network.end(), rng).values());
        let x = matrix::normal(2600, 5, rng);
        let [few, many] = [20, 2600].map(|rows| {
            let mut tape = network.training_tape(cuda, 2600);
            cuda.upload(x.values(), tape.input());
            cuda.upload(x.block(0..1040), tape.output_and_delta().1);
            network.forward(cuda, &parameters, rows, &mut tape);
            network.backward(
                cuda,
                &parameters,
                rows,
                &mut tape,
                &mut cuda.zeros(network.end()),
                true,
            );
            [tape.output(), tape.input_delta()].map(|buffer| {
                let mut head = [0.0; 40];
                cuda.download(buffer, &mut head).map(|()| head).unwrap()
            })
        });
        assert!(few == many && !few.as_flattened().contains(&0.0));
    }

    #[test]
    #[ignore = "needs a CUDA driver, or the emulator"]
    fn on_the_gpu_uploads_longer_than_the_staging_ring_arrive_whole() {
        let cuda = Cuda::unchecked(Gpu::get(0).unwrap()).unwrap();
        let values: Vec<f32> = (0..3_000_001).map(|i| i as f32).collect();
        let rows: Vec<usize> = (0..WORKSPACE + 7).map(|i| 11 * i).collect();
        let (mut picked, mut found) = (cuda.zeros(rows.len()), vec![0.0; rows.len()]);
        cuda.gather(&cuda.buffer_from(&values), 1, &rows, &mut picked);
        cuda.download(&picked, &mut found).unwrap();
        assert!(found.iter().zip(rows).all(|(&found, row)| found == values[row]));
    }
}
