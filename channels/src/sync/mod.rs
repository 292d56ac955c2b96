//! The one place where the standard library's primitives are swapped for loom's.

pub(crate) mod barrier;
#[allow(unsafe_code)]
mod lock;
pub(crate) mod mailbox;
mod waiters;

#[cfg(not(loom))]
use std::sync as imp;
use std::sync::PoisonError;

pub(crate) use imp::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering, fence};
pub(crate) use imp::{Condvar, MutexGuard};
pub(crate) use lock::{Guard, Lock};
#[cfg(loom)]
use loom::sync as imp;
#[cfg(loom)]
pub(crate) use loom::{thread, thread_local as per_thread};
#[cfg(not(loom))]
pub(crate) use std::{thread, thread_local as per_thread};
pub(crate) use waiters::{Ticket, Waiters};

/// A mutex that a panic does not poison. Nothing here panics halfway through an update.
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
            id.set(unique() << 3);
        }
        id.get()
    })
}

/// Whether `id`, which came from [`thread_id`] or is 0, is this thread's.
#[inline(always)]
pub(crate) fn is_this_thread(id: u64) -> bool {
    THREAD.with(|this| this.get() == id)
}

/// A number above 0 that no other call gives.
pub(crate) fn unique() -> u64 {
    static NEXT: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}
