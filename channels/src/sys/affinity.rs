//! Which processors a thread may run on. A new thread starts with those of the one that made it.

use std::io;

#[cfg(udi_linux)]
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

#[cfg(udi_linux)]
std::thread_local! {
    /// The processors that this thread had before it was [`pin`]ned.
    static UNPINNED: std::cell::Cell<Option<CpuSet>> = const { std::cell::Cell::new(None) };
}

/// The processors for a thread that is about to be started, if it should not inherit them.
#[derive(Clone, Copy)]
pub(crate) struct Affinity(#[cfg(udi_linux)] Option<CpuSet>);

#[cfg(udi_linux)]
impl Affinity {
    /// Undoes a region's pin, which is meant for that region alone.
    pub(crate) fn unpinned() -> Self {
        Self(UNPINNED.get())
    }

    /// For a thread that serves the whole process, whoever has pinned the one that happens to start it.
    pub(crate) fn of_process() -> Self {
        Self(UNPINNED.get().or_else(|| sched_getaffinity(Some(rustix::process::getpid())).ok()))
    }

    /// Call it on the new thread.
    pub(crate) fn apply(self) {
        if let Some(processors) = self.0 {
            // If this is forbidden, the thread is only slower.
            let _ = sched_setaffinity(None, &processors);
        }
    }
}

#[cfg(udi_linux)]
pub(crate) fn pin(core: usize) -> io::Result<()> {
    if core >= CpuSet::MAX_CPU {
        return Err(io::ErrorKind::InvalidInput.into());
    }
    UNPINNED.set(sched_getaffinity(None).ok());
    let mut only = CpuSet::new();
    only.set(core);
    Ok(sched_setaffinity(None, &only)?)
}

#[cfg(not(udi_linux))]
impl Affinity {
    pub(crate) fn unpinned() -> Self {
        Self()
    }

    pub(crate) fn of_process() -> Self {
        Self()
    }

    pub(crate) fn apply(self) {}
}

#[cfg(not(udi_linux))]
pub(crate) fn pin(_core: usize) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}
