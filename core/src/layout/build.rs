//! Puts layouts together at compile time. A panic here is a compile error.

use super::{Code, Cursor, Extent, Layout, MAX_LEN};
use crate::Abi;

/// A layout under construction. The bytes after `len` are zero, so it always ends with `END`.
#[derive(Clone, Copy)]
pub struct LayoutBuf {
    bytes: [u8; MAX_LEN],
    len: usize,
    /// A bit for each of [`NOTED`] that it holds, at any depth.
    noted: u8,
}

/// The codes that [`LayoutBuf::holds`] can be asked about.
const NOTED: [Code; 3] = [Code::Buf, Code::Channel, Code::Descriptor];

const fn bit(code: Code) -> u8 {
    let mut index = 0;
    while index < NOTED.len() {
        if NOTED[index] as u8 == code as u8 {
            return 1 << index;
        }
        index += 1;
    }
    0
}

impl LayoutBuf {
    /// No elements.
    pub const EMPTY: Self = Self { bytes: [0; MAX_LEN], len: 0, noted: 0 };

    const fn append(mut self, bytes: &[u8]) -> Self {
        assert!(
            self.len + bytes.len() < MAX_LEN,
            "this type's layout is longer than 4096 bytes; wrap a part in `Serde`"
        );
        self.bytes.split_at_mut(self.len).1.split_at_mut(bytes.len()).0.copy_from_slice(bytes);
        self.len += bytes.len();
        self
    }

    /// One element with zero operands.
    pub const fn of(code: Code) -> Self {
        Self { noted: bit(code), ..Self::EMPTY }.append([code as u8, 0, 0, 0].split_at(1 + code.operands()).0)
    }

    /// These elements, then those of `next`.
    pub const fn then(mut self, next: &Self) -> Self {
        self.noted |= next.noted;
        self.append(next.bytes.split_at(next.len).0)
    }

    /// A pointer of kind `code` to `target`.
    pub const fn pointer(code: Code, target: &Self) -> Self {
        Self::of(code).then(&target.item().members()).append(&[0])
    }

    /// An array of `count` items.
    pub const fn array(count: usize, item: &Self) -> Self {
        assert!(count <= u16::MAX as usize, "an array holds at most 65535 items; use a slice");
        let head = match (count as u16).to_le_bytes() {
            [count, 0] => Self::EMPTY.append(&[Code::Array as u8, count]),
            [low, high] => Self::EMPTY.append(&[Code::LongArray as u8, low, high]),
        };
        head.then(&item.item().members()).append(&[0])
    }

    /// The layout of an item or a pointer's target, which cannot be empty. A zero byte stands for nothing.
    pub const fn item(&self) -> Self {
        if self.len == 0 { Self::of(Code::U8) } else { *self }
    }

    /// The struct that holds one added field or variant: its check, and then these elements.
    pub const fn addition(&self) -> Self {
        Self::of(Code::U32).then(self)
    }

    /// The pointer to a type's additions, if these elements are a pointer to each.
    pub const fn added(&self) -> Self {
        Self::of(Code::Added).then(self).append(&[0])
    }

    /// A struct that keeps its own padding: an array of one. With no members it is nothing.
    pub const fn record(&self) -> Self {
        if self.len == 0 {
            return Self::EMPTY;
        }
        Self::EMPTY.append(&[Code::Array as u8, 1]).then(self).append(&[0])
    }

    /// Whether it is one struct that keeps its own padding.
    pub const fn is_record(&self) -> bool {
        if self.bytes[0] != Code::Array as u8 || self.bytes[1] != 1 {
            return false;
        }
        match self.layout().split_first() {
            Some((only, _)) => only.len() == self.len,
            None => false,
        }
    }

    pub(crate) const fn is_byte(&self) -> bool {
        self.len == 1 && self.bytes[0] == Code::U8 as u8
    }

    /// The members of a record. Standing alone they are placed exactly as the record is.
    pub const fn members(&self) -> Self {
        if !self.is_record() {
            return *self;
        }
        Self { noted: self.noted, ..Self::EMPTY }.append(self.bytes.split_at(self.len - 1).0.split_at(2).1)
    }

    /// Whether it has a handle of this `code`, at any depth.
    pub const fn holds(&self, code: Code) -> bool {
        assert!(bit(code) != 0);
        self.noted & bit(code) != 0
    }

    /// The length of the descriptor, with its `END`.
    pub const fn descriptor_len(&self) -> usize {
        self.len + 1
    }

    /// The descriptor alone, so that a program need not keep the rest of the buffer. `N` is its length.
    pub const fn descriptor<const N: usize>(&self) -> [u8; N] {
        *self.bytes.first_chunk().expect("a descriptor fits its buffer")
    }

    /// Gives every top-level buffer of a control block the rule `field & mask == value`.
    pub const fn preserve(mut self, field: Option<usize>, mask: u8, value: u8) -> Self {
        let original = self;
        let mut selector = 0;
        let (mut rest, mut index, mut cursor) = (original.layout(), 0, Cursor::after_header(Abi::HOST));
        while let Some((element, after)) = rest.split_first() {
            let offset = cursor.place(element.extent(Abi::HOST));
            if matches!(field, Some(field) if field == index) {
                assert!(element.code().width().is_some(), "`preserve` must test an integer field");
                assert!(offset < 256, "the field that `preserve` tests must lie in the first 256 bytes");
                selector = offset as u8;
            }
            (rest, index) = (after, index + 1);
        }
        let (mut rest, mut at) = (original.layout(), 0);
        while let Some((element, after)) = rest.split_first() {
            if element.preserve().is_some() {
                (self.bytes[at + 1], self.bytes[at + 2], self.bytes[at + 3]) = (selector, mask, value);
            }
            (rest, at) = (after, at + element.len());
        }
        self
    }

    /// The number of top-level elements.
    pub const fn count(&self) -> usize {
        let (mut rest, mut count) = (self.layout(), 0);
        while let Some((_, after)) = rest.split_first() {
            (rest, count) = (after, count + 1);
        }
        count
    }

    /// The finished layout.
    pub const fn layout(&self) -> Layout<'_> {
        Self::checked(self.bytes.split_at(self.len + 1).0)
    }

    /// The layout of a [`descriptor`](Self::descriptor).
    pub const fn checked(descriptor: &[u8]) -> Layout<'_> {
        match Layout::parse(descriptor) {
            Ok(layout) => layout,
            Err(error) => panic!("{}", error.fault.text()),
        }
    }

    /// The extent on the host, as a struct of its own.
    pub const fn extent(&self) -> Extent {
        self.layout().extent(Abi::HOST)
    }

    /// The size on the host of a generic control block followed by these elements.
    pub const fn frame_size(&self) -> usize {
        Cursor::after_header(Abi::HOST).skip(self.layout(), Abi::HOST).finish().size
    }
}
