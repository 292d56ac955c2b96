//! Reading frames, and dealing with those that the reader is not looking for.

use std::collections::VecDeque;
use std::task::{Poll, Waker};

use udi_core::Abi;
use udi_core::frame::{FrameError, Header, Kind};

use super::{Frame, Handle, Handles, Packet, Port, Refusal, count, flag};
use crate::Error;
use crate::ring::{Consumer, LINE, slot_len};
use crate::sync::Guard;
use crate::sync::Ordering::Relaxed;
use crate::sync::Ordering::{AcqRel, Acquire};

pub(crate) struct Rx {
    pub(super) consumer: Consumer<Option<Handle>>,
    pub(super) handles: Handles,
    inbox: Inbox,
}

/// Calls that were moved out of the ring to get at the answers behind them. While there are any,
/// the ring is on hold, so they stay under two rings' worth.
#[derive(Default)]
struct Inbox {
    packets: VecDeque<Packet>,
    bytes: usize,
}

impl Rx {
    pub(super) fn new(consumer: Consumer<Option<Handle>>) -> Self {
        Self { consumer, handles: Vec::new(), inbox: Inbox::default() }
    }
}

/// What one look at the ring found.
pub(crate) enum Step<R> {
    Taken(R),
    /// A frame that the port dealt with itself, or the end of the channel.
    Other,
    Empty,
}

/// The right to read a port's ring.
pub(crate) struct Reading<'a> {
    pub(super) rx: Guard<'a, Rx>,
    /// Dropped after the lock.
    pub(super) after: SettleAfter<'a>,
}

pub(super) struct SettleAfter<'a> {
    pub(super) port: &'a Port,
    /// False in the settling loop itself, which looks at the flag on its own.
    pub(super) is_armed: bool,
}

impl Drop for SettleAfter<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.is_armed && self.port.has(flag::POKED) {
            self.port.settle();
        }
    }
}

/// Drops the handles that a reader did not take, also if it panics.
struct ClearAfter<'a>(&'a mut Handles);

impl Drop for ClearAfter<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if !self.0.is_empty() {
            self.0.clear();
        }
    }
}

impl Port {
    /// Waits for the right to read. Gives `None` if this thread is already reading.
    #[inline(always)]
    pub(crate) fn read(&self) -> Option<Reading<'_>> {
        Some(Reading { rx: self.rx.lock()?, after: SettleAfter { port: self, is_armed: true } })
    }

    pub(crate) fn is_read_here(&self) -> bool {
        self.rx.is_held_here()
    }

    /// Whether a frame is for whoever takes this port's calls.
    #[inline(always)]
    pub(crate) fn is_for_receiver(&self, kind: Kind) -> bool {
        match kind {
            Kind::OneWay | Kind::Request | Kind::Abort => true,
            Kind::Reply | Kind::Refusal => self.has(flag::RAW),
            Kind::Spawn => self.has(flag::CONDUIT),
            Kind::Hello => self.has(flag::CONDUIT) && self.side.schema.get().is_none(),
            _ => false,
        }
    }

    /// Looks at a frame before anyone else does: imports its handles, counts it and taps it.
    #[inline(never)]
    fn inspect(&self, header: Header, frame: &[u8], lines: &[[u8; LINE]], handles: &mut Handles) -> Result<(), Error> {
        if let Some(carrier) = &self.carrier {
            carrier.import(lines, header.kind == Kind::Reply, handles)?;
        }
        match header.kind {
            Kind::Request if self.has(flag::COUNTED) && self.owed.fetch_add(1, AcqRel) >= self.config.max_in_flight => {
                return Err(Error::Protocol("the peer has too many requests in flight"));
            }
            Kind::Reply | Kind::Refusal if self.has(flag::RAW) => {
                let answered = self.awaited.fetch_update(AcqRel, Acquire, |awaited| awaited.checked_sub(1));
                answered.map_err(|_| Error::Protocol("an answer matches no request"))?;
            }
            _ => {}
        }
        if self.has(flag::TAPPED) && header.kind.is_op() {
            self.tap("receive", frame);
        }
        Ok(())
    }

    /// Deals with a frame that the present reader does not want. Says whether to hold the ring.
    #[inline(never)]
    fn absorb(&self, frame: Frame<'_>, inbox: &mut Inbox) -> Result<bool, Error> {
        let header = frame.header;
        match header.kind {
            Kind::Close => self.end(super::life::cause_in(&frame)),
            _ if self.has(flag::CLOSED) => {}
            kind if self.is_for_receiver(kind) && self.has(flag::REFUSING) => self.turn_away(header),
            kind if self.is_for_receiver(kind) => {
                inbox.bytes += slot_len(frame.bytes.len(), frame.handles.len());
                let limit = 2 * self.config.capacity + LINE * self.config.max_in_flight;
                if inbox.bytes > limit && self.has(flag::COUNTED) && !self.has(flag::RAW) {
                    return Err(Error::Protocol("the peer goes on sending while the ring is on hold"));
                }
                inbox.packets.push_back(Packet::of(frame));
                self.set(flag::STORED);
                self.wake_receiver();
                return Ok(true);
            }
            Kind::Reply | Kind::Refusal => {
                let wakers = self.calls().answer(frame)?;
                wakers.into_iter().flatten().for_each(Waker::wake);
            }
            Kind::Spawn => self.keep_offer(frame)?,
            Kind::Hello => self.hear_hello(frame.payload())?,
            _ => return Err(Error::Protocol("a frame of this kind does not belong in a ring")),
        }
        Ok(false)
    }

    /// Turns down a call that nothing here can handle.
    pub(crate) fn turn_away(&self, header: Header) {
        if header.kind.is_op() {
            count(&self.counters.refused, 1);
        }
        if header.kind == Kind::Request {
            self.refuse(header.tag, Refusal::NotSupported);
        }
    }

    /// Deals with a call whose `vec_idx` has no handler. That is no fault of a newer peer's.
    #[cold]
    pub(crate) fn unknown_op(&self, header: Header) -> Result<(), FrameError> {
        if !self.peer_may_send(header.vec_idx) {
            return Err(FrameError::UnknownOp(header.vec_idx));
        }
        self.turn_away(header);
        Ok(())
    }

    /// Whether frames come from a link that runs on this thread, so that none can while it spins.
    #[inline(always)]
    pub(crate) fn is_fed_from_here(&self) -> bool {
        crate::sync::is_this_thread(self.peer.link_thread.load(Relaxed))
    }

    /// Waits for a call, and lends it to `take`. That gives `None` to pass over it.
    #[inline(always)]
    pub(crate) fn poll_call<R>(
        &self,
        waker: &Waker,
        mut take: impl FnMut(Frame<'_>) -> Result<Option<R>, Error>,
    ) -> Poll<Result<R, Error>> {
        let Some(mut rx) = self.read() else { return Poll::Ready(Err(Error::REENTERED)) };
        let mut is_armed = false;
        for _ in 0..4096 {
            match rx.next_call(&mut take) {
                Ok(Step::Taken(Some(call))) => return Poll::Ready(Ok(call)),
                Ok(Step::Taken(None) | Step::Other) => is_armed = false,
                Err(error) => return Poll::Ready(Err(error)),
                Ok(Step::Empty) if is_armed => return Poll::Pending,
                Ok(Step::Empty) if rx.spin() => {}
                Ok(Step::Empty) if !self.frame_patience.sleeps() => break,
                Ok(Step::Empty) => {
                    rx.arm(waker);
                    is_armed = true;
                }
            }
        }
        waker.wake_by_ref();
        Poll::Pending
    }
}

impl<'a> Reading<'a> {
    pub(crate) fn port(&self) -> &'a Port {
        self.after.port
    }

    #[inline(always)]
    pub(crate) fn is_ready(&self) -> bool {
        self.rx.consumer.is_ready()
    }

    /// Spins for a frame while that seems worth it, and says whether one came.
    #[inline(always)]
    pub(super) fn spin(&self) -> bool {
        !self.port().is_fed_from_here() && self.port().frame_patience.spin(1, || self.is_ready())
    }

    /// Says whether the peer is sending without waiting for answers.
    #[inline(always)]
    pub(crate) fn set_streaming(&mut self, is_streaming: bool) {
        self.rx.consumer.set_streaming(is_streaming);
    }

    /// The calls that this end has sent so far.
    #[inline(always)]
    pub(crate) fn sent(&self) -> u64 {
        self.port().counters.sent.load(Relaxed)
    }

    /// Has `waker` woken at the next frame or at the channel's end. Read again afterwards.
    pub(crate) fn arm(&mut self, waker: &Waker) {
        let port = self.after.port;
        let _earlier = port.rare.lock().receiver.replace(waker.clone());
        if !port.watch(waker) {
            port.listen(&port.inward.frames);
        }
    }

    /// Takes one frame from the ring, and lends it to `take` if it is `wanted`.
    #[inline(always)]
    pub(crate) fn step<R>(
        &mut self,
        wanted: impl FnOnce(&Header) -> bool,
        take: impl FnOnce(Frame<'_>) -> R,
    ) -> Step<R> {
        let port = self.after.port;
        let flags = port.flags.load(Acquire);
        let Rx { consumer, handles, inbox } = &mut *self.rx;
        if flags & flag::ENDED != 0 {
            return Step::Empty;
        }
        let failure = match consumer.pop(handles) {
            Ok(None) if flags & flag::CUT == 0 => return Step::Empty,
            Ok(None) => {
                port.end(port.cut_cause());
                return Step::Other;
            }
            Ok(Some(mut slot)) => 'frame: {
                let (handles, bytes) = (ClearAfter(handles), slot.frame());
                let header = match Header::read(bytes, Abi::HOST) {
                    Ok(header) => header,
                    Err(error) => break 'frame error.into(),
                };
                if (header.handles != 0 || flags & (flag::COUNTED | flag::TAPPED) != 0)
                    && let Err(error) = port.inspect(header, bytes, slot.lines(), handles.0)
                {
                    break 'frame error;
                }
                if header.kind.is_op() {
                    count(&port.counters.received, 1);
                    count(&port.counters.received_bytes, bytes.len());
                }
                let frame = Frame { header, bytes, handles: handles.0 };
                if wanted(&header) {
                    return Step::Taken(take(frame));
                }
                match port.absorb(frame, inbox) {
                    Ok(true) => slot.hold(),
                    Ok(false) => {}
                    Err(error) => break 'frame error,
                }
                return Step::Other;
            }
            Err(error) => error,
        };
        port.close_with(failure);
        Step::Other
    }

    /// Takes the next call and lends it to `take`, whose error closes the channel.
    ///
    /// Gives the cause once the channel has ended and all that came before is delivered.
    #[inline(always)]
    pub(crate) fn next_call<R>(&mut self, take: impl FnOnce(Frame<'_>) -> Result<R, Error>) -> Result<Step<R>, Error> {
        let port = self.after.port;
        let mut take = Some(take);
        let mut take = |frame: Frame<'_>| take.take().map_or(Err(Error::REENTERED), |take| take(frame));
        let step = match self.call_quickly(&mut take) {
            Some(taken) => Step::Taken(taken),
            None if !self.is_ready() && !self.has_stored() => Step::Empty,
            None => self.next_call_generally(&mut take)?,
        };
        match step {
            Step::Taken(Ok(call)) => Ok(Step::Taken(call)),
            Step::Taken(Err(error)) => {
                port.close_with(error.clone());
                Err(error)
            }
            Step::Other => Ok(Step::Other),
            Step::Empty => Ok(Step::Empty),
        }
    }

    #[inline(never)]
    fn next_call_generally<R>(&mut self, take: impl FnOnce(Frame<'_>) -> R) -> Result<Step<R>, Error> {
        let port = self.after.port;
        if port.has(flag::STORED | flag::CLOSED | flag::ENDED) {
            return Ok(Step::Taken(take(self.stored_call()?.frame())));
        }
        Ok(self.step(|header| port.is_for_receiver(header.kind), take))
    }

    #[cold]
    fn stored_call(&mut self) -> Result<Packet, Error> {
        let port = self.after.port;
        let packet = if port.has(flag::CLOSED) { None } else { self.unstore() };
        packet.ok_or_else(|| port.cause())
    }

    pub(super) fn unstore(&mut self) -> Option<Packet> {
        let Rx { consumer, inbox, .. } = &mut *self.rx;
        let packet = inbox.packets.pop_front()?;
        inbox.bytes -= slot_len(packet.bytes().len(), packet.handles.len());
        if inbox.packets.is_empty() {
            self.after.port.clear(flag::STORED);
            consumer.release_hold();
        }
        Some(packet)
    }

    /// Reads one frame and takes nothing: answers are delivered, and calls are stored.
    #[inline(never)]
    pub(crate) fn pass(&mut self) -> bool {
        !matches!(self.step(|_| false, |_| ()), Step::Empty)
    }

    pub(super) fn stored_requests(&self) -> usize {
        self.rx.inbox.packets.iter().filter(|packet| packet.header.kind == Kind::Request).count()
    }

    /// Whether the channel has ended, and no stored call is left to deliver before that.
    pub(crate) fn is_over(&self) -> bool {
        self.after.port.has(flag::CLOSED) || self.after.port.has(flag::ENDED) && self.rx.inbox.packets.is_empty()
    }

    /// Whether a call, or the channel's end, is waiting outside the ring.
    #[inline(always)]
    pub(crate) fn has_stored(&self) -> bool {
        self.after.port.has(flag::STORED | flag::CLOSED | flag::ENDED | flag::CUT)
    }
}
