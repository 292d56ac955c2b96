//! The frame that ends a request without a reply.

use super::lifecycle::one_line;
use crate::error::Error;

/// Why a request gets no reply. It travels in place of the `vec_idx`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    Dropped = 0,
    NotSupported = 1,
    /// If it was too large, its size and the limit follow.
    Undeliverable = 2,
    Panicked = 3,
    /// The request's handles, or its answer's, could not cross.
    Short = 4,
    /// The request's arguments are no values of the receiver's types. The reason follows as text.
    Unreadable = 5,
    /// Its deadline has passed.
    Expired = 6,
    /// It has not been started. The reason follows as text.
    Unavailable = 7,
    /// It was passed on, and may have run. What became of the next peer follows as text.
    Lost = 8,
}

const SHORT: &str = "the handles of the call or of its answer could not cross: a process is short of descriptors or memory, or is at a limit on them";

impl Refusal {
    /// The refusal that gives a caller `error`, and what follows its header, in at most `room` bytes.
    pub(crate) fn of(error: &Error, room: usize) -> (Self, Vec<u8>) {
        let text = |text: &str| text.as_bytes()[..text.floor_char_boundary(room)].to_vec();
        match error {
            Error::NotSupported => (Self::NotSupported, Vec::new()),
            Error::TooLarge { .. } => (Self::Undeliverable, Self::sizes(error)),
            Error::TimedOut => (Self::Expired, Vec::new()),
            Error::Unavailable(why) => (Self::Unavailable, text(why)),
            Error::Terminated(why) => (Self::Lost, text(why)),
            _ => (Self::Lost, text(&error.to_string())),
        }
    }

    /// What follows the header of `Undeliverable`, for an answer that failed with `error`.
    pub(crate) fn sizes(error: &Error) -> Vec<u8> {
        let Error::TooLarge { size, limit } = *error else { return Vec::new() };
        [size, limit].map(|number| (number as u64).to_le_bytes()).concat()
    }

    /// The caller's error. `payload` is what follows the header.
    pub(crate) fn error(code: u8, payload: &[u8]) -> Error {
        let number = |bytes: &[u8; 8]| usize::try_from(u64::from_le_bytes(*bytes)).unwrap_or(usize::MAX);
        match code {
            1 => Error::NotSupported,
            2 => match payload.as_chunks().0 {
                [size, limit] => Error::TooLarge { size: number(size), limit: number(limit) },
                _ => Error::Undeliverable,
            },
            3 => Error::terminated("it panicked while it held the request"),
            4 => std::io::Error::new(std::io::ErrorKind::QuotaExceeded, SHORT).into(),
            5 => Error::Unreadable(one_line(payload).into()),
            6 => Error::TimedOut,
            7 => Error::Unavailable(one_line(payload).into()),
            8 => Error::terminated(one_line(payload)),
            _ => Error::Unanswered,
        }
    }
}
