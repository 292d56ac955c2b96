//! Other layouts for a field or argument, chosen with `#[udi(as = …)]`.
//!
//! They exist so that a declaration can match a C struct exactly while its Rust types stay
//! idiomatic, or can hold a type of another crate's. None of them is ever constructed.

use alloc::format;
use alloc::vec::Vec;
use core::marker::PhantomData;

pub use super::mapping::Via;
use super::{Borrows, Label, Lend, Plain, Wire};
use crate::frame::{FrameError, Reader, Size, Writer};
use crate::layout::{Code, Cursor, LayoutBuf};

/// A `u8` that is a `udi_index_t`.
pub enum Index {}
/// A `u64` that travels as two `u32`, low half first.
pub enum Halves {}
/// A `u32` token that is a `udi_origin_t`. It is copied; 0 is null.
pub enum Origin {}
/// A `u32` token that is a `udi_pio_handle_t`. It is copied; 0 is null.
pub enum PioHandle {}
/// A `u32` token that is a `udi_dma_constraints_t`. It is copied; 0 is null.
pub enum DmaConstraints {}
/// A `&[T]` that is movable untyped memory. Its bytes are never swapped, so `T` should be made of
/// single bytes.
pub struct Movable<T>(PhantomData<T>);
/// A slice `W` followed by its number of items, as a `u8`.
pub struct CountAfter<W>(PhantomData<W>);
/// A slice `W` preceded by its number of items, as a `u8`.
pub struct CountBefore<W>(PhantomData<W>);

macro_rules! number {
    ($marker:ident, $number:ty, $layout:expr, |$view:ident, $writer:ident, $reader:ident, $cursor:ident| $put:expr, $get:expr $(, $label:item)?) => {
        impl Wire for $marker {
            type View<'a> = $number;
            type Owned = $number;
            const LAYOUT: LayoutBuf = $layout;

            #[inline(always)]
            fn own(view: $number) -> $number {
                view
            }

            fn restore<'a>(copy: Self::View<'_>, _borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
                Some(copy)
            }

            #[inline(always)]
            fn put($view: $number, $writer: &mut Writer<'_>, $cursor: &mut Cursor) -> Result<(), FrameError> {
                $put
            }

            #[inline(always)]
            fn get($reader: &mut Reader<'_>, $cursor: &mut Cursor) -> Result<$number, FrameError> {
                $get
            }

            $($label)?
        }

        impl Lend for $marker {
            fn lend(owned: &$number) -> $number {
                *owned
            }
        }
    };
    ($($token:ident),*) => {$(
        number!(
            $token,
            u32,
            LayoutBuf::of(Code::$token),
            |view, writer, reader, cursor| writer.word(cursor, view as usize),
            reader.word(cursor).and_then(|(at, token)| token.try_into().map_err(|_| FrameError::OutOfRange { at }))
        );
    )*};
}

number!(Origin, PioHandle, DmaConstraints);
number!(
    Index,
    u8,
    LayoutBuf::of(Code::Index),
    |view, writer, reader, cursor| u8::put(view, writer, cursor),
    u8::get(reader, cursor)
);
number!(
    Halves,
    u64,
    <(u32, u32)>::LAYOUT,
    |view, writer, reader, cursor| <(u32, u32)>::put((view as u32, (view >> 32) as u32), writer, cursor),
    <(u32, u32)>::get(reader, cursor).map(|(low, high)| u64::from(high) << 32 | u64::from(low)),
    fn label(name: &str, labels: &mut Vec<Label>) {
        labels.extend([Label::new(&format!("{name}_lo")), Label::new(&format!("{name}_hi"))]);
    }
);

impl<T: Plain> Wire for Movable<T> {
    type View<'a> = &'a [T];
    type Owned = Vec<T>;
    const LAYOUT: LayoutBuf = LayoutBuf::of(Code::MovableUntyped);
    const NULLABLE: bool = true;

    fn own(view: &[T]) -> Vec<T> {
        view.to_vec()
    }

    fn note_borrows<'a>(view: &Self::View<'a>, borrows: &mut Borrows<'a>) {
        borrows.push::<T>(view);
    }

    fn restore<'a>(_copy: Self::View<'_>, borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        borrows.take::<T>()
    }

    fn measure(view: &&[T], size: &mut Size) -> Result<(), FrameError> {
        <&[T]>::measure(view, size)
    }

    fn put(view: &[T], writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        <&[T]>::put(view, writer, cursor)
    }

    fn get<'a>(reader: &mut Reader<'a>, cursor: &mut Cursor) -> Result<&'a [T], FrameError> {
        <&[T]>::get(reader, cursor)
    }

    fn label(name: &str, labels: &mut Vec<Label>) {
        labels.push(Label { is_secret: Label::containing::<T>(name).holds_secret(), ..Label::new(name) });
    }
}

impl<T: Plain> Lend for Movable<T> {
    fn lend(owned: &Vec<T>) -> &[T] {
        owned
    }
}

/// `$first` and `$second` are the slice and its count, in the order of the layout.
macro_rules! counted {
    ($marker:ident, $pair:ty, |$items:ident, $count:ident| ($first:ident, $second:ident)) => {
        impl<T: Plain, W: for<'a> Wire<View<'a> = &'a [T], Owned = Vec<T>>> Wire for $marker<W> {
            type View<'a> = &'a [T];
            type Owned = Vec<T>;
            const LAYOUT: LayoutBuf = <$pair>::LAYOUT;

            fn own(view: &[T]) -> Vec<T> {
                view.to_vec()
            }

            fn note_borrows<'a>(view: &Self::View<'a>, borrows: &mut Borrows<'a>) {
                borrows.push::<T>(view);
            }

            fn restore<'a>(_copy: Self::View<'_>, borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
                borrows.take::<T>()
            }

            fn measure(view: &&[T], size: &mut Size) -> Result<(), FrameError> {
                if view.len() > 255 { Err(FrameError::TooManyItems) } else { W::measure(view, size) }
            }

            fn put($items: &[T], writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
                let $count = $items.len() as u8;
                <$pair>::put(($first, $second), writer, cursor)
            }

            fn get<'a>(reader: &mut Reader<'a>, cursor: &mut Cursor) -> Result<&'a [T], FrameError> {
                let at = cursor.finish().size as u32;
                let ($first, $second) = <$pair>::get(reader, cursor)?;
                // C may leave room for more items than are in use.
                $items.get(..usize::from($count)).ok_or(FrameError::BadLength { at })
            }

            fn label(name: &str, labels: &mut Vec<Label>) {
                let (mut $items, $count) = (Vec::new(), alloc::vec![Label::new(&format!("{name}_len"))]);
                W::label(name, &mut $items);
                labels.extend($first.into_iter().chain($second));
            }
        }

        impl<T: Plain, W: for<'a> Wire<View<'a> = &'a [T], Owned = Vec<T>>> Lend for $marker<W> {
            fn lend(owned: &Vec<T>) -> &[T] {
                owned
            }
        }
    };
}

counted!(CountAfter, (W, u8), |items, count| (items, count));
counted!(CountBefore, (u8, W), |items, count| (count, items));
