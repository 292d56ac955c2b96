//! A region that runs elsewhere.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::{Local, Region};
use crate::error::Error;
use crate::runtime;
use crate::sys::affinity::pin;
use crate::sys::fork::{Origin, OwnThread};
use crate::sys::surroundings::Surroundings;
use crate::sys::{Mutex, thread, wake};

/// The outcome of a spawned [`Region`]: its driver, or why it died. Await it, or use one of its
/// methods. Dropping it leaves the region running.
pub struct Join<D> {
    local: Local<D>,
    outcome: Arc<Mutex<Outcome<D>>>,
    thread: Option<OwnThread>,
    origin: Origin,
}

struct Outcome<D> {
    result: Option<Result<D, Error>>,
    is_over: bool,
    waiter: Option<Waker>,
}

/// Reports the outcome. If it is dropped first, that is the outcome.
struct Reporter<D>(Option<Arc<Mutex<Outcome<D>>>>);

impl<D> Reporter<D> {
    fn report(&mut self, result: Result<D, Error>) {
        let Some(shared) = self.0.take() else { return };
        let mut outcome = shared.lock();
        outcome.is_over = true;
        outcome.result = Some(result);
        let waiter = outcome.waiter.take();
        drop(outcome);
        wake(waiter);
        // If the `Join` has gone, this drops the driver. A panic in that must not reach the thread,
        // which other regions may need.
        let _ = catch_unwind(AssertUnwindSafe(|| drop(shared)));
    }
}

impl<D> Drop for Reporter<D> {
    fn drop(&mut self) {
        self.report(Err(Error::terminated("its region was dropped")));
    }
}

/// The future that runs `region`, and the handle on its outcome.
pub(super) fn task<D: Send + 'static>(region: Region<D>) -> (Join<D>, impl Future<Output = ()> + Send + use<D>) {
    let outcome = Arc::new(Mutex::new(Outcome { result: None, is_over: false, waiter: None }));
    let join = Join { local: region.local.clone(), outcome: outcome.clone(), thread: None, origin: Origin::here() };
    let mut reporter = Reporter(Some(outcome));
    (join, async move { reporter.report(region.await) })
}

pub(super) fn on_thread<D: Send + 'static>(mut region: Region<D>) -> Join<D> {
    let name = region.name.take().unwrap_or("udi-region".into());
    let core = region.core;
    let (mut join, task) = task(region);
    let local = join.local.clone();
    let builder = thread::Builder::new().name(name);
    // Loom's default stack is too small for a region.
    let builder = if cfg!(loom) { builder.stack_size(1 << 15) } else { builder };
    let surroundings = Surroundings::here();
    let run = move || {
        if let Some(Err(error)) = core.map(pin) {
            local.kill(Error::terminated(format_args!("its thread could not be pinned: {error}")));
        }
        runtime::block_on(task);
    };
    let started = builder.spawn(move || surroundings.run(run));
    match started {
        Ok(thread) => join.thread = Some(OwnThread::new(thread)),
        Err(error) => join.outcome.lock().result = Some(Err(error.into())),
    }
    join
}

impl<D> Join<D> {
    /// A handle on the region.
    pub fn local(&self) -> &Local<D> {
        &self.local
    }

    /// Blocks this thread until the region has ended, and its own thread too if it has one.
    ///
    /// # Errors
    /// See [`Region`].
    pub fn wait(self) -> Result<D, Error> {
        runtime::block_on(self)
    }

    /// As [`wait`](Self::wait), for at most `limit`.
    ///
    /// # Errors
    /// [`Error::TimedOut`] after that.
    pub fn wait_timeout(&mut self, limit: Duration) -> Result<D, Error> {
        runtime::block_until(Some(limit), |waker| self.poll_outcome(waker)).unwrap_or(Err(Error::TimedOut))
    }

    fn poll_outcome(&mut self, waker: &Waker) -> Poll<Result<D, Error>> {
        if self.origin.is_inherited() {
            return Poll::Ready(Err(Error::INHERITED));
        }
        let waker = waker.clone();
        let mut outcome = self.outcome.lock();
        if !outcome.is_over {
            let _earlier = outcome.waiter.replace(waker);
            drop(outcome);
            return Poll::Pending;
        }
        let result =
            outcome.result.take().unwrap_or(Err(Error::Invalid("the region's outcome has already been taken")));
        drop(outcome);
        // The thread has nothing left to do but exit. Its region has caught any panic.
        if let Some(own) = self.thread.take().filter(|own| !own.is_current()) {
            own.join();
        }
        Poll::Ready(result)
    }
}

/// It is cancel safe.
impl<D> Future for Join<D> {
    type Output = Result<D, Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.get_mut().poll_outcome(cx.waker())
    }
}

impl<D> Unpin for Join<D> {}

impl<D> fmt::Debug for Join<D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Join").field("is_over", &self.outcome.lock().is_over).finish_non_exhaustive()
    }
}
