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
//! | send many values, or set a deadline | [`Streaming`], [`WithTimeout`] |
//! | serve many clients, or reconnect | [`service`] |
//! | move bulk data | [`Buf`], [`Pool`] |
//! | wait for time or a descriptor | [`runtime`] |
//! | work from tables alone | [`mei`], [`RawEnd`], [`layout`], [`template`] |
//!
//! # Features
//! None is on by default. `serde` adds `wire::Serde` and `rkyv` adds `Archive`, and `bytes` and `uuid`
//! let those crates' types travel. `tracing` adds spans for handlers, and the tap. `tokio` puts the library's
//! threads in a runtime's context, and adds links over its streams. `tls` adds mutual TLS. With
//! `--cfg udi_loom` the library builds on loom.

// Nothing spins in a model, so the loops that do are empty there.
#![cfg_attr(
    loom,
    allow(clippy::reversed_empty_ranges, clippy::absurd_extreme_comparisons, clippy::unnecessary_min_or_max)
)]

// From the bottom layer up. Each imports only from those before it, which `tests/layers.rs` checks.
mod config;
mod error;
mod sys;

#[allow(unsafe_code)]
mod ring;
pub mod runtime;

#[cfg(feature = "tracing")]
pub mod trace;

mod buf;
mod protocol;

mod endpoint;

mod forward;
mod raw;
mod typed;

pub mod network;
#[cfg(udi_linux)]
pub mod process;
mod region;

pub mod service;

#[cfg(loom)]
pub mod model;
#[cfg(loom)]
#[doc(hidden)]
pub mod model_parts;

/// Put this on an implementation of an `Async…Handler` trait.
pub use async_trait::async_trait;
pub use buf::{Buf, Pool, PoolBuilder, Take};
pub use config::{Config, Wait};
pub use endpoint::{Channel, ChannelId, Handle, LooseEnd, Monitor, RequestId, Stats, deadline};
pub use error::{CallError, Error};
pub use raw::{RawEnd, RawFrame};
pub use region::{AsyncContext, Confined, Context, Event, Join, Local, Region, Serves, Workers};
#[cfg(unix)]
pub use typed::Descriptor;
#[cfg(feature = "rkyv")]
pub use typed::{Archivable, Archive};
pub use typed::{
    Call, CallSink, CallStream, End, NextItem, OpsVector, Read, Recv, RecvBatch, Sender, Sending, StreamSender,
    Streaming, WithTimeout, channel, channel_with,
};
pub use udi_core::wire::{Chain, DriverTyped, Wire};
pub use udi_core::{Abi, FORMAT_VERSION, Status, c_header, frame, handshake, layout, mei, template, wire};
pub use udi_macros::{Wire, metalanguage};

/// What generated code needs. It may change in any release.
#[doc(hidden)]
pub mod __private {
    pub use udi_macros::point_to_advice;

    pub use crate::__async_handlers as async_handlers;
    pub use crate::endpoint::CallContext;
    pub use crate::error::{Exception, NoError};
    pub use crate::region::{Async, Entry, Handled, Plain};
    pub use crate::typed::{
        BackendStub, Delivery, DirectStub, Filler, Item, Never, NoException, NoFill, Op, Received, Receiver, Request,
        Responder, Returned, StreamException, Typed, View, compact, position, with_stubs,
    };
}

/// Declares a trait of async handlers. The compiler refuses an impl of it that lacks `#[async_trait]`
/// for its lifetimes, and shows where those are declared. This makes that the line with the advice.
#[doc(hidden)]
#[macro_export]
macro_rules! __async_handlers {
    ($($declaration:tt)*) => {
        $crate::__private::point_to_advice! {
            "add #[udi_channels::async_trait] above your impl"
            $($declaration)*
        }
    };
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
    #[doc = include_str!("../../docs/services.md")]
    struct Services;
}
