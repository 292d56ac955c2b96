//! Timers.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use super::budget::Charge;
use super::reactor::Reactor;
use super::threads;
use crate::error::Error;
use crate::sys::unique;

/// A future that is ready at a given time, or up to about a millisecond later.
///
/// Dropping it cancels the timer.
#[must_use = "a timer does nothing unless it is awaited"]
pub struct Sleep {
    /// `None` if the time is too far off to represent.
    at: Option<Instant>,
    id: u64,
    reactor: Option<Arc<Reactor>>,
    charge: Charge,
}

/// Waits for `duration`.
pub fn sleep(duration: Duration) -> Sleep {
    Sleep { at: Instant::now().checked_add(duration), id: unique(), reactor: None, charge: Charge::Due }
}

/// Waits until `deadline`.
pub fn sleep_until(deadline: Instant) -> Sleep {
    Sleep { at: Some(deadline), id: unique(), reactor: None, charge: Charge::Due }
}

/// Awaits `future`, and drops it if it takes longer than `limit`.
///
/// # Errors
/// [`Error::TimedOut`].
pub async fn timeout<F: IntoFuture>(limit: Duration, future: F) -> Result<F::Output, Error> {
    let mut future = std::pin::pin!(future.into_future());
    // The future may have spent the budget, and that must not put off the deadline.
    let mut timer = sleep(limit);
    timer.charge = Charge::Paid;
    std::future::poll_fn(|cx| match future.as_mut().poll(cx) {
        Poll::Ready(output) => Poll::Ready(Ok(output)),
        Poll::Pending => Pin::new(&mut timer).poll(cx).map(|()| Err(Error::TimedOut)),
    })
    .await
}

impl Sleep {
    fn cancel(&mut self) {
        if let (Some(reactor), Some(at)) = (self.reactor.take().filter(|reactor| !reactor.is_inherited()), self.at) {
            let mut state = reactor.lock();
            let _waker = state.timers.remove(&(at, self.id));
            threads::release(&reactor, state);
        }
    }
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let Some(at) = self.at else { return Poll::Pending };
        if Instant::now() >= at {
            // A timer that has not had to wait would let a loop of such timers keep the thread.
            if self.reactor.is_none() {
                std::task::ready!(self.charge.poll(cx.waker()));
            }
            self.cancel();
            return Poll::Ready(());
        }
        let reactor = threads::current(cx.waker());
        if !self.reactor.as_ref().is_some_and(|old| Arc::ptr_eq(old, &reactor)) {
            self.cancel();
        }
        let waker = cx.waker().clone();
        let mut state = reactor.lock();
        let earlier = state.timers.insert((at, self.id), waker);
        if earlier.is_none() && state.timers.first_key_value().is_some_and(|(first, _)| first.1 == self.id) {
            reactor.rouse(state);
        } else {
            drop(state);
        }
        if threads::keep_running(&reactor).is_err() {
            // With no thread to be had, the executor's polling has to stand in.
            cx.waker().wake_by_ref();
        }
        self.reactor = Some(reactor);
        Poll::Pending
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        self.cancel();
    }
}

impl std::fmt::Debug for Sleep {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Sleep").field(&self.at).finish()
    }
}
