//! What happens to a frame that cannot go straight into the ring.

use std::task::{Poll, Waker};

use udi_core::frame::{Header, Kind, Size};

use super::shortage::Caller;
use super::write::{Attempt, Writer};
use super::{Endpoint, Packet, Payload, State, Status};
use crate::error::Error;
use crate::protocol::{Accepted, Calls, Next, Progress, Room, Sleeper};
use crate::ring::Priority;
use crate::runtime::spin::{Spin, Waiter};
use crate::runtime::waiters::Ticket;
use crate::sys::{LockGuard, RoleGuard, Wakers};

/// A sender that finds the ring full looks again only this often, so that the consumer keeps the
/// head's cache line and frees many slots in between.
const PAUSES_WHEN_FULL: u32 = 24;

/// What to do with new work for which there is no room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum IfFull {
    /// Give [`Error::Full`].
    Refuse,
    /// Queue it for a future to wait on.
    Wait(Waiter),
    /// Queue it as sent, up to the bound for its kind.
    Accept,
    /// The same with no bound, since the sender has one.
    Force,
}

/// How a one-way call has left the queue.
pub(crate) enum Departure {
    Sent,
    /// It has room, and the caller must send it with [`IfFull::Force`].
    Invited(Packet),
    Unsent(Packet),
}

/// How far a flush has got.
enum Flushed {
    /// It can do no more for now.
    Done,
    /// It has woken enough for one go.
    Paused,
    /// Nobody will read what is queued.
    Unread,
}

impl Endpoint {
    /// Sends a one-way call, a spawn or a raw end's request. Gives a tag if the sender has to wait
    /// for it. After an error the payload is as it was, unless it is the payload that failed.
    pub(crate) fn send_work(
        &self,
        header: Header,
        payload: &mut dyn Payload,
        kind: Accepted,
        if_full: IfFull,
    ) -> Result<Option<u32>, Error> {
        let mut size = Size::default();
        self.admit(header, payload, &mut size)?;
        if if_full == IfFull::Refuse && self.is(Status::QUEUED) {
            // Another process may have freed room, and the doorbell not have been heard yet.
            self.flush();
        }
        let mut attempt = self.attempt(header, &size, payload, Priority::Work)?;
        if let (Attempt::Stopped(Room::Full), IfFull::Wait(waiter)) = (attempt, if_full) {
            attempt = self.spin_for_room(header, &size, payload, waiter)?;
        }
        let Attempt::Stopped(room) = attempt else { return Ok(None) };
        let state = self.state.lock();
        let is_accepted = match if_full {
            IfFull::Force => true,
            IfFull::Accept => state.calls.may_accept(kind),
            // If another sender is only busy writing, the call is taken as a post would be.
            _ => room == Room::Enough && state.calls.is_flowing() && state.calls.may_accept(kind),
        };
        drop(state);
        if is_accepted {
            self.enqueue(header, &size, payload, |calls, packet| calls.push_accepted(packet, kind)).map(|()| None)
        } else if let IfFull::Wait(_) = if_full {
            self.enqueue(header, &size, payload, Calls::push_one_way).map(Some)
        } else {
            self.break_batch();
            Err(if self.is_closed() { self.cause() } else { Error::Full })
        }
    }

    /// A stream whose reader is a little slower finds the ring full all the time, and the queue would
    /// cost it a copy of each call. A task gets one brief spin: if it yielded, its next call could pass this one.
    fn spin_for_room(
        &self,
        header: Header,
        size: &Size,
        payload: &mut dyn Payload,
        waiter: Waiter,
    ) -> Result<Attempt, Error> {
        let mut attempt = Ok(Attempt::Stopped(Room::Full));
        if self.is_peer_elsewhere(waiter) {
            self.break_batch();
            self.room_spinner.spin(&mut Spin::Unstarted, waiter, PAUSES_WHEN_FULL, || {
                attempt = self.attempt(header, size, payload, Priority::Work);
                !matches!(attempt, Ok(Attempt::Stopped(Room::Full)))
            });
        }
        attempt
    }

    /// Gives a one-way call its place in line without trying to send it. Gives its tag.
    pub(crate) fn line_up(&self, header: Header, payload: &mut dyn Payload) -> Result<u32, Error> {
        let mut size = Size::default();
        self.admit(header, payload, &mut size)?;
        self.refuse_nested()?;
        self.enqueue(header, &size, payload, Calls::push_one_way)
    }

    /// Sends a frame that must not wait: an answer, or a frame of the environment.
    pub(super) fn send_urgent(&self, header: Header, payload: &mut dyn Payload) -> Result<(), Error> {
        let mut size = Size::default();
        self.admit(header, payload, &mut size)?;
        if self.attempt(header, &size, payload, Priority::Urgent)? == Attempt::Written {
            return Ok(());
        }
        self.enqueue(header, &size, payload, |calls, packet| match header.kind {
            Kind::Abort => calls.push_abort(packet, header.tag),
            _ => calls.push_urgent(packet),
        })?;
        // It may be able to pass what has stopped the queue.
        self.flush();
        if self.is(Status::COUNTED) && !self.is(Status::RAW) {
            let state = self.state.lock();
            if state.credit.as_ref().is_some_and(|credit| state.calls.urgent_len() > credit.most_urgent()) {
                drop(state);
                self.close_with(Error::Protocol("the peer sends requests and does not read the answers"));
            }
        }
        Ok(())
    }

    pub(super) fn send_control(&self, kind: Kind, detail: u8, tag: u32, payload: &[u8]) -> Result<(), Error> {
        let mut packet = Packet::control(kind, detail, tag, payload);
        let sent = self.send_urgent(packet.header(), &mut packet.frame());
        packet.recycle();
        sent
    }

    /// Marshals a frame outside the lock, and then takes that, if the frame can still be kept.
    #[inline]
    pub(super) fn pack_and_lock(
        &self,
        header: Header,
        size: &Size,
        payload: &mut dyn Payload,
    ) -> Result<(LockGuard<'_, State>, Packet), Error> {
        let packet = payload.pack(header, size.bytes)?;
        if let Err(error) = self.check_one_way(header, packet.handles()) {
            payload.unpack(packet);
            return Err(error);
        }
        let state = self.state.lock();
        let is_open = state.calls.is_open();
        if !is_open || !state.calls.has_free_entry() {
            drop(state);
            payload.unpack(packet);
            let exhausted = Error::Invalid("more than four million calls are waiting or have not been collected");
            return Err(if is_open { exhausted } else { self.cause() });
        }
        Ok((state, packet))
    }

    /// Marshals a frame, and has `push` queue it.
    pub(super) fn enqueue<T>(
        &self,
        header: Header,
        size: &Size,
        payload: &mut dyn Payload,
        push: impl FnOnce(&mut Calls<Packet, Waker>, Packet) -> T,
    ) -> Result<T, Error> {
        let (mut state, packet) = self.pack_and_lock(header, size, payload)?;
        // A queue that has stopped is already waiting for whatever will move it.
        let must_flush = state.calls.is_flowing();
        let output = push(&mut state.calls, packet);
        if !std::mem::replace(&mut state.is_queued, true) {
            self.publish(&state);
        }
        let spare = state.spares.take();
        drop(state);
        if let Some(spare) = spare {
            spare.recycle();
        }
        if must_flush {
            self.flush();
        }
        Ok(output)
    }

    pub(super) fn flush_with(&self, mut writer: RoleGuard<'_, Writer>) {
        let mut wakers = Wakers::default();
        let position = self.written_to();
        let (flushed, mut state) = self.write_queued(&mut writer, &mut wakers);
        let mut unread = Vec::new();
        let mut stuck = None;
        match flushed {
            Flushed::Done => {}
            Flushed::Paused => self.flush_again(),
            Flushed::Unread => {
                wakers.extend(state.calls.shut());
                wakers.extend(state.flush_waiters.drain());
                unread = state.calls.discard();
                stuck = state.stuck.take();
            }
        }
        if !state.calls.has_queued() && state.stuck.is_none() && std::mem::take(&mut state.is_queued) {
            state.calls.trim();
            self.publish(&state);
        }
        let outlives_handles = state.is_queued && state.life.is_closed() && self.transport.is_some();
        let _kept = std::mem::replace(&mut state.keep_alive, outlives_handles.then(|| self.to_ref()));
        let is_finished = state.life.is_closed() && !state.is_queued;
        let _token = state.token.take_if(|_| is_finished);
        let must_read = state.calls.awaits_an_answer() && self.rely_on_others(&mut state);
        let has_written = self.written_to() != position;
        drop(state);
        self.retry_held(&mut writer.held_back);
        drop(writer);
        // These may be others' calls, or this thread may be about to wait, so a batch does not hold them back.
        if has_written && !self.out.frames.is_polled() {
            self.wake_peer();
        }
        drop(unread);
        drop(stuck);
        if must_read {
            self.request_read(); // weaken: credit
        }
    }

    /// Writes what the ring takes, and arms its signal if more has to wait for room.
    fn write_queued(&self, writer: &mut Writer, wakers: &mut Wakers) -> (Flushed, LockGuard<'_, State>) {
        let mut is_armed = false;
        let mut written = None;
        loop {
            let mut state = self.state.lock();
            state.spares.put(written.take());
            if state.is_cut || self.is_abandoned() || self.is_inherited() {
                return (Flushed::Unread, state);
            }
            if let Some(stuck) = state.stuck.take() {
                drop(state);
                if !self.write_stuck(writer, stuck) {
                    return (Flushed::Done, self.state.lock());
                }
                continue;
            }
            if wakers.is_full() {
                return (Flushed::Paused, state);
            }
            match state.calls.next(|packet, priority| self.room_for(writer, packet, priority)) {
                Next::Write { packet, tag, waker } => {
                    drop(state);
                    written = self.write_packet(writer, packet, tag);
                    wakers.push(waker);
                    is_armed = false;
                    continue;
                }
                Next::Invite(waker) => {
                    wakers.push(waker);
                    continue;
                }
                Next::Rest if state.calls.has_queued() || state.flush_waiters.is_empty() => is_armed = true,
                Next::Rest if self.is(Status::FLUSHES_TO_RING) || self.is_ring_drained() => {
                    wakers.extend(state.flush_waiters.drain());
                    is_armed = true;
                }
                Next::Rest | Next::AwaitRoom => {}
            }
            if is_armed {
                return (Flushed::Done, state);
            }
            drop(state);
            self.out.room.arm(); // weaken: await-room
            is_armed = true;
        }
    }

    /// Writes a packet for which there is room, and gives it back empty.
    fn write_packet(&self, writer: &mut Writer, mut packet: Packet, tag: Option<u32>) -> Option<Packet> {
        if let Some(tag) = tag {
            packet.set_tag(tag);
        }
        let size = packet.extent();
        match self.write(writer, packet.header(), &size, &mut packet.frame(), Priority::Urgent, Caller::Gone) {
            Ok(Attempt::Written) => return Some(packet),
            // Its sender has been told that it is sent, so it cannot fail alone.
            Ok(Attempt::Stopped(_)) => self.close_with(Error::HEAD_MOVED_BACK),
            Err(error) => self.close_with(error),
        }
        None
    }

    /// Waits for the one-way call `tag` to leave the queue.
    pub(crate) fn poll_departure(&self, tag: u32, waker: &Waker) -> Poll<Departure> {
        self.forget_aside(tag);
        let clone = waker.clone();
        let mut state = self.state.lock();
        let (progress, _own_waker) = state.calls.progress(tag);
        if let Progress::Queued = progress {
            let _earlier = state.calls.sleep(tag, clone, Sleeper::SelfReliant);
            drop(state);
            self.break_batch();
            if !self.room_spinner.sleeps() {
                waker.wake_by_ref();
            }
            return Poll::Pending;
        }
        drop(state);
        Poll::Ready(match progress {
            Progress::Invited(packet) => {
                // With the queue seen to be empty, the call can go straight to the ring or its handler.
                self.flush();
                Departure::Invited(packet)
            }
            Progress::Unsent(packet) => Departure::Unsent(packet),
            _ => Departure::Sent,
        })
    }

    /// Takes the call `tag` out of the queue, and gives it back unless it has gone out. A one-way
    /// call is over either way. A request that has gone out is left as it is.
    #[cold]
    pub(crate) fn withdraw(&self, tag: u32) -> Option<Packet> {
        self.forget_aside(tag);
        let (packet, _waker) = self.state.lock().calls.withdraw(tag);
        if packet.is_some() {
            self.flush(); // weaken: withdraw
        }
        packet
    }

    /// For a forwarder or a drain, whether the queue is empty. For a raw end, whether the ring is too.
    pub(crate) fn is_flushed(&self) -> bool {
        let is_empty = if self.is(Status::FLUSHES_TO_RING) { !self.is(Status::QUEUED) } else { self.is_drained() };
        is_empty || self.is_closed()
    }

    /// Has `waker` woken once [`is_flushed`](Self::is_flushed) holds, which may be at once.
    pub(crate) fn await_flushed(&self, ticket: &mut Ticket, waker: &Waker) {
        let waker = waker.clone();
        let _earlier = self.state.lock().flush_waiters.join(ticket, waker);
        self.break_batch();
        self.flush();
    }

    pub(crate) fn stop_awaiting_flushed(&self, ticket: &mut Ticket) {
        if ticket.is_issued() {
            let _waker = self.state.lock().flush_waiters.leave(ticket);
        }
    }
}
