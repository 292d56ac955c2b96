//! Bounds the time that a region keeps its thread.

use std::task::Waker;
use std::time::{Duration, Instant};

use super::threads;
use crate::sys::clock::coarse_tick;
use crate::sys::local_cell;

const TURN: Duration = Duration::from_micros(200);
/// Reading the clock costs as much as a small call, so it is read less often while the jobs between two readings take less than this.
const QUICK: Duration = Duration::from_micros(10);
/// The most jobs between two looks at the time.
const LONGEST_STRIDE: u32 = 8;
/// The most looks in a row that go by the coarse clock alone. That is nearly free, and moves every
/// few milliseconds, so it soon shows it if quick jobs have given way to slow ones.
const MOST_GLANCES: u32 = 7;
/// Once turns have overrun by this much in all, the executor is made to look at its other sources of work.
const OVERRUN: Duration = Duration::from_micros(700);

local_cell! {
    /// By how much this thread's turns have overrun since then.
    static OVERRAN: Duration = Duration::ZERO;
}

/// Times turns, each of which is a run of jobs.
pub(crate) struct TurnClock {
    /// How many jobs should pass between two readings.
    interval: u32,
    /// Jobs until the next look.
    left: u32,
    /// Looks until the next reading.
    glances: u32,
    /// The coarse time at the last reading.
    coarse: Option<i64>,
    readings: Option<Readings>,
    /// Set once the turn is over, to how long it took.
    took: Option<Duration>,
}

/// The first and the latest reading of a turn.
#[derive(Clone, Copy)]
struct Readings {
    first: Instant,
    latest: Instant,
}

impl TurnClock {
    pub(crate) fn new() -> Self {
        Self { interval: 1, left: 1, glances: 0, coarse: None, readings: None, took: None }
    }

    pub(crate) fn start(&mut self) {
        self.took = None;
        self.readings = None;
        // Most turns are one job. If jobs have been quick, that one goes untimed.
        self.left = 2;
        self.glances = 0;
        if self.interval == 1 {
            self.read();
        }
    }

    /// Counts a job that has been done.
    #[inline(always)]
    pub(crate) fn tick(&mut self) {
        self.left -= 1;
        if self.left == 0 {
            self.look();
        }
    }

    #[inline(always)]
    pub(crate) fn is_over(&self) -> bool {
        self.took.is_some()
    }

    #[inline(never)]
    fn look(&mut self) {
        if self.glances > 0 && self.coarse.is_some() && self.coarse == coarse_tick() {
            self.glances -= 1;
            self.left = LONGEST_STRIDE;
        } else {
            self.read();
        }
    }

    #[inline(never)]
    fn read(&mut self) {
        if cfg!(loom) {
            // A model must take the same steps each time.
            self.left = u32::MAX;
            return;
        }
        let now = Instant::now();
        let readings = self.readings.get_or_insert(Readings { first: now, latest: now });
        if readings.latest != now {
            let longest = LONGEST_STRIDE * (MOST_GLANCES + 1);
            let is_quick = now - readings.latest < QUICK;
            self.interval = if is_quick { longest.min(2 * self.interval) } else { 1 };
        }
        readings.latest = now;
        self.left = self.interval.min(LONGEST_STRIDE);
        self.glances = (self.interval - 1) / LONGEST_STRIDE;
        self.coarse = if self.glances > 0 { coarse_tick() } else { None };
        self.took = Some(now - readings.first).filter(|took| *took >= TURN);
    }

    /// Has `waker` woken for the next turn.
    ///
    /// While a task keeps waking itself, tokio looks at its timers, its descriptors and wake-ups
    /// from other threads only once in dozens of polls. That is too seldom if each is a long handler.
    /// So then the background thread does the waking, which lets the executor run out of work first.
    pub(crate) fn wake_for_next(&self, waker: &Waker) {
        let overrun = self.took.map_or(Duration::ZERO, |took| took.saturating_sub(TURN + QUICK));
        if !overrun.is_zero() && !threads::is_own(waker) {
            let overran = OVERRAN.with(std::cell::Cell::take) + overrun;
            if overran >= OVERRUN {
                return threads::defer(waker.clone());
            }
            OVERRAN.with(|total| total.set(overran));
        }
        waker.wake_by_ref();
    }
}
