//! A fence whose whole cost falls on one side.
//!
//! A [`light`] barrier on one thread and a [`heavy`] one on another order memory as two `SeqCst`
//! fences would. On Linux the light one only restrains the compiler, and the heavy one is
//! `membarrier(2)`, which makes every running thread in its scope execute a fence. Elsewhere, or
//! where the call is forbidden, [`is_available`] is false and callers use ordinary fences.

#[cfg(all(udi_linux, not(loom)))]
use std::sync::{Once, OnceLock};

use super::Ordering::SeqCst;

/// Which threads a heavy barrier must reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    Process,
    /// Those of every process that has found this scope available.
    #[cfg_attr(any(not(udi_linux), loom), allow(dead_code))]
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

/// For each scope, whether the process has registered for it.
#[cfg(all(udi_linux, not(loom)))]
static REGISTERED: [OnceLock<bool>; 2] = [OnceLock::new(), OnceLock::new()];

/// Whether the process may use `membarrier`. The first channel decides, unless the user has.
#[cfg(all(udi_linux, not(loom)))]
static IS_ALLOWED: OnceLock<bool> = OnceLock::new();

/// Keeps the process from ever calling `membarrier`. Says false if it is too late.
#[cfg(all(udi_linux, not(loom)))]
pub(crate) fn disable() -> bool {
    !*IS_ALLOWED.get_or_init(|| false)
}

/// A model never calls it.
#[cfg(all(udi_linux, loom))]
pub(crate) fn disable() -> bool {
    true
}

/// Starts to make [`heavy`] available. Call it when making a channel.
///
/// In a process with several threads, registering makes the kernel wait for milliseconds, which no
/// caller can afford. So a short-lived thread does it.
#[cfg(all(udi_linux, not(loom)))]
pub(crate) fn prepare(scope: Scope) {
    use std::os::unix::fs::MetadataExt;

    use rustix::thread::{MembarrierCommand, membarrier};

    static STARTED: [Once; 2] = [Once::new(), Once::new()];
    if !*IS_ALLOWED.get_or_init(|| std::env::var_os("UDI_NO_MEMBARRIER").is_none_or(|value| value.is_empty())) {
        return;
    }
    let register = move || {
        let registration = match scope {
            Scope::Process => MembarrierCommand::RegisterPrivateExpedited,
            Scope::Machine => MembarrierCommand::RegisterGlobalExpedited,
        };
        let works = membarrier(registration).and_then(|()| membarrier(command(scope))).is_ok();
        REGISTERED[scope as usize].get_or_init(|| works);
    };
    STARTED[scope as usize].call_once(|| {
        // The directory has two links of its own, and one for each thread.
        if std::fs::metadata("/proc/self/task").is_ok_and(|threads| threads.nlink() == 3) {
            return register();
        }
        // With no thread to be had, ordinary fences go on doing the job.
        let _ = std::thread::Builder::new().name("udi-barrier".into()).spawn(register);
    });
}

#[cfg(any(not(udi_linux), loom))]
pub(crate) fn prepare(_scope: Scope) {}

/// Whether [`heavy`] works. Once that is true, it stays so.
#[cfg(all(udi_linux, not(loom)))]
pub(crate) fn is_available(scope: Scope) -> bool {
    REGISTERED[scope as usize].get() == Some(&true)
}

#[cfg(all(udi_linux, not(loom)))]
fn command(scope: Scope) -> rustix::thread::MembarrierCommand {
    match scope {
        Scope::Process => rustix::thread::MembarrierCommand::PrivateExpedited,
        Scope::Machine => rustix::thread::MembarrierCommand::GlobalExpedited,
    }
}

#[cfg(any(not(udi_linux), loom))]
pub(crate) fn is_available(_scope: Scope) -> bool {
    cfg!(loom)
}

#[cold]
pub(crate) fn heavy(_scope: Scope) {
    super::fence(SeqCst);
    #[cfg(all(udi_linux, not(loom)))]
    if is_available(_scope) {
        // The kernel can be short of memory for a moment. Anything else is a sandbox that was
        // tightened after the probe, and going on without the barrier would be unsound.
        while let Err(error) = rustix::thread::membarrier(command(_scope)) {
            if error != rustix::io::Errno::NOMEM {
                eprintln!("udi-channels: membarrier worked before and now fails: {error}");
                eprintln!("udi-channels: allow it, or set UDI_NO_MEMBARRIER=1, or call `runtime::disable_membarrier`");
                std::process::abort();
            }
        }
    }
}
