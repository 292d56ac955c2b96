//! The receiving half: taking frames from the ring, and dealing with those that the reader does not want.

use std::task::Waker;
use std::time::Duration;

use udi_core::Abi;
use udi_core::frame::{Header, Kind};

use super::packet::ClearOnDrop;
use super::parcel::Source;
use super::{Arrival, Endpoint, Frame, Handle, Handles, Import, Imported, Packet, Stats, Status};
use crate::config::Config;
use crate::error::Error;
use crate::protocol::{Credit, Inbox, Refusal, cause_of_close};
use crate::ring::{Consumer, LINE, slot_len};
use crate::runtime::spin::Spinner;
use crate::sys::{Hint, Role, RoleGuard, Wakers, thread};

#[repr(C)]
pub(super) struct ReceivingHalf {
    calls: Hint,
    answers: Hint,
    bytes: Hint,
    /// The thread that last had to wake the reader, as `host` names threads.
    pub(super) sender_thread: Hint,
    pub(super) reader: Role<Reader>,
    /// The thread that has a slot on loan, or 0.
    pub(super) borrower: Hint,
    pub(super) spinner: Spinner,
}

#[repr(C)]
pub(super) struct Reader {
    /// Where a frame's handles are gathered. It is empty between frames.
    pub(super) handles: Handles,
    pub(super) inbox: Inbox<Packet>,
    pub(super) consumer: Consumer<Option<Handle>>,
    /// How far a stalled ring has been searched for aborts.
    searched: u64,
}

/// The reader role. Giving it up wakes those whom the reading has served, and does the reading that
/// others have left to its holder.
pub(crate) struct Reading<'a> {
    reader: RoleGuard<'a, Reader>,
    /// Dropped after the role.
    after: AfterReading<'a>,
}

struct AfterReading<'a> {
    endpoint: &'a Endpoint,
    /// Whether the peer has yet to be told of room that was freed.
    has_freed: bool,
    /// Whether what was read lets this end's own queue move on.
    moves_queue: bool,
    /// False inside [`Endpoint::serve_reads`], which looks for further requests by itself.
    serves_requests: bool,
    wakers: Wakers,
}

/// What one look at the ring found.
pub(crate) enum Step<R> {
    Taken(R),
    /// A frame that the endpoint dealt with itself, or the end of the channel.
    Other,
    Empty,
}

/// Why a frame of the ring is not handed on as it is.
enum Detour {
    Failure(Error),
    /// Its handles cannot be imported before this pause.
    Stall(Duration),
    /// It answers the request with this tag, and lacks handles. A refusal stands in for it.
    LostAnswer(u32),
}

impl ReceivingHalf {
    pub(super) fn new(consumer: Consumer<Option<Handle>>, config: Config, is_remote: bool) -> Self {
        Self {
            calls: Hint::new(0),
            answers: Hint::new(0),
            bytes: Hint::new(0),
            sender_thread: super::host::first_thread_hint(is_remote),
            reader: Role::new(Reader { handles: Vec::new(), inbox: Inbox::new(), consumer, searched: 0 }),
            borrower: Hint::new(0),
            spinner: Spinner::new(config.wait),
        }
    }

    pub(super) fn count(&self, stats: &mut Stats) {
        stats.received += self.calls.get() + self.answers.get();
        stats.received_bytes += self.bytes.get();
    }

    /// How many calls have been read from the ring.
    pub(super) fn calls(&self) -> u64 {
        self.calls.get()
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn note_read(&self, kind: Kind, len: usize) {
        match kind {
            Kind::OneWay | Kind::Request => self.calls.add(1),
            Kind::Reply => self.answers.add(1),
            _ => return,
        }
        self.bytes.add(len);
    }
}

impl AfterReading<'_> {
    /// Notes that the peer's last frame has been read.
    fn end(&mut self, cause: Error) {
        self.endpoint.end(cause, &mut self.wakers);
        // What is queued has to be dropped.
        self.moves_queue |= self.endpoint.is(Status::QUEUED);
    }
}

impl Drop for AfterReading<'_> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn drop(&mut self) {
        if self.has_freed {
            self.endpoint.notify_room();
        }
        if self.moves_queue {
            self.endpoint.flush(); // weaken: deliver
        }
        if self.serves_requests && self.endpoint.receiving.reader.is_wanted() {
            self.endpoint.serve_reads(); // weaken: left-read
        }
    }
}

impl Endpoint {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn reading<'a>(&'a self, reader: RoleGuard<'a, Reader>, serves_requests: bool) -> Reading<'a> {
        let wakers = Wakers::default();
        let after = AfterReading { endpoint: self, has_freed: false, moves_queue: false, serves_requests, wakers };
        Reading { reader, after }
    }

    /// The reader role, if it is free or becomes so within a moment.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn read(&self) -> Option<Reading<'_>> {
        let reader = self.receiving.reader.take_soon();
        if cfg!(loom) && reader.is_none() {
            // The caller will try again, and loom lets the holder finish only if it is told to.
            thread::yield_now();
        }
        Some(self.reading(reader?, true))
    }

    /// The reader role if it is free, unless that is a region's job.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn read_for_answers(&self) -> Option<Reading<'_>> {
        if self.is(Status::SERVED) { None } else { Some(self.reading(self.receiving.reader.try_take()?, true)) }
    }

    /// The reader role of an end that no region serves, unless this thread has it. Whoever else
    /// has it runs no user's code, so the wait is short.
    #[inline]
    pub(super) fn read_patiently(&self) -> Option<Reading<'_>> {
        if self.is(Status::SERVED) { None } else { Some(self.reading(self.receiving.reader.take_patiently()?, true)) }
    }

    pub(super) fn is_read_here(&self) -> bool {
        self.receiving.reader.is_held_here()
    }

    /// Has the ring read for those who rely on that: by this thread, or by the one that is reading.
    pub(super) fn request_read(&self) {
        let mut frames = 0;
        self.receiving.reader.delegate(|reader| self.reading(reader, false).catch_up(&mut frames));
    }

    #[cold]
    pub(super) fn serve_reads(&self) {
        let mut frames = 0;
        self.receiving.reader.serve(|reader| self.reading(reader, false).catch_up(&mut frames));
    }

    /// Has one more read follow the one that this thread is doing for others.
    pub(super) fn read_again(&self) {
        self.receiving.reader.request_again();
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn notify_room(&self) {
        if !self.inward.room.is_polled() {
            self.wake_peer_for_room();
        }
    }

    #[inline(never)]
    pub(super) fn wake_peer_for_room(&self) {
        if self.inward.room.notify()
            && let Some(peer) = self.peer()
        {
            peer.flush();
        }
    }

    /// Lets the incoming ring give back the memory of a burst.
    #[cold]
    pub(super) fn shrink_inward(&self) {
        if let Some(mut reading) = self.read_for_answers() {
            reading.shrink();
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn is_stalled(&self) -> bool {
        self.transport.is_some() && self.is(Status::STALLED)
    }

    /// Whether a frame is for whoever takes this end's calls.
    #[inline]
    pub(crate) fn is_for_receiver(&self, kind: Kind) -> bool {
        match kind {
            Kind::OneWay | Kind::Request | Kind::Abort | Kind::Spawn => true,
            Kind::Reply | Kind::Refusal => self.is(Status::RAW),
            Kind::Hello => self.is(Status::FORWARDING) && self.schema.get().is_none(),
            _ => false,
        }
    }

    /// Makes handles of their descriptions, if they come from another process.
    #[inline]
    fn import(
        &self,
        kind: Kind,
        lines: &[[u8; LINE]],
        handles: &mut Handles,
        is_fast: bool,
    ) -> Result<Imported, Error> {
        match self.transport.as_ref().filter(|_| !lines.is_empty()) {
            Some(transport) => transport.import(lines, Import { kind, is_fast, is_cut: self.is(Status::CUT) }, handles),
            None => Ok(Imported::Whole),
        }
    }

    /// Looks at a frame before anyone else does: imports its handles, counts it and taps it.
    #[inline(never)]
    fn inspect(
        &self,
        header: Header,
        frame: &[u8],
        lines: &[[u8; LINE]],
        handles: &mut Handles,
    ) -> Result<Imported, Error> {
        let imported = self.import(header.kind, lines, handles, false)?;
        if let Imported::Later(_) = imported {
            return Ok(imported);
        }
        match header.kind {
            Kind::Request => self.count(Credit::receive_request)?,
            Kind::Reply | Kind::Refusal if self.is(Status::RAW) => self.count(Credit::receive_answer)?,
            _ => {}
        }
        if self.is(Status::TAPPED) && header.kind.is_op() {
            self.tap("receive", Frame { header, bytes: frame, handles });
        }
        Ok(imported)
    }

    /// Deals with a frame that the present reader does not want. Says whether it went to the inbox.
    #[inline(never)]
    fn absorb(&self, frame: Frame<'_>, inbox: &mut Inbox<Packet>, after: &mut AfterReading<'_>) -> Result<bool, Error> {
        let header = frame.header;
        match header.kind {
            Kind::Close => after.end(cause_of_close(header.vec_idx, frame.payload())),
            _ if self.is(Status::CLOSED) => {}
            Kind::Spawn if self.takes_offer_early(header.vec_idx, inbox.is_empty()) => self.keep_offer(frame)?,
            kind if self.is_for_receiver(kind) && self.is(Status::REFUSING) => self.turn_away(kind, header.tag),
            kind if self.is_for_receiver(kind) => {
                let bytes = slot_len(frame.bytes.len(), frame.handles.len());
                inbox.push(Packet::of(frame), bytes);
                let is_distrusted = self.is(Status::COUNTED) && !self.is(Status::RAW);
                if is_distrusted && inbox.is_overfull(self.config, self.is_abandoned()) {
                    return Err(Error::Protocol("the peer goes on sending while the ring is on hold"));
                }
                self.gather_receiver(&mut after.wakers);
                return Ok(true);
            }
            Kind::Reply | Kind::Refusal => {
                let delivered = self.deliver(Packet::of(frame), false)?;
                after.wakers.push(delivered.caller);
                after.moves_queue |= delivered.moves_queue;
            }
            Kind::Hello => self.hear_hello(frame.payload())?,
            _ => return Err(Error::Protocol("a frame of this kind does not belong in a ring")),
        }
        Ok(false)
    }
}

impl<'a> Reading<'a> {
    #[inline]
    pub(crate) fn endpoint(&self) -> &'a Endpoint {
        self.after.endpoint
    }

    /// Whether the ring has something to read.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn is_ready(&self) -> bool {
        self.reader.consumer.is_ready() && !self.endpoint().is_stalled()
    }

    /// Whether the ring has something to read, or the channel has ended.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn has_news(&self) -> bool {
        let endpoint = self.endpoint();
        self.is_ready() || endpoint.is(Status::OVER) && (!endpoint.is_stalled() || endpoint.has_ended())
    }

    /// Whether frames wait in the inbox. They come before those in the ring.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn has_stored(&self) -> bool {
        !self.reader.inbox.is_empty()
    }

    pub(super) fn stored(&self) -> impl Iterator<Item = &Packet> {
        self.reader.inbox.iter()
    }

    /// Takes the first frame in the inbox that is `wanted`.
    pub(super) fn unstore(&mut self, wanted: impl Fn(Header) -> bool) -> Option<Packet> {
        let packet = self.reader.inbox.take_first(|packet| wanted(packet.header()))?;
        if !self.has_stored() {
            self.reader.consumer.release_hold();
            self.after.has_freed = true;
        }
        Some(packet)
    }

    /// Says whether the peer is sending without waiting for answers.
    #[inline]
    pub(crate) fn set_streaming(&mut self, is_streaming: bool) {
        self.reader.consumer.set_streaming(is_streaming);
    }

    #[inline]
    pub(crate) fn is_streaming(&self) -> bool {
        self.reader.consumer.is_streaming()
    }

    /// Whether it is time to give up the role, so that those who were served are woken.
    pub(super) fn has_many_to_wake(&self) -> bool {
        self.after.wakers.is_full()
    }

    /// Tells the peer of freed room now. A reader that runs handlers cannot leave that until it has finished.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn notify_room(&mut self) {
        self.after.has_freed = false;
        self.endpoint().notify_room();
    }

    /// Whether giving up the role will make more frames come, at once and on this thread.
    pub(super) fn has_freed_room(&self) -> bool {
        self.after.has_freed
    }

    /// Likewise, whether it will send requests that waited for a place.
    pub(super) fn has_freed_places(&self) -> bool {
        self.after.moves_queue
    }

    /// Moves the queue on, and wakes those whom the reading has served. A reader that runs handlers
    /// cannot leave that until it has finished.
    pub(crate) fn wake_served(&mut self) {
        if std::mem::take(&mut self.after.moves_queue) {
            self.endpoint().flush(); // weaken: served
        }
        self.after.wakers.wake_all();
    }

    pub(super) fn collect_loan(&mut self) {
        self.after.has_freed |= self.reader.consumer.collect_loan();
    }

    pub(super) fn shrink(&mut self) {
        if let Some(peer) = self.endpoint().peer() {
            peer.shrink_ring();
            self.reader.consumer.follow_jumps();
        }
    }

    /// Has `waker` woken at the next frame, if this thread can watch the doorbell. Look again afterwards.
    pub(super) fn watch(&self, waker: &Waker) -> bool {
        let endpoint = self.endpoint();
        // No doorbell rings at the end of a stall.
        let can = !endpoint.is_stalled() && endpoint.transport.as_ref().is_some_and(|transport| transport.watch(waker));
        if can {
            endpoint.inward.frames.watch();
        }
        can
    }

    /// The fast path: lends the next frame to `take`, if it is `wanted` and needs no decision.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn take_fast<const HANDLES: bool, R>(
        &mut self,
        wanted: impl FnOnce(&Header) -> bool,
        take: impl FnOnce(Frame<'_>) -> R,
    ) -> Option<R> {
        let endpoint = self.after.endpoint;
        if endpoint.is(Status::SLOW_TO_READ) {
            return None;
        }
        let Reader { consumer, handles, .. } = &mut *self.reader;
        let (slot, header) = consumer.pop_fast::<HANDLES, _>(
            handles,
            #[cfg_attr(not(debug_assertions), inline(always))]
            |bytes| match Header::read(bytes, Abi::HOST) {
                Ok(header) if wanted(&header) => Some(header),
                _ => None,
            },
        )?;
        self.after.has_freed = true;
        if !HANDLES {
            endpoint.receiving.note_read(header.kind, slot.frame().len());
            return Some(take(Frame { header, bytes: slot.frame(), handles }));
        }
        let handles = ClearOnDrop(handles);
        match endpoint.import(header.kind, slot.lines(), handles.0, true) {
            Ok(Imported::Whole) => {
                endpoint.receiving.note_read(header.kind, slot.frame().len());
                return Some(take(Frame { header, bytes: slot.frame(), handles: handles.0 }));
            }
            Ok(_) => slot.put_back(),
            Err(error) => endpoint.close_with(error),
        }
        None
    }

    /// Takes one frame from the ring, and gives it to `take` if it is `wanted`.
    #[inline]
    pub(crate) fn step<R>(
        &mut self,
        wanted: impl Fn(&Header) -> bool,
        take: impl FnOnce(Arrival<'_, 'a>) -> R,
    ) -> Step<R> {
        let endpoint = self.after.endpoint;
        if endpoint.is(Status::ENDED | Status::STALLED) {
            return Step::Empty;
        }
        // Read before the ring is, so that no frame which came before the cut is missed.
        let is_cut = endpoint.is(Status::CUT);
        let Reader { consumer, handles, inbox, .. } = &mut *self.reader;
        let detour = match consumer.pop(handles) {
            Ok(None) if !is_cut => return Step::Empty,
            Ok(None) => {
                self.after.end(endpoint.cause_of_cut());
                return Step::Other;
            }
            Ok(Some(mut slot)) => 'frame: {
                self.after.has_freed = true;
                let handles = ClearOnDrop(handles);
                let header = match Header::read(slot.frame(), Abi::HOST) {
                    Ok(header) => header,
                    Err(error) => break 'frame Detour::Failure(error.into()),
                };
                if !slot.lines().is_empty() || endpoint.is(Status::COUNTED | Status::TAPPED) {
                    match endpoint.inspect(header, slot.frame(), slot.lines(), handles.0) {
                        Ok(Imported::Whole) => {}
                        Ok(Imported::Later(pause)) => {
                            slot.put_back();
                            break 'frame Detour::Stall(pause);
                        }
                        Ok(Imported::Partly) if header.kind == Kind::Request => {
                            endpoint.refuse(header.tag, Refusal::Short);
                            return Step::Other;
                        }
                        Ok(Imported::Partly) => break 'frame Detour::LostAnswer(header.tag),
                        Err(error) => break 'frame Detour::Failure(error),
                    }
                }
                endpoint.receiving.note_read(header.kind, slot.frame().len());
                if wanted(&header) {
                    return Step::Taken(take(Arrival(Source::Ring { header, slot, handles, endpoint })));
                }
                let frame = Frame { header, bytes: slot.frame(), handles: handles.0 };
                match endpoint.absorb(frame, inbox, &mut self.after) {
                    Ok(true) => slot.hold(),
                    Ok(false) => {}
                    Err(error) => break 'frame Detour::Failure(error),
                }
                return Step::Other;
            }
            Err(error) => Detour::Failure(error),
        };
        match self.take_detour(detour, &wanted) {
            Step::Taken(packet) => Step::Taken(take(Arrival::stored(packet))),
            Step::Other => Step::Other,
            Step::Empty => Step::Empty,
        }
    }

    /// Gives a frame that does not come from the ring's head, if there is one and it is `wanted`.
    #[cold]
    fn take_detour(&mut self, detour: Detour, wanted: &dyn Fn(&Header) -> bool) -> Step<Packet> {
        let endpoint = self.endpoint();
        let mut packet = match detour {
            Detour::Failure(error) => {
                endpoint.close_with(error);
                return Step::Other;
            }
            Detour::Stall(pause) => {
                // Aborts that are behind the frame which has to wait come first.
                let Reader { consumer, searched, .. } = &mut *self.reader;
                let abort =
                    |frame: &[u8]| Header::read(frame, Abi::HOST).ok().filter(|header| header.kind == Kind::Abort);
                let Some(abort) = consumer.look_ahead(searched, abort) else {
                    endpoint.stall(pause);
                    return Step::Empty;
                };
                Packet::control(Kind::Abort, 0, abort.tag, &[])
            }
            Detour::LostAnswer(tag) => Packet::control(Kind::Refusal, Refusal::Short as u8, tag, &[]),
        };
        if wanted(&packet.header()) {
            return Step::Taken(packet);
        }
        if let Err(error) = endpoint.absorb(packet.frame(), &mut self.reader.inbox, &mut self.after) {
            endpoint.close_with(error);
        }
        Step::Other
    }

    /// Reads one frame and takes nothing: answers are delivered, and calls are stored. Says whether there was one.
    #[inline(never)]
    pub(super) fn pass(&mut self) -> bool {
        !matches!(self.step(|_| false, |_| ()), Step::Empty)
    }
}
