//! The C rule for offsets, sizes and alignment.

use super::{Code, Element, Layout};
use crate::Abi;

/// `sizeof` and `alignof`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// The size in bytes, tail padding included.
    pub size: usize,
    /// The alignment in bytes, a power of two.
    pub align: usize,
}

impl Extent {
    pub(crate) const fn repeat(self, count: usize) -> Self {
        Self { size: self.size.saturating_mul(count), align: self.align }
    }
}

/// Places the members of one struct, one after another.
#[derive(Clone, Copy, Debug)]
pub struct Cursor {
    end: usize,
    align: usize,
}

impl Cursor {
    /// Starts placing at `offset`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub const fn at(offset: usize) -> Self {
        Self { end: offset, align: 1 }
    }

    /// Starts placing after the generic control block.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub const fn after_header(abi: Abi) -> Self {
        Self { end: 5 * abi.pointer_size(), align: abi.pointer_size() }
    }

    /// Gives the offset of the next member, and steps over it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub const fn place(&mut self, member: Extent) -> usize {
        let offset = (self.end + member.align - 1) & !(member.align - 1);
        self.end = offset + member.size;
        if member.align > self.align {
            self.align = member.align;
        }
        offset
    }

    /// Steps over every element of `layout`.
    pub const fn skip(mut self, mut layout: Layout<'_>, abi: Abi) -> Self {
        while let Some((element, rest)) = layout.split_first() {
            self.place(element.extent(abi));
            layout = rest;
        }
        self
    }

    /// The extent of the struct, if it ends here.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub const fn finish(self) -> Extent {
        Extent { size: self.end.next_multiple_of(self.align), align: self.align }
    }
}

impl Code {
    /// The extent of a number, or of a pointer for any other code.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) const fn extent(self, abi: Abi) -> Extent {
        match self.width() {
            Some(8) => Extent { size: 8, align: abi.align64() },
            Some(size) => Extent { size, align: size },
            None => Extent { size: abi.pointer_size(), align: abi.pointer_size() },
        }
    }
}

impl Element<'_> {
    /// The room the element takes in its struct.
    pub const fn extent(self, abi: Abi) -> Extent {
        if self.code().is_array() { self.nested().extent(abi).repeat(self.count()) } else { self.code().extent(abi) }
    }
}

impl<'a> Layout<'a> {
    /// The extent of the top-level elements as a struct of their own.
    pub const fn extent(self, abi: Abi) -> Extent {
        Cursor::at(0).skip(self, abi).finish()
    }

    /// The offsets of the top-level elements in a struct of their own.
    pub fn offsets(self, abi: Abi) -> impl Iterator<Item = usize> {
        self.placed(Cursor::at(0), abi).map(|(_, offset)| offset)
    }

    /// Each top-level element with its offset, placing from `cursor`.
    #[doc(hidden)]
    pub fn placed(self, mut cursor: Cursor, abi: Abi) -> impl Iterator<Item = (Element<'a>, usize)> {
        self.elements().map(move |element| (element, cursor.place(element.extent(abi))))
    }
}
