//! A server for many clients, and a client that reconnects.
//!
//! ```
//! use std::time::Duration;
//! use udi_channels::service::{Reconnect, Server};
//! use udi_channels::{Region, metalanguage, process};
//!
//! #[metalanguage]
//! pub trait Counter {
//!     fn add(amount: u64) -> u64;
//! }
//!
//! struct Total(u64);
//!
//! impl CounterHandler for Total {
//!     fn add(&mut self, amount: u64) -> u64 {
//!         self.0 += amount;
//!         self.0
//!     }
//! }
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let path = std::env::temp_dir().join(format!("udi-counter-{}", std::process::id()));
//! let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
//! let server = Server::new(process::listen::<CounterServer>(&path)?).shutdown_on(stopped, Duration::from_secs(5));
//! let server = tokio::spawn(server.serve(Region::new(Total(0))));
//!
//! let client = Reconnect::new(move || process::connect::<Counter>(path.clone())).spawn();
//! assert_eq!(client.add(2).await?, 2);
//!
//! drop(stop);
//! assert_eq!(server.await??.0, 2);
//! # Ok(()) }
//! ```

#[cfg(udi_linux)]
mod accept;
mod client;
#[cfg(udi_linux)]
mod combine;
mod proxy;
#[cfg(udi_linux)]
mod server;
#[cfg(udi_linux)]
mod session;

#[cfg(udi_linux)]
pub use accept::{Accept, Identity};
pub use client::{Client, Connection, Reconnect};
#[cfg(udi_linux)]
pub use server::Server;

type Task = std::pin::Pin<Box<dyn Future<Output = ()> + Send>>;
