//! Keeping back a one-way call whose buffers the peer would not take yet.
//!
//! In the ring it would stop all that is behind it, and the peer may be waiting for an answer there
//! before it frees any buffer. A request needs none of this, since it fails in time.

use std::time::{Duration, Instant};

use crate::buf::{Fit, Share};
use crate::protocol::{PATIENCE, Shortage, retry_after};
use crate::sys::Lock;

pub(super) struct Holding {
    pub(super) share: Share,
    waits: Lock<Waits>,
}

#[derive(Default)]
struct Waits {
    for_any_reason: Shortage,
    for_other_channels: Shortage,
}

impl Holding {
    pub(super) fn new(share: Share) -> Self {
        Self { share, waits: Lock::default() }
    }

    /// Gives the pause before the next try, if a call with `len` bytes of buffers has to wait.
    pub(super) fn pause(&self, len: usize) -> Option<Duration> {
        let fit = self.share.fit(len);
        if fit == Fit::Yes {
            *self.waits.lock() = Waits::default();
            return None;
        }
        let now = Instant::now();
        let mut waits = self.waits.lock();
        if fit == Fit::No {
            waits.for_other_channels.end();
        } else if waits.for_other_channels.note(now) >= PATIENCE {
            // The peer may never read those, or not until it has this call.
            return None;
        }
        Some(retry_after(waits.for_any_reason.note(now)))
    }
}
