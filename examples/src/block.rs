//! What a block device adds to GIO's reads and writes. Each op may be repeated without harm.

use udi_channels::{DriverTyped, Status, Wire};
use udi_metalangs::gio::{Op, XferCb};

/// Makes every write that has been answered durable. It has no parameters.
pub const FLUSH: Op = Op(Op::CUSTOM);
/// Zeroes an [`Extent`], and frees its storage if possible.
pub const DISCARD: Op = Op(Op::CUSTOM + 1);
/// Zeroes an [`Extent`], and leaves its storage allocated.
pub const ZERO: Op = Op(Op::CUSTOM + 2);

/// The storage behind the device is full.
pub const NO_SPACE: Status = Status::specific(1);

/// A range of a device's bytes.
#[derive(Wire, Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Extent {
    /// Where it starts.
    pub offset: u64,
    /// How many bytes it has.
    pub len: u64,
}

impl Extent {
    /// The bytes that a transfer touches, if it says.
    pub fn of(cb: &XferCb) -> Option<Self> {
        cb.offset().map(|offset| Self { offset, len: cb.data_buf.len() as u64 }).or_else(|| cb.tr_params.get())
    }

    /// Whether it lies inside a device of `size` bytes.
    pub fn fits(self, size: u64) -> bool {
        self.offset.checked_add(self.len).is_some_and(|end| end <= size)
    }

    /// The transfer that applies `op` to it.
    pub fn command(self, op: Op) -> XferCb {
        XferCb { op, tr_params: DriverTyped::new(self), ..XferCb::default() }
    }
}
