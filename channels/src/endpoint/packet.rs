//! Frames and their handles, in a ring and out of one.

use std::any::Any;
use std::cell::RefCell;

use udi_core::Abi;
use udi_core::frame::{FrameError, Header, Kind, OBJECT_ALIGN, Size};

use super::{CallContext, LooseEnd};
use crate::buf::Buf;
use crate::error::Error;

/// The most memory that a thread, or an endpoint in use, keeps in empty packets.
const MOST_SPARE: usize = 256 << 10;
/// And an idle endpoint.
const MOST_SPARE_IDLE: usize = 16 << 10;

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
    #[doc(hidden)]
    Context(CallContext),
}

/// The handles of one frame. Decoding takes them out one by one.
pub(crate) type Handles = Vec<Option<Handle>>;

/// The length of the buffers among `handles`.
pub(crate) fn buffer_bytes(handles: &Handles) -> usize {
    let len = |handle: &Option<Handle>| if let Some(Handle::Buf(buf)) = handle { buf.len() } else { 0 };
    handles.iter().map(len).fold(0, usize::saturating_add)
}

/// Drops the handles that were not passed on, also if the code that has them panics.
pub(super) struct ClearOnDrop<'a>(pub(super) &'a mut Handles);

impl Drop for ClearOnDrop<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if !self.0.is_empty() {
            self.0.clear();
        }
    }
}

/// A frame on loan to whoever reads it.
pub(crate) struct Frame<'a> {
    pub(crate) header: Header,
    pub(crate) bytes: &'a [u8],
    pub(crate) handles: &'a mut Handles,
}

impl<'a> Frame<'a> {
    /// Whether it has a context, or an end that may be a stream's.
    #[inline]
    pub(crate) fn has_extras(&self) -> bool {
        self.handles.iter().any(|handle| matches!(handle, Some(Handle::Context(_) | Handle::End(_))))
    }

    /// What follows the generic control block.
    pub(crate) fn payload(&self) -> &'a [u8] {
        &self.bytes[Header::size(Abi::HOST)..]
    }
}

/// A frame that has its own memory.
///
/// That memory comes from this thread's spares, and [`recycle`](Self::recycle) puts it back. A packet
/// that is filled on one thread and read on another would drain one and flood the other, so whoever
/// leaves a packet in an endpoint takes one of its [`Spares`], and whoever collects one leaves a spare.
#[derive(Debug)]
pub(crate) struct Packet(Box<Contents>);

#[derive(Debug)]
struct Contents {
    header: Header,
    /// The frame is the `len` bytes at `start`, which aligns it. The rest is left over from earlier ones.
    memory: Box<[u8]>,
    start: usize,
    len: usize,
    handles: Handles,
}

impl Contents {
    #[inline]
    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..][..self.len]
    }

    #[cold]
    fn grow(&mut self, len: usize) {
        self.memory = vec![0; len.next_multiple_of(64) + OBJECT_ALIGN].into();
        self.start = self.memory.as_ptr().addr().wrapping_neg() % OBJECT_ALIGN;
    }
}

/// Empty packets.
#[derive(Default)]
pub(super) struct Spares {
    packets: Vec<Packet>,
    bytes: usize,
}

// Loom's threads share it, which does no harm: the packets are empty, and no borrow spans a switch.
std::thread_local!(static SPARES: RefCell<Spares> = const { RefCell::new(Spares { packets: Vec::new(), bytes: 0 }) });

impl Spares {
    #[inline]
    pub(super) fn take(&mut self) -> Option<Packet> {
        let packet = self.packets.pop()?;
        self.bytes -= packet.footprint();
        Some(packet)
    }

    /// Keeps a packet that has no handles, or frees it if there are enough.
    #[inline]
    pub(super) fn put(&mut self, packet: Option<Packet>) {
        if let Some(packet) = packet.filter(|packet| self.bytes + packet.footprint() <= MOST_SPARE) {
            debug_assert!(packet.0.handles.is_empty());
            self.bytes += packet.footprint();
            self.packets.push(packet);
        }
    }

    #[inline]
    pub(super) fn has_surplus(&self) -> bool {
        self.bytes > MOST_SPARE_IDLE
    }

    /// Takes out what an idle endpoint should not keep.
    pub(super) fn take_surplus(&mut self) -> Self {
        if self.has_surplus() { std::mem::take(self) } else { Self::default() }
    }
}

impl Packet {
    /// One of this thread's spares, if it has any.
    #[inline]
    pub(super) fn spare() -> Option<Self> {
        SPARES.try_with(|spares| spares.borrow_mut().take()).ok()?
    }

    /// A packet of `len` bytes, which may be left over from any channel's frames.
    #[inline]
    fn with_len(header: Header, len: usize) -> Self {
        let new = || Self(Box::new(Contents { header, memory: Box::default(), start: 0, len: 0, handles: Vec::new() }));
        let mut packet = Self::spare().unwrap_or_else(new);
        if packet.0.memory.len() < packet.0.start + len {
            packet.0.grow(len);
        }
        packet.0.header = header;
        packet.0.len = len;
        packet
    }

    /// A frame of the environment: only a header and then `payload`.
    pub(crate) fn control(kind: Kind, detail: u8, tag: u32, payload: &[u8]) -> Self {
        let mut packet = Self::with_len(Header::new(kind, 0, detail, tag), Header::size(Abi::HOST) + payload.len());
        packet.0.bytes_mut()[Header::size(Abi::HOST)..].copy_from_slice(payload);
        packet.seal();
        packet
    }

    /// A frame that is only a header. It has yet to be sealed.
    pub(super) fn bare(header: Header) -> Self {
        Self::with_len(header, Header::size(Abi::HOST))
    }

    /// Copies a frame and takes its handles.
    pub(crate) fn of(frame: Frame<'_>) -> Self {
        let mut packet = Self::with_len(frame.header, frame.bytes.len());
        packet.0.bytes_mut().copy_from_slice(frame.bytes);
        if !frame.handles.is_empty() {
            packet.0.handles.append(frame.handles);
        }
        packet
    }

    /// Writes a payload of `len` bytes.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn marshal(
        mut header: Header,
        len: usize,
        payload: &mut (impl Payload + ?Sized),
    ) -> Result<Self, FrameError> {
        let mut packet = Self::with_len(header, len);
        let Contents { memory, start, handles, .. } = &mut *packet.0;
        let (first_word, body) = memory[*start..][..len].split_at_mut(8);
        if payload.may_leave_gaps() {
            body.fill(0);
        }
        payload.write(header, body, handles)?;
        header.len = len as u32;
        header.handles = handles.len() as u8;
        first_word.copy_from_slice(&header.first_word(Abi::HOST));
        packet.0.header = header;
        Ok(packet)
    }

    /// Drops the handles, and gives the memory to this thread's spares.
    #[inline]
    pub(crate) fn recycle(mut self) {
        drop(ClearOnDrop(&mut self.0.handles));
        // A thread that is exiting has none.
        let _ = SPARES.try_with(|spares| spares.borrow_mut().put(Some(self)));
    }

    #[inline]
    fn footprint(&self) -> usize {
        size_of::<Contents>() + self.0.memory.len()
    }

    /// Writes the header into the frame, with the present length and number of handles.
    pub(crate) fn seal(&mut self) {
        let mut header = self.0.header;
        header.len = self.0.len as u32;
        header.handles = self.0.handles.len() as u8;
        self.0.header = header;
        // Every packet that is sealed was made with room for a header.
        let _ = header.write(self.0.bytes_mut(), Abi::HOST);
    }

    pub(crate) fn set_tag(&mut self, tag: u32) {
        if std::mem::replace(&mut self.0.header.tag, tag) != tag {
            self.seal();
        }
    }

    /// Changes what the frame says that it is.
    #[cfg(udi_linux)]
    pub(crate) fn relabel(&mut self, header: Header) {
        self.0.header = header;
        self.seal();
    }

    #[inline]
    pub(crate) fn header(&self) -> Header {
        self.0.header
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0.memory[self.0.start..][..self.0.len]
    }

    pub(crate) fn handles(&self) -> &Handles {
        &self.0.handles
    }

    pub(crate) fn handles_mut(&mut self) -> &mut Handles {
        &mut self.0.handles
    }

    #[inline]
    pub(crate) fn frame(&mut self) -> Frame<'_> {
        let Contents { header, memory, start, len, handles } = &mut *self.0;
        Frame { header: *header, bytes: &memory[*start..][..*len], handles }
    }

    /// As [`size`](Self::size), but it checks nothing and takes no lock.
    pub(super) fn extent(&self) -> Size {
        let mut size = Size::fixed(self.bytes().len());
        size.handles = self.handles().len();
        size.buffer_bytes = buffer_bytes(self.handles());
        size
    }

    pub(crate) fn size(&self) -> Result<Size, FrameError> {
        measure(self.bytes(), self.handles())
    }
}

/// Something that can be written as a frame, once.
pub(crate) trait Payload {
    /// Sets `size`. Unpacking that from a `Result` would stall on the stores that have just made it.
    fn measure(&self, size: &mut Size) -> Result<(), FrameError>;

    /// Whether one of its handles could be a channel end.
    fn may_carry_ends(&self) -> bool;

    /// Whether a user's closure writes part of it, and so may leave bytes as they were.
    fn may_leave_gaps(&self) -> bool {
        false
    }

    /// Fills `body`, the frame from its ninth byte on, and moves any handles to the
    /// [`Handles`] in `handles`.
    fn write(&mut self, header: Header, body: &mut [u8], handles: &mut dyn Any) -> Result<(), FrameError>;

    /// Writes it to a packet instead. `len` is what [`measure`](Self::measure) gave.
    fn pack(&mut self, header: Header, len: usize) -> Result<Packet, FrameError> {
        Packet::marshal(header, len, self)
    }

    /// Undoes [`pack`](Self::pack), for a packet that was not sent.
    fn unpack(&mut self, _packet: Packet) {}

    /// Turns it into its own envelope. `len` is what [`measure`](Self::measure) gave.
    fn go_out_of_line(&mut self, _header: Header, _len: usize) -> Result<(), Error> {
        // Whoever sends a borrowed frame has made the envelope first.
        Err(FrameError::TooLarge.into())
    }
}

#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn measured(payload: &(impl Payload + ?Sized)) -> Result<Size, FrameError> {
    let mut size = Size::default();
    payload.measure(&mut size)?;
    Ok(size)
}

#[inline]
fn measure(bytes: &[u8], handles: &Handles) -> Result<Size, FrameError> {
    let mut size = Size::fixed(bytes.len());
    for handle in handles {
        size.handle()?;
        match handle {
            Some(Handle::Buf(buf)) => size.buffer_bytes = size.buffer_bytes.saturating_add(buf.len()),
            Some(Handle::End(end)) => size.has_busy_end |= end.is_busy(0),
            Some(Handle::Context(_)) => {}
            #[cfg(unix)]
            Some(Handle::Descriptor(_)) => size.has_descriptor = true,
            None => return Err(FrameError::BadHandle { at: 0 }),
        }
    }
    Ok(size)
}

impl Payload for Frame<'_> {
    #[inline]
    fn measure(&self, size: &mut Size) -> Result<(), FrameError> {
        *size = measure(self.bytes, self.handles)?;
        Ok(())
    }

    fn may_carry_ends(&self) -> bool {
        self.handles.iter().any(|handle| matches!(handle, Some(Handle::End(_))))
    }

    #[inline]
    fn write(&mut self, _header: Header, body: &mut [u8], handles: &mut dyn Any) -> Result<(), FrameError> {
        body.copy_from_slice(&self.bytes[8..]);
        if let Some(handles) = handles.downcast_mut::<Handles>() {
            handles.append(self.handles);
        }
        Ok(())
    }

    fn unpack(&mut self, mut packet: Packet) {
        self.handles.append(packet.handles_mut());
        packet.recycle();
    }
}
