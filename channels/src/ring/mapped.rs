//! How a channel's shared memory is divided: a ring each way, then a set of returned leases each
//! way, and then an area each way for buffers in transit.

use std::sync::Arc;

use super::area::{Area, InwardArea, OutwardArea};
use super::returns::{Returns, WORDS};
use super::{CONTROL, Consumer, Doorbell, Producer, Ring, Sharing};
use crate::sys::AtomicU32;
use crate::sys::memory::{Atom, Memory};

/// Where in a ring's control bytes the signal for its leases is.
const RETURNS_SIGNAL: usize = 384;
/// Where in the first ring's the other side says that it has taken the channel.
const TAKEN: usize = 388;
/// Where in a ring's its reader says how much it holds of the writer's buffers.
const HELD: usize = 392;
/// The areas start and end at multiples of this, and so of any page size.
pub(crate) const AREA_ALIGN: usize = 64 << 10;

/// The sizes that decide where everything lies.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    pub(crate) capacity: usize,
    /// The length of each area: a multiple of [`AREA_ALIGN`], and 0 with a peer that knows of none.
    pub(crate) area_len: usize,
}

/// One process's share of the mapping.
pub(crate) struct Mapped<T> {
    pub(crate) producer: Producer<T>,
    pub(crate) consumer: Consumer<T>,
    /// Where the peer returns what this process has lent.
    pub(crate) lent: Returns,
    /// Where this process returns what it has borrowed.
    pub(crate) borrowed: Returns,
    pub(crate) outward: OutwardArea,
    pub(crate) inward: InwardArea,
    pub(crate) taken: Atom<AtomicU32>,
    pub(crate) held_here: Atom<AtomicU32>,
    pub(crate) held_by_peer: Atom<AtomicU32>,
}

impl Shape {
    /// The bytes before the areas, which are always committed.
    pub(crate) const fn fixed_len(self) -> usize {
        2 * (CONTROL + self.capacity + 8 * WORDS)
    }

    const fn area_start(self, index: usize) -> usize {
        self.fixed_len().next_multiple_of(AREA_ALIGN) + index * self.area_len
    }

    pub(crate) const fn len(self) -> usize {
        if self.area_len == 0 { self.fixed_len() } else { self.area_start(2) }
    }
}

/// The other process passes the opposite `is_first`.
pub(crate) fn divide<T>(
    memory: Memory,
    shape: Shape,
    is_first: bool,
    is_trusted: bool,
    doorbell: Arc<dyn Doorbell>,
) -> Mapped<T> {
    assert!(memory.len() == shape.len() && shape.area_len.is_multiple_of(AREA_ALIGN));
    let capacity = shape.capacity;
    let memory = Arc::new(memory);
    let sharing = if is_trusted { Sharing::Trusted } else { Sharing::Untrusted };
    let direction = |index: usize| {
        let ring_at = index * (CONTROL + capacity);
        let returns_at = 2 * (CONTROL + capacity) + index * 8 * WORDS;
        let area = if shape.area_len == 0 { 0..0 } else { shape.area_start(index)..shape.area_start(index + 1) };
        // SAFETY: the memory was moved in, so nothing else in this process reaches it. Each index is
        // used once, and the ranges taken for it are disjoint.
        unsafe {
            let words = (0..WORDS).map(|word| Atom::new(&memory, returns_at + 8 * word)).collect();
            let returns = Returns::new(words, Atom::new(&memory, ring_at + RETURNS_SIGNAL), doorbell.clone());
            let (ring, segment) =
                Ring::new(memory.clone(), ring_at, capacity, capacity, sharing, Some(doorbell.clone()));
            let held = Atom::new(&memory, ring_at + HELD);
            (ring, segment, returns, Area::new(memory.clone(), area, is_trusted), held)
        }
    };
    let (ring, segment, lent, outward, held_by_peer) = direction(usize::from(!is_first));
    let producer = Producer::new(ring, segment, 0);
    let (ring, segment, borrowed, inward, held_here) = direction(usize::from(is_first));
    Mapped {
        producer,
        consumer: Consumer::new(ring, segment, 0),
        lent,
        borrowed,
        outward: OutwardArea(outward),
        inward: InwardArea(inward),
        // SAFETY: as above.
        taken: unsafe { Atom::new(&memory, TAKEN) },
        held_here,
        held_by_peer,
    }
}
