//! The socket options that rustix lacks.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use libc::c_int;

/// Has each read give a pidfd for its writer, or not. Linux has had it since 6.5.
pub(crate) fn set_pass_pidfd(socket: BorrowedFd<'_>, is_on: bool) -> io::Result<()> {
    set_number(socket, libc::SOL_SOCKET, libc::SO_PASSPIDFD, is_on.into())
}

/// Has a TCP socket take no more while it holds this many bytes that it has not sent even once.
pub(crate) fn limit_unsent(socket: BorrowedFd<'_>, bytes: c_int) -> io::Result<()> {
    set_number(socket, libc::IPPROTO_TCP, libc::TCP_NOTSENT_LOWAT, bytes)
}

fn set_number(socket: BorrowedFd<'_>, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
    let len = size_of_val(&value) as libc::socklen_t;
    // SAFETY: the pointer and length are those of `value`, and both options take an `int`.
    let failed = unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, (&raw const value).cast(), len) } != 0;
    if failed { Err(io::Error::last_os_error()) } else { Ok(()) }
}
