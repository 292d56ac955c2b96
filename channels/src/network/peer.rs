//! Who is at the other end of a link.

use std::net::SocketAddr;
use std::{fmt, io};

use crate::error::Error;

/// The other side of a link over TCP. It prints as `192.0.2.7:41000 (client.example)`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Peer {
    /// Its address.
    pub address: SocketAddr,
    /// The DNS names and then the URIs in the `subjectAltName` of its certificate, once that is
    /// verified. There are none without TLS.
    pub names: Vec<String>,
}

impl Peer {
    /// Adds this peer to the text of an error that has one. Other errors stay as programs match them.
    pub(super) fn name_in(&self, error: Error) -> Error {
        match error {
            Error::Terminated(cause) => Error::terminated(format_args!("{cause} [peer {self}]")),
            Error::Io(cause) => io::Error::new(cause.kind(), format!("{cause} [peer {self}]")).into(),
            other => other,
        }
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.address)?;
        if self.names.is_empty() {
            return Ok(());
        }
        // A URI may hold anything, and must not break a line of a log.
        write!(f, " ({})", self.names.join(", ").escape_debug())
    }
}
