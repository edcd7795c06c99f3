//! A global allocator that aligns mid-sized allocations to a cache line. The networks' buffers are
//! of that size, and unaligned, every 512-bit load and store would straddle two cache lines.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::ops::RangeInclusive;

const CACHE_LINE: usize = 64;
/// The sizes in bytes that are aligned. Smaller allocations do not matter, and larger ones would
/// lose the system's lazily zeroed pages.
const ALIGNED: RangeInclusive<usize> = 1 << 12..=1 << 20;

struct LineAligned;

#[global_allocator]
static ALLOCATOR: LineAligned = LineAligned;

fn widened(layout: Layout) -> Layout {
    if ALIGNED.contains(&layout.size()) {
        layout.align_to(CACHE_LINE).unwrap_or(layout)
    } else {
        layout
    }
}

// SAFETY: every request goes to the system with at least its size and alignment, and a block is
// freed with the layout that it was made with, since `widened` depends on the layout alone.
unsafe impl GlobalAlloc for LineAligned {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        unsafe { System.alloc(widened(layout)) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        unsafe { System.alloc_zeroed(widened(layout)) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(block, widened(layout)) }
    }
}
