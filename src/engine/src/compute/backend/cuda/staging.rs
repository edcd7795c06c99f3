//! Uploads that do not wait. A copy from ordinary memory may first drain the stream, so values go
//! through a ring of page-locked memory, and the host waits only when it laps the device.

use cudarc::driver::{CudaEvent, CudaSlice, CudaStream, DriverError, PinnedHostSlice};
use std::sync::Arc;

const PAGES: usize = 4;
const PAGE: usize = 1 << 18;

pub struct Staging {
    stream: Arc<CudaStream>,
    /// Owns `start`. cudarc can only copy such memory whole, hence the pointer.
    _memory: PinnedHostSlice<f32>,
    start: *mut f32,
    /// For each page, the point in the stream after its last copy.
    drained: Vec<CudaEvent>,
    page: usize,
    used: usize,
    /// Ordinary memory for callers to fill, since the ring's is very slow to read back.
    host: Vec<f32>,
}

// SAFETY: `start` points into memory that this value owns, and that belongs to no thread.
#[allow(unsafe_code)]
unsafe impl Send for Staging {}

#[allow(unsafe_code)]
impl Staging {
    pub fn new(stream: &Arc<CudaStream>) -> Result<Self, DriverError> {
        let context = stream.context();
        // SAFETY: the memory is uninitialised, and `upload` writes each part before it is read.
        let mut memory = unsafe { context.alloc_pinned::<f32>(PAGES * PAGE) }?;
        let drained = (0..PAGES).map(|_| context.new_event(None)).collect::<Result<_, _>>()?;
        let (stream, start) = (Arc::clone(stream), memory.as_mut_ptr()?);
        Ok(Self { stream, _memory: memory, start, drained, page: 0, used: 0, host: vec![] })
    }

    /// Lets go of what a large upload needed.
    pub fn shrink(&mut self) {
        self.host.truncate(PAGE);
        self.host.shrink_to_fit();
    }

    /// Queues a copy of the `len` values that `fill` writes, to `to[at..]`.
    pub fn upload(
        &mut self,
        len: usize,
        fill: impl FnOnce(&mut [f32]),
        to: &mut CudaSlice<f32>,
        at: usize,
    ) -> Result<(), DriverError> {
        self.host.resize(self.host.len().max(len), 0.0);
        fill(&mut self.host[..len]);
        for (chunk, at) in self.host[..len].chunks(PAGE).zip((at..).step_by(PAGE)) {
            if self.used + chunk.len() > PAGE {
                self.drained[self.page].record(&self.stream)?;
                (self.page, self.used) = ((self.page + 1) % PAGES, 0);
                self.drained[self.page].synchronize()?;
            }
            // SAFETY: the chunk fits in the rest of this page, which the device has finished
            // reading and will not be written again until it has finished once more.
            let staged = unsafe {
                let staged = self.start.add(self.page * PAGE + self.used);
                staged.copy_from_nonoverlapping(chunk.as_ptr(), chunk.len());
                std::slice::from_raw_parts(staged, chunk.len())
            };
            self.used += chunk.len();
            self.stream.memcpy_htod(staged, &mut to.slice_mut(at..at + chunk.len()))?;
        }
        Ok(())
    }
}

impl Drop for Staging {
    /// Queued copies still read the ring.
    fn drop(&mut self) {
        self.stream.synchronize().ok();
    }
}
