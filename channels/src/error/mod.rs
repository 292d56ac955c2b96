//! Why a call or a channel failed.

#[allow(unsafe_code)]
mod call;
mod detail;

use std::io;
use std::sync::Arc;

use udi_core::frame::FrameError;
use udi_core::handshake::Mismatch;

pub use self::call::{CallError, Exception, NoError};

/// Why a call was not sent or not answered, or why a channel ended.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// There is no room now. Only the `try_` methods give this.
    #[error("the channel is full")]
    Full,
    /// The time ran out.
    #[error("timed out")]
    TimedOut,
    /// One of the two ends closed the channel in good order.
    #[error("the channel is closed")]
    Closed,
    /// The peer panicked, died, was cut off, or closed the channel because of an error.
    #[error("the peer is gone: {0}")]
    Terminated(Arc<str>),
    /// The peer has not started on the request, and will not: it is shutting down or full, or no connection
    /// to it could be made. So the request can be made again elsewhere.
    #[error("the peer is unavailable: {0}")]
    Unavailable(Arc<str>),
    /// The call or its answer, or a buffer in one, can never fit.
    #[error("{size} bytes is more than this channel's limit of {limit}")]
    TooLarge {
        /// The bytes needed.
        size: usize,
        /// The most that is allowed.
        limit: usize,
    },
    /// The peer does not have this op, or no longer takes calls.
    #[error("the peer does not support this op")]
    NotSupported,
    /// The handler dropped the request without answering it.
    #[error("the peer dropped the request without an answer")]
    Unanswered,
    /// The handler answered, but its answer could not be sent. One that is too large gives this only
    /// from a peer of the first release.
    #[error("the peer's answer could not be sent on this channel")]
    Undeliverable,
    /// The call or its answer holds what its receiver's types do not allow, as a variant of a later
    /// version or a value that a mapping refuses. The channel lives.
    #[error("a value could not be read: {0}")]
    Unreadable(Arc<str>),
    /// The request was given up after an abort.
    #[error("the request was aborted")]
    Aborted,
    /// A frame is malformed, or values could not be made into one.
    #[error("bad call: {0}")]
    Frame(#[from] FrameError),
    /// The peer broke a rule of the transport, or went over a limit.
    #[error("protocol error: {0}")]
    Protocol(&'static str),
    /// The two sides do not agree on the format or the metalanguage.
    #[error("{}{}", .0, detail::of(.0))]
    Mismatch(Arc<Mismatch>),
    /// This program asked for something that cannot be done.
    #[error("{0}")]
    Invalid(&'static str),
    /// The operating system reported an error.
    #[error("{0}")]
    Io(Arc<io::Error>),
}

impl Error {
    /// Whether the channel has ended at the other side or at this one, or is about to, so that no retry on it can work.
    pub fn is_disconnect(&self) -> bool {
        matches!(self, Self::Closed | Self::Terminated(_) | Self::Unavailable(_))
    }

    pub(crate) const REENTERED: Self = Self::Invalid("the channel is already in use further up this thread's stack");

    pub(crate) const INHERITED: Self =
        Self::Invalid("this was inherited through a fork, and belongs to the parent process");
    pub(crate) const HEAD_MOVED_BACK: Self = Self::Protocol("the ring's head has moved back");

    /// Why a channel ends for which its receiver has no place.
    pub(crate) fn beyond_channel_limit(limit: usize) -> Self {
        Self::terminated(format_args!(
            "the channel is beyond its receiver's limit of {limit} channels (`max_channels`)"
        ))
    }

    /// Likewise for a stream.
    pub(crate) fn beyond_stream_limit(limit: usize) -> Self {
        Self::terminated(format_args!("the stream is beyond its receiver's limit of {limit} streams (`max_streams`)"))
    }

    /// A mismatch whose text goes on with `detail`.
    pub(crate) fn mismatch(mismatch: Mismatch, detail: Option<String>) -> Self {
        let mismatch = Arc::new(mismatch);
        if let Some(detail) = detail {
            detail::attach(&mismatch, detail);
        }
        Self::Mismatch(mismatch)
    }

    pub(crate) fn terminated(cause: impl ToString) -> Self {
        Self::Terminated(cause.to_string().into())
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Io(Arc::new(error))
    }
}

impl From<Mismatch> for Error {
    fn from(mismatch: Mismatch) -> Self {
        Self::Mismatch(Arc::new(mismatch))
    }
}

/// The kind follows the cause. `get_ref` gives the error itself, unless it was the system's own.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        use io::ErrorKind as Kind;
        let kind = match &error {
            Error::Io(cause) => match cause.raw_os_error() {
                Some(code) => return Self::from_raw_os_error(code),
                None => cause.kind(),
            },
            Error::Full => Kind::WouldBlock,
            Error::TimedOut => Kind::TimedOut,
            Error::Closed => Kind::BrokenPipe,
            Error::Terminated(_) => Kind::ConnectionReset,
            Error::Unavailable(_) => Kind::ConnectionRefused,
            Error::TooLarge { .. } | Error::Invalid(_) => Kind::InvalidInput,
            Error::NotSupported => Kind::Unsupported,
            Error::Frame(_) | Error::Protocol(_) | Error::Mismatch(_) | Error::Unreadable(_) => Kind::InvalidData,
            // `Interrupted` would have the standard library's loops try again.
            Error::Unanswered | Error::Undeliverable | Error::Aborted => Kind::Other,
        };
        Self::new(kind, error)
    }
}
