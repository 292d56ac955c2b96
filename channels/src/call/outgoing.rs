//! A typed call on its way into a slot, or straight to its handler.

use std::any::Any;

use udi_core::Abi;
use udi_core::frame::{FrameError, Header, Size, Writer};
use udi_core::layout::Cursor;
use udi_core::wire::Wire;

use crate::ops::{Op, Received, View};
use crate::port::{Payload, Port};
use crate::{Error, region};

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

    #[inline(always)]
    fn bytes(&self) -> usize {
        self.0
    }

    #[inline(always)]
    fn fill(self, object: &mut [u8]) {
        (self.1)(object);
    }
}

/// An op's arguments, until they are taken.
pub(crate) struct Args<'a, O: Op>(pub(crate) Option<View<'a, O>>);

pub(super) struct Outgoing<'a, O: Op, F> {
    pub(super) args: Args<'a, O>,
    fill: Option<F>,
}

pub(super) const SPENT: Error = Error::Invalid("this call has already finished");

impl<'a, O: Op, F: Fill> Outgoing<'a, O, F> {
    #[inline(always)]
    pub(super) fn new(args: View<'a, O>, fill: F) -> Self {
        Self { args: Args(Some(args)), fill: Some(fill) }
    }

    /// Runs a general path on the call. It is moved out and back, so that a call which takes only
    /// the fast path never has to be put in memory.
    #[inline(always)]
    pub(super) fn aside<R>(&mut self, general: impl FnOnce(&mut Self) -> R) -> R {
        std::hint::cold_path();
        let mut moved = Self { args: Args(self.args.0.take()), fill: self.fill.take() };
        let result = general(&mut moved);
        *self = moved;
        result
    }

    #[inline(always)]
    pub(super) fn is_spent(&self) -> bool {
        self.args.0.is_none()
    }
}

impl<O: Received, F: Fill> Outgoing<'_, O, F> {
    /// Whether the handler's region may be idle on this thread, and could take the arguments as they are.
    #[inline(always)]
    fn is_near(port: &Port) -> bool {
        !F::FILLS && O::Args::DIRECT && region::is_near(port)
    }

    /// Sends the call, or hands it straight to its handler.
    #[inline(always)]
    pub(super) fn offer(&mut self, port: &Port, tag: u32) -> Result<(), Error> {
        if !Self::is_near(port)
            && let Some(sent) = port.send_quickly(O::header(tag), self)
        {
            return Ok(sent?);
        }
        self.aside(|call| call.offer_generally(port, tag))
    }

    #[inline(never)]
    fn offer_generally(&mut self, port: &Port, tag: u32) -> Result<(), Error> {
        if Self::is_near(port) {
            region::call_direct(port, &self.size()?, &mut self.args, tag);
        }
        if self.is_spent() { Ok(()) } else { port.offer(O::header(tag), self) }
    }
}

impl<O: Op, F: Fill> Payload for Outgoing<'_, O, F> {
    #[inline(always)]
    fn size(&self) -> Result<Size, FrameError> {
        let mut size = Size::fixed(const { O::Args::LAYOUT.frame_size() });
        if let Some(args) = &self.args.0 {
            O::Args::measure(args, &mut size)?;
        }
        if let (true, Some(fill)) = (F::FILLS, &self.fill) {
            size.extend(fill.bytes())?;
        }
        Ok(size)
    }

    #[inline(always)]
    fn write(&mut self, header: Header, body: &mut [u8], handles: &mut dyn Any) -> Result<(), FrameError> {
        let mut writer = Writer::new(body, header, const { O::Args::LAYOUT.frame_size() }, handles)?;
        let args = self.args.0.take().ok_or(FrameError::Truncated)?;
        O::Args::put(args, &mut writer, &mut Cursor::after_header(Abi::HOST))?;
        if F::FILLS
            && let Some(fill) = self.fill.take()
        {
            let object = writer.extend(fill.bytes())?;
            fill.fill(object);
        }
        writer.finish()
    }
}
