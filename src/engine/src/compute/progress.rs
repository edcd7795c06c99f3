//! Progress reporting and cancellation, shared between a running job and the thread that polls it.

use crate::{Error, Result};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};
use std::time::Instant;

#[derive(Default)]
pub struct Progress {
    /// The name, total amount of work and start time of every stage so far.
    stages: Mutex<Vec<(&'static str, usize, Instant)>>,
    /// The work finished in the current stage.
    done: AtomicUsize,
    cancelled: AtomicBool,
}

impl Progress {
    /// Starts a named stage with `total` units of work.
    pub fn begin(&self, stage: &'static str, total: usize) {
        self.stages().push((stage, total, Instant::now()));
        self.done.store(0, Relaxed);
    }

    /// Counts finished work, and fails if the job was cancelled. Long loops call this every few
    /// milliseconds.
    pub fn advance(&self, by: usize) -> Result<()> {
        self.done.fetch_add(by, Relaxed);
        self.check()
    }

    /// Fails if the job was cancelled.
    pub fn check(&self) -> Result<()> {
        if self.cancelled.load(Relaxed) { Err(Error::Cancelled) } else { Ok(()) }
    }

    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    /// The current stage and the share of it that is done.
    pub fn status(&self) -> (&'static str, f64) {
        let (stage, total) =
            self.stages().last().map_or(("", 0), |&(stage, total, _)| (stage, total));
        (stage, (self.done.load(Relaxed) as f64 / total.max(1) as f64).min(1.0))
    }

    /// Each stage so far, and the seconds that it took.
    pub fn timings(&self) -> (Vec<&'static str>, Vec<f64>) {
        let stages = self.stages();
        let ends = stages.iter().skip(1).map(|stage| stage.2).chain([Instant::now()]);
        stages.iter().zip(ends).map(|(stage, end)| (stage.0, (end - stage.2).as_secs_f64())).unzip()
    }

    fn stages(&self) -> MutexGuard<'_, Vec<(&'static str, usize, Instant)>> {
        self.stages.lock().expect("never held during a panic")
    }
}
