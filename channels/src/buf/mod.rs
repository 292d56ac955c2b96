//! Bulk data that moves by handle.

#[cfg(any(udi_linux, loom))]
mod allowance;
#[allow(unsafe_code)]
mod block;
mod budget;
mod pool;

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::{fmt, io};

#[cfg(any(udi_linux, loom))]
pub(crate) use allowance::{Allowance, Fit, Share};
pub(crate) use block::Block;
#[cfg(udi_linux)]
pub(crate) use block::{Arena, Foreign, Home};
pub(crate) use budget::{Budget, Debit};
pub use pool::{Pool, PoolBuilder, Take};

/// Bytes that move through any number of drivers without being copied.
///
/// A buffer comes from a [`Pool`], to which it returns when dropped, or from the heap. A clone
/// shares the bytes; whichever is written to first gets a copy on the heap. So does a buffer that
/// outgrows its memory. The sender of a recoverable write keeps such a clone until the answer.
///
/// ```
/// use udi_channels::Pool;
///
/// let pool = Pool::builder(8, 1500).headroom(14).build()?;
/// let mut packet = pool.try_take(0)?;
/// packet.extend_from_slice(b"payload");
/// packet.prepend(b"header:");
/// assert_eq!(&packet[..], b"header:payload");
/// # Ok::<(), udi_channels::Error>(())
/// ```
#[doc(alias = "udi_buf_t")]
#[derive(Clone, Default)]
pub struct Buf {
    /// Without a block the buffer is empty, and `start` is the length that `filled` must restore.
    block: Option<Arc<Block>>,
    start: usize,
    len: usize,
}

impl Buf {
    /// The alignment of a pool buffer's first byte, and of a heap buffer at least this long. It
    /// suits direct I/O.
    pub const ALIGN: usize = 4096;

    /// An empty buffer, which has no memory.
    pub fn new() -> Self {
        Self::default()
    }

    /// `len` zeros on the heap.
    ///
    /// # Panics
    /// If there is no memory, as `Vec` does.
    pub fn zeroed(len: usize) -> Self {
        Self::try_zeroed(len).expect("out of memory for a buffer")
    }

    pub(crate) fn try_zeroed(len: usize) -> io::Result<Self> {
        if len == 0 {
            return Ok(Self::new());
        }
        Ok(Self::over(Arc::new(Block::on_heap(len, if len < Self::ALIGN { 16 } else { Self::ALIGN })?), 0, len))
    }

    /// The caller has checked that the range is inside the block.
    #[inline]
    pub(crate) fn over(block: Arc<Block>, start: usize, len: usize) -> Self {
        Self { block: Some(block), start, len }
    }

    /// The block, and where in it the bytes start.
    pub(crate) fn parts(&mut self) -> Option<(&mut Arc<Block>, usize)> {
        self.block.as_mut().map(|block| (block, self.start))
    }

    /// Whether it lies in a shared pool.
    #[cfg(udi_linux)]
    pub(crate) fn is_in_shared_memory(&self) -> bool {
        self.block.as_ref().is_some_and(|block| block.arena().shared.is_some())
    }

    /// A stand-in that has no memory, and remembers only this buffer's length.
    pub(crate) fn hollowed(&self) -> Self {
        Self { block: None, start: self.len, len: 0 }
    }

    /// Turns a stand-in into zeros of its length. Any other buffer stays as it is.
    #[inline]
    pub(crate) fn filled(self) -> Self {
        if self.block.is_none() { Self::zeroed(self.start) } else { self }
    }

    #[cfg(udi_linux)]
    pub(crate) fn into_block(mut self) -> Option<Arc<Block>> {
        self.block.take()
    }

    /// The number of bytes.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no bytes.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// How many bytes can be prepended in place.
    pub fn headroom(&self) -> usize {
        if self.block.is_some() { self.start } else { 0 }
    }

    /// How long the buffer can grow in place.
    pub fn capacity(&self) -> usize {
        self.block.as_ref().map_or(0, |block| block.capacity() - self.start)
    }

    /// Whether writing to the buffer would copy it first.
    pub fn is_shared(&self) -> bool {
        self.block.as_ref().is_some_and(|block| !Block::is_exclusive(block))
    }

    /// Sets the length. New bytes are zero.
    pub fn resize(&mut self, len: usize) {
        let old = self.len;
        self.set_len(len);
        if len > old {
            self[old..].fill(0);
        }
    }

    /// Sets the length, and leaves in any new bytes whatever the memory last held. Use it before
    /// reading into the buffer.
    pub fn set_len(&mut self, len: usize) {
        if len > self.capacity() {
            self.relocate(self.headroom(), len.max(self.len.saturating_mul(2)));
        }
        self.len = len;
    }

    /// Shortens the buffer to at most `len` bytes.
    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// Adds bytes at the end.
    pub fn extend_from_slice(&mut self, bytes: &[u8]) {
        let old = self.len;
        self.set_len(old + bytes.len());
        self[old..].copy_from_slice(bytes);
    }

    /// Adds bytes at the front.
    pub fn prepend(&mut self, bytes: &[u8]) {
        if bytes.len() > self.headroom() {
            self.relocate(bytes.len(), self.len);
        }
        (self.start, self.len) = (self.start - bytes.len(), self.len + bytes.len());
        self[..bytes.len()].copy_from_slice(bytes);
    }

    /// Turns the first `count` bytes, or all if there are fewer, into headroom.
    pub fn advance(&mut self, count: usize) {
        let count = count.min(self.len);
        (self.start, self.len) = (self.start + count, self.len - count);
    }

    /// Moves the bytes to heap memory of their own.
    #[cold]
    fn relocate(&mut self, headroom: usize, capacity: usize) {
        let start = headroom.next_multiple_of(if capacity < Self::ALIGN { 16 } else { Self::ALIGN });
        let mut moved = Self::zeroed(start.saturating_add(capacity).max(1));
        (moved.start, moved.len) = (start, self.len);
        moved.copy_from_slice(self);
        *self = moved;
    }
}

impl Deref for Buf {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.block.as_ref().map_or(&[], |block| &block.bytes()[self.start..][..self.len])
    }
}

impl DerefMut for Buf {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        if self.is_shared() {
            self.relocate(self.start, self.len);
        }
        let len = self.len;
        self.parts().and_then(|(block, start)| Some(&mut Block::bytes_mut(block)?[start..][..len])).unwrap_or_default()
    }
}

impl Drop for Buf {
    #[inline]
    fn drop(&mut self) {
        if let Some(block) = self.block.take() {
            Block::release(block);
        }
    }
}

impl AsRef<[u8]> for Buf {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl AsMut<[u8]> for Buf {
    fn as_mut(&mut self) -> &mut [u8] {
        self
    }
}

/// Copies the bytes to the heap.
impl From<&[u8]> for Buf {
    fn from(bytes: &[u8]) -> Self {
        let mut buf = Self::zeroed(bytes.len());
        buf.copy_from_slice(bytes);
        buf
    }
}

/// Copies the bytes too, since a `Vec` lacks the [alignment](Buf::ALIGN) that a buffer has.
impl From<Vec<u8>> for Buf {
    fn from(bytes: Vec<u8>) -> Self {
        Self::from(&bytes[..])
    }
}

impl PartialEq for Buf {
    fn eq(&self, other: &Self) -> bool {
        self[..] == other[..]
    }
}

impl Eq for Buf {}

impl fmt::Debug for Buf {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Buf({} bytes)", self.len)
    }
}
