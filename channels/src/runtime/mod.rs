//! Timers, waits on file descriptors, and blocking, for any executor.
//!
//! On a region's own thread and inside [`block_on`], the thread serves its own timers and
//! descriptors. Elsewhere one background thread does. It starts when it is needed and ends
//! shortly after its last wait.

#[cfg(udi_linux)]
mod epoll;
#[cfg(udi_linux)]
mod fd;
#[cfg(udi_linux)]
mod inline;
mod reactor;
mod threads;
mod timer;

#[cfg(udi_linux)]
pub(crate) use fd::{Bell, Interest, is_own_executor};
#[cfg(udi_linux)]
pub use fd::{Ready, readable, writable};
#[cfg(udi_linux)]
pub(crate) use inline::run_inline;
pub use threads::block_on;
pub(crate) use threads::{block_until, defer};
pub use timer::{Sleep, sleep, sleep_until, timeout};
