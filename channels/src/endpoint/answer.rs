//! The handler's side of a request: its answer, and the ways in which it can get none.

use udi_core::frame::{FrameError, Header, Kind, Size};

use super::packet::measured;
use super::{Endpoint, Packet, Payload, Status};
use crate::error::Error;
use crate::protocol::{Credit, Refusal};
use crate::sys::wake;

/// Ends a request whose answer panics while it is written.
struct RefuseOnDrop<'a>(&'a Endpoint, u32);

impl Drop for RefuseOnDrop<'_> {
    fn drop(&mut self) {
        self.0.send_refusal(self.1, Refusal::Panicked);
    }
}

impl Endpoint {
    /// Answers a request by a fast path if it can, and says whether it has.
    #[inline(always)]
    pub(crate) fn reply_fast(&self, header: Header, payload: &mut impl Payload) -> bool {
        if self.peer_hints.wants_answers_handed() {
            return false;
        }
        let unwinding = RefuseOnDrop(self, header.tag);
        let sent = self.send_fast(header, payload);
        std::mem::forget(unwinding);
        sent.map(|sent| sent.unwrap_or_else(|error| self.give_up_answer(header.tag, error))).is_some()
    }

    /// Answers a request. If the answer cannot be sent, the caller is told so.
    pub(crate) fn reply(&self, header: Header, payload: &mut dyn Payload) {
        let unwinding = RefuseOnDrop(self, header.tag);
        // A responder exists only for a request that was counted.
        let _ = self.count(Credit::send_answer);
        let sent = self.send_answer(header, payload);
        std::mem::forget(unwinding);
        if let Err(error) = sent {
            self.give_up_answer(header.tag, error);
        }
    }

    /// Counts the answer to a direct call, or makes a refusal if it could not be marshalled.
    /// Gives nothing if the channel has ended.
    #[inline]
    pub(crate) fn direct_answer(&self, packet: Result<Packet, Error>) -> Option<Packet> {
        match packet {
            Ok(packet) => {
                self.direct.count_answer(packet.header().len as usize);
                Some(packet)
            }
            Err(error) => self.refuse_direct(error),
        }
    }

    #[cold]
    fn refuse_direct(&self, error: Error) -> Option<Packet> {
        if self.is_closed() {
            return None;
        }
        let refusal = Packet::undeliverable(0, &error);
        self.note_failure(error);
        Some(refusal)
    }

    /// The length of a frame that needs no further check: it has no handles, and it fits.
    #[inline(always)]
    pub(crate) fn plain_len(&self, payload: &impl Payload) -> Option<usize> {
        let size = measured(payload).ok()?;
        let is_plain = size.handles == 0 && size.bytes <= self.out.max_slot();
        (is_plain && !self.is(Status::OVER | Status::PEER_OLDER)).then_some(size.bytes)
    }

    /// Marshals any other, if it could be sent.
    #[inline(never)]
    pub(crate) fn pack_checked(&self, header: Header, payload: &mut dyn Payload) -> Result<Packet, Error> {
        let mut size = Size::default();
        self.admit(header, payload, &mut size)?;
        Ok(payload.pack(header, size.bytes)?)
    }

    pub(super) fn send_answer(&self, header: Header, payload: &mut dyn Payload) -> Result<(), Error> {
        let Some(peer) = self.peer().filter(|peer| self.may_hand_over(peer)) else {
            return self.send_urgent(header, payload);
        };
        let mut size = Size::default();
        self.admit(header, payload, &mut size)?;
        self.hand_over(peer, payload.pack(header, size.bytes)?);
        Ok(())
    }

    fn hand_over(&self, peer: &Self, answer: Packet) {
        self.sending.handed.add(1);
        let delivered = match peer.deliver(answer, true) {
            Ok(delivered) => delivered,
            Err(error) => return peer.close_with(error),
        };
        if delivered.moves_queue {
            peer.flush(); // weaken: handed
        }
        wake(delivered.caller);
    }

    /// Whether an answer can skip the ring. For a caller that sleeps, this thread would otherwise
    /// write it there, read it back and arm the ring again.
    fn may_hand_over(&self, peer: &Self) -> bool {
        self.peer_hints.wants_answers_handed()
            && !self.is(Status::QUEUED | Status::TAPPED)
            && !peer.is(Status::RAW | Status::TAPPED | Status::GREETING)
            // A region handles the calls that were sent before an answer first.
            && (!peer.is(Status::SERVED) || self.is_drained()) // weaken: hand-over
    }

    #[cold]
    pub(crate) fn refuse(&self, tag: u32, why: Refusal) {
        let _ = self.count(Credit::send_answer);
        self.send_refusal(tag, why);
    }

    #[cold]
    fn send_refusal(&self, tag: u32, why: Refusal) {
        // A refusal always fits, so this fails only once the channel has closed.
        let _ = self.send_control(Kind::Refusal, why as u8, tag, &[]);
    }

    /// Turns down a call that nothing here can handle.
    pub(crate) fn turn_away(&self, kind: Kind, tag: u32) {
        if kind.is_op() {
            self.refused.add_shared(1);
        }
        if kind == Kind::Request {
            self.refuse(tag, Refusal::NotSupported);
        }
    }

    /// Deals with a call whose `vec_idx` has no handler. That is no fault of a newer peer's.
    #[cold]
    pub(crate) fn unknown_op(&self, header: Header) -> Result<(), FrameError> {
        let is_newer = |schema| self.state.lock().greeting.is_newer_op(schema, header.vec_idx);
        if !self.schema().is_some_and(is_newer) {
            return Err(FrameError::UnknownOp(header.vec_idx));
        }
        self.turn_away(header.kind, header.tag);
        Ok(())
    }

    /// Applies a rule of [`Credit`], if this end counts requests.
    #[inline]
    pub(super) fn count(&self, rule: fn(&mut Credit) -> Result<(), Error>) -> Result<(), Error> {
        if self.is(Status::COUNTED) { self.state.lock().credit.as_mut().map_or(Ok(()), rule) } else { Ok(()) }
    }
}
