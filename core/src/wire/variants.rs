//! Enums with fields: the variant's index, and then a pointer for each variant that has fields.

use alloc::vec::Vec;

use super::list::stride;
use super::{Borrows, Label, Lend, Names, Wire};
use crate::Abi;
use crate::frame::{FrameError, Reader, Size, Writer};
use crate::layout::{Code, Cursor, Extent, LayoutBuf};

/// Where an enum lies in its frame.
#[derive(Clone, Copy)]
pub struct Variants(usize);

impl Variants {
    /// Places the enum, and writes its index. All its pointers are null so far.
    #[inline]
    pub fn put(writer: &mut Writer<'_>, cursor: &mut Cursor, extent: Extent, index: u8) -> Result<Self, FrameError> {
        let at = cursor.place(extent);
        writer.store(at, &[index]).map(|()| Self(at))
    }

    /// Places the enum, and reads its index.
    #[inline]
    pub fn get(reader: &Reader<'_>, cursor: &mut Cursor, extent: Extent) -> Result<(Self, u8), FrameError> {
        let at = cursor.place(extent);
        reader.array(at).map(|[index]| (Self(at), index))
    }

    /// The place of its pointer number `pointer`, from 0.
    #[inline]
    pub fn pointer(self, pointer: usize) -> Cursor {
        Cursor::at(self.0 + (1 + pointer) * Abi::HOST.pointer_size())
    }

    /// Appends a variant's fields, of `len` bytes, and gives their place.
    #[inline]
    pub fn put_fields(self, writer: &mut Writer<'_>, pointer: usize, len: usize) -> Result<Cursor, FrameError> {
        writer.record(&mut self.pointer(pointer), len).map(Cursor::at)
    }

    /// Finds them.
    #[inline]
    pub fn get_fields(self, reader: &mut Reader<'_>, pointer: usize, len: usize) -> Result<Cursor, FrameError> {
        reader.record(&mut self.pointer(pointer), len)?.map(Cursor::at).ok_or(self.null())
    }

    /// The error for a variant whose pointer is null.
    #[inline]
    pub fn null(self) -> FrameError {
        FrameError::Null { at: self.0 as u32 }
    }
}

/// Writes a result's index, and gives the place of its value.
fn begin<T: Wire, E: Wire>(is_error: bool, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<Cursor, FrameError> {
    let variants = Variants::put(writer, cursor, const { Result::<T, E>::LAYOUT.extent() }, is_error.into())?;
    variants.put_fields(writer, is_error.into(), if is_error { stride::<E>() } else { stride::<T>() })
}

impl<T: Wire, E: Wire> Wire for Result<T, E> {
    type View<'a> = Result<T::View<'a>, E::View<'a>>;
    type Owned = Result<T::Owned, E::Owned>;
    const LAYOUT: LayoutBuf = u8::LAYOUT
        .then(&LayoutBuf::pointer(Code::InlineTyped, &T::LAYOUT))
        .then(&LayoutBuf::pointer(Code::InlineTyped, &E::LAYOUT))
        .record();
    const DIRECT: bool = T::DIRECT && E::DIRECT;
    const IS_RESULT: bool = true;

    fn own(view: Self::View<'_>) -> Self::Owned {
        view.map(T::own).map_err(E::own)
    }

    fn note_borrows<'a>(view: &Self::View<'a>, borrows: &mut Borrows<'a>) {
        match view {
            Ok(value) => T::note_borrows(value, borrows),
            Err(error) => E::note_borrows(error, borrows),
        }
    }

    fn restore<'a>(copy: Self::View<'_>, borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        match copy {
            Ok(value) => T::restore(value, borrows).map(Ok),
            Err(error) => E::restore(error, borrows).map(Err),
        }
    }

    fn measure(view: &Self::View<'_>, size: &mut Size) -> Result<(), FrameError> {
        match view {
            Ok(value) => size.object(stride::<T>()).and_then(|()| T::measure(value, size)),
            Err(error) => size.object(stride::<E>()).and_then(|()| E::measure(error, size)),
        }
    }

    fn put(view: Self::View<'_>, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        let mut cursor = begin::<T, E>(view.is_err(), writer, cursor)?;
        match view {
            Ok(value) => T::put(value, writer, &mut cursor),
            Err(error) => E::put(error, writer, &mut cursor),
        }
    }

    fn get<'a>(reader: &mut Reader<'a>, cursor: &mut Cursor) -> Result<Self::View<'a>, FrameError> {
        let (variants, index) = Variants::get(reader, cursor, const { Self::LAYOUT.extent() })?;
        match index {
            0 => variants.get_fields(reader, 0, stride::<T>()).and_then(|mut at| T::get(reader, &mut at)).map(Ok),
            1 => variants.get_fields(reader, 1, stride::<E>()).and_then(|mut at| E::get(reader, &mut at)).map(Err),
            _ => Err(FrameError::BadEnum { name: &"Result", value: index.into() }),
        }
    }

    fn label(name: &str, labels: &mut Vec<Label>) {
        let index = Label { names: Names::Enum(alloc::vec![("Ok", 0), ("Err", 1)]), ..Label::new("variant") };
        Label::record(name, alloc::vec![index, Label::containing::<T>("Ok"), Label::containing::<E>("Err")], labels);
    }
}

impl<T: Lend, E: Lend> Lend for Result<T, E> {
    fn lend(owned: &Self::Owned) -> Self::View<'_> {
        owned.as_ref().map(T::lend).map_err(E::lend)
    }

    fn put_lent(owned: &Self::Owned, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        let mut cursor = begin::<T, E>(owned.is_err(), writer, cursor)?;
        match owned {
            Ok(value) => T::put_lent(value, writer, &mut cursor),
            Err(error) => E::put_lent(error, writer, &mut cursor),
        }
    }
}
