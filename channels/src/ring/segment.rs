//! The memory that a ring's slots lie in.

use std::io;
use std::ptr::NonNull;
use std::sync::Arc;

use super::LINE;
use crate::sys::AtomicU64;
use crate::sys::memory::Memory;

/// A circle of lines, which a ring uses from the position `origin` on.
#[derive(Clone)]
pub(super) struct Segment {
    lines: NonNull<u8>,
    /// A power of two.
    size: usize,
    origin: u64,
    /// Loom cannot see plain memory. For each line it gets a first word, and a cell for the rest.
    #[cfg(loom)]
    shadow: Arc<[(AtomicU64, loom::cell::UnsafeCell<()>)]>,
    memory: Arc<Memory>,
}

// SAFETY: the lines are reached only through the producer and the consumer, by the ring's invariant 2.
unsafe impl Send for Segment {}
// SAFETY: as above.
unsafe impl Sync for Segment {}

impl Segment {
    /// # Safety
    /// Nothing else in this process uses the `size` bytes at `offset`.
    pub(super) unsafe fn new(memory: Arc<Memory>, offset: usize, size: usize, origin: u64) -> Self {
        assert!(size.is_power_of_two() && (4 * LINE..=1 << 30).contains(&size));
        let lines = memory.range(offset, size).filter(|lines| lines.addr().get() % LINE == 0);
        Self {
            lines: lines.expect("a ring lies inside its memory"),
            size,
            origin,
            #[cfg(loom)]
            shadow: (0..size / LINE).map(|_| (AtomicU64::new(0), loom::cell::UnsafeCell::new(()))).collect(),
            memory,
        }
    }

    pub(super) fn on_heap(size: usize, origin: u64) -> io::Result<Self> {
        let memory = Arc::new(Memory::heap(size, 2 * LINE)?);
        // SAFETY: the memory is new.
        Ok(unsafe { Self::new(memory, 0, size, origin) })
    }

    #[inline]
    pub(super) fn size(&self) -> usize {
        self.size
    }

    pub(super) fn memory(&self) -> &Arc<Memory> {
        &self.memory
    }

    /// How many bytes have passed through the segment by `position`.
    #[inline]
    fn age(&self, position: u64) -> u64 {
        position.wrapping_sub(self.origin)
    }

    /// The offset of the line at `position`.
    #[inline]
    fn offset(&self, position: u64) -> usize {
        self.age(position) as usize & (self.size - LINE)
    }

    /// The bytes from `position` to the point where the segment wraps.
    #[inline]
    pub(super) fn left(&self, position: u64) -> usize {
        self.size - self.offset(position)
    }

    /// The address of the line at `position`.
    #[inline]
    pub(super) fn line(&self, position: u64) -> NonNull<u8> {
        // SAFETY: the offset is less than the size.
        unsafe { self.lines.add(self.offset(position)) }
    }

    /// The mark of a slot at `position`. It is never 0, and differs from one lap to the next.
    #[inline]
    pub(super) fn mark(&self, position: u64) -> u8 {
        if self.age(position) & self.size as u64 == 0 { 0xa5 } else { 0xb6 }
    }

    /// The first word of the line at `position`.
    #[cfg(not(loom))]
    #[inline]
    pub(super) fn word(&self, position: u64) -> &AtomicU64 {
        // SAFETY: a line is aligned and initialised. Callers touch the word only where no
        // non-atomic write can race with them, by invariant 2.
        unsafe { self.line(position).cast().as_ref() }
    }

    #[cfg(loom)]
    pub(super) fn word(&self, position: u64) -> &AtomicU64 {
        &self.shadow[self.offset(position) / LINE].0
    }

    /// Shows loom a read or a write of `len` bytes of slots.
    #[inline(always)]
    pub(super) fn touch(&self, _position: u64, _len: usize, _is_write: bool) {
        #[cfg(loom)]
        for (_, cell) in &self.shadow[self.offset(_position) / LINE..][.._len / LINE] {
            if _is_write { cell.with_mut(|_| ()) } else { cell.with(|_| ()) }
        }
    }
}

/// A position in a segment, with what the fast paths need to know of it.
pub(super) struct Place {
    pub(super) position: u64,
    /// The address of the line there.
    pub(super) line: NonNull<u8>,
    /// The bytes from there to the next point where the slow path must take over. The segment does
    /// not wrap within them.
    pub(super) clear: usize,
    /// The mark of this lap.
    pub(super) mark: u8,
}

// SAFETY: it points into a segment that its owner keeps alive, and gives no access by itself.
unsafe impl Send for Place {}

impl Place {
    /// At most `limit` bytes will be clear.
    pub(super) fn new(segment: &Segment, position: u64, limit: usize) -> Self {
        let to_next_stretch = (super::STRETCH - position % super::STRETCH) as usize;
        let clear = limit.min(segment.left(position)).min(to_next_stretch);
        Self { position, line: segment.line(position), clear, mark: segment.mark(position) }
    }

    /// # Safety
    /// `size` is a multiple of a line, and less than `clear`.
    #[inline(always)]
    pub(super) unsafe fn advance(&mut self, size: usize) {
        // SAFETY: that stays inside the segment.
        self.line = unsafe { self.line.add(size) };
        self.position = self.position.wrapping_add(size as u64);
        self.clear -= size;
    }

    /// The first word of the line here.
    ///
    /// # Safety
    /// The place was made for `_segment`.
    #[inline(always)]
    pub(super) unsafe fn word<'a>(&self, _segment: &'a Segment) -> &'a AtomicU64 {
        #[cfg(loom)]
        return _segment.word(self.position);
        #[cfg(not(loom))]
        // SAFETY: as in `Segment::word`.
        unsafe {
            self.line.cast().as_ref()
        }
    }
}
