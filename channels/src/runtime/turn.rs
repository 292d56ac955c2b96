//! Bounds the time that a region keeps its thread. Times here are in nanoseconds.

use std::sync::Arc;
use std::task::Waker;

use super::reactor::Reactor;
use super::threads;
use crate::sys::clock::Stamp;
use crate::sys::local_cell;

const TURN: u64 = 200_000;
/// A turn of quick jobs ends this soon after its time, which does not count as overrunning.
const GRACE: u64 = 10_000;
/// Once turns have overrun by this much in all, the executor is made to look at its other sources of work.
const OVERRUN: u64 = 700_000;

local_cell! {
    /// By how much this thread's turns have overrun since then.
    static OVERRAN: u64 = 0;
}

/// Times one turn, which is a run of jobs.
pub(crate) struct TurnClock {
    start: Stamp,
    /// How long the turn had taken after its last job.
    took: u64,
}

impl TurnClock {
    #[inline]
    pub(crate) fn start() -> Self {
        Self { start: Stamp::now(), took: 0 }
    }

    /// Notes that a job has been done.
    #[inline(always)]
    pub(crate) fn tick(&mut self) {
        // A model must take the same steps each time.
        if !cfg!(loom) {
            self.took = self.start.elapsed_nanos();
        }
    }

    #[inline(always)]
    pub(crate) fn is_over(&self) -> bool {
        self.took >= TURN
    }

    /// Has `waker` woken for the next turn.
    ///
    /// While a task keeps waking itself, tokio looks at its timers, its descriptors and wake-ups
    /// from other threads only once in dozens of polls. That is too seldom if each is a long handler.
    /// So then the background thread does the waking, which lets the executor run out of work first.
    pub(crate) fn wake_for_next(&self, waker: &Waker) {
        let overrun = self.took.saturating_sub(TURN + GRACE);
        // A waker with no data is no executor's.
        if overrun > 0 && !threads::is_own(waker) && !waker.data().is_null() {
            let overran = OVERRAN.with(std::cell::Cell::take) + overrun;
            if overran >= OVERRUN {
                return threads::defer(waker.clone());
            }
            OVERRAN.with(|total| total.set(overran));
        }
        waker.wake_by_ref();
    }
}

/// Shows that nothing else on this thread can have work without waking it, so that a turn need not be timed.
pub(crate) struct Solitude(Arc<Reactor>);

impl Solitude {
    /// That is so if one of our blocking calls polls `waker`, and has no timer or descriptor to look
    /// at. The doorbell that `bell_waker` watches does not count, since its ring is being read.
    #[cold]
    pub(crate) fn find(waker: &Waker, bell_waker: &Waker) -> Option<Self> {
        let reactor = threads::driving(waker)?;
        let is_alone = reactor.lock().has_no_waits_but(bell_waker);
        is_alone.then_some(Self(reactor))
    }

    /// Whether the thread has been woken.
    #[inline(always)]
    pub(crate) fn is_over(&self) -> bool {
        self.0.is_notified()
    }
}
