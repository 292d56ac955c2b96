//! What can be wrong with a call.

use crate::layout::LayoutFault;

/// A frame that breaks the format, or values that cannot be made into one.
///
/// Each `at` is an offset in the frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum FrameError {
    #[error("the frame ends before its last field")]
    Truncated,
    #[error("the frame has format version {0}, and this program reads version 1")]
    Version(u8),
    #[error("unknown frame kind {0}")]
    UnknownKind(u8),
    #[error("unknown ops vector {0}")]
    UnknownVector(u8),
    #[error("unknown vec_idx {0}")]
    UnknownOp(u8),
    #[error("the op at vec_idx {0} does not travel as this kind of frame")]
    WrongKind(u8),
    #[error("the pointer at byte {at} is misaligned, out of order or outside the frame")]
    BadOffset { at: u32 },
    #[error("the length of the object at byte {at} does not fit the frame or its type")]
    BadLength { at: u32 },
    #[error("{value} is not a value of {name}")]
    BadEnum { name: &'static &'static str, value: i64 },
    #[error("the text at byte {at} is not UTF-8")]
    BadUtf8 { at: u32 },
    #[error("the field at byte {at} is null, and may not be")]
    Null { at: u32 },
    #[error("the handle at byte {at} is missing, used twice or of the wrong kind")]
    BadHandle { at: u32 },
    #[error("the number at byte {at} is too large for its type")]
    OutOfRange { at: u32 },
    #[error("the archive at byte {at} is malformed or nested too deeply")]
    BadArchive { at: u32 },
    #[error("an rkyv or serde value could not be serialised")]
    Unserialisable,
    #[error("bad layout of a driver-typed object: {0}")]
    BadDriverLayout(LayoutFault),
    #[error("a driver-typed object may hold only numbers and arrays")]
    DriverLayoutNotPlain,
    #[error("a chain holds 1 to 255 control blocks, and only a control block can be chained")]
    BadChain,
    #[error("a call carries at most 255 handles")]
    TooManyHandles,
    #[error("a slice with a one-byte count holds at most 255 items")]
    TooManyItems,
    #[error("a frame holds at most 512 MiB")]
    TooLarge,
    #[error("the frame is not aligned to 16 bytes in memory")]
    Misaligned,
    #[error("the value for byte {at} does not match its layout element")]
    WrongValue { at: u32 },
    #[error("the layout has {expected} elements, and {found} values were given")]
    WrongCount { expected: u32, found: u32 },
    #[error("a serde value nests more than {limit} deep")]
    TooDeep { limit: u32 },
    #[error("the receiver's {name} has no variant number {index}")]
    UnknownVariant { name: &'static str, index: u8 },
    #[error("the sender has added something else where the receiver has `{name}`")]
    OtherAddition { name: &'static str },
    #[error("the value is no valid {name}")]
    Rejected { name: &'static str },
    #[error("the call's lists would take more than 256 MiB and 16 times its length in memory")]
    TooMuchMemory,
}

impl FrameError {
    /// Whether an honest peer can cause it, by having other types. Only that call fails then.
    #[doc(hidden)]
    pub fn spares_the_channel(self) -> bool {
        matches!(
            self,
            Self::UnknownVariant { .. } | Self::OtherAddition { .. } | Self::Rejected { .. } | Self::TooMuchMemory
        )
    }
}
