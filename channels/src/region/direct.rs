//! Calls that go straight to a handler, because its region is idle on the caller's thread.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::{Poll, Waker};
use std::time::Duration;

use udi_core::frame::Size;
use udi_core::template::Stub;

use super::Local;
use super::anchor::Anchor;
use super::local::panicked;
use crate::call::Args;
use crate::ops::{Handled, Op};
use crate::port::{Port, flag};
use crate::sync::Ordering::Relaxed;
use crate::sync::{is_this_thread, local_cell};
use crate::{Error, runtime};

/// How many direct calls may be nested. The next one is queued.
const MAX_DEPTH: u32 = 8;

local_cell! {
    static DEPTH: u32 = 0;
}

/// The way from a port to the region that serves it.
pub(crate) struct Target {
    /// A `Local<D>`.
    region: Box<dyn Any + Send + Sync>,
    key: usize,
    stubs: fn(u8) -> Option<Stub>,
    is_running_here: fn(&Self) -> bool,
}

impl Target {
    pub(super) fn new<D: Send + 'static>(region: &Local<D>, key: usize, stubs: fn(u8) -> Option<Stub>) -> Self {
        let is_running_here = |this: &Self| {
            this.region
                .downcast_ref::<Local<D>>()
                .is_some_and(|region| region.0.core.is_held_here() || region.0.driver.is_held_here())
        };
        Self { region: Box::new(region.clone()), key, stubs, is_running_here }
    }
}

pub(super) type Enter<O> = fn(&Target, &Port, &Size, &mut Args<'_, O>, u32);

/// Whether the peer's region last ran this channel on this thread.
#[inline(always)]
pub(crate) fn is_near(port: &Port) -> bool {
    is_this_thread(port.peer.home.load(Relaxed))
}

/// Takes the caller's own arguments and runs the handler with them, if it can.
#[inline(always)]
pub(crate) fn call_direct<O: Op>(port: &Port, size: &Size, args: &mut Args<'_, O>, tag: u32) {
    if let Some(target) = port.peer.target.get()
        && let Some(enter) = (target.stubs)(O::VEC_IDX).and_then(Stub::get::<Enter<O>>)
    {
        enter(target, port, size, args, tag);
    }
}

/// Takes the arguments and runs the handler, or leaves them.
pub(super) fn enter<O: Handled<D, C, M>, D: Send + 'static, C: 'static, M: 'static>(
    target: &Target,
    from: &Port,
    size: &Size,
    args: &mut Args<'_, O>,
    tag: u32,
) {
    let depth = DEPTH.with(std::cell::Cell::get);
    let Some(region) = target.region.downcast_ref::<Local<D>>().filter(|_| depth < MAX_DEPTH) else { return };
    let Some(mut core) = region.0.core.try_lock().filter(|core| is_this_thread(core.home)) else { return };
    let Some(mut guard) = region.0.driver.try_lock() else { return };
    let anchor = core.ends.get_mut(target.key).and_then(|served| (&mut *served.end as &mut dyn Any).downcast_mut());
    let (Some(driver), Some::<&mut Anchor<O::Vector, C, M>>(anchor)) = (guard.as_mut(), anchor) else { return };
    if anchor.is_paused() {
        return;
    }
    let mut cx = anchor.context(region);
    let port = cx.channel().port();
    // The key may have passed to another end. With the region held, a drained ring means that
    // every earlier call has been handled.
    if !std::sync::Arc::ptr_eq(&port.side, &from.peer) || port.has(flag::CLOSED | flag::TAPPED) || !from.is_clear(size)
    {
        return;
    }
    let Some(args) = args.0.take() else { return };
    from.count_direct(false);
    port.count_direct(true);
    DEPTH.with(|nested| nested.set(depth + 1));
    let outcome = catch_unwind(AssertUnwindSafe(|| O::handle(driver, &mut cx, args, tag)));
    DEPTH.with(|nested| nested.set(depth));
    if let Err(panic) = outcome {
        drop(guard);
        region.bury(&mut core, panicked(&*panic));
    }
}

/// Blocks on a port, unless a region that must run first is further up this thread's stack.
#[inline(always)]
pub(crate) fn block<T>(
    port: &Port,
    limit: Option<Duration>,
    mut poll: impl FnMut(&Waker) -> Poll<T>,
) -> Result<T, Error> {
    let output = runtime::block_until(limit, |waker| match poll(waker) {
        Poll::Pending if would_deadlock(port) => Poll::Ready(Err(Error::Invalid(
            "blocking here would wait for a handler or region that is further up this thread's stack; await in a task instead",
        ))),
        poll => poll.map(Ok),
    });
    output.unwrap_or(Err(Error::TimedOut))
}

#[cold]
fn would_deadlock(port: &Port) -> bool {
    let is_running = |target: Option<&Target>| target.is_some_and(|target| (target.is_running_here)(target));
    // A sender that waits only for room needs nothing from its own end.
    let needs_own_end = port.stats().in_flight > 0;
    is_running(port.peer.target.get()) || needs_own_end && (is_running(port.side.target.get()) || port.is_read_here())
}
