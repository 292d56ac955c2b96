//! Which thread drives which reactor.

use std::io;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use super::reactor::Reactor;
use crate::sync::{local_cell, per_thread};

/// How long the background thread outlives its last wait, in case another follows.
const LINGER: Duration = Duration::from_millis(20);

struct Own {
    reactor: Arc<Reactor>,
    waker: Waker,
}

impl Own {
    fn new() -> Self {
        let reactor = Arc::<Reactor>::default();
        Self { waker: reactor.clone().into(), reactor }
    }
}

per_thread!(static OWN: Own = Own::new());

local_cell! {
    /// Whether the code that is running was polled by this thread's own reactor.
    static DRIVING: bool = false;
}

/// Runs a future on this thread, and sleeps while it waits.
///
/// ```
/// use std::time::Duration;
/// use udi_channels::runtime::{block_on, sleep};
/// block_on(sleep(Duration::from_millis(1)));
/// ```
pub fn block_on<F: IntoFuture>(future: F) -> F::Output {
    let mut future = std::pin::pin!(future.into_future());
    loop {
        if let Some(output) = block_until(None, |waker| future.as_mut().poll(&mut Context::from_waker(waker))) {
            return output;
        }
    }
}

/// Calls `poll` until it is ready, or gives `None` once `timeout` has passed.
#[inline(always)]
pub(crate) fn block_until<T>(timeout: Option<Duration>, mut poll: impl FnMut(&Waker) -> Poll<T>) -> Option<T> {
    let mut output = None;
    let mut attempt = |waker: &Waker| poll(waker).map(|ready| output = Some(ready)).is_ready();
    if OWN.try_with(|own| drive(own, timeout, &mut attempt)).is_err() {
        // The thread is exiting, and its own reactor has gone.
        drive_anew(timeout, &mut attempt);
    }
    output
}

#[cold]
fn drive_anew(timeout: Option<Duration>, mut attempt: &mut dyn FnMut(&Waker) -> bool) {
    drive(&Own::new(), timeout, &mut attempt);
}

/// Restores the thread's state when a blocking call ends.
struct Driving<'a> {
    own: &'a Own,
    is_nested: bool,
    has_slept: bool,
}

impl Drop for Driving<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        DRIVING.with(|driving| driving.set(self.is_nested));
        if self.is_nested && self.has_slept {
            // A wake-up meant for the outer call may have been used up.
            self.own.waker.wake_by_ref();
        } else if !self.is_nested && USED.with(std::cell::Cell::take) {
            self.own.reactor.evict();
        }
    }
}

local_cell! {
    /// Whether anything has been given this thread's reactor to wait on.
    static USED: bool = false;
}

#[inline(always)]
fn drive(own: &Own, timeout: Option<Duration>, attempt: &mut impl FnMut(&Waker) -> bool) {
    let mut driving = Driving { own, is_nested: DRIVING.with(|driving| driving.replace(true)), has_slept: false };
    let mut deadline = None;
    while !attempt(&own.waker) {
        driving.has_slept = true;
        if !park(&own.reactor, timeout, &mut deadline) {
            return;
        }
    }
}

/// Sleeps until the thread's waker is woken. Gives false at the deadline, which it sets on first use.
#[inline(never)]
fn park(reactor: &Reactor, timeout: Option<Duration>, deadline: &mut Option<Instant>) -> bool {
    if deadline.is_none() {
        *deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
    }
    let mut due = DUE.try_with(std::cell::Cell::take).unwrap_or_default();
    let is_woken = loop {
        if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            break false;
        }
        if reactor.turn(*deadline, &mut due) {
            break true;
        }
    };
    let _ = DUE.try_with(|kept| kept.set(due));
    is_woken
}

local_cell! {
    /// Kept so that sleeping allocates nothing.
    static DUE: Vec<Waker> = Vec::new();
}

/// This thread's reactor, if the running code was polled by it.
pub(super) fn own() -> Option<Arc<Reactor>> {
    let reactor = if DRIVING.with(std::cell::Cell::get) { OWN.try_with(|own| own.reactor.clone()).ok() } else { None };
    reactor.inspect(|_| USED.with(|used| used.set(true)))
}

/// The reactor for a new wait. Call [`keep_running`] after registering.
pub(super) fn current() -> Arc<Reactor> {
    own().unwrap_or_else(|| background().clone())
}

/// Runs `code` so that its waits go to the background thread.
#[cfg(udi_linux)]
pub(super) fn detached<T>(code: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            DRIVING.with(|driving| driving.set(self.0));
        }
    }
    let _restore = Restore(DRIVING.with(std::cell::Cell::take));
    code()
}

fn background() -> &'static Arc<Reactor> {
    static BACKGROUND: OnceLock<Arc<Reactor>> = OnceLock::new();
    BACKGROUND.get_or_init(Arc::default)
}

/// Starts the background thread, if `reactor` is its and it is not running.
pub(super) fn keep_running(reactor: &Arc<Reactor>) -> io::Result<()> {
    if !Arc::ptr_eq(reactor, background()) || std::mem::replace(&mut reactor.lock().has_thread, true) {
        return Ok(());
    }
    let started = std::thread::Builder::new().name("udi-reactor".into()).spawn(serve);
    started.map(drop).inspect_err(|_| reactor.lock().has_thread = false)
}

/// Lets the background thread notice that `reactor`, if it is its own, has nothing left to do.
pub(super) fn release(reactor: &Reactor, state: crate::sync::MutexGuard<'_, super::reactor::State>) {
    if state.has_thread && state.is_unused() {
        reactor.rouse(state);
    }
}

fn serve() {
    let (reactor, mut due) = (background(), Vec::new());
    let mut idle_until = None;
    loop {
        let mut state = reactor.lock();
        if !state.is_unused() {
            idle_until = None;
        } else if Instant::now() >= *idle_until.get_or_insert(Instant::now() + LINGER) {
            state.has_thread = false;
            return;
        }
        drop(state);
        // One waker that panics must not stop every timer and channel in the process.
        let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| reactor.turn(idle_until, &mut due)));
    }
}

/// Has the background thread wake `waker` after whatever else is ready.
pub(crate) fn defer(waker: Waker) {
    let reactor = background();
    let mut state = reactor.lock();
    state.timers.insert((Instant::now(), crate::sync::unique()), waker);
    reactor.rouse(state);
    // Only channels between processes defer, and they keep the thread running.
    let _ = keep_running(reactor);
}
