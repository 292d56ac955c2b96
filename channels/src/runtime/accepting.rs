//! Runs the handshakes of a listener side by side, so that a silent client holds up nobody.

use std::collections::VecDeque;
use std::io;
use std::os::fd::BorrowedFd;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use rustix::net::{AddressFamily, SocketType, sockopt};

use super::fd::Interest;
use super::timer::{Sleep, sleep, sleep_until};
use crate::error::Error;
use crate::sys::fork::Origin;

/// How many handshakes may be under way. Beyond that, the oldest gives way once it has had `GRACE`.
const MAX_PENDING: usize = 128;
const GRACE: Duration = Duration::from_secs(1);
/// How long to leave the socket alone after an error, such as running out of descriptors.
const BACK_OFF: Duration = Duration::from_millis(100);

/// Gives `None` for a client that left without a word, as a probe does.
pub(crate) type Handshake<T> = Pin<Box<dyn Future<Output = Option<Result<T, Error>>> + Send>>;

/// Readies a socket that the user has made. `otherwise` is the error if it does not listen for streams of one of the `families`.
pub(crate) fn adopt_socket(
    socket: BorrowedFd<'_>,
    families: &[AddressFamily],
    otherwise: &'static str,
) -> Result<(), Error> {
    let is_fit = sockopt::socket_domain(socket).is_ok_and(|family| families.contains(&family))
        && sockopt::socket_type(socket) == Ok(SocketType::STREAM)
        && sockopt::socket_acceptconn(socket) == Ok(true);
    if !is_fit {
        return Err(Error::Invalid(otherwise));
    }
    // One that was inherited would otherwise pass on to this process's children.
    rustix::io::fcntl_setfd(socket, rustix::io::FdFlags::CLOEXEC).map_err(io::Error::from)?;
    Ok(rustix::io::ioctl_fionbio(socket, true).map_err(io::Error::from)?)
}

pub(crate) struct Accepting<T> {
    pending: VecDeque<(Instant, Handshake<T>)>,
    interest: Interest,
    /// Until the oldest handshake may be dropped for a new one.
    grace: Option<Sleep>,
    /// After an error.
    back_off: Option<Sleep>,
    origin: Origin,
}

impl<T> Accepting<T> {
    pub(crate) fn new() -> Self {
        Self {
            pending: VecDeque::new(),
            interest: Interest::read(),
            grace: None,
            back_off: None,
            origin: Origin::here(),
        }
    }

    /// Is ready with the next handshake to end. `accept` takes a connection from `socket`.
    pub(crate) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        socket: BorrowedFd<'_>,
        mut accept: impl FnMut() -> io::Result<Handshake<T>>,
    ) -> Poll<Result<T, Error>> {
        if self.origin.is_inherited() {
            // A forked worker may take new clients, but those that had come are its parent's.
            *self = Self::new();
        }
        let mut at = 0;
        for _ in 0..MAX_PENDING {
            while let Some((_, handshake)) = self.pending.get_mut(at) {
                let Poll::Ready(outcome) = handshake.as_mut().poll(cx) else {
                    at += 1;
                    continue;
                };
                self.pending.remove(at);
                if let Some(outcome) = outcome {
                    return Poll::Ready(outcome);
                }
            }
            let oldest = self.pending.front().filter(|_| self.pending.len() == MAX_PENDING);
            self.grace = oldest.map(|(since, _)| sleep_until(*since + GRACE));
            for pause in [&mut self.grace, &mut self.back_off] {
                if pause.as_mut().is_some_and(|pause| Pin::new(pause).poll(cx).is_pending()) {
                    return Poll::Pending;
                }
                *pause = None;
            }
            match accept() {
                Ok(handshake) => {
                    if self.pending.len() == MAX_PENDING {
                        self.pending.pop_front();
                        at -= 1;
                    }
                    self.pending.push_back((Instant::now(), handshake));
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    self.interest.arm(socket, cx.waker())?;
                    return Poll::Pending;
                }
                // The client has gone again.
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    self.back_off = Some(sleep(BACK_OFF));
                    return Poll::Ready(Err(error.into()));
                }
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}
