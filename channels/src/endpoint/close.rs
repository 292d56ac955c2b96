//! How a channel ends.

use std::cell::{Cell, RefCell};

use udi_core::Abi;
use udi_core::frame::{Header, Kind};

use super::{Endpoint, EndpointRef, Packet, State, Status};
use crate::error::Error;
use crate::protocol::{Receiver, cause_of_close, close_reason};
use crate::sys::Ordering::{Acquire, Release};
use crate::sys::{OnDrop, Wakers, local_cell, per_thread};

/// Closing an end drops the ends in its unread calls, which closes those. Beyond this depth they
/// wait their turn in `POSTPONED` rather than on the stack.
const MOST_NESTED: u32 = 8;

local_cell! {
    static NESTED: u32 = 0;
}

per_thread!(static POSTPONED: RefCell<Vec<EndpointRef>> = RefCell::default());

impl Endpoint {
    /// Closes this end. What it has sent is still delivered; what it has not read is dropped.
    #[cold]
    pub(crate) fn close_with(&self, cause: Error) {
        let is_violation = matches!(cause, Error::Protocol(_) | Error::Frame(_));
        if !self.is(Status::CLOSED) {
            self.close_once(cause.clone(), &cause);
        }
        if let Some(transport) = self.transport.as_ref().filter(|_| is_violation) {
            transport.hang_up();
        }
    }

    pub(super) fn close_by_hand(&self) {
        if !self.is(Status::CLOSED) {
            self.state.lock().is_closed_by_hand = true;
            self.close_once(Error::Closed, &Error::Closed);
        }
    }

    /// Closes an end that has answered every request on which it has started, and tells the peer so.
    pub(crate) fn close_as_unavailable(&self, why: &str) {
        self.close_once(Error::Closed, &Error::Unavailable(why.into()));
    }

    /// Closes this end because of `error`, and gives that back.
    #[cold]
    pub(crate) fn fail(&self, error: Error) -> Error {
        self.close_with(error.clone());
        error
    }

    /// This end's own callers get `cause`, and the peer is `told` of one.
    fn close_once(&self, cause: Error, told: &Error) {
        let (detail, text) = close_reason(told, self.out.max_slot() - Header::size(Abi::HOST));
        let close = Packet::control(Kind::Close, detail, 0, text.as_bytes());
        let mut wakers = Wakers::default();
        let mut state = self.state.lock();
        if !state.life.close(&cause, self.is_abandoned()) {
            return;
        }
        if self.transport.is_some() {
            // Another process's ring is not read again, since it may be what is broken.
            state.life.end(cause);
        }
        self.end_calls(&mut state, &mut wakers);
        let abandon = || self.inward.abandoned.store(u32::from(detail) + 1, Release);
        if state.calls.has_queued() {
            // What is queued no longer waits for a hold to end, so the peer must first know why.
            abandon();
        }
        state.calls.push_urgent(close);
        state.is_queued = true;
        let _offers = state.offers.take_all();
        self.publish(&state);
        drop(state);
        self.flush();
        // Otherwise the `Close` goes first, so that a peer which sees this word can read the cause.
        abandon();
        self.wake_peer_for_room(); // weaken: abandon
        self.wake_host();
        self.request_read();
        if let Some(peer) = self.peer() {
            peer.wake_close_waiters(); // weaken: closed
        }
        if let Some(transport) = &self.transport {
            transport.announce_close();
            transport.stop_importing();
        }
    }

    /// Notes that the peer's last frame has been read. The caller flushes afterwards.
    #[cold]
    pub(super) fn end(&self, cause: Error, wakers: &mut Wakers) {
        self.change(|state| {
            state.life.end(cause);
            self.end_calls(state, wakers);
        });
        if let Some(transport) = &self.transport {
            transport.stop_importing();
        }
    }

    /// Fails every call that is not over, and gathers everybody who waits on this end.
    fn end_calls(&self, state: &mut State, wakers: &mut Wakers) {
        wakers.extend(state.calls.end());
        wakers.extend(state.flush_waiters.drain());
        wakers.extend(state.close_waiters.drain());
        wakers.push(state.receiver.take());
        wakers.push(state.watcher.take());
        wakers.push(state.feeder.take());
        self.deliveries.add(1);
    }

    /// Notes that the peer will commit no more frames. Those in the ring are still delivered.
    #[cfg(udi_linux)]
    pub(crate) fn cut(&self, cause: Error) {
        let receiver = self.change(|state| {
            state.is_cut = true;
            state.life.cut(cause);
            state.receiver.take()
        });
        crate::sys::wake(receiver);
        self.wake_host();
        self.drain();
        self.flush();
        self.wake_close_waiters();
    }

    /// Has the ring read to its present end, even if nobody waits, unless that is its receiver's job.
    pub(crate) fn drain(&self) {
        self.state.lock().wants_drain = true;
        self.request_read();
    }

    pub(super) fn cause_of_cut(&self) -> Error {
        // The word is one more than the detail of the peer's `Close`.
        if self.out.abandoned.load(Acquire) == 1 {
            return Error::Closed;
        }
        self.state.lock().life.cut_cause().cloned().unwrap_or_else(|| Error::terminated("it failed"))
    }

    /// Why the channel has ended.
    #[cold]
    pub(crate) fn cause(&self) -> Error {
        if self.is_inherited() {
            return Error::INHERITED;
        }
        if self.transport.is_some() && !self.is(Status::CLOSED | Status::ENDED) {
            // Only another process's `Close` says why it has gone.
            self.drain();
        }
        if let Some(cause) = self.state.lock().life.cause() {
            return cause.clone();
        }
        let Some(cause) = self.peer().and_then(|peer| peer.state.lock().life.cause().cloned()) else {
            return self.cause_of_cut();
        };
        let (detail, text) = close_reason(&cause, usize::MAX);
        cause_of_close(detail, text.as_bytes())
    }

    /// Whether this end closed of its own accord, before the peer did.
    pub(crate) fn has_hung_up(&self) -> bool {
        self.state.lock().life.has_hung_up()
    }

    /// Whether this end has closed, or has read the peer's last frame.
    #[inline]
    pub(crate) fn has_ended(&self) -> bool {
        self.is(Status::CLOSED | Status::ENDED)
    }

    #[cfg(udi_linux)]
    pub(crate) fn is_closed_here(&self) -> bool {
        self.is(Status::CLOSED)
    }

    #[inline]
    pub(crate) fn is_closed(&self) -> bool {
        self.is(Status::OVER) || self.is_abandoned()
    }

    /// Refuses calls from now on, since the end that would take them has been dropped.
    pub(super) fn refuse_calls(&self) {
        self.change(|state| state.life.hand_to(Receiver::Nobody));
        self.request_read();
    }

    /// Closes an end whose last `Channel` has been dropped.
    pub(super) fn release(&self) {
        if self.is_inherited() {
            return;
        }
        self.state.lock().is_released = true;
        if self.is(Status::CLOSED) {
            return;
        }
        let Ok(depth) = NESTED.try_with(Cell::get) else { return self.close_with(Error::Closed) };
        if depth >= MOST_NESTED && POSTPONED.try_with(|ends| ends.borrow_mut().push(self.to_ref())).is_ok() {
            return;
        }
        NESTED.with(|nested| nested.set(depth + 1));
        let _restore = OnDrop(|| NESTED.with(|nested| nested.set(depth)));
        self.close_with(Error::Closed);
        while depth == 0
            && let Ok(Some(end)) = POSTPONED.try_with(|ends| ends.borrow_mut().pop())
        {
            end.close_with(Error::Closed);
        }
    }

    /// Whether nothing will ever use this end again, so that only its peer keeps it in memory.
    pub(super) fn is_gone(&self) -> bool {
        self.is_abandoned() && self.state.lock().is_released
    }
}
