//! One channel to another process: setting it up, and the channels that cross it.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, OnceLock, Weak};

use rustix::net::{AddressFamily, SocketFlags, SocketType, socketpair, sockopt};

use super::carrier::{Inbound, Outbound};
use super::exports::Exports;
use super::holding::Holding;
use super::imports::Imports;
use super::line::{ChannelSize, Line};
use super::parts::Parts;
use super::relay;
use super::socket::Socket;
use super::terms::{Peer, shape_to_make};
use super::transit::Transit;
use super::watch::{Spawned, Watcher};
use crate::config::Config;
use crate::endpoint::{EndpointRef, LooseEnd, Rings};
use crate::error::Error;
use crate::protocol::Shortage;
use crate::ring::Ring;
use crate::ring::mapped::{self, AREA_ALIGN, Shape};
use crate::runtime::{Bell, run_inline};
use crate::sys::Lock;
use crate::sys::Ordering::Release;
use crate::sys::fork::OnFork;
use crate::sys::memory::Memory;

/// The other end of a channel that this side has made, until it is sent.
pub(super) struct Far {
    socket: OwnedFd,
    parts: Parts,
    config: Config,
}

pub(super) struct Connection {
    pub(super) peer: Arc<Peer>,
    pub(super) socket: Arc<Socket>,
    pub(super) bell: Option<Arc<Bell>>,
    pub(super) exports: Arc<Exports>,
    pub(super) imports: Arc<Imports>,
    /// Set if the peer has told of a limit on the buffers that it holds.
    pub(super) holding: Option<Holding>,
    pub(super) export_shortage: Lock<Shortage>,
    pub(super) import_shortage: Lock<Shortage>,
    /// What carries the streams that this side sends on the channel, and those that it receives.
    outbound: Lock<Option<Outbound>>,
    inbound: Lock<Option<Inbound>>,
    out: Weak<Ring>,
    /// Counts the channel against the peer's limit.
    _place: Option<Arc<()>>,
    on_fork: OnceLock<OnFork>,
}

/// How this side has come by a channel.
pub(super) enum Source {
    /// It is the first to this peer.
    Handshake {
        is_maker: bool,
    },
    /// This side has made it, to be sent in this ring.
    Made(Weak<Ring>),
    Received,
}

/// Whether a new channel keeps its eventfds. They help only a thread that waits on it for itself.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Bells {
    Kept,
    Closed,
}

impl Bells {
    fn apply(self, parts: Parts) -> Parts {
        if self == Self::Kept { parts } else { parts.without_bells() }
    }
}

/// Maps a channel's memory and starts watching its socket.
pub(super) fn establish(
    peer: &Arc<Peer>,
    socket: OwnedFd,
    parts: Parts,
    config: Config,
    source: Source,
) -> Result<LooseEnd, Error> {
    let is_maker = matches!(source, Source::Handshake { is_maker: true } | Source::Made(_));
    let shape = parts.shape;
    let memory = Memory::map(parts.memory.as_fd(), shape.len(), false)?;
    let bells = parts.into_bells(is_maker, peer);
    let (bell, their_bell) = bells.map(|bells| (Arc::new(Bell::new(bells.ours)), bells.theirs)).unzip();
    let socket = Socket::new(socket, their_bell, peer);
    let shares = mapped::divide(memory, shape, is_maker, peer.is_trusted, socket.clone());
    let out = shares.producer.ring();
    if let Source::Handshake { .. } = source {
        peer.share_budgets(shares.held_here, shares.held_by_peer);
    }
    let exports = Exports::new(peer.clone(), socket.clone(), shares.lent, Transit::new(shares.outward, out.clone()));
    let connection = Arc::new(Connection {
        peer: peer.clone(),
        socket: socket.clone(),
        bell: bell.clone(),
        exports: exports.clone(),
        imports: Imports::new(socket.clone(), shares.borrowed, shares.inward, peer.copies),
        holding: peer.allowance.get().map(|allowance| Holding::new(allowance.share(out.clone()))),
        export_shortage: Lock::default(),
        import_shortage: Lock::default(),
        outbound: Lock::default(),
        inbound: Lock::default(),
        out: Arc::downgrade(out),
        _place: matches!(source, Source::Received).then(|| peer.channels.clone()),
        on_fork: OnceLock::new(),
    });
    let rings = Rings { producer: shares.producer, consumer: shares.consumer };
    let endpoint = EndpointRef::remote(rings, config, connection.clone());
    endpoint.set_destination(peer.destination());
    if !peer.is_trusted {
        endpoint.distrust();
    }
    connection.on_fork.get_or_init(|| endpoint.disown_on_fork());
    exports.endpoint.get_or_init(|| endpoint.downgrade());
    if let Source::Received = source {
        shares.taken.store(1, Release);
    }
    let watcher = Watcher {
        peer: peer.clone(),
        socket,
        endpoint: endpoint.downgrade(),
        exports: Arc::downgrade(&exports),
        bell: bell.as_ref().map_or(Weak::new(), Arc::downgrade),
        spawned: match source {
            Source::Made(sent_in) if peer.is_extended => Some(Spawned { taken: shares.taken, sent_in }),
            _ => None,
        },
    };
    run_inline(watcher.run());
    Ok(LooseEnd::new(endpoint))
}

pub(super) fn dead_end(why: impl ToString) -> Result<LooseEnd, Error> {
    LooseEnd::ended(Error::terminated(why))
}

impl Connection {
    pub(super) fn make(&self, mut config: Config, bells: Bells) -> Result<(LooseEnd, Far), Error> {
        if let Some((capacity, max_in_flight)) = self.peer.largest {
            config = config.agree(capacity, max_in_flight)?;
        }
        let (near, far) =
            socketpair(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None).map_err(io::Error::from)?;
        let parts = Parts::new(shape_to_make(config.capacity, self.peer.max_area), self.peer.copies)?;
        let near =
            establish(&self.peer, near, bells.apply(parts.try_clone()?), config, Source::Made(self.out.clone()))?;
        Ok((near, Far { socket: far, parts, config }))
    }

    fn pass(&self, Far { socket, parts, config }: &Far) -> Result<ChannelSize, Error> {
        self.socket.pass(&[vec![socket.as_fd()], parts.descriptors()].concat())?;
        Ok(ChannelSize {
            capacity: config.capacity as u32,
            max_in_flight: config.max_in_flight as u32,
            area_len: parts.shape.area_len,
        })
    }

    /// After an error nothing has been sent, and the end is as it was.
    pub(super) fn export_end(&self, end: LooseEnd) -> Result<Line, (LooseEnd, Error)> {
        if let Some(far) = end.endpoint().stands_for.get().and_then(|far| far.downcast_ref()) {
            return self.pass(far).map(Line::Channel).map_err(|error| (end, error));
        }
        if end.endpoint().is_stream() && self.peer.is_extended {
            return self.export_stream(end);
        }
        match self.make_and_pass(end.endpoint().config, Bells::Kept) {
            Ok((size, near)) => {
                relay::start(end, near, self.peer.destination());
                Ok(Line::Channel(size))
            }
            Err(error) => Err((end, error)),
        }
    }

    fn make_and_pass(&self, config: Config, bells: Bells) -> Result<(ChannelSize, LooseEnd), Error> {
        let (near, far) = self.make(config, bells)?;
        Ok((self.pass(&far)?, near))
    }

    /// It runs under the writer role, so nobody misses the carrier while that is out of its lock.
    fn export_stream(&self, end: LooseEnd) -> Result<Line, (LooseEnd, Error)> {
        let usable = self.outbound.lock().take();
        let mut new_carrier = None;
        let mut outbound = match usable.filter(Outbound::is_usable) {
            Some(outbound) => outbound,
            None => match self.make_and_pass(Config::new().wait(self.peer.options.config.wait), Bells::Closed) {
                Ok((size, near)) => {
                    new_carrier = Some(size);
                    Outbound::start(near, self.peer.destination())
                }
                Err(error) => return Err((end, error)),
            },
        };
        let number = outbound.add(end);
        *self.outbound.lock() = Some(outbound);
        Ok(Line::Stream { number, new_carrier })
    }

    /// Likewise under the reader role.
    pub(super) fn import_stream(&self, number: u32, new_carrier: Option<ChannelSize>) -> Result<LooseEnd, Error> {
        let mut inbound = self.inbound.lock().take();
        if let Some(size) = new_carrier.filter(|_| self.peer.is_extended) {
            inbound = Some(Inbound::start(self.import_end(size, Bells::Closed)?, self.peer.clone()));
        }
        let end = match &mut inbound {
            Some(inbound) => inbound.add(number),
            None => Err(Error::Protocol("a stream comes before its carrier")),
        };
        *self.inbound.lock() = inbound;
        if self.socket.inbound().is_stopped() {
            self.stop();
        }
        end
    }

    /// A channel that this process cannot afford, or that is beyond the peer's limit, arrives as one that has ended.
    pub(super) fn import_end(&self, size: ChannelSize, bells: Bells) -> Result<LooseEnd, Error> {
        let peer = &self.peer;
        let is_beyond_limit = peer.channels_left() == 0;
        if is_beyond_limit && !peer.is_extended {
            return Err(Error::Protocol("the peer has opened more channels than it may"));
        }
        let config = self.admit(size)?;
        let Some(descriptors) = self.socket.claim(1 + Parts::count(peer.copies))? else {
            return dead_end("this process had no descriptors left to take the channel");
        };
        let mut descriptors = descriptors.into_iter();
        let socket = descriptors.next().filter(|socket| {
            sockopt::socket_domain(socket) == Ok(AddressFamily::UNIX)
                && sockopt::socket_type(socket) == Ok(SocketType::STREAM)
        });
        let socket = socket.ok_or(Error::Protocol("a channel's socket is not a Unix stream socket"))?;
        // With this on, the kernel would add messages that are not expected.
        sockopt::set_socket_passcred(&socket, false).map_err(io::Error::from)?;
        let parts =
            Parts::receive(Shape { capacity: config.capacity, area_len: size.area_len }, peer.copies, descriptors)?;
        match establish(peer, socket, bells.apply(parts), config, Source::Received) {
            Ok(end) if is_beyond_limit => {
                let cause = Error::beyond_channel_limit(peer.options.max_channels);
                end.endpoint().close_with(cause.clone());
                LooseEnd::ended(cause)
            }
            Err(Error::Io(error)) => dead_end(format_args!("this process could not take the channel: {error}")),
            established => established,
        }
    }

    fn admit(&self, size: ChannelSize) -> Result<Config, Error> {
        if size.area_len > self.peer.max_area || !size.area_len.is_multiple_of(AREA_ALIGN) {
            return Err(Error::Protocol("a channel sent by the peer has areas of a length that was not agreed"));
        }
        let own = self.peer.options.config;
        let largest = if self.peer.is_trusted { own.capacity(1 << 30).max_in_flight(1 << 16) } else { own };
        largest.admit(size.capacity, size.max_in_flight)
    }

    /// Lets go of all that the peer has passed and no call has claimed.
    pub(super) fn stop(&self) {
        self.socket.stop_importing();
        self.exports.stop();
        let _inbound = self.inbound.lock().take();
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if !self.socket.is_inherited() {
            self.stop();
            self.socket.hang_up();
        }
    }
}
