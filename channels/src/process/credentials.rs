//! Reading a socket's control messages: who wrote the first byte, and descriptors.
//!
//! `SO_PEERCRED` would name whoever made a socket pair, not whoever holds it now. The messages are
//! read by hand because a peer that made the pair can keep this end too, and turn on options that add
//! more of them. rustix's type for credentials cannot hold the process id 0, and it leaves a pidfd open.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use super::socket::MAX_BUNDLE;

/// What `SO_PASSPIDFD` adds to every read: a new descriptor, or a negative error number.
const SCM_PIDFD: libc::c_int = 4;

/// Who is at the other end of a socket, as the kernel vouches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Credentials {
    /// The user. In a user namespace, all users that it does not map read as `nobody`, usually 65534.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// The process, or 0 if it is in a PID namespace that this one cannot see.
    pub pid: u32,
}

/// Room for a bundle of descriptors. The kernel closes any that do not fit.
#[repr(C)]
struct Control(libc::cmsghdr, [RawFd; MAX_BUNDLE]);

/// What one read gave.
pub(super) struct Received {
    /// The number of bytes, 0 at the stream's end.
    pub(super) bytes: usize,
    /// Whether control messages were lost.
    pub(super) is_truncated: bool,
    credentials: Option<Credentials>,
    pidfd: Option<OwnedFd>,
}

/// The first byte on a socket, and who wrote it.
pub(super) struct FirstByte {
    pub(super) byte: u8,
    pub(super) writer: Credentials,
    /// The writer's, if `SO_PASSPIDFD` is on.
    pub(super) pidfd: Option<OwnedFd>,
}

/// Whether a read takes the bytes off the socket. Either way it gives descriptors of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Take,
    Peek,
}

/// Reads what has come, without waiting.
pub(super) fn read(
    socket: BorrowedFd<'_>,
    bytes: &mut [u8],
    descriptors: &mut VecDeque<OwnedFd>,
    mode: Mode,
) -> io::Result<Received> {
    match read_once(socket, bytes, descriptors, mode) {
        // The peer went with bytes unread. Its own may still be queued, and the error shows once.
        Err(error) if error.kind() == io::ErrorKind::ConnectionReset => read_once(socket, bytes, descriptors, mode),
        received => received,
    }
}

fn read_once(
    socket: BorrowedFd<'_>,
    bytes: &mut [u8],
    descriptors: &mut VecDeque<OwnedFd>,
    mode: Mode,
) -> io::Result<Received> {
    let flags = libc::MSG_DONTWAIT | libc::MSG_CMSG_CLOEXEC | if mode == Mode::Peek { libc::MSG_PEEK } else { 0 };
    let mut vector = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() };
    // SAFETY: both are C structs of numbers and raw pointers, for which zero is valid.
    let (mut control, mut message): (Control, libc::msghdr) = unsafe { std::mem::zeroed() };
    (message.msg_iov, message.msg_iovlen) = (&raw mut vector, 1);
    (message.msg_control, message.msg_controllen) = ((&raw mut control).cast(), size_of::<Control>() as _);
    // SAFETY: the message points to live buffers of the stated lengths.
    let read = unsafe { libc::recvmsg(socket.as_raw_fd(), &raw mut message, flags) };
    let bytes = usize::try_from(read).map_err(|_| io::Error::last_os_error())?;
    let mut credentials = None;
    let mut pidfd = None;
    // SAFETY: the kernel has written a list of aligned messages into `control`, each with as much
    // data as its header states. The descriptors in them are new, so nothing else owns them.
    unsafe {
        let mut next = libc::CMSG_FIRSTHDR(&raw const message);
        while let Some(&header) = next.as_ref() {
            let whole: usize = header.cmsg_len as _;
            let (data, len) = (libc::CMSG_DATA(next), whole - libc::CMSG_LEN(0) as usize);
            let numbers = (0..len / size_of::<RawFd>()).map(|index| data.cast::<RawFd>().add(index).read());
            let mut owned = numbers.filter(|fd| *fd >= 0).map(|fd| OwnedFd::from_raw_fd(fd));
            match (header.cmsg_level, header.cmsg_type) {
                (libc::SOL_SOCKET, libc::SCM_RIGHTS) => descriptors.extend(owned),
                (libc::SOL_SOCKET, SCM_PIDFD) => pidfd = owned.next(),
                (libc::SOL_SOCKET, libc::SCM_CREDENTIALS) if len >= size_of::<libc::ucred>() => {
                    let libc::ucred { pid, uid, gid } = data.cast::<libc::ucred>().read();
                    credentials = Some(Credentials { uid, gid, pid: pid as u32 });
                }
                _ => {}
            }
            next = libc::CMSG_NXTHDR(&raw const message, next);
        }
    }
    Ok(Received { bytes, is_truncated: message.msg_flags & libc::MSG_CTRUNC != 0, credentials, pidfd })
}

/// Reads one byte and its writer's credentials, without waiting. Gives `None` at the stream's end.
/// `SO_PASSCRED` is on. Any descriptor sent with the byte is closed.
pub(super) fn read_first_byte(socket: BorrowedFd<'_>) -> io::Result<Option<FirstByte>> {
    let mut byte = [0];
    match read(socket, &mut byte, &mut VecDeque::new(), Mode::Take)? {
        Received { bytes: 0, .. } => Ok(None),
        Received { credentials: Some(writer), pidfd, .. } => Ok(Some(FirstByte { byte: byte[0], writer, pidfd })),
        _ => Err(io::Error::new(io::ErrorKind::PermissionDenied, "the peer sent no credentials")),
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::fd::AsFd;
    use std::os::unix::net::UnixStream;

    use super::*;
    use crate::process::socket::receive;

    #[test]
    fn credentials_with_no_process_are_passed_over() {
        let (mut far, near) = UnixStream::pair().unwrap();
        far.write_all(&[1, 2]).unwrap();
        rustix::net::sockopt::set_socket_passcred(&near, true).unwrap();
        assert_eq!(read_first_byte(near.as_fd()).unwrap().unwrap().writer.pid, 0);
        assert_eq!(receive(near.as_fd(), &mut [0], &mut VecDeque::new()).unwrap(), 1);
    }

    #[test]
    fn a_pidfd_that_was_not_asked_for_is_closed() {
        let ((mut far, near), on) = (UnixStream::pair().unwrap(), 1 as libc::c_int);
        // SAFETY: the option's value is an `int`.
        let set = unsafe {
            libc::setsockopt(near.as_raw_fd(), libc::SOL_SOCKET, libc::SO_PASSPIDFD, (&raw const on).cast(), 4)
        };
        if set != 0 {
            // Linux has had the option since 6.5.
            return;
        }
        far.write_all(&[1]).unwrap();
        let mut descriptors = VecDeque::new();
        assert_eq!((receive(near.as_fd(), &mut [0], &mut descriptors).unwrap(), descriptors.len()), (1, 0));
        let mut open = std::fs::read_dir("/proc/self/fd").unwrap().flat_map(|entry| entry?.path().read_link());
        assert!(!open.any(|target| target.to_string_lossy().contains("pidfd")));
    }
}
