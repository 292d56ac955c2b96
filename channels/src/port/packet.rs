//! Frames and their handles, in a ring and out of one.

use std::any::Any;

use udi_core::Abi;
use udi_core::frame::{FrameError, Header, OBJECT_ALIGN, Reader, Size};

use crate::{Buf, LooseEnd};

/// Something that a call owns and that is not bytes. It travels beside the frame.
#[derive(Debug)]
#[non_exhaustive]
pub enum Handle {
    /// A buffer.
    Buf(Buf),
    /// A channel end.
    End(LooseEnd),
    /// A file descriptor.
    #[cfg(unix)]
    Descriptor(std::os::fd::OwnedFd),
}

/// The handles of one frame. Decoding takes them out one by one.
pub(crate) type Handles = Vec<Option<Handle>>;

/// A frame on loan to whoever reads it.
pub struct Frame<'a> {
    pub(crate) header: Header,
    pub(crate) bytes: &'a [u8],
    pub(crate) handles: &'a mut Handles,
}

impl<'a> Frame<'a> {
    #[inline(always)]
    pub(crate) fn reader(self, fixed: usize) -> Result<Reader<'a>, FrameError> {
        Reader::new(self.bytes, Abi::HOST, fixed, Some(self.handles))
    }

    /// What follows the generic control block.
    pub(crate) fn payload(&self) -> &'a [u8] {
        &self.bytes[Header::size(Abi::HOST)..]
    }
}

/// A frame that has its own memory. A packet can be refilled without allocating.
#[derive(Debug)]
pub(crate) struct Packet {
    pub(crate) header: Header,
    /// Padding up to `start`, which aligns the frame that follows.
    bytes: Vec<u8>,
    start: usize,
    pub(crate) handles: Handles,
}

impl Packet {
    pub(crate) fn empty(header: Header) -> Self {
        Self { header, bytes: Vec::new(), start: 0, handles: Vec::new() }
    }

    /// A frame that is only a header and then `payload`.
    pub(crate) fn control(header: Header, payload: &[u8]) -> Self {
        let mut packet = Self::zeroed(header, Header::size(Abi::HOST) + payload.len());
        packet.bytes_mut()[Header::size(Abi::HOST)..].copy_from_slice(payload);
        packet.seal();
        packet
    }

    pub(crate) fn zeroed(header: Header, len: usize) -> Self {
        let mut packet = Self::empty(header);
        packet.make_room(len);
        packet.bytes.resize(packet.start + len, 0);
        packet
    }

    /// Copies a frame and takes its handles.
    pub(crate) fn of(frame: Frame<'_>) -> Self {
        let mut packet = Self::empty(frame.header);
        packet.refill(frame);
        packet
    }

    pub(crate) fn refill(&mut self, frame: Frame<'_>) {
        self.header = frame.header;
        self.make_room(frame.bytes.len());
        self.bytes.extend_from_slice(frame.bytes);
        self.handles.append(frame.handles);
    }

    fn make_room(&mut self, len: usize) {
        self.bytes.clear();
        self.bytes.reserve(len + OBJECT_ALIGN);
        self.start = self.bytes.as_ptr().addr().wrapping_neg() % OBJECT_ALIGN;
        self.bytes.resize(self.start, 0);
    }

    /// Writes the header into the frame, with the present length and number of handles.
    pub(crate) fn seal(&mut self) {
        (self.header.len, self.header.handles) = (self.bytes().len() as u32, self.handles.len() as u8);
        // Every packet that is sealed was made with room for a header.
        let _ = self.header.write(&mut self.bytes[self.start..], Abi::HOST);
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    pub(crate) fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.start..]
    }

    pub(crate) fn frame(&mut self) -> Frame<'_> {
        Frame { header: self.header, bytes: &self.bytes[self.start..], handles: &mut self.handles }
    }
}

/// Something that can be written as a frame, once.
pub(crate) trait Payload {
    fn size(&self) -> Result<Size, FrameError>;

    /// Fills `body`, the frame from its ninth byte on, and moves any handles to the
    /// [`Handles`] in `handles`.
    fn write(&mut self, header: Header, body: &mut [u8], handles: &mut dyn Any) -> Result<(), FrameError>;
}

impl Payload for Frame<'_> {
    fn size(&self) -> Result<Size, FrameError> {
        let mut size = Size::fixed(self.bytes.len());
        for handle in self.handles.iter() {
            size.handle()?;
            match handle {
                Some(Handle::Buf(buf)) => size.buffer_bytes = size.buffer_bytes.saturating_add(buf.len()),
                Some(Handle::End(end)) => size.has_busy_end |= end.is_busy(0),
                #[cfg(unix)]
                Some(_) => size.has_descriptor = true,
                None => return Err(FrameError::BadHandle { at: 0 }),
            }
        }
        Ok(size)
    }

    fn write(&mut self, _header: Header, body: &mut [u8], handles: &mut dyn Any) -> Result<(), FrameError> {
        body.copy_from_slice(&self.bytes[8..]);
        handles.downcast_mut::<Handles>().into_iter().for_each(|handles| handles.append(self.handles));
        Ok(())
    }
}
