//! What a block device adds to GIO's reads and writes. Each op may be repeated without harm.

use udi_channels::{DriverTyped, Status, Wire};
use udi_metalangs::gio::{Op, XferCb};

/// Makes every write that has been answered durable. It has no parameters.
pub const FLUSH: Op = Op(Op::CUSTOM);
/// Zeroes an [`Extent`], and frees its storage if possible.
pub const DISCARD: Op = Op(Op::CUSTOM + 1);
/// Zeroes an [`Extent`], and leaves its storage allocated.
pub const ZERO: Op = Op(Op::CUSTOM + 2);
/// Fills its buffer with the [`Run`]s that an [`Extent`] starts with, as many as fit, and the rest with zeros.
pub const MAP: Op = Op(Op::READ.0 | (Op::CUSTOM + 3));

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

/// A stretch of a device that is all data, or all hole. A hole has no storage, and reads as zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    /// How many bytes it has: at least 1, and fewer than 2^63.
    pub len: u64,
    /// A device that cannot tell says false.
    pub is_hole: bool,
}

impl Run {
    /// The bytes that one takes in a buffer.
    pub const LEN: usize = 8;

    /// As it lies in a buffer, on any machine.
    pub fn to_bytes(self) -> [u8; Self::LEN] {
        (self.len << 1 | u64::from(self.is_hole)).to_le_bytes()
    }

    /// Gives `None` for the zeros that follow the last one.
    pub fn from_bytes(bytes: [u8; Self::LEN]) -> Option<Self> {
        let word = u64::from_le_bytes(bytes);
        Some(Self { len: word >> 1, is_hole: word & 1 == 1 }).filter(|run| run.len > 0)
    }
}
