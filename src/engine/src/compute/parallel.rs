//! Parallel loops over the items of any iterator. Results keep the items' order.
//!
//! The loops here all share one non-generic rayon loop, and keep their generic part small. Rayon's
//! iterators are compiled afresh for every use, which would add megabytes of code to the build.

use crate::Result;
use rayon::prelude::*;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// Items are handed out in this many runs of consecutive items per thread. More runs balance uneven
/// work better, but each run has a small overhead.
const RUNS_PER_THREAD: usize = 16;

pub fn each<I: Send>(items: impl IntoIterator<Item = I>, work: impl Fn(I) + Sync) {
    map(items, work);
}

pub fn map<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> T + Sync,
) -> Vec<T> {
    try_map(items, |item| Ok(work(item))).expect("this work cannot fail")
}

pub fn try_each<I: Send>(
    items: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> Result<()> + Sync,
) -> Result<()> {
    try_map(items, work).map(drop)
}

/// Once an item fails, most of the items that have not yet started are skipped.
pub fn try_map<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let mut slots = vec![];
    for item in items {
        slots.push(Mutex::new((Some(item), None)));
    }
    for_each_index(slots.len(), &|index| {
        let mut slot = locked(&slots[index]);
        slot.1 = Some(work(slot.0.take().expect("an item has one turn"))?);
        Ok(())
    })?;
    let mut results = Vec::with_capacity(slots.len());
    for slot in &slots {
        results.push(locked(slot).1.take().expect("no item failed"));
    }
    Ok(results)
}

/// Like [`map`], with working memory made by `scratch`. The memory is reused from item to item, so
/// `scratch` is called about once per thread.
pub fn map_with<I: Send, S: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    scratch: impl Fn() -> S + Sync,
    work: impl Fn(&mut S, I) -> T + Sync,
) -> Vec<T> {
    try_map_with(items, scratch, |buffers, item| Ok(work(buffers, item)))
        .expect("this work cannot fail")
}

pub fn try_map_with<I: Send, S: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    scratch: impl Fn() -> S + Sync,
    work: impl Fn(&mut S, I) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let mut by_thread = vec![];
    by_thread.resize_with(rayon::current_num_threads(), || Mutex::new(None));
    try_map(items, |item| {
        // A thread that waits inside one item may start another. Its scratch memory is then in use,
        // so it makes more.
        let cache = &by_thread[rayon::current_thread_index().unwrap_or(0)];
        let reused = locked(cache).take();
        let mut buffers = reused.unwrap_or_else(&scratch);
        let result = work(&mut buffers, item);
        *locked(cache) = Some(buffers);
        result
    })
}

/// Runs both closures, in parallel if a thread is free.
pub fn join<A: Send, B: Send>(
    first: impl FnOnce() -> A + Send,
    second: impl FnOnce() -> B + Send,
) -> (A, B) {
    let (mut a, mut b) = (None, None);
    run_both(Box::new(|| a = Some(first())), Box::new(|| b = Some(second())));
    a.zip(b).expect("both have run")
}

fn run_both(first: Box<dyn FnOnce() + Send + '_>, second: Box<dyn FnOnce() + Send + '_>) {
    rayon::join(first, second);
}

fn for_each_index(count: usize, work: &(dyn Fn(usize) -> Result<()> + Sync)) -> Result<()> {
    let run = count.div_ceil(RUNS_PER_THREAD * rayon::current_num_threads()).max(1);
    (0..count).into_par_iter().with_max_len(run).try_for_each(work)
}

/// Locks the mutex even if it is poisoned, since rayon already passes on the panic.
#[inline(never)]
fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Error;
    use crate::compute::threads::with_threads;
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    #[test]
    fn results_keep_their_order_and_scratch_is_made_once_for_each_thread() {
        for (threads, count) in [(1, 0), (1, 7), (3, 1), (3, 1000)] {
            let made = AtomicUsize::new(0);
            let squares = with_threads(threads, || {
                map_with(0..count, || made.fetch_add(1, Relaxed), |_, item| item * item)
            });
            assert_eq!(squares.unwrap(), Vec::from_iter((0..count).map(|item| item * item)));
            assert!(made.into_inner() <= threads);
        }
    }

    #[test]
    fn a_failure_is_returned_and_stops_the_rest() {
        let begun = AtomicUsize::new(0);
        let work =
            |_| if begun.fetch_add(1, Relaxed) == 5 { Err(Error::Cancelled) } else { Ok(()) };
        assert_eq!(with_threads(1, || try_each(0..1000, work)).unwrap(), Err(Error::Cancelled));
        assert_eq!(begun.into_inner(), 6);
    }
}
