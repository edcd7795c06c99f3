//! Runs a task on a background thread that never touches R. R polls the job, and so stays free to
//! draw a progress bar and to notice Ctrl-C.

use crate::to_r::to_r;
use extendr_api::prelude::*;
use serde::Serialize;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use vptsne_engine::compute::backend::Fault;
use vptsne_engine::compute::threads::with_threads;
use vptsne_engine::{Error, Progress};

/// A closure that converts a task's result to an R object. Only R's thread may call it.
pub type Output = Box<dyn FnOnce() -> Robj + Send>;
pub type Task = Box<dyn FnOnce(&Progress) -> vptsne_engine::Result<Output> + Send>;
type Outcome = std::result::Result<Output, Failure>;

/// Errors travel as values and are raised in R: extendr would read their text as a format string.
#[derive(Serialize)]
pub struct Failure {
    #[serde(rename = "failure")]
    kind: &'static str,
    detail: String,
}

impl Failure {
    pub fn internal(detail: impl ToString) -> Self {
        Self { kind: "internal", detail: detail.to_string() }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::NoVariation => Self { kind: "no_variation", detail: String::new() },
            Error::Diverged(stage) => Self { kind: "diverged", detail: stage.into() },
            Error::Unreadable(detail) => Self { kind: "unreadable", detail },
            Error::Device(fault) => Self::from(&fault),
            Error::Cancelled | Error::NoVae => Self::internal(error),
        }
    }
}

impl From<&Fault> for Failure {
    fn from(fault: &Fault) -> Self {
        let kind = match fault {
            Fault::NotBuilt => "gpu_not_built",
            Fault::NoDriver => "gpu_no_driver",
            Fault::StubDriver => "gpu_stub",
            Fault::OldDriver(_) => "gpu_old_driver",
            Fault::NoDevice(_) => "gpu_absent",
            Fault::OldDevice(..) => "gpu_old",
            Fault::Memory => "gpu_memory",
            Fault::Mismatch(_) => "gpu_mismatch",
            Fault::Forked => "gpu_forked",
            Fault::Driver(_) => "gpu_driver",
        };
        Self { kind, detail: fault.to_string() }
    }
}

/// Turns a panic into a failure.
pub fn guard<T>(
    work: impl FnOnce() -> std::result::Result<T, Failure>,
) -> std::result::Result<T, Failure> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        Err(Failure::internal(text.or(panic.downcast_ref().copied()).unwrap_or("a panic")))
    })
}

pub struct Job {
    progress: Arc<Progress>,
    outcome: mpsc::Receiver<Outcome>,
    thread: Option<JoinHandle<()>>,
    /// The R objects that the task reads, protected until its thread has ended.
    borrowed: Robj,
}

impl Job {
    pub fn start(task: Task, borrowed: Robj, threads: usize) -> std::result::Result<Self, Failure> {
        let (progress, (sender, outcome)) = (Arc::new(Progress::default()), mpsc::channel());
        let shared = Arc::clone(&progress);
        let run = move || {
            let work = || Ok(with_threads(threads, || task(&shared)).map_err(Failure::internal)??);
            sender.send(guard(work)).ok();
        };
        let thread = Some(thread::Builder::new().spawn(run).map_err(Failure::internal)?);
        Ok(Self { progress, outcome, thread, borrowed })
    }

    /// Waits up to `timeout`, and returns the task's value, its failure, or else its progress so
    /// far.
    pub fn poll(&self, timeout: Duration) -> Robj {
        match self.outcome.recv_timeout(timeout) {
            Ok(Ok(output)) => {
                let (stages, seconds) = self.progress.timings();
                list!(value = output(), stages = stages, seconds = seconds).into()
            }
            Ok(Err(failure)) => to_r(&failure),
            Err(mpsc::RecvTimeoutError::Disconnected) => {
                to_r(&Failure::internal("the job is over"))
            }
            Err(mpsc::RecvTimeoutError::Timeout) => {
                let (stage, done) = self.progress.status();
                list!(stage = stage, done = done).into()
            }
        }
    }

    pub fn stop(&mut self) {
        self.progress.cancel();
        if let Some(thread) = self.thread.take() {
            thread.join().ok();
        }
        self.borrowed = ().into();
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.stop();
    }
}
