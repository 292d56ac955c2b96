//! Follows how deeply CBOR (RFC 8949) nests, while it is being written.
//!
//! Stopping a serialiser at the limit also keeps it from overflowing its stack.

use alloc::vec::Vec;

/// In the low five bits of an item's first byte: its length is not given, and a break ends it.
const INDEFINITE: u8 = 31;
const BREAK: u8 = 0xff;
/// The major types that matter here, in the high three bits.
const BYTES: u8 = 2;
const TEXT: u8 = 3;
const ARRAY: u8 = 4;
const MAP: u8 = 5;
const TAG: u8 = 6;

#[derive(Default)]
pub(super) struct Depth {
    /// For each array, map or tag that is open, how many items it still lacks. `None` if a break ends it.
    open: Vec<Option<u64>>,
    expected: Expected,
}

#[derive(Clone, Copy, Default)]
enum Expected {
    #[default]
    FirstByte,
    /// The rest of the number in an item's head.
    Argument { major: u8, value: u64, left: u8 },
    /// This many more bytes of a string.
    Contents(u64),
}

impl Depth {
    /// Takes the next bytes, and says whether they stay within `limit`.
    pub(super) fn follow(&mut self, mut bytes: &[u8], limit: usize) -> bool {
        while let Some(&byte) = bytes.first() {
            let mut taken = 1;
            match core::mem::take(&mut self.expected) {
                Expected::FirstByte => self.begin(byte),
                Expected::Argument { major, value, left: 1 } => self.end_head(major, value << 8 | u64::from(byte)),
                Expected::Argument { major, value, left } => {
                    self.expected = Expected::Argument { major, value: value << 8 | u64::from(byte), left: left - 1 };
                }
                Expected::Contents(left) => {
                    taken = bytes.len().min(left.try_into().unwrap_or(usize::MAX));
                    self.end_head(BYTES, left - taken as u64);
                }
            }
            if self.open.len() > limit {
                return false;
            }
            bytes = &bytes[taken..];
        }
        true
    }

    fn begin(&mut self, byte: u8) {
        let major = byte >> 5;
        match byte & 31 {
            _ if byte == BREAK => {
                self.open.pop();
                self.end_item();
            }
            INDEFINITE => self.open.push(None),
            width @ 24..=27 => self.expected = Expected::Argument { major, value: 0, left: 1 << (width - 24) },
            value => self.end_head(major, value.into()),
        }
    }

    fn end_head(&mut self, major: u8, argument: u64) {
        match (major, argument) {
            (BYTES | TEXT, 1..) => self.expected = Expected::Contents(argument),
            (ARRAY, 1..) => self.open.push(Some(argument)),
            (MAP, 1..) => self.open.push(Some(argument.saturating_mul(2))),
            (TAG, _) => self.open.push(Some(1)),
            _ => self.end_item(),
        }
    }

    /// Counts an item, which may be the last of those around it.
    fn end_item(&mut self) {
        while let Some(Some(left)) = self.open.last_mut() {
            *left -= 1;
            if *left > 0 {
                return;
            }
            self.open.pop();
        }
    }
}
