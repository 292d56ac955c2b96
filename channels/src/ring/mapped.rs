//! How a channel's shared memory is divided: a ring each way, then a set of returned leases each way.

use std::sync::Arc;

use super::returns::{Returns, WORDS};
use super::{CONTROL, Consumer, Doorbell, Producer, Ring, Sharing};
use crate::sys::memory::{Atom, Memory};

/// Where in a ring's control bytes the signal for its leases is.
const RETURNS_SIGNAL: usize = 384;

/// One process's share of the mapping.
pub(crate) struct Mapped<T> {
    pub(crate) producer: Producer<T>,
    pub(crate) consumer: Consumer<T>,
    /// Where the peer returns what this process has lent.
    pub(crate) lent: Returns,
    /// Where this process returns what it has borrowed.
    pub(crate) borrowed: Returns,
}

pub(crate) const fn len(capacity: usize) -> usize {
    2 * (CONTROL + capacity + 8 * WORDS)
}

/// The other process passes the opposite `is_first`.
pub(crate) fn divide<T>(
    memory: Memory,
    capacity: usize,
    is_first: bool,
    is_trusted: bool,
    doorbell: Arc<dyn Doorbell>,
) -> Mapped<T> {
    let memory = Arc::new(memory);
    let sharing = if is_trusted { Sharing::Trusted } else { Sharing::Untrusted };
    let direction = |index: usize| {
        let ring_at = index * (CONTROL + capacity);
        let returns_at = 2 * (CONTROL + capacity) + index * 8 * WORDS;
        // SAFETY: the memory was moved in, so nothing else in this process reaches it. Each index is
        // used once, and the ranges taken for it are disjoint.
        unsafe {
            let words = (0..WORDS).map(|word| Atom::new(&memory, returns_at + 8 * word)).collect();
            let returns = Returns::new(words, Atom::new(&memory, ring_at + RETURNS_SIGNAL), doorbell.clone());
            let (ring, segment) =
                Ring::new(memory.clone(), ring_at, capacity, capacity, sharing, Some(doorbell.clone()));
            (ring, segment, returns)
        }
    };
    let (ring, segment, lent) = direction(usize::from(!is_first));
    let producer = Producer::new(ring, segment, 0);
    let (ring, segment, borrowed) = direction(usize::from(is_first));
    Mapped { producer, consumer: Consumer::new(ring, segment, 0), lent, borrowed }
}
