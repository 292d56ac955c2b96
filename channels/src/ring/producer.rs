//! The writing side of a ring: reserve, fill, commit.

use std::io;
use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::Arc;

use super::segment::{Place, Segment};
use super::sizing::{self, Shrinking, Usage};
use super::{AHEAD, HOLD, JUMP, LINE, Ring, STRETCH, Sharing, Staging, cache, slot_len};
use crate::error::Error;
use crate::sys::Ordering::{Acquire, Relaxed, Release};
use crate::sys::memory;

#[repr(C)]
pub(crate) struct Producer<T> {
    /// Where the next slot starts.
    tail: Place,
    segment: Segment,
    ring: Arc<Ring>,
    /// How far urgent slots are known to fit the capacity.
    urgent_limit: u64,
    /// How far any did when the consumer last wanted new work.
    work_limit: u64,
    /// The position up to which the segment is known to have been freed.
    freed: u64,
    shrinking: Shrinking,
    staging: Staging,
    cargo: PhantomData<T>,
}

/// Whether a slot has to respect a hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Priority {
    Work,
    Urgent,
}

/// Why there is no room for a slot.
#[derive(Debug)]
pub(crate) enum Shortage {
    /// The consumer has yet to free enough.
    Full,
    /// The consumer wants no new work.
    Held,
    /// Waiting will not help.
    Failed(Error),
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
    is_fast: bool,
}

#[inline]
fn reaches(limit: u64, position: u64) -> bool {
    limit.wrapping_sub(position) as i64 >= 0
}

impl<T> Producer<T> {
    pub(super) fn new(ring: Arc<Ring>, segment: Segment, position: u64) -> Self {
        let limit = position.wrapping_add(ring.capacity as u64);
        let mut producer = Self {
            tail: Place::new(&segment, position, 0),
            segment,
            ring,
            urgent_limit: limit,
            work_limit: limit,
            freed: position,
            shrinking: Shrinking::new(),
            staging: Staging::default(),
            cargo: PhantomData,
        };
        producer.move_to(position);
        producer
    }

    pub(crate) fn ring(&self) -> &Arc<Ring> {
        &self.ring
    }

    /// The position after the last slot.
    #[inline(always)]
    pub(crate) fn position(&self) -> u64 {
        self.tail.position
    }

    /// Whether the consumer has taken every slot, though it may hold the ring.
    pub(crate) fn is_empty(&self) -> bool {
        self.ring.head.load(Acquire) & !HOLD == self.tail.position
    }

    /// As [`reserve`](Self::reserve), if that needs no decision.
    #[inline(always)]
    pub(crate) fn reserve_fast(&mut self, len: usize, handles: u8) -> Option<Reservation<'_, T>> {
        let Place { position, line, clear, .. } = self.tail;
        if len < 8 || len > clear || slot_len(len, handles.into()) >= clear {
            return None;
        }
        cache::prefetch(line.as_ptr().wrapping_add(2 * AHEAD));
        cache::prefetch(line.as_ptr().wrapping_add(2 * AHEAD + LINE));
        self.segment.touch(position, slot_len(len, handles.into()), true);
        Some(Reservation { producer: self, bytes: line, position, len, handles, is_fast: true })
    }

    /// Finds room for a frame of `len` bytes. Until a slot is committed, that room stays.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn reserve(
        &mut self,
        len: usize,
        handles: u8,
        priority: Priority,
    ) -> Result<Reservation<'_, T>, Shortage> {
        let size = slot_len(len.min(1 << 30), handles.into());
        if size > self.ring.max_slot() || len < 8 {
            let size = len + usize::from(handles) * LINE;
            return Err(Shortage::Failed(Error::TooLarge { size, limit: self.ring.max_slot() }));
        }
        let position = match self.known_room(size, priority) {
            Some(position) => position,
            None => self.look_for_room(size, priority)?,
        };
        self.segment.touch(position, size, true);
        let bytes = match self.ring.sharing {
            Sharing::Untrusted => NonNull::from(self.staging.bytes(size)).cast(),
            _ => self.segment.line(position),
        };
        Ok(Reservation { producer: self, bytes, position, len, handles, is_fast: false })
    }

    /// Where a slot of `size` bytes would start, if it is known to fit.
    fn known_room(&self, size: usize, priority: Priority) -> Option<u64> {
        let tail = self.tail.position;
        let left = self.segment.left(tail);
        let position = if size <= left { tail } else { tail.wrapping_add(left as u64) };
        let end = position.wrapping_add(size as u64);
        (reaches(self.limit(priority), end) && reaches(self.segment_limit(), end)).then_some(position)
    }

    fn limit(&self, priority: Priority) -> u64 {
        match priority {
            Priority::Work => self.work_limit,
            Priority::Urgent => self.urgent_limit,
        }
    }

    /// How far slots are known to fit the segment.
    fn segment_limit(&self) -> u64 {
        let for_a_jump = if self.segment.size() < self.ring.capacity { LINE } else { 0 };
        self.freed.wrapping_add((self.segment.size() - for_a_jump) as u64)
    }

    #[inline(never)]
    fn look_for_room(&mut self, size: usize, priority: Priority) -> Result<u64, Shortage> {
        let is_held = self.read_head().map_err(Shortage::Failed)?;
        let tail = self.tail.position;
        let usage = Usage { size: self.segment.size(), backlog: tail.wrapping_sub(self.freed) as usize + size };
        if reaches(self.limit(priority), tail.wrapping_add(size as u64))
            && let Some(grown) = sizing::grown(&usage, self.ring.capacity)
        {
            match self.jump(grown) {
                Ok(()) => self.ring.idles_left.set(self.shrinking.idles_after_growing(grown)),
                // With no memory to be had, what the consumer frees may have to do.
                Err(error) if size > usage.size / 2 => return Err(Shortage::Failed(error.into())),
                Err(_) => {}
            }
        }
        let shortage = if is_held && priority == Priority::Work { Shortage::Held } else { Shortage::Full };
        self.known_room(size, priority).ok_or(shortage)
    }

    /// Learns how far the consumer has come, and says whether it holds the ring.
    fn read_head(&mut self) -> Result<bool, Error> {
        let word = self.ring.head.load(Acquire); // weaken: room
        let head = word & !HOLD;
        let capacity = self.ring.capacity as u64;
        if self.tail.position.wrapping_sub(head) > capacity || !head.is_multiple_of(LINE as u64) {
            return Err(Error::Protocol("the ring's head is outside the slots in use"));
        }
        // The consumer may still be in an earlier segment.
        if reaches(head, self.freed) {
            self.freed = head;
        }
        self.urgent_limit = head.wrapping_add(capacity);
        if word & HOLD == 0 {
            self.work_limit = self.urgent_limit;
        }
        Ok(word & HOLD != 0)
    }

    /// Moves to a small segment, if the ring is empty. The consumer frees the old one when it next looks.
    pub(crate) fn shrink(&mut self) {
        let is_large = self.ring.sharing == Sharing::Heap && self.segment.size() > sizing::SMALLEST;
        if is_large && self.is_empty() && self.jump(sizing::SMALLEST).is_ok() {
            self.ring.idles_left.set(0);
            self.shrinking.note_shrunk();
        }
    }

    /// Goes on in a new segment. The line at the tail is free: the segment is small, or the ring is empty.
    #[cold]
    fn jump(&mut self, size: usize) -> io::Result<()> {
        let position = self.tail.position;
        let next = Segment::on_heap(size, position)?;
        self.ring.ahead.lock().push_back(next.clone());
        let word = u64::from_ne_bytes([0, 0, 0, 0, JUMP, 0, 0, self.tail.mark]);
        self.segment.word(position).store(word, Release);
        self.segment = next;
        self.freed = position;
        self.move_to(position);
        Ok(())
    }

    fn move_to(&mut self, position: u64) {
        let room_to = |limit: u64| (limit.wrapping_sub(position) as i64).max(0) as usize;
        let clear = room_to(self.work_limit).min(room_to(self.segment_limit())).min(self.ring.clear_limit());
        self.tail = Place::new(&self.segment, position, clear);
    }
}

impl<T> Reservation<'_, T> {
    /// Where the slot starts.
    pub(crate) fn position(&self) -> u64 {
        self.position
    }

    /// The frame from its ninth byte on. It holds leftovers of this ring's earlier frames.
    #[inline(always)]
    pub(crate) fn body(&mut self) -> &mut [u8] {
        // SAFETY: inside the reserved slot, past its first word, and initialised: a consumer zeroes
        // the lines that it takes a `T` from.
        unsafe { std::slice::from_raw_parts_mut(self.bytes.add(8).as_ptr(), self.len - 8) }
    }

    /// The body, and the lines after the frame, for a description of each handle.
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

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn publish(self, detail: [u8; 2]) {
        let Self { producer, bytes, position, len, handles, is_fast } = self;
        let size = slot_len(len, handles.into());
        let old_tail = producer.tail.position;
        let mark = if is_fast { producer.tail.mark } else { producer.segment.mark(position) };
        let [a, b, c, d] = (len as u32).to_ne_bytes();
        let word = [a, b, c, d, detail[0], detail[1], handles, mark];
        if !is_fast && producer.ring.sharing == Sharing::Untrusted {
            // SAFETY: the staged slot has `size` bytes, as has the reserved one, and by invariant 4
            // all access to that is atomic.
            unsafe {
                let staged = std::slice::from_raw_parts(bytes.add(8).as_ptr(), size - 8);
                memory::copy_in(staged, producer.segment.line(position).add(8));
            }
        }
        #[cfg(loom)]
        // SAFETY: loom runs one thread at a time, and polls the shadow rather than these bytes.
        unsafe {
            bytes.cast().write(word);
            for line in (LINE..slot_len(len, 0)).step_by(LINE) {
                producer.segment.word(position.wrapping_add(line as u64)).store(bytes.add(line).cast().read(), Relaxed);
            }
        }
        producer.segment.touch(position, size, true);
        let first = if is_fast {
            // SAFETY: invariant 5 holds, and `reserve_fast` has checked the size.
            unsafe {
                let first = producer.tail.word(&producer.segment);
                producer.tail.advance(size);
                first
            }
        } else {
            producer.move_to(position.wrapping_add(size as u64));
            producer.segment.word(position)
        };
        // SAFETY: invariant 5.
        let next = unsafe { producer.tail.word(&producer.segment) };
        if next.load(Relaxed).to_ne_bytes()[7] == producer.tail.mark {
            next.store(0, Relaxed); // weaken: stale
        }
        first.store(u64::from_ne_bytes(word), Release); // weaken: commit
        if is_fast {
            return;
        }
        if position != old_tail {
            let skip = u64::from_ne_bytes([0, 0, 0, 0, 0, 0, 0, producer.segment.mark(old_tail)]);
            producer.segment.word(old_tail).store(skip, Release); // weaken: skip
        }
        if old_tail / STRETCH != producer.tail.position / STRETCH {
            producer.ring.room.consider_polling();
        }
    }
}
