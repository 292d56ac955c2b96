//! How large a segment a ring on the heap should have.

use std::time::{Duration, Instant};

/// The first segment. It takes a few small calls, and keeps a new channel cheap.
pub(super) const SMALLEST: usize = if cfg!(loom) { 256 } else { 512 };
/// Each wrap leaves the fast paths, so the first segment does one lap and the next has at least this
/// size. That much is kept when the ring falls idle.
const MODEST: usize = 8 << 10;
/// A ring that needs its memory again this soon should not have given it up.
const TOO_SOON: Duration = Duration::from_millis(100);
const MOST_IDLES: u64 = 1 << 16;

/// What the producer knows of the segment that it is writing.
pub(super) struct Usage {
    pub(super) size: usize,
    /// The bytes in it that the consumer has not freed, with the slot that is to come.
    pub(super) backlog: usize,
}

/// The size to grow to, if the segment is too small for how it is used.
pub(super) fn grown(usage: &Usage, capacity: usize) -> Option<usize> {
    let is_too_small = usage.size < MODEST || usage.backlog > usage.size / 2;
    let size = MODEST.max(usage.backlog.next_power_of_two().saturating_mul(2));
    (usage.size < capacity && is_too_small).then_some(size.max(2 * usage.size).min(capacity))
}

/// Gives a single burst's memory back at once, and keeps that of bursts which come again and again.
pub(super) struct Shrinking {
    last: Option<Instant>,
    idles: u64,
}

impl Shrinking {
    pub(super) fn new() -> Self {
        Self { last: None, idles: 1 }
    }

    /// How many times a ring that has just grown to `size` must fall idle before it shrinks, or 0 for never.
    pub(super) fn idles_after_growing(&mut self, size: usize) -> u64 {
        if size <= MODEST {
            return 0;
        }
        if let Some(last) = self.last.take() {
            self.idles = if last.elapsed() < TOO_SOON { MOST_IDLES.min(16 * self.idles) } else { 1 };
        }
        self.idles
    }

    pub(super) fn note_shrunk(&mut self) {
        self.last = Some(Instant::now());
    }
}
