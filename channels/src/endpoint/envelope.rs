//! Calls that are too large for a slot, and so go *out of line*.
//!
//! The whole frame is written to a buffer. The ring gets an *envelope*: the header alone, with the
//! call's handles and then that buffer. An envelope is queued, forwarded and counted against limits
//! like any call with a buffer, and only whoever reads the arguments opens it.

use udi_core::Abi;
use udi_core::frame::{FrameError, Header, MAX_HANDLES, MAX_LEN, Size};

use super::{Endpoint, Frame, Handle, Handles, Packet, Payload};
use crate::buf::Buf;
use crate::error::Error;
use crate::ring::{LINE, Ring, slot_len};

const ENVELOPE_LEN: usize = Header::size(Abi::HOST);
/// The largest frame that stays in this process. It is the default of `max_buffer`, which holds for others.
const LARGEST_HERE: usize = 64 << 20;
/// A ring has room for hundreds of envelopes. No more go in while this many bytes of them are unread.
const MOST_UNREAD: usize = 64 << 20;

/// No other frame of an op has handles and no field to name them, but for one that has only a context.
pub(crate) fn is_envelope(header: Header, len: usize, handles: usize, abi: Abi) -> bool {
    header.kind.is_op() && len == Header::size(abi) && handles > 0
}

/// The buffer that holds the frame, given that these are an envelope's handles.
pub(crate) fn contents(handles: &mut Handles) -> Option<&mut Buf> {
    if let Some(Handle::Buf(buf)) = handles.last_mut()? { Some(buf) } else { None }
}

impl Frame<'_> {
    pub(crate) fn is_envelope(&self) -> bool {
        is_envelope(self.header, self.bytes.len(), self.handles.len(), Abi::HOST)
            && matches!(self.handles.last(), Some(Some(Handle::Buf(_))))
    }

    /// The bytes with the call's arguments.
    pub(crate) fn whole(&self) -> &[u8] {
        match self.handles.last() {
            Some(Some(Handle::Buf(buf))) if self.is_envelope() => buf,
            _ => self.bytes,
        }
    }
}

impl Packet {
    /// Writes a payload of `len` bytes out of line.
    pub(crate) fn envelope(header: Header, len: usize, payload: &mut dyn Payload) -> Result<Self, Error> {
        let mut whole = Buf::try_zeroed(len)?;
        let mut packet = Self::bare(header);
        payload.write(header, &mut whole[8..], packet.handles_mut())?;
        let mut inner = header;
        inner.len = len as u32;
        inner.handles = packet.handles().len() as u8;
        whole[..8].copy_from_slice(&inner.first_word(Abi::HOST));
        packet.handles_mut().push(Some(Handle::Buf(whole)));
        packet.seal();
        Ok(packet)
    }

    /// The frame itself, if this is its envelope.
    pub(crate) fn opened(mut self) -> Self {
        if !self.frame().is_envelope() {
            return self;
        }
        let Some(whole) = contents(self.handles_mut()).filter(|whole| whole.len() >= ENVELOPE_LEN) else { return self };
        let whole = std::mem::take(whole);
        self.handles_mut().pop();
        Self::of(Frame { header: self.header(), bytes: &whole, handles: self.handles_mut() })
    }
}

impl Endpoint {
    /// The error for a call that could not be measured, of which `size` is what was counted by then.
    /// That is of no use if it has overflowed.
    #[cold]
    pub(super) fn unmeasured(&self, error: FrameError, size: &Size) -> Error {
        let limit = self.limits.max_buffer().unwrap_or(LARGEST_HERE).min(MAX_LEN);
        match error {
            FrameError::TooLarge if size.bytes > limit && size.bytes != usize::MAX => {
                Error::TooLarge { size: size.bytes, limit }
            }
            error => error.into(),
        }
    }

    /// Checks that a frame which does not fit a slot can go out of line.
    pub(super) fn check_out_of_line(&self, header: Header, size: &Size) -> Result<(), Error> {
        let max_slot = self.out.max_slot();
        let handles = size.handles + 1;
        let has_room = handles <= MAX_HANDLES && slot_len(ENVELOPE_LEN, handles) <= max_slot;
        if !header.kind.is_op() || !has_room || !self.limits.takes_envelopes() {
            return Err(Error::TooLarge { size: size.bytes + size.handles * LINE, limit: max_slot });
        }
        if self.limits.max_buffer().is_none() && size.bytes > LARGEST_HERE {
            return Err(Error::TooLarge { size: size.bytes, limit: LARGEST_HERE.max(max_slot) });
        }
        self.limits.check(&Size { buffer_bytes: size.buffer_bytes.saturating_add(size.bytes), ..*size })
    }
}

/// The envelopes of new work that a ring's reader may not have got to.
#[derive(Default)]
pub(super) struct Unread {
    /// The ring's position after each, and its bytes. The oldest is first.
    envelopes: Vec<(u64, usize)>,
    bytes: usize,
}

impl Unread {
    pub(super) fn note(&mut self, size: &Size, end: u64) {
        self.envelopes.push((end, size.buffer_bytes));
        self.bytes += size.buffer_bytes;
    }

    /// Whether the next one has to wait until the reader frees room.
    pub(super) fn is_too_much(&mut self, ring: &Ring) -> bool {
        let read = self.envelopes.partition_point(|(end, _)| ring.has_reached(*end));
        for (_, bytes) in self.envelopes.drain(..read) {
            self.bytes -= bytes;
        }
        self.bytes >= MOST_UNREAD
    }
}
