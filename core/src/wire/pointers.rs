//! Owners of a value on the heap. Each has the layout of what it holds.

use alloc::borrow::{Cow, ToOwned};
use alloc::boxed::Box;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::marker::PhantomData;

use super::{Borrows, Label, Lend, SelfContained, Wire};
use crate::frame::{FrameError, Reader, Size, Writer};
use crate::layout::{Cursor, LayoutBuf};

impl<T: Wire> Wire for Box<T> {
    type View<'a> = Box<T::View<'a>>;
    type Owned = Box<T::Owned>;
    const LAYOUT: LayoutBuf = T::LAYOUT;
    const NULLABLE: bool = T::NULLABLE;
    const DIRECT: bool = T::DIRECT;

    fn own(view: Self::View<'_>) -> Self::Owned {
        Box::new(T::own(*view))
    }

    fn note_borrows<'a>(view: &Self::View<'a>, borrows: &mut Borrows<'a>) {
        T::note_borrows(view, borrows);
    }

    fn restore<'a>(copy: Self::View<'_>, borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        T::restore(*copy, borrows).map(Box::new)
    }

    fn measure(view: &Self::View<'_>, size: &mut Size) -> Result<(), FrameError> {
        T::measure(view, size)
    }

    fn put(view: Self::View<'_>, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        T::put(*view, writer, cursor)
    }

    fn get<'a>(reader: &mut Reader<'a>, cursor: &mut Cursor) -> Result<Self::View<'a>, FrameError> {
        reader.allow_list(1, size_of::<T::View<'a>>())?;
        T::get(reader, cursor).map(Box::new)
    }

    fn label(name: &str, labels: &mut Vec<Label>) {
        T::label(name, labels);
    }
}

impl<T: Lend> Lend for Box<T> {
    fn lend(owned: &Self::Owned) -> Self::View<'_> {
        Box::new(T::lend(owned))
    }

    fn put_lent(owned: &Self::Owned, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        T::put_lent(owned, writer, cursor)
    }
}

/// Implements `Wire` for a type that is written as the reference that it dereferences to, and read as `$read`.
macro_rules! owner {
    ([$($generics:tt)*] $owner:ty, $reference:ty, $read:ty, $convert:expr, $clone:expr $(, where $($bounds:tt)*)?) => {
        impl<$($generics)*> Wire for $owner $(where $($bounds)*)? {
            type View<'a> = Self;
            type Owned = Self;
            const LAYOUT: LayoutBuf = <$reference>::LAYOUT;
            const NULLABLE: bool = <$reference>::NULLABLE;
            const DIRECT: bool = <$reference>::DIRECT;

            fn own(view: Self::View<'_>) -> Self {
                view
            }

            fn restore<'a>(copy: Self::View<'_>, _borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
                Some(copy)
            }

            fn measure(view: &Self::View<'_>, size: &mut Size) -> Result<(), FrameError> {
                <$reference>::measure(&&**view, size)
            }

            fn put(view: Self::View<'_>, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
                Self::put_lent(&view, writer, cursor)
            }

            fn get<'a>(reader: &mut Reader<'a>, cursor: &mut Cursor) -> Result<Self::View<'a>, FrameError> {
                <$read>::get(reader, cursor).map($convert)
            }

            fn label(name: &str, labels: &mut Vec<Label>) {
                <$reference>::label(name, labels);
            }
        }

        impl<$($generics)*> Lend for $owner $(where $($bounds)*)? {
            fn lend(owned: &Self) -> Self {
                $clone(owned)
            }

            fn put_lent(owned: &Self, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
                <$reference>::put(&**owned, writer, cursor)
            }
        }
    };
}

#[cfg(feature = "std")]
pub(super) use owner;

owner!([] Box<str>, &str, String, Self::from, Self::clone);
owner!([] Arc<str>, &str, &str, Self::from, Self::clone);
owner!([T: SelfContained + Lend + Sync] Box<[T]>, &[T], Vec<T>, Self::from, |items: &Self| <&[T]>::own(items).into());
owner!([T: SelfContained + Lend + Sync] Arc<[T]>, &[T], Vec<T>, Self::from, Self::clone);
owner!([T: SelfContained + Lend + Sync] Arc<T>, &T, Box<T>, Self::from, Self::clone);
owner!(
    [T: ToOwned + ?Sized] Cow<'static, T>,
    &'static T,
    &'static T,
    |borrowed| Cow::Owned(T::to_owned(borrowed)),
    Self::clone,
    where &'static T: for<'a> Wire<View<'a> = &'a T>
);
#[cfg(feature = "bytes")]
owner!([] bytes::Bytes, &[u8], Vec<u8>, Self::from, Self::clone);

/// Stands for a `Cow` whose lifetime is not `'static`, and so can borrow the frame.
pub struct BorrowedCow<T: ?Sized>(PhantomData<T>);

impl<T: ToOwned + ?Sized + 'static> Wire for BorrowedCow<T>
where
    &'static T: for<'a> Wire<View<'a> = &'a T>,
{
    type View<'a> = Cow<'a, T>;
    type Owned = Cow<'static, T>;
    const LAYOUT: LayoutBuf = <&'static T>::LAYOUT;
    const NULLABLE: bool = <&'static T>::NULLABLE;
    const DIRECT: bool = <&'static T>::DIRECT;

    fn own(view: Self::View<'_>) -> Self::Owned {
        Cow::Owned(view.into_owned())
    }

    fn restore<'a>(copy: Self::View<'_>, _borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        Some(Cow::Owned(copy.into_owned()))
    }

    fn measure(view: &Self::View<'_>, size: &mut Size) -> Result<(), FrameError> {
        <&'static T>::measure(&&**view, size)
    }

    fn put(view: Self::View<'_>, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        <&'static T>::put(&*view, writer, cursor)
    }

    fn get<'a>(reader: &mut Reader<'a>, cursor: &mut Cursor) -> Result<Self::View<'a>, FrameError> {
        <&'static T>::get(reader, cursor).map(Cow::Borrowed)
    }

    fn label(name: &str, labels: &mut Vec<Label>) {
        <&'static T>::label(name, labels);
    }
}

impl<T: ToOwned + ?Sized + 'static> Lend for BorrowedCow<T>
where
    &'static T: for<'a> Wire<View<'a> = &'a T>,
{
    fn lend(owned: &Self::Owned) -> Self::View<'_> {
        Cow::Borrowed(owned)
    }
}
