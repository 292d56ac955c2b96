//! Arrays and tuples, which lie in place.

use alloc::vec::Vec;

use super::{Borrows, Label, Lend, Plain, Wire, plain};
use crate::frame::{FrameError, Reader, Size, Writer};
use crate::layout::{Cursor, LayoutBuf};

impl<T: Plain, const N: usize> Wire for [T; N] {
    type View<'a> = Self;
    type Owned = Self;
    const LAYOUT: LayoutBuf = LayoutBuf::array(N, &T::LAYOUT);

    #[inline(always)]
    fn own(view: Self) -> Self {
        view
    }

    fn restore<'a>(copy: Self::View<'_>, _borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        Some(copy)
    }

    #[inline(always)]
    fn put(view: Self, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        let at = cursor.place(const { Self::LAYOUT.extent() });
        writer.bytes(at, size_of::<Self>()).map(|bytes| plain::store_all(&view, bytes))
    }

    #[inline(always)]
    fn get(reader: &mut Reader<'_>, cursor: &mut Cursor) -> Result<Self, FrameError> {
        plain::read(reader.bytes(cursor.place(const { Self::LAYOUT.extent() }), size_of::<Self>())?)
    }

    fn label(name: &str, labels: &mut Vec<Label>) {
        labels.push(Label::containing::<T>(name));
    }
}

impl<T: Plain, const N: usize> Lend for [T; N] {
    #[inline(always)]
    fn lend(owned: &Self) -> Self {
        *owned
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
        }

        tuples!(@more [$($item $index)*] $($next $next_index $($rest)*)?);
    };
    (@more [$($done:tt)*]) => {};
    (@more [$($done:tt)*] $next:ident $index:tt $($rest:tt)*) => {
        tuples!([$($done)* $next $index] $($rest)*);
    };
}

tuples!([] A 0 B 1 C 2 D 3 E 4 F 5 G 6 H 7 I 8 J 9 K 10 L 11 M 12 N 13 O 14 P 15);
