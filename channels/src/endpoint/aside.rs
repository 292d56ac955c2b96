//! One-way calls that have stood aside, so that their task yields.
//!
//! Such a call is marshalled but has no place in the queue, where a call of any other task would take
//! it along. So dropping its future still cancels it. But its own task may have joined it with later
//! calls of any kind. Each of them therefore puts it in the queue first.
//!
//! A request, a post or a spawn is given no waker. It counts as that task's unless one of our
//! futures has been polled with another waker since, so a doubt is settled in favour of order.

use std::cell::{Cell, RefCell};
use std::task::Waker;

use udi_core::frame::{Header, Size};

use super::{Endpoint, Payload};
use crate::error::Error;
use crate::runtime::budget::latest_task;
use crate::sys::{local_cell, per_thread};

/// No waker's data is this.
const NO_TASK: usize = usize::MAX;
/// A call that is polled again on another thread stays on this one's list, so that needs a bound.
/// One poll lists an end once at most.
const MOST_LISTED: usize = 1024;

local_cell! {
    /// The data of the waker whose calls are in `ASIDE`.
    static TASK: usize = NO_TASK;
}

// Calls that were joined get their first polls on one thread. Some of these may be over by now.
per_thread!(static ASIDE: RefCell<Vec<Aside>> = RefCell::default());

struct Aside {
    endpoint: u64,
    tag: u32,
}

/// Whether a call of the running task may have stood aside on this thread.
#[inline(always)]
pub(crate) fn may_have_stood_aside() -> bool {
    TASK.with(Cell::get) == latest_task()
}

impl Endpoint {
    /// Marshals a one-way call, for its future to send when it is next polled. Gives its tag.
    pub(crate) fn stand_aside(&self, header: Header, payload: &mut dyn Payload, waker: &Waker) -> Result<u32, Error> {
        let mut size = Size::default();
        self.admit(header, payload, &mut size)?;
        self.refuse_nested()?;
        let owner = waker.clone();
        let (mut state, packet) = self.pack_and_lock(header, &size, payload)?;
        let tag = state.calls.stand_aside(packet, owner);
        drop(state);
        let is_same_task = may_have_stood_aside();
        TASK.with(|task| task.set(waker.data().addr()));
        // A thread that is exiting has no list.
        let _ = ASIDE.try_with(|calls| {
            let mut calls = calls.borrow_mut();
            if !is_same_task || calls.len() == MOST_LISTED {
                calls.clear();
            }
            calls.push(Aside { endpoint: self.id, tag });
        });
        Ok(tag)
    }

    /// Queues the calls on this end that the running task has had stand aside. Call it before any new work.
    #[inline(always)]
    pub(crate) fn line_up_aside(&self) {
        if may_have_stood_aside() {
            self.line_up_calls_of(latest_task());
        }
    }

    #[cold]
    fn line_up_calls_of(&self, task: usize) {
        while let Some(tag) = take_aside(|call| call.endpoint == self.id) {
            let mut state = self.state.lock();
            if state.calls.line_up(tag, |owner| owner.data().addr() == task) {
                state.is_queued = true;
                self.publish(&state);
                drop(state);
                self.flush();
            }
        }
    }

    /// Notes that the call `tag`, if it stood aside, no longer does.
    pub(super) fn forget_aside(&self, tag: u32) {
        if TASK.with(Cell::get) != NO_TASK {
            take_aside(|call| call.endpoint == self.id && call.tag == tag);
        }
    }
}

/// Takes the first call that is `wanted` off this thread's list, and gives its tag.
fn take_aside(wanted: impl Fn(&Aside) -> bool) -> Option<u32> {
    let take = |calls: &RefCell<Vec<Aside>>| {
        let mut calls = calls.borrow_mut();
        let tag = calls.iter().position(wanted).map(|at| calls.remove(at).tag);
        if calls.is_empty() {
            TASK.with(|task| task.set(NO_TASK));
        }
        tag
    };
    ASIDE.try_with(take).ok()?
}
