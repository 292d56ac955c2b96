//! Checks a layout's bytes once, and then takes them apart.

use super::{Code, Cursor, Extent};
use crate::Abi;

/// How deeply layouts may nest.
pub const MAX_DEPTH: usize = 16;
/// The most bytes in a layout descriptor, its last `END` included.
pub const MAX_LEN: usize = 4096;
/// The most bytes in the struct that a layout describes.
pub const MAX_SIZE: usize = 1 << 20;

/// A layout descriptor that is known to be well formed.
#[doc(alias = "udi_layout_t")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout<'a>(&'a [u8]);

/// One element of a [`Layout`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Element<'a> {
    code: Code,
    operands: &'a [u8],
    nested: Layout<'a>,
}

/// When a buffer's contents must survive an op: `field & mask == value`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Preserve {
    /// The tested field's offset from the start of the control block, on the host.
    pub selector: u8,
    /// The bits of the field that count.
    pub mask: u8,
    /// What those bits must be.
    pub value: u8,
}

/// A malformed layout, and where it goes wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("bad layout at position {position}: {fault}")]
#[non_exhaustive]
pub struct LayoutError {
    /// The index of the byte at fault.
    pub position: usize,
    /// What is wrong there.
    pub fault: LayoutFault,
}

/// The ways in which a layout can be malformed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}", self.text())]
#[non_exhaustive]
pub enum LayoutFault {
    /// The byte is no [`Code`].
    UnknownCode,
    /// The bytes end before an operand or an `END`.
    Truncated,
    /// Bytes follow the last `END`.
    TrailingBytes,
    /// An array has no items.
    ZeroCount,
    /// A nested layout has no elements.
    EmptyNested,
    /// Nesting goes beyond [`MAX_DEPTH`].
    TooDeep,
    /// The descriptor is longer than [`MAX_LEN`].
    TooLong,
    /// The struct is larger than [`MAX_SIZE`].
    TooLarge,
    /// A chain pointer is nested, or is the second in its layout.
    MisplacedChain,
    /// An element under [`Code::Added`] is not a typed pointer.
    BadAddition,
}

impl LayoutFault {
    pub(crate) const fn text(self) -> &'static str {
        match self {
            Self::UnknownCode => "unknown code",
            Self::Truncated => "it ends before an operand or its END (0)",
            Self::TrailingBytes => "bytes follow its END",
            Self::ZeroCount => "an array needs at least one item",
            Self::EmptyNested => "a nested layout needs at least one element",
            Self::TooDeep => "it nests more than 16 deep",
            Self::TooLong => "it is longer than 4096 bytes, or 512 for a driver-typed object",
            Self::TooLarge => "it describes more than 1 MiB",
            Self::MisplacedChain => "only one chain pointer is allowed, at the top level",
            Self::BadAddition => "what is added to a type must be typed pointers (50)",
        }
    }
}

const fn fail<T>(position: usize, fault: LayoutFault) -> Result<T, LayoutError> {
    Err(LayoutError { position, fault })
}

/// Checks the layout that starts at `at`. Gives the position after its `END`, and its extent on
/// the ABI where it is largest.
const fn check(bytes: &[u8], mut at: usize, depth: usize) -> Result<(usize, Extent), LayoutError> {
    let mut cursor = Cursor::at(0);
    let mut chained = false;
    loop {
        let start = at;
        if start >= bytes.len() {
            return fail(bytes.len(), LayoutFault::Truncated);
        }
        let Some(code) = Code::from_byte(bytes[start]) else {
            return fail(start, LayoutFault::UnknownCode);
        };
        at += 1 + code.operands();
        if at > bytes.len() {
            return fail(bytes.len(), LayoutFault::Truncated);
        }
        match code {
            Code::End => return Ok((at, cursor.finish())),
            Code::Chain if chained || depth > 0 => return fail(start, LayoutFault::MisplacedChain),
            Code::Chain => chained = true,
            _ => {}
        }
        let count = count(code, bytes.split_at(start + 1).1);
        if count == 0 {
            return fail(start + 1, LayoutFault::ZeroCount);
        }
        let mut extent = code.extent(Abi::X86_64);
        if code.nests() {
            if depth == MAX_DEPTH {
                return fail(start, LayoutFault::TooDeep);
            }
            let (end, item) = match check(bytes, at, depth + 1) {
                Ok(nested) => nested,
                Err(error) => return Err(error),
            };
            if matches!(code, Code::Added) {
                if !Layout(bytes.split_at(end).0.split_at(at).1).has_only(Code::InlineTyped) {
                    return fail(at, LayoutFault::BadAddition);
                }
            } else if end == at + 1 {
                return fail(at, LayoutFault::EmptyNested);
            }
            at = end;
            if code.is_array() {
                extent = item.repeat(count);
            }
        }
        if extent.size > MAX_SIZE || cursor.place(extent) + extent.size > MAX_SIZE {
            return fail(start, LayoutFault::TooLarge);
        }
    }
}

const fn count(code: Code, operands: &[u8]) -> usize {
    match code {
        Code::Array => operands[0] as usize,
        Code::LongArray => u16::from_le_bytes([operands[0], operands[1]]) as usize,
        _ => 1,
    }
}

impl<'a> Layout<'a> {
    /// The layout with no elements.
    pub const EMPTY: Self = Self(&[0]);

    /// Checks a descriptor, which must end with its `END`.
    ///
    /// # Errors
    /// The first fault, with its position.
    pub const fn parse(bytes: &'a [u8]) -> Result<Self, LayoutError> {
        if bytes.len() > MAX_LEN {
            return fail(MAX_LEN, LayoutFault::TooLong);
        }
        match check(bytes, 0, 0) {
            Ok((end, _)) if end < bytes.len() => fail(end, LayoutFault::TrailingBytes),
            Ok(_) => Ok(Self(bytes)),
            Err(error) => Err(error),
        }
    }

    /// The descriptor, with its `END`.
    pub const fn as_bytes(self) -> &'a [u8] {
        self.0
    }

    /// The first element and the layout of those after it.
    pub const fn split_first(self) -> Option<(Element<'a>, Self)> {
        let code = match Code::from_byte(self.0[0]) {
            Some(Code::End) | None => return None,
            Some(code) => code,
        };
        let (operands, rest) = self.0.split_at(1).1.split_at(code.operands());
        if !code.nests() {
            return Some((Element { code, operands, nested: Self::EMPTY }, Self(rest)));
        }
        let mut tail = Self(rest);
        while let Some((_, after)) = tail.split_first() {
            tail = after;
        }
        let (nested, rest) = rest.split_at(rest.len() - tail.0.len() + 1);
        Some((Element { code, operands, nested: Self(nested) }, Self(rest)))
    }

    /// The top-level elements, in order.
    pub fn elements(mut self) -> impl Iterator<Item = Element<'a>> + Clone {
        core::iter::from_fn(move || {
            let (element, rest) = self.split_first()?;
            self = rest;
            Some(element)
        })
    }

    const fn has_only(mut self, code: Code) -> bool {
        while let Some((element, rest)) = self.split_first() {
            if element.code as u8 != code as u8 {
                return false;
            }
            self = rest;
        }
        true
    }

    /// Whether the layout holds only numbers and arrays of them.
    pub(crate) fn is_plain(self) -> bool {
        self.elements().all(|e| e.code.width().is_some() || e.code.is_array() && e.nested.is_plain())
    }
}

impl<'a> Element<'a> {
    /// What kind of element this is.
    pub const fn code(self) -> Code {
        self.code
    }

    /// The number of items in an array; 1 for anything else.
    pub const fn count(self) -> usize {
        count(self.code, self.operands)
    }

    /// The layout of an array's item or a pointer's target; empty for anything else.
    pub const fn nested(self) -> Layout<'a> {
        self.nested
    }

    /// A buffer's rule.
    pub const fn preserve(self) -> Option<Preserve> {
        match (self.code, self.operands) {
            (Code::Buf, &[selector, mask, value]) => Some(Preserve { selector, mask, value }),
            _ => None,
        }
    }

    /// How many descriptor bytes the element takes.
    pub(crate) const fn len(self) -> usize {
        1 + self.operands.len() + if self.code.nests() { self.nested.0.len() } else { 0 }
    }
}
