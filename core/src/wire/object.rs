//! Types that travel as inline objects.

use alloc::string::String;
use alloc::vec::Vec;

use super::{Borrows, Label, Lend, Plain, Wire, plain};
use crate::frame::{FrameError, Reader, Size, Writer};
use crate::layout::{Code, Cursor, LayoutBuf};

const fn list_of(item: &LayoutBuf) -> LayoutBuf {
    if item.is_byte() { LayoutBuf::of(Code::InlineUntyped) } else { LayoutBuf::pointer(Code::Slice, item) }
}

impl<T: Plain> Wire for &[T] {
    type View<'a> = &'a [T];
    type Owned = Vec<T>;
    const LAYOUT: LayoutBuf = list_of(&T::LAYOUT);
    const NULLABLE: bool = true;

    fn own(view: &[T]) -> Vec<T> {
        view.to_vec()
    }

    fn note_borrows<'a>(view: &Self::View<'a>, borrows: &mut Borrows<'a>) {
        borrows.push(view);
    }

    fn restore<'a>(_copy: Self::View<'_>, borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        borrows.take()
    }

    #[inline(always)]
    fn measure(view: &&[T], size: &mut Size) -> Result<(), FrameError> {
        size.object(size_of_val(*view))
    }

    #[inline(always)]
    fn put(view: &[T], writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        writer.object(cursor, size_of_val(view)).map(|bytes| plain::store_all(view, bytes))
    }

    #[inline(always)]
    fn get<'a>(reader: &mut Reader<'a>, cursor: &mut Cursor) -> Result<&'a [T], FrameError> {
        reader.object(cursor)?.map_or(Ok(&[]), |(at, bytes)| plain::view(at, bytes))
    }

    fn label(name: &str, labels: &mut Vec<Label>) {
        labels.push(Label::containing::<T>(name));
    }
}

impl<T: Plain> Lend for &[T] {
    fn lend(owned: &Vec<T>) -> &[T] {
        owned
    }
}

impl Wire for &str {
    type View<'a> = &'a str;
    type Owned = String;
    const LAYOUT: LayoutBuf = LayoutBuf::of(Code::Text);
    const NULLABLE: bool = true;

    fn own(view: &str) -> String {
        view.into()
    }

    fn note_borrows<'a>(view: &Self::View<'a>, borrows: &mut Borrows<'a>) {
        borrows.push(view.as_bytes());
    }

    fn restore<'a>(_copy: Self::View<'_>, borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        str::from_utf8(borrows.take()?).ok()
    }

    #[inline(always)]
    fn measure(view: &&str, size: &mut Size) -> Result<(), FrameError> {
        size.object(view.len())
    }

    #[inline(always)]
    fn put(view: &str, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        <&[u8]>::put(view.as_bytes(), writer, cursor)
    }

    #[inline(always)]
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
}

impl<T: Wire> Wire for Vec<T> {
    type View<'a> = Vec<T::View<'a>>;
    type Owned = Vec<T::Owned>;
    const LAYOUT: LayoutBuf = list_of(&T::LAYOUT);
    const NULLABLE: bool = true;
    const DIRECT: bool = T::DIRECT;

    fn own(view: Self::View<'_>) -> Self::Owned {
        view.into_iter().map(T::own).collect()
    }

    fn note_borrows<'a>(view: &Self::View<'a>, borrows: &mut Borrows<'a>) {
        view.iter().for_each(|item| T::note_borrows(item, borrows));
    }

    fn restore<'a>(copy: Self::View<'_>, borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        copy.into_iter().map(|item| T::restore(item, borrows)).collect()
    }

    fn measure(view: &Self::View<'_>, size: &mut Size) -> Result<(), FrameError> {
        size.object(view.len().saturating_mul(const { T::LAYOUT.extent().size }))?;
        view.iter().try_for_each(|item| T::measure(item, size))
    }

    fn put(view: Self::View<'_>, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        let stride = const { T::LAYOUT.extent().size };
        let start = writer.record(cursor, view.len() * stride)?;
        view.into_iter().enumerate().try_for_each(|(i, item)| T::put(item, writer, &mut Cursor::at(start + i * stride)))
    }

    fn get<'a>(reader: &mut Reader<'a>, cursor: &mut Cursor) -> Result<Self::View<'a>, FrameError> {
        let stride = const { T::LAYOUT.extent().size };
        let (start, bytes) = reader.object(cursor)?.unwrap_or_default();
        if !bytes.len().is_multiple_of(stride) {
            return Err(FrameError::BadLength { at: start as u32 });
        }
        let mut items = Vec::with_capacity(bytes.len() / stride);
        for at in (start..start + bytes.len()).step_by(stride) {
            items.push(T::get(reader, &mut Cursor::at(at))?);
        }
        Ok(items)
    }

    fn label(name: &str, labels: &mut Vec<Label>) {
        labels.push(Label::containing::<T>(name));
    }
}

impl<T: Lend> Lend for Vec<T> {
    fn lend(owned: &Self::Owned) -> Self::View<'_> {
        owned.iter().map(T::lend).collect()
    }
}

impl<T: Wire> Wire for Option<T> {
    type View<'a> = Option<T::View<'a>>;
    type Owned = Option<T::Owned>;
    const LAYOUT: LayoutBuf = if T::NULLABLE { T::LAYOUT } else { LayoutBuf::pointer(Code::InlineTyped, &T::LAYOUT) };
    const DIRECT: bool = T::DIRECT;

    #[inline(always)]
    fn own(view: Self::View<'_>) -> Self::Owned {
        view.map(T::own)
    }

    fn note_borrows<'a>(view: &Self::View<'a>, borrows: &mut Borrows<'a>) {
        if let Some(item) = view {
            T::note_borrows(item, borrows);
        }
    }

    fn restore<'a>(copy: Self::View<'_>, borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        copy.map_or(Some(None), |item| T::restore(item, borrows).map(Some))
    }

    #[inline(always)]
    fn measure(view: &Self::View<'_>, size: &mut Size) -> Result<(), FrameError> {
        let Some(view) = view else { return Ok(()) };
        if !T::NULLABLE {
            size.object(const { T::LAYOUT.extent().size })?;
        }
        T::measure(view, size)
    }

    #[inline(always)]
    fn put(view: Self::View<'_>, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        match view {
            None => writer.word(cursor, 0),
            Some(view) if T::NULLABLE => T::put(view, writer, cursor),
            Some(view) => {
                let start = writer.record(cursor, const { T::LAYOUT.extent().size })?;
                T::put(view, writer, &mut Cursor::at(start))
            }
        }
    }

    #[inline(always)]
    fn get<'a>(reader: &mut Reader<'a>, cursor: &mut Cursor) -> Result<Self::View<'a>, FrameError> {
        if T::NULLABLE {
            let mut again = *cursor;
            let (_, pointer) = reader.word(cursor)?;
            (pointer != 0).then(|| T::get(reader, &mut again)).transpose()
        } else {
            let start = reader.record(cursor, const { T::LAYOUT.extent().size })?;
            start.map(|start| T::get(reader, &mut Cursor::at(start))).transpose()
        }
    }

    fn label(name: &str, labels: &mut Vec<Label>) {
        if T::NULLABLE { T::label(name, labels) } else { labels.push(Label::containing::<T>(name)) }
    }

    #[inline(always)]
    fn forget_contents(view: &mut Self::View<'_>) {
        // Only a control block's top-level buffers are subject to a preserve rule.
        if let (Some(view), true) = (view, T::NULLABLE) {
            T::forget_contents(view);
        }
    }
}

impl<T: Lend> Lend for Option<T> {
    fn lend(owned: &Self::Owned) -> Self::View<'_> {
        owned.as_ref().map(T::lend)
    }
}
