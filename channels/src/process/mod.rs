//! Channels between processes, on Linux.
//!
//! Calls go through rings in shared memory, as they do between threads. A Unix socket sets that
//! up, carries file descriptors and wakes a sleeping peer. Nothing is left in the file system but
//! the socket's path.
//!
//! ```
//! use udi_channels::{Region, metalanguage, process, runtime::block_on};
//!
//! #[metalanguage]
//! pub trait Echo {
//!     fn echo(text: &str) -> String;
//! }
//! # struct Parrot;
//! # impl EchoHandler for Parrot { fn echo(&mut self, text: &str) -> String { text.into() } }
//! # let path = std::env::temp_dir().join(format!("udi-echo-{}", std::process::id()));
//!
//! let mut listener = process::listen::<EchoServer>(&path)?;
//! // Usually in another process:
//! let client = std::thread::spawn(move || block_on(process::connect::<Echo>(path))?.echo("hi").wait());
//!
//! Region::new(Parrot).serve(block_on(listener.accept())?).spawn();
//! assert_eq!(client.join().unwrap()?, "hi");
//! # Ok::<(), udi_channels::Error>(())
//! ```

mod carrier;
mod child;
mod connection;
#[allow(unsafe_code)]
mod credentials;
mod exports;
mod handshake;
mod holding;
mod imports;
mod line;
mod listener;
mod options;
mod parts;
mod relay;
mod socket;
mod terms;
mod transit;
mod transport;
#[allow(unsafe_code)]
mod users;
mod watch;

use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

pub use child::{Child, is_child};
pub use credentials::Credentials;
pub use listener::Listener;
pub use options::Options;

use crate::error::Error;
use crate::typed::{End, OpsVector};

/// [`Options::listen`], with the default options.
///
/// # Errors
/// See there.
pub fn listen<V: OpsVector>(path: impl AsRef<Path>) -> Result<Listener<V>, Error> {
    Options::new().listen(path)
}

/// [`Options::connect`], with the default options.
///
/// # Errors
/// See there.
pub async fn connect<V: OpsVector>(path: impl AsRef<Path>) -> Result<End<V>, Error> {
    Options::new().connect(path).await
}

/// [`Options::adopt`], with the default options.
///
/// # Errors
/// See there.
pub async fn adopt<V: OpsVector>(socket: UnixStream) -> Result<End<V>, Error> {
    Options::new().adopt(socket).await
}

/// [`Options::spawn`], with the default options.
///
/// # Errors
/// See there.
pub async fn spawn<V: OpsVector>(command: Command) -> Result<(End<V>, Child), Error> {
    Options::new().spawn(command).await
}

/// [`Options::parent`], with the default options.
///
/// # Errors
/// See there.
pub async fn parent<V: OpsVector>() -> Result<End<V>, Error> {
    Options::new().parent().await
}
