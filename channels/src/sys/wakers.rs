//! Waking, which runs an executor's code and so must happen outside every lock.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::Waker;

/// Wakes somebody else's waker. If it panics, that stays its owner's problem.
#[inline]
pub(crate) fn wake(waker: Option<Waker>) {
    let Some(waker) = waker else { return };
    if cfg!(loom) {
        // Loom reports what it finds by panicking.
        return waker.wake();
    }
    let _ = catch_unwind(AssertUnwindSafe(|| waker.wake()));
}

/// How many wakers are gathered before it is time to wake them.
const BATCH: usize = 32;

/// Wakers that are gathered under a lock, and woken when this is dropped. Declare it before the guard.
///
/// The fast paths carry an empty one, so it is one word, and its drop is one test.
#[derive(Default)]
pub(crate) struct Wakers(ManuallyDrop<Option<Box<List>>>);

#[derive(Default)]
struct List {
    wakers: Vec<Waker>,
    /// While it is spare, the next spare one.
    next: Option<Box<List>>,
}

std::thread_local! {
    /// Empty lists, so that gathering allocates nothing. There are as many as have ever been nested.
    static SPARE: Cell<Option<Box<List>>> = const { Cell::new(None) };
}

impl Wakers {
    /// Whether it is time to let go of the lock and wake them.
    pub(crate) fn is_full(&self) -> bool {
        self.0.as_ref().is_some_and(|list| list.wakers.len() >= BATCH)
    }

    pub(crate) fn push(&mut self, waker: Option<Waker>) {
        if let Some(waker) = waker {
            self.0.get_or_insert_with(spare_list).wakers.push(waker);
        }
    }

    #[inline]
    pub(crate) fn wake_all(&mut self) {
        if let Some(list) = self.0.take() {
            wake_list(list);
        }
    }
}

fn spare_list() -> Box<List> {
    let take_first = |spare: &Cell<Option<Box<List>>>| {
        let mut first = spare.take()?;
        spare.set(first.next.take());
        Some(first)
    };
    SPARE.try_with(take_first).ok().flatten().unwrap_or_default()
}

#[inline(never)]
fn wake_list(mut list: Box<List>) {
    for waker in list.wakers.drain(..) {
        wake(Some(waker));
    }
    list.wakers.shrink_to(2 * BATCH);
    // A thread that is exiting keeps none.
    let _ = SPARE.try_with(|spare| {
        list.next = spare.take();
        spare.set(Some(list));
    });
}

impl Extend<Waker> for Wakers {
    fn extend<I: IntoIterator<Item = Waker>>(&mut self, wakers: I) {
        for waker in wakers {
            self.push(Some(waker));
        }
    }
}

impl Drop for Wakers {
    #[inline]
    fn drop(&mut self) {
        self.wake_all();
    }
}
