//! One channel of a link: its local end, its credit, and its closing.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Waker;
use std::time::Instant;

use udi_core::frame::{Header, Kind, MAX_HANDLES};
use udi_core::{Abi, mei};

use super::decoder::{CONTEXT, Decoder, STARVED};
use super::encoder::Encoder;
use super::pieces::{Assembly, Unsent};
use super::places::Sort;
use super::session::Terms;
use crate::buf::{Budget, Buf};
use crate::endpoint::{
    CallContext, Channel, Destination, Endpoint, Frame, Handle, Handles, LooseEnd, Packet, buffer_bytes, contents,
    is_envelope,
};
use crate::error::Error;
use crate::forward::{Appetite, Forwarder, Outlet, Pumped};
use crate::protocol::{Window, cause_of_close, close_reason};
use crate::runtime::ready::{PartWaker, ReadyQueue};
use crate::sys::fork::OnFork;

/// A channel that has just been woken takes no new frame after this many bytes, and sends no
/// pieces, until the others that were woken have had their turn.
const FIRST_TURN: usize = 2 << 10;

/// A stream gets no credit while its reader is further behind than this many bytes of its ring.
const STREAM_BACKLOG: u64 = 128 << 10;

/// Whether a frame takes credit. Answers never do, so they can always be sent.
fn is_new_work(kind: Kind, terms: &Terms) -> bool {
    matches!(kind, Kind::OneWay | Kind::Request | Kind::Spawn) || kind == Kind::Abort && !terms.is_extended
}

pub(super) struct LinkChannel {
    id: u32,
    pub(super) sort: Sort,
    forwarder: Forwarder,
    part: Arc<PartWaker<u32>>,
    waker: Waker,
    outgoing: Outgoing,
    window: Window,
    assembly: Option<Box<Assembly>>,
    /// That of the peer's next call.
    pub(super) context: Option<Box<CallContext>>,
    /// Where aborts need no credit, each request allows one.
    aborts_allowed: usize,
    budget: Arc<Budget>,
    has_hello: bool,
    has_sent_close: bool,
    has_received_close: bool,
    /// Whether it is in the session's queue of channels that have had a turn and need more.
    pub(super) is_unfinished: bool,
    /// Set once the link runs, which it then does in no forked child.
    on_fork: Option<OnFork>,
}

#[derive(Default)]
struct Outgoing {
    /// What this side may still send. New work goes while it is above 0.
    credit: i64,
    has_had_credit: bool,
    has_sent_hello: bool,
    /// Whether the peer has yet to be told that its grant found no credit left.
    was_starved: bool,
    unsent: Unsent,
    /// A frame that has more ends than the peer has places. No other passes it.
    parked: Option<Packet>,
}

/// A record from the peer, but for its handles.
pub(super) struct Arrival<'a> {
    pub(super) header: Header,
    pub(super) frame: &'a [u8],
    pub(super) cost: usize,
    /// The numbers of the buffers whose contents follow in pieces.
    pub(super) unfilled: VecDeque<usize>,
    pub(super) time: Instant,
}

/// Gives numbers to the ends that are sent.
pub(super) trait Places {
    /// Whether a frame with these handles should go now.
    fn suffice_for(&self, handles: &Handles) -> bool;
    /// Gives no number if the end has been refused.
    fn open(&mut self, end: LooseEnd) -> Result<(Sort, Option<u32>), Error>;
}

/// How a channel's turn to send has ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Turn {
    /// Its waker is woken when there is more.
    Done,
    Unfinished,
    /// It waits for places.
    Parked,
}

/// A frame in the ABI `to`. If it is an envelope, its contents in `handles` are converted too.
fn translate<'a>(
    endpoint: &Endpoint,
    header: Header,
    frame: &'a [u8],
    handles: &mut Handles,
    from: Abi,
    to: Abi,
) -> Result<Cow<'a, [u8]>, Error> {
    if from == to {
        return Ok(frame.into());
    }
    if !header.kind.is_op() {
        return Ok(Encoder::control_frame(to, header, &frame[Header::size(from)..]).into());
    }
    let schema = endpoint
        .any_schema()
        .ok_or(Error::Invalid("a channel needs a type in this process to cross to another ABI"))?;
    if is_envelope(header, frame.len(), handles.len(), from)
        && let Some(whole) = contents(handles)
    {
        *whole = Buf::from(&*mei::convert(schema.meta, whole, from, to)?);
        return Ok(Encoder::control_frame(to, header, &[]).into());
    }
    Ok(mei::convert(schema.meta, frame, from, to)?)
}

impl LinkChannel {
    /// Every channel but the first has a handshake of its own.
    pub(super) fn new(id: u32, end: LooseEnd, terms: &Terms, ready: &Arc<ReadyQueue<u32>>) -> Result<Box<Self>, Error> {
        let sort = Sort::of(end.endpoint(), terms);
        let new_window = if sort == Sort::Stream { Window::for_stream } else { Window::new };
        let mut forwarder = Forwarder::new(end, id != 0)?;
        let destination =
            Destination { max_buffer: terms.peer_max_buffer, is_link: true, is_extended: terms.is_extended };
        forwarder.limit_peer(destination, terms.options.config.max_in_flight);
        let (part, waker) = PartWaker::new(id, ready);
        waker.wake_by_ref();
        Ok(Box::new(Self {
            id,
            sort,
            forwarder,
            part,
            waker,
            outgoing: Outgoing::default(),
            window: new_window(terms.options.max_buffered),
            assembly: None,
            context: None,
            aborts_allowed: 0,
            budget: Budget::new(terms.options.max_buffered),
            has_hello: id == 0,
            has_sent_close: false,
            has_received_close: false,
            is_unfinished: false,
            on_fork: None,
        }))
    }

    pub(super) fn close(&self, cause: Error) {
        self.forwarder.endpoint().close_with(cause);
        self.wake();
    }

    pub(super) fn wake(&self) {
        self.waker.wake_by_ref();
    }

    pub(super) fn channel(&self) -> &Channel {
        self.forwarder.channel()
    }

    /// Whether the channel's number is free again.
    pub(super) fn is_done(&self) -> bool {
        self.has_sent_close && self.has_received_close
    }

    /// Whether it will be done without any help from the programs at its ends.
    pub(super) fn is_closing(&self) -> bool {
        // A channel's first credit comes by itself, and a stream's only once the peer's program has taken it.
        let may_lack_credit = self.outgoing.has_had_credit || self.sort == Sort::Stream;
        let is_held_up = self.outgoing.parked.is_some() || may_lack_credit && self.outgoing.credit <= 0;
        self.has_sent_close || self.has_received_close || self.channel().is_closed() && !is_held_up
    }

    /// Takes a record from the peer. An error breaks the link; a fault in the call closes only this channel.
    pub(super) fn receive(&mut self, arrival: Arrival<'_>, handles: &mut Handles, terms: &Terms) -> Result<(), Error> {
        let header = arrival.header;
        if self.has_received_close {
            return Err(Error::Protocol("a frame follows its channel's close"));
        }
        match header.kind {
            // Nothing would count them.
            Kind::Hello | Kind::Refusal if !handles.is_empty() => {
                return Err(Error::Protocol("a handshake or a refusal has handles"));
            }
            Kind::Credit => {
                self.outgoing.was_starved |=
                    terms.is_extended && self.outgoing.has_had_credit && self.outgoing.credit <= 0;
                self.outgoing.credit = self.outgoing.credit.saturating_add(header.tag.into());
                self.outgoing.has_had_credit = true;
                self.wake();
                return Ok(());
            }
            Kind::Close => self.assembly = None,
            _ if self.assembly.is_some() => return Err(Error::Protocol("a frame comes among its channel's pieces")),
            Kind::Hello if std::mem::replace(&mut self.has_hello, true) => {
                return Err(Error::Protocol("a channel has a second handshake"));
            }
            kind if is_new_work(kind, terms) => self.admit(&arrival, handles)?,
            Kind::Abort if self.aborts_allowed == 0 || !handles.is_empty() => return Ok(()),
            Kind::Abort => self.aborts_allowed -= 1,
            _ => {}
        }
        if arrival.unfilled.is_empty() || header.kind == Kind::Close {
            self.deliver(header, arrival.frame, handles, terms.abi);
        } else {
            let assembly = Assembly::new(header, arrival.frame, std::mem::take(handles), arrival.unfilled);
            self.assembly = Some(Box::new(assembly));
        }
        Ok(())
    }

    /// The fast path for a stream: takes the items without handles that come next in `decoder`, from where they lie.
    pub(super) fn receive_items(&mut self, decoder: &mut Decoder, time: Instant) -> Result<(), Error> {
        if self.sort != Sort::Stream || self.has_received_close || self.assembly.is_some() {
            return Ok(());
        }
        let endpoint = self.forwarder.endpoint();
        let mut handles = Handles::new();
        while let Some((header, bytes)) = decoder.peek_plain_call(self.id).filter(|_| self.window.has_allowance())
            && let Some(Ok(())) = endpoint.send_fast(header, &mut Frame { header, bytes, handles: &mut handles })
        {
            self.window.admit(decoder.skip_record(header), time)?;
        }
        if self.window.is_due() {
            self.wake();
        }
        Ok(())
    }

    /// The peer had no credit left when a grant came.
    pub(super) fn note_starved(&mut self, time: Instant) {
        self.window.note_starved(time);
        if self.window.is_due() {
            self.wake();
        }
    }

    /// Takes bytes of a piece from the peer.
    pub(super) fn receive_piece(&mut self, bytes: &[u8], time: Instant, abi: Abi) -> Result<(), Error> {
        self.window.note_arrival(time);
        let mut assembly = self.assembly.take().ok_or(Error::Protocol("a piece belongs to no record"))?;
        if assembly.fill(bytes)? {
            self.deliver(assembly.header, &assembly.frame, &mut assembly.handles, abi);
        } else {
            self.assembly = Some(assembly);
        }
        Ok(())
    }

    fn deliver(&mut self, header: Header, frame: &[u8], handles: &mut Handles, abi: Abi) {
        let delivered =
            translate(self.forwarder.endpoint(), header, frame, handles, abi, Abi::HOST).and_then(|bytes| {
                if abi != Abi::HOST
                    && is_envelope(header, frame.len(), handles.len(), abi)
                    && let Some(converted) = contents(handles).filter(|_| header.kind != Kind::Reply)
                {
                    // It takes the place of the buffer that was counted.
                    self.budget.charge(converted);
                }
                let mut frame = Frame { header, bytes: &bytes, handles };
                if let Some(context) =
                    self.context.take().filter(|_| matches!(header.kind, Kind::OneWay | Kind::Request))
                {
                    context.attach_to(&mut frame);
                }
                self.has_received_close = header.kind == Kind::Close;
                if self.has_received_close {
                    self.outgoing = Outgoing::default();
                    return Err(cause_of_close(header.vec_idx, frame.payload()));
                }
                self.forwarder.pass_or_refuse(frame, &self.waker)
            });
        delivered.unwrap_or_else(|cause| self.close(cause));
    }

    fn admit(&mut self, arrival: &Arrival<'_>, handles: &mut Handles) -> Result<(), Error> {
        self.window.admit(arrival.cost, arrival.time)?;
        if self.window.is_due() {
            self.wake();
        }
        if arrival.header.kind == Kind::Request {
            // An abort can cross its answer, so there may be more of them than requests in flight.
            self.aborts_allowed = (self.aborts_allowed + 1).min(2 * self.forwarder.endpoint().config.max_in_flight);
        }
        for handle in handles {
            if let Some(Handle::Buf(buf)) = handle {
                self.budget.charge(buf);
            }
        }
        Ok(())
    }

    /// Encodes what is due: pieces, frames, credit and the close.
    pub(super) fn send(&mut self, encoder: &mut Encoder, terms: &Terms, places: &mut impl Places) -> Turn {
        self.part.is_queued.reset();
        if self.has_sent_close {
            return Turn::Done;
        }
        if self.on_fork.is_none() {
            self.on_fork = self.forwarder.endpoint().peer().map(Endpoint::disown_on_fork);
        }
        if std::mem::take(&mut self.outgoing.was_starved) {
            encoder.control(self.id, Kind::Ping, STARVED, 0, &[]);
        }
        let stop_at = (!self.is_unfinished).then(|| encoder.len() + FIRST_TURN);
        let mut wire = Wire { id: self.id, outgoing: &mut self.outgoing, encoder, terms, places, stop_at };
        match wire.resume(self.forwarder.endpoint()).and_then(|()| self.forwarder.pump_into(&mut wire, &self.waker)) {
            Ok(pumped) => {
                self.grant(encoder, terms.abi);
                match pumped {
                    _ if self.outgoing.parked.is_some() => Turn::Parked,
                    Pumped::Armed => Turn::Done,
                    Pumped::Unfinished => Turn::Unfinished,
                }
            }
            Err(cause) => {
                let (detail, text) = close_reason(&cause, 128);
                encoder.control(self.id, Kind::Close, detail, 0, text.as_bytes());
                self.has_sent_close = true;
                self.forwarder.endpoint().close_with(cause);
                Turn::Done
            }
        }
    }

    fn has_room(&mut self) -> bool {
        match self.sort {
            Sort::Channel => self.forwarder.has_room(&self.waker),
            Sort::Stream => self.forwarder.endpoint().is_read_to_within(STREAM_BACKLOG, &self.waker),
        }
    }

    /// Gives credit back once the local end has room, and its buffers are within their limit.
    fn grant(&mut self, encoder: &mut Encoder, abi: Abi) {
        // Frames cannot be converted until the local end has a type. Its hello then wakes this channel.
        // A stream always waits for that, so the peer can fill only those that the program has taken.
        if !self.window.is_due()
            || self.sort == Sort::Stream && !self.outgoing.has_sent_hello
            || abi != Abi::HOST && self.forwarder.endpoint().any_schema().is_none()
            || !self.budget.allows(0, Some(&self.waker))
            || !self.has_room()
        {
            return;
        }
        encoder.control(self.id, Kind::Credit, 0, self.window.grant(Instant::now()), &[]);
    }
}

/// One channel's share of the link's output.
struct Wire<'a, P> {
    id: u32,
    outgoing: &'a mut Outgoing,
    encoder: &'a mut Encoder,
    terms: &'a Terms,
    places: &'a mut P,
    /// For a first turn, the encoder's length at which it ends.
    stop_at: Option<usize>,
}

impl<P: Places> Wire<'_, P> {
    fn send_pieces(&mut self) {
        if self.stop_at.is_none() {
            self.outgoing.unsent.send(self.id, self.encoder);
        }
    }

    fn check_buffers(&self, handles: &Handles) -> Result<(), Error> {
        let size = buffer_bytes(handles);
        let limit = self.terms.peer_max_buffer;
        if size > limit { Err(Error::TooLarge { size, limit }) } else { Ok(()) }
    }

    /// Goes on with the frame at which the last turn stopped.
    fn resume(&mut self, from: &Endpoint) -> Result<(), Error> {
        if let Some(mut packet) = self.outgoing.parked.take() {
            self.take(from, packet.frame())?;
        }
        self.send_pieces();
        Ok(())
    }
}

impl<P: Places> Outlet for Wire<'_, P> {
    fn appetite(&mut self, _from: &Endpoint) -> Appetite {
        let is_turn_over = !self.encoder.has_room() || self.stop_at.is_some_and(|len| self.encoder.len() >= len);
        if is_turn_over || !self.outgoing.unsent.is_empty() || self.outgoing.parked.is_some() {
            Appetite::Nothing
        } else if self.outgoing.credit > 0 {
            Appetite::Everything
        } else if self.terms.is_extended && self.outgoing.has_had_credit {
            Appetite::NoNewWork
        } else {
            Appetite::Answers
        }
    }

    #[inline]
    fn take(&mut self, from: &Endpoint, frame: Frame<'_>) -> Result<(), Error> {
        let fits = frame.bytes.len() <= self.terms.options.config.capacity / 2;
        if !(fits && frame.header.kind.is_op() && frame.handles.is_empty() && self.terms.abi == Abi::HOST) {
            return self.take_slow(from, frame);
        }
        let cost = self.encoder.frame(self.id, frame.bytes, 0);
        if frame.header.kind != Kind::Reply {
            self.outgoing.credit -= cost as i64;
        }
        Ok(())
    }
}

impl<P: Places> Wire<'_, P> {
    #[inline(never)]
    fn take_slow(&mut self, from: &Endpoint, mut frame: Frame<'_>) -> Result<(), Error> {
        let capacity = self.terms.options.config.capacity;
        // An end that was sent over the link can have larger slots than that allows.
        if self.terms.is_extended && frame.bytes.len() > capacity / 2 && frame.header.kind.is_op() {
            if frame.handles.len() == MAX_HANDLES {
                return Err(Error::TooLarge { size: frame.bytes.len(), limit: capacity / 2 });
            }
            return self.take(from, Packet::envelope(frame.header, frame.bytes.len(), &mut frame)?.frame());
        }
        if frame.is_envelope() && !self.terms.is_extended {
            return Err(Error::TooLarge { size: frame.whole().len(), limit: capacity / 2 });
        }
        // It is refused before it could be parked, when nobody could answer for it any more.
        self.check_buffers(frame.handles)?;
        if !frame.handles.is_empty() && !self.places.suffice_for(frame.handles) {
            self.outgoing.parked = Some(Packet::of(frame));
            return Ok(());
        }
        let context = CallContext::take_from(frame.handles).filter(|_| self.terms.is_extended);
        let preserved = (!frame.handles.is_empty())
            .then(|| from.preserved(frame.header, frame.whole().get(8..).unwrap_or_default()));
        let bytes = translate(from, frame.header, frame.bytes, frame.handles, Abi::HOST, self.terms.abi)?;
        self.check_buffers(frame.handles)?;
        if let Some(context) = context {
            self.encoder.control(self.id, Kind::Ping, CONTEXT, 0, &context.to_bytes());
        }
        let unsent = self.terms.is_extended.then_some(&mut self.outgoing.unsent);
        let cost =
            self.encoder.record(self.id, &bytes, frame.handles, preserved, unsent, |end| self.places.open(end))?;
        self.outgoing.has_sent_hello |= frame.header.kind == Kind::Hello;
        if is_new_work(frame.header.kind, self.terms) {
            self.outgoing.credit -= cost as i64;
        }
        self.send_pieces();
        Ok(())
    }
}
