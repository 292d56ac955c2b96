//! Typed zero-copy calls between threads, processes and machines.
//!
//! Declare a protocol once with [`metalanguage`]. A call is written straight into a slot of a
//! lock-free ring, and its handler reads it there.
//!
//! ```
//! use udi_channels::{Region, channel, metalanguage};
//!
//! #[metalanguage]
//! pub trait Greeter {
//!     fn greet(name: &str) -> String;
//! }
//!
//! struct English;
//!
//! impl GreeterHandler for English {
//!     fn greet(&mut self, name: &str) -> String {
//!         format!("Hello, {name}")
//!     }
//! }
//!
//! let (client, server) = channel::<Greeter>();
//! Region::new(English).serve(server).spawn();
//! assert_eq!(client.greet("world").wait()?, "Hello, world"); // or `.await`, on any executor
//! # Ok::<(), udi_channels::Error>(())
//! ```
//!
//! | To | See |
//! |---|---|
//! | declare a protocol and its types | [`metalanguage`], [`Wire`](derive@Wire), [`wire`] |
//! | make a channel | [`channel`], `process`, [`network`] |
//! | call | [`Call`], [`Sending`] |
//! | serve | [`Region`], or [`End::recv`] by hand |
//! | move bulk data | [`Buf`], [`Pool`] |
//! | wait for time or a descriptor | [`runtime`] |
//! | work from tables alone | [`mei`], [`RawEnd`], [`layout`], [`template`] |
//!
//! # Features
//! None is on by default. `rkyv` adds `Archive`, `tracing` the tap, `tokio` links over tokio's
//! streams, and `tls` mutual TLS. With `--cfg loom` the library builds on loom.

#[cfg(udi_linux)]
mod accepting;
#[cfg(feature = "rkyv")]
#[allow(unsafe_code)]
mod archive;
mod buf;
mod call;
mod channel;
mod conduit;
mod config;
mod end;
mod error;
#[allow(unsafe_code)]
mod memory;
#[cfg(loom)]
pub mod model;
#[cfg(loom)]
#[doc(hidden)]
pub mod model_parts;
pub mod network;
mod ops;
mod port;
#[cfg(udi_linux)]
pub mod process;
mod raw;
mod region;
#[allow(unsafe_code)]
mod ring;
pub mod runtime;
mod sync;
mod wait;

#[cfg(feature = "rkyv")]
pub use archive::{Archivable, Archive};
/// Put this on an implementation of an `Async…Handler` trait.
pub use async_trait::async_trait;
pub use buf::{Buf, Pool, PoolBuilder, Take};
#[cfg(unix)]
pub use call::Descriptor;
pub use call::{Call, CallSink, CallStream, Read, Recv, RecvBatch, RequestId, Sending};
pub use channel::{Channel, ChannelId, Monitor, Stats};
pub use config::Config;
pub use end::{End, LooseEnd, channel, channel_with};
pub use error::{CallError, Error};
pub use ops::{OpsVector, Sender, Serves};
pub use port::Handle;
pub use raw::{RawEnd, RawFrame};
pub use region::{AsyncContext, Context, Event, Join, Local, Region, Workers};
pub use udi_core::wire::{Chain, DriverTyped, Wire};
pub use udi_core::{Abi, FORMAT_VERSION, Status, c_header, frame, handshake, layout, mei, template, wire};
pub use udi_macros::{Wire, metalanguage};
pub use wait::Wait;

/// What generated code needs. It may change in any release.
#[doc(hidden)]
pub mod __private {
    pub use crate::call::{Filler, NoFill, Responder};
    pub use crate::ops::{
        Async, BackendStub, DirectStub, Handled, Never, Op, Plain, Received, Request, Typed, View, backend_stub,
        direct_stub,
    };
    pub use crate::port::Frame;
    pub use crate::region::Entry;
}

/// Runs the examples in the manual.
#[cfg(all(doctest, udi_linux))]
mod manual {
    #[doc = include_str!("../../README.md")]
    struct Readme;
    #[doc = include_str!("../../docs/tutorial.md")]
    struct Tutorial;
    #[doc = include_str!("../../docs/metalanguages.md")]
    struct Metalanguages;
}
