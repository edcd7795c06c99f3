//! Thread pools, and parallel sums whose result does not depend on the number of threads.

use crate::compute::matrix::BLOCK_ROWS;
use crate::compute::parallel;
use crate::{Progress, Result};
use std::ops::{AddAssign, Range};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// Runs `work` on a new thread pool. Rayon's global thread pool would hang in a forked process.
pub fn with_threads<T: Send>(
    threads: usize,
    work: impl FnOnce() -> T + Send,
) -> std::result::Result<T, rayon::ThreadPoolBuildError> {
    Ok(rayon::ThreadPoolBuilder::new().num_threads(threads).build()?.install(work))
}

/// Runs `work` while `helpers` other threads poll for its parallel tasks. Idle threads would
/// otherwise fall asleep between the parts of a training step, and waking a thread takes about as
/// long as one such part.
pub fn with_helpers_awake<T>(helpers: usize, work: impl FnOnce() -> T) -> T {
    let Some(leader) = rayon::current_thread_index() else { return work() };
    let helpers = helpers.min(rayon::current_num_threads() - 1);
    // Counts the helpers that have started polling. They stop once this counter is dropped, which
    // happens when the work ends, even by a panic.
    let working = Arc::new(AtomicUsize::new(0));
    let watched = Arc::downgrade(&working);
    rayon::spawn_broadcast(move |thread| {
        let rank = (thread.index() + thread.num_threads() - leader) % thread.num_threads();
        if !(1..=helpers).contains(&rank) {
            return;
        }
        if let Some(arrived) = watched.upgrade() {
            arrived.fetch_add(1, Relaxed);
        }
        while watched.strong_count() > 0 {
            if rayon::yield_now() != Some(rayon::Yield::Executed) {
                std::thread::yield_now();
            }
        }
    });
    // Wait until all helpers are polling. A thread that began to poll while it was waiting inside
    // one of the work's tasks would never return to finish that task.
    while working.load(Relaxed) < helpers {
        std::thread::yield_now();
    }
    work()
}

/// Computes `len` sums over `rows` rows, in parallel. `add` adds one block of rows to the sums.
pub fn sum_blocks<T: Copy + Default + AddAssign + Send, S>(
    (rows, len): (usize, usize),
    progress: &Progress,
    scratch: impl Fn() -> S + Sync,
    add: impl Fn(&mut S, Range<usize>, &mut [T]) + Sync,
) -> Result<Vec<T>> {
    // The split into parts is fixed, and parts are added in order, whatever the number of threads.
    const PARTS: usize = 16;
    let part_rows = rows.div_ceil(PARTS).max(BLOCK_ROWS);
    let parts = parallel::try_map(0..rows.div_ceil(part_rows), |part| {
        let (mut scratch, mut totals) = (scratch(), vec![T::default(); len]);
        let end = rows.min((part + 1) * part_rows);
        for start in (part * part_rows..end).step_by(BLOCK_ROWS) {
            add(&mut scratch, start..end.min(start + BLOCK_ROWS), &mut totals);
            progress.check()?;
        }
        Ok(totals)
    });
    let mut totals = vec![T::default(); len];
    for part in parts? {
        for (total, value) in totals.iter_mut().zip(part) {
            *total += value;
        }
    }
    Ok(totals)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_that_starts_at_once_always_finishes() {
        let sum = || parallel::map(0..64, |item| item).iter().sum::<usize>();
        let totals =
            with_threads(4, || Vec::from_iter((0..2000).map(|_| with_helpers_awake(3, sum))));
        assert_eq!(totals.unwrap(), [2016; 2000]);
    }
}
