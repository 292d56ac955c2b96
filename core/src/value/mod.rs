//! Calls as trees of values, for code that knows a metalanguage only by its tables.

mod checks;
mod convert;
mod decode;
mod encode;
mod show;

use alloc::string::String;
use alloc::vec::Vec;

pub(crate) use convert::convert;
pub(crate) use decode::decode;
pub(crate) use encode::{encode, measure};
pub(crate) use show::show;

use crate::layout::{Code, Element, Layout};

/// The value of one layout element.
///
/// An *item* of an array or slice is the bare value if its layout has
/// one element, and a [`Struct`](Self::Struct) otherwise.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// An unsigned integer, index, status or token.
    Unsigned(u128),
    /// A signed integer.
    Signed(i128),
    /// A 32-bit float.
    F32(f32),
    /// A 64-bit float.
    F64(f64),
    /// A boolean.
    Bool(bool),
    /// A null pointer or handle.
    Null,
    /// The buffer, channel end or file descriptor at this index of the call's handles.
    Handle(u8),
    /// Untyped memory, an archive, or an array of `u8`.
    Bytes(Vec<u8>),
    /// Text.
    Text(String),
    /// The items of an array or slice. For a chain pointer, the control blocks that follow, each a
    /// `Struct` with `Null` in its own chain pointer.
    List(Vec<Value>),
    /// An item with several elements, or the target of a typed pointer. For a type's additions, a
    /// `Struct` for each that the table has, or `Null` where the sender lacks it.
    Struct(Vec<Value>),
    /// A driver-typed object.
    DriverTyped {
        /// Its layout, with the `END`.
        layout: Vec<u8>,
        /// A value for each element.
        fields: Vec<Value>,
    },
}

fn is_byte_array(element: Element<'_>) -> bool {
    element.code().is_array() && element.nested().as_bytes() == [Code::U8 as u8, 0]
}

fn is_single(layout: Layout<'_>) -> bool {
    layout.elements().nth(1).is_none()
}
