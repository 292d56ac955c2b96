//! Items that lie side by side, and `Vec`, which is a pointer to them.

use alloc::vec::Vec;

use super::{Borrows, Label, Lend, Wire};
use crate::frame::{FrameError, Reader, Size, Writer};
use crate::layout::{Code, Cursor, LayoutBuf};

/// The room that a `T` takes as an item, or behind a pointer.
#[inline(always)]
pub(super) const fn stride<T: Wire>() -> usize {
    const { T::LAYOUT.item().extent().size }
}

pub(super) fn note_borrows<'a, T: Wire>(items: &[T::View<'a>], borrows: &mut Borrows<'a>) {
    if T::IN_PLACE.is_none() {
        items.iter().for_each(|item| T::note_borrows(item, borrows));
    }
}

/// Adds what the items point to.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn measure_each<T: Wire>(items: &[T::View<'_>], size: &mut Size) -> Result<(), FrameError> {
    if T::IN_PLACE.is_none() {
        for item in items {
            T::measure(item, size)?;
        }
    }
    Ok(())
}

/// Adds an object of `len` items.
#[inline(always)]
pub(super) fn measure_object<T: Wire>(len: usize, size: &mut Size) -> Result<(), FrameError> {
    size.object(len.saturating_mul(stride::<T>()))
}

/// Has `put` write each item, from offset `start` on.
pub(super) fn put_each<T: Wire, I: IntoIterator>(
    items: I,
    mut start: usize,
    writer: &mut Writer<'_>,
    put: impl Fn(I::Item, &mut Writer<'_>, &mut Cursor) -> Result<(), FrameError>,
) -> Result<(), FrameError> {
    for item in items {
        put(item, writer, &mut Cursor::at(start))?;
        start += stride::<T>();
    }
    Ok(())
}

/// The same in a new object, to which the next field points.
pub(super) fn put_object<T: Wire, I: ExactSizeIterator>(
    items: I,
    writer: &mut Writer<'_>,
    cursor: &mut Cursor,
    put: impl Fn(I::Item, &mut Writer<'_>, &mut Cursor) -> Result<(), FrameError>,
) -> Result<(), FrameError> {
    let start = writer.record(cursor, items.len() * stride::<T>())?;
    put_each::<T, I>(items, start, writer, put)
}

/// Reads `len` items from offset `start` on.
pub(super) fn get_each<'a, T: Wire>(
    reader: &mut Reader<'a>,
    start: usize,
    len: usize,
) -> Result<Vec<T::View<'a>>, FrameError> {
    reader.allow_list(len, size_of::<T::View<'a>>())?;
    let mut items = Vec::with_capacity(len);
    for index in 0..len {
        items.push(T::get(reader, &mut Cursor::at(start + index * stride::<T>()))?);
    }
    Ok(items)
}

impl<T: Wire> Wire for Vec<T> {
    type View<'a> = Vec<T::View<'a>>;
    type Owned = Vec<T::Owned>;
    const LAYOUT: LayoutBuf = if T::LAYOUT.is_byte() {
        LayoutBuf::of(Code::InlineUntyped)
    } else {
        LayoutBuf::pointer(Code::Slice, &T::LAYOUT)
    };
    const NULLABLE: bool = true;
    const DIRECT: bool = T::DIRECT;

    fn own(view: Self::View<'_>) -> Self::Owned {
        match T::IN_PLACE {
            Some(in_place) => in_place.own_all(view),
            None => view.into_iter().map(T::own).collect(),
        }
    }

    fn note_borrows<'a>(view: &Self::View<'a>, borrows: &mut Borrows<'a>) {
        note_borrows::<T>(view, borrows);
    }

    fn restore<'a>(copy: Self::View<'_>, borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        let mut items = Vec::with_capacity(copy.len());
        for item in copy {
            items.push(T::restore(item, borrows)?);
        }
        Some(items)
    }

    fn measure(view: &Self::View<'_>, size: &mut Size) -> Result<(), FrameError> {
        measure_object::<T>(view.len(), size)?;
        measure_each::<T>(view, size)
    }

    fn put(view: Self::View<'_>, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        match T::IN_PLACE {
            Some(in_place) => writer.object(cursor, size_of_val(&*view)).map(|bytes| in_place.store_all(&view, bytes)),
            None => put_object::<T, _>(view.into_iter(), writer, cursor, T::put),
        }
    }

    fn get<'a>(reader: &mut Reader<'a>, cursor: &mut Cursor) -> Result<Self::View<'a>, FrameError> {
        let (start, bytes) = reader.object(cursor)?.unwrap_or_default();
        if !bytes.len().is_multiple_of(stride::<T>()) {
            return Err(FrameError::BadLength { at: start as u32 });
        }
        // Read one by one, a `bool` may be any number.
        if let Some(in_place) = T::IN_PLACE
            && let Some(items) = in_place.copy_all(bytes)
        {
            return Ok(items);
        }
        get_each::<T>(reader, start, bytes.len() / stride::<T>())
    }

    fn label(name: &str, labels: &mut Vec<Label>) {
        labels.push(Label::containing::<T>(name));
    }
}

impl<T: Lend> Lend for Vec<T> {
    fn lend(owned: &Self::Owned) -> Self::View<'_> {
        owned.iter().map(T::lend).collect()
    }

    fn put_lent(owned: &Self::Owned, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        put_lent::<T>(owned, writer, cursor)
    }
}

/// Writes an object of items that stay their owner's.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn put_lent<T: Lend>(
    items: &[T::Owned],
    writer: &mut Writer<'_>,
    cursor: &mut Cursor,
) -> Result<(), FrameError> {
    match T::IN_PLACE {
        Some(in_place) => {
            let bytes = writer.object(cursor, size_of_val(items))?;
            in_place.store_all(in_place.lend_all(items), bytes);
            Ok(())
        }
        None => put_object::<T, _>(items.iter(), writer, cursor, T::put_lent),
    }
}
