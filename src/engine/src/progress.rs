//! The one channel between running work and its owner: progress goes out, cancellation comes in.

use crate::{Error, Result};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

#[derive(Default)]
pub struct Progress {
    stage: Mutex<(&'static str, usize)>,
    done: AtomicUsize,
    cancelled: AtomicBool,
}

impl Progress {
    /// Starts a named stage that will advance `total` times.
    pub fn begin(&self, stage: &'static str, total: usize) {
        *self.stage.lock().expect("never held during a panic") = (stage, total);
        self.done.store(0, Relaxed);
    }

    /// Counts finished work, and fails once cancelled. Long loops call this every few milliseconds.
    pub fn advance(&self, by: usize) -> Result<()> {
        self.done.fetch_add(by, Relaxed);
        self.check()
    }

    pub fn check(&self) -> Result<()> {
        if self.cancelled.load(Relaxed) { Err(Error::Cancelled) } else { Ok(()) }
    }

    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    /// The current stage and the share of it that is done.
    pub fn status(&self) -> (&'static str, f64) {
        let (stage, total) = *self.stage.lock().expect("never held during a panic");
        (stage, (self.done.load(Relaxed) as f64 / total.max(1) as f64).min(1.0))
    }
}
