//! How long to spin before sleeping.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// What a thread does when it has to wait for its peer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Wait {
    /// Spin for up to 50 µs, then sleep. Where spinning does not pay, it is tried ever more rarely.
    #[default]
    Adaptive,
    /// Sleep at once.
    Sleep,
    /// Never sleep. This takes a whole core, but offers it to other threads and tasks every 50 µs.
    Poll,
}

/// Longer than a sleeping peer takes to wake, or two sleepers would never find each other again.
const SPIN: Duration = Duration::from_micros(50);
const PAUSES_PER_CLOCK: u32 = 64;
/// After this many misses in a row, one wait in 2^n spins.
const MOST_MISSES: u32 = 9;

/// One waiter's record of whether spinning pays. It is a hint: races on it do no harm.
#[derive(Debug)]
pub(crate) struct Patience {
    wait: Wait,
    misses: AtomicU32,
    skips: AtomicU32,
}

impl Patience {
    pub(crate) fn new(wait: Wait) -> Self {
        Self { wait: if cfg!(loom) { Wait::Sleep } else { wait }, misses: AtomicU32::new(0), skips: AtomicU32::new(0) }
    }

    /// Whether a waiter that has spun in vain should sleep, rather than ask to be polled again.
    pub(crate) fn sleeps(&self) -> bool {
        self.wait != Wait::Poll
    }

    /// Tries `ready` every `pauses` pauses, for as long as it seems worth it.
    #[inline(always)]
    pub(crate) fn spin(&self, pauses: u32, mut ready: impl FnMut() -> bool) -> bool {
        if !self.begin() {
            return false;
        }
        let (mut start, mut paused) = (None, 0);
        loop {
            for _ in 0..pauses {
                std::hint::spin_loop();
            }
            if ready() {
                self.misses.store(0, Relaxed);
                return true;
            }
            paused += pauses;
            if paused >= PAUSES_PER_CLOCK {
                paused = 0;
                if self.expired(&mut start) {
                    return false;
                }
            }
        }
    }

    /// Spinning for a waiter that goes back to its executor between tries. `since` is `None` at the
    /// first try. Says whether to try again.
    #[cfg(udi_linux)]
    pub(crate) fn lasts(&self, since: &mut Option<Instant>) -> bool {
        (since.is_some() || self.begin()) && (!self.expired(since) || !self.sleeps())
    }

    /// Notes that such spinning has paid.
    #[cfg(udi_linux)]
    pub(crate) fn reward(&self) {
        self.misses.store(0, Relaxed);
    }

    #[inline(always)]
    fn begin(&self) -> bool {
        match self.skips.load(Relaxed) {
            0 => self.wait != Wait::Sleep,
            skips => {
                self.skips.store(skips - 1, Relaxed);
                false
            }
        }
    }

    #[cold]
    fn expired(&self, start: &mut Option<Instant>) -> bool {
        let now = Instant::now();
        if now - *start.get_or_insert(now) < SPIN {
            return false;
        }
        if self.sleeps() {
            let misses = self.misses.load(Relaxed);
            self.misses.store(MOST_MISSES.min(misses + 1), Relaxed);
            self.skips.store((1 << misses) - 1, Relaxed);
        } else {
            std::thread::yield_now();
        }
        true
    }
}
