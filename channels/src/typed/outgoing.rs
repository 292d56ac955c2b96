//! A typed call on its way into a slot or a packet.
//!
//! Users pay in build time for all that is generic here, once for each op. So only [`Args`] is, and
//! only over the types of the arguments. Slow paths see it as a `dyn Arguments`, and so do the fast
//! paths unless the arguments are [light](super::ops::is_light).

use std::any::Any;
use std::time::Instant;

use udi_core::Abi;
use udi_core::frame::{FrameError, Header, Keep, Kind, Size, Writer};
use udi_core::layout::{Code, Cursor};
use udi_core::wire::{Borrows, Wire};

use super::direct::{DirectCall, DirectEntry, Entered, Way};
use super::ops::{Op, decode, is_light};
use crate::endpoint::{CallContext, Direct, Endpoint, Handle, Handles, Inside, Nesting, Packet, Payload, is_tracing};
use crate::error::Error;

pub(super) const SPENT: Error = Error::Invalid("this call has already finished");
pub(super) const DEADLOCK: Error = Error::Invalid(
    "blocking here would wait for a handler, region or `read` that is further up this thread's stack; await in a task instead",
);

/// Builds a call's last object in the slot.
pub trait Fill {
    /// Whether there is such an object.
    const FILLS: bool;
    /// The object's length.
    fn bytes(&self) -> usize;
    /// Writes the object.
    fn fill(self, object: &mut [u8]);
}

/// The call's arguments are all there is.
pub struct NoFill;

impl Fill for NoFill {
    const FILLS: bool = false;

    fn bytes(&self) -> usize {
        0
    }

    fn fill(self, _object: &mut [u8]) {}
}

/// A length, and a closure that writes that many bytes.
pub struct Filler<F>(pub usize, pub F);

impl<F: FnOnce(&mut [u8])> Fill for Filler<F> {
    const FILLS: bool = true;

    #[inline]
    fn bytes(&self) -> usize {
        self.0
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn fill(self, object: &mut [u8]) {
        let _nesting = Nesting::enter(Inside::Closure, Direct::None);
        (self.1)(object);
    }
}

/// What the shared code has to know of an op that is sent.
#[derive(Clone, Copy)]
pub struct Facts {
    /// With tag 0.
    pub(super) header: Header,
    /// The length of a frame's fixed part.
    fixed: usize,
    may_carry_ends: bool,
    fills: bool,
    /// Whether a handler can take the arguments as they are.
    is_direct: bool,
    has_handler: bool,
    /// Whether the op has its own copy of the fast path, so that shared code need not try that.
    pub(super) is_light: bool,
}

impl Facts {
    pub(super) const fn of<O: Op, F: Fill>() -> Self {
        Self {
            header: O::HEADER,
            fixed: O::Args::LAYOUT.frame_size(),
            may_carry_ends: O::Args::LAYOUT.holds(Code::Channel),
            fills: F::FILLS,
            is_direct: !F::FILLS && O::Args::DIRECT,
            has_handler: O::HAS_HANDLER,
            is_light: is_light::<O::Args>(),
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn tagged(&self, tag: u32) -> Header {
        let mut header = self.header;
        header.tag = tag;
        header
    }

    /// Whether a one-way call may have a span to take along.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn is_traced(&self) -> bool {
        self.has_handler && is_tracing()
    }

    /// Whether the handler's region may be idle on this thread, and could take the arguments as they are.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn is_near(&self, endpoint: &Endpoint) -> bool {
        self.is_direct && endpoint.is_near(self.header.kind == Kind::Request)
    }
}

/// An op's arguments as the caller gave them, until they are written.
pub(super) struct Args<'a, W: Wire, F> {
    pub(super) view: Option<W::View<'a>>,
    fill: Option<F>,
}

/// [`Args`] of any type.
pub(super) trait Arguments<'a> {
    /// Adds what they need beyond the fixed part.
    fn measure(&self, size: &mut Size) -> Result<(), FrameError>;
    fn put(&mut self, writer: &mut Writer<'_>) -> Result<(), FrameError>;
    fn note_borrows(&self, borrows: &mut Borrows<'a>);
    /// Tries to give them straight to their handler. With no `tag`, its answer is given back.
    fn enter(&mut self, way: &Way<'_>, tag: Option<u32>) -> Entered;
}

impl<'a, W: Wire + 'static, F: Fill> Args<'a, W, F> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn new(view: W::View<'a>, fill: F) -> Self {
        Self { view: Some(view), fill: Some(fill) }
    }

    /// What is left once they have been sent.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn spent() -> Self {
        Self { view: None, fill: None }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn take(&mut self) -> Self {
        Self { view: self.view.take(), fill: self.fill.take() }
    }

    /// The call, for the code that all ops share.
    #[inline]
    pub(super) fn erase<'o>(
        &'o mut self,
        facts: &'static Facts,
        marshalled: &'o mut Option<Marshalled<'a>>,
    ) -> Outgoing<'o, 'a> {
        let fresh: Option<&mut dyn Arguments<'a>> = if self.view.is_some() { Some(self) } else { None };
        Outgoing { facts, fresh, marshalled, context: None }
    }

    /// Gives the arguments back, unless they have been sent.
    pub(super) fn recover(&mut self, marshalled: Option<Marshalled<'a>>) -> Option<W::View<'a>> {
        let Some(Marshalled { packet, mut borrows }) = marshalled else { return self.view.take() };
        let mut packet = packet?;
        let frame = packet.frame();
        borrows.set_frame(frame.whole());
        W::restore(decode::<W>(frame.bytes, frame.handles, &Keep::default()).ok()?, &mut borrows)
    }
}

impl<'a, W: Wire + 'static, F: Fill> Arguments<'a> for Args<'a, W, F> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn measure(&self, size: &mut Size) -> Result<(), FrameError> {
        let Some(view) = &self.view else { return Ok(()) };
        let measured = W::measure(view, size);
        if const { F::FILLS }
            && measured.is_ok()
            && let Some(fill) = &self.fill
        {
            return size.extend(fill.bytes());
        }
        measured
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn put(&mut self, writer: &mut Writer<'_>) -> Result<(), FrameError> {
        let Some(view) = self.view.take() else { return Err(FrameError::Truncated) };
        let put = W::put(view, writer, &mut const { Cursor::after_header(Abi::HOST) });
        if const { F::FILLS }
            && put.is_ok()
            && let Some(fill) = self.fill.take()
        {
            let object = writer.extend(fill.bytes())?;
            fill.fill(object);
        }
        put
    }

    fn note_borrows(&self, borrows: &mut Borrows<'a>) {
        if let Some(view) = &self.view {
            W::note_borrows(view, borrows);
        }
    }

    #[inline]
    fn enter(&mut self, way: &Way<'_>, tag: Option<u32>) -> Entered {
        let Some(DirectEntry::<W>(enter)) = way.stub.get() else { return Entered::No };
        let answer = enter(DirectCall { way, tag }, &mut self.view);
        if self.view.is_some() { Entered::No } else { Entered::Yes(answer) }
    }
}

/// Arguments as the caller gave them, for the fast paths. `A` is [`Args`] if they are
/// [light](super::ops::is_light), and else `dyn Arguments`.
pub(super) struct Fresh<'o, A: ?Sized> {
    pub(super) facts: &'static Facts,
    pub(super) args: &'o mut A,
}

impl<'a, A: Arguments<'a> + ?Sized> Fresh<'_, A> {
    /// The way for a direct call, given that it [`is_near`](Facts::is_near), if there may be one.
    #[inline]
    pub(super) fn direct_way<'e>(&self, endpoint: &'e Endpoint) -> Option<Way<'e>> {
        let mut size = Size::default();
        self.measure(&mut size).ok()?;
        Way::find(endpoint, self.facts.header.vec_idx, &size)
    }
}

impl<'a, A: Arguments<'a> + ?Sized> Payload for Fresh<'_, A> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn measure(&self, size: &mut Size) -> Result<(), FrameError> {
        *size = Size::fixed(self.facts.fixed);
        self.args.measure(size)
    }

    #[inline]
    fn may_carry_ends(&self) -> bool {
        self.facts.may_carry_ends
    }

    #[inline]
    fn may_leave_gaps(&self) -> bool {
        self.facts.fills
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn write(&mut self, header: Header, body: &mut [u8], handles: &mut dyn Any) -> Result<(), FrameError> {
        let mut writer = Writer::new(body, header, self.facts.fixed, handles)?;
        self.args.put(&mut writer)?;
        writer.finish()
    }
}

/// What is left of the arguments once they have been written to a packet.
pub(super) struct Marshalled<'a> {
    /// It is `None` while the endpoint's queue has it.
    packet: Option<Packet>,
    borrows: Borrows<'a>,
}

impl Marshalled<'_> {
    /// Takes back a packet that the endpoint has not sent.
    pub(super) fn unpack(this: &mut Option<Self>, packet: Packet) {
        if let Some(marshalled) = this {
            marshalled.packet = Some(packet);
        }
    }
}

/// A call of any op that has not gone out yet, or what is left of one that has.
pub(super) struct Outgoing<'o, 'a> {
    pub(super) facts: &'static Facts,
    /// The arguments, while they are as the caller gave them.
    fresh: Option<&'o mut dyn Arguments<'a>>,
    pub(super) marshalled: &'o mut Option<Marshalled<'a>>,
    /// What goes along with fresh arguments.
    context: Option<CallContext>,
}

impl<'o, 'a> Outgoing<'o, 'a> {
    /// For arguments that have not been written yet.
    #[inline]
    pub(super) fn new(
        facts: &'static Facts,
        args: &'o mut dyn Arguments<'a>,
        marshalled: &'o mut Option<Marshalled<'a>>,
    ) -> Self {
        Self { facts, fresh: Some(args), marshalled, context: None }
    }

    /// Gives a call that has not been written its context, if it needs one and has room for it.
    pub(super) fn add_context(&mut self, endpoint: &Endpoint, deadline: Option<Instant>) {
        let Some(context) = CallContext::new(deadline).filter(|_| self.is_fresh() && self.context.is_none()) else {
            return;
        };
        let mut size = Size::default();
        if self.measure(&mut size).is_ok() && endpoint.has_room_for_context(size.bytes, size.handles) {
            self.context = Some(context);
        }
    }

    #[inline]
    pub(super) fn is_fresh(&self) -> bool {
        self.fresh.is_some()
    }

    /// The call for the fast paths, which know of no context.
    #[inline]
    pub(super) fn fresh(&mut self) -> Option<Fresh<'_, dyn Arguments<'a> + 'o>> {
        if self.context.is_some() {
            return None;
        }
        Some(Fresh { facts: self.facts, args: self.fresh.as_deref_mut()? })
    }

    #[inline]
    pub(super) fn is_spent(&self) -> bool {
        !self.is_fresh() && self.packet().is_none()
    }

    #[inline]
    fn packet(&self) -> Option<&Packet> {
        self.marshalled.as_ref()?.packet.as_ref()
    }

    /// Tries to give a one-way call straight to its handler, and says whether it has.
    #[inline]
    pub(super) fn enter(&mut self, endpoint: &Endpoint) -> bool {
        let Some(call) = self.fresh().filter(|call| call.facts.is_near(endpoint)) else { return false };
        let Some(way) = call.direct_way(endpoint) else { return false };
        let Entered::Yes(_) = call.args.enter(&way, Some(0)) else { return false };
        self.fresh = None;
        true
    }

    /// Has `write` make a packet of the arguments, and remembers what they borrowed.
    fn marshal<E>(&mut self, write: impl FnOnce(&mut Self) -> Result<Packet, E>) -> Result<Packet, E> {
        let mut borrows = Borrows::default();
        if let Some(args) = &self.fresh {
            args.note_borrows(&mut borrows);
        }
        let packet = write(self)?;
        *self.marshalled = Some(Marshalled { packet: None, borrows });
        Ok(packet)
    }
}

impl Payload for Outgoing<'_, '_> {
    #[inline]
    fn measure(&self, size: &mut Size) -> Result<(), FrameError> {
        if let Some(args) = &self.fresh {
            *size = Size::fixed(self.facts.fixed);
            size.handles = usize::from(self.context.is_some());
            return args.measure(size);
        }
        *size = self.packet().ok_or(FrameError::Truncated)?.size()?;
        Ok(())
    }

    #[inline]
    fn may_carry_ends(&self) -> bool {
        self.facts.may_carry_ends
    }

    #[inline]
    fn may_leave_gaps(&self) -> bool {
        self.facts.fills
    }

    #[inline]
    fn write(&mut self, header: Header, body: &mut [u8], handles: &mut dyn Any) -> Result<(), FrameError> {
        if let Some(args) = self.fresh.take() {
            Fresh { facts: self.facts, args }.write(header, body, handles)?;
            if let Some(context) = self.context.take()
                && let Some(handles) = handles.downcast_mut::<Handles>()
            {
                handles.push(Some(Handle::Context(context)));
            }
            return Ok(());
        }
        let mut packet = self.pack(header, 0)?;
        packet.set_tag(header.tag);
        let written = packet.frame().write(header, body, handles);
        packet.recycle();
        written
    }

    fn pack(&mut self, header: Header, len: usize) -> Result<Packet, FrameError> {
        if self.is_fresh() {
            return self.marshal(|call| Packet::marshal(header, len, call));
        }
        self.marshalled.as_mut().and_then(|marshalled| marshalled.packet.take()).ok_or(FrameError::Truncated)
    }

    fn unpack(&mut self, packet: Packet) {
        Marshalled::unpack(self.marshalled, packet);
    }

    fn go_out_of_line(&mut self, header: Header, len: usize) -> Result<(), Error> {
        let envelope = if self.is_fresh() {
            self.marshal(|call| Packet::envelope(header, len, call))?
        } else {
            Packet::envelope(header, len, self)?
        };
        self.unpack(envelope);
        Ok(())
    }
}
