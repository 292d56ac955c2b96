//! Rust types as fields and arguments of a call.
//!
//! | Declared type | Layout | A plain handler gets | A future or async handler gets |
//! |---|---|---|---|
//! | integers, floats, `bool`, `char`, `NonZero`, [`Status`](crate::Status) | the number | the value | the value |
//! | `[T; N]` | array | the value | the value |
//! | `&[T]`, `&str`, `&Path` | pointer | a borrow | `Vec<T>`, `String`, `PathBuf` |
//! | `Vec<T>`, `String`, `PathBuf`, other collections | pointer | a copy | a copy |
//! | `&T` | that of `T` | a borrow of a copy | `T` |
//! | `Box<T>`, `Arc<T>` | that of `T` | a copy | a copy |
//! | `Cow<'_, T>` | that of `&T` | `Cow::Borrowed` | `Cow::Owned` |
//! | `Option<T>` | pointer, null for `None` | `Option` of the above | `Option` of the above |
//! | `Result<T, E>` | as an enum with fields | `Result` of the above | `Result` of the above |
//! | tuples, `()` | their members in turn | a tuple | a tuple |
//! | ranges, `Duration`, `SystemTime`, IP and socket addresses | a struct | the value | the value |
//! | `#[derive(Wire)]` types | see the derive | the value | the value, or its `…Owned` twin |
//!
//! Text, paths and slices of [`Plain`] items are borrowed from the slot itself. A type of another crate's
//! travels through a [`Mapping`], or with the feature `serde` in a `Serde`. The features `bytes` and
//! `uuid` add `Bytes` and `Uuid`. [`repr`] gives a field one of UDI's other layouts.

#[allow(unsafe_code)]
mod borrows;
#[cfg(feature = "serde")]
mod cbor_depth;
mod chain;
mod collections;
mod compound;
mod driver_typed;
mod growth;
mod label;
mod list;
mod mapping;
mod option;
#[cfg(feature = "std")]
mod path;
#[allow(unsafe_code)]
mod plain;
mod pointers;
mod references;
pub mod repr;
mod scalar;
#[cfg(feature = "serde")]
mod serde;
mod standard;
mod text;
mod variants;

use alloc::vec::Vec;

pub use chain::Chain;
pub use driver_typed::DriverTyped;
pub use mapping::Mapping;
pub use plain::Plain;
#[doc(hidden)]
pub use {
    borrows::Borrows,
    growth::{Addition, Additions, Check},
    label::{Field, Label, Names},
    plain::{InPlace, NotPlain, Probe},
    pointers::BorrowedCow,
    references::{RefToView, SliceOfViews},
    scalar::Bits,
    variants::Variants,
};

#[cfg(feature = "serde")]
pub use self::serde::Serde;
use crate::frame::{FrameError, Reader, Size, Writer};
use crate::layout::{Cursor, LayoutBuf};

/// A type that can be a field or an argument. Derive it; the hidden items may change.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be sent in a call",
    label = "not `Wire`",
    note = "if the type is yours, add `#[derive(Wire)]` to it",
    note = "if not, wrap it in `wire::Serde` (feature `serde`), or write a `wire::Mapping` and add `#[udi(as = Via<YourMapping>)]`",
    note = "`Bytes` and `Uuid` need the features `bytes` and `uuid`",
    note = "behind a reference, a serde or mapped value has to be `Clone`, and a channel end or descriptor cannot be"
)]
pub trait Wire {
    /// What a sender passes and a plain handler gets. It may borrow the slot for `'a`.
    type View<'a>: 'a;
    /// What is kept once the slot is gone.
    type Owned: 'static;

    /// Copies whatever borrows the slot. Handles move.
    fn own(view: Self::View<'_>) -> Self::Owned;

    #[doc(hidden)]
    const LAYOUT: LayoutBuf;
    /// Whether the type is one pointer that is never written as null, so `None` can be.
    #[doc(hidden)]
    const NULLABLE: bool = false;
    /// Whether a handler can take the sender's value as it is.
    #[doc(hidden)]
    const DIRECT: bool = true;
    /// Set if the type is [`Plain`].
    #[doc(hidden)]
    const IN_PLACE: Option<InPlace<Self>> = None;
    /// Whether it is a `Result`, under whatever name.
    #[doc(hidden)]
    const IS_RESULT: bool = false;

    /// Adds the objects and handles that `put` will add.
    #[doc(hidden)]
    #[inline(always)]
    fn measure(_view: &Self::View<'_>, _size: &mut Size) -> Result<(), FrameError> {
        Ok(())
    }

    #[doc(hidden)]
    fn put(view: Self::View<'_>, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError>;

    #[doc(hidden)]
    fn get<'a>(reader: &mut Reader<'a>, cursor: &mut Cursor) -> Result<Self::View<'a>, FrameError>;

    /// Notes each slice that the value borrows, for `restore`.
    #[doc(hidden)]
    fn note_borrows<'a>(_view: &Self::View<'a>, _borrows: &mut Borrows<'a>) {}

    /// Makes the value that was written again, from the `copy` that `get` has read and the slices
    /// that it borrowed. Gives `None` if they do not fit.
    #[doc(hidden)]
    fn restore<'a>(_copy: Self::View<'_>, _borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        None
    }

    /// Pushes one label for each top-level element of the layout.
    #[doc(hidden)]
    fn label(name: &str, labels: &mut Vec<Label>) {
        labels.push(Label::new(name));
    }

    /// Lets go of buffer contents, keeping their lengths for `own`.
    #[doc(hidden)]
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn forget_contents(_view: &mut Self::View<'_>) {}
}

/// A [`Wire`] type that borrows nothing, so that it is sent, handled and kept as itself.
#[diagnostic::on_unimplemented(message = "`{Self}` cannot be sent here", note = "use a `Wire` type that owns its data")]
pub trait SelfContained: for<'a> Wire<View<'a> = Self, Owned = Self> + 'static {}

impl<T: for<'a> Wire<View<'a> = T, Owned = T> + 'static> SelfContained for T {}

/// A [`Wire`] type whose owned form can be sent again without giving it up.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be sent by reference",
    note = "pass it by value: a channel end or a descriptor has to move, and a mapped or serde type has to be `Clone`"
)]
pub trait Lend: Wire {
    /// Borrows objects, and shares buffers.
    fn lend(owned: &Self::Owned) -> Self::View<'_>;

    /// Writes what `lend` would give. A type whose `lend` copies does it without.
    #[doc(hidden)]
    #[inline]
    fn put_lent(owned: &Self::Owned, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        Self::put(Self::lend(owned), writer, cursor)
    }
}

/// `<T as Checked<…>>::Type` is `T`, unless the constant fails to compile. See the macros' `checked`.
#[doc(hidden)]
pub trait Checked<const ANY: bool> {
    type Type: ?Sized;
}

impl<T: ?Sized, const ANY: bool> Checked<ANY> for T {
    type Type = T;
}

/// A struct that heads a call. Declare one with `#[udi(control_block = NUMBER)]`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a control block",
    note = "an op's parameter named `cb` needs a struct marked `#[derive(Wire)] #[udi(control_block = NUMBER)]`"
)]
pub trait ControlBlock: Wire {
    /// The control block's group in its metalanguage.
    #[doc(alias = "meta_cb_num")]
    const NUMBER: u8;
    /// Each field's name and number of layout elements.
    #[doc(hidden)]
    const FIELDS: &'static [(&'static str, usize)];
}

/// The index of the layout element at which the field `name` starts.
#[doc(hidden)]
pub const fn element_of<C: ControlBlock>(name: &str) -> usize {
    let (mut field, mut element) = (0, 0);
    while field < C::FIELDS.len() {
        let (candidate, name) = (C::FIELDS[field].0.as_bytes(), name.as_bytes());
        let mut same = 0;
        while same < name.len() && same < candidate.len() && candidate[same] == name[same] {
            same += 1;
        }
        if same == name.len() && same == candidate.len() {
            return element;
        }
        element += C::FIELDS[field].1;
        field += 1;
    }
    panic!("`preserve` names a field that the control block does not have")
}
