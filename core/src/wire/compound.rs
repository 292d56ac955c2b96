//! Arrays and tuples, which lie in place.

use alloc::vec::Vec;

use super::{Borrows, InPlace, Label, Lend, Wire, list};
use crate::frame::{FrameError, Reader, Size, Writer};
use crate::layout::{Cursor, LayoutBuf};

impl<T: Wire, const N: usize> Wire for [T; N] {
    type View<'a> = [T::View<'a>; N];
    type Owned = [T::Owned; N];
    const LAYOUT: LayoutBuf = LayoutBuf::array(N, &T::LAYOUT);
    const DIRECT: bool = T::DIRECT;
    const IN_PLACE: Option<InPlace<Self>> = InPlace::<T>::of_array();

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn own(view: Self::View<'_>) -> Self::Owned {
        match Self::IN_PLACE {
            Some(in_place) => in_place.own(view),
            None => view.map(T::own),
        }
    }

    fn note_borrows<'a>(view: &Self::View<'a>, borrows: &mut Borrows<'a>) {
        list::note_borrows::<T>(view, borrows);
    }

    fn restore<'a>(copy: Self::View<'_>, borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        Vec::<T>::restore(copy.into(), borrows)?.try_into().ok()
    }

    #[inline(always)]
    fn measure(view: &Self::View<'_>, size: &mut Size) -> Result<(), FrameError> {
        list::measure_each::<T>(view, size)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn put(view: Self::View<'_>, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        let at = cursor.place(const { Self::LAYOUT.extent() });
        match T::IN_PLACE {
            Some(in_place) => writer.bytes(at, size_of::<Self>()).map(|bytes| in_place.store_all(&view, bytes)),
            None => list::put_each::<T, _>(view, at, writer, T::put),
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn get<'a>(reader: &mut Reader<'a>, cursor: &mut Cursor) -> Result<Self::View<'a>, FrameError> {
        let at = cursor.place(const { Self::LAYOUT.extent() });
        match Self::IN_PLACE {
            Some(in_place) => in_place.read(reader.bytes(at, size_of::<Self>())?),
            None => list::get_each::<T>(reader, at, N)?.try_into().map_err(|_| FrameError::Truncated),
        }
    }

    fn label(name: &str, labels: &mut Vec<Label>) {
        labels.push(Label::containing::<T>(name));
    }
}

impl<T: Lend, const N: usize> Lend for [T; N] {
    #[inline(always)]
    fn lend(owned: &Self::Owned) -> Self::View<'_> {
        owned.each_ref().map(T::lend)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn put_lent(owned: &Self::Owned, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        let at = cursor.place(const { Self::LAYOUT.extent() });
        match T::IN_PLACE {
            Some(in_place) => {
                writer.bytes(at, size_of::<Self>()).map(|bytes| in_place.store_all(in_place.lend_all(owned), bytes))
            }
            None => list::put_each::<T, _>(owned, at, writer, T::put_lent),
        }
    }
}

macro_rules! tuples {
    ([$($item:ident $index:tt)*] $($next:ident $next_index:tt $($rest:tt)*)?) => {
        #[allow(unused_variables, clippy::unused_unit, reason = "the empty tuple")]
        impl<$($item: Wire),*> Wire for ($($item,)*) {
            type View<'a> = ($($item::View<'a>,)*);
            type Owned = ($($item::Owned,)*);
            const LAYOUT: LayoutBuf = LayoutBuf::EMPTY$(.then(&$item::LAYOUT))*;
            const DIRECT: bool = true $(&& $item::DIRECT)*;

            #[inline(always)]
            fn own(view: Self::View<'_>) -> Self::Owned {
                ($($item::own(view.$index),)*)
            }

            fn note_borrows<'a>(view: &Self::View<'a>, borrows: &mut Borrows<'a>) {
                $($item::note_borrows(&view.$index, borrows);)*
            }

            fn restore<'a>(copy: Self::View<'_>, borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
                Some(($($item::restore(copy.$index, borrows)?,)*))
            }

            #[inline(always)]
            fn measure(view: &Self::View<'_>, size: &mut Size) -> Result<(), FrameError> {
                $($item::measure(&view.$index, size)?;)*
                Ok(())
            }

            #[inline(always)]
            fn put(view: Self::View<'_>, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
                $($item::put(view.$index, writer, cursor)?;)*
                Ok(())
            }

            #[inline(always)]
            fn get<'a>(reader: &mut Reader<'a>, cursor: &mut Cursor) -> Result<Self::View<'a>, FrameError> {
                Ok(($($item::get(reader, cursor)?,)*))
            }

            fn label(name: &str, labels: &mut Vec<Label>) {
                $($item::label(&alloc::format!("{name}_{}", $index), labels);)*
            }

            #[inline(always)]
            fn forget_contents(view: &mut Self::View<'_>) {
                $($item::forget_contents(&mut view.$index);)*
            }
        }

        #[allow(unused_variables, clippy::unused_unit, reason = "the empty tuple")]
        impl<$($item: Lend),*> Lend for ($($item,)*) {
            fn lend(owned: &Self::Owned) -> Self::View<'_> {
                ($($item::lend(&owned.$index),)*)
            }

            fn put_lent(owned: &Self::Owned, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
                $($item::put_lent(&owned.$index, writer, cursor)?;)*
                Ok(())
            }
        }

        tuples!(@more [$($item $index)*] $($next $next_index $($rest)*)?);
    };
    (@more [$($done:tt)*]) => {};
    (@more [$($done:tt)*] $next:ident $index:tt $($rest:tt)*) => {
        tuples!([$($done)* $next $index] $($rest)*);
    };
}

tuples!([] A 0 B 1 C 2 D 3 E 4 F 5 G 6 H 7 I 8 J 9 K 10 L 11 M 12 N 13 O 14 P 15);
