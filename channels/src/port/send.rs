//! Writing frames, and what happens when there is no room for them.

use std::task::{Poll, Waker};

use udi_core::Abi;
use udi_core::frame::{FrameError, Header, Kind, Size};

use super::quick::UNUSUAL;
use super::{Handle, Handles, Packet, Payload, Port, Tx, count, flag};
use crate::Error;
use crate::ring::{LINE, Reservation, slot_len};
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed};
use crate::sync::Ticket;

/// A sender that finds the ring full looks again only this often, so that the consumer keeps the
/// head's cache line and frees many slots in between.
const PAUSES_WHEN_FULL: u32 = 24;

/// How much a frame may get past.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Right {
    /// New work.
    None,
    /// It passes a hold.
    Urgent,
    /// It was accepted earlier, and is leaving the spill.
    Accepted { is_urgent: bool },
}

/// Flushes what was spilled by code that ran inside a write, such as a closure that fills a slot.
pub(super) struct FlushAfter<'a>(pub(super) &'a Port);

impl Drop for FlushAfter<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.0.has(flag::SPILLED) {
            self.0.flush();
        }
    }
}

impl Port {
    /// Sends new work if there is room. On an error the payload is left as it was, unless it is
    /// the payload itself that fails.
    pub(crate) fn offer(&self, header: Header, payload: &mut dyn Payload) -> Result<(), Error> {
        self.write(header, payload, Right::None).map_err(|error| self.explain(error))
    }

    /// Sends a frame that must not wait: an answer, or a frame of the environment.
    pub(crate) fn force(&self, header: Header, payload: &mut dyn Payload) -> Result<(), Error> {
        match self.write(header, payload, if header.kind == Kind::OneWay { Right::None } else { Right::Urgent }) {
            Ok(()) => Ok(()),
            Err(error) => self.spill(error, header, payload),
        }
    }

    /// Sends a one-way call, and queues a limited number of them if there is no room.
    pub(crate) fn post(&self, header: Header, payload: &mut dyn Payload) -> Result<(), Error> {
        if self.has(flag::SPILLED) && self.spill.lock().posted >= self.config.max_in_flight {
            return self.offer(header, payload);
        }
        self.force(header, payload)
    }

    pub(crate) fn batch<T>(&self, code: impl FnOnce() -> T) -> T {
        self.out.frames.batch(code)
    }

    /// Wakes the peer for a batch so far, since this thread is about to wait for it.
    pub(super) fn break_batch(&self) {
        if self.out.frames.is_batched() {
            self.out.frames.notify_now();
        }
    }

    pub(crate) fn force_control(&self, kind: Kind, detail: u8, tag: u32, payload: &[u8]) -> Result<(), Error> {
        let mut packet = Packet::control(Header::new(kind, 0, detail, tag), payload);
        self.force(packet.header, &mut packet.frame())
    }

    fn write(&self, header: Header, payload: &mut dyn Payload, right: Right) -> Result<(), Error> {
        let size = payload.size()?;
        let _flush = FlushAfter(self);
        let Some(mut tx) = self.tx.lock() else { return Err(Error::REENTERED) };
        self.write_locked(&mut tx, header, size, payload, right)?;
        drop(tx);
        self.out.frames.notify();
        Ok(())
    }

    #[inline(always)]
    fn write_locked(
        &self,
        tx: &mut Tx,
        header: Header,
        size: Size,
        payload: &mut dyn Payload,
        right: Right,
    ) -> Result<(), Error> {
        let unusual = size.handles != 0 || (self.flags.load(Acquire) & UNUSUAL | self.out.abandoned.load(Relaxed)) != 0;
        if unusual {
            self.admit(tx, header, &size, right)?;
        }
        let is_urgent = matches!(right, Right::Urgent | Right::Accepted { is_urgent: true });
        let mut slot = tx.producer.reserve(size.bytes, size.handles as u8, is_urgent)?;
        if let Err(error) = payload.write(header, slot.body(), &mut tx.handles) {
            tx.handles.clear();
            return Err(error.into());
        }
        if unusual {
            self.commit_unusual(slot, header, &size, &mut tx.handles)?;
        } else {
            slot.commit([header.vec_idx, header.kind as u8]);
        }
        if header.kind.is_op() {
            count(&self.counters.sent, 1);
            count(&self.counters.sent_bytes, size.bytes);
        }
        Ok(())
    }

    #[inline(never)]
    fn admit(&self, tx: &mut Tx, header: Header, size: &Size, right: Right) -> Result<(), Error> {
        // A write that panicked may have left some behind.
        tx.handles.clear();
        if !matches!(right, Right::Accepted { .. }) {
            self.check(header, size)?;
            if self.has(flag::SPILLED) {
                return Err(Error::Full);
            }
        }
        match &self.carrier {
            Some(carrier) if size.handles != 0 && carrier.is_congested(&|| tx.producer.is_drained()) => {
                Err(Error::Full)
            }
            _ => Ok(()),
        }
    }

    /// Whether the frame could be sent if there were room.
    fn check(&self, header: Header, size: &Size) -> Result<(), Error> {
        let is_over = self.has(flag::CLOSED | flag::ENDED | flag::CUT) || self.out.abandoned.load(Acquire) != 0;
        if is_over && header.kind != Kind::Close {
            return Err(Error::Closed);
        }
        if header.kind.is_op()
            && self.has(flag::PEER_OLDER)
            && usize::from(header.vec_idx) >= self.peer_ops.load(Relaxed)
        {
            return Err(Error::NotSupported);
        }
        if slot_len(size.bytes, size.handles) > self.out.max_slot() {
            return Err(Error::TooLarge { size: size.bytes + size.handles * LINE, limit: self.out.max_slot() });
        }
        let limit = self.peer.max_buffer.load(Relaxed);
        if limit != 0 && size.buffer_bytes > limit {
            return Err(Error::TooLarge { size: size.buffer_bytes, limit });
        }
        if limit != 0 && size.has_busy_end {
            return Err(Error::Invalid("an end that has senders or unanswered requests cannot leave the process"));
        }
        if size.has_descriptor && self.peer.is_link.load(Relaxed) {
            return Err(Error::Invalid("a file descriptor cannot be sent to another machine"));
        }
        Ok(())
    }

    #[inline(never)]
    fn commit_unusual(
        &self,
        mut slot: Reservation<'_, Option<Handle>>,
        header: Header,
        size: &Size,
        handles: &mut Handles,
    ) -> Result<(), Error> {
        if handles.len() != size.handles {
            handles.clear();
            return Err(FrameError::BadHandle { at: 0 }.into());
        }
        if self.has(flag::TAPPED) && header.kind.is_op() {
            let mut header = header;
            (header.len, header.handles) = (size.bytes as u32, size.handles as u8);
            self.tap("send", &[&header.first_word(Abi::HOST), &*slot.body()].concat());
        }
        let detail = [header.vec_idx, header.kind as u8];
        match &self.carrier {
            #[cfg(udi_linux)]
            Some(carrier) => {
                let (body, lines) = slot.split();
                // Buffers that are lent need no rule, so it is worked out only on demand.
                let preserved = std::cell::LazyCell::new(|| self.preserved(header, body));
                for (index, (handle, line)) in handles.drain(..).flatten().zip(lines).enumerate() {
                    // Earlier handles are already on their way, so the channel cannot go on.
                    carrier
                        .export(handle, &|| preserved.contains(index), line)
                        .inspect_err(|error| self.doom(error))?;
                }
                slot.commit(detail);
            }
            _ => slot.commit_with(detail, handles),
        }
        Ok(())
    }

    /// Which of a frame's buffers must keep their contents.
    pub(crate) fn preserved(&self, header: Header, body: &[u8]) -> Preserved {
        let mut preserved = Preserved([u64::MAX; 4]);
        if let Some(op) = self.any_schema().and_then(|schema| schema.meta.op(header.ops_num, header.vec_idx).ok()) {
            // In a malformed frame the remaining buffers are kept, and its receiver reports it.
            let _ = udi_core::mei::unpreserved(op, body, |handle| {
                if let Some(word) = preserved.0.get_mut(handle / 64) {
                    *word &= !(1 << (handle % 64));
                }
            });
        }
        preserved
    }

    /// Finds the real cause of a failed write, and closes the channel if the ring is broken.
    #[cold]
    fn explain(&self, error: Error) -> Error {
        match error {
            Error::Closed => self.cause(),
            Error::Full => error,
            _ => {
                if matches!(error, Error::Protocol(_)) || self.is_doomed() {
                    self.close_with(error.clone());
                }
                error
            }
        }
    }

    #[cold]
    fn spill(&self, error: Error, header: Header, payload: &mut dyn Payload) -> Result<(), Error> {
        if !matches!(error, Error::Full) && !self.tx.is_held_here() {
            return Err(self.explain(error));
        }
        let size = payload.size()?;
        self.check(header, &size)?;
        let mut packet = Packet::zeroed(header, size.bytes);
        let mut handles = Vec::new();
        payload.write(header, &mut packet.bytes_mut()[8..], &mut handles)?;
        packet.handles = handles;
        let mut spill = self.spill.lock();
        spill.packets.push_back(packet);
        spill.posted += usize::from(header.kind == Kind::OneWay);
        self.set(flag::SPILLED);
        // An answer for each request, an abort for each of ours, and a few spawns.
        let is_flooded = spill.packets.len() - spill.posted > 2 * self.config.max_in_flight + 300;
        drop(spill);
        if is_flooded && self.has(flag::COUNTED) && !self.has(flag::RAW) {
            self.close_with(Error::Protocol("the peer sends requests and does not read the answers"));
        }
        self.flush();
        Ok(())
    }

    /// Moves spilled frames into the ring, and listens for room if some are left.
    #[cold]
    pub(super) fn flush(&self) {
        let Some(mut tx) = self.tx.lock() else { return };
        let (mut dropped, mut failure, mut is_armed) = (Vec::new(), None, false);
        loop {
            let mut spill = self.spill.lock();
            // Posted calls respect a hold, unless that would keep an answer waiting behind them.
            let right = Right::Accepted { is_urgent: spill.packets.len() > spill.posted };
            let Some(mut packet) = spill.packets.pop_front() else {
                self.flags.fetch_and(!flag::SPILLED, AcqRel);
                break;
            };
            let posted = usize::from(packet.header.kind == Kind::OneWay);
            spill.posted -= posted;
            drop(spill);
            // A closed peer in this process reads on until our last frame. A remote one does not.
            let is_unread = self.carrier.is_some() && (self.has(flag::CUT) || self.out.abandoned.load(Acquire) != 0);
            let (header, mut frame) = (packet.header, packet.frame());
            let written = match frame.size() {
                Ok(size) if !is_unread => self.write_locked(&mut tx, header, size, &mut frame, right),
                _ => Err(Error::Closed),
            };
            match written {
                Ok(()) => is_armed = false,
                Err(Error::Full) => {
                    let mut spill = self.spill.lock();
                    spill.packets.push_front(packet);
                    spill.posted += posted;
                    drop(spill);
                    if std::mem::replace(&mut is_armed, true) {
                        break;
                    }
                    self.listen(&self.out.room);
                }
                Err(Error::Closed) => dropped.push(packet),
                Err(error) => failure = Some(error),
            }
        }
        drop(tx);
        self.out.frames.notify();
        if !self.has(flag::SPILLED) {
            self.wake_senders();
        }
        if let Some(error) = failure {
            self.close_with(error);
        }
    }

    /// Wakes everyone who waits for room. They wait for different amounts of it.
    pub(super) fn wake_senders(&self) {
        let waiting = self.spill.lock().waiters.len();
        for _ in 0..waiting {
            let Some(waker) = self.spill.lock().waiters.next() else { break };
            waker.wake();
        }
    }

    /// Repeats `attempt` until it finds room.
    #[inline(always)]
    pub(crate) fn poll_room<T>(
        &self,
        ticket: &mut Ticket,
        waker: &Waker,
        mut attempt: impl FnMut() -> Result<T, Error>,
    ) -> Poll<Result<T, Error>> {
        let mut result = attempt();
        if matches!(result, Err(Error::Full)) {
            result = self.await_room(ticket, waker, &mut attempt);
        }
        if matches!(result, Err(Error::Full)) {
            return Poll::Pending;
        }
        self.leave_room_queue(ticket);
        Poll::Ready(result)
    }

    #[inline(never)]
    fn await_room<T>(
        &self,
        ticket: &mut Ticket,
        waker: &Waker,
        attempt: &mut dyn FnMut() -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.break_batch();
        let mut result = Err(Error::Full);
        let found = self.room_patience.spin(PAUSES_WHEN_FULL, || {
            result = attempt();
            !matches!(result, Err(Error::Full))
        });
        if found {
            return result;
        }
        if !self.room_patience.sleeps() {
            waker.wake_by_ref();
            return result;
        }
        self.listen_for_room(ticket, waker);
        attempt()
    }

    /// Has `waker` woken when there may be room. Try again afterwards.
    pub(crate) fn listen_for_room(&self, ticket: &mut Ticket, waker: &Waker) {
        self.spill.lock().waiters.join(ticket, waker);
        let _tx = self.tx.lock();
        self.listen(&self.out.room);
    }

    #[inline(always)]
    pub(crate) fn leave_room_queue(&self, ticket: &mut Ticket) {
        if ticket.is_issued() {
            self.return_room_ticket(std::mem::take(ticket));
        }
    }

    #[cold]
    fn return_room_ticket(&self, mut ticket: Ticket) {
        self.spill.lock().waiters.leave(&mut ticket);
    }

    /// Whether new work of the smallest size would be accepted now.
    pub(crate) fn room(&self) -> Result<(), Error> {
        let Some(mut tx) = self.tx.lock() else { return Err(Error::REENTERED) };
        self.admit(&mut tx, Header::new(Kind::Spawn, 0, 0, 0), &Size::fixed(LINE), Right::None)?;
        tx.producer.reserve(LINE, 0, false).map(drop)
    }

    /// Whether the peer has dealt with all that was sent.
    pub(crate) fn is_drained(&self) -> bool {
        !self.has(flag::SPILLED) && self.tx.lock().is_some_and(|tx| tx.producer.is_drained())
    }

    /// Whether a call may skip the ring without overtaking anything, or being missed by a tap.
    #[inline(always)]
    pub(crate) fn is_clear(&self, size: &Size) -> bool {
        slot_len(size.bytes, size.handles) <= self.out.max_slot()
            && !self.has(flag::CLOSED | flag::SPILLED | flag::TAPPED | flag::PEER_OLDER)
            && self.tx.lock().is_some_and(|tx| tx.producer.is_drained()) // weaken: overtake
    }
}

/// A set of handle numbers.
pub(crate) struct Preserved([u64; 4]);

impl Preserved {
    pub(crate) fn contains(&self, handle: usize) -> bool {
        self.0[handle / 64] >> (handle % 64) & 1 != 0
    }
}
