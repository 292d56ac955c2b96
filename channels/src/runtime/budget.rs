//! Makes a task yield now and then, though our futures are always ready.
//!
//! Each thread has a budget, and each of our futures spends one unit of it. We cannot see a task go
//! back to its executor. So once the budget is spent every future yields, and the first of them to
//! be polled again, which shows that the executor has had its turn, fills it up.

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

local_cell! {
    /// Below 0, it counts the futures that have yielded.
    static LEFT: i32 = BUDGET;
}

local_cell! {
    static FILLINGS: u32 = 0;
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
        *self = Self::Paid;
        true
    }

    /// As [`pay`](Self::pay), and does the yielding.
    #[inline]
    pub(crate) fn poll(&mut self, waker: &Waker) -> Poll<()> {
        if self.pay() {
            return Poll::Ready(());
        }
        waker.wake_by_ref();
        Poll::Pending
    }
}
