//! Calls and answers that fail alone, on a side where no caller waits to be told.
//!
//! The peer gets a refusal if it awaits an answer. This side keeps the error, for its region to
//! deliver as an event or for its holder to ask for.

use udi_core::Abi;
use udi_core::frame::{FrameError, Header, Keep, Kind};

use super::{Channel, Endpoint, Packet, Status};
use crate::error::Error;
use crate::protocol::{Credit, Refusal, one_line};

/// How many errors are kept. A peer can cause any number, so the oldest go.
const MOST_KEPT: usize = 16;

impl Channel {
    /// Takes the oldest of the last 16 errors of calls that failed alone at this end: an answer that
    /// could not be sent, or a call that could not be read. A region's handlers get them as
    /// [`Event::Failed`](crate::Event::Failed) instead.
    pub fn take_failure(&self) -> Option<Error> {
        self.endpoint().take_failure()
    }
}

impl Packet {
    /// The refusal that stands in for an answer which could not be sent because of `error`.
    pub(crate) fn undeliverable(tag: u32, error: &Error) -> Self {
        Self::control(Kind::Refusal, Refusal::Undeliverable as u8, tag, &Refusal::sizes(error))
    }

    /// The refusal that gives a caller `error`, in a frame of at most `max_len` bytes.
    pub(super) fn refusal(tag: u32, error: &Error, max_len: usize) -> Self {
        let (why, payload) = Refusal::of(error, max_len - Header::size(Abi::HOST));
        Self::control(Kind::Refusal, why as u8, tag, &payload)
    }
}

impl Endpoint {
    pub(crate) fn note_failure(&self, error: Error) {
        let _oldest = self.change(|state| {
            state.failures.push(error);
            (state.failures.len() > MOST_KEPT).then(|| state.failures.remove(0))
        });
        if let Some(host) = self.host.get() {
            host.notify(); // weaken: failure
        }
    }

    /// Whether the end's region has an event to deliver.
    #[inline]
    pub(crate) fn has_failures(&self) -> bool {
        self.is(Status::FAILURES)
    }

    pub(crate) fn take_failure(&self) -> Option<Error> {
        // A forked child must not wait for the lock.
        if self.is_inherited() {
            return None;
        }
        self.change(|state| (!state.failures.is_empty()).then(|| state.failures.remove(0)))
    }

    /// Ends the request `tag`, whose answer could not be sent, unless the channel has closed.
    #[cold]
    pub(super) fn give_up_answer(&self, tag: u32, error: Error) {
        if !self.is_closed() {
            // Whoever hears from the caller next finds the error there already.
            self.note_failure(error.clone());
            self.send_packet(Packet::undeliverable(tag, &error));
        }
    }

    /// Ends a request that a forwarder cannot pass on.
    pub(crate) fn refuse_undeliverable(&self, tag: u32, error: &Error) {
        let _ = self.count(Credit::send_answer);
        self.send_packet(Packet::undeliverable(tag, error));
    }

    /// Deals with a call whose arguments could not be read. Gives the error back if the channel has to close.
    #[cold]
    pub(crate) fn unreadable_call(&self, header: Header, error: FrameError, keep: &Keep) -> Result<(), FrameError> {
        if !error.spares_the_channel() {
            return Err(error);
        }
        let why = self.explain(header, error, keep);
        self.refused.add_shared(1);
        self.note_failure(Error::Unreadable(why.as_str().into()));
        if header.kind == Kind::Request {
            let _ = self.count(Credit::send_answer);
            let text = &why.as_bytes()[..why.floor_char_boundary(self.out.max_slot() - Header::size(Abi::HOST))];
            self.send_packet(Packet::control(Kind::Refusal, Refusal::Unreadable as u8, header.tag, text));
        }
        Ok(())
    }

    /// The error for the caller whose reply could not be read. A malformed one closes the channel.
    #[cold]
    pub(crate) fn unreadable_reply(&self, header: Header, error: FrameError, keep: &Keep) -> Error {
        if error.spares_the_channel() {
            Error::Unreadable(self.explain(header, error, keep).into())
        } else {
            self.fail(error.into())
        }
    }

    fn explain(&self, header: Header, error: FrameError, keep: &Keep) -> String {
        let op = self.schema().and_then(|schema| schema.meta.op(header.ops_num, header.vec_idx).ok());
        let reason = keep.reason().map(|reason| format!(": {reason}")).unwrap_or_default();
        // The reason may quote the peer.
        one_line(format!("in `{}`, {error}{reason}", op.map_or("", |op| op.declared_name())).as_bytes())
    }

    /// A refusal always fits, so this fails only once the channel has closed.
    pub(super) fn send_packet(&self, mut packet: Packet) {
        let _ = self.send_urgent(packet.header(), &mut packet.frame());
        packet.recycle();
    }
}
