//! UDI's status word.

use core::fmt;

/// The outcome of an op: a code in the low 16 bits and a log correlation number in the high 16.
///
/// Comparison looks at the code alone.
///
/// ```
/// use udi_core::Status;
/// assert_eq!(Status::BUSY.with_correlation(7), Status::BUSY);
/// assert!(Status::OK.into_result().is_ok());
/// ```
#[doc(alias = "udi_status_t")]
#[derive(Clone, Copy, Default, Eq)]
#[repr(transparent)]
pub struct Status(u32);

macro_rules! codes {
    ($($(#[$doc:meta])* $name:ident = $code:literal,)*) => {
        impl Status {
            $($(#[$doc])* pub const $name: Self = Self($code);)*

            const fn name(self) -> Option<&'static str> {
                match self.code() {
                    $($code => Some(stringify!($name)),)*
                    _ => None,
                }
            }
        }
    };
}

codes! {
    /// Success.
    OK = 0,
    /// The receiver does not offer this operation.
    NOT_SUPPORTED = 1,
    /// The request made no sense to the receiver.
    NOT_UNDERSTOOD = 2,
    /// The request is not allowed at this point of the protocol.
    INVALID_STATE = 3,
    /// The request names something that is not there.
    MISTAKEN_IDENTITY = 4,
    /// The request was given up at the sender's wish.
    ABORTED = 5,
    /// The operation took too long.
    TIMEOUT = 6,
    /// The device is occupied.
    BUSY = 7,
    /// Memory or another resource ran out.
    RESOURCE_UNAVAIL = 8,
    /// The hardware failed.
    HW_PROBLEM = 9,
    /// The device does not answer.
    NOT_RESPONDING = 10,
    /// Less data was moved than asked for.
    DATA_UNDERRUN = 11,
    /// There was more data than room.
    DATA_OVERRUN = 12,
    /// The data is damaged.
    DATA_ERROR = 13,
    /// A driver further down failed.
    PARENT_DRV_ERROR = 14,
    /// The binding was refused.
    CANNOT_BIND = 15,
    /// An exclusive binding was refused.
    CANNOT_BIND_EXCL = 16,
    /// The driver takes no further parent.
    TOO_MANY_PARENTS = 17,
    /// The parent is of the wrong kind.
    BAD_PARENT_TYPE = 18,
    /// The receiver died while it held the request.
    TERMINATED = 19,
    /// An attribute has the wrong type or value.
    ATTR_MISMATCH = 20,
}

impl Status {
    /// Takes a status word as it stands in a frame.
    pub const fn from_bits(bits: u32) -> Self {
        Self(bits)
    }

    /// A code of one metalanguage's own: `code` with bit `0x8000` set.
    pub const fn specific(code: u16) -> Self {
        Self(0x8000 | code as u32)
    }

    /// The whole word.
    pub const fn bits(self) -> u32 {
        self.0
    }

    /// The code, without the correlation number.
    pub const fn code(self) -> u16 {
        self.0 as u16
    }

    /// The number that ties this status to a log entry, or 0.
    pub const fn correlation(self) -> u16 {
        (self.0 >> 16) as u16
    }

    /// The same code with another correlation number.
    pub const fn with_correlation(self, correlation: u16) -> Self {
        Self((correlation as u32) << 16 | self.code() as u32)
    }

    /// Whether the code is [`OK`](Self::OK).
    pub const fn is_ok(self) -> bool {
        self.code() == 0
    }

    /// Makes the status usable with `?`.
    ///
    /// # Errors
    /// The status itself, unless it is [`OK`](Self::OK).
    pub const fn into_result(self) -> Result<(), Self> {
        if self.is_ok() { Ok(()) } else { Err(self) }
    }
}

impl PartialEq for Status {
    fn eq(&self, other: &Self) -> bool {
        self.code() == other.code()
    }
}

impl core::hash::Hash for Status {
    fn hash<H: core::hash::Hasher>(&self, state: &mut H) {
        self.code().hash(state);
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => f.write_str(name)?,
            None => write!(f, "status {:#06x}", self.code())?,
        }
        match self.correlation() {
            0 => Ok(()),
            number => write!(f, " (log entry {number})"),
        }
    }
}

impl fmt::Debug for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl core::error::Error for Status {}
