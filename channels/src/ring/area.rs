//! A part of a channel's shared memory through which one direction's buffers are copied.
//!
//! The writer owns a range until it commits the slot that names it, and has it back once the head
//! has passed that slot. So the ring orders every access, and an area has no words of its own.

use std::io;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::Arc;

use crate::sys::memory::{self, Memory};

pub(crate) struct Area {
    memory: Arc<Memory>,
    place: Range<usize>,
    /// If the peer may touch any byte at any time, all access is atomic.
    is_trusted: bool,
}

/// The area that this process writes.
pub(crate) struct OutwardArea(pub(super) Area);

/// The area that it reads.
pub(crate) struct InwardArea(pub(super) Area);

impl Area {
    /// # Safety
    /// Nothing else in this process uses `place`, which lies in `memory` and is made of whole pages.
    pub(super) unsafe fn new(memory: Arc<Memory>, place: Range<usize>, is_trusted: bool) -> Self {
        Self { memory, place, is_trusted }
    }

    /// The address of `offset`, if that is aligned to a word, and `len` bytes rounded up to words lie inside.
    fn locate(&self, offset: usize, len: usize) -> Option<NonNull<u8>> {
        let len = len.checked_next_multiple_of(8)?;
        let is_inside = offset.is_multiple_of(8) && offset.checked_add(len)? <= self.place.len();
        is_inside.then(|| self.memory.range(self.place.start + offset, len))?
    }
}

impl OutwardArea {
    pub(crate) fn len(&self) -> usize {
        self.0.place.len()
    }

    fn pages(&self, range: &Range<usize>) -> NonNull<u8> {
        self.0.locate(range.start, range.len()).expect("the writer keeps inside its area")
    }

    /// Gives memory to whole pages that hold nothing, so that touching them cannot fail.
    pub(crate) fn commit(&mut self, range: Range<usize>) -> io::Result<()> {
        // SAFETY: the pages are mapped, and no reference into an area outlives a call.
        unsafe { memory::populate(self.pages(&range), range.len()) }
    }

    /// Gives whole pages back to the system, in both processes.
    pub(crate) fn release(&mut self, range: Range<usize>) {
        // SAFETY: as in `commit`.
        unsafe { memory::discard(self.pages(&range), range.len()) }
    }

    /// The range must be committed, and must not be named by a slot that the head has yet to pass.
    pub(crate) fn write(&mut self, offset: usize, bytes: &[u8]) {
        let to = self.pages(&(offset..offset + bytes.len()));
        // SAFETY: aligned and inside. A trusted peer reads only ranges that a slot names.
        unsafe {
            if self.0.is_trusted {
                to.copy_from_nonoverlapping(NonNull::from(bytes).cast(), bytes.len());
            } else {
                memory::copy_in(bytes, to);
            }
        }
    }
}

impl InwardArea {
    pub(crate) fn contains(&self, offset: usize, len: usize) -> bool {
        self.0.locate(offset, len).is_some()
    }

    /// Fills `to` from `offset`, if that range is inside. Its slot must not have been freed.
    pub(crate) fn read(&self, offset: usize, to: &mut [u8]) -> Option<()> {
        let from = self.0.locate(offset, to.len())?;
        // SAFETY: aligned and inside. A trusted peer leaves the range alone until the head has passed.
        unsafe {
            if self.0.is_trusted {
                from.copy_to_nonoverlapping(NonNull::from(&mut *to).cast(), to.len());
            } else {
                memory::copy_out(from, to);
            }
        }
        Some(())
    }
}
