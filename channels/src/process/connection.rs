//! One channel to another process: its socket, its memory, and the handles that cross.

use std::future::poll_fn;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Weak};
use std::task::{Poll, Waker};

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd};
use rustix::net::{AddressFamily, SocketFlags, SocketType, socketpair, sockopt};

use super::exports::Exports;
use super::imports::Imports;
use super::line::Line;
use super::socket::Socket;
use super::{Options, relay};
use crate::buf::{Budget, Buf};
use crate::config::Config;
use crate::endpoint::{EndpointRef, Handle, Handles, LooseEnd, Rings, Transport, WeakEndpoint};
use crate::error::Error;
use crate::ring::{LINE, mapped};
use crate::runtime::{Bell, Interest, run_inline};
use crate::sys::Hint;
use crate::sys::memfd::preallocated;
use crate::sys::memory::Memory;

/// What holds for every channel to one peer.
pub(super) struct Peer {
    pub(super) options: Options,
    pub(super) is_trusted: bool,
    /// Whether either side distrusts the other.
    pub(super) copies: bool,
    pub(super) max_buffer: usize,
    /// Ready once the peer's process has ended.
    pub(super) pidfd: Option<OwnedFd>,
    pub(super) budget: Arc<Budget>,
    /// Each channel that the peer has made holds a clone.
    pub(super) channels: Arc<()>,
    /// The descriptors, on all its sockets, that wait for their call.
    pub(super) queued: Arc<Hint>,
}

/// The descriptors that make a channel, but for its socket.
pub(super) struct Parts {
    memory: OwnedFd,
    /// The doorbell of the side that made the channel, and that of the other.
    bells: Option<[OwnedFd; 2]>,
}

impl Parts {
    pub(super) fn new(config: Config, copies: bool) -> io::Result<Self> {
        let bell = || eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK);
        // An untrusted peer could make a shared eventfd block its writer.
        Ok(Self {
            memory: preallocated(mapped::len(config.capacity))?,
            bells: if copies { None } else { Some([bell()?, bell()?]) },
        })
    }

    pub(super) fn claim(copies: bool, mut next: impl FnMut() -> Result<OwnedFd, Error>) -> Result<Self, Error> {
        Ok(Self { memory: next()?, bells: if copies { None } else { Some([next()?, next()?]) } })
    }

    pub(super) fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        [&self.memory].into_iter().chain(self.bells.iter().flatten()).map(AsFd::as_fd).collect()
    }
}

/// The other end of a channel that this side has made, until it is sent.
struct Far(OwnedFd, Parts, Config);

struct Connection {
    peer: Arc<Peer>,
    socket: Arc<Socket>,
    bell: Option<Bell>,
    exports: Arc<Exports>,
    imports: Arc<Imports>,
    _place: Option<Arc<()>>,
}

/// Maps a channel's memory and starts watching its socket. `place` counts it against the peer's limit.
pub(super) fn establish(
    peer: &Arc<Peer>,
    socket: OwnedFd,
    parts: &Parts,
    config: Config,
    is_maker: bool,
    place: Option<Arc<()>>,
) -> Result<LooseEnd, Error> {
    let memory = Memory::map(parts.memory.as_fd(), mapped::len(config.capacity), false)?;
    let bell =
        |ours: bool| parts.bells.as_ref().map(|bells| bells[usize::from(ours != is_maker)].try_clone()).transpose();
    let socket = Arc::new(Socket::new(socket, bell(false)?, peer));
    let shares = mapped::divide(memory, config.capacity, is_maker, peer.is_trusted, socket.clone());
    let exports = Exports::new(socket.clone(), shares.lent, peer.copies);
    let imports = Imports::new(socket.clone(), shares.borrowed, peer.copies);
    let connection = Connection {
        peer: peer.clone(),
        socket: socket.clone(),
        bell: bell(true)?.map(Bell::new),
        exports: exports.clone(),
        imports,
        _place: place,
    };
    let rings = Rings { producer: shares.producer, consumer: shares.consumer };
    let endpoint = EndpointRef::remote(rings, config, Arc::new(connection));
    endpoint.set_destination(peer.max_buffer, false);
    if !peer.is_trusted {
        endpoint.distrust();
    }
    let _ = exports.endpoint.set(endpoint.downgrade());
    run_inline(watch(peer.clone(), socket, endpoint.downgrade(), Arc::downgrade(&exports)));
    Ok(LooseEnd::new(endpoint))
}

/// Passes the doorbell on, until the socket closes or the peer's process ends.
async fn watch(peer: Arc<Peer>, socket: Arc<Socket>, endpoint: WeakEndpoint, exports: Weak<Exports>) {
    let [mut on_socket, mut on_exit] = [Interest::read(), Interest::read()];
    let mut step = |waker: &Waker| {
        let events = socket.poll_events(waker);
        if events.has_rung {
            if let Some(endpoint) = endpoint.upgrade() {
                endpoint.on_doorbell();
            }
            if let Some(exports) = exports.upgrade() {
                exports.on_doorbell();
            }
        }
        events.ended.map_or(Ok(()), Err)?;
        if let Some(pidfd) = &peer.pidfd
            && on_exit.poll(pidfd.as_fd(), waker)?.is_ready()
        {
            if rustix::event::poll(&mut [PollFd::new(pidfd, PollFlags::IN)], Some(&Timespec::default())) == Ok(1) {
                return Err(Error::terminated("its process ended"));
            }
            on_exit.arm(pidfd.as_fd(), waker)?;
        }
        Ok(on_socket.arm(socket.as_fd(), waker)?)
    };
    let cause = poll_fn(|cx| step(cx.waker()).err().map_or(Poll::Pending, Poll::Ready)).await;
    socket.hang_up();
    socket.forget_watcher();
    if let Some(endpoint) = endpoint.upgrade() {
        endpoint.cut(cause);
    }
}

impl Connection {
    fn make(&self, config: Config) -> Result<(LooseEnd, Far), Error> {
        let (near, far) =
            socketpair(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None).map_err(io::Error::from)?;
        let parts = Parts::new(config, self.peer.copies)?;
        Ok((establish(&self.peer, near, &parts, config, true, None)?, Far(far, parts, config)))
    }

    fn pass(&self, Far(socket, parts, config): &Far) -> Result<Line, Error> {
        self.socket.pass(&[vec![socket.as_fd()], parts.descriptors()].concat())?;
        Ok(Line::Channel { capacity: config.capacity as u32, max_in_flight: config.max_in_flight as u32 })
    }

    fn export_end(&self, end: LooseEnd) -> Result<Line, Error> {
        let endpoint = end.endpoint();
        if let Some(far) = endpoint.stands_for.get().and_then(|far| far.downcast_ref()) {
            return self.pass(far);
        }
        let (near, far) = self.make(endpoint.config)?;
        relay::start(end, near, self.peer.max_buffer)?;
        self.pass(&far)
    }

    fn import_end(&self, capacity: u32, max_in_flight: u32) -> Result<LooseEnd, Error> {
        let (peer, place) = (&self.peer, self.peer.channels.clone());
        if !peer.is_trusted && Arc::strong_count(&place) - 1 > peer.options.max_channels {
            return Err(Error::Protocol("the peer has opened more channels than it may"));
        }
        let limits = if peer.is_trusted {
            peer.options.config.capacity(1 << 30).max_in_flight(1 << 16)
        } else {
            peer.options.config
        };
        let (config, socket) = (limits.admit(capacity, max_in_flight)?, self.socket.claim()?);
        if sockopt::socket_domain(&socket) != Ok(AddressFamily::UNIX)
            || sockopt::socket_type(&socket) != Ok(SocketType::STREAM)
        {
            return Err(Error::Protocol("a channel's socket is not a Unix stream socket"));
        }
        // With these on, the kernel would add messages that are not expected.
        sockopt::set_socket_passcred(&socket, false).map_err(io::Error::from)?;
        establish(peer, socket, &Parts::claim(peer.copies, || self.socket.claim())?, config, false, Some(place))
    }
}

impl Transport for Connection {
    fn is_congested(&self, is_drained: &dyn Fn() -> bool) -> bool {
        self.socket.is_congested(is_drained)
    }

    fn export(&self, handle: Handle, preserve: &dyn Fn() -> bool, line: &mut [u8; LINE]) -> Result<(), Error> {
        let described = match handle {
            Handle::Buf(buf) => self.imports.give_back(buf).or_else(|buf| self.exports.export(buf, preserve))?,
            Handle::End(end) => self.export_end(end)?,
            Handle::Descriptor(fd) => self.socket.pass(&[fd.as_fd()]).map(|()| Line::Descriptor)?,
        };
        described.write(line);
        Ok(())
    }

    fn import(&self, lines: &[[u8; LINE]], is_answer: bool, handles: &mut Handles) -> Result<(), Error> {
        let (peer, mut allowed) = (&self.peer, self.peer.options.max_buffer);
        // Answers are bounded by this side's own requests.
        let is_charged = !peer.is_trusted && !is_answer;
        for line in lines {
            let line = Line::read(line)?;
            allowed = allowed
                .checked_sub(line.buffer_len())
                .ok_or(Error::Protocol("a call carries more bytes of buffers than allowed"))?;
            if is_charged && !peer.budget.allows(line.buffer_len(), None) {
                return Err(Error::Protocol("the peer's buffers take more memory than allowed"));
            }
            let mut handle = match line {
                Line::Blank { len } => Handle::Buf(Buf::try_zeroed(len)?),
                Line::Lent(loan) => Handle::Buf(self.imports.borrow(loan)?),
                Line::Returned { lease, span } => Handle::Buf(self.exports.take_back(lease, span)?),
                Line::Sealed { len } => Handle::Buf(self.imports.sealed(len)?),
                Line::Descriptor => Handle::Descriptor(self.socket.claim()?),
                Line::Channel { capacity, max_in_flight } => Handle::End(self.import_end(capacity, max_in_flight)?),
            };
            if let (true, Handle::Buf(buf)) = (is_charged, &mut handle) {
                peer.budget.charge(buf);
            }
            handles.push(Some(handle));
        }
        Ok(())
    }

    fn stop_importing(&self) {
        self.socket.stop_importing();
        self.exports.stop();
    }

    fn pair(&self, config: Config) -> Result<(LooseEnd, LooseEnd), Error> {
        let (near, far) = self.make(config)?;
        let (stand_in, _) = LooseEnd::pair(Config::new().capacity(256))?;
        let _ = stand_in.endpoint().stands_for.set(Box::new(far));
        Ok((near, stand_in))
    }

    fn watch(&self, waker: &Waker) -> bool {
        self.bell.as_ref().is_some_and(|bell| bell.watch(waker))
    }

    fn hang_up(&self) {
        self.socket.hang_up();
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.stop_importing();
        self.socket.hang_up();
    }
}
