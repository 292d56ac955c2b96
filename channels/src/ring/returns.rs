//! A shared set of numbers, in which a process hands back the buffers that it was lent.
//!
//! It is never full and needs no lock, so a buffer can be dropped anywhere.

use std::sync::Arc;

use super::{Doorbell, Signal};
use crate::sys::Ordering::{Acquire, Relaxed, Release};
use crate::sys::memory::Atom;
use crate::sys::{AtomicU32, AtomicU64};

#[cfg(udi_linux)]
pub(super) const WORDS: usize = 64;
/// How many buffers can be on loan in one direction of a channel.
#[cfg(udi_linux)]
pub(crate) const LEASES: usize = 64 * WORDS;

pub(crate) struct Returns {
    words: Vec<Atom<AtomicU64>>,
    pub(crate) signal: Signal,
}

impl Returns {
    pub(crate) fn new(words: Vec<Atom<AtomicU64>>, signal: Atom<AtomicU32>, doorbell: Arc<dyn Doorbell>) -> Self {
        Self { words, signal: Signal::new(signal, Some(doorbell), false) }
    }

    /// The borrower's side. It must be done with the buffer.
    pub(crate) fn give(&self, lease: usize) {
        if let Some(word) = self.words.get(lease / 64) {
            word.fetch_or(1 << (lease % 64), Release); // weaken: give
            // The lender is another process, which the signal itself wakes.
            let _ = self.signal.notify();
        }
    }

    /// The lender's side: takes out the numbers given so far.
    pub(crate) fn collect(&self, mut found: impl FnMut(usize)) {
        for (index, word) in self.words.iter().enumerate().filter(|(_, word)| word.load(Relaxed) != 0) {
            let mut bits = word.swap(0, Acquire);
            while bits != 0 {
                found(64 * index + bits.trailing_zeros() as usize);
                bits &= bits - 1;
            }
        }
    }
}
