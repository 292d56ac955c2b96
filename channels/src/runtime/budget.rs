//! Makes a task yield now and then, though our futures are always ready.
//!
//! Each thread has a budget, and each of our futures spends one unit of it. We cannot see a task go
//! back to its executor. So once the budget is spent every future yields, and the first of them to
//! be polled again, which shows that the executor has had its turn, fills it up.

use std::task::{Poll, Waker};

use crate::sys::local_cell;

const BUDGET: i32 = 128;
/// A future that is polled once and dropped never comes back. After this many have yielded, the
/// budget is filled all the same.
const MOST_YIELDS: i32 = 8;

local_cell! {
    /// Below 0, it counts the futures that have yielded.
    static LEFT: i32 = BUDGET;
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
        let left = LEFT.with(std::cell::Cell::get);
        if left <= 0 && left > -MOST_YIELDS && *self == Self::Due {
            LEFT.with(|budget| budget.set(left - 1));
            *self = Self::Yielded;
            return false;
        }
        LEFT.with(|budget| budget.set(if left > 0 { left - 1 } else { BUDGET }));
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
