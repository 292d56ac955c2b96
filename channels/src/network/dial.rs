//! Making links over TCP, to an address or to a host name. Linux only.

use std::future::poll_fn;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::task::{Poll, Waker};

use futures_io::{AsyncRead, AsyncWrite};

use super::tcp::TcpStream;
use super::{Link, Options, Peer};
use crate::error::Error;
use crate::runtime::timeout;
use crate::sys::{Mutex, wake};
use crate::typed::{End, OpsVector};

#[derive(Default)]
struct Lookup {
    found: Option<io::Result<Vec<SocketAddr>>>,
    waiter: Option<Waker>,
}

/// The addresses of `host`, which ends with a port. The system's resolver blocks, so it gets a thread.
async fn resolve(host: &str) -> Result<Vec<SocketAddr>, Error> {
    if let Ok(address) = host.parse() {
        return Ok(vec![address]);
    }
    let lookup = Arc::<Mutex<Lookup>>::default();
    let shared = lookup.clone();
    let name = host.to_owned();
    std::thread::Builder::new().name("udi-resolver".into()).spawn(move || {
        let found = name.to_socket_addrs().map(Iterator::collect);
        let mut lookup = shared.lock();
        lookup.found = Some(found);
        let waiter = lookup.waiter.take();
        drop(lookup);
        wake(waiter);
    })?;
    let found = poll_fn(|cx| {
        let waker = cx.waker().clone();
        let mut lookup = lookup.lock();
        let earlier = lookup.waiter.replace(waker);
        let found = lookup.found.take();
        drop(lookup);
        drop(earlier);
        found.map_or(Poll::Pending, Poll::Ready)
    });
    let about =
        |error: io::Error| io::Error::new(error.kind(), format!("cannot resolve {host:?} as host:port: {error}"));
    Ok(found.await.map_err(about)?)
}

impl Options {
    /// Connects to a [`TcpListener`](super::TcpListener), with no encryption. Linux only.
    ///
    /// # Errors
    /// Nobody listens there, or as for [`link`](Self::link).
    pub async fn connect_tcp<V: OpsVector>(&self, address: SocketAddr) -> Result<(End<V>, Link), Error> {
        let stream = timeout(self.handshake_timeout, TcpStream::connect(address, self)).await??;
        self.link_to(stream, Peer { address, names: Vec::new() }).await
    }

    /// As [`connect_tcp`](Self::connect_tcp), to a `host` such as `"store.example:7000"` or `"[::1]:7000"`.
    /// Its addresses are tried in turn, each for its share of the handshake's time. Linux only.
    ///
    /// # Errors
    /// The name cannot be resolved, or the last address's error.
    pub async fn connect_tcp_host<V: OpsVector>(&self, host: &str) -> Result<(End<V>, Link), Error> {
        let (stream, address) = self.dial(host).await?;
        self.link_to(stream, Peer { address, names: Vec::new() }).await
    }

    pub(super) async fn dial(&self, host: &str) -> Result<(TcpStream, SocketAddr), Error> {
        let addresses = timeout(self.handshake_timeout, resolve(host)).await??;
        let share = self.handshake_timeout / addresses.len().clamp(1, 1000) as u32;
        let mut failure = io::Error::new(io::ErrorKind::NotFound, format!("{host:?} has no address")).into();
        for address in addresses {
            match timeout(share, TcpStream::connect(address, self)).await.flatten() {
                Ok(stream) => return Ok((stream, address)),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    pub(super) async fn link_to<V: OpsVector>(
        &self,
        stream: impl AsyncRead + AsyncWrite + Send + 'static,
        peer: Peer,
    ) -> Result<(End<V>, Link), Error> {
        let (end, link) = self.link(stream).await.map_err(|error| peer.name_in(error))?;
        Ok((end, link.with_peer(peer)))
    }
}
