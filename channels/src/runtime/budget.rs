//! Makes a task yield now and then, though our futures are always ready.
//!
//! Each thread has a budget, and each of our futures spends one unit of it. We cannot see a task go
//! back to its executor. So once the budget is spent every future yields, and the first of them to
//! be polled again, which shows that the executor has had its turn, fills it up.
//!
//! Yielding is harmless for all but a one-way call, which must keep its place among its task's other
//! calls and yet stay unsent if it is dropped. So those overdraw the budget, in the hope that another
//! kind of future comes to do the yielding, and meanwhile find out what kind of task they are in.

use std::cell::Cell;
use std::task::{Poll, Waker};

use crate::sys::local_cell;

const BUDGET: i32 = 128;
/// A future that is polled once and dropped never comes back. After this many have yielded, the
/// budget is filled all the same. Each yield can cost a pipeline of futures a trip to its executor.
const FEW_YIELDS: i32 = 2;
/// A `select!` yields only if all its branches do, so every few times many more are made to.
const MANY_YIELDS: i32 = 16;
const MANY_EVERY: u32 = 8;
/// This many one-way calls in a row with one waker show a task that makes them in a loop.
const LOOP: u32 = 16;
/// The most one-way calls that go on without the budget, if they show no such thing.
const MOST_OVERDRAWN: u32 = 1024;

local_cell! {
    /// Below 0, it counts the futures that have yielded.
    static LEFT: i32 = BUDGET;
}

local_cell! {
    static FILLINGS: u32 = 0;
}

local_cell! {
    static OVERDRAFT: Overdraft = Overdraft::NONE;
}

local_cell! {
    static LATEST_TASK: usize = 0;
}

/// The data of the waker that one of our futures was last polled with on this thread. For a call
/// that is given no waker, it is the best guess at which task makes it.
#[inline(always)]
pub(crate) fn latest_task() -> usize {
    LATEST_TASK.with(Cell::get)
}

#[inline(always)]
pub(crate) fn note_polled(waker: &Waker) {
    LATEST_TASK.with(|task| task.set(waker.data().addr()));
}

/// The one-way calls since the budget was spent.
#[derive(Clone, Copy)]
struct Overdraft {
    calls: u32,
    /// The data of the last one's waker, and how many in a row have had that.
    task: usize,
    in_a_row: u32,
}

impl Overdraft {
    const NONE: Self = Self { calls: 0, task: 0, in_a_row: 0 };
}

/// What a one-way call has to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Leave {
    GoOn,
    /// Yield. Its task's later calls can be told from others' by their waker.
    StandAside,
    /// Yield. It may be one of a set whose futures have a waker each, so every later call must keep behind it.
    LineUp,
}

/// One future's account with the budget.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Charge {
    #[default]
    Due,
    Yielded,
    Paid,
}

impl Charge {
    /// Spends the future's unit if it has not yet. If this gives false, the future must yield.
    #[inline]
    pub(crate) fn pay(&mut self) -> bool {
        if cfg!(loom) || *self == Self::Paid {
            return true;
        }
        let left = LEFT.with(Cell::get);
        if left <= 0 {
            return self.yield_or_fill(left);
        }
        LEFT.with(|budget| budget.set(left - 1));
        *self = Self::Paid;
        true
    }

    /// As [`pay`](Self::pay), for a one-way call that is polled with `waker`.
    #[inline]
    pub(crate) fn pay_one_way(&mut self, waker: &Waker) -> Leave {
        note_polled(waker);
        let way_to_yield =
            if *self == Self::Due && LEFT.with(Cell::get) <= 0 { overdraw(waker) } else { Leave::LineUp };
        if way_to_yield == Leave::GoOn {
            *self = Self::Paid;
        }
        if self.pay() { Leave::GoOn } else { way_to_yield }
    }

    #[inline]
    fn yield_or_fill(&mut self, left: i32) -> bool {
        let fillings = FILLINGS.with(Cell::get);
        let most_yields = if fillings.is_multiple_of(MANY_EVERY) { MANY_YIELDS } else { FEW_YIELDS };
        if *self == Self::Due && -left < most_yields {
            LEFT.with(|budget| budget.set(left - 1));
            *self = Self::Yielded;
            return false;
        }
        FILLINGS.with(|count| count.set(fillings.wrapping_add(1)));
        LEFT.with(|budget| budget.set(BUDGET));
        OVERDRAFT.with(|overdraft| overdraft.set(Overdraft::NONE));
        *self = Self::Paid;
        true
    }

    /// As [`pay`](Self::pay), and does the yielding.
    #[inline]
    pub(crate) fn poll(&mut self, waker: &Waker) -> Poll<()> {
        note_polled(waker);
        if self.pay() {
            return Poll::Ready(());
        }
        waker.wake_by_ref();
        Poll::Pending
    }
}

#[inline(never)]
fn overdraw(waker: &Waker) -> Leave {
    let before = OVERDRAFT.with(Cell::get);
    let task = waker.data().addr();
    let in_a_row = if before.task == task { before.in_a_row + 1 } else { 1 };
    let calls = before.calls + 1;
    OVERDRAFT.with(|overdraft| overdraft.set(Overdraft { calls, task, in_a_row }));
    if in_a_row > LOOP {
        Leave::StandAside
    } else if calls > MOST_OVERDRAWN {
        Leave::LineUp
    } else {
        Leave::GoOn
    }
}
