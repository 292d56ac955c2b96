//! What is special about the ends of a stream, which is a channel whose calls all go one way.
//!
//! A transport may give a busy stream a *lane*: a channel that leads straight to its receiver. The
//! sender takes that before its next item, and closes the old channel in good order. The receiver
//! finds the lane's other end offered to it, as if spawned, behind the last item of the old one.

use udi_core::frame::Header;

use super::{Endpoint, Frame, LooseEnd, Status};
use crate::runtime::spin::{PAUSES_IN_A_STREAM, Waiter};
use crate::sys::is_this_thread;

/// The spawn index under which a stream's receiver is offered its lane.
pub(crate) const LANE_INDEX: u8 = 0;

impl Endpoint {
    pub(crate) fn mark_as_stream(&self) {
        self.is_stream.set(1);
    }

    pub(crate) fn is_stream(&self) -> bool {
        self.is_stream.get() != 0
    }

    /// Whether a lane would be of use: this end's holder is the stream's sender, and not a forwarder.
    #[cfg(udi_linux)]
    pub(crate) fn would_take_lane(&self) -> bool {
        self.is_received_by_hand() && !self.is_closed()
    }

    #[cfg(any(udi_linux, loom))]
    pub(crate) fn leave_lane(&self, lane: LooseEnd) {
        let _earlier = self.change(|state| state.lane.replace(lane));
    }

    #[inline(always)]
    pub(crate) fn has_lane(&self) -> bool {
        self.is(Status::LANE)
    }

    pub(crate) fn take_lane(&self) -> Option<LooseEnd> {
        self.change(|state| state.lane.take())
    }

    /// The fast path: lends the next frame to `take`, if it has the header of an `item` and comes
    /// within a brief spin. The end has one user, so `take` can keep nobody from the reader role.
    ///
    /// `run` counts the items since the ring was last found empty.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn item_fast<const HANDLES: bool, R>(
        &self,
        item: Header,
        run: &mut u32,
        waiter: Waiter,
        take: impl FnOnce(Frame<'_>) -> R,
    ) -> Option<R> {
        let mut reading = self.read_for_answers()?;
        if reading.has_stored() {
            return None;
        }
        if !reading.is_ready() {
            let items = std::mem::take(run);
            if items == 0 || waiter != Waiter::Thread && !self.is_sender_elsewhere(is_this_thread) {
                return None;
            }
            reading.set_streaming(items > 1);
            let pauses = if items > 1 { PAUSES_IN_A_STREAM } else { 1 };
            if !self.receiving.spinner.briefly(pauses, || reading.has_news()) {
                return None;
            }
        }
        *run = run.saturating_add(1);
        let is_item = |header: &Header| {
            header.kind == item.kind && header.vec_idx == item.vec_idx && header.ops_num == item.ops_num
        };
        reading.take_fast::<HANDLES, _>(is_item, take)
    }
}
