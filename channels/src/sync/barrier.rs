//! A fence whose whole cost falls on one side.
//!
//! A [`light`] barrier on one thread and a [`heavy`] one on another order memory as two `SeqCst`
//! fences would. On Linux the light one only restrains the compiler, and the heavy one is
//! `membarrier(2)`, which makes every running thread in its scope execute a fence. Elsewhere, or
//! where the call is forbidden, [`available`] is false and callers use ordinary fences.

use super::Ordering::SeqCst;

/// Which threads a heavy barrier must reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    Process,
    /// Those of every process that has found this scope available.
    #[cfg_attr(not(udi_linux), allow(dead_code))]
    Machine,
}

#[inline(always)]
pub(crate) fn light() {
    #[cfg(not(loom))]
    std::sync::atomic::compiler_fence(SeqCst);
}

/// Stands where the light barrier is relied on, so that loom sees the fence it amounts to.
#[inline(always)]
pub(crate) fn paired() {
    #[cfg(loom)]
    super::fence(SeqCst);
}

/// Whether [`heavy`] works. The first call registers the process, which can take milliseconds.
#[cfg(udi_linux)]
pub(crate) fn available(scope: Scope) -> bool {
    use rustix::thread::{MembarrierCommand, membarrier};
    use std::sync::OnceLock;

    static REGISTERED: [OnceLock<bool>; 2] = [OnceLock::new(), OnceLock::new()];
    *REGISTERED[scope as usize].get_or_init(|| {
        let register = match scope {
            Scope::Process => MembarrierCommand::RegisterPrivateExpedited,
            Scope::Machine => MembarrierCommand::RegisterGlobalExpedited,
        };
        membarrier(register).and_then(|()| membarrier(command(scope))).is_ok()
    })
}

#[cfg(udi_linux)]
fn command(scope: Scope) -> rustix::thread::MembarrierCommand {
    match scope {
        Scope::Process => rustix::thread::MembarrierCommand::PrivateExpedited,
        Scope::Machine => rustix::thread::MembarrierCommand::GlobalExpedited,
    }
}

#[cfg(not(udi_linux))]
pub(crate) fn available(_scope: Scope) -> bool {
    cfg!(loom)
}

#[cold]
pub(crate) fn heavy(_scope: Scope) {
    super::fence(SeqCst);
    #[cfg(udi_linux)]
    if available(_scope) {
        // The kernel can be short of memory for a moment. Anything else is a sandbox that was
        // tightened after the probe, and going on without the barrier would be unsound.
        while let Err(error) = rustix::thread::membarrier(command(_scope)) {
            if error != rustix::io::Errno::NOMEM {
                eprintln!("udi-channels: membarrier worked before and now fails: {error}");
                std::process::abort();
            }
        }
    }
}
