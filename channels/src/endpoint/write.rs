//! The sending half: writing one frame into the ring, and waking the peer for it.

use std::cell::Cell;
use std::ptr;

use udi_core::Abi;
use udi_core::frame::{FrameError, Header, Kind, Size};

use super::envelope::{Unread, is_envelope};
use super::packet::{ClearOnDrop, measured};
use super::shortage::{Caller, HeldBack, Stuck};
use super::{Endpoint, Frame, Handle, Handles, Packet, Payload, Stats, Status};
use crate::error::Error;
use crate::protocol::Room;
use crate::ring::{Priority, Producer, Reservation, Shortage, slot_len};
use crate::sys::Ordering::{Acquire, Relaxed};
use crate::sys::{AtomicU64, Hint, OnDrop, Role, RoleGuard, local_cell};

local_cell! {
    /// The end whose [`Endpoint::batch`] this thread is in, or null. It is only compared.
    static BATCHED: *const Endpoint = ptr::null();
}

#[repr(C)]
pub(super) struct SendingHalf {
    /// The producer's position, for those who do not hold the role.
    position: AtomicU64,
    sent: Hint,
    sent_bytes: Hint,
    /// Changes whenever an answer skips the ring.
    pub(super) handed: Hint,
    writer: Role<Writer>,
}

#[repr(C)]
pub(super) struct Writer {
    producer: Producer<Option<Handle>>,
    /// Where a frame's handles are gathered. It is empty between frames.
    handles: Handles,
    pub(super) held_back: HeldBack,
    envelopes: Unread,
}

/// The writer role. Giving it up does the flushing that others have left to its holder.
struct Writing<'a> {
    writer: RoleGuard<'a, Writer>,
    /// Dropped after the role.
    _after: AfterWriting<'a>,
}

struct AfterWriting<'a>(&'a Endpoint);

impl Drop for AfterWriting<'_> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn drop(&mut self) {
        if self.0.sending.writer.is_wanted() {
            self.0.serve_flushes(); // weaken: left-flush
        }
    }
}

/// What came of trying to write a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Attempt {
    Written,
    /// With [`Room::Enough`], it is only the queue or another writer that is in the way.
    Stopped(Room),
}

/// Answers need no bound of their own, since requests have one.
#[inline]
fn is_large_work(header: Header, size: &Size) -> bool {
    is_envelope(header, size.bytes, size.handles, Abi::HOST) && size.buffer_bytes > 0 && header.kind != Kind::Reply
}

impl SendingHalf {
    pub(super) fn new(producer: Producer<Option<Handle>>) -> Self {
        Self {
            position: AtomicU64::new(producer.position()),
            sent: Hint::new(0),
            sent_bytes: Hint::new(0),
            handed: Hint::new(0),
            writer: Role::new(Writer {
                producer,
                handles: Vec::new(),
                held_back: HeldBack::default(),
                envelopes: Unread::default(),
            }),
        }
    }

    pub(super) fn count(&self, stats: &mut Stats) {
        stats.sent += self.sent.get();
        stats.sent_bytes += self.sent_bytes.get();
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn note_written(&self, producer: &Producer<Option<Handle>>, header: Header, len: usize) {
        self.position.store(producer.position(), Relaxed);
        if header.kind.is_op() {
            self.sent.add(1);
            self.sent_bytes.add(len);
        }
    }
}

impl Endpoint {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn writing<'a>(&'a self, writer: RoleGuard<'a, Writer>) -> Writing<'a> {
        Writing { writer, _after: AfterWriting(self) }
    }

    /// The fast path: a healthy channel with nothing queued, away from the ring's edges.
    ///
    /// It gives `None` and does nothing otherwise. The slow path then does the same work, so nothing
    /// here decides what happens to a call, only how soon.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn send_fast(&self, header: Header, payload: &mut impl Payload) -> Option<Result<(), Error>> {
        let size = measured(payload).ok()?;
        let mut writing = self.writing(self.sending.writer.try_take()?);
        if self.is(Status::SLOW_TO_WRITE) || self.out.abandoned.load(Relaxed) != 0 {
            return None;
        }
        let Writer { producer, handles, .. } = &mut *writing.writer;
        if size.handles == 0 {
            let mut slot = producer.reserve_fast(size.bytes, 0)?;
            if let Err(error) = payload.write(header, slot.body(), &mut ()) {
                return Some(Err(error.into()));
            }
            slot.commit([header.vec_idx, header.kind as u8]);
        } else {
            if payload.may_carry_ends() || self.limits.check(&size).is_err() || self.is_congested(producer, &size) {
                return None;
            }
            if self.holds_back(header, &size).is_some() {
                return None;
            }
            let slot = producer.reserve_fast(size.bytes, size.handles as u8)?;
            if let Err(error) = self.fill(slot, header, &size, payload, handles, Caller::Waiting) {
                return Some(Err(error));
            }
        }
        self.sending.note_written(producer, header, size.bytes);
        drop(writing);
        self.notify_frames();
        Some(Ok(()))
    }

    /// Writes a frame that has been [`admit`](Self::admit)ted, unless something is in its way.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn attempt(
        &self,
        header: Header,
        size: &Size,
        payload: &mut dyn Payload,
        priority: Priority,
    ) -> Result<Attempt, Error> {
        let Some(writer) = self.sending.writer.take_soon() else {
            if priority == Priority::Work {
                self.refuse_nested()?;
            }
            return Ok(Attempt::Stopped(Room::Enough));
        };
        let mut writing = self.writing(writer);
        // Nothing may follow a `Close`, which is written under this role.
        if self.is(Status::QUEUED | Status::OVER) {
            return Ok(Attempt::Stopped(Room::Enough));
        }
        if size.handles != 0 && self.is_congested(&writing.writer.producer, size) {
            return Ok(Attempt::Stopped(Room::Full));
        }
        if size.handles != 0 && priority == Priority::Work && self.must_wait(&mut writing.writer, header, size) {
            return Ok(Attempt::Stopped(Room::Held));
        }
        let attempt = self.write(&mut writing.writer, header, size, payload, priority, Caller::Waiting);
        drop(writing);
        if let Ok(Attempt::Written) = attempt {
            self.notify_frames();
        }
        attempt
    }

    /// Refuses a call from the closure that fills another. It could go out only once that has returned.
    pub(super) fn refuse_nested(&self) -> Result<(), Error> {
        if self.sending.writer.is_held_here() { Err(Error::REENTERED) } else { Ok(()) }
    }

    /// Measures a frame, and checks that it could be sent if there were room. A large one is put in an envelope.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn admit(&self, header: Header, payload: &mut dyn Payload, size: &mut Size) -> Result<(), Error> {
        payload.measure(size).map_err(|error| self.unmeasured(error, size))?;
        if self.is_closed() {
            return Err(self.cause());
        }
        if header.kind.is_op() && self.is(Status::PEER_OLDER | Status::OUTAGE) {
            self.check_peer_takes(header)?;
        }
        if slot_len(size.bytes, size.handles) > self.out.max_slot() {
            std::hint::cold_path();
            self.check_out_of_line(header, size)?;
            payload.go_out_of_line(header, size.bytes)?;
            payload.measure(size)?;
        }
        if size.handles != 0 {
            self.limits.check(size)?;
            if payload.may_carry_ends() {
                self.refuse_own_ends(header, size.bytes, payload)?;
            }
        }
        Ok(())
    }

    /// An end in its own channel would keep that open with nobody left to read it. Only a
    /// marshalled call shows which ends it has, so its streams are tracked here too.
    fn refuse_own_ends(&self, header: Header, len: usize, payload: &mut dyn Payload) -> Result<(), Error> {
        let packet = payload.pack(header, len)?;
        let is_own = |handle: &Option<Handle>| {
            let Some(Handle::End(end)) = handle else { return false };
            [Some(self), self.peer()].into_iter().flatten().any(|own| own.id == end.endpoint().id)
        };
        let has_own = packet.handles().iter().any(is_own);
        self.track_streams(packet.handles());
        payload.unpack(packet);
        if has_own { Err(Error::Invalid("an end cannot be sent through its own channel")) } else { Ok(()) }
    }

    fn is_congested(&self, producer: &Producer<Option<Handle>>, size: &Size) -> bool {
        let is_drained = || producer.is_empty();
        self.transport.as_ref().is_some_and(|transport| transport.is_congested(size.buffer_bytes, &is_drained))
    }

    /// Whether new work with handles has to wait, for lack of something other than room in the ring.
    fn must_wait(&self, writer: &mut Writer, header: Header, size: &Size) -> bool {
        writer.held_back.pause = self.holds_back(header, size);
        writer.held_back.pause.is_some() || is_large_work(header, size) && writer.envelopes.is_too_much(&self.out)
    }

    /// Whether the ring would take `packet`. If it is broken it does, so that writing reports that.
    pub(super) fn room_for(&self, writer: &mut Writer, packet: &Packet, priority: Priority) -> Room {
        let handles = packet.handles().len();
        if handles != 0 && self.is_congested(&writer.producer, &packet.extent()) {
            return Room::Full;
        }
        if handles != 0 && priority == Priority::Work && self.must_wait(writer, packet.header(), &packet.extent()) {
            return Room::Held;
        }
        match writer.producer.reserve(packet.bytes().len(), handles as u8, priority) {
            Ok(_) | Err(Shortage::Failed(_)) => Room::Enough,
            Err(Shortage::Full) => Room::Full,
            Err(Shortage::Held) => Room::Held,
        }
    }

    /// Writes a frame if there is room. The caller notifies the peer, once it has given up the role.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn write(
        &self,
        writer: &mut Writer,
        header: Header,
        size: &Size,
        payload: &mut dyn Payload,
        priority: Priority,
        caller: Caller,
    ) -> Result<Attempt, Error> {
        let Writer { producer, handles, envelopes, .. } = writer;
        match producer.reserve(size.bytes, size.handles as u8, priority) {
            Ok(slot) => self.fill(slot, header, size, payload, handles, caller)?,
            Err(Shortage::Full) => return Ok(Attempt::Stopped(Room::Full)),
            Err(Shortage::Held) => return Ok(Attempt::Stopped(Room::Held)),
            Err(Shortage::Failed(error @ Error::Protocol(_))) => return Err(self.fail(error)),
            Err(Shortage::Failed(error)) => return Err(error),
        }
        if is_large_work(header, size) {
            envelopes.note(size, producer.position());
        }
        self.sending.note_written(producer, header, size.bytes);
        Ok(Attempt::Written)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn fill(
        &self,
        mut slot: Reservation<'_, Option<Handle>>,
        header: Header,
        size: &Size,
        payload: &mut (impl Payload + ?Sized),
        handles: &mut Handles,
        caller: Caller,
    ) -> Result<(), Error> {
        let handles = ClearOnDrop(handles);
        payload.write(header, slot.body(), handles.0)?;
        if size.handles == 0 && handles.0.is_empty() && !self.is(Status::TAPPED) {
            slot.commit([header.vec_idx, header.kind as u8]);
            return Ok(());
        }
        self.commit(slot, header, size, handles.0, caller)
    }

    #[inline(never)]
    fn commit(
        &self,
        mut slot: Reservation<'_, Option<Handle>>,
        mut header: Header,
        size: &Size,
        handles: &mut Handles,
        caller: Caller,
    ) -> Result<(), Error> {
        if handles.len() != size.handles {
            return Err(FrameError::BadHandle { at: 0 }.into());
        }
        if self.is(Status::TAPPED) && header.kind.is_op() {
            header.len = size.bytes as u32;
            header.handles = size.handles as u8;
            let bytes = [&header.first_word(Abi::HOST), &*slot.body()].concat();
            self.tap("send", Frame { header, bytes: &bytes, handles });
        }
        match &self.transport {
            Some(transport) => self.export_and_commit(&**transport, slot, header, handles, caller),
            None => {
                slot.commit_with([header.vec_idx, header.kind as u8], handles);
                Ok(())
            }
        }
    }

    /// Tries a stuck frame again, and says whether it is out of the way.
    pub(super) fn write_stuck(&self, writer: &mut Writer, stuck: Box<Stuck>) -> bool {
        let is_gone = self.unstick(&mut writer.producer, stuck);
        self.sending.position.store(writer.producer.position(), Relaxed);
        is_gone
    }

    /// Has the queue moved on: by this thread, or by the one that is writing.
    pub(super) fn flush(&self) {
        self.sending.writer.delegate(|writer| self.flush_with(writer));
    }

    #[cold]
    fn serve_flushes(&self) {
        self.sending.writer.serve(|writer| self.flush_with(writer));
    }

    /// Has one more flush follow the one that this thread is doing.
    pub(super) fn flush_again(&self) {
        self.sending.writer.request_again();
    }

    /// Whether the peer has dealt with every frame that this thread has sent.
    #[inline]
    pub(super) fn is_drained(&self) -> bool {
        !self.is(Status::QUEUED) && self.is_ring_drained()
    }

    #[inline]
    pub(crate) fn is_ring_drained(&self) -> bool {
        self.out.is_drained_to(self.written_to())
    }

    /// The ring's position after the last frame.
    #[inline]
    pub(super) fn written_to(&self) -> u64 {
        self.sending.position.load(Relaxed)
    }

    /// A number that changes whenever this end sends a call or an answer.
    #[inline]
    pub(crate) fn written(&self) -> u64 {
        self.sending.sent.get() + self.sending.handed.get()
    }

    /// Lets the outgoing ring give back the memory of a burst.
    pub(super) fn shrink_ring(&self) {
        if self.is_drained()
            && let Some(writer) = self.sending.writer.try_take()
        {
            self.writing(writer).writer.producer.shrink();
        }
    }

    /// Whether the peer has closed, though its `Close` may not have been read.
    #[inline]
    pub(super) fn is_abandoned(&self) -> bool {
        self.out.abandoned.load(Acquire) != 0
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn notify_frames(&self) {
        if !self.out.frames.is_polled() {
            self.notify_unless_batched();
        }
    }

    #[inline(never)]
    fn notify_unless_batched(&self) {
        if !self.is_batching() {
            self.wake_peer();
        }
    }

    pub(super) fn wake_peer(&self) {
        if self.out.frames.notify()
            && let Some(peer) = self.peer()
        {
            peer.on_frames();
        }
    }

    /// Runs `code`, and turns its notifications into one at the end. Only a thread's outermost
    /// batch does that; in one on another end, calls notify as ever.
    pub(crate) fn batch<T>(&self, code: impl FnOnce() -> T) -> T {
        let is_outermost = BATCHED.with(Cell::get).is_null();
        if is_outermost {
            BATCHED.with(|batched| batched.set(self));
        }
        let _end = OnDrop(|| {
            if is_outermost {
                BATCHED.with(|batched| batched.set(ptr::null()));
                self.notify_frames(); // weaken: batch-end
            }
        });
        code()
    }

    #[inline]
    pub(super) fn is_batching(&self) -> bool {
        ptr::eq(BATCHED.with(Cell::get), self)
    }

    /// Wakes the peer for a batch so far. Call it wherever the caller may go on to wait for the peer.
    pub(crate) fn break_batch(&self) {
        if self.is_batching() {
            self.wake_peer(); // weaken: batch-break
        }
    }
}
