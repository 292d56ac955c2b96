//! Types that can be read where they lie.

use alloc::vec::Vec;
use core::marker::PhantomData;

use super::{Lend, SelfContained, Wire};
use crate::Status;
use crate::frame::{FrameError, OBJECT_ALIGN};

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
    message = "`{Self}` is not plain data",
    note = "a struct needs `#[derive(Wire, Clone, Copy)]`, `#[repr(C)]` and plain fields; an enum needs `#[repr(u8)]` or the like"
)]
pub unsafe trait Plain: SelfContained + Lend + Copy + Sync {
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
        if T::ANY_BYTES { Ok(()) } else { bytes.chunks_exact(size_of::<T>()).try_for_each(T::check) }
    }

    #[inline(always)]
    fn store(&self, bytes: &mut [u8]) {
        InPlace::<T>::OF_PLAIN.store_all(self, bytes);
    }
}

/// Proof that `T` is [`Plain`], for code that knows it only as [`Wire`]. Its views are then `T` itself.
pub struct InPlace<T: ?Sized> {
    is_dense: bool,
    /// `None` if any bytes will do.
    check: Option<Check>,
    store: unsafe fn(*const u8, &mut [u8]),
    /// A subtype must not pass for `T`.
    proves: PhantomData<fn(&T) -> &T>,
}

type Check = fn(&[u8]) -> Result<(), FrameError>;

/// `Probe::<T>::IN_PLACE` is the proof if `T` is plain. Otherwise the name falls to [`NotPlain`].
pub struct Probe<T>(PhantomData<T>);

impl<T: Plain> Probe<T> {
    /// `None` if Rust lays the type out otherwise than its layout does. It is then read field by field.
    pub const IN_PLACE: Option<InPlace<T>> = if fits_its_layout::<T>() { Some(InPlace::<T>::OF_PLAIN) } else { None };
}

/// See [`Probe`].
pub trait NotPlain<T> {
    /// No proof.
    const IN_PLACE: Option<InPlace<T>> = None;
}

impl<T> NotPlain<T> for Probe<T> {}

const fn fits_its_layout<T: Plain>() -> bool {
    size_of::<T>() == T::LAYOUT.extent().size && size_of::<T>() > 0 && align_of::<T>() <= OBJECT_ALIGN
}

impl<T: Plain> InPlace<T> {
    const OF_PLAIN: Self = Self {
        is_dense: T::DENSE,
        check: if T::ANY_BYTES { None } else { Some(T::check) },
        // SAFETY: its callers pass a `T`.
        store: |value, bytes| unsafe { &*value.cast::<T>() }.store(bytes),
        proves: PhantomData,
    };
}

impl<T: Wire> InPlace<T> {
    /// The proof for an array of `T`, if there is one for that.
    pub(super) const fn of_array<const N: usize>() -> Option<InPlace<[T; N]>> {
        let Some(item) = T::IN_PLACE else { return None };
        let check: Check = |bytes| T::IN_PLACE.map_or(Ok(()), |item| item.check_all(bytes));
        let store = |array: *const u8, bytes: &mut [u8]| {
            if let Some(item) = T::IN_PLACE {
                // SAFETY: its callers pass a `[T; N]`.
                item.store_all(unsafe { &*array.cast::<[T::View<'_>; N]>() }, bytes);
            }
        };
        let check = if item.check.is_some() { Some(check) } else { None };
        Some(InPlace { is_dense: item.is_dense, check, store, proves: PhantomData })
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn check_all(&self, bytes: &[u8]) -> Result<(), FrameError> {
        match self.check {
            Some(check) => bytes.chunks_exact(size_of::<T>()).try_for_each(check),
            None => Ok(()),
        }
    }

    /// Writes `items` over `bytes`, which is as long as they are. Padding becomes zero.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn store_all(&self, items: &[T::View<'_>], bytes: &mut [u8]) {
        if self.is_dense {
            // SAFETY: with no padding (2), every byte of `items` is initialised.
            bytes.copy_from_slice(unsafe { core::slice::from_raw_parts(items.as_ptr().cast(), size_of_val(items)) });
            return;
        }
        bytes.fill(0);
        for (item, bytes) in items.iter().zip(bytes.chunks_exact_mut(size_of::<T>())) {
            // SAFETY: a view of a plain type is that type.
            unsafe { (self.store)(core::ptr::from_ref(item).cast(), bytes) };
        }
    }

    /// Views the object at offset `at` as items.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn view<'a>(&self, at: usize, bytes: &'a [u8]) -> Result<&'a [T::View<'a>], FrameError> {
        if !bytes.len().is_multiple_of(size_of::<T>()) {
            return Err(FrameError::BadLength { at: at as u32 });
        }
        if !bytes.as_ptr().cast::<T>().is_aligned() {
            return Err(FrameError::Misaligned);
        }
        self.check_all(bytes)?;
        // SAFETY: the bytes are aligned, a whole number of valid items (1), and stay unchanged for as
        // long as they are borrowed (3).
        Ok(unsafe { core::slice::from_raw_parts(bytes.as_ptr().cast(), bytes.len() / size_of::<T>()) })
    }

    /// Copies all the items out of `bytes`, if each is valid as it stands.
    pub(super) fn copy_all<'a>(&self, bytes: &[u8]) -> Option<Vec<T::View<'a>>> {
        self.check_all(bytes).ok()?;
        let len = bytes.len() / size_of::<T>();
        let mut items = Vec::<T::View<'a>>::with_capacity(len);
        // SAFETY: there is room for `len` items, and the bytes are that many valid ones (1).
        unsafe {
            items.as_mut_ptr().cast::<u8>().copy_from_nonoverlapping(bytes.as_ptr(), len * size_of::<T>());
            items.set_len(len);
        }
        Some(items)
    }

    /// [`Wire::own`], with no work for each item of an array.
    #[inline(always)]
    pub(super) fn own(&self, view: T::View<'_>) -> T::Owned {
        // SAFETY: both types are `T`, which is `Copy`.
        unsafe { core::mem::transmute_copy(&view) }
    }

    pub(super) fn own_all(&self, views: Vec<T::View<'_>>) -> Vec<T::Owned> {
        let (start, len, capacity) = views.into_raw_parts();
        // SAFETY: both types are `T`.
        unsafe { Vec::from_raw_parts(start.cast(), len, capacity) }
    }

    #[inline(always)]
    pub(super) fn lend_all<'a>(&self, owned: &'a [T::Owned]) -> &'a [T::View<'a>] {
        // SAFETY: both types are `T`.
        unsafe { core::slice::from_raw_parts(owned.as_ptr().cast(), owned.len()) }
    }

    pub(super) fn to_vec(&self, items: &[T]) -> Vec<T> {
        let mut copy = Vec::<T>::with_capacity(items.len());
        // SAFETY: there is room for the items, and they are `Copy`.
        unsafe {
            copy.as_mut_ptr().copy_from_nonoverlapping(items.as_ptr(), items.len());
            copy.set_len(items.len());
        }
        copy
    }

    /// Copies one value out of `bytes`, at any alignment.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn read<'a>(&self, bytes: &[u8]) -> Result<T::View<'a>, FrameError> {
        let bytes = bytes.get(..size_of::<T>()).ok_or(FrameError::Truncated)?;
        self.check_all(bytes)?;
        // SAFETY: there are enough bytes, and they are a valid value (1).
        Ok(unsafe { bytes.as_ptr().cast::<T::View<'a>>().read_unaligned() })
    }
}

/// Copies one value out of `bytes`, at any alignment.
#[inline(always)]
pub(super) fn read<T: Plain>(bytes: &[u8]) -> Result<T, FrameError> {
    const { assert!(fits_its_layout::<T>(), "this type's size in memory differs from its layout's") }
    InPlace::<T>::OF_PLAIN.read(bytes)
}
