//! The reading side of a ring.

use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::Arc;

use super::{BUSY_STREAK, HOLD, LINE, Ring, Sharing, Staging, slot_len};
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::{Error, memory};

pub(crate) struct Consumer<T> {
    ring: Arc<Ring>,
    /// Where the next slot starts.
    position: u64,
    /// `HOLD` or 0.
    hold: u64,
    streak: u8,
    staging: Staging,
    cargo: PhantomData<T>,
}

/// A committed slot. Dropping it frees the room; it is not delivered again even if it is forgotten.
pub(crate) struct Slot<'a, T> {
    consumer: &'a mut Consumer<T>,
    /// `slot_len(len, handles)` bytes that nobody changes until the drop.
    bytes: NonNull<u8>,
    len: usize,
    handles: usize,
}

impl<T> Consumer<T> {
    pub(super) fn new(ring: Arc<Ring>, position: u64) -> Self {
        Self { ring, position, hold: 0, streak: 0, staging: Staging::default(), cargo: PhantomData }
    }

    pub(crate) fn ring(&self) -> &Arc<Ring> {
        &self.ring
    }

    /// Whether [`pop`](Self::pop) has something to give.
    #[inline(always)]
    pub(crate) fn is_ready(&self) -> bool {
        self.ring.word(self.position).load(Relaxed).to_ne_bytes()[7] == self.ring.mark(self.position)
    }

    /// Asks the producer to send no new work beyond the room it already knows of. It takes effect
    /// when the next slot is freed.
    pub(crate) fn hold(&mut self) {
        self.hold = HOLD;
    }

    /// Welcomes new work again.
    pub(crate) fn release_hold(&mut self) {
        if std::mem::take(&mut self.hold) != 0 {
            self.free();
        }
    }

    #[inline(always)]
    fn free(&self) {
        self.ring.head.store(self.position | self.hold, Release); // weaken: free
        self.ring.room.notify();
    }

    /// The first word of the next slot, if it is committed.
    #[inline(always)]
    fn committed(&self) -> Option<[u8; 8]> {
        let word = self.ring.word(self.position).load(Acquire).to_ne_bytes(); // weaken: poll
        (word[7] == self.ring.mark(self.position)).then_some(word)
    }

    /// Takes the next slot. On the heap, the values in its handle lines move to `cargo`.
    #[inline(always)]
    pub(crate) fn pop(&mut self, cargo: &mut Vec<T>) -> Result<Option<Slot<'_, T>>, Error> {
        let Some(mut word) = self.committed() else { return Ok(None) };
        if word[..4] == [0; 4] {
            word = self.wrap()?;
        }
        let (ring, position) = (&*self.ring, self.position);
        let (len, handles) = (u32::from_ne_bytes([word[0], word[1], word[2], word[3]]) as usize, usize::from(word[6]));
        let size = slot_len(len.min(1 << 30), handles);
        if len < 8 || size > ring.max_slot() || size > ring.capacity - ring.offset(position) {
            return Err(Error::Protocol("a slot's length does not fit the ring"));
        }
        ring.touch(position, size, false);
        let mut bytes = ring.line(position);
        self.position = position.wrapping_add(size as u64);
        self.streak = self.streak.wrapping_add(1);
        if self.streak.is_multiple_of(BUSY_STREAK) {
            ring.frames.consider_polling();
        }
        match ring.sharing {
            Sharing::Untrusted => bytes = self.copy(bytes, size, word),
            Sharing::Heap if handles != 0 => {
                // SAFETY: the lines are in the slot, and by invariant 3 each holds a `T`. The
                // position has moved on, so they are taken once.
                unsafe { unload(bytes.add(slot_len(len, 0)), handles, cargo) };
            }
            _ => {}
        }
        Ok(Some(Slot { consumer: self, bytes, len, handles }))
    }

    /// Follows a skip. The slot at the start of the ring was committed before it.
    #[cold]
    fn wrap(&mut self) -> Result<[u8; 8], Error> {
        self.position = self.position.wrapping_add((self.ring.capacity - self.ring.offset(self.position)) as u64);
        self.committed().ok_or(Error::Protocol("the ring skips to a slot that is not committed"))
    }

    /// Copies a slot to private memory, with the first word that was checked.
    #[inline(never)]
    fn copy(&mut self, slot: NonNull<u8>, size: usize, word: [u8; 8]) -> NonNull<u8> {
        let copy = self.staging.bytes(size);
        copy[..8].copy_from_slice(&word);
        // SAFETY: the slot was checked to lie in the ring, and by invariant 4 all access is atomic.
        unsafe { memory::copy_out(slot.add(8), &mut copy[8..]) };
        NonNull::from(copy).cast()
    }
}

/// # Safety
/// Each of the `count` lines at `lines` holds a `T`, and the caller alone may access them.
#[inline(never)]
unsafe fn unload<T>(lines: NonNull<u8>, count: usize, cargo: &mut Vec<T>) {
    cargo.reserve(count);
    for index in 0..count {
        // SAFETY: by the caller's promise. Zeroing leaves no padding of `T` to be read as bytes.
        unsafe {
            let line = lines.add(index * LINE);
            cargo.push(line.cast::<T>().read());
            line.write_bytes(0, LINE);
        }
    }
}

impl<T> Drop for Consumer<T> {
    fn drop(&mut self) {
        if self.ring.sharing == Sharing::Heap && !cfg!(loom) {
            while let Ok(Some(slot)) = self.pop(&mut Vec::new()) {
                drop(slot);
            }
        }
    }
}

impl<T> Slot<'_, T> {
    /// The frame, aligned to a line.
    #[inline(always)]
    pub(crate) fn frame(&self) -> &[u8] {
        // SAFETY: the slot is the consumer's until the drop (invariant 2), or is a private copy.
        unsafe { std::slice::from_raw_parts(self.bytes.as_ptr(), self.len) }
    }

    /// The descriptions of the handles, in a ring between processes.
    #[inline(always)]
    pub(crate) fn lines(&self) -> &[[u8; LINE]] {
        // SAFETY: as in `frame`.
        unsafe { std::slice::from_raw_parts(self.bytes.add(slot_len(self.len, 0)).cast().as_ptr(), self.handles) }
    }

    /// As [`Consumer::hold`].
    pub(crate) fn hold(&mut self) {
        self.consumer.hold();
    }
}

impl<T> Drop for Slot<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        let size = slot_len(self.len, self.handles);
        self.consumer.ring.touch(self.consumer.position.wrapping_sub(size as u64), size, false);
        self.consumer.free();
    }
}
