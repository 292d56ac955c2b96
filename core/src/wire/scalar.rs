//! Numbers.

#[cfg(not(target_pointer_width = "64"))]
use super::NotPlain as _;
use super::{Borrows, InPlace, Lend, Probe, Wire};
use crate::frame::{FrameError, Reader, Writer};
use crate::layout::{Code, Cursor, LayoutBuf};
use crate::{Abi, Status};

/// A field that a preserve rule can test, or whose values have names.
pub trait Bits {
    /// The value, sign-extended.
    fn bits(&self) -> u64;
}

/// Implements `Wire` for a value that travels as the number `$raw`.
macro_rules! scalar {
    ($type:ty, $code:ident, $raw:ty, $encode:expr, $decode:expr) => {
        impl Wire for $type {
            type View<'a> = Self;
            type Owned = Self;
            const LAYOUT: LayoutBuf = LayoutBuf::of(Code::$code);
            const IN_PLACE: Option<InPlace<Self>> = Probe::<Self>::IN_PLACE;

            #[inline(always)]
            fn own(view: Self) -> Self {
                view
            }

            fn restore<'a>(copy: Self::View<'_>, _borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
                Some(copy)
            }

            #[cfg_attr(not(debug_assertions), inline(always))]
            fn put(view: Self, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
                let encode: fn(Self) -> $raw = $encode;
                writer.store(cursor.place(const { Code::$code.extent(Abi::HOST) }), &encode(view).to_ne_bytes())
            }

            #[cfg_attr(not(debug_assertions), inline(always))]
            fn get(reader: &mut Reader<'_>, cursor: &mut Cursor) -> Result<Self, FrameError> {
                let decode: fn($raw) -> Option<Self> = $decode;
                let at = cursor.place(const { Code::$code.extent(Abi::HOST) });
                decode(<$raw>::from_ne_bytes(reader.array(at)?)).ok_or(FrameError::OutOfRange { at: at as u32 })
            }
        }

        impl Lend for $type {
            #[inline(always)]
            fn lend(owned: &Self) -> Self {
                *owned
            }
        }
    };
    ($($type:ty => $code:ident),*) => {$(scalar!($type, $code, $type, |value| value, Some);)*};
}

scalar!(u8 => U8, i8 => I8, u16 => U16, i16 => I16, u32 => U32, i32 => I32, u64 => U64, i64 => I64);
scalar!(u128 => U128, i128 => I128, f32 => F32, f64 => F64);
scalar!(usize, U64, u64, |value| value as u64, |raw| raw.try_into().ok());
scalar!(isize, I64, i64, |value| value as i64, |raw| raw.try_into().ok());
scalar!(bool, Bool, u8, u8::from, |raw| Some(raw != 0));
scalar!(Status, Status, u32, Status::bits, |raw| Some(Status::from_bits(raw)));

macro_rules! bits {
    ($($type:ty),*) => {$(
        impl Bits for $type {
            #[inline(always)]
            fn bits(&self) -> u64 {
                *self as u64
            }
        }
    )*};
}

bits!(u8, i8, u16, i16, u32, i32, u64, i64, bool);
