//! The credit that the receiver of a link channel gives, and how it grows to fit the path.
//!
//! A peer that has run out of credit is silent until a grant reaches it, and then says at once that it
//! had run out. So the gap before that word is time that the path stood empty, and the window grows
//! to fill it. The gap before its next call would not do: it may have had nothing to send.

use std::time::Instant;

use crate::error::Error;

/// The credit that a channel starts with, in bytes.
const SMALLEST: usize = 1 << 20;
/// And a stream, of which there may be thousands that nobody reads.
const SMALLEST_FOR_STREAM: usize = 64 << 10;
const BUSY_STREAM: usize = 512 << 10;
const LARGEST: usize = 1 << 30;
/// The speed for which a window is sized.
const BYTES_PER_MICROSECOND: u128 = 1000;

pub(crate) struct Window {
    size: usize,
    largest: usize,
    /// What the peer may still send. New work may come while it is above 0.
    allowance: i64,
    /// Credit that the peer gets once the local end has caught up.
    owed: usize,
    probe: Option<Probe>,
    has_granted: bool,
}

/// Watches for the first sign that a grant has arrived.
struct Probe {
    /// What is left of the credit before that grant.
    earlier: i64,
    /// The time of the grant, or of the last arrival since.
    quiet_since: Instant,
}

impl Window {
    pub(crate) fn new(largest: usize) -> Self {
        Self::starting_at(SMALLEST, largest)
    }

    pub(crate) fn for_stream(largest: usize) -> Self {
        Self::starting_at(SMALLEST_FOR_STREAM, largest)
    }

    fn starting_at(size: usize, largest: usize) -> Self {
        let largest = largest.clamp(size, LARGEST);
        Self { size, largest, allowance: 0, owed: size, probe: None, has_granted: false }
    }

    #[inline]
    pub(crate) fn has_allowance(&self) -> bool {
        self.allowance > 0
    }

    /// Counts a record of new work that has arrived.
    #[inline]
    pub(crate) fn admit(&mut self, cost: usize, now: Instant) -> Result<(), Error> {
        if !self.has_allowance() {
            return Err(Error::Protocol("the peer sends without credit"));
        }
        self.allowance -= cost as i64;
        self.owed += cost;
        self.probe.take_if(|probe| probe.earlier <= 0);
        if let Some(probe) = &mut self.probe {
            probe.earlier -= cost as i64;
        }
        self.note_arrival(now);
        Ok(())
    }

    /// The peer says that it had no credit when a grant came.
    pub(crate) fn note_starved(&mut self, now: Instant) {
        let Some(probe) = self.probe.take() else { return };
        let missed = now.saturating_duration_since(probe.quiet_since).as_micros() * BYTES_PER_MICROSECOND;
        // Also on a short path, a stream that keeps both sides busy needs more than it starts with.
        let doubled = (2 * self.size).min(BUSY_STREAM).min(self.largest);
        let size = self.size.max(doubled).max(missed.min(self.largest as u128) as usize);
        self.owed += size - self.size;
        self.size = size;
    }

    /// Notes that the path is in use.
    pub(crate) fn note_arrival(&mut self, now: Instant) {
        if let Some(probe) = &mut self.probe {
            probe.quiet_since = now;
        }
    }

    /// Whether enough is owed to be worth a frame.
    pub(crate) fn is_due(&self) -> bool {
        self.owed >= self.size.min(SMALLEST) / 2
    }

    /// Gives all that is owed.
    pub(crate) fn grant(&mut self, now: Instant) -> u32 {
        // The wait for the first call says nothing of the path.
        if std::mem::replace(&mut self.has_granted, true) {
            self.probe.get_or_insert(Probe { earlier: self.allowance, quiet_since: now });
        }
        let granted = self.owed.min(u32::MAX as usize);
        self.owed -= granted;
        self.allowance += granted as i64;
        granted as u32
    }
}
