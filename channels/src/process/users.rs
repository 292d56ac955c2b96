//! Whether a peer runs as this process's own user.
//!
//! The numbers usually say so. But a user namespace shows every user that it does not map as one
//! and the same, normally `nobody`. If that is also this process's number, the kernel is asked
//! instead: only the same user may send the peer a signal.

use std::fs;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::OnceLock;

use rustix::process::geteuid;

use crate::sys::socket::set_pass_pidfd;

/// The number under which users that are not mapped appear.
fn overflow_uid() -> u32 {
    const DEFAULT: u32 = 65534;
    static UID: OnceLock<u32> = OnceLock::new();
    let read = || fs::read_to_string("/proc/sys/kernel/overflowuid").ok()?.trim().parse().ok();
    *UID.get_or_init(|| read().unwrap_or(DEFAULT))
}

/// Each line of the map ends with the length of a range of users.
fn maps_every_user() -> bool {
    let map = fs::read_to_string("/proc/self/uid_map").unwrap_or_default();
    let lengths = map.lines().filter_map(|line| line.split_whitespace().last()?.parse::<u64>().ok());
    lengths.sum::<u64>() == u64::from(u32::MAX)
}

/// How to tell this process's own user from others.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OwnUser {
    ByNumber,
    /// By a pidfd, since a process id can pass to another process. Sockets give one from Linux 6.5 on.
    BySignal,
}

impl OwnUser {
    /// Finds the way, and has `socket` give a pidfd with each read if that needs one.
    pub(super) fn prepare(socket: BorrowedFd<'_>) -> Self {
        if geteuid().as_raw() != overflow_uid() || maps_every_user() {
            return Self::ByNumber;
        }
        // If this fails no pidfd comes, and the peer counts as another user.
        let _ = set_pass_pidfd(socket, true);
        Self::BySignal
    }

    /// Whether the writer of the socket's first byte is that user.
    pub(super) fn recognises(self, socket: BorrowedFd<'_>, uid: u32, pidfd: Option<OwnedFd>) -> bool {
        if self == Self::BySignal {
            let _ = set_pass_pidfd(socket, false);
        }
        uid == geteuid().as_raw() && (self == Self::ByNumber || pidfd.is_some_and(may_signal))
    }
}

fn may_signal(pidfd: OwnedFd) -> bool {
    let no_details = std::ptr::null::<libc::siginfo_t>();
    // SAFETY: signal 0 is only checked and never sent, and the details may be null.
    unsafe { libc::syscall(libc::SYS_pidfd_send_signal, pidfd.as_raw_fd(), 0, no_details, 0) == 0 }
}
