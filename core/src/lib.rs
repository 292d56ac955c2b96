//! How a call is laid out in memory, with no threads, rings or I/O.
//!
//! A [`layout`] describes a C struct as a string of codes. A [`template`] gives each op of a
//! metalanguage two of them. A [`frame`] is one call: generic control block, visible fields,
//! arguments, inline objects. Frames are written and read in two ways that give the same bytes:
//! from Rust types through [`wire`], and from tables alone through [`mei`].
//!
//! Most programs depend on `udi-channels`, which re-exports this crate's modules.

#![no_std]

extern crate alloc;
#[cfg(feature = "std")]
extern crate std;

mod abi;
mod c_header;
pub mod frame;
pub mod handshake;
pub mod layout;
pub mod mei;
mod status;
pub mod template;
mod value;
pub mod wire;

pub use abi::Abi;
pub use c_header::c_header;
pub use status::Status;

/// The version of the format that frames and handshakes carry.
pub const FORMAT_VERSION: u8 = 1;
