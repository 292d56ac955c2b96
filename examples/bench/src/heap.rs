//! An allocator that counts the bytes in use.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicIsize};

/// Counts bytes only while asked to, so that it slows no contender in the other cases.
struct Counting;

static IS_COUNTING: AtomicBool = AtomicBool::new(false);
static BYTES: AtomicIsize = AtomicIsize::new(0);
static PEAK: AtomicIsize = AtomicIsize::new(0);

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[inline(always)]
fn note(bytes: isize) {
    if IS_COUNTING.load(Relaxed) {
        let in_use = BYTES.fetch_add(bytes, Relaxed) + bytes;
        if in_use > peak() {
            PEAK.fetch_max(in_use, Relaxed);
        }
    }
}

#[allow(unsafe_code)]
// SAFETY: each method passes its arguments to `System`, and its result back.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        note(layout.size() as isize);
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        note(layout.size() as isize);
        // SAFETY: the caller's promise.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        note(size as isize - layout.size() as isize);
        // SAFETY: the caller's promise.
        unsafe { System.realloc(pointer, layout, size) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        note(-(layout.size() as isize));
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(pointer, layout) }
    }
}

pub(crate) fn start_counting() {
    IS_COUNTING.store(true, Relaxed);
}

/// The bytes allocated since then, less those freed.
pub(crate) fn in_use() -> isize {
    BYTES.load(Relaxed)
}

/// The most that were in use since [`reset_peak`].
pub(crate) fn peak() -> isize {
    PEAK.load(Relaxed)
}

/// Gives the bytes in use.
pub(crate) fn reset_peak() -> isize {
    PEAK.store(in_use(), Relaxed);
    peak()
}
