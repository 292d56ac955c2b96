//! The socket beside a channel's rings. Each message is one byte, and some carry descriptors.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::task::Waker;

use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, Shutdown};

use super::connection::Peer;
use super::credentials;
use crate::buf::Foreign;
use crate::error::Error;
use crate::ring::Doorbell;
use crate::runtime;
use crate::sys::{Hint, Mutex, MutexGuard};

/// Look at the rings.
const BELL: u8 = 1;
const DESCRIPTORS: u8 = 2;
/// Plus a pool's number: it is gone, so unmap it.
const FORGET: u8 = 0x80;

/// How many pools can be shared in one direction of a channel.
pub(super) const POOLS: usize = 32;
/// The most descriptors in one message.
pub(super) const MAX_BUNDLE: usize = 10;
/// After this many descriptors, a sender waits for the ring to empty.
const CONGESTED: usize = 64;
/// The most descriptors that may wait for their call.
const MAX_QUEUED: usize = 2 * CONGESTED + 4 * udi_core::frame::MAX_HANDLES;

/// Sends `bytes` and `descriptors` without waiting. Gives the number of bytes sent.
pub(super) fn send(
    socket: BorrowedFd<'_>,
    bytes: &[u8],
    extra: Option<SendAncillaryMessage<'_, '_>>,
) -> io::Result<usize> {
    let mut room = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_BUNDLE))];
    let mut control = SendAncillaryBuffer::new(&mut room);
    if extra.is_some_and(|extra| !control.push(extra)) {
        return Err(io::ErrorKind::InvalidInput.into());
    }
    Ok(rustix::net::sendmsg(socket, &[IoSlice::new(bytes)], &mut control, SendFlags::DONTWAIT | SendFlags::NOSIGNAL)?)
}

/// Reads what has come, without waiting. Gives the number of bytes, 0 at the stream's end.
pub(super) fn receive(
    socket: BorrowedFd<'_>,
    bytes: &mut [u8],
    descriptors: &mut VecDeque<OwnedFd>,
) -> io::Result<usize> {
    let received = match credentials::read(socket, bytes, descriptors) {
        // The peer went with bytes unread. Its own may still be queued, and the error shows once.
        Err(error) if error.kind() == io::ErrorKind::ConnectionReset => return receive(socket, bytes, descriptors),
        received => received?,
    };
    if received.is_truncated {
        return Err(io::Error::other(
            "descriptors from the peer were lost: it sent too many, or this process has run out",
        ));
    }
    Ok(received.bytes)
}

pub(super) struct Socket {
    fd: OwnedFd,
    /// The eventfd that the peer's threads watch, if both sides trust each other.
    bell: Option<OwnedFd>,
    /// Descriptors sent since the ring was last seen empty. It changes under the endpoint's writer role.
    unclaimed: Hint,
    inbound: Mutex<Inbound>,
    /// The peer's tally of descriptors that wait for their call, and the most that it allows.
    tally: Arc<Hint>,
    most_queued: usize,
}

#[derive(Default)]
pub(super) struct Inbound {
    descriptors: VecDeque<(OwnedFd, Queued)>,
    pub(super) pools: [Option<Foreign>; POOLS],
    /// Pools to unmap once the lock is released.
    forgotten: Vec<Foreign>,
    has_rung: bool,
    is_stopped: bool,
    /// Why nothing more will come.
    ended: Option<Error>,
    /// The task that acts on bells and on the end.
    watcher: Option<Waker>,
}

/// One descriptor's share of its peer's tally.
struct Queued(Arc<Hint>);

impl Queued {
    fn new(tally: &Arc<Hint>) -> Self {
        tally.add_shared(1);
        Self(tally.clone())
    }
}

impl Drop for Queued {
    fn drop(&mut self) {
        self.0.add_shared(-1);
    }
}

/// What the watcher has to do.
pub(super) struct Events {
    pub(super) has_rung: bool,
    pub(super) ended: Option<Error>,
}

impl Socket {
    pub(super) fn new(fd: OwnedFd, bell: Option<OwnedFd>, peer: &Peer) -> Self {
        let most_queued = if peer.is_trusted { usize::MAX } else { peer.options.max_descriptors };
        Self { fd, bell, unclaimed: Hint::new(0), inbound: Mutex::default(), tally: peer.queued.clone(), most_queued }
    }

    pub(super) fn inbound(&self) -> MutexGuard<'_, Inbound> {
        self.inbound.lock()
    }

    /// Sends descriptors ahead of the frame that claims them.
    pub(super) fn pass(&self, descriptors: &[BorrowedFd<'_>]) -> Result<(), Error> {
        self.unclaimed.add(descriptors.len());
        match send(self.fd.as_fd(), &[DESCRIPTORS], Some(SendAncillaryMessage::ScmRights(descriptors))) {
            Ok(_) => Ok(()),
            // The frame will never be read either, and the watcher reports the end.
            Err(error) if matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset) => Ok(()),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                Err(Error::Protocol("the peer does not take descriptors off its socket"))
            }
            Err(error) => Err(error.into()),
        }
    }

    pub(super) fn is_congested(&self, is_drained: &dyn Fn() -> bool) -> bool {
        let is_congested = self.unclaimed.get() >= CONGESTED as u64;
        if is_congested && is_drained() {
            self.unclaimed.set(0);
            return false;
        }
        is_congested
    }

    /// Takes the next descriptor, which was sent before the frame that is being read.
    pub(super) fn claim(&self) -> Result<OwnedFd, Error> {
        let mut inbound = self.inbound();
        if inbound.descriptors.is_empty() {
            self.read(&mut inbound, true);
            // The watcher has to act on whatever else was read.
            if let Some(watcher) = inbound.watcher.take() {
                runtime::defer(watcher);
            }
        }
        let failure = inbound.ended.clone().filter(|cause| !cause.is_disconnect());
        inbound
            .descriptors
            .pop_front()
            .map(|(descriptor, _)| descriptor)
            .ok_or(failure.unwrap_or(Error::Protocol("a call names a descriptor that was not sent")))
    }

    /// Reads a bounded amount, up to the first descriptors. Unless those are `needed`, one read will do.
    fn read(&self, inbound: &mut Inbound, needed: bool) {
        let (mut bytes, mut arrived) = ([0; 512], VecDeque::new());
        for _ in 0..1024 {
            let count = match receive(self.fd.as_fd(), &mut bytes, &mut arrived) {
                Ok(count @ 1..) => count,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return,
                Ok(_) => return inbound.end(Error::terminated("its process ended, or closed its socket")),
                Err(error) => return inbound.end(error.into()),
            };
            for &byte in &bytes[..count] {
                inbound.has_rung |= byte == BELL;
                let pool = byte.checked_sub(FORGET).and_then(|pool| inbound.pools.get_mut(usize::from(pool))?.take());
                inbound.forgotten.extend(pool);
            }
            let has_any = !arrived.is_empty();
            inbound.descriptors.extend(arrived.drain(..).map(|descriptor| (descriptor, Queued::new(&self.tally))));
            if has_any && (inbound.descriptors.len() > MAX_QUEUED || self.tally.get() as usize > self.most_queued) {
                inbound.end(Error::Protocol("the peer sends more descriptors ahead of its calls than it may"));
                inbound.descriptors.clear();
                return;
            }
            if has_any || !needed {
                return;
            }
        }
    }

    /// The watcher's turn. Anything left unread makes the socket ready again.
    pub(super) fn poll_events(&self, watcher: &Waker) -> Events {
        let mut inbound = self.inbound();
        self.read(&mut inbound, false);
        inbound.watcher = inbound.ended.is_none().then(|| watcher.clone());
        let events = Events { has_rung: std::mem::take(&mut inbound.has_rung), ended: inbound.ended.clone() };
        let _forgotten = std::mem::take(&mut inbound.forgotten);
        if inbound.is_stopped {
            inbound.descriptors.clear();
        }
        drop(inbound);
        events
    }

    /// Lets go of the peer's pools and descriptors, now and from now on.
    pub(super) fn stop_importing(&self) {
        let mut inbound = self.inbound();
        inbound.is_stopped = true;
        let _unclaimed = (std::mem::take(&mut inbound.pools), std::mem::take(&mut inbound.descriptors));
        drop(inbound);
    }

    /// Breaks the cycle between the socket and its watcher.
    pub(super) fn forget_watcher(&self) {
        let _watcher = self.inbound().watcher.take();
    }

    pub(super) fn forget_pool(&self, pool: usize) {
        // If this is lost, the peer keeps the pool mapped until the channel closes.
        let _ = send(self.fd.as_fd(), &[FORGET + pool as u8], None);
    }

    /// Ends the connection for both sides, whoever else has inherited the socket.
    pub(super) fn hang_up(&self) {
        let _ = rustix::net::shutdown(&self.fd, Shutdown::Both);
    }
}

impl Inbound {
    fn end(&mut self, cause: Error) {
        self.ended.get_or_insert(cause);
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.is_stopped
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

impl Doorbell for Socket {
    fn ring(&self) {
        // The socket is full only if the peer has stopped reading it, and broken only if it has gone.
        let _ = rustix::net::send(&self.fd, &[BELL], SendFlags::DONTWAIT | SendFlags::NOSIGNAL);
    }

    fn ring_watchers(&self) {
        if let Some(bell) = &self.bell {
            let _ = rustix::io::write(bell, &1u64.to_ne_bytes());
        }
    }
}
