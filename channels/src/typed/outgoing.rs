//! A typed call on its way into a slot or a packet.

use std::any::Any;
use std::mem::ManuallyDrop;

use udi_core::Abi;
use udi_core::frame::{FrameError, Header, Kind, Size, Writer};
use udi_core::layout::{Code, Cursor, LayoutBuf};
use udi_core::wire::{Borrows, Wire};

use super::direct::Way;
use super::ops::{Op, View, decode};
use crate::endpoint::{Direct, Endpoint, Inside, Nesting, Packet, Payload};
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

    #[inline(always)]
    fn fill(self, object: &mut [u8]) {
        let _nesting = Nesting::enter(Inside::Closure, Direct::None);
        (self.1)(object);
    }
}

/// An op's arguments as the caller gave them, until they are written.
pub(super) struct Args<'a, O: Op, F> {
    pub(super) view: Option<View<'a, O>>,
    fill: Option<F>,
}

/// A call that has not gone out yet, or what is left of one that has.
pub(super) enum Outgoing<'a, O: Op, F> {
    Fresh(Args<'a, O, F>),
    Marshalled(Marshalled<'a>),
    Spent,
}

/// What is left of the arguments once they have been written to a packet.
pub(super) struct Marshalled<'a> {
    /// It is `None` while the endpoint's queue has it.
    packet: Option<Packet>,
    borrows: Borrows<'a>,
}

/// An [`Outgoing`] with its parts side by side. The compiler keeps these in registers, and an enum
/// in memory, which would cost a one-way call half as much again.
pub(super) struct Spread<'a, O: Op, F> {
    pub(super) args: Args<'a, O, F>,
    /// The owner drops it. Drop code that is not inlined would put the whole call in memory.
    pub(super) marshalled: ManuallyDrop<Option<Marshalled<'a>>>,
}

impl<'a, O: Op, F: Fill> Spread<'a, O, F> {
    #[inline(always)]
    pub(super) fn new(view: View<'a, O>, fill: F) -> Self {
        Self { args: Args::new(view, fill), marshalled: ManuallyDrop::new(None) }
    }

    /// Runs a slow path on the call. It is moved out and back, so that a call which takes only
    /// the fast path never has to be put in memory.
    #[inline(always)]
    pub(super) fn aside<R>(&mut self, slow: impl FnOnce(&mut Outgoing<'a, O, F>) -> R) -> R {
        std::hint::cold_path();
        let args = Args { view: self.args.view.take(), fill: self.args.fill.take() };
        let mut call = self.marshalled.take().map_or(Outgoing::Fresh(args), Outgoing::Marshalled);
        let result = slow(&mut call);
        match call {
            Outgoing::Fresh(args) => self.args = args,
            Outgoing::Marshalled(marshalled) => *self.marshalled = Some(marshalled),
            Outgoing::Spent => {}
        }
        result
    }
}

impl<'a, O: Op, F: Fill> Args<'a, O, F> {
    #[inline(always)]
    pub(super) fn new(view: View<'a, O>, fill: F) -> Self {
        Self { view: Some(view), fill: Some(fill) }
    }

    /// Whether the handler's region may be idle on this thread, and could take the arguments as they are.
    #[inline(always)]
    pub(super) fn is_near(endpoint: &Endpoint) -> bool {
        !F::FILLS && O::Args::DIRECT && endpoint.is_near(O::KIND == Kind::Request)
    }

    /// The way for a direct call, given that it [`is_near`](Self::is_near), if there may be one.
    #[inline]
    pub(super) fn direct_way<'e>(&self, endpoint: &'e Endpoint) -> Option<Way<'e, O>> {
        Way::find(endpoint, &self.size().ok()?)
    }
}

impl<'a, O: Op, F: Fill> Outgoing<'a, O, F> {
    /// The arguments, if they are still as the caller gave them.
    #[inline(always)]
    pub(super) fn fresh(&mut self) -> Option<&mut Args<'a, O, F>> {
        if let Self::Fresh(args @ Args { view: Some(_), .. }) = self { Some(args) } else { None }
    }

    pub(super) fn is_spent(&self) -> bool {
        !matches!(self, Self::Fresh(Args { view: Some(_), .. }) | Self::Marshalled(Marshalled { packet: Some(_), .. }))
    }

    /// Gives the arguments back, unless they have been sent.
    pub(super) fn take_args(&mut self) -> Option<View<'a, O>> {
        match std::mem::replace(self, Self::Spent) {
            Self::Fresh(args) => args.view,
            Self::Marshalled(Marshalled { packet, mut borrows }) => {
                O::Args::restore(decode::<O>(packet?.frame()).ok()?, &mut borrows)
            }
            Self::Spent => None,
        }
    }
}

/// Whether a layout may have an element of this `code`. An operand that looks like one only costs speed.
pub(super) const fn may_contain(layout: &LayoutBuf, code: Code) -> bool {
    let bytes = layout.layout().as_bytes();
    let mut at = 0;
    while at < bytes.len() && bytes[at] != code as u8 {
        at += 1;
    }
    at < bytes.len()
}

impl<O: Op, F: Fill> Payload for Args<'_, O, F> {
    #[inline(always)]
    fn size(&self) -> Result<Size, FrameError> {
        let mut size = Size::fixed(const { O::Args::LAYOUT.frame_size() });
        if let Some(view) = &self.view {
            O::Args::measure(view, &mut size)?;
        }
        if let (true, Some(fill)) = (F::FILLS, &self.fill) {
            size.extend(fill.bytes())?;
        }
        Ok(size)
    }

    #[inline]
    fn may_carry_ends(&self) -> bool {
        const { may_contain(&O::Args::LAYOUT, Code::Channel) }
    }

    #[inline]
    fn may_leave_gaps(&self) -> bool {
        F::FILLS
    }

    #[inline(always)]
    fn write(&mut self, header: Header, body: &mut [u8], handles: &mut dyn Any) -> Result<(), FrameError> {
        let mut writer = Writer::new(body, header, const { O::Args::LAYOUT.frame_size() }, handles)?;
        let view = self.view.take().ok_or(FrameError::Truncated)?;
        O::Args::put(view, &mut writer, &mut Cursor::after_header(Abi::HOST))?;
        if F::FILLS
            && let Some(fill) = self.fill.take()
        {
            let object = writer.extend(fill.bytes())?;
            fill.fill(object);
        }
        writer.finish()
    }
}

impl<O: Op, F: Fill> Payload for Outgoing<'_, O, F> {
    fn size(&self) -> Result<Size, FrameError> {
        match self {
            Self::Fresh(args) => args.size(),
            Self::Marshalled(Marshalled { packet: Some(packet), .. }) => packet.size(),
            Self::Marshalled(_) | Self::Spent => Err(FrameError::Truncated),
        }
    }

    fn may_carry_ends(&self) -> bool {
        const { may_contain(&O::Args::LAYOUT, Code::Channel) }
    }

    fn may_leave_gaps(&self) -> bool {
        F::FILLS
    }

    fn write(&mut self, header: Header, body: &mut [u8], handles: &mut dyn Any) -> Result<(), FrameError> {
        if let Self::Fresh(args) = self {
            return args.write(header, body, handles);
        }
        let mut packet = self.pack(header, 0)?;
        packet.set_tag(header.tag);
        let written = packet.frame().write(header, body, handles);
        packet.recycle();
        written
    }

    fn pack(&mut self, header: Header, len: usize) -> Result<Packet, FrameError> {
        let mut borrows = Borrows::default();
        match self {
            Self::Fresh(Args { view: Some(view), .. }) => O::Args::note_borrows(view, &mut borrows),
            Self::Marshalled(marshalled) => return marshalled.packet.take().ok_or(FrameError::Truncated),
            Self::Fresh(_) | Self::Spent => return Err(FrameError::Truncated),
        }
        let packet = Packet::marshal(header, len, self);
        *self = Self::Marshalled(Marshalled { packet: None, borrows });
        packet
    }

    fn unpack(&mut self, packet: Packet) {
        if let Self::Marshalled(marshalled) = self {
            marshalled.packet = Some(packet);
        }
    }
}
