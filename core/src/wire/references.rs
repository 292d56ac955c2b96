//! References. A slice of plain items points into the frame. Any other points to a copy, which the
//! reader keeps for as long as the frame is read.

use alloc::vec::Vec;
use core::marker::PhantomData;
use core::slice;

use super::{Borrows, Label, Lend, SelfContained, Wire, list};
use crate::frame::{FrameError, Reader, Size, Writer};
use crate::layout::{Cursor, LayoutBuf};

#[diagnostic::do_not_recommend]
impl<T: SelfContained + Lend + Sync> Wire for &[T] {
    type View<'a> = &'a [T];
    type Owned = Vec<T>;
    const LAYOUT: LayoutBuf = Vec::<T>::LAYOUT;
    const NULLABLE: bool = true;
    const DIRECT: bool = T::DIRECT;

    fn own(view: &[T]) -> Vec<T> {
        match T::IN_PLACE {
            Some(in_place) => in_place.to_vec(view),
            None => view.iter().map(T::lend).collect(),
        }
    }

    fn note_borrows<'a>(view: &Self::View<'a>, borrows: &mut Borrows<'a>) {
        borrows.push::<T>(view);
    }

    fn restore<'a>(_copy: Self::View<'_>, borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        borrows.take::<T>()
    }

    #[inline(always)]
    fn measure(view: &&[T], size: &mut Size) -> Result<(), FrameError> {
        list::measure_object::<T>(view.len(), size)?;
        list::measure_each::<T>(view, size)
    }

    #[inline(always)]
    fn put(view: &[T], writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        list::put_lent::<T>(view, writer, cursor)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn get<'a>(reader: &mut Reader<'a>, cursor: &mut Cursor) -> Result<&'a [T], FrameError> {
        match T::IN_PLACE {
            Some(in_place) => reader.object(cursor)?.map_or(Ok(&[]), |(at, bytes)| in_place.view(at, bytes)),
            None => Vec::<T>::get(reader, cursor).and_then(|items| Ok(&**reader.keep(items)?)),
        }
    }

    fn label(name: &str, labels: &mut Vec<Label>) {
        Vec::<T>::label(name, labels);
    }
}

impl<T: SelfContained + Lend + Sync> Lend for &[T] {
    fn lend(owned: &Vec<T>) -> &[T] {
        owned
    }
}

#[diagnostic::do_not_recommend]
impl<T: SelfContained + Lend + Sync> Wire for &T {
    type View<'a> = &'a T;
    type Owned = T;
    const LAYOUT: LayoutBuf = T::LAYOUT;
    const NULLABLE: bool = T::NULLABLE;
    const DIRECT: bool = T::DIRECT;

    fn own(view: &T) -> T {
        T::lend(view)
    }

    fn note_borrows<'a>(view: &Self::View<'a>, borrows: &mut Borrows<'a>) {
        borrows.push::<T>(slice::from_ref(view));
    }

    fn restore<'a>(_copy: Self::View<'_>, borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        borrows.take::<T>()?.first()
    }

    fn measure(view: &&T, size: &mut Size) -> Result<(), FrameError> {
        T::measure(view, size)
    }

    fn put(view: &T, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        T::put_lent(view, writer, cursor)
    }

    fn get<'a>(reader: &mut Reader<'a>, cursor: &mut Cursor) -> Result<&'a T, FrameError> {
        T::get(reader, cursor).and_then(|value| reader.keep(value))
    }

    fn label(name: &str, labels: &mut Vec<Label>) {
        T::label(name, labels);
    }
}

impl<T: SelfContained + Lend + Sync> Lend for &T {
    fn lend(owned: &T) -> &T {
        owned
    }
}

/// Stands for `&[T]` where `T` itself borrows, as in `&[&str]`. The items must be `Copy`, since a
/// reader cannot keep what both borrows and has to be dropped.
pub struct SliceOfViews<T>(PhantomData<T>);

/// Likewise for `&T`.
pub struct RefToView<T>(PhantomData<T>);

impl<T: for<'a> Wire<View<'a>: Copy + Sync> + 'static> Wire for SliceOfViews<T> {
    type View<'a> = &'a [T::View<'a>];
    type Owned = Vec<T::Owned>;
    const LAYOUT: LayoutBuf = Vec::<T>::LAYOUT;
    const NULLABLE: bool = true;
    const DIRECT: bool = T::DIRECT;

    fn own(view: Self::View<'_>) -> Self::Owned {
        view.iter().copied().map(T::own).collect()
    }

    fn note_borrows<'a>(view: &Self::View<'a>, borrows: &mut Borrows<'a>) {
        borrows.push::<T>(view);
    }

    fn restore<'a>(_copy: Self::View<'_>, borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        borrows.take::<T>()
    }

    fn measure(view: &Self::View<'_>, size: &mut Size) -> Result<(), FrameError> {
        list::measure_object::<T>(view.len(), size)?;
        list::measure_each::<T>(view, size)
    }

    fn put(view: Self::View<'_>, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        list::put_object::<T, _>(view.iter().copied(), writer, cursor, T::put)
    }

    fn get<'a>(reader: &mut Reader<'a>, cursor: &mut Cursor) -> Result<Self::View<'a>, FrameError> {
        Vec::<T>::get(reader, cursor).and_then(|views| reader.keep_views(views))
    }

    fn label(name: &str, labels: &mut Vec<Label>) {
        Vec::<T>::label(name, labels);
    }
}

impl<T: for<'a> Wire<View<'a>: Copy + Sync> + 'static> Wire for RefToView<T> {
    type View<'a> = &'a T::View<'a>;
    type Owned = T::Owned;
    const LAYOUT: LayoutBuf = T::LAYOUT;
    const NULLABLE: bool = T::NULLABLE;
    const DIRECT: bool = T::DIRECT;

    fn own(view: Self::View<'_>) -> Self::Owned {
        T::own(*view)
    }

    fn note_borrows<'a>(view: &Self::View<'a>, borrows: &mut Borrows<'a>) {
        borrows.push::<T>(slice::from_ref(view));
    }

    fn restore<'a>(_copy: Self::View<'_>, borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        borrows.take::<T>()?.first()
    }

    fn measure(view: &Self::View<'_>, size: &mut Size) -> Result<(), FrameError> {
        T::measure(view, size)
    }

    fn put(view: Self::View<'_>, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        T::put(*view, writer, cursor)
    }

    fn get<'a>(reader: &mut Reader<'a>, cursor: &mut Cursor) -> Result<Self::View<'a>, FrameError> {
        reader.allow_list(1, size_of::<T::View<'a>>())?;
        let view = T::get(reader, cursor)?;
        Ok(&reader.keep_views(alloc::vec![view])?[0])
    }

    fn label(name: &str, labels: &mut Vec<Label>) {
        T::label(name, labels);
    }
}
