//! Types that can be read where they lie.

use super::Wire;
use crate::Status;
use crate::frame::FrameError;

/// A type whose bytes in a frame are its bytes in memory, so that a slice of it can point into
/// a slot: numbers, `bool`, arrays of plain types, fieldless enums with an integer `repr`, and
/// `#[repr(C)]` structs of plain types that are `Copy`. `#[derive(Wire)]` implements it.
///
/// # Safety
/// Leave it to the derive. Its hidden items promise:
/// 1. If `ANY_BYTES` is true or `check` accepts `size_of::<Self>()` bytes, they are a valid value.
/// 2. If `DENSE` is true, the type has no padding.
/// 3. The type has no interior mutability, and any thread may read it.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be an item of an array or a borrowed slice",
    note = "a struct needs `#[derive(Wire, Clone, Copy)]`, `#[repr(C)]` and plain fields; an enum needs `#[repr(u8)]` or the like; or use a `Vec`"
)]
pub unsafe trait Plain: Wire + Copy + 'static {
    #[doc(hidden)]
    const DENSE: bool;
    #[doc(hidden)]
    const ANY_BYTES: bool;

    #[doc(hidden)]
    #[inline(always)]
    fn check(_bytes: &[u8]) -> Result<(), FrameError> {
        Ok(())
    }

    /// Writes the value over zeroed bytes, leaving its padding alone.
    #[doc(hidden)]
    fn store(&self, bytes: &mut [u8]);
}

macro_rules! numbers {
    ($($number:ty),*) => {$(
        // SAFETY: every bit pattern is a number (1), with no padding (2) and no cell (3).
        unsafe impl Plain for $number {
            const DENSE: bool = true;
            const ANY_BYTES: bool = true;

            #[inline(always)]
            fn store(&self, bytes: &mut [u8]) {
                bytes.copy_from_slice(&self.to_ne_bytes());
            }
        }
    )*};
}

numbers!(u8, i8, u16, i16, u32, i32, u64, i64, u128, i128, f32, f64);
#[cfg(target_pointer_width = "64")]
numbers!(usize, isize);

// SAFETY: a transparent `u32`.
unsafe impl Plain for Status {
    const DENSE: bool = true;
    const ANY_BYTES: bool = true;

    #[inline(always)]
    fn store(&self, bytes: &mut [u8]) {
        Plain::store(&self.bits(), bytes);
    }
}

// SAFETY: `check` admits only 0 and 1 (1); one byte (2); no cell (3).
unsafe impl Plain for bool {
    const DENSE: bool = true;
    const ANY_BYTES: bool = false;

    #[inline(always)]
    fn check(bytes: &[u8]) -> Result<(), FrameError> {
        if bytes[0] > 1 { Err(FrameError::BadEnum { name: &"bool", value: bytes[0].into() }) } else { Ok(()) }
    }

    #[inline(always)]
    fn store(&self, bytes: &mut [u8]) {
        bytes[0] = u8::from(*self);
    }
}

// SAFETY: an array is its items, back to back, and `check` checks each.
unsafe impl<T: Plain, const N: usize> Plain for [T; N] {
    const DENSE: bool = T::DENSE;
    const ANY_BYTES: bool = T::ANY_BYTES;

    #[inline(always)]
    fn check(bytes: &[u8]) -> Result<(), FrameError> {
        check_all::<T>(bytes)
    }

    #[inline(always)]
    fn store(&self, bytes: &mut [u8]) {
        store_all(self, bytes);
    }
}

#[inline(always)]
fn check_all<T: Plain>(bytes: &[u8]) -> Result<(), FrameError> {
    const {
        assert!(size_of::<T>() == T::LAYOUT.extent().size, "this type's size in memory differs from its layout's");
        assert!(size_of::<T>() > 0 && align_of::<T>() <= crate::frame::OBJECT_ALIGN);
    }
    if T::ANY_BYTES { Ok(()) } else { bytes.chunks_exact(size_of::<T>()).try_for_each(T::check) }
}

/// Writes `items` over `bytes`, which is as long as they are. Padding becomes zero.
#[inline(always)]
pub(super) fn store_all<T: Plain>(items: &[T], bytes: &mut [u8]) {
    if T::DENSE {
        // SAFETY: with no padding (2), every byte of `items` is initialised.
        bytes.copy_from_slice(unsafe { core::slice::from_raw_parts(items.as_ptr().cast(), size_of_val(items)) });
    } else {
        bytes.fill(0);
        for (item, bytes) in items.iter().zip(bytes.chunks_exact_mut(size_of::<T>())) {
            item.store(bytes);
        }
    }
}

/// Views the object at offset `at` as items.
#[inline(always)]
pub(super) fn view<T: Plain>(at: usize, bytes: &[u8]) -> Result<&[T], FrameError> {
    if !bytes.len().is_multiple_of(size_of::<T>()) {
        return Err(FrameError::BadLength { at: at as u32 });
    }
    if !bytes.as_ptr().cast::<T>().is_aligned() {
        return Err(FrameError::Misaligned);
    }
    check_all::<T>(bytes)?;
    // SAFETY: the bytes are aligned, a whole number of valid items (1), and stay unchanged for as
    // long as they are borrowed (3).
    Ok(unsafe { core::slice::from_raw_parts(bytes.as_ptr().cast(), bytes.len() / size_of::<T>()) })
}

/// Copies one value out of `bytes`, at any alignment.
#[inline(always)]
pub(super) fn read<T: Plain>(bytes: &[u8]) -> Result<T, FrameError> {
    let bytes = bytes.get(..size_of::<T>()).ok_or(FrameError::Truncated)?;
    check_all::<T>(bytes)?;
    // SAFETY: there are enough bytes, and they are a valid value (1).
    Ok(unsafe { bytes.as_ptr().cast::<T>().read_unaligned() })
}
