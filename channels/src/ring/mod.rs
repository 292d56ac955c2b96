//! A lock-free ring of variable-length slots, with one producer and one consumer.
//!
//! A slot is a whole number of cache lines: a frame, then one line for each handle. Its first word
//! holds its lengths and the *mark* of the lap it was written in, and storing that word commits
//! it. The consumer polls the word at its own position, so a frame and its flag arrive together,
//! and it publishes its position, the *head*, to free slots.
//!
//! Old bytes could pass for a first word. So before each commit the producer looks at the word
//! after the slot, and zeroes it if it bears that position's mark. A slot never wraps: a word of
//! length 0, a *skip*, sends the consumer back to the start.
//!
//! Positions count bytes for ever, and the capacity limits how far the producer's is ahead of the
//! head. The memory behind them is a *segment*. Between processes there is one, as large as the
//! capacity. On the heap a ring starts with a small one, and the producer moves to another when it
//! needs more or less: a *jump* word sends the consumer after it. A small segment always keeps a line
//! free for that word.
//!
//! Invariants that the `unsafe` code relies on:
//! 1. There is one [`Producer`] and one [`Consumer`], across all processes.
//! 2. From a commit until the head passes it, a slot is the consumer's. Otherwise it is the
//!    producer's, except for the first word at the consumer's position, which is only accessed
//!    atomically.
//! 3. On the heap, each handle line of a committed slot holds one `T`.
//! 4. If the peer is not trusted to keep (2), all access to the slots is atomic.
//! 5. Each side's `Place` was made for the segment that it holds.

#[cfg(udi_linux)]
mod area;
mod cache;
mod consumer;
#[cfg(udi_linux)]
pub(crate) mod mapped;
mod producer;
#[cfg(any(udi_linux, loom))]
pub(crate) mod returns;
mod segment;
mod signal;
mod sizing;
#[cfg(all(test, not(loom)))]
mod tests;

use std::collections::VecDeque;
use std::sync::Arc;

#[cfg(udi_linux)]
pub(crate) use area::{InwardArea, OutwardArea};
pub(crate) use consumer::{Consumer, Loan, Slot};
pub(crate) use producer::{Priority, Producer, Reservation, Shortage};
use segment::Segment;
pub(crate) use signal::{Doorbell, Signal};

use crate::error::Error;
use crate::sys::memory::{Atom, Memory};
use crate::sys::{AtomicU32, AtomicU64, Hint, Mutex, Ordering};

pub(crate) const LINE: usize = 64;
/// The bytes before the slots. Each control word has two lines, since lines are fetched in pairs.
pub(crate) const CONTROL: usize = 512;
/// In the head: the consumer wants no new work.
const HOLD: u64 = 1;
/// The fifth byte of a jump. That of a skip is 0.
const JUMP: u8 = 1;
/// How many bytes pass between calls to [`Signal::consider_polling`].
const STRETCH: u64 = 32 << 10;
/// How far ahead each side fetches lines, in bytes.
const AHEAD: usize = 512;

/// What both sides of a ring share.
pub(crate) struct Ring {
    pub(crate) frames: Signal,
    pub(crate) room: Signal,
    /// Not 0 once the consumer has closed.
    pub(crate) abandoned: Atom<AtomicU32>,
    head: Atom<AtomicU64>,
    capacity: usize,
    sharing: Sharing,
    /// The segments that the producer has jumped to and the consumer has not.
    ahead: Mutex<VecDeque<Segment>>,
    /// How many more times the ring must fall idle before it shrinks, or 0 if it is small.
    idles_left: Hint,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(not(udi_linux), allow(dead_code))]
pub(crate) enum Sharing {
    Heap,
    Trusted,
    Untrusted,
}

/// Makes a ring on the heap.
pub(crate) fn on_heap<T>(capacity: usize) -> Result<(Producer<T>, Consumer<T>), Error> {
    on_heap_at(capacity, capacity.min(sizing::SMALLEST), 0)
}

/// The same with a first segment of `size` bytes, and cursors that start at `position`, a multiple of a line.
pub(crate) fn on_heap_at<T>(capacity: usize, size: usize, position: u64) -> Result<(Producer<T>, Consumer<T>), Error> {
    let memory = Arc::new(Memory::heap(CONTROL + size, 2 * LINE)?);
    // SAFETY: the memory is new.
    let (ring, segment) = unsafe { Ring::new(memory, 0, capacity, size, Sharing::Heap, None) };
    ring.head.store(position, Ordering::Relaxed);
    Ok((Producer::new(ring.clone(), segment.clone(), position), Consumer::new(ring, segment, position)))
}

/// A ring as between two processes that trust each other, but in memory that a model can have.
#[cfg(loom)]
pub(crate) fn with_doorbell<T>(
    capacity: usize,
    doorbell: Arc<dyn Doorbell>,
) -> Result<(Producer<T>, Consumer<T>), Error> {
    let memory = Arc::new(Memory::heap(CONTROL + capacity, 2 * LINE)?);
    // SAFETY: the memory is new.
    let (ring, segment) = unsafe { Ring::new(memory, 0, capacity, capacity, Sharing::Trusted, Some(doorbell)) };
    Ok((Producer::new(ring.clone(), segment.clone(), 0), Consumer::new(ring, segment, 0)))
}

impl Ring {
    /// Gives the ring and its first segment, which has `size` bytes.
    ///
    /// # Safety
    /// Nothing else in this process uses the `CONTROL + size` bytes at `offset`, but for the last
    /// 128 of the control bytes.
    unsafe fn new(
        memory: Arc<Memory>,
        offset: usize,
        capacity: usize,
        size: usize,
        sharing: Sharing,
        doorbell: Option<Arc<dyn Doorbell>>,
    ) -> (Arc<Self>, Segment) {
        assert!(capacity.is_power_of_two() && (size..=1 << 30).contains(&capacity));
        let may_poll = sharing != Sharing::Untrusted;
        // SAFETY: the four words and the segment are disjoint parts of the caller's range.
        unsafe {
            let ring = Self {
                head: Atom::new(&memory, offset),
                frames: Signal::new(Atom::new(&memory, offset + 128), doorbell.clone(), may_poll),
                abandoned: Atom::new(&memory, offset + 132),
                room: Signal::new(Atom::new(&memory, offset + 256), doorbell, may_poll),
                capacity,
                sharing,
                ahead: Mutex::default(),
                idles_left: Hint::new(0),
            };
            (Arc::new(ring), Segment::new(memory, offset + CONTROL, size, 0))
        }
    }

    /// The largest slot. Any slot up to this size fits an empty ring, wherever its cursors are.
    #[inline]
    pub(crate) fn max_slot(&self) -> usize {
        self.capacity / 2
    }

    /// Whether the consumer has dealt with everything before `position`, and wants more.
    #[inline]
    pub(crate) fn is_drained_to(&self, position: u64) -> bool {
        self.head.load(Ordering::Acquire) == position
    }

    /// The same, though it may have dealt with more.
    pub(crate) fn has_reached(&self, position: u64) -> bool {
        let head = self.head.load(Ordering::Acquire);
        head & HOLD == 0 && head.wrapping_sub(position) as i64 >= 0
    }

    /// Whether the consumer has freed the slot that starts at `position`.
    #[cfg(any(udi_linux, loom))]
    pub(crate) fn has_passed(&self, position: u64) -> bool {
        (self.head.load(Ordering::Acquire) & !HOLD).wrapping_sub(position) as i64 > 0 // weaken: passed
    }

    /// Counts a time that the consumer has run out of work, and says whether to
    /// [`shrink`](Producer::shrink) now.
    #[inline]
    pub(crate) fn note_idle(&self) -> bool {
        let left = self.idles_left.get();
        if left > 1 {
            self.idles_left.set(left - 1);
        }
        left == 1
    }

    /// The most bytes that may be clear for the fast paths. They never touch an untrusted peer's ring.
    fn clear_limit(&self) -> usize {
        if self.sharing == Sharing::Untrusted { 0 } else { self.max_slot() }
    }
}

/// The bytes that a frame of `len` bytes with `handles` handles takes in a ring.
#[inline(always)]
pub(crate) const fn slot_len(len: usize, handles: usize) -> usize {
    len.next_multiple_of(LINE) + handles * LINE
}

/// Private memory in which slots are built and read when the peer is untrusted.
#[derive(Default)]
struct Staging(Vec<Line>);

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Line([u8; LINE]);

impl Staging {
    fn bytes(&mut self, len: usize) -> &mut [u8] {
        if self.0.len() < len.div_ceil(LINE) {
            self.0.resize(len.div_ceil(LINE), Line([0; LINE]));
        }
        // SAFETY: lines are plain bytes with no padding, and there are enough of them.
        unsafe { std::slice::from_raw_parts_mut(self.0.as_mut_ptr().cast(), len) }
    }
}
