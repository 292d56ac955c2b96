//! Taking links over TCP. Linux only.

use std::marker::PhantomData;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::{fmt, io};

use rustix::net::AddressFamily;

use super::link::Stream;
use super::tcp::TcpStream;
use super::{Link, Options, Peer};
use crate::endpoint::LooseEnd;
use crate::error::Error;
use crate::protocol::Schema;
use crate::runtime::accepting::{Accepting, Handshake, adopt_socket};
use crate::runtime::timeout;
use crate::typed::{End, OpsVector, schema_of};

/// A connection that is ready for hellos, and the names that its peer has proved.
type Secured = Pin<Box<dyn Future<Output = io::Result<(Stream, Vec<String>)>> + Send>>;
/// Wraps an accepted connection, in TLS or in nothing.
pub(super) type Wrap = Box<dyn Fn(TcpStream) -> Secured + Send + Sync>;
type Outcome = (Peer, Result<(LooseEnd, Link, bool), Error>);

/// Takes clients over TCP. Each gives an end that receives the ops of `V`, and its link. Linux only.
pub struct TcpListener<V> {
    accepting: Accepting<Outcome>,
    socket: std::net::TcpListener,
    address: SocketAddr,
    options: Options,
    wrap: Wrap,
    last_peer: Option<Peer>,
    vector: PhantomData<fn() -> V>,
}

pub(super) fn bind(address: SocketAddr) -> Result<std::net::TcpListener, Error> {
    let socket = std::net::TcpListener::bind(address)
        .map_err(|error| io::Error::new(error.kind(), format!("cannot listen on {address}: {error}")))?;
    // The standard library asks for a backlog of 128, and a client beyond that waits a second. The kernel caps this.
    rustix::net::listen(&socket, i32::MAX).map_err(io::Error::from)?;
    Ok(socket)
}

impl Options {
    /// Listens with no encryption and no check of who connects. Linux only.
    ///
    /// # Errors
    /// [`Error::Invalid`] for an address other than loopback, without
    /// [`allow_plaintext`](Self::allow_plaintext). [`Error::Io`] if it cannot be bound.
    pub fn listen_tcp<V: OpsVector>(&self, address: SocketAddr) -> Result<TcpListener<V>, Error> {
        self.check_plaintext(address)?;
        self.listen_tcp_on(bind(address)?)
    }

    /// As [`listen_tcp`](Self::listen_tcp), on a socket that is listening already, such as one
    /// inherited from systemd or one bound to a host name. Linux only.
    ///
    /// # Errors
    /// [`Error::Invalid`] if it is not a TCP socket that listens, or as for `listen_tcp`.
    pub fn listen_tcp_on<V: OpsVector>(&self, socket: std::net::TcpListener) -> Result<TcpListener<V>, Error> {
        let plain: Wrap = Box::new(|stream| Box::pin(async { Ok((Box::pin(stream) as Stream, Vec::new())) }));
        let listener = self.listen_wrapped(socket, plain)?;
        self.check_plaintext(listener.address)?;
        Ok(listener)
    }

    fn check_plaintext(&self, address: SocketAddr) -> Result<(), Error> {
        if !address.ip().to_canonical().is_loopback() && !self.allows_plaintext {
            return Err(Error::Invalid("listening beyond loopback needs TLS (`listen_tls`), or `allow_plaintext`"));
        }
        Ok(())
    }

    pub(super) fn listen_wrapped<V>(&self, socket: std::net::TcpListener, wrap: Wrap) -> Result<TcpListener<V>, Error> {
        self.config.check()?;
        let families = [AddressFamily::INET, AddressFamily::INET6];
        adopt_socket(socket.as_fd(), &families, "the socket is not a TCP socket that listens")?;
        Ok(TcpListener {
            accepting: Accepting::new(),
            address: socket.local_addr()?,
            socket,
            options: *self,
            wrap,
            last_peer: None,
            vector: PhantomData,
        })
    }

    fn welcome(self, stream: TcpStream, address: SocketAddr, wrap: &Wrap, schema: Schema) -> Handshake<Outcome> {
        let has_spoken = stream.has_spoken();
        let secured = wrap(stream);
        Box::pin(async move {
            let mut peer = Peer { address, names: Vec::new() };
            let handshake = async {
                let (stream, names) = secured.await?;
                peer.names = names;
                self.negotiate(stream, schema).await
            };
            let outcome = match timeout(self.handshake_timeout, handshake).await {
                Ok(Ok((end, link))) => Ok((end, link.with_peer(peer.clone()), self.is_full)),
                // It came and went, as a health check does.
                Ok(Err(_)) if !has_spoken() => return None,
                Ok(Err(error)) | Err(error) => Err(peer.name_in(error)),
            };
            Some(Ok((peer, outcome)))
        })
    }
}

impl<V: OpsVector> TcpListener<V> {
    /// The address that it listens on, with the port that was chosen.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// Waits for the next client. Handshakes run side by side while this is awaited. It is cancel safe.
    ///
    /// A client that closes without a word, as a health check does, is passed over.
    ///
    /// # Errors
    /// One client was refused or failed, as for [`Options::link`], and [`last_peer`](Self::last_peer)
    /// says which. The listener goes on working.
    pub async fn accept(&mut self) -> Result<(End<V>, Link), Error> {
        self.accept_next(&|| false).await.map(|(end, link, _)| (end, link))
    }

    /// Also says whether the client has been told that the server `is_full`.
    pub(crate) async fn accept_next(
        &mut self,
        is_full: &(dyn Fn() -> bool + Sync),
    ) -> Result<(End<V>, Link, bool), Error> {
        let Self { accepting, socket, options, wrap, last_peer, .. } = self;
        let accept = || {
            let (client, address) = socket.accept()?;
            let options = Options { is_full: is_full(), ..*options };
            Ok(options.welcome(TcpStream::new(client, &options)?, address, wrap, schema_of::<V>()))
        };
        *last_peer = None;
        let (peer, outcome) = std::future::poll_fn(|cx| accepting.poll(cx, socket.as_fd(), accept)).await?;
        *last_peer = Some(peer);
        outcome.map(|(end, link, was_full)| (End::new(end), link, was_full))
    }

    /// The client that the last [`accept`](Self::accept) took or refused. There is none if the listener itself failed.
    pub fn last_peer(&self) -> Option<&Peer> {
        self.last_peer.as_ref()
    }
}

impl<V> fmt::Debug for TcpListener<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TcpListener").field(&self.address).finish()
    }
}
