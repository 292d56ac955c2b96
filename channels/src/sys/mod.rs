//! What the library takes from the standard library and the system.
//!
//! This is the one place where atomics, mutexes and threads are swapped for loom's. Nothing else
//! in the crate names them, so a model sees every protocol that the shipped code runs.

pub(crate) mod affinity;
pub(crate) mod barrier;
#[allow(unsafe_code)]
pub(crate) mod clock;
#[allow(unsafe_code)]
pub(crate) mod fork;
mod hint;
#[cfg(udi_linux)]
pub(crate) mod limits;
#[allow(unsafe_code)]
mod lock;
#[cfg(udi_linux)]
pub(crate) mod memfd;
#[allow(unsafe_code)]
pub(crate) mod memory;
#[cfg(udi_linux)]
#[allow(unsafe_code)]
pub(crate) mod socket;
pub(crate) mod surroundings;
mod wakers;

use std::ops::Deref;
#[cfg(not(loom))]
use std::sync as imp;
use std::sync::PoisonError;

pub(crate) use hint::Hint;
pub(crate) use imp::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering, fence};
pub(crate) use imp::{Condvar, MutexGuard};
pub(crate) use lock::{BRIEF_SPIN, Lock, LockGuard, Role, RoleGuard};
#[cfg(loom)]
use loom::sync as imp;
#[cfg(loom)]
pub(crate) use loom::{thread, thread_local as per_thread};
#[cfg(not(loom))]
pub(crate) use std::{thread, thread_local as per_thread};
pub(crate) use wakers::{Wakers, wake};

/// A mutex that a panic does not poison. Nothing here panics halfway through an update.
///
/// It is for sections that may make a system call. [`Lock`] is cheaper for the others.
#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(imp::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(imp::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Keeps a value that is written often off the cache lines of its neighbours.
#[derive(Default)]
#[repr(align(64))]
pub(crate) struct OwnLine<T>(pub(crate) T);

impl<T> Deref for OwnLine<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

/// Orders what follows after all that the dropped clones of an `Arc` did. The count is the standard
/// library's even under loom, so the fence is too.
#[inline]
pub(crate) fn acquire_dropped_clones() {
    std::sync::atomic::fence(Ordering::Acquire);
}

/// Spins in place for this many pauses.
#[inline(always)]
pub(crate) fn pause(pauses: u32) {
    for _ in 0..pauses {
        std::hint::spin_loop();
    }
}

/// A thread-local `Cell` with a constant start.
macro_rules! local_cell {
    ($(#[$doc:meta])* static $name:ident: $type:ty = $start:expr;) => {
        #[cfg(not(loom))]
        std::thread_local!($(#[$doc])* static $name: std::cell::Cell<$type> = const { std::cell::Cell::new($start) });
        #[cfg(loom)]
        loom::thread_local!($(#[$doc])* static $name: std::cell::Cell<$type> = std::cell::Cell::new($start));
    };
}
pub(crate) use local_cell;

/// Runs a closure when dropped, so also when the code before it panics.
pub(crate) struct OnDrop<F: FnMut()>(pub(crate) F);

impl<F: FnMut()> Drop for OnDrop<F> {
    #[inline]
    fn drop(&mut self) {
        (self.0)();
    }
}

/// The identity of a thread that has not needed one yet. No thread is ever given it.
const NAMELESS: u64 = !7;

local_cell! {
    static THREAD: u64 = NAMELESS;
}

/// A number that only this thread will ever have: a multiple of 8, and not 0.
#[inline]
pub(crate) fn thread_id() -> u64 {
    THREAD.with(|id| {
        if id.get() == NAMELESS {
            std::hint::cold_path();
            id.set(unique() << 3);
        }
        id.get()
    })
}

/// Whether `id` is what [`thread_id`] gives on this thread.
#[inline(always)]
pub(crate) fn is_this_thread(id: u64) -> bool {
    THREAD.with(|this| this.get() == id)
}

/// A number above 0 that no other call gives.
pub(crate) fn unique() -> u64 {
    static GIVEN: Hint = Hint::new(0);
    GIVEN.add_shared(1) + 1
}
