//! Text, which travels as an inline object.

use alloc::string::String;

use super::{Borrows, Lend, Wire};
use crate::frame::{FrameError, Reader, Size, Writer};
use crate::layout::{Code, Cursor, LayoutBuf};

impl Wire for &str {
    type View<'a> = &'a str;
    type Owned = String;
    const LAYOUT: LayoutBuf = LayoutBuf::of(Code::Text);
    const NULLABLE: bool = true;

    fn own(view: &str) -> String {
        view.into()
    }

    fn note_borrows<'a>(view: &Self::View<'a>, borrows: &mut Borrows<'a>) {
        borrows.push::<u8>(view.as_bytes());
    }

    fn restore<'a>(_copy: Self::View<'_>, borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        str::from_utf8(borrows.take::<u8>()?).ok()
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn measure(view: &&str, size: &mut Size) -> Result<(), FrameError> {
        size.object(view.len())
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn put(view: &str, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        <&[u8]>::put(view.as_bytes(), writer, cursor)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn get<'a>(reader: &mut Reader<'a>, cursor: &mut Cursor) -> Result<&'a str, FrameError> {
        let (at, bytes) = reader.object(cursor)?.unwrap_or_default();
        str::from_utf8(bytes).map_err(|_| FrameError::BadUtf8 { at: at as u32 })
    }
}

impl Lend for &str {
    fn lend(owned: &String) -> &str {
        owned
    }
}

impl Wire for String {
    type View<'a> = Self;
    type Owned = Self;
    const LAYOUT: LayoutBuf = <&str>::LAYOUT;
    const NULLABLE: bool = true;

    fn own(view: Self) -> Self {
        view
    }

    fn restore<'a>(copy: Self::View<'_>, _borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        Some(copy)
    }

    fn measure(view: &Self, size: &mut Size) -> Result<(), FrameError> {
        size.object(view.len())
    }

    fn put(view: Self, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        <&str>::put(&view, writer, cursor)
    }

    fn get(reader: &mut Reader<'_>, cursor: &mut Cursor) -> Result<Self, FrameError> {
        <&str>::get(reader, cursor).map(Self::from)
    }
}

impl Lend for String {
    fn lend(owned: &Self) -> Self {
        owned.clone()
    }

    fn put_lent(owned: &Self, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        <&str>::put(owned, writer, cursor)
    }
}
