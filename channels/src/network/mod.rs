//! Channels between machines, over any ordered byte stream.
//!
//! A *link* carries one channel and all that are spawned from it or sent over it. The peer is
//! always untrusted, and may have another byte order and pointer width. A [`Link`] is a future that
//! moves the bytes: run it on any executor, or [`spawn`](Link::spawn) it on a thread.
//!
//! ```
//! use udi_channels::{Region, metalanguage, network, runtime::block_on};
//!
//! #[metalanguage]
//! pub trait Echo {
//!     fn echo(text: &str) -> String;
//! }
//! # struct Parrot;
//! # impl EchoHandler for Parrot { fn echo(&mut self, text: &str) -> String { text.into() } }
//!
//! let mut listener = network::Options::new().listen_tcp::<EchoServer>("127.0.0.1:0".parse()?)?;
//! let address = listener.local_addr();
//! // Usually on another machine:
//! let client = std::thread::spawn(move || {
//!     let (client, link) = block_on(network::Options::new().connect_tcp::<Echo>(address))?;
//!     link.spawn();
//!     client.echo("hi").wait()
//! });
//!
//! let (server, link) = block_on(listener.accept())?;
//! link.spawn();
//! Region::new(Parrot).serve(server).spawn();
//! assert_eq!(client.join().unwrap()?, "hi");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod channel;
mod decoder;
#[cfg(udi_linux)]
mod dial;
mod encoder;
mod link;
#[cfg(udi_linux)]
mod listener;
mod options;
mod peer;
#[cfg(feature = "tls")]
mod pem;
mod pieces;
mod places;
mod session;
#[cfg(udi_linux)]
mod tcp;
#[cfg(feature = "tls")]
mod tls;
#[cfg(feature = "tokio")]
mod tokio;

use futures_io::{AsyncRead, AsyncWrite};
pub use link::Link;
#[cfg(udi_linux)]
pub use listener::TcpListener;
pub use options::Options;
pub use peer::Peer;
#[cfg(feature = "tls")]
pub use tls::Tls;

#[cfg(feature = "tokio")]
pub use self::tokio::Tokio;
use crate::error::Error;
use crate::typed::{End, OpsVector};

/// Makes a channel over `stream` with the default options, and runs its link on a new thread. The
/// other side does the same with the peer of `V`.
///
/// # Errors
/// As for [`Options::link`].
pub async fn connect<V: OpsVector>(stream: impl AsyncRead + AsyncWrite + Send + 'static) -> Result<End<V>, Error> {
    let (end, link) = Options::new().link(stream).await?;
    link.spawn();
    Ok(end)
}
