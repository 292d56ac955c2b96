//! What a call's arguments borrowed, remembered while the call waits as a frame.

use alloc::boxed::Box;
use core::any::TypeId;
use core::marker::PhantomData;
use core::ops::Range;
use core::ptr::NonNull;

use smallvec::SmallVec;

use super::Wire;

/// The slices that some arguments borrow for `'a`, in the order of their fields.
///
/// Arguments that are read back from a frame borrow that frame. With these slices in place of its
/// bytes they can outlive it, which is how a call that was never sent gives its arguments back.
#[derive(Default)]
pub struct Borrows<'a> {
    /// Boxed, since every call's future has room for this and few have a use for it.
    noted: Option<Box<Noted>>,
    lifetime: PhantomData<fn(&'a ()) -> &'a ()>,
}

#[derive(Default)]
struct Noted {
    slices: SmallVec<[Slice; 2]>,
    taken: usize,
    /// The addresses of the frame that the arguments are being read back from.
    frame: Range<usize>,
}

/// A `&'a [T::View<'a>]` whose `T` has been erased.
struct Slice {
    start: NonNull<()>,
    len: usize,
    item: fn() -> TypeId,
}

// SAFETY: it acts as a shared slice of a type that is `Sync`.
unsafe impl Send for Slice {}
// SAFETY: as above.
unsafe impl Sync for Slice {}

impl<'a> Borrows<'a> {
    /// Remembers one more slice.
    pub fn push<T: Wire + 'static>(&mut self, slice: &'a [T::View<'a>])
    where
        T::View<'a>: Sync,
    {
        let slice = Slice { start: NonNull::from(slice).cast(), len: slice.len(), item: TypeId::of::<T> };
        self.noted.get_or_insert_default().slices.push(slice);
    }

    /// Notes the frame that the arguments are being read back from.
    pub fn set_frame(&mut self, frame: &[u8]) {
        self.noted.get_or_insert_default().frame = frame.as_ptr().addr()..frame.as_ptr_range().end.addr();
    }

    /// Where in the frame of `other` the first slice lies, if it does. With no slice it is 0.
    #[cfg(feature = "std")]
    pub(super) fn offset_in_frame_of(&self, other: &Borrows<'_>) -> Option<usize> {
        let Some(first) = self.noted.as_ref().and_then(|noted| noted.slices.first()) else { return Some(0) };
        let frame = &other.noted.as_ref()?.frame;
        first.start.addr().get().checked_sub(frame.start).filter(|offset| *offset <= frame.len())
    }

    /// The first slice that has not been taken yet, if it is one of `T`.
    pub fn take<T: Wire + 'static>(&mut self) -> Option<&'a [T::View<'a>]> {
        let noted = self.noted.as_deref_mut()?;
        let slice = noted.slices.get(noted.taken).filter(|slice| (slice.item)() == TypeId::of::<T>())?;
        noted.taken += 1;
        // SAFETY: `push` took these parts from a `&'a [T::View<'a>]`, and the type is invariant in `'a`.
        Some(unsafe { core::slice::from_raw_parts(slice.start.cast().as_ptr(), slice.len) })
    }
}
