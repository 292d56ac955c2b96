//! One call as bytes: generic control block, visible fields, arguments, inline objects.
//!
//! `docs/format.md` specifies the bytes. Objects must lie in the order in which a depth-first walk
//! meets their pointers, so a frame can hold no cycle and no byte is read twice.

mod error;
mod header;
#[allow(unsafe_code)]
mod keep;
mod reader;
mod writer;

pub use error::FrameError;
pub use header::{Header, Kind};
#[doc(hidden)]
pub use {
    keep::Keep,
    reader::Reader,
    writer::{Size, Writer},
};

/// Every inline object starts at a multiple of this, and so does a frame in memory.
pub const OBJECT_ALIGN: usize = 16;
/// The most buffers, channel ends and file descriptors in one call.
pub const MAX_HANDLES: usize = 255;
/// The most control blocks in one chain.
pub const MAX_CHAIN: usize = 255;
/// The most bytes in a frame. A channel sets a lower limit.
pub const MAX_LEN: usize = 1 << 29;

/// Where the next object starts if the frame so far ends at `end`. Its length precedes it.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) const fn object_start(end: usize) -> usize {
    (end + 4 + OBJECT_ALIGN - 1) & !(OBJECT_ALIGN - 1)
}
