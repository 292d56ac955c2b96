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
