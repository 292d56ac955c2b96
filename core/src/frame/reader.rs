//! Bounds-checked access to a frame.

use alloc::vec::Vec;
use core::any::{Any, type_name};
use core::fmt::Display;

use super::{FrameError, Keep, OBJECT_ALIGN};
use crate::Abi;
use crate::layout::{Code, Cursor};

/// A null pointer can stand for a large `None`, so a short frame can ask for a long list. These bound that.
const FREE_MEMORY: usize = 256 << 20;
const MEMORY_PER_BYTE: usize = 16;

/// Reads a frame that nobody changes meanwhile.
pub struct Reader<'a> {
    frame: &'a [u8],
    abi: Abi,
    /// The end of the last object met. The next one must lie beyond it.
    end: usize,
    handles: Option<&'a mut dyn Any>,
    /// The free end of the list of what references point to.
    keep: Option<&'a Keep>,
    /// The bytes of the lists that have been made.
    memory: usize,
}

impl<'a> Reader<'a> {
    /// Starts on a frame whose fixed part has `fixed` bytes.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn new(frame: &'a [u8], abi: Abi, fixed: usize, handles: Option<&'a mut dyn Any>) -> Result<Self, FrameError> {
        if frame.len() < fixed {
            return Err(FrameError::Truncated);
        }
        Ok(Self { frame, abi, end: fixed, handles, keep: None, memory: 0 })
    }

    /// Gives it a place for values that are read as references, but do not lie in the frame.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn keeping(self, keep: &'a Keep) -> Self {
        Self { keep: Some(keep), ..self }
    }

    /// Gives a reference to `value` that lasts as long as the frame's.
    pub(crate) fn keep<T: Any>(&mut self, value: T) -> Result<&'a T, FrameError> {
        self.allow_list(1, size_of::<T>())?;
        // Only a reader that makes no typed values lacks the place.
        let (kept, rest) = self.keep.ok_or(FrameError::Truncated)?.push(value);
        self.keep = Some(rest);
        Ok(kept)
    }

    /// The same for values that borrow the frame.
    pub(crate) fn keep_views<T: Copy + 'a>(&mut self, views: Vec<T>) -> Result<&'a [T], FrameError> {
        let (kept, rest) = self.keep.ok_or(FrameError::Truncated)?.push_copies(views);
        self.keep = Some(rest);
        Ok(kept)
    }

    /// The error for a value that is no `T`, for the reason `why`.
    #[cold]
    pub(crate) fn reject<T>(&mut self, why: &dyn Display) -> FrameError {
        if let Some(keep) = self.keep {
            keep.explain(why);
        }
        FrameError::Rejected { name: type_name::<T>() }
    }

    /// Counts a list of `len` items that is about to be made.
    pub(crate) fn allow_list(&mut self, len: usize, item_size: usize) -> Result<(), FrameError> {
        self.memory = self.memory.saturating_add(len.saturating_mul(item_size));
        let limit = self.frame.len().saturating_mul(MEMORY_PER_BYTE).saturating_add(FREE_MEMORY);
        if self.memory > limit.min(isize::MAX as usize) { Err(FrameError::TooMuchMemory) } else { Ok(()) }
    }

    /// `len` bytes at offset `at`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn bytes(&self, at: usize, len: usize) -> Result<&'a [u8], FrameError> {
        self.frame.get(at..).and_then(|rest| rest.get(..len)).ok_or(FrameError::Truncated)
    }

    /// A copy of the `N` bytes at offset `at`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn array<const N: usize>(&self, at: usize) -> Result<[u8; N], FrameError> {
        self.frame.get(at..).and_then(<[u8]>::first_chunk).copied().ok_or(FrameError::Truncated)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn number(&self, at: usize) -> Result<u32, FrameError> {
        let bytes = self.array(at)?;
        Ok(if self.abi.is_big_endian() { u32::from_be_bytes(bytes) } else { u32::from_le_bytes(bytes) })
    }

    /// The offset and value of the next pointer-sized field.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn word(&self, cursor: &mut Cursor) -> Result<(u32, u64), FrameError> {
        let at = cursor.place(Code::Origin.extent(self.abi));
        let value = match (self.abi.pointer_size(), self.abi.is_big_endian()) {
            (8, false) => u64::from_le_bytes(self.array(at)?),
            (8, true) => u64::from_be_bytes(self.array(at)?),
            _ => self.number(at)?.into(),
        };
        Ok((at as u32, value))
    }

    /// Follows the next field to its object, unless it is null. Gives the offset and the bytes.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn object(&mut self, cursor: &mut Cursor) -> Result<Option<(usize, &'a [u8])>, FrameError> {
        match self.word(cursor)? {
            (_, 0) => Ok(None),
            (at, start) if start > self.frame.len() as u64 => Err(FrameError::BadOffset { at }),
            (at, start) => self.claim(at, start as usize).map(|bytes| Some((start as usize, bytes))),
        }
    }

    /// Follows the next field to an object of exactly `len` bytes, and gives its offset.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn record(&mut self, cursor: &mut Cursor, len: usize) -> Result<Option<usize>, FrameError> {
        match self.object(cursor)? {
            Some((start, bytes)) if bytes.len() != len => Err(FrameError::BadLength { at: start as u32 }),
            found => Ok(found.map(|(start, _)| start)),
        }
    }

    /// The object that directly follows the last one, with no pointer of its own.
    pub(crate) fn following(&mut self) -> Result<&'a [u8], FrameError> {
        self.claim(self.end as u32, super::object_start(self.end))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn claim(&mut self, at: u32, start: usize) -> Result<&'a [u8], FrameError> {
        if !start.is_multiple_of(OBJECT_ALIGN) || start < self.end + 4 || start > self.frame.len() {
            return Err(FrameError::BadOffset { at });
        }
        let len = self.number(start - 4)? as usize;
        let bytes = self.bytes(start, len).map_err(|_| FrameError::BadLength { at: start as u32 })?;
        self.end = start + len;
        Ok(bytes)
    }

    /// The list that handles are taken from, if it is an `H`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn handles<H: Any>(&mut self) -> Option<&mut H> {
        self.handles.as_mut()?.downcast_mut()
    }
}
