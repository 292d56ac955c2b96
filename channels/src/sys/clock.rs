//! A clock that is cheap enough to read after every handler, and only roughly right.

/// A moment in time. The span between two may be off by a factor of two.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stamp(Reading);

/// The processor's time-stamp counter, which takes 10 ns to read where `Instant` takes 25.
#[cfg(all(target_arch = "x86_64", not(miri)))]
type Reading = u64;
#[cfg(not(all(target_arch = "x86_64", not(miri))))]
type Reading = std::time::Instant;

#[cfg(all(target_arch = "x86_64", not(miri)))]
impl Stamp {
    #[inline(always)]
    pub(crate) fn now() -> Self {
        // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
        Self(unsafe { std::arch::x86_64::_rdtsc() })
    }

    #[inline(always)]
    pub(crate) fn elapsed_nanos(self) -> u64 {
        // The counter runs at the processor's base frequency, which is taken to be 2.7 GHz. Where
        // two cores' counters differ, a thread that moves sees a jump in either direction.
        Self::now().0.abs_diff(self.0) / 8 * 3
    }
}

#[cfg(not(all(target_arch = "x86_64", not(miri))))]
impl Stamp {
    #[inline]
    pub(crate) fn now() -> Self {
        Self(Reading::now())
    }

    #[inline]
    pub(crate) fn elapsed_nanos(self) -> u64 {
        self.0.elapsed().as_nanos() as u64
    }
}
