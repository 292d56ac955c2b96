//! Numbers that threads share without ordering anything by them.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// A counter, or advice on which of two correct paths is the faster.
///
/// A stale value must never be able to lose a wake-up or expose memory. That is why loom need not
/// see it, which keeps models small.
#[derive(Debug, Default)]
pub(crate) struct Hint(AtomicU64);

impl Hint {
    pub(crate) const fn new(value: u64) -> Self {
        Self(AtomicU64::new(value))
    }

    #[inline(always)]
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }

    #[inline(always)]
    pub(crate) fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    /// As [`set`](Self::set), but leaves the cache line with its readers if nothing changes.
    #[inline]
    pub(crate) fn update(&self, value: u64) {
        if self.get() != value {
            self.set(value);
        }
    }

    /// Adds to a counter that one thread at a time writes.
    #[inline(always)]
    pub(crate) fn add(&self, amount: usize) {
        self.set(self.get().wrapping_add(amount as u64));
    }

    /// Adds to a counter that any thread may write, and gives its value before that.
    pub(crate) fn add_shared(&self, amount: i64) -> u64 {
        self.0.fetch_add(amount.cast_unsigned(), Relaxed)
    }
}
