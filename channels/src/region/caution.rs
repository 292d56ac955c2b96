//! Which calls to an end's handlers had better not be direct.
//!
//! A direct call keeps its caller from going on until the handler returns. That is of no use if the
//! handler is slow, and is a deadlock if it blocks until the caller does something. Neither can be
//! known beforehand, so handlers are watched.

use std::time::{Duration, Instant};

use crate::endpoint::Endpoint;
use crate::protocol::Schema;
use crate::runtime::blocking_calls;

/// A handler that takes this long gains nothing from a direct call, and would hold up its caller's
/// executor and keep regions from running side by side.
const SLOW: Duration = Duration::from_micros(20);
/// One direct call in this many is timed.
const SAMPLE_EVERY: u32 = 16;
/// The most calls that take the ring before one is tried direct again.
const LONGEST_PAUSE: u32 = 1024;

/// Keeps slow handlers from being called directly.
#[derive(Default)]
pub(super) struct Pace {
    until_sample: u32,
    /// How many more calls must take the ring.
    pause: u32,
    /// One slow sample may be the scheduler's doing, so it takes two in a row.
    was_slow: bool,
}

impl Pace {
    #[inline]
    pub(super) fn allows(&mut self) -> bool {
        let allows = self.pause == 0;
        self.pause = self.pause.saturating_sub(1);
        allows
    }

    #[inline]
    pub(super) fn start(&mut self) -> Option<Instant> {
        let is_due = self.until_sample == 0;
        self.until_sample = if is_due { SAMPLE_EVERY - 1 } else { self.until_sample - 1 };
        (is_due && !cfg!(loom)).then(Instant::now)
    }

    pub(super) fn record(&mut self, took: Duration) {
        let is_slow = took >= SLOW;
        if is_slow {
            self.until_sample = 0;
        }
        if is_slow && self.was_slow {
            self.pause = took.as_micros().min(LONGEST_PAUSE.into()) as u32;
        }
        self.was_slow = is_slow;
    }
}

/// Keeps plain handlers that may block from being called directly, where the caller could have gone on.
pub(super) struct Probation {
    /// The ops that have had a call through the ring, by `vec_idx`.
    tried: [u64; 4],
    has_blocked: bool,
    /// Whether the end's metalanguage lets its handlers call the peer.
    can_call_back: bool,
}

impl Probation {
    pub(super) fn new(endpoint: &Endpoint) -> Self {
        let peer_schema = endpoint.schema().and_then(|schema| schema.peer().ok());
        Self { tried: [0; 4], has_blocked: false, can_call_back: peer_schema.is_some_and(Schema::takes_calls) }
    }

    /// Whether a call of the op `vec_idx` may go direct. An op's first may not, so that it shows what its handler does.
    #[inline]
    pub(super) fn allows(&mut self, vec_idx: u8, endpoint: &Endpoint) -> bool {
        let word = &mut self.tried[usize::from(vec_idx / 64)];
        let bit = 1 << (vec_idx % 64);
        if *word & bit == 0 {
            *word |= bit;
            return false;
        }
        let may_need_caller = self.can_call_back && endpoint.peer().is_some_and(Endpoint::is_received_by_hand);
        !self.has_blocked && !may_need_caller
    }

    /// Call it after some of the end's handlers have run, with what `blocking_calls` gave before.
    #[inline(always)]
    pub(super) fn note_blocking_since(&mut self, before: u32) {
        if blocking_calls() != before {
            self.has_blocked = true;
        }
    }
}
