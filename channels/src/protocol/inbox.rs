//! Calls that were moved out of the ring to get at the answers behind them.

use std::collections::VecDeque;

use super::calls::MOST_SPAWNS;
use crate::config::Config;
use crate::ring::LINE;

/// While it has any, the ring is on hold, so a peer that keeps the rules cannot make it grow far.
pub(crate) struct Inbox<P> {
    /// Each with the bytes that it took in the ring.
    packets: VecDeque<(P, usize)>,
    bytes: usize,
}

impl<P> Inbox<P> {
    pub(crate) fn new() -> Self {
        Self { packets: VecDeque::new(), bytes: 0 }
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }

    /// Whether it holds more than the ring, what the peer sent before it saw the hold, and an
    /// abort for each request. A peer that `has_closed` also sends all that it has queued.
    pub(crate) fn is_overfull(&self, config: Config, has_closed: bool) -> bool {
        // A post and a request for each place in flight, of half a ring at most, and the spawns.
        let queued = config.max_in_flight.saturating_mul(config.capacity).saturating_add(MOST_SPAWNS * 2 * LINE);
        let excess = self.bytes.saturating_sub(if has_closed { queued } else { 0 });
        excess > 2 * config.capacity + LINE * config.max_in_flight
    }

    pub(crate) fn push(&mut self, packet: P, bytes: usize) {
        self.bytes += bytes;
        self.packets.push_back((packet, bytes));
    }

    /// Takes out the first packet that is `wanted`.
    pub(crate) fn take_first(&mut self, mut wanted: impl FnMut(&P) -> bool) -> Option<P> {
        let at = self.packets.iter().position(|(packet, _)| wanted(packet))?;
        let (packet, bytes) = self.packets.remove(at)?;
        self.bytes -= bytes;
        if self.packets.is_empty() {
            self.packets.shrink_to(16);
        }
        Some(packet)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &P> {
        self.packets.iter().map(|(packet, _)| packet)
    }
}
