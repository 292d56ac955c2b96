//! Who wrote the first byte on a socket.
//!
//! `SO_PEERCRED` would name whoever made a socket pair, not whoever holds it now. And the message
//! is read by hand because rustix's type for it cannot hold the process id 0.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

/// Who is at the other end of a socket, as the kernel vouches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Credentials {
    /// The user.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// The process, or 0 if it is in a PID namespace that this one cannot see.
    pub pid: u32,
}

/// Room for the credentials and nothing else, so the kernel closes any descriptor sent with them.
#[repr(C)]
struct Control {
    header: libc::cmsghdr,
    credentials: libc::ucred,
}

/// Reads one byte and its writer's credentials, without waiting. Gives `None` at the stream's end.
/// `SO_PASSCRED` is on.
pub(super) fn read_first_byte(socket: BorrowedFd<'_>) -> io::Result<Option<(u8, Credentials)>> {
    let mut byte = 0u8;
    let mut vector = libc::iovec { iov_base: (&raw mut byte).cast(), iov_len: 1 };
    // SAFETY: both are C structs of numbers and raw pointers, for which zero is valid.
    let (mut control, mut message): (Control, libc::msghdr) = unsafe { std::mem::zeroed() };
    (message.msg_iov, message.msg_iovlen) = (&raw mut vector, 1);
    (message.msg_control, message.msg_controllen) = ((&raw mut control).cast(), size_of::<Control>() as _);
    // SAFETY: the message points to live buffers of the stated lengths.
    let read =
        unsafe { libc::recvmsg(socket.as_raw_fd(), &raw mut message, libc::MSG_DONTWAIT | libc::MSG_CMSG_CLOEXEC) };
    let Control { header, credentials: libc::ucred { pid, uid, gid } } = control;
    match read {
        ..0 => Err(io::Error::last_os_error()),
        0 => Ok(None),
        _ if (header.cmsg_level, header.cmsg_type) != (libc::SOL_SOCKET, libc::SCM_CREDENTIALS) => {
            Err(io::Error::new(io::ErrorKind::PermissionDenied, "the peer sent no credentials"))
        }
        _ => Ok(Some((byte, Credentials { uid, gid, pid: pid as u32 }))),
    }
}
