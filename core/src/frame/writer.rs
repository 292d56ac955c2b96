//! Measures a call, and then writes it for the host's ABI.

use core::any::Any;

use super::{FrameError, Header, MAX_HANDLES, MAX_LEN, object_start};
use crate::Abi;
use crate::layout::{Code, Cursor};

/// What a call will need, added up before it is written.
#[derive(Clone, Copy, Debug, Default)]
pub struct Size {
    /// The frame's length.
    pub bytes: usize,
    /// The handles beside it.
    pub handles: usize,
    /// Whether one of them is a file descriptor.
    pub has_descriptor: bool,
    /// Whether one of them is a channel end that is still in use.
    pub has_busy_end: bool,
    /// The length of its buffers together.
    pub buffer_bytes: usize,
}

impl Size {
    /// Starts with the fixed part.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn fixed(bytes: usize) -> Self {
        Self { bytes, ..Self::default() }
    }

    /// Adds an object of `len` bytes.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn object(&mut self, len: usize) -> Result<(), FrameError> {
        self.bytes = object_start(self.bytes);
        self.extend(len)
    }

    /// Lengthens the last object.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn extend(&mut self, len: usize) -> Result<(), FrameError> {
        if len > MAX_LEN || self.bytes + len > MAX_LEN {
            // The sender's error gives it.
            self.bytes = self.bytes.saturating_add(len);
            return Err(FrameError::TooLarge);
        }
        self.bytes += len;
        Ok(())
    }

    /// Adds the gap that any next object would leave. The length then no longer depends on which object is last.
    #[cfg(feature = "std")]
    pub(crate) fn round_up(&mut self) {
        self.bytes = gap_end(self.bytes);
    }

    /// Adds a handle.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn handle(&mut self) -> Result<(), FrameError> {
        self.handles += 1;
        if self.handles > MAX_HANDLES { Err(FrameError::TooManyHandles) } else { Ok(()) }
    }
}

/// Where the length of the object after `end` would start.
#[cfg(feature = "std")]
fn gap_end(end: usize) -> usize {
    object_start(end) - 4
}

/// Fills a frame that was measured beforehand. All padding comes out as zero.
///
/// It never holds the first eight bytes, which a ring's reader is polling.
pub struct Writer<'a> {
    body: &'a mut [u8],
    end: usize,
    handles: &'a mut dyn Any,
}

impl<'a> Writer<'a> {
    /// Starts a frame whose fixed part has `fixed` bytes. `body` is the frame from its ninth byte.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn new(body: &'a mut [u8], header: Header, fixed: usize, handles: &'a mut dyn Any) -> Result<Self, FrameError> {
        let mut writer = Self { body, end: fixed, handles };
        let fixed = writer.bytes(8, fixed.max(Header::size(Abi::HOST)) - 8)?;
        fixed.fill(0);
        header.write_rest(fixed, Abi::HOST);
        Ok(writer)
    }

    /// `len` bytes at offset `at` of the frame.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn bytes(&mut self, at: usize, len: usize) -> Result<&mut [u8], FrameError> {
        self.body.get_mut(at.wrapping_sub(8)..).and_then(|rest| rest.get_mut(..len)).ok_or(FrameError::Truncated)
    }

    /// Stores `bytes` at offset `at`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn store(&mut self, at: usize, bytes: &[u8]) -> Result<(), FrameError> {
        self.bytes(at, bytes.len()).map(|place| place.copy_from_slice(bytes))
    }

    /// Stores a pointer-sized field.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn word(&mut self, cursor: &mut Cursor, value: usize) -> Result<(), FrameError> {
        self.store(cursor.place(Code::Origin.extent(Abi::HOST)), &value.to_ne_bytes())
    }

    /// Appends an object of `len` bytes that nothing points to yet, and gives its offset.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn append(&mut self, len: usize) -> Result<usize, FrameError> {
        let (end, start) = (self.end, object_start(self.end));
        self.bytes(end, start - end)?.fill(0);
        self.bytes(start, len)?;
        self.store(start - 4, &(len as u32).to_ne_bytes())?;
        self.end = start + len;
        Ok(start)
    }

    /// Appends an object and points the next field at it. The caller writes every byte.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn object(&mut self, cursor: &mut Cursor, len: usize) -> Result<&mut [u8], FrameError> {
        let start = self.append(len)?;
        self.word(cursor, start)?;
        self.bytes(start, len)
    }

    /// Appends an object that `fill` writes into the rest of the frame. That gives its length.
    pub fn object_with(
        &mut self,
        cursor: &mut Cursor,
        fill: impl FnOnce(&mut [u8]) -> Result<usize, FrameError>,
    ) -> Result<(), FrameError> {
        self.object(cursor, 0)?;
        let len = fill(self.bytes(self.end, self.body.len() + 8 - self.end)?)?;
        self.extend(len).map(drop)
    }

    /// Appends a zeroed object, points the next field at it, and gives its offset.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn record(&mut self, cursor: &mut Cursor, len: usize) -> Result<usize, FrameError> {
        self.object(cursor, len)?.fill(0);
        Ok(self.end - len)
    }

    /// Lengthens the last object, which must be empty, to `len` bytes.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn extend(&mut self, len: usize) -> Result<&mut [u8], FrameError> {
        let start = self.end;
        self.store(start - 4, &(len as u32).to_ne_bytes())?;
        self.end += len;
        self.bytes(start, len)
    }

    /// As [`Size::round_up`].
    #[cfg(feature = "std")]
    pub(crate) fn round_up(&mut self) -> Result<(), FrameError> {
        let end = gap_end(self.end);
        self.bytes(self.end, end - self.end)?.fill(0);
        self.end = end;
        Ok(())
    }

    /// The list that handles move into, if it is an `H`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn handles<H: Any>(&mut self) -> Result<&mut H, FrameError> {
        self.handles.downcast_mut().ok_or(FrameError::BadHandle { at: 0 })
    }

    /// Checks that the frame came out as long as it was measured.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn finish(self) -> Result<(), FrameError> {
        if self.end == self.body.len() + 8 { Ok(()) } else { Err(FrameError::Truncated) }
    }
}
