//! The socket beside a channel's rings. Each message is one byte, and some carry descriptors.
//!
//! Descriptors go ahead of the frame that claims them, and the watcher takes them off the socket to
//! get at the bells behind. If the process cannot afford that, the socket is *paused*: they stay in
//! it until their frame is read.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;
use rustix::net::{RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags, Shutdown};

use super::credentials::{self, Mode};
use super::terms::Peer;
use crate::buf::Foreign;
use crate::error::Error;
use crate::ring::Doorbell;
use crate::runtime;
use crate::sys::fork::Origin;
use crate::sys::{Hint, Mutex, MutexGuard, limits};

/// Look at the rings.
const BELL: u8 = 1;
const DESCRIPTORS: u8 = 2;
/// From a side that has no eventfds: write to your own.
const WATCHERS_BELL: u8 = 3;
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
/// The pause before a bell is sent again that found the socket full.
const RING_AGAIN: Duration = Duration::from_millis(20);
/// So that a flood of bells cannot hold a thread.
const MOST_READS: usize = 4096;

pub(super) fn has_event(fd: BorrowedFd<'_>, event: PollFlags) -> bool {
    rustix::event::poll(&mut [PollFd::new(&fd, event)], Some(&Timespec::default())) == Ok(1)
}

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
    let received = credentials::read(socket, bytes, descriptors, Mode::Take)?;
    if received.is_truncated {
        return Err(io::Error::other(
            "descriptors from the peer were lost: it sent too many, or this process has run out",
        ));
    }
    Ok(received.bytes)
}

pub(super) struct Socket {
    fd: OwnedFd,
    /// The eventfd that the peer's threads watch, if this side has it.
    bell: Option<OwnedFd>,
    /// Descriptors sent since the ring was last seen empty. It changes under the endpoint's writer role.
    unclaimed: Hint,
    inbound: Mutex<Inbound>,
    /// The bells that found the socket full, and that a timer will send again.
    unsent_bells: Mutex<Vec<u8>>,
    /// The peer's tally of descriptors that wait for their call, and the most that it allows.
    tally: Arc<Hint>,
    most_queued: usize,
    /// Whether the peer is slowed at that limit. One of format version 1 is held to it.
    is_extended: bool,
    origin: Origin,
    this: Weak<Self>,
}

#[derive(Default)]
pub(super) struct Inbound {
    descriptors: VecDeque<(OwnedFd, Queued)>,
    /// Whether the last of them came when the process had few left.
    is_scarce: bool,
    pub(super) pools: [Option<Foreign>; POOLS],
    /// Pools to unmap once the lock is released.
    forgotten: Vec<Foreign>,
    has_rung: bool,
    has_rung_watchers: bool,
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
    pub(super) has_rung_watchers: bool,
    /// Whether the socket is not being read, so that waiting for it is of no use.
    pub(super) is_paused: bool,
    pub(super) ended: Option<Error>,
}

/// How one read has gone.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Read {
    Some,
    /// The socket is empty, or has ended.
    Nothing,
    /// The next message has descriptors, and the process has no room for them.
    Blocked,
}

impl Socket {
    pub(super) fn new(fd: OwnedFd, bell: Option<OwnedFd>, peer: &Peer) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            fd,
            bell,
            unclaimed: Hint::new(0),
            inbound: Mutex::default(),
            unsent_bells: Mutex::default(),
            tally: peer.queued.clone(),
            most_queued: if peer.is_trusted { usize::MAX } else { peer.options.max_descriptors },
            is_extended: peer.is_extended,
            origin: Origin::here(),
            this: this.clone(),
        })
    }

    pub(super) fn hung_up() -> Error {
        Error::terminated("its process ended, or closed its socket")
    }

    /// Whether the channel belongs to the process that this one was forked from.
    pub(super) fn is_inherited(&self) -> bool {
        self.origin.is_inherited()
    }

    pub(super) fn inbound(&self) -> MutexGuard<'_, Inbound> {
        self.inbound.lock()
    }

    /// Sends descriptors ahead of the frame that claims them.
    pub(super) fn pass(&self, descriptors: &[BorrowedFd<'_>]) -> Result<(), Error> {
        match send(self.fd.as_fd(), &[DESCRIPTORS], Some(SendAncillaryMessage::ScmRights(descriptors))) {
            Ok(_) => self.unclaimed.add(descriptors.len()),
            // The frame will never be read either, and the watcher reports the end.
            Err(error) if matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset) => {}
            Err(error) => return Err(error.into()),
        }
        Ok(())
    }

    pub(super) fn is_congested(&self, is_drained: &dyn Fn() -> bool) -> bool {
        let is_congested = self.unclaimed.get() >= CONGESTED as u64;
        if is_congested && is_drained() {
            self.unclaimed.set(0);
            return false;
        }
        is_congested
    }

    /// Takes the next `count` descriptors off the socket. Says false if the process has no room for them.
    pub(super) fn fetch(&self, count: usize) -> bool {
        let mut inbound = self.inbound();
        // A frame that waits must not hold the last of the process's descriptors meanwhile.
        let missing = count.saturating_sub(inbound.descriptors.len());
        (missing <= MAX_BUNDLE || limits::has_free_descriptors(missing))
            && self.read_up_to(&mut inbound, count) != Read::Blocked
    }

    /// Takes the descriptors of one message, which was sent before the frame that is being read.
    /// If the process has no room for them, they are dropped.
    pub(super) fn claim(&self, count: usize) -> Result<Option<Vec<OwnedFd>>, Error> {
        let mut inbound = self.inbound();
        if self.read_up_to(&mut inbound, count) == Read::Blocked && inbound.descriptors.is_empty() {
            self.skip(1);
            return Ok(None);
        }
        if inbound.descriptors.len() < count {
            let failure = inbound.ended.clone().filter(|cause| !cause.is_disconnect());
            return Err(failure.unwrap_or(Error::Protocol("a call names a descriptor that was not sent")));
        }
        Ok(Some(inbound.descriptors.drain(..count).map(|(descriptor, _)| descriptor).collect()))
    }

    pub(super) fn claim_one(&self) -> Result<Option<OwnedFd>, Error> {
        Ok(self.claim(1)?.and_then(|mut descriptors| descriptors.pop()))
    }

    /// Reads on a frame's behalf, until `count` descriptors are waiting.
    fn read_up_to(&self, inbound: &mut Inbound, count: usize) -> Read {
        let mut read = Read::Some;
        for _ in 0..MOST_READS {
            if inbound.descriptors.len() >= count || read != Read::Some {
                break;
            }
            read = self.read(inbound);
            // The watcher has to act on whatever else was read.
            if let Some(watcher) = inbound.watcher.take() {
                runtime::defer(watcher);
            }
        }
        read
    }

    /// Drops bytes that have been peeked at, and any descriptors that go with them.
    fn skip(&self, count: usize) {
        // It cannot fail for bytes that are there.
        let _ = rustix::net::recv(&self.fd, &mut [0; 512][..count], RecvFlags::DONTWAIT);
    }

    /// Reads up to the first message that has descriptors. It peeks first, since the kernel
    /// closes those for which the process has no room.
    fn read(&self, inbound: &mut Inbound) -> Read {
        let mut bytes = [0; 512];
        let mut arrived = VecDeque::new();
        let received = match credentials::read(self.fd.as_fd(), &mut bytes, &mut arrived, Mode::Peek) {
            Ok(received) if received.bytes > 0 => received,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Read::Nothing,
            Ok(_) => return inbound.end(Self::hung_up()),
            Err(error) => return inbound.end(error.into()),
        };
        if received.is_truncated && arrived.len() == MAX_BUNDLE {
            return inbound.end(Error::Protocol("the peer sends too many descriptors in one message"));
        }
        let is_blocked = received.is_truncated && !inbound.is_stopped;
        let count = received.bytes - usize::from(is_blocked);
        if count > 0 {
            self.skip(count);
        }
        bytes[..count].iter().for_each(|&byte| inbound.hear(byte));
        if is_blocked {
            return Read::Blocked;
        }
        let Some(last) = arrived.back().filter(|_| !inbound.is_stopped) else { return Read::Some };
        inbound.is_scarce = limits::are_descriptors_scarce(last.as_fd());
        inbound.descriptors.extend(arrived.into_iter().map(|descriptor| (descriptor, Queued::new(&self.tally))));
        if inbound.descriptors.len() > MAX_QUEUED || !self.is_extended && self.tally.get() as usize > self.most_queued {
            inbound.descriptors.clear();
            return inbound.end(Error::Protocol("the peer sends more descriptors ahead of its calls than it may"));
        }
        Read::Some
    }

    /// A peer can make the socket ready for good with nothing to read, by out-of-band data or an
    /// offset for peeks. The watcher would then never rest.
    fn read_for_watcher(&self, inbound: &mut Inbound) -> Read {
        let read = self.read(inbound);
        if read != Read::Nothing || !has_event(self.fd.as_fd(), PollFlags::IN) {
            return read;
        }
        // A byte may have come just now.
        match self.read(inbound) {
            Read::Nothing => inbound.end(Error::Protocol("the peer has tampered with the socket")),
            read => read,
        }
    }

    /// The watcher's turn. Anything left unread makes the socket ready again.
    pub(super) fn poll_events(&self, watcher: &Waker) -> Events {
        let mut inbound = self.inbound();
        let is_at_limit = self.is_extended && self.tally.get() as usize >= self.most_queued;
        let has_enough = !inbound.descriptors.is_empty() && (inbound.is_scarce || is_at_limit);
        let is_paused = has_enough || self.read_for_watcher(&mut inbound) == Read::Blocked;
        inbound.watcher = inbound.ended.is_none().then(|| watcher.clone());
        let events = Events {
            has_rung: std::mem::take(&mut inbound.has_rung),
            has_rung_watchers: std::mem::take(&mut inbound.has_rung_watchers),
            is_paused,
            ended: inbound.ended.clone(),
        };
        let _forgotten = std::mem::take(&mut inbound.forgotten);
        drop(inbound);
        events
    }

    /// Lets go of the peer's pools and descriptors, now and from now on.
    pub(super) fn stop_importing(&self) {
        let mut inbound = self.inbound();
        inbound.is_stopped = true;
        let _pools = std::mem::take(&mut inbound.pools);
        let _unclaimed = std::mem::take(&mut inbound.descriptors);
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
        if !self.is_inherited() {
            let _ = rustix::net::shutdown(&self.fd, Shutdown::Both);
        }
    }

    /// Any other error means that the peer has gone.
    fn send_bell(&self, bell: u8) {
        let sent = rustix::net::send(&self.fd, &[bell], SendFlags::DONTWAIT | SendFlags::NOSIGNAL);
        if let Err(Errno::AGAIN | Errno::NOBUFS | Errno::NOMEM) = sent {
            self.ring_later(bell);
        }
    }

    #[cold]
    fn ring_later(&self, bell: u8) {
        let mut unsent = self.unsent_bells.lock();
        let has_timer = !unsent.is_empty();
        if !unsent.contains(&bell) {
            unsent.push(bell);
        }
        drop(unsent);
        if !has_timer {
            // The background thread is running, since it watches this socket.
            let _ = runtime::wake_at(Instant::now() + RING_AGAIN, Arc::new(RingAgain(self.this.clone())).into());
        }
    }
}

struct RingAgain(Weak<Socket>);

impl Wake for RingAgain {
    fn wake(self: Arc<Self>) {
        let Some(socket) = self.0.upgrade() else { return };
        let unsent = std::mem::take(&mut *socket.unsent_bells.lock());
        for bell in unsent {
            socket.send_bell(bell);
        }
    }
}

impl Inbound {
    fn end(&mut self, cause: Error) -> Read {
        self.ended.get_or_insert(cause);
        Read::Nothing
    }

    fn hear(&mut self, byte: u8) {
        self.has_rung |= byte == BELL;
        self.has_rung_watchers |= byte == WATCHERS_BELL;
        let pool = byte.checked_sub(FORGET).and_then(|pool| self.pools.get_mut(usize::from(pool))?.take());
        self.forgotten.extend(pool);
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
        self.send_bell(BELL);
    }

    fn ring_watchers(&self) {
        match &self.bell {
            Some(bell) => drop(rustix::io::write(bell, &1u64.to_ne_bytes())),
            None => self.send_bell(WATCHERS_BELL),
        }
    }
}
