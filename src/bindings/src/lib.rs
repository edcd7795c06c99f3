//! The R package's native entry points. This crate converts values and reads files; the engine
//! computes.

mod allocator;
mod arguments;
mod cells;
mod checksum;
mod fcs_tasks;
mod file_tasks;
mod files;
mod from_r;
mod held;
mod job;
mod mapping_tasks;
mod storage_tasks;
mod tasks;
mod to_r;
mod vectors;

use extendr_api::prelude::*;
use held::Held;
use job::{Job, guard};
use std::time::Duration;

/// Starts the named task in the background. Returns `list(job)`, or a failure.
#[extendr]
fn job_start(task: &str, arguments: Robj, threads: usize) -> Robj {
    match guard(|| tasks::start(task, arguments, threads)) {
        Ok(job) => list!(job = ExternalPtr::new(job)).into(),
        Err(failure) => to_r::to_r(&failure),
    }
}

#[extendr]
fn job_poll(job: ExternalPtr<Job>, seconds: f64) -> Robj {
    job.poll(Duration::from_secs_f64(seconds))
}

#[extendr]
fn job_stop(mut job: ExternalPtr<Job>) {
    job.stop();
}

/// Frees packed cells now, without waiting for R's garbage collector.
#[extendr]
fn held_release(mut held: ExternalPtr<Held>) {
    *held = Held::default();
}

#[extendr]
fn held_bytes(held: ExternalPtr<Held>) -> Robj {
    held.to_bytes().into()
}

/// An uninitialised matrix for a task to fill. Zeroing it first would take as long as filling it.
#[extendr]
fn blank_matrix(rows: usize, columns: usize) -> Robj {
    RMatrix::<f64>::new(rows, columns).into()
}

#[extendr]
fn data_checksum(value: Robj, packs_bytes: bool) -> String {
    checksum::checksum(&value, packs_bytes)
}

/// The number of usable cores. Unlike `parallel::detectCores()`, it respects a container's quota
/// and the process's affinity.
#[extendr]
fn available_cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

extendr_module! {
    mod vptsne;
    fn job_start;
    fn job_poll;
    fn job_stop;
    fn held_release;
    fn held_bytes;
    fn blank_matrix;
    fn data_checksum;
    fn available_cores;
}
