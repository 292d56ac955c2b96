//! A type that cannot be `Wire` itself, sent as one that is.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::error::Error;
use core::marker::PhantomData;

use super::{Borrows, Label, Lend, SelfContained, Wire};
use crate::frame::{FrameError, Reader, Size, Writer};
use crate::layout::{Cursor, LayoutBuf};

/// Says how a type of another crate's travels as one that is [`Wire`]. Name it in [`Via`].
///
/// ```
/// use udi_core::wire::Mapping;
///
/// pub struct AsSign;
///
/// impl Mapping for AsSign {
///     type Value = std::cmp::Ordering;
///     type Sent = i8;
///
///     fn to_sent(value: &Self::Value) -> i8 {
///         *value as i8
///     }
///
///     fn from_sent(sent: i8) -> Result<Self::Value, Box<dyn std::error::Error>> {
///         Ok(sent.cmp(&0))
///     }
/// }
/// # assert_eq!(AsSign::from_sent(AsSign::to_sent(&1.cmp(&2))).unwrap(), 1.cmp(&2));
/// ```
pub trait Mapping: 'static {
    /// The type that the program uses.
    type Value: 'static;
    /// The type that travels. The handshake compares only this.
    type Sent: SelfContained;

    /// It runs once to measure a call and once to write it, and must give the same both times.
    fn to_sent(value: &Self::Value) -> Self::Sent;

    /// Makes the value again.
    ///
    /// # Errors
    /// Any. That call then fails alone, with the error's text.
    fn from_sent(sent: Self::Sent) -> Result<Self::Value, Box<dyn Error>>;
}

/// A value that travels by the [`Mapping`] `M`. It can stand inside other types, as in
/// `#[udi(as = Vec<Via<M>>)]`.
pub struct Via<M>(PhantomData<M>);

impl<M: Mapping> Wire for Via<M> {
    type View<'a> = M::Value;
    type Owned = M::Value;
    const LAYOUT: LayoutBuf = M::Sent::LAYOUT;
    const NULLABLE: bool = M::Sent::NULLABLE;
    // The way there and back may change the value, or refuse it.
    const DIRECT: bool = false;

    fn own(view: M::Value) -> M::Value {
        view
    }

    fn restore<'a>(copy: Self::View<'_>, _borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        Some(copy)
    }

    fn measure(view: &M::Value, size: &mut Size) -> Result<(), FrameError> {
        M::Sent::measure(&M::to_sent(view), size)
    }

    fn put(view: M::Value, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        M::Sent::put(M::to_sent(&view), writer, cursor)
    }

    fn get(reader: &mut Reader<'_>, cursor: &mut Cursor) -> Result<M::Value, FrameError> {
        M::from_sent(M::Sent::get(reader, cursor)?).map_err(|error| reader.reject::<M::Value>(&error))
    }

    fn label(name: &str, labels: &mut Vec<Label>) {
        M::Sent::label(name, labels);
    }
}

impl<M: Mapping<Value: Clone>> Lend for Via<M> {
    fn lend(owned: &M::Value) -> M::Value {
        owned.clone()
    }

    fn put_lent(owned: &M::Value, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        M::Sent::put(M::to_sent(owned), writer, cursor)
    }
}
