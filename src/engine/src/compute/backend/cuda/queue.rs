//! Collects kernel launches on the host until something else needs the stream. A sequence of
//! kernels that has been seen before, such as a training step, is then replayed as one CUDA graph.

use super::lock;
use super::replay::{Graph, Launch};
use crate::compute::backend::Fault;
use cudarc::driver::{CudaStream, DriverError};
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::{Arc, Mutex, OnceLock};

/// The cache of kernel sequences is emptied when it has more entries than this.
const MAX_RUNS: usize = 256;

pub struct Queue {
    stream: Arc<CudaStream>,
    state: Mutex<State>,
    /// The first failure. After it nothing more is queued, and every download reports it.
    pub fault: OnceLock<Fault>,
}

#[derive(Default)]
struct State {
    waiting: Vec<Launch>,
    /// The graph for each sequence of kernel handles. It is `None` for a sequence that has been
    /// seen only once, which is not yet worth a graph.
    runs: HashMap<Vec<usize>, Option<Graph>>,
}

impl Queue {
    pub fn new(stream: Arc<CudaStream>) -> Self {
        Self { stream, state: Mutex::default(), fault: OnceLock::new() }
    }

    pub fn push(&self, launch: Launch) {
        lock(&self.state).waiting.push(launch);
    }

    /// Sends the waiting launches, and then runs `call` on the stream. Returns `None` if the device
    /// has failed, in this call or earlier.
    pub fn then<T>(
        &self,
        call: impl FnOnce(&Arc<CudaStream>) -> Result<T, DriverError>,
    ) -> Option<T> {
        let mut state = lock(&self.state);
        let launches = std::mem::take(&mut state.waiting);
        if self.fault.get().is_some() {
            return None;
        }
        let sent = state.send(launches, &self.stream);
        drop(state);
        let outcome = sent.and_then(|()| call(&self.stream));
        outcome.map_err(|error| self.fault.get_or_init(|| error.into())).ok()
    }
}

impl State {
    fn send(&mut self, launches: Vec<Launch>, stream: &CudaStream) -> Result<(), DriverError> {
        stream.context().bind_to_thread()?;
        if self.runs.len() > MAX_RUNS {
            self.runs.clear();
        }
        match self.runs.entry(launches.iter().map(|launch| launch.function).collect()) {
            Entry::Occupied(known) if launches.len() > 1 => {
                let kept = known.into_mut();
                let graph = kept.take().map_or_else(|| Graph::new(&launches), Ok)?;
                kept.insert(graph).replay(launches, stream)
            }
            other => {
                other.or_default();
                launches.iter().try_for_each(|launch| launch.send(stream))
            }
        }
    }
}
