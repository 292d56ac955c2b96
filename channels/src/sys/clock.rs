//! A clock that is too coarse to time anything with, but costs only a few loads.

/// A number that changes every few milliseconds, where the system has one.
#[cfg(udi_linux)]
pub(crate) fn coarse_tick() -> Option<i64> {
    let mut time = std::mem::MaybeUninit::<libc::timespec>::uninit();
    // This goes through the C library because rustix's own way to the vDSO crashes under Valgrind.
    // SAFETY: the pointer is valid for a `timespec`, which the call fills if it gives 0.
    unsafe {
        (libc::clock_gettime(libc::CLOCK_MONOTONIC_COARSE, time.as_mut_ptr()) == 0)
            .then(|| time.assume_init().tv_nsec as _)
    }
}

#[cfg(not(udi_linux))]
pub(crate) fn coarse_tick() -> Option<i64> {
    None
}
