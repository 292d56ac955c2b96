//! What a short-form op returns, when the macro cannot tell whether that is a `Result`.
//!
//! An alias of one must act as it does: its error is an op of its own, which takes a `vec_idx`. So
//! for such an op the macro leaves both the types and the numbering to the compiler.

use udi_core::template::OpTemplate;
use udi_core::wire::Wire;

use crate::error::{CallError, Error};

/// Takes a return type apart. `IS_RESULT` is the type's own.
pub trait Returned<const IS_RESULT: bool>: Wire {
    /// What the completion carries.
    type Value: Wire + 'static;
    /// What the exception does, if there is one.
    type Exception: Wire + 'static;
    /// What the caller gets for anything but a completion.
    type Error: From<Error>;

    /// Tells which of the two to send.
    fn split(view: Self::View<'_>) -> Result<<Self::Value as Wire>::View<'_>, <Self::Exception as Wire>::View<'_>>;

    /// Makes the caller's error.
    fn error(exception: <Self::Exception as Wire>::Owned) -> Self::Error;
}

impl<T: Wire + 'static> Returned<false> for T {
    type Value = T;
    type Exception = ();
    type Error = Error;

    #[inline]
    fn split(view: Self::View<'_>) -> Result<T::View<'_>, ()> {
        Ok(view)
    }

    fn error((): ()) -> Error {
        Error::Unanswered
    }
}

impl<T: Wire + 'static, E: Wire + 'static> Returned<true> for Result<T, E> {
    type Value = T;
    type Exception = E;
    type Error = CallError<E::Owned>;

    #[inline]
    fn split(view: Self::View<'_>) -> Result<T::View<'_>, E::View<'_>> {
        view
    }

    fn error(exception: E::Owned) -> Self::Error {
        CallError::Exception(exception)
    }
}

/// How many of the ops before `index` exist.
pub const fn position(exists: &[bool], index: usize) -> u8 {
    let mut count = 0;
    let mut at = 0;
    while at < index {
        count += exists[at] as usize;
        at += 1;
    }
    assert!(count <= u8::MAX as usize, "a vector holds at most 255 ops, and each `Result` takes two");
    count as u8
}

/// Moves the ops that exist to the front.
pub const fn compact<const N: usize>(mut ops: [OpTemplate; N], exists: &[bool]) -> [OpTemplate; N] {
    let mut count = 0;
    let mut at = 0;
    while at < N {
        ops[count] = ops[at];
        count += exists[at] as usize;
        at += 1;
    }
    ops
}
