//! The reading side of a ring.
//!
//! Nothing here tells the producer of the room that it frees. The caller notifies [`Ring::room`].

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::sync::Arc;

use super::segment::{Place, Segment};
use super::{AHEAD, HOLD, JUMP, LINE, Ring, STRETCH, Sharing, Staging, cache, slot_len};
use crate::error::Error;
use crate::sys::Ordering::{Acquire, Relaxed, Release};
use crate::sys::{AtomicBool, memory};

/// Lines are evicted this many bytes at a time, since a handler's next atomic update waits for it.
const EVICTION: usize = 2048;

#[repr(C)]
pub(crate) struct Consumer<T> {
    /// Where the next slot starts.
    next: Place,
    ring: Arc<Ring>,
    /// `HOLD` or 0.
    hold: u64,
    /// Where the slot on loan starts. The head stays there.
    lent: Option<u64>,
    is_streaming: bool,
    /// Set only where [`cache::eviction_pays`].
    evicts: bool,
    /// The bytes before `next` that are due to be evicted.
    stale: usize,
    segment: Segment,
    /// Shared with the loan, and kept for the next one.
    pledge: Option<Arc<Pledge>>,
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

/// A slot that is read where it lies while the consumer goes on. There is at most one at a time.
///
/// After dropping it, call [`Consumer::collect_loan`].
pub(crate) struct Loan {
    bytes: NonNull<u8>,
    len: usize,
    pledge: Arc<Pledge>,
    #[cfg(loom)]
    position: u64,
}

/// Keeps a loan's memory alive, and tells the consumer when it is over.
struct Pledge {
    segment: Segment,
    is_out: AtomicBool,
}

impl<T> Consumer<T> {
    pub(super) fn new(ring: Arc<Ring>, segment: Segment, position: u64) -> Self {
        Self {
            next: Place::new(&segment, position, ring.clear_limit()),
            ring,
            hold: 0,
            lent: None,
            is_streaming: false,
            evicts: false,
            stale: 0,
            segment,
            pledge: None,
            staging: Staging::default(),
            cargo: PhantomData,
        }
    }

    pub(crate) fn ring(&self) -> &Arc<Ring> {
        &self.ring
    }

    /// Whether [`pop`](Self::pop) has something to do.
    #[inline(always)]
    pub(crate) fn is_ready(&self) -> bool {
        // Most frames have a second line, which can travel while the first does.
        cache::prefetch(self.next.line.as_ptr().wrapping_add(LINE));
        // SAFETY: invariant 5.
        unsafe { self.next.word(&self.segment) }.load(Relaxed).to_ne_bytes()[7] == self.next.mark
    }

    /// Says whether the producer is sending without waiting for answers.
    #[inline]
    pub(crate) fn set_streaming(&mut self, is_streaming: bool) {
        self.is_streaming = is_streaming;
        // A small segment's lines come round again before they have reached memory.
        let is_large = self.segment.size() >= 8 * EVICTION;
        // An untrusted peer is notified with a fence after each slot, and that would wait for the eviction.
        self.evicts = is_streaming && is_large && self.ring.sharing != Sharing::Untrusted && cache::eviction_pays();
    }

    #[inline]
    pub(crate) fn is_streaming(&self) -> bool {
        self.is_streaming
    }

    #[inline(never)]
    fn evict(&mut self) {
        let stale = std::mem::take(&mut self.stale) as u64;
        for back in (1..=stale / LINE as u64).rev() {
            // SAFETY: `evicts` is set, and the line is in the segment.
            unsafe { cache::evict(self.segment.line(self.next.position.wrapping_sub(back * LINE as u64))) };
        }
    }

    /// Welcomes new work again.
    pub(crate) fn release_hold(&mut self) {
        self.hold = 0;
        self.publish_head();
    }

    /// Frees the slot that was lent, if its loan has been dropped. Says whether it did.
    pub(crate) fn collect_loan(&mut self) -> bool {
        let is_out = |pledge: &Arc<Pledge>| pledge.is_out.load(Acquire); // weaken: loan
        let is_back = self.lent.is_some() && !self.pledge.as_ref().is_some_and(is_out);
        if is_back {
            self.lent = None;
            self.publish_head();
        }
        is_back
    }

    #[inline(always)]
    fn publish_head(&self) {
        let mut head = self.next.position;
        if let Some(lent) = self.lent {
            std::hint::cold_path();
            head = lent;
        }
        self.ring.head.store(head | self.hold, Release); // weaken: free
    }

    /// The first word of the next slot, if it is committed.
    #[inline(always)]
    fn committed(&self) -> Option<[u8; 8]> {
        // SAFETY: invariant 5.
        let word = unsafe { self.next.word(&self.segment) }.load(Acquire).to_ne_bytes(); // weaken: poll
        (word[7] == self.next.mark).then_some(word)
    }

    /// As [`pop`](Self::pop), if that needs no decision and `accept` makes something of the frame.
    /// Without `HANDLES` it takes only a slot that has none, in fewer instructions.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn pop_fast<const HANDLES: bool, A>(
        &mut self,
        cargo: &mut Vec<T>,
        accept: impl FnOnce(&[u8]) -> Option<A>,
    ) -> Option<(Slot<'_, T>, A)> {
        let (len, handles) = lengths(self.committed()?);
        if !HANDLES && handles != 0 {
            return None;
        }
        let bytes = self.next.line;
        if len < 8 || len > self.next.clear || slot_len(len, handles) >= self.next.clear {
            return None;
        }
        self.segment.touch(self.next.position, slot_len(len, handles), false);
        // SAFETY: the slot is committed and lies in the segment. Nothing is clear if the peer is untrusted.
        let accepted = accept(unsafe { std::slice::from_raw_parts(bytes.as_ptr(), len) })?;
        // SAFETY: the size was just checked.
        unsafe { self.next.advance(slot_len(len, handles)) };
        if handles != 0 && self.ring.sharing == Sharing::Heap {
            // SAFETY: as in `pop`.
            unsafe { unload(bytes.add(slot_len(len, 0)), handles, cargo) };
        }
        Some((Slot { consumer: self, bytes, len, handles }, accepted))
    }

    /// Takes the next slot. On the heap, the values in its handle lines move to `cargo`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn pop(&mut self, cargo: &mut Vec<T>) -> Result<Option<Slot<'_, T>>, Error> {
        let mut word = loop {
            match self.committed() {
                None => return Ok(None),
                Some(word) if self.is_jump(word) => self.follow_jumps(),
                Some(word) => break word,
            }
        };
        let before = self.next.position;
        if word[..4] == [0; 4] {
            word = self.wrap()?;
        }
        let position = self.next.position;
        let (len, handles) = lengths(word);
        let size = slot_len(len.min(1 << 30), handles);
        if len < 8 || size > self.ring.max_slot() || size > self.segment.left(position) {
            return Err(Error::Protocol("a slot's length does not fit the ring"));
        }
        self.segment.touch(position, size, false);
        let mut bytes = self.segment.line(position);
        self.move_to(position.wrapping_add(size as u64));
        if before / STRETCH != self.next.position / STRETCH {
            self.ring.frames.consider_polling();
        }
        match self.ring.sharing {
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

    /// Gives what `find` first makes of a committed frame, and takes none. `searched` is how far earlier
    /// calls have looked. The ring is not on the heap.
    pub(crate) fn look_ahead<R>(&mut self, searched: &mut u64, find: impl Fn(&[u8]) -> Option<R>) -> Option<R> {
        assert!(self.ring.sharing != Sharing::Heap);
        let start = self.next.position;
        let capacity = self.ring.capacity as u64;
        if searched.wrapping_sub(start) <= capacity {
            self.move_to(*searched);
        }
        let mut found = None;
        // The bound is for a peer that lies. What is wrong with a slot is reported in its turn.
        while found.is_none() && self.next.position.wrapping_sub(start) < capacity {
            let Ok(Some(slot)) = self.pop(&mut Vec::new()) else { break };
            // Dropping it would free the room.
            let slot = ManuallyDrop::new(slot);
            found = find(slot.frame());
            *searched = slot.consumer.next.position;
        }
        self.move_to(start);
        found
    }

    fn is_jump(&self, word: [u8; 8]) -> bool {
        word[..5] == [0, 0, 0, 0, JUMP] && self.ring.sharing == Sharing::Heap
    }

    /// Goes after the producer if it has moved to another segment here, and lets go of the old one.
    pub(crate) fn follow_jumps(&mut self) {
        while self.committed().is_some_and(|word| self.is_jump(word)) {
            let next = self.ring.ahead.lock().pop_front();
            self.segment = next.expect("a segment is queued before its jump is stored");
            self.stale = 0;
            self.move_to(self.next.position);
            if self.lent.is_none() {
                self.pledge = None;
            }
        }
    }

    fn move_to(&mut self, position: u64) {
        self.next = Place::new(&self.segment, position, self.ring.clear_limit());
    }

    /// Follows a skip. The slot at the start of the segment was committed before it.
    #[cold]
    fn wrap(&mut self) -> Result<[u8; 8], Error> {
        let position = self.next.position;
        self.move_to(position.wrapping_add(self.segment.left(position) as u64));
        self.committed().ok_or(Error::Protocol("the ring skips to a slot that is not committed"))
    }

    /// Copies a slot to private memory, with the first word that was checked.
    #[inline(never)]
    fn copy(&mut self, slot: NonNull<u8>, size: usize, word: [u8; 8]) -> NonNull<u8> {
        let copy = self.staging.bytes(size);
        copy[..8].copy_from_slice(&word);
        // SAFETY: the slot was checked to lie in the segment, and by invariant 4 all access is atomic.
        unsafe { memory::copy_out(slot.add(8), &mut copy[8..]) };
        NonNull::from(copy).cast()
    }

    /// Notes that `size` bytes before `next` have been read.
    #[inline(always)]
    fn age_lines(&mut self, size: usize) {
        if self.evicts {
            cache::prefetch(self.next.line.as_ptr().wrapping_add(AHEAD));
            cache::prefetch(self.next.line.as_ptr().wrapping_add(AHEAD + LINE));
            if size > 2 * LINE {
                cache::prefetch(self.next.line.as_ptr().wrapping_add(AHEAD + 2 * LINE));
                cache::prefetch(self.next.line.as_ptr().wrapping_add(AHEAD + 3 * LINE));
            }
            self.stale += size;
            if self.stale >= EVICTION {
                self.evict();
            }
        }
    }
}

/// The frame's length and the number of handles, from a slot's first word.
#[inline(always)]
fn lengths(word: [u8; 8]) -> (usize, usize) {
    (u32::from_ne_bytes([word[0], word[1], word[2], word[3]]) as usize, usize::from(word[6]))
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
    #[inline]
    pub(crate) fn lines(&self) -> &[[u8; LINE]] {
        // SAFETY: as in `frame`.
        unsafe { std::slice::from_raw_parts(self.bytes.add(slot_len(self.len, 0)).cast().as_ptr(), self.handles) }
    }

    /// Asks the producer, from the drop on, to send no new work beyond the room it already knows of.
    pub(crate) fn hold(&mut self) {
        self.consumer.hold = HOLD;
    }

    /// Leaves the slot to be taken again. The ring is not on the heap, where its values have moved out.
    pub(crate) fn put_back(self) {
        assert!(self.consumer.ring.sharing != Sharing::Heap);
        let mut slot = ManuallyDrop::new(self);
        let position = slot.consumer.next.position.wrapping_sub(slot_len(slot.len, slot.handles) as u64);
        slot.consumer.move_to(position);
    }

    /// Turns the slot into a loan, unless one is out already or the slot is a private copy.
    pub(crate) fn lend(self) -> Result<Loan, Self> {
        if self.consumer.lent.is_some() || self.consumer.ring.sharing == Sharing::Untrusted {
            return Err(self);
        }
        let mut slot = ManuallyDrop::new(self);
        let position = slot.consumer.next.position.wrapping_sub(slot_len(slot.len, slot.handles) as u64);
        let Consumer { segment, pledge, lent, .. } = &mut *slot.consumer;
        pledge.take_if(|pledge| !Arc::ptr_eq(pledge.segment.memory(), segment.memory()));
        let new_pledge = || Arc::new(Pledge { segment: segment.clone(), is_out: AtomicBool::new(false) });
        let pledge = pledge.get_or_insert_with(new_pledge).clone();
        pledge.is_out.store(true, Relaxed);
        *lent = Some(position);
        Ok(Loan {
            bytes: slot.bytes,
            len: slot.len,
            pledge,
            #[cfg(loom)]
            position,
        })
    }
}

impl<T> Drop for Slot<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        let size = slot_len(self.len, self.handles);
        self.consumer.segment.touch(self.consumer.next.position.wrapping_sub(size as u64), size, false);
        self.consumer.age_lines(size);
        self.consumer.publish_head();
    }
}

impl Loan {
    /// The frame, aligned to a line.
    #[inline]
    pub(crate) fn frame(&self) -> &[u8] {
        // SAFETY: the pledge keeps the memory alive, and the head does not pass the slot until the drop.
        unsafe { std::slice::from_raw_parts(self.bytes.as_ptr(), self.len) }
    }
}

impl Drop for Loan {
    #[inline]
    fn drop(&mut self) {
        #[cfg(loom)]
        self.pledge.segment.touch(self.position, slot_len(self.len, 0), false);
        self.pledge.is_out.store(false, Release);
    }
}
