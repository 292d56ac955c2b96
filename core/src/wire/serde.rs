//! Any serde type, as CBOR in an inline object.

use alloc::vec::Vec;
use core::ops::{Deref, DerefMut};
use std::io;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::cbor_depth::Depth;
use super::{Borrows, Label, Lend, Names, Wire};
use crate::frame::{FrameError, MAX_LEN, Reader, Size, Writer};
use crate::layout::{Cursor, LayoutBuf};

/// How many sequences, maps, structs and variants with fields may lie in one another. The
/// deserialiser has a limit of its own, 256.
const MAX_DEPTH: usize = 128;

/// Any serde type as a field or argument: one of another crate's, or one that contains itself.
///
/// It travels as CBOR, which names each field. So the handshake does not compare it, and serde's own
/// rules say how it may change. A value that the receiver cannot read fails that call alone. One that
/// nests more than 128 deep fails at the sender. As in JSON, `Some(None)` and `Some(())` arrive as `None`,
/// and a type that contains itself through nothing but `Option` and newtypes can overflow the stack.
///
/// The format is not human-readable. So serde cannot read back a type that asks, such as `IpAddr`,
/// inside a `flatten` field or an enum that is `untagged` or has a `tag`.
///
/// ```
/// use std::collections::LinkedList;
/// use udi_core::wire::Serde;
///
/// let list = Serde(LinkedList::from([1, 2]));
/// assert_eq!(list.len(), 2);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Serde<T>(pub T);

impl<T> From<T> for Serde<T> {
    fn from(value: T) -> Self {
        Self(value)
    }
}

impl<T> Deref for Serde<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Serde<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

impl<T: Serialize> Serialize for Serde<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Serde<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        T::deserialize(deserializer).map(Self)
    }
}

/// Where a value is serialised to: a slot, or nowhere, to measure it.
#[derive(Default)]
struct Sink<'a> {
    room: Option<&'a mut [u8]>,
    len: usize,
    depth: Depth,
    failure: Option<FrameError>,
}

impl Sink<'_> {
    fn take(&mut self, bytes: &[u8]) -> Result<(), FrameError> {
        let end = self.len + bytes.len();
        match &mut self.room {
            Some(room) => room.get_mut(self.len..end).ok_or(FrameError::Unserialisable)?.copy_from_slice(bytes),
            None if end > MAX_LEN => return Err(FrameError::TooLarge),
            None if !self.depth.follow(bytes, MAX_DEPTH) => {
                return Err(FrameError::TooDeep { limit: MAX_DEPTH as u32 });
            }
            None => {}
        }
        self.len = end;
        Ok(())
    }
}

impl io::Write for Sink<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.failure = self.take(bytes).err();
        if self.failure.is_some() { Err(io::ErrorKind::Other.into()) } else { Ok(bytes.len()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Gives the length.
fn serialise<T: Serialize>(value: &T, room: Option<&mut [u8]>) -> Result<usize, FrameError> {
    let mut sink = Sink { room, ..Sink::default() };
    match ciborium::into_writer(value, &mut sink) {
        Ok(()) => Ok(sink.len),
        Err(_) => Err(sink.failure.unwrap_or(FrameError::Unserialisable)),
    }
}

impl<T: Serialize + DeserializeOwned + 'static> Wire for Serde<T> {
    type View<'a> = Self;
    type Owned = Self;
    const LAYOUT: LayoutBuf = <&[u8]>::LAYOUT;
    const NULLABLE: bool = true;
    // Serde may skip fields, or refuse the value.
    const DIRECT: bool = false;

    fn own(view: Self) -> Self {
        view
    }

    fn restore<'a>(copy: Self::View<'_>, _borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        Some(copy)
    }

    fn measure(view: &Self, size: &mut Size) -> Result<(), FrameError> {
        match serialise(&view.0, None) {
            // The size then says at least that much.
            Err(FrameError::TooLarge) => size.object(MAX_LEN + 1),
            len => size.object(len?),
        }
    }

    fn put(view: Self, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        writer.object_with(cursor, |room| serialise(&view.0, Some(room)))
    }

    fn get(reader: &mut Reader<'_>, cursor: &mut Cursor) -> Result<Self, FrameError> {
        use ciborium::de::Error;

        let mut bytes = <&[u8]>::get(reader, cursor)?;
        // A string that its type wants to borrow has to fit this.
        let mut scratch = alloc::vec![0; bytes.len()];
        let value = ciborium::from_reader_with_buffer(&mut bytes, &mut scratch).map_err(|error| match error {
            Error::Semantic(_, why) => reader.reject::<T>(&why),
            Error::RecursionLimitExceeded => reader.reject::<T>(&"it nests too deeply"),
            Error::Io(_) | Error::Syntax(_) => reader.reject::<T>(&"it is not CBOR"),
        })?;
        // The deserialiser does not skip what a tuple has too much, so later fields may have got that.
        if bytes.is_empty() { Ok(value) } else { Err(reader.reject::<T>(&"a tuple in it has more members")) }
    }

    fn label(name: &str, labels: &mut Vec<Label>) {
        labels.push(Label { names: Names::Meaning("CBOR"), ..Label::new(name) });
    }
}

impl<T: Serialize + DeserializeOwned + Clone + 'static> Lend for Serde<T> {
    fn lend(owned: &Self) -> Self {
        owned.clone()
    }

    fn put_lent(owned: &Self, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        writer.object_with(cursor, |room| serialise(&owned.0, Some(room)))
    }
}
