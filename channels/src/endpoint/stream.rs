//! What is special about the ends of a stream, which is a channel whose calls all go one way.
//!
//! A transport may give a busy stream a *lane*: a channel that leads straight to its receiver. The
//! sender takes that before its next item, and closes the old channel in good order. The receiver
//! finds the lane's other end offered to it, as if spawned, behind the last item of the old one.

use std::task::Waker;

use udi_core::Abi;
use udi_core::frame::Header;

use super::read::Reader;
use super::{Endpoint, Frame, Handle, LooseEnd, Status};
use crate::ring::Consumer;
use crate::runtime::spin::{PAUSES_IN_A_STREAM, Spin, Verdict, Waiter};
use crate::sys::{is_this_thread, wake};

/// The spawn index under which a stream's receiver is offered its lane.
pub(crate) const LANE_INDEX: u8 = 0;

impl Endpoint {
    pub(crate) fn mark_as_stream(&self) {
        self.is_stream.set(1);
    }

    pub(crate) fn is_stream(&self) -> bool {
        self.is_stream.get() != 0
    }

    /// Whether a lane would be of use: this end's holder is the stream's sender or receiver, and not a forwarder.
    #[cfg(udi_linux)]
    pub(crate) fn would_take_lane(&self) -> bool {
        self.is_received_by_hand() && !self.is_closed()
    }

    #[cfg(udi_linux)]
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

    /// For a forwarder that feeds a stream: whether its reader is at most `bytes` behind. If not, `waker` is
    /// woken when that runs out of items. The ring's signal would cost the reader a flush for each of them.
    pub(crate) fn is_read_to_within(&self, bytes: u64, waker: &Waker) -> bool {
        let is_near = || !self.is(Status::QUEUED) && self.out.has_reached(self.written_to().saturating_sub(bytes));
        if is_near() {
            return true;
        }
        let waker = waker.clone();
        let _earlier = self.state.lock().feeder.replace(waker);
        is_near() // weaken: feeder
    }

    /// Call it when the ring has been found empty.
    pub(crate) fn wake_feeder(&self) {
        if let Some(peer) = self.peer().filter(|peer| self.is_stream() && peer.is(Status::FORWARDING)) {
            let feeder = peer.state.lock().feeder.take();
            wake(feeder);
        }
    }

    /// Whether a task whose item has just found no room should yield and try again, rather than join
    /// the queue and sleep. A stream's sender has one item at a time, so no other could pass it.
    pub(crate) fn yields_for_room(&self, spin: &mut Spin, waiter: Waiter) -> bool {
        !self.is(Status::SLOW_TO_WRITE)
            && self.is_peer_elsewhere(waiter)
            && self.room_spinner.look_later(spin, waiter) == Verdict::Yield
    }

    pub(crate) fn note_room(&self, spin: &mut Spin) {
        self.room_spinner.finish(spin);
    }

    /// The fast path: lends the next frame to `take`, if it is an `item` with no handles and comes within
    /// a brief spin. The end has one user, so `take` can keep nobody from the reader role. It does without a
    /// `Reading`, whose upkeep for each item would be a third of the work.
    ///
    /// `run` counts the items since the ring was last found empty.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn item_fast(&self, item: Header, run: &mut u32, waiter: Waiter, take: impl FnOnce(Frame<'_>)) {
        if self.is(Status::SLOW_TO_READ) {
            return;
        }
        let _after = AfterItem(self);
        let Some(mut reader) = self.receiving.reader.try_take() else { return };
        let Reader { consumer, handles, inbox, .. } = &mut *reader;
        if !consumer.is_ready() && !self.linger(consumer, run, waiter) || !inbox.is_empty() {
            return;
        }
        *run = run.wrapping_add(1);
        let popped = consumer.pop_fast::<false, _>(
            handles,
            #[cfg_attr(not(debug_assertions), inline(always))]
            |bytes| Header::read(bytes, Abi::HOST).is_ok_and(|header| is_op(&header, item)).then_some(()),
        );
        if let Some((slot, ())) = popped {
            take(Frame { header: item, bytes: slot.frame(), handles });
        }
    }

    /// The same for an item with buffers, with no spin.
    #[inline]
    pub(crate) fn item_with_handles(&self, item: Header, take: impl FnOnce(Frame<'_>)) {
        if let Some(mut reading) = self.read_for_answers().filter(|reading| !reading.has_stored()) {
            reading.take_fast::<true, _>(|header| is_op(header, item), take);
        }
    }

    /// Says whether an item has come.
    #[inline(never)]
    fn linger(&self, consumer: &mut Consumer<Option<Handle>>, run: &mut u32, waiter: Waiter) -> bool {
        let items = std::mem::take(run);
        items > 0
            && (waiter == Waiter::Thread || self.is_sender_elsewhere(is_this_thread))
            && self.receiving.spinner.briefly(PAUSES_IN_A_STREAM, || consumer.is_ready())
    }

    /// Has the ring read ahead if its sender is busy on another thread. The slow path calls it, at least once a lap.
    pub(crate) fn note_run(&self, run: u32, waiter: Waiter) {
        if let Some(mut reading) = self.read_for_answers().filter(|_| run > 1) {
            reading.set_streaming(waiter == Waiter::Thread || self.is_sender_elsewhere(is_this_thread));
        }
    }
}

#[cfg_attr(not(debug_assertions), inline(always))]
fn is_op(header: &Header, op: Header) -> bool {
    header.kind == op.kind && header.vec_idx == op.vec_idx && header.ops_num == op.ops_num
}

/// What giving up the reader role asks for, also if the user's closure panics.
struct AfterItem<'a>(&'a Endpoint);

impl Drop for AfterItem<'_> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn drop(&mut self) {
        self.0.notify_room(); // weaken: item-room
        if self.0.receiving.reader.is_wanted() {
            self.0.serve_reads();
        }
    }
}
