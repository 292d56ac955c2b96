//! The region's side of a call that goes straight to its handler, on the caller's thread.

use std::any::Any;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Wake, Waker};

use super::anchor::{Anchor, Anchored, is_paused};
use super::caution::{Pace, Probation};
use super::context::Context;
use super::handlers::{Handled, is_async};
use super::local::{Local, panicked};
use super::schedule::Key;
use super::tasks::{Origin, Task, Tasks};
use crate::endpoint::{Direct, DirectRow, Host, Nesting, Packet, Token};
use crate::runtime::blocking_calls;
use crate::runtime::ready::QueuedFlag;
use crate::sys::{Hint, OnDrop, thread_id};
use crate::typed::{DirectCall, OpsVector, View, direct_stub, is_light};

/// How an end reaches the region that serves it.
pub(super) struct EndHost<D> {
    region: Local<D>,
    /// The end's place in the region, once it is anchored.
    key: Hint,
    /// It starts set, since a new end is looked at anyway.
    pub(super) is_queued: QueuedFlag,
    rows: fn(u8) -> Option<DirectRow>,
}

/// What a thread that has entered a region from outside may use.
pub(super) struct Visit<'a, D> {
    pub(super) end: &'a mut dyn Anchored<D>,
    /// How many of the end's async handlers are running.
    pub(super) running: &'a mut usize,
    pub(super) tasks: &'a mut Tasks,
    pub(super) pace: &'a mut Pace,
    pub(super) probation: &'a mut Probation,
}

/// Why a thread enters a region from outside.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    /// It has a call of this op, and could go on if the region handled that.
    Call { vec_idx: u8, is_plain: bool },
    /// It is about to block until the region has run.
    Help,
}

impl<D: Send + 'static> EndHost<D> {
    pub(super) fn new(region: &Local<D>, rows: fn(u8) -> Option<DirectRow>) -> Self {
        Self { region: region.clone(), key: Hint::new(u64::MAX), is_queued: QueuedFlag::new(true), rows }
    }

    /// Call it before `is_queued` is first reset, which publishes it.
    pub(super) fn set_key(&self, key: usize) {
        self.key.set(key as u64);
    }

    /// Runs `code` on the driver and this end, if the region is idle and at home on this thread.
    /// Then starts the async handler that it gives, if any. A panic kills the region and goes no further.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn enter(&self, purpose: Purpose, mut code: impl FnMut(&mut D, &mut dyn Anchored<D>) -> Option<Task>) {
        let shared = &*self.region.0;
        let is_at_home = || shared.homes.includes(thread_id());
        if !is_at_home() {
            return;
        }
        let _after = OnDrop(|| shared.after_visit());
        let core = if shared.homes.is_roaming() { shared.core.take_in_turn() } else { shared.core.try_take() };
        let Some(mut core) = core.filter(|_| is_at_home()) else { return }; // weaken: home
        let direct_calls = core.direct_calls();
        // A region that is polled by hand may never be polled again, so calls to it always go direct.
        let is_paced = purpose != Purpose::Help && !core.is_polled_by_hand();
        let Some(Visit { end, running, tasks, pace, probation }) = core.visit(self) else { return };
        // A region that makes any direct call cannot leave this thread, so its handler would stop the caller anyway.
        if let Purpose::Call { vec_idx, is_plain: true } = purpose
            && direct_calls != Direct::Any
            && !probation.allows(vec_idx, end.endpoint())
        {
            return;
        }
        if is_paced && !pace.allows() || *running > 0 && is_paused(end.endpoint(), *running) {
            return;
        }
        let start = if is_paced { pace.start() } else { None };
        let blocking_before = blocking_calls();
        let mut run = || {
            let Some(mut guard) = shared.driver.try_enter() else { return };
            let _nesting = Nesting::enter_direct(direct_calls);
            let Some(handler) = guard.as_mut().and_then(|driver| code(driver, end)) else { return };
            // Tasks reach the driver by `with`.
            drop(guard);
            let origin = Origin { key: self.key(), id: end.endpoint().id };
            *running += usize::from(tasks.start(handler, origin, self.region.ready(), Waker::noop()));
        };
        // Passing the closure by value would copy its captures, and stall on the stores that have just made them.
        let outcome = catch_unwind(AssertUnwindSafe(&mut run));
        probation.note_blocking_since(blocking_before);
        if let Some(start) = start {
            pace.record(start.elapsed());
        }
        if let Err(panic) = outcome {
            self.region.shut_down(&mut core, panicked(&*panic));
        }
    }

    pub(super) fn key(&self) -> usize {
        self.key.get() as usize
    }
}

impl<D: Send + 'static> Wake for EndHost<D> {
    fn wake(self: Arc<Self>) {
        self.notify();
    }
}

impl<D: Send + 'static> Host for EndHost<D> {
    fn notify(&self) {
        if self.is_queued.set() {
            self.region.ready().push(Key::End(self.key()));
        }
    }

    fn direct_row(&self, vec_idx: u8) -> Option<DirectRow> {
        (self.rows)(vec_idx)
    }

    fn is_at_home(&self) -> bool {
        self.region.0.homes.includes(thread_id())
    }

    fn is_running_here(&self) -> bool {
        self.region.0.core.is_held_here() || self.region.0.driver.is_held_here()
    }

    fn is_running_elsewhere(&self) -> bool {
        self.region.0.core.is_held_elsewhere()
    }

    fn stream_token(&self) -> Token {
        self.region.0.streams.token(self.region.ready())
    }

    fn help(&self, own_call: Option<u8>) -> bool {
        let purpose = own_call.map_or(Purpose::Help, |vec_idx| Purpose::Call { vec_idx, is_plain: true });
        let mut has_helped = false;
        self.enter(purpose, |driver, end| {
            has_helped = end.run_one(driver, &self.region);
            None
        });
        has_helped
    }
}

/// Takes the arguments and runs the handler, or leaves them. Gives the answer, if the call has no tag.
pub(super) fn enter<O: Handled<D, C, M>, D: Send + 'static, C: 'static, M: 'static>(
    call: DirectCall<'_>,
    args: &mut Option<View<'_, O>>,
) -> Option<Packet> {
    let mut handler = |driver: &mut D, cx: &mut Context<'_, D, O::Vector, C>, tag: u32| {
        let Some(args) = args.take() else { return };
        let channel = if O::ANSWERS_AT_ONCE { None } else { Some(cx.channel()) };
        O::handle(driver, cx, direct_stub::<O>(PhantomData, args, channel, tag), tag);
    };
    if const { is_light::<O::Args>() } {
        enter_vector::<D, O::Vector, C, M>(call, handler)
    } else {
        enter_shared::<D, O::Vector, C, M>(call, &mut handler)
    }
}

type Handler<'h, D, V, C> = &'h mut dyn FnMut(&mut D, &mut Context<'_, D, V, C>, u32);

/// One copy for all of a vector's ops that are not light.
#[inline(never)]
fn enter_shared<D: Send + 'static, V: OpsVector, C: 'static, M: 'static>(
    call: DirectCall<'_>,
    handler: Handler<'_, D, V, C>,
) -> Option<Packet> {
    enter_vector::<D, V, C, M>(call, handler)
}

#[cfg_attr(not(debug_assertions), inline(always))]
fn enter_vector<D: Send + 'static, V: OpsVector, C: 'static, M: 'static>(
    DirectCall { way, tag }: DirectCall<'_>,
    mut handler: impl FnMut(&mut D, &mut Context<'_, D, V, C>, u32),
) -> Option<Packet> {
    let host = (way.host as &dyn Any).downcast_ref::<EndHost<D>>()?;
    let mut answer = None;
    host.enter(Purpose::Call { vec_idx: way.vec_idx, is_plain: !is_async::<M>() }, |driver, end| {
        let anchor = (end as &mut dyn Any).downcast_mut::<Anchor<V, C, M>>()?;
        let mut cx = anchor.context(&host.region);
        if !cx.channel().endpoint().admit_direct(way.caller) {
            return None;
        }
        if tag.is_none() {
            cx.keep_answer();
        }
        handler(driver, &mut cx, tag.unwrap_or(0));
        answer = cx.take_answer();
        if is_async::<M>() { cx.take_started() } else { None }
    });
    answer
}
