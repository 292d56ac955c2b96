//! The requests that pass a forwarder in one direction.

use udi_core::frame::{Header, Kind};

pub(crate) struct Passage {
    /// How many the far side takes at once.
    most: usize,
    in_flight: usize,
    /// The tags of the latest that were refused on the way. Their aborts may follow.
    refused: Vec<u32>,
    most_refused: usize,
}

impl Passage {
    /// For a sender that keeps to `max_in_flight`.
    pub(crate) fn new(max_in_flight: usize) -> Self {
        // An abort can cross its refusal, so there may be more of them than requests in flight.
        Self { most: usize::MAX, in_flight: 0, refused: Vec::new(), most_refused: 2 * max_in_flight }
    }

    /// For a far side that takes fewer than the sender may send.
    pub(crate) fn narrow_to(&mut self, most: usize) {
        self.most = most;
    }

    pub(crate) fn is_full(&self) -> bool {
        self.in_flight >= self.most
    }

    /// Whether a frame is the abort of a request that never went on. A link allows one abort for
    /// each request, so passing it on would use up another's.
    pub(crate) fn swallows(&mut self, header: Header) -> bool {
        if !matches!(header.kind, Kind::Request | Kind::Abort) {
            return false;
        }
        let Some(index) = self.refused.iter().position(|tag| *tag == header.tag) else { return false };
        self.refused.remove(index);
        header.kind == Kind::Abort
    }

    pub(crate) fn note_passed(&mut self) {
        self.in_flight += 1;
    }

    pub(crate) fn note_answered(&mut self) {
        self.in_flight = self.in_flight.saturating_sub(1);
    }

    pub(crate) fn note_refused(&mut self, tag: u32) {
        if self.refused.len() >= self.most_refused {
            self.refused.remove(0);
        }
        self.refused.push(tag);
    }
}
