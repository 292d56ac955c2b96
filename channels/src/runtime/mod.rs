//! Timers, waits on file descriptors, and blocking, for any executor.
//!
//! On a region's own thread and inside [`block_on`], the thread serves its own timers and
//! descriptors. Elsewhere one background thread does. It starts when it is needed and ends
//! shortly after its last wait.

#[cfg(udi_linux)]
pub(crate) mod accepting;
pub(crate) mod budget;
#[cfg(udi_linux)]
mod epoll;
#[cfg(udi_linux)]
mod fd;
#[cfg(udi_linux)]
mod inline;
mod reactor;
pub(crate) mod ready;
pub(crate) mod spin;
mod threads;
mod timer;
pub(crate) mod turn;
pub(crate) mod waiters;
pub(crate) mod watch;

#[cfg(udi_linux)]
pub(crate) use fd::{Bell, Interest};
#[cfg(udi_linux)]
pub use fd::{Ready, readable, writable};
#[cfg(udi_linux)]
pub(crate) use inline::run_inline;
pub use threads::block_on;
pub(crate) use threads::{
    block_until, blocking_calls, blocking_depth, count_blocking_call, defer, is_own, standing_in, wake_at,
};
pub use timer::{Sleep, sleep, sleep_until, timeout};

/// Keeps the library from calling `membarrier(2)` in this process, at some cost in speed. So does the
/// environment variable `UDI_NO_MEMBARRIER=1`. Linux only.
///
/// Call it first if a seccomp filter will deny that call later on: once threads rely on it, its
/// failure aborts the process. A filter that makes it fail from the start needs nothing.
///
/// # Errors
/// [`Error::Invalid`](crate::error::Error::Invalid) once a channel has been made.
#[cfg(udi_linux)]
pub fn disable_membarrier() -> Result<(), crate::error::Error> {
    let too_late = crate::error::Error::Invalid("`membarrier` can be disabled only before the first channel is made");
    if crate::sys::barrier::disable() { Ok(()) } else { Err(too_late) }
}
