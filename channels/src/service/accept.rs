//! The listeners that a server can take its clients from.

use std::fmt;

use crate::error::Error;
use crate::network::{Link, Peer, TcpListener};
use crate::process::{Credentials, Listener};
use crate::typed::{End, OpsVector};

/// Who a client is.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Identity {
    /// A process on this machine, as the kernel vouches.
    Process(Credentials),
    /// The other side of a link: its address, and over TLS the names in its certificate.
    Link(Peer),
}

/// For handlers that take no context.
impl From<Identity> for () {
    fn from(_: Identity) {}
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Process(process) => write!(f, "process {} of user {}", process.pid, process.uid),
            Self::Link(peer) => peer.fmt(f),
        }
    }
}

/// A listener for a [`Server`](super::Server): that of a Unix socket, or that of TCP or TLS. Only the library implements it.
pub trait Accept: Send + 'static {
    /// The ops that its ends receive.
    type Vector: OpsVector;

    /// A client that comes while the server `is_full` is told so in the handshake, and is given all the same.
    #[doc(hidden)]
    fn next(
        &mut self,
        is_full: &(dyn Fn() -> bool + Sync),
    ) -> impl Future<Output = Result<Accepted<Self::Vector>, Error>> + Send;
}

pub struct Accepted<V: OpsVector> {
    pub(super) end: End<V>,
    pub(super) link: Option<Link>,
    pub(super) identity: Identity,
    /// Whether the handshake has told it that the server is full.
    pub(super) is_turned_away: bool,
}

impl<V: OpsVector> Accept for Listener<V> {
    type Vector = V;

    async fn next(&mut self, is_full: &(dyn Fn() -> bool + Sync)) -> Result<Accepted<V>, Error> {
        let (end, credentials, is_turned_away) = self.accept_next(is_full).await?;
        Ok(Accepted { end, link: None, identity: Identity::Process(credentials), is_turned_away })
    }
}

impl<V: OpsVector> Accept for TcpListener<V> {
    type Vector = V;

    async fn next(&mut self, is_full: &(dyn Fn() -> bool + Sync)) -> Result<Accepted<V>, Error> {
        let (end, link, is_turned_away) = self.accept_next(is_full).await?;
        let peer = link.peer().cloned().ok_or(Error::Invalid("an accepted link has no peer"))?;
        Ok(Accepted { end, link: Some(link), identity: Identity::Link(peer), is_turned_away })
    }
}
