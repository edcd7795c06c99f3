//! Threads, and sums whose order does not depend on them.

use crate::matrix::BLOCK_ROWS;
use crate::{Progress, Result};
use rayon::prelude::*;
use std::ops::{AddAssign, Range};
use std::sync::Arc;

/// Runs `work` on a pool of its own. Rayon's global pool would hang in a forked process.
pub fn with_threads<T: Send>(
    threads: usize,
    work: impl FnOnce() -> T + Send,
) -> std::result::Result<T, rayon::ThreadPoolBuildError> {
    Ok(rayon::ThreadPoolBuilder::new().num_threads(threads).build()?.install(work))
}

/// Runs `work` while `helpers` other threads keep looking for its tasks. Left alone they fall asleep
/// between the parts of a training step, and waking one takes about as long as a part does.
pub fn with_helpers_awake<T>(helpers: usize, work: impl FnOnce() -> T) -> T {
    let Some(leader) = rayon::current_thread_index() else { return work() };
    // Dropped when the work ends, even by a panic.
    let working = Arc::new(());
    let watched = Arc::downgrade(&working);
    rayon::spawn_broadcast(move |thread| {
        let rank = (thread.index() + thread.num_threads() - leader) % thread.num_threads();
        while (1..=helpers).contains(&rank) && watched.strong_count() > 0 {
            if rayon::yield_now() != Some(rayon::Yield::Executed) {
                std::thread::yield_now();
            }
        }
    });
    work()
}

/// Sums `len` totals over `rows` rows; `add` adds a block's part to them.
pub fn sum_blocks<T: Copy + Default + AddAssign + Send, S>(
    (rows, len): (usize, usize),
    progress: &Progress,
    scratch: impl Fn() -> S + Sync,
    add: impl Fn(&mut S, Range<usize>, &mut [T]) + Sync,
) -> Result<Vec<T>> {
    const PARTS: usize = 16;
    let part_rows = rows.div_ceil(PARTS).max(BLOCK_ROWS);
    let parts = (0..rows.div_ceil(part_rows)).into_par_iter().map(|part| {
        let (mut scratch, mut totals) = (scratch(), vec![T::default(); len]);
        let end = rows.min((part + 1) * part_rows);
        for start in (part * part_rows..end).step_by(BLOCK_ROWS) {
            add(&mut scratch, start..end.min(start + BLOCK_ROWS), &mut totals);
            progress.check()?;
        }
        Ok(totals)
    });
    let mut totals = vec![T::default(); len];
    for part in parts.collect::<Result<Vec<_>>>()? {
        for (total, value) in totals.iter_mut().zip(part) {
            *total += value;
        }
    }
    Ok(totals)
}
