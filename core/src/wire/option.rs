//! An optional value, as a pointer that may be null.

use alloc::vec::Vec;

use super::list::stride;
use super::{Borrows, Label, Lend, Wire};
use crate::frame::{FrameError, Reader, Size, Writer};
use crate::layout::{Code, Cursor, LayoutBuf};

#[cfg_attr(not(debug_assertions), inline(always))]
fn put_option<T: Wire, V>(
    value: Option<V>,
    writer: &mut Writer<'_>,
    cursor: &mut Cursor,
    put: impl FnOnce(V, &mut Writer<'_>, &mut Cursor) -> Result<(), FrameError>,
) -> Result<(), FrameError> {
    match value {
        None => writer.word(cursor, 0),
        Some(value) if T::NULLABLE => put(value, writer, cursor),
        Some(value) => {
            let start = writer.record(cursor, stride::<T>())?;
            put(value, writer, &mut Cursor::at(start))
        }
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

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn measure(view: &Self::View<'_>, size: &mut Size) -> Result<(), FrameError> {
        let Some(view) = view else { return Ok(()) };
        if !T::NULLABLE {
            size.object(stride::<T>())?;
        }
        T::measure(view, size)
    }

    #[inline(always)]
    fn put(view: Self::View<'_>, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        put_option::<T, _>(view, writer, cursor, T::put)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn get<'a>(reader: &mut Reader<'a>, cursor: &mut Cursor) -> Result<Self::View<'a>, FrameError> {
        if T::NULLABLE {
            let mut again = *cursor;
            let (_, pointer) = reader.word(cursor)?;
            (pointer != 0).then(|| T::get(reader, &mut again)).transpose()
        } else {
            let start = reader.record(cursor, stride::<T>())?;
            start.map(|start| T::get(reader, &mut Cursor::at(start))).transpose()
        }
    }

    fn label(name: &str, labels: &mut Vec<Label>) {
        if T::NULLABLE { T::label(name, labels) } else { labels.push(Label::containing::<T>(name)) }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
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

    fn put_lent(owned: &Self::Owned, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        put_option::<T, _>(owned.as_ref(), writer, cursor, T::put_lent)
    }
}
