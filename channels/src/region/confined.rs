//! Values that are not `Send`, in a region.

use std::fmt;
use std::mem::{ManuallyDrop, needs_drop};
use std::ops::{Deref, DerefMut};
use std::pin::Pin;
use std::task::{Context, Poll};

use crate::sys::{is_this_thread, thread_id};

/// Lets a driver that is not `Send`, or a part of one, be served on the thread that made it.
///
/// Run its region there: with [`block_on`](crate::runtime::block_on), or as a task of an executor that
/// has only that thread. Callers can be anywhere. To hold such a value across an await in a handler or a
/// task, confine the future too: `Confined::new(Box::pin(async { … })).await`.
///
/// # Panics
/// If it is used or dropped on another thread. The value is never touched there.
///
/// ```
/// use std::cell::Cell;
/// use std::rc::Rc;
/// use udi_channels::{Confined, Region, channel, metalanguage, runtime::block_on};
///
/// #[metalanguage]
/// pub trait Counter {
///     fn next() -> u64;
/// }
///
/// struct Shared(Rc<Cell<u64>>);
///
/// impl CounterHandler for Confined<Shared> {
///     fn next(&mut self) -> u64 {
///         self.0.replace(self.0.get() + 1)
///     }
/// }
///
/// let (client, server) = channel::<Counter>();
/// std::thread::spawn(|| {
///     let driver = Confined::new(Shared(Rc::new(Cell::new(7))));
///     block_on(Region::new(driver).serve(server)).map(drop)
/// });
/// assert_eq!(client.next().wait()?, 7);
/// # Ok::<(), udi_channels::Error>(())
/// ```
pub struct Confined<T> {
    /// Invariant: it is reached only on `thread`, whose id no other thread ever has.
    value: ManuallyDrop<T>,
    thread: u64,
}

// SAFETY: by the invariant, other threads only move the value's bytes.
unsafe impl<T> Send for Confined<T> {}
// SAFETY: by the invariant, other threads cannot use a reference to it.
unsafe impl<T> Sync for Confined<T> {}

/// The value is never pinned, so it may be leaked where it lies.
impl<T> Unpin for Confined<T> {}

#[cold]
#[track_caller]
fn on_another_thread() -> ! {
    panic!("a `Confined` value has left the thread that made it; run its region there, with `runtime::block_on`")
}

impl<T> Confined<T> {
    /// Confines `value` to this thread.
    pub fn new(value: T) -> Self {
        Self { value: ManuallyDrop::new(value), thread: thread_id() }
    }

    /// Gives the value back. Call it as `Confined::into_inner(confined)`.
    #[track_caller]
    pub fn into_inner(this: Self) -> T {
        Self::check(&this);
        // SAFETY: this is its thread, and the wrapper is not dropped.
        unsafe { ManuallyDrop::take(&mut ManuallyDrop::new(this).value) }
    }

    #[inline]
    #[track_caller]
    fn check(this: &Self) {
        if !is_this_thread(this.thread) {
            on_another_thread();
        }
    }
}

impl<T> Deref for Confined<T> {
    type Target = T;

    #[track_caller]
    fn deref(&self) -> &T {
        Self::check(self);
        &self.value
    }
}

impl<T> DerefMut for Confined<T> {
    #[track_caller]
    fn deref_mut(&mut self) -> &mut T {
        Self::check(self);
        &mut self.value
    }
}

impl<F: Future + Unpin> Future for Confined<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        Pin::new(&mut **self.get_mut()).poll(cx)
    }
}

impl<T> Drop for Confined<T> {
    fn drop(&mut self) {
        if is_this_thread(self.thread) {
            // SAFETY: this is its thread, and it is not used again.
            unsafe { ManuallyDrop::drop(&mut self.value) };
        } else if needs_drop::<T>() && !std::thread::panicking() {
            on_another_thread();
        }
    }
}

impl<T> fmt::Debug for Confined<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Confined").finish_non_exhaustive()
    }
}
