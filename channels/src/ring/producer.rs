//! The writing side of a ring: reserve, fill, commit.

use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::Arc;

use super::{AHEAD, HOLD, LINE, Place, Ring, STRETCH, Sharing, Staging, cache, slot_len};
use crate::sync::Ordering::{Acquire, Relaxed, Release};
use crate::{Error, memory};

pub(crate) struct Producer<T> {
    ring: Arc<Ring>,
    /// Where the next slot starts.
    tail: Place,
    /// How far the ring is known to be free.
    free: u64,
    /// How far it was free when the consumer last wanted new work.
    welcome: u64,
    staging: Staging,
    cargo: PhantomData<T>,
}

/// Room for one slot. Dropping or forgetting it sends nothing.
pub(crate) struct Reservation<'a, T> {
    producer: &'a mut Producer<T>,
    /// Where the slot is built: `slot_len(len, handles)` bytes that only this may touch, but for
    /// the first word. It is a raw pointer so that no `&mut` is live when the commit is stored.
    bytes: NonNull<u8>,
    position: u64,
    len: usize,
    handles: u8,
    /// Whether the slot is at the tail, and it and the word after it are clear.
    is_quick: bool,
}

#[inline(always)]
fn reaches(limit: u64, position: u64) -> bool {
    limit.wrapping_sub(position) as i64 >= 0
}

impl<T> Producer<T> {
    pub(super) fn new(ring: Arc<Ring>, tail: u64) -> Self {
        let free = tail.wrapping_add(ring.capacity as u64);
        Self {
            tail: Place::new(&ring, tail, ring.max_slot()),
            ring,
            free,
            welcome: free,
            staging: Staging::default(),
            cargo: PhantomData,
        }
    }

    pub(crate) fn ring(&self) -> &Arc<Ring> {
        &self.ring
    }

    /// Whether the consumer has dealt with everything sent.
    #[inline]
    pub(crate) fn is_drained(&self) -> bool {
        self.ring.head.load(Acquire) == self.tail.position
    }

    /// As [`reserve`](Self::reserve) with no handles, if that needs no decision.
    #[inline(always)]
    pub(crate) fn reserve_quickly(&mut self, len: usize) -> Option<Reservation<'_, T>> {
        let Place { position, line, clear, .. } = self.tail;
        if len < 8 || len > clear || slot_len(len, 0) >= clear {
            return None;
        }
        cache::prefetch(line.as_ptr().wrapping_add(2 * AHEAD));
        cache::prefetch(line.as_ptr().wrapping_add(2 * AHEAD + LINE));
        self.ring.touch(position, slot_len(len, 0), true);
        Some(Reservation { producer: self, bytes: line, position, len, handles: 0, is_quick: true })
    }

    /// Finds room for a frame of `len` bytes. Only an `urgent` one may pass a hold.
    pub(crate) fn reserve(&mut self, len: usize, handles: u8, urgent: bool) -> Result<Reservation<'_, T>, Error> {
        let ring = &*self.ring;
        let size = slot_len(len.min(1 << 30), handles.into());
        if size > ring.max_slot() || len < 8 {
            return Err(Error::TooLarge { size: len + usize::from(handles) * LINE, limit: ring.max_slot() });
        }
        let left = ring.capacity - ring.offset(self.tail.position);
        let position = if size <= left { self.tail.position } else { self.tail.position.wrapping_add(left as u64) };
        let end = position.wrapping_add(size as u64);
        if !reaches(if urgent { self.free } else { self.welcome }, end) {
            self.look_for_room(end, urgent)?;
        }
        self.ring.touch(position, size, true);
        let bytes = match self.ring.sharing {
            Sharing::Untrusted => self.stage(size),
            _ => self.ring.line(position),
        };
        Ok(Reservation { producer: self, bytes, position, len, handles, is_quick: false })
    }

    #[inline(never)]
    fn stage(&mut self, size: usize) -> NonNull<u8> {
        NonNull::from(self.staging.bytes(size)).cast()
    }

    #[inline(never)]
    fn look_for_room(&mut self, end: u64, urgent: bool) -> Result<(), Error> {
        let word = self.ring.head.load(Acquire); // weaken: room
        let (head, capacity) = (word & !HOLD, self.ring.capacity as u64);
        if self.tail.position.wrapping_sub(head) > capacity || !head.is_multiple_of(LINE as u64) {
            return Err(Error::Protocol("the ring's head is outside the slots in use"));
        }
        self.free = head.wrapping_add(capacity);
        if word & HOLD == 0 {
            self.welcome = self.free;
        }
        if reaches(if urgent { self.free } else { self.welcome }, end) { Ok(()) } else { Err(Error::Full) }
    }
}

impl<T> Reservation<'_, T> {
    /// The frame from its ninth byte on. It holds leftovers of this ring's earlier frames.
    #[inline(always)]
    pub(crate) fn body(&mut self) -> &mut [u8] {
        // SAFETY: inside the reserved slot, past its first word, and initialised: a consumer zeroes
        // the lines that it takes a `T` from.
        unsafe { std::slice::from_raw_parts_mut(self.bytes.add(8).as_ptr(), self.len - 8) }
    }

    /// The body, and the lines after the frame, for a description of each handle.
    #[cfg(udi_linux)]
    pub(crate) fn split(&mut self) -> (&[u8], &mut [[u8; LINE]]) {
        // SAFETY: as in `body`, which they do not overlap.
        let lines = unsafe { std::slice::from_raw_parts_mut(self.first_line().cast().as_ptr(), self.handles.into()) };
        (self.body(), lines)
    }

    fn first_line(&self) -> NonNull<u8> {
        // SAFETY: inside the slot, or just past it if there are no handles.
        unsafe { self.bytes.add(slot_len(self.len, 0)) }
    }

    /// Moves one value from `cargo` into each handle line, and commits. The ring is on the heap.
    pub(crate) fn commit_with(self, detail: [u8; 2], cargo: &mut Vec<T>) {
        const { assert!(size_of::<T>() <= LINE && align_of::<T>() <= LINE) }
        assert!(self.producer.ring.sharing == Sharing::Heap && cargo.len() == usize::from(self.handles));
        for (index, value) in cargo.drain(..).enumerate() {
            // SAFETY: there is a line for each value, and a line can hold a `T`.
            unsafe { self.first_line().add(index * LINE).cast::<T>().write(value) };
        }
        self.publish(detail);
    }

    /// Commits, with `detail` as the fifth and sixth byte of the frame.
    #[inline(always)]
    pub(crate) fn commit(self, detail: [u8; 2]) {
        assert!(self.handles == 0 || self.producer.ring.sharing != Sharing::Heap);
        self.publish(detail);
    }

    #[inline(always)]
    fn publish(self, detail: [u8; 2]) {
        let Self { producer, bytes, position, len, handles, is_quick } = self;
        let (ring, size, old) = (&*producer.ring, slot_len(len, handles.into()), producer.tail.position);
        let (first, mark) = if is_quick {
            (producer.tail.word(ring), producer.tail.mark)
        } else {
            (ring.word(position), ring.mark(position))
        };
        let [a, b, c, d] = (len as u32).to_ne_bytes();
        let word = [a, b, c, d, detail[0], detail[1], handles, mark];
        if !is_quick && ring.sharing == Sharing::Untrusted {
            // SAFETY: the staged slot has `size` bytes, as has the reserved one, and by invariant 4
            // all access to that is atomic.
            unsafe {
                memory::copy_in(std::slice::from_raw_parts(bytes.add(8).as_ptr(), size - 8), ring.line(position).add(8))
            };
        }
        #[cfg(loom)]
        // SAFETY: loom runs one thread at a time, and polls the shadow rather than these bytes.
        unsafe {
            bytes.cast().write(word);
            for line in (LINE..slot_len(len, 0)).step_by(LINE) {
                ring.word(position.wrapping_add(line as u64)).store(bytes.add(line).cast().read(), Relaxed);
            }
        }
        ring.touch(position, size, true);
        if is_quick {
            // SAFETY: `reserve_quickly` has checked the size.
            unsafe { producer.tail.advance(size) };
        } else {
            let end = position.wrapping_add(size as u64);
            // A slot that is larger than half the ring must never count as clear.
            let welcome = (producer.welcome.wrapping_sub(end) as i64).clamp(0, ring.max_slot() as i64);
            producer.tail = Place::new(ring, end, welcome as usize);
        }
        let next = producer.tail.word(ring);
        if next.load(Relaxed).to_ne_bytes()[7] == producer.tail.mark {
            next.store(0, Relaxed); // weaken: stale
        }
        first.store(u64::from_ne_bytes(word), Release); // weaken: commit
        if is_quick {
            return;
        }
        if position != old {
            let skip = u64::from_ne_bytes([0, 0, 0, 0, 0, 0, 0, ring.mark(old)]);
            ring.word(old).store(skip, Release); // weaken: skip
        }
        if old / STRETCH != producer.tail.position / STRETCH {
            ring.room.consider_polling();
        }
    }
}
