//! The reading side of a ring.

use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::Arc;

use super::{AHEAD, HOLD, LINE, Place, Ring, STRETCH, Sharing, Staging, cache, slot_len};
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::{Error, memory};

/// Lines are evicted this many bytes at a time, since a handler's next atomic update waits for it.
const EVICTION: usize = 2048;

pub(crate) struct Consumer<T> {
    ring: Arc<Ring>,
    /// Where the next slot starts.
    next: Place,
    /// `HOLD` or 0.
    hold: u64,
    /// Set only where [`cache::eviction_pays`].
    evicts: bool,
    /// The bytes before `next` that are due to be evicted.
    stale: usize,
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
        Self {
            next: Place::new(&ring, position, usize::MAX),
            ring,
            hold: 0,
            evicts: false,
            stale: 0,
            staging: Staging::default(),
            cargo: PhantomData,
        }
    }

    pub(crate) fn ring(&self) -> &Arc<Ring> {
        &self.ring
    }

    /// Whether [`pop`](Self::pop) has something to give.
    #[inline(always)]
    pub(crate) fn is_ready(&self) -> bool {
        // Most frames have a second line, which can travel while the first does.
        cache::prefetch(self.next.line.as_ptr().wrapping_add(LINE));
        self.next.word(&self.ring).load(Relaxed).to_ne_bytes()[7] == self.next.mark
    }

    /// Says whether the producer is sending without waiting for answers.
    #[inline(always)]
    pub(crate) fn set_streaming(&mut self, is_streaming: bool) {
        self.evicts = is_streaming && cache::eviction_pays();
    }

    #[inline(never)]
    fn evict(&mut self) {
        let stale = std::mem::take(&mut self.stale) as u64;
        for back in (1..=stale / LINE as u64).rev() {
            // SAFETY: `evicts` is set, and the line is in the ring.
            unsafe { cache::evict(self.ring.line(self.next.position.wrapping_sub(back * LINE as u64))) };
        }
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
        self.ring.head.store(self.next.position | self.hold, Release); // weaken: free
        self.ring.room.notify();
    }

    /// The first word of the next slot, if it is committed.
    #[inline(always)]
    fn committed(&self) -> Option<[u8; 8]> {
        let word = self.next.word(&self.ring).load(Acquire).to_ne_bytes(); // weaken: poll
        (word[7] == self.next.mark).then_some(word)
    }

    /// Takes the next slot if it has no handles, needs no decision, and `accept` makes something of its frame.
    #[inline(always)]
    pub(crate) fn pop_quickly<A>(&mut self, accept: impl FnOnce(&[u8]) -> Option<A>) -> Option<(Slot<'_, T>, A)> {
        let word = self.committed()?;
        let (len, bytes) = (u32::from_ne_bytes([word[0], word[1], word[2], word[3]]) as usize, self.next.line);
        if word[6] != 0 || len < 8 || len > self.next.clear || slot_len(len, 0) >= self.next.clear {
            return None;
        }
        self.ring.touch(self.next.position, slot_len(len, 0), false);
        // SAFETY: the slot is committed and lies in the ring. Nothing is clear if the peer is untrusted.
        let accepted = accept(unsafe { std::slice::from_raw_parts(bytes.as_ptr(), len) })?;
        // SAFETY: the size was just checked.
        unsafe { self.next.advance(slot_len(len, 0)) };
        Some((Slot { consumer: self, bytes, len, handles: 0 }, accepted))
    }

    /// Takes the next slot. On the heap, the values in its handle lines move to `cargo`.
    #[inline(always)]
    pub(crate) fn pop(&mut self, cargo: &mut Vec<T>) -> Result<Option<Slot<'_, T>>, Error> {
        let Some(mut word) = self.committed() else { return Ok(None) };
        let before = self.next.position;
        if word[..4] == [0; 4] {
            word = self.wrap()?;
        }
        let (ring, position) = (&*self.ring, self.next.position);
        let (len, handles) = (u32::from_ne_bytes([word[0], word[1], word[2], word[3]]) as usize, usize::from(word[6]));
        let size = slot_len(len.min(1 << 30), handles);
        if len < 8 || size > ring.max_slot() || size > ring.capacity - ring.offset(position) {
            return Err(Error::Protocol("a slot's length does not fit the ring"));
        }
        ring.touch(position, size, false);
        let mut bytes = ring.line(position);
        self.next = Place::new(ring, position.wrapping_add(size as u64), usize::MAX);
        if before / STRETCH != self.next.position / STRETCH {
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
        let (ring, position) = (&*self.ring, self.next.position);
        self.next = Place::new(ring, position.wrapping_add((ring.capacity - ring.offset(position)) as u64), usize::MAX);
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
        self.consumer.ring.touch(self.consumer.next.position.wrapping_sub(size as u64), size, false);
        if self.consumer.evicts {
            cache::prefetch(self.consumer.next.line.as_ptr().wrapping_add(AHEAD));
            cache::prefetch(self.consumer.next.line.as_ptr().wrapping_add(AHEAD + LINE));
            self.consumer.stale += size;
            if self.consumer.stale >= EVICTION {
                self.consumer.evict();
            }
        }
        self.consumer.free();
    }
}
