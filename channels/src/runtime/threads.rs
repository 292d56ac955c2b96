//! Which thread drives which reactor.
//!
//! A wait may go to this thread's own reactor only if that will run while the waiter sleeps. Being
//! inside [`block_on`] does not show that, since another executor may be blocking further down the
//! stack. The waker does: it must be the reactor's own, or one that [`standing_in`] vouches for.

use std::cell::Cell;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use super::reactor::Reactor;
use crate::sys::affinity::Affinity;
use crate::sys::fork::PerProcess;
use crate::sys::{self, MutexGuard, OnDrop, local_cell, per_thread};

/// How long the background thread outlives its last wait, in case another follows.
const LINGER: Duration = Duration::from_millis(20);
/// How often a thread that never gets to sleep looks at its timers and descriptors.
const LOOK_EVERY: Duration = Duration::from_micros(25);

struct Own {
    reactor: Arc<Reactor>,
    waker: Waker,
    /// When the reactor last looked.
    looked: Cell<Option<Instant>>,
    /// Kept so that sleeping allocates nothing.
    due: Cell<Vec<Waker>>,
}

impl Own {
    fn new() -> Self {
        let reactor = Arc::<Reactor>::default();
        Self { waker: reactor.clone().into(), reactor, looked: Cell::new(None), due: Cell::default() }
    }
}

per_thread!(static OWN: Own = Own::new());

local_cell! {
    /// The data of the waker whose waits this thread's reactor may take, or null.
    static DRIVEN: *const () = std::ptr::null();
}

local_cell! {
    /// How many of our blocking calls are on this thread's stack.
    static DEPTH: u32 = 0;
}

local_cell! {
    /// How many this thread has made in all.
    static BLOCKING_CALLS: u32 = 0;
}

local_cell! {
    /// Whether anything has been given this thread's reactor to wait on.
    static USED: bool = false;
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
    outer_driven: *const (),
    outer_depth: u32,
    has_slept: bool,
}

impl Drop for Driving<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        DRIVEN.with(|driven| driven.set(self.outer_driven));
        DEPTH.with(|depth| depth.set(self.outer_depth));
        if self.outer_depth > 0 && self.has_slept {
            // A wake-up meant for the outer call may have been used up.
            self.own.waker.wake_by_ref();
        } else if self.outer_depth == 0 && USED.with(Cell::take) {
            self.own.reactor.evict();
        }
    }
}

#[cfg_attr(not(debug_assertions), inline(always))]
fn drive(own: &Own, timeout: Option<Duration>, attempt: &mut impl FnMut(&Waker) -> bool) {
    count_blocking_call();
    let mut driving = Driving {
        own,
        outer_driven: DRIVEN.with(|driven| driven.replace(own.waker.data())),
        outer_depth: DEPTH.with(|depth| depth.replace(depth.get() + 1)),
        has_slept: false,
    };
    let mut deadline = None;
    while !attempt(&own.waker) {
        driving.has_slept = true;
        if !park(own, timeout, &mut deadline) {
            return;
        }
    }
}

/// Sleeps until the thread's waker is woken. Gives false at the deadline, which it sets on first use.
#[inline(never)]
fn park(own: &Own, timeout: Option<Duration>, deadline: &mut Option<Instant>) -> bool {
    if deadline.is_none() {
        *deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
    }
    let is_late = || deadline.is_some_and(|deadline| Instant::now() >= deadline);
    // A future that yields in order to spin must not pay for a system call each time.
    let has_looked_lately = || own.looked.get().is_some_and(|looked| looked.elapsed() < LOOK_EVERY);
    if (!USED.with(Cell::get) || has_looked_lately()) && own.reactor.take_notification() {
        return !is_late();
    }
    let mut due = own.due.take();
    let mut is_woken = false;
    while !is_woken && !is_late() {
        is_woken = own.reactor.turn(*deadline, &mut due);
    }
    own.due.set(due);
    if USED.with(Cell::get) {
        own.looked.set(Some(Instant::now()));
    }
    is_woken
}

/// How many of our blocking calls are on this thread's stack.
#[inline]
pub(crate) fn blocking_depth() -> u32 {
    DEPTH.with(Cell::get)
}

/// A number that changes whenever this thread makes a call that may block.
#[inline(always)]
pub(crate) fn blocking_calls() -> u32 {
    BLOCKING_CALLS.with(Cell::get)
}

#[inline(always)]
pub(crate) fn count_blocking_call() {
    BLOCKING_CALLS.with(|calls| calls.set(calls.get().wrapping_add(1)));
}

/// Whether `waker` wakes a future that this thread's own reactor drives, and no other thread can run.
#[inline]
pub(crate) fn is_own(waker: &Waker) -> bool {
    !waker.data().is_null() && DRIVEN.with(Cell::get) == waker.data()
}

/// Runs `poll`, in which `inner` stands in for `outer`: waking it wakes the outer future.
#[inline]
pub(crate) fn standing_in<T>(outer: &Waker, inner: &Waker, poll: impl FnOnce() -> T) -> T {
    if !is_own(outer) {
        return poll();
    }
    DRIVEN.with(|driven| driven.set(inner.data()));
    let _restore = OnDrop(|| DRIVEN.with(|driven| driven.set(outer.data())));
    poll()
}

/// This thread's reactor, if it will run while `waker` sleeps.
pub(super) fn driving(waker: &Waker) -> Option<Arc<Reactor>> {
    if is_own(waker) { OWN.try_with(|own| own.reactor.clone()).ok() } else { None }
}

/// The same, for a wait that is about to be registered there.
pub(super) fn own(waker: &Waker) -> Option<Arc<Reactor>> {
    driving(waker).inspect(|_| USED.with(|used| used.set(true)))
}

/// The reactor for a wait by `waker`. Call [`keep_running`] after registering.
pub(super) fn current(waker: &Waker) -> Arc<Reactor> {
    own(waker).unwrap_or_else(|| background().clone())
}

fn background() -> &'static Arc<Reactor> {
    static BACKGROUND: PerProcess<Arc<Reactor>> = PerProcess::new();
    BACKGROUND.get_or_init(|| Arc::new(Reactor::for_background()))
}

/// Starts the background thread, if `reactor` is its and it is not running.
pub(super) fn keep_running(reactor: &Arc<Reactor>) -> io::Result<()> {
    if !Arc::ptr_eq(reactor, background()) || std::mem::replace(&mut reactor.lock().has_thread, true) {
        return Ok(());
    }
    let affinity = Affinity::of_process();
    let started = std::thread::Builder::new().name("udi-reactor".into()).spawn(move || {
        affinity.apply();
        serve();
    });
    started.map(drop).inspect_err(|_| reactor.lock().has_thread = false)
}

/// Lets the background thread notice that `reactor`, if it is its own, has nothing left to do.
pub(super) fn release(reactor: &Reactor, state: MutexGuard<'_, super::reactor::State>) {
    if state.has_thread && state.is_unused() {
        reactor.rouse(state);
    }
}

fn serve() {
    let reactor = background();
    let mut due = Vec::new();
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
        reactor.turn(idle_until, &mut due);
    }
}

/// Has the background thread wake `waker` after whatever else is ready.
pub(crate) fn defer(waker: Waker) {
    // With no thread to be had, sooner is better than never.
    sys::wake(wake_at(Instant::now(), waker).err());
}

/// Has the background thread wake `waker` at `time`. Gives it back if there can be no such thread.
pub(crate) fn wake_at(time: Instant, waker: Waker) -> Result<(), Waker> {
    let reactor = background();
    let key = (time, sys::unique());
    let mut state = reactor.lock();
    state.timers.insert(key, waker);
    reactor.rouse(state);
    if keep_running(reactor).is_ok() {
        return Ok(());
    }
    reactor.lock().timers.remove(&key).map_or(Ok(()), Err)
}
