//! What a call's arguments borrowed, remembered while the call waits as a frame.

use core::any::TypeId;
use core::marker::PhantomData;
use core::ptr::NonNull;

use smallvec::SmallVec;

use super::Plain;

/// The slices that some arguments borrow for `'a`, in the order of their fields.
///
/// Arguments that are read back from a frame borrow that frame. With these slices in place of its
/// bytes they can outlive it, which is how a call that was never sent gives its arguments back.
#[derive(Default)]
pub struct Borrows<'a> {
    slices: SmallVec<[Slice; 2]>,
    taken: usize,
    lifetime: PhantomData<fn(&'a ()) -> &'a ()>,
}

/// A `&'a [T]` whose `T` has been erased.
struct Slice {
    start: NonNull<()>,
    len: usize,
    item: fn() -> TypeId,
}

// SAFETY: it acts as a shared slice of a `Plain` type, which any thread may read (`Plain`, 3).
unsafe impl Send for Slice {}
// SAFETY: as above.
unsafe impl Sync for Slice {}

impl<'a> Borrows<'a> {
    /// Remembers one more slice.
    pub fn push<T: Plain>(&mut self, slice: &'a [T]) {
        self.slices.push(Slice { start: NonNull::from(slice).cast(), len: slice.len(), item: TypeId::of::<T> });
    }

    /// The first slice that has not been taken yet, if it is one of `T`.
    pub fn take<T: Plain>(&mut self) -> Option<&'a [T]> {
        let slice = self.slices.get(self.taken).filter(|slice| (slice.item)() == TypeId::of::<T>())?;
        self.taken += 1;
        // SAFETY: `push` took these parts from a `&'a [T]`, and the type is invariant in `'a`.
        Some(unsafe { core::slice::from_raw_parts(slice.start.cast().as_ptr(), slice.len) })
    }
}
