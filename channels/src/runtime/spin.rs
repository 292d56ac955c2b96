//! Waiting for a peer on another processor without going to sleep.
//!
//! A blocked thread spins in place. A task must not hold up its executor, so it spins for about a
//! microsecond, yields, and looks again. Either gives up after [`LONGEST`], and a wait that was in
//! vain makes the next ones sleep at once.

use std::cell::Cell;
use std::sync::OnceLock;
use std::task::Waker;
use std::time::{Duration, Instant};

use super::threads::is_own;
use crate::config::Wait;
use crate::sys::{BRIEF_SPIN, Hint, local_cell, pause};

/// Longer than a sleeping peer takes to wake, or two sleepers would never find each other again.
const LONGEST: Duration = Duration::from_micros(50);
/// After this many misses in a row, one wait in 2^n spins.
const MOST_MISSES: u64 = 9;
/// A thread that has spun this long sees whether another wants its processor.
const BEFORE_OFFERING: Duration = Duration::from_micros(15);
/// An offer that takes this long was taken.
const TAKEN: Duration = Duration::from_micros(2);
/// One that takes this long went to a thread that does not offer in turn, such as an executor's.
const KEPT: Duration = Duration::from_micros(30);
/// For how many offers after one was taken the processor counts as crowded.
const CROWDED_FOR: u32 = 16;
/// In a stream, the next look waits about a microsecond. Looking sooner would take each line from the
/// sender while it is still writing it.
pub(crate) const PAUSES_IN_A_STREAM: u32 = 48;

local_cell! {
    /// While it is above 0, other threads are thought to wait for this one's processor.
    static CROWDED: u32 = 0;
}

/// Who is waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Waiter {
    /// A future in `poll`.
    Task,
    /// A future on a thread of ours, which may give its processor away between looks.
    OwnTask,
    /// A thread that is blocked in `wait`.
    Thread,
}

impl Waiter {
    /// The kind of a future that is polled with `waker`.
    #[inline]
    pub(crate) fn task(waker: &Waker) -> Self {
        if is_own(waker) { Self::OwnTask } else { Self::Task }
    }
}

/// What to do after a spin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Ready,
    /// Wake yourself and look again.
    Yield,
    Sleep,
}

/// How far one wait has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Spin {
    #[default]
    Unstarted,
    /// It began at this many microseconds by [`clock`].
    Since(u32),
    /// It has been given up.
    Over,
}

/// One waiter's record of whether spinning pays. Races on it do no harm.
#[derive(Debug)]
pub(crate) struct Spinner {
    wait: Wait,
    misses: Hint,
    /// How many waits will sleep at once before the next try.
    skips: Hint,
}

/// Microseconds from some point on. It wraps, and is half the size of an `Instant` in each future.
fn clock() -> u32 {
    static START: OnceLock<Instant> = OnceLock::new();
    START.get_or_init(Instant::now).elapsed().as_micros() as u32
}

fn elapsed(since: u32) -> Duration {
    Duration::from_micros(clock().wrapping_sub(since).into())
}

/// Lets another thread have this processor, and notes whether one wanted it.
fn offer_processor(waiter: Waiter) {
    let start = Instant::now();
    std::thread::yield_now();
    let crowded = match start.elapsed() {
        // A region that is quick to give way to such a thread only keeps its callers waiting.
        took if took >= KEPT && waiter == Waiter::OwnTask => 0,
        took if took >= TAKEN => CROWDED_FOR,
        _ => CROWDED.with(Cell::get).saturating_sub(1),
    };
    CROWDED.with(|left| left.set(crowded));
}

impl Spinner {
    pub(crate) fn new(wait: Wait) -> Self {
        Self { wait: if cfg!(loom) { Wait::Sleep } else { wait }, misses: Hint::new(0), skips: Hint::new(0) }
    }

    /// Whether a waiter that has spun in vain should sleep, rather than ask to be polled again.
    pub(crate) fn sleeps(&self) -> bool {
        self.wait != Wait::Poll
    }

    pub(crate) fn ever_spins(&self) -> bool {
        self.wait != Wait::Sleep
    }

    /// Whether a wait that began now would spin.
    #[inline]
    pub(crate) fn is_willing(&self) -> bool {
        self.ever_spins() && self.skips.get() == 0
    }

    /// What to do in place of spinning.
    pub(crate) fn without_spinning(&self) -> Verdict {
        if self.sleeps() { Verdict::Sleep } else { Verdict::Yield }
    }

    /// Tries `is_ready` every `pauses` pauses, for as long as `waiter` may and it seems worth it.
    /// The caller has just looked once.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn spin(
        &self,
        spin: &mut Spin,
        waiter: Waiter,
        pauses: u32,
        mut is_ready: impl FnMut() -> bool,
    ) -> Verdict {
        if !self.may_go_on(spin) {
            return self.without_spinning();
        }
        loop {
            if self.spin_once(pauses, &mut is_ready) {
                *spin = Spin::Unstarted;
                return Verdict::Ready;
            }
            let verdict = self.check_time(spin, waiter);
            if waiter != Waiter::Thread || *spin == Spin::Unstarted || verdict == Verdict::Sleep {
                return verdict;
            }
        }
    }

    /// Only the part of a [`spin`](Self::spin) that any waiter may do in place. Says whether that was enough.
    #[inline(always)]
    pub(crate) fn briefly(&self, pauses: u32, is_ready: impl FnMut() -> bool) -> bool {
        self.is_willing() && self.spin_once(pauses, is_ready)
    }

    /// The rest of it, for a task.
    pub(crate) fn look_later(&self, spin: &mut Spin, waiter: Waiter) -> Verdict {
        if self.may_go_on(spin) { self.check_time(spin, waiter) } else { self.without_spinning() }
    }

    #[inline(always)]
    fn spin_once(&self, pauses: u32, mut is_ready: impl FnMut() -> bool) -> bool {
        let mut paused = 0;
        while paused < BRIEF_SPIN {
            pause(pauses);
            if is_ready() {
                self.misses.update(0);
                return true;
            }
            paused += pauses;
        }
        false
    }

    /// Notes that what was awaited has come, and readies `spin` for the next wait.
    #[inline]
    pub(crate) fn finish(&self, spin: &mut Spin) {
        if let Spin::Since(_) = std::mem::take(spin) {
            self.misses.update(0);
        }
    }

    #[inline]
    fn may_go_on(&self, spin: &mut Spin) -> bool {
        match (*spin, self.skips.get()) {
            (Spin::Since(_), _) => true,
            (Spin::Over, _) => false,
            (Spin::Unstarted, 0) => self.ever_spins(),
            (Spin::Unstarted, skips) => {
                self.skips.set(skips - 1);
                *spin = Spin::Over;
                false
            }
        }
    }

    #[inline(never)]
    fn check_time(&self, spin: &mut Spin, waiter: Waiter) -> Verdict {
        let spent = match *spin {
            Spin::Since(since) => elapsed(since),
            _ => {
                *spin = Spin::Since(clock());
                Duration::ZERO
            }
        };
        if spent < LONGEST {
            // With more threads than processors, the peer may be waiting for this very one.
            let is_crowded = spent >= BEFORE_OFFERING || CROWDED.with(|crowded| crowded.get() > 0);
            if waiter != Waiter::Task && is_crowded {
                offer_processor(waiter);
            }
            return Verdict::Yield;
        }
        if !self.sleeps() {
            std::thread::yield_now();
            *spin = Spin::Unstarted;
            return Verdict::Yield;
        }
        let misses = self.misses.get();
        self.misses.set(MOST_MISSES.min(misses + 1));
        self.skips.set((1 << misses) - 1);
        *spin = Spin::Over;
        Verdict::Sleep
    }
}
