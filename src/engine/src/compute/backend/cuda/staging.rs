//! Asynchronous uploads. A copy from ordinary memory may first wait for the whole stream, so values
//! go through a ring buffer of page-locked memory. The host waits only when it comes round to a
//! page that the device has not finished reading.

use cudarc::driver::{CudaEvent, CudaSlice, CudaStream, DriverError, PinnedHostSlice};
use std::sync::Arc;

const PAGES: usize = 4;
/// The number of values in each page of the ring.
const PAGE: usize = 1 << 18;

pub struct Staging {
    stream: Arc<CudaStream>,
    /// Owns the ring. cudarc can only copy such memory whole, so parts are reached through `start`.
    _memory: PinnedHostSlice<f32>,
    start: *mut f32,
    /// For each page, an event that marks the point in the stream after the page's last copy.
    drained: Vec<CudaEvent>,
    /// The page that is being filled. Its first `used` values are taken.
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

    /// Frees the host memory that a large upload needed.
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
    /// Waits for the stream, since queued copies may still read the ring.
    fn drop(&mut self) {
        self.stream.synchronize().ok();
    }
}
