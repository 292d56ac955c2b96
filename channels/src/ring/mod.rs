//! A lock-free ring of variable-length slots, with one producer and one consumer.
//!
//! A slot is a whole number of cache lines: a frame, then one line for each handle. Its first word
//! holds its lengths and the *mark* of the lap it was written in, and storing that word commits
//! it. The consumer polls the word at its own position, so a frame and its flag arrive together,
//! and it publishes its position, the *head*, to free slots.
//!
//! Old bytes could pass for a first word. So before each commit the producer looks at the word
//! after the slot, and zeroes it if it bears that position's mark. A slot never wraps: a word of
//! length 0 sends the consumer back to the start.
//!
//! Invariants that the `unsafe` code relies on:
//! 1. There is one [`Producer`] and one [`Consumer`], across all processes.
//! 2. From a commit until the head passes it, a slot is the consumer's. Otherwise it is the
//!    producer's, except for the first word at the consumer's position, which is only accessed
//!    atomically.
//! 3. On the heap, each handle line of a committed slot holds one `T`.
//! 4. If the peer is not trusted to keep (2), all access to the slots is atomic.

mod cache;
mod consumer;
#[cfg(udi_linux)]
pub(crate) mod mapped;
mod producer;
#[cfg(any(udi_linux, loom))]
pub(crate) mod returns;
mod signal;
#[cfg(all(test, not(loom)))]
mod tests;

use std::ptr::NonNull;
use std::sync::Arc;

pub(crate) use consumer::Consumer;
pub(crate) use producer::{Producer, Reservation};
#[cfg_attr(not(udi_linux), allow(unused_imports))]
pub(crate) use signal::{Cause, Doorbell, Listener, Signal};

use crate::Error;
use crate::memory::{Atom, Memory};
use crate::sync::{AtomicU32, AtomicU64, Ordering};

pub(crate) const LINE: usize = 64;
/// The bytes before the slots. Each control word has two lines, since lines are fetched in pairs.
pub(crate) const CONTROL: usize = 512;
/// In the head: the consumer wants no new work.
const HOLD: u64 = 1;
/// How many bytes pass between calls to [`Signal::consider_polling`].
const STRETCH: u64 = 32 << 10;
/// How far ahead each side fetches lines, in bytes.
const AHEAD: usize = 512;

/// What both sides of a ring share.
#[repr(align(128))]
pub(crate) struct Ring {
    pub(crate) frames: Signal,
    pub(crate) room: Signal,
    /// Not 0 once the consumer has closed.
    pub(crate) abandoned: Atom<AtomicU32>,
    head: Atom<AtomicU64>,
    slots: NonNull<u8>,
    capacity: usize,
    sharing: Sharing,
    #[cfg(loom)]
    shadow: Box<[(AtomicU64, loom::cell::UnsafeCell<()>)]>,
    _memory: Arc<Memory>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(not(udi_linux), allow(dead_code))]
pub(crate) enum Sharing {
    Heap,
    Trusted,
    Untrusted,
}

// SAFETY: the slots are reached only through the producer and the consumer, by invariant 2.
unsafe impl Send for Ring {}
// SAFETY: as above.
unsafe impl Sync for Ring {}

/// Makes a ring on the heap whose cursors start at `position`, a multiple of a line.
pub(crate) fn on_heap<T>(capacity: usize, position: u64) -> Result<(Producer<T>, Consumer<T>), Error> {
    let memory = Arc::new(Memory::heap(CONTROL + capacity, 2 * LINE)?);
    // SAFETY: the memory is new.
    let ring = unsafe { Ring::new(memory, 0, capacity, Sharing::Heap, None) };
    ring.head.store(position, Ordering::Relaxed);
    Ok((Producer::new(ring.clone(), position), Consumer::new(ring, position)))
}

impl Ring {
    /// # Safety
    /// Nothing else in this process uses the `CONTROL + capacity` bytes at `offset`, but for the
    /// last 128 of the control bytes.
    unsafe fn new(
        memory: Arc<Memory>,
        offset: usize,
        capacity: usize,
        sharing: Sharing,
        doorbell: Option<Arc<dyn Doorbell>>,
    ) -> Arc<Self> {
        assert!(capacity.is_power_of_two() && (4 * LINE..=1 << 30).contains(&capacity));
        let slots = memory.range(offset + CONTROL, capacity).filter(|slots| slots.addr().get() % LINE == 0);
        // SAFETY: the four words are disjoint parts of the caller's range.
        let (head, frames, abandoned, room) = unsafe {
            let word = |at| Atom::new(&memory, offset + at);
            (Atom::new(&memory, offset), word(128), word(132), word(256))
        };
        Arc::new(Self {
            frames: Signal::new(frames, Cause::Frame, doorbell.clone()),
            room: Signal::new(room, Cause::Room, doorbell),
            abandoned,
            head,
            slots: slots.expect("a ring lies inside its memory"),
            capacity,
            sharing,
            #[cfg(loom)]
            shadow: (0..capacity / LINE).map(|_| (AtomicU64::new(0), loom::cell::UnsafeCell::new(()))).collect(),
            _memory: memory,
        })
    }

    /// The largest slot. Any slot up to this size fits an empty ring, wherever its cursors are.
    #[inline(always)]
    pub(crate) fn max_slot(&self) -> usize {
        self.capacity / 2
    }

    /// The offset of the line at `position`.
    #[inline(always)]
    fn offset(&self, position: u64) -> usize {
        position as usize & (self.capacity - LINE)
    }

    /// The address of the line at `position`.
    #[inline(always)]
    fn line(&self, position: u64) -> NonNull<u8> {
        // SAFETY: the offset is less than the capacity.
        unsafe { self.slots.add(self.offset(position)) }
    }

    /// The mark of a slot at `position`. It is never 0, and differs from one lap to the next.
    #[inline(always)]
    fn mark(&self, position: u64) -> u8 {
        if position & self.capacity as u64 == 0 { 0xa5 } else { 0xb6 }
    }

    /// The first word of the line at `position`.
    #[cfg(not(loom))]
    #[inline(always)]
    fn word(&self, position: u64) -> &AtomicU64 {
        // SAFETY: a line is aligned and initialised. Callers touch the word only where no
        // non-atomic write can race with them, by invariant 2.
        unsafe { self.line(position).cast().as_ref() }
    }

    #[cfg(loom)]
    fn word(&self, position: u64) -> &AtomicU64 {
        &self.shadow[self.offset(position) / LINE].0
    }

    /// Shows loom a read or a write of `len` bytes of slots.
    #[inline(always)]
    fn touch(&self, _position: u64, _len: usize, _write: bool) {
        #[cfg(loom)]
        for (_, cell) in &self.shadow[self.offset(_position) / LINE..][.._len / LINE] {
            if _write { cell.with_mut(|_| ()) } else { cell.with(|_| ()) }
        }
    }
}

/// A position in a ring, with what the fast paths need to know of it.
struct Place {
    position: u64,
    /// The address of the line there.
    line: NonNull<u8>,
    /// The bytes from there to the next point where the general path must take over. The ring does
    /// not wrap within them.
    clear: usize,
    /// The mark of this lap.
    mark: u8,
}

// SAFETY: it points into a ring that its owner keeps alive, and gives no access by itself.
unsafe impl Send for Place {}

impl Place {
    /// At most `limit` bytes will be clear.
    fn new(ring: &Ring, position: u64, limit: usize) -> Self {
        let clear = limit.min(ring.capacity - ring.offset(position)).min((STRETCH - position % STRETCH) as usize);
        let clear = if ring.sharing == Sharing::Untrusted { 0 } else { clear };
        Self { position, line: ring.line(position), clear, mark: ring.mark(position) }
    }

    /// # Safety
    /// `size` is a multiple of a line, and less than `clear`.
    #[inline(always)]
    unsafe fn advance(&mut self, size: usize) {
        // SAFETY: that stays inside the ring.
        self.line = unsafe { self.line.add(size) };
        (self.position, self.clear) = (self.position.wrapping_add(size as u64), self.clear - size);
    }

    /// The first word of the line here.
    #[inline(always)]
    fn word<'a>(&self, _ring: &'a Ring) -> &'a AtomicU64 {
        #[cfg(loom)]
        return _ring.word(self.position);
        #[cfg(not(loom))]
        // SAFETY: as in `Ring::word`.
        unsafe {
            self.line.cast().as_ref()
        }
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
