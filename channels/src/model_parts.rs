//! The private protocols, in a form that the loom models can drive. Not for users.

use std::sync::Arc;
use std::task::Waker;

use crate::memory::{Atom, Memory};
use crate::ring::{self, Cause, Consumer, Listener, Producer, Ring, returns};
use crate::sync;

struct Wakes(Waker);

impl Listener for Wakes {
    fn hear(&self, _cause: Cause) {
        self.0.wake_by_ref();
    }
}

/// The writing side of a bare ring.
pub struct Writer(Producer<()>, Arc<Ring>);
/// The reading side.
pub struct Reader(Consumer<()>, Arc<Ring>);

/// A bare ring whose cursors start at `position`.
pub fn ring(capacity: usize, position: u64) -> (Writer, Reader) {
    let (producer, consumer) = ring::on_heap(capacity, position).expect("out of memory");
    let ring = producer.ring().clone();
    (Writer(producer, ring.clone()), Reader(consumer, ring))
}

impl Writer {
    /// Sends a frame of `len` bytes, all `byte` after the first word, if there is room.
    pub fn push(&mut self, len: usize, byte: u8) -> bool {
        let fill = |mut slot: ring::Reservation<'_, ()>| {
            slot.body().fill(byte);
            slot.commit([0, 0]);
        };
        if self.0.reserve_quickly(len).map(fill).is_none() && self.0.reserve(len, 0, false).map(fill).is_err() {
            return false;
        }
        self.1.frames.notify();
        true
    }

    /// Has `waker` woken when room is freed.
    pub fn arm(&self, waker: &Waker) {
        self.1.room.arm(Arc::new(Wakes(waker.clone())));
    }
}

impl Reader {
    /// The next frame, after its first word.
    pub fn pop(&mut self) -> Option<Vec<u8>> {
        let quick = self.0.pop_quickly(|_| Some(())).map(|(slot, ())| slot.frame()[8..].to_vec());
        quick
            .or_else(|| self.0.pop(&mut Vec::new()).expect("the ring is broken").map(|slot| slot.frame()[8..].to_vec()))
    }

    /// Has `waker` woken at the next frame.
    pub fn arm(&self, waker: &Waker) {
        self.1.frames.arm(Arc::new(Wakes(waker.clone())));
    }

    /// Lets the writer skip its fence, as a reader does that has been busy for a while.
    pub fn start_polling(&self) {
        self.1.frames.consider_polling();
    }
}

/// The lock, with a seat after a single pass.
pub struct Lock<T>(sync::Lock<T>);

impl<T> Lock<T> {
    /// Makes one.
    pub fn new(value: T) -> Self {
        Self(sync::Lock::with_streak(value, 1))
    }

    /// Runs `code` under the lock.
    pub fn with<R>(&self, code: impl FnOnce(&mut T) -> R) -> Option<R> {
        self.0.lock().map(|mut guard| code(&mut guard))
    }

    /// The same, if the lock is free.
    pub fn try_with<R>(&self, code: impl FnOnce(&mut T) -> R) -> Option<R> {
        self.0.try_lock().map(|mut guard| code(&mut guard))
    }
}

/// The set in which leases are handed back.
pub struct Returns(returns::Returns);

impl Returns {
    /// An empty one, for 64 leases.
    #[allow(unsafe_code, clippy::new_without_default)]
    pub fn new() -> Self {
        let memory = Arc::new(Memory::heap(16, 8).expect("out of memory"));
        // SAFETY: the memory is new, and the two words are apart.
        Self(unsafe { returns::Returns::new(vec![Atom::new(&memory, 0)], Atom::new(&memory, 8), None) })
    }

    /// Hands one back.
    pub fn give(&self, lease: usize) {
        self.0.give(lease);
    }

    /// Has `waker` woken at the next one, and takes those so far.
    pub fn collect(&self, waker: &Waker, found: impl FnMut(usize)) {
        self.0.signal.arm(Arc::new(Wakes(waker.clone())));
        self.0.collect(found);
    }
}
