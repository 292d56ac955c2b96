//! An end's part in a region that finishes what is in flight, and then ends.
//!
//! In flight are the requests that have come and not been answered, and the streams that have crossed
//! the end and not been closed. The end counts the first. For the second, each stream keeps a
//! [`Token`] of the region's, since it may outlive the end.

use std::any::Any;
use std::sync::Arc;
use std::task::Waker;

use udi_core::frame::{Header, Kind};

use super::{Channel, Endpoint, Handle, Handles, Packet, Reading, Status};
use crate::error::Error;
use crate::protocol::Credit;
use crate::runtime::waiters::Ticket;
use crate::sys::Ordering::{AcqRel, Acquire, Relaxed};

/// In the count of answers that are owed: the region wants to be woken when that comes to 0.
const AWAITED: u32 = 1 << 31;

/// Keeps a region that drains from ending.
pub(crate) type Token = Arc<dyn Any + Send + Sync>;

/// A handle on an end, for whoever owes one of its answers. Drop it after answering.
#[derive(Debug)]
pub(crate) struct Owed(Channel);

impl Owed {
    pub(crate) fn new(channel: &Channel) -> Self {
        channel.endpoint().direct.owed.fetch_add(1, Relaxed);
        Self(channel.clone())
    }

    #[inline]
    pub(crate) fn channel(&self) -> &Channel {
        &self.0
    }
}

impl Drop for Owed {
    fn drop(&mut self) {
        let endpoint = self.0.endpoint();
        if endpoint.direct.owed.fetch_sub(1, AcqRel) == AWAITED + 1 {
            endpoint.wake_host(); // weaken: owed
        }
    }
}

impl Endpoint {
    /// Requests that have been sent already are still taken, as far as they could all be in flight.
    pub(crate) fn start_draining(&self) {
        self.direct.owed.fetch_or(AWAITED, AcqRel);
        self.change(|state| _ = state.admissions.get_or_insert(self.config.max_in_flight));
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.is(Status::DRAINING)
    }

    /// Whether a call may go to its handler. A request that may not is refused.
    pub(crate) fn admits(&self, header: Header) -> bool {
        if header.kind != Kind::Request || !self.is_draining() {
            return true;
        }
        let mut state = self.state.lock();
        let left = state.admissions.and_then(|left| left.checked_sub(1));
        state.admissions = left.or(Some(0));
        drop(state);
        if left.is_none() {
            self.refuse_as_late(header.tag);
        }
        left.is_some()
    }

    fn refuse_as_late(&self, tag: u32) {
        self.refuse_with(tag, &Error::Unavailable("it is shutting down".into()));
    }

    /// Whether this process could exit, and its peer in another would still get all that was sent. If
    /// not, `waker` is woken when that holds.
    pub(crate) fn has_handed_all_over(&self, ticket: &mut Ticket, waker: &Waker) -> bool {
        let has = self.transport.is_none() || self.is_flushed();
        if !has {
            self.await_flushed(ticket, waker);
        }
        has
    }

    /// Ends a request with a refusal that gives its caller `error`, or the nearest that there is.
    pub(crate) fn refuse_with(&self, tag: u32, error: &Error) {
        let _ = self.count(Credit::send_answer);
        self.send_packet(Packet::refusal(tag, error, self.out.max_slot()));
    }

    pub(crate) fn owes_answers(&self) -> bool {
        self.direct.owed.load(Acquire) & !AWAITED != 0
    }

    /// Makes the streams among `handles` part of what this end's region has in flight.
    pub(crate) fn track_streams(&self, handles: &Handles) {
        let Some(host) = self.host.get() else { return };
        for handle in handles {
            if let Some(Handle::End(end)) = handle
                && end.endpoint().is_stream()
            {
                end.endpoint().keep_token(Some(host.stream_token()));
            }
        }
    }

    /// It is let go of once this end has closed and has nothing left to write.
    fn keep_token(&self, mut token: Option<Token>) {
        let mut state = self.state.lock();
        if !state.life.is_closed() {
            std::mem::swap(&mut state.token, &mut token);
        }
        drop(state);
    }

    pub(crate) fn token(&self) -> Option<Token> {
        self.state.lock().token.clone()
    }

    /// For a stream that goes on in `lane`.
    pub(crate) fn share_token_with(&self, lane: &Self) {
        lane.keep_token(self.token());
    }
}

impl Reading<'_> {
    /// Call it when the ring of an end that drains has been found empty. Only the requests that are
    /// stored then are in flight. If there are none, any that is stored later is refused without waiting its turn.
    #[cold]
    pub(crate) fn stop_admitting(&mut self) {
        let endpoint = self.endpoint();
        let is_request = |header: Header| header.kind == Kind::Request;
        let stored = self.stored().filter(|packet| is_request(packet.header())).count();
        let admissions = endpoint.change(|state| *state.admissions.insert(stored.min(state.admissions.unwrap_or(0))));
        while admissions == 0
            && let Some(request) = self.unstore(is_request)
        {
            endpoint.refuse_as_late(request.header().tag);
        }
    }
}
