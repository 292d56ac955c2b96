//! The description of one handle, as it follows its frame in a shared ring.

use std::time::SystemTime;

use super::socket::MAX_BUNDLE;
use crate::endpoint::CONTEXT_LEN;
use crate::error::Error;
use crate::ring::LINE;

/// Where a buffer's bytes are in its block.
#[derive(Clone, Copy, Debug)]
pub(super) struct Span {
    pub(super) start: usize,
    pub(super) len: usize,
}

/// A block of a shared pool, on loan.
#[derive(Clone, Copy, Debug)]
pub(super) struct Loan {
    pub(super) lease: usize,
    pub(super) pool: usize,
    pub(super) offset: usize,
    pub(super) capacity: usize,
    pub(super) span: Span,
    /// The lender still reads the block, so it must not be written.
    pub(super) is_frozen: bool,
    /// For a pool that the borrower does not have yet, its length. Its memfd is on the socket,
    /// and then this many liveness `pipes`.
    pub(super) pool_len: usize,
    pub(super) pipes: usize,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct ChannelSize {
    pub(super) capacity: u32,
    pub(super) max_in_flight: u32,
    pub(super) area_len: usize,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Line {
    /// A buffer whose contents do not matter.
    Blank {
        len: usize,
    },
    Lent(Loan),
    /// A block goes back to its lender.
    Returned {
        lease: usize,
        span: Span,
    },
    /// A buffer whose contents are a write-sealed memfd on the socket.
    Sealed {
        len: usize,
    },
    /// A descriptor on the socket.
    Descriptor,
    /// A channel whose socket, memfd and any doorbells are on the socket.
    Channel(ChannelSize),
    /// A stream, by its number in the channel's carrier. A new carrier is on the socket, as a channel is.
    Stream {
        number: u32,
        new_carrier: Option<ChannelSize>,
    },
    /// A buffer whose contents are in the channel's area.
    Copied(Span),
    /// A call's context, and the [`wall_clock`] when it was written.
    Context {
        bytes: [u8; CONTEXT_LEN],
        written: u64,
    },
    /// A buffer or a descriptor that could not be sent, so that its call fails.
    Missing,
    /// A channel that could not be sent, and has ended.
    MissingChannel,
}

/// Microseconds by the one clock that all processes share, whatever their time namespaces. It tells
/// how long a call has been in the ring. If the clock is set meanwhile, only that call is misjudged.
pub(super) fn wall_clock() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_micros() as u64)
}

impl Line {
    /// Eight native 64-bit words. The first has the kind in its low byte.
    pub(super) fn write(self, line: &mut [u8; LINE]) {
        let words = match self {
            Self::Blank { len } => [1, 0, len, 0, 0, 0, 0, 0],
            Self::Lent(Loan { lease, pool, offset, capacity, span, is_frozen, pool_len, pipes }) => [
                2 | usize::from(is_frozen) << 8 | pipes << 16,
                span.start,
                span.len,
                lease,
                pool,
                offset,
                capacity,
                pool_len,
            ],
            Self::Returned { lease, span } => [3, span.start, span.len, lease, 0, 0, 0, 0],
            Self::Sealed { len } => [4, 0, len, 0, 0, 0, 0, 0],
            Self::Descriptor => [5, 0, 0, 0, 0, 0, 0, 0],
            Self::Channel(size) => [6, size.capacity as usize, size.max_in_flight as usize, size.area_len, 0, 0, 0, 0],
            Self::Copied(span) => [7, span.start, span.len, 0, 0, 0, 0, 0],
            Self::Stream { number, new_carrier: None } => [9, 0, 0, 0, number as usize, 0, 0, 0],
            Self::Stream { number, new_carrier: Some(size) } => {
                [9, size.capacity as usize, size.max_in_flight as usize, size.area_len, number as usize, 0, 0, 0]
            }
            Self::Context { .. } => [10, 0, 0, 0, 0, 0, 0, 0],
            Self::Missing => [8, 0, 0, 0, 0, 0, 0, 0],
            Self::MissingChannel => [8, 1, 0, 0, 0, 0, 0, 0],
        };
        line.copy_from_slice(words.map(|word| (word as u64).to_ne_bytes()).as_flattened());
        if let Self::Context { bytes, written } = self {
            line[8..16].copy_from_slice(&written.to_ne_bytes());
            line[16..][..CONTEXT_LEN].copy_from_slice(&bytes);
        }
    }

    pub(super) fn read(line: &[u8; LINE]) -> Result<Self, Error> {
        let word = |index: usize| usize::try_from(u64::from_ne_bytes(line.as_chunks().0[index])).unwrap_or(usize::MAX);
        let [kind, start, len, lease, pool, offset, capacity, pool_len] = std::array::from_fn(word);
        let (span, narrow) = (Span { start, len }, |word: usize| word.try_into().unwrap_or(u32::MAX));
        let size = ChannelSize { capacity: narrow(start), max_in_flight: narrow(len), area_len: lease };
        Ok(match kind & 0xff {
            1 => Self::Blank { len },
            2 => Self::Lent(Loan {
                lease,
                pool,
                offset,
                capacity,
                span,
                is_frozen: kind >> 8 & 1 != 0,
                pool_len,
                pipes: (kind >> 16).min(MAX_BUNDLE),
            }),
            3 => Self::Returned { lease, span },
            4 => Self::Sealed { len },
            5 => Self::Descriptor,
            6 => Self::Channel(size),
            7 => Self::Copied(span),
            8 if start == 0 => Self::Missing,
            8 => Self::MissingChannel,
            9 => Self::Stream { number: narrow(pool), new_carrier: (start != 0).then_some(size) },
            10 => Self::Context {
                bytes: std::array::from_fn(|index| line[16 + index]),
                written: u64::from_ne_bytes(line.as_chunks().0[1]),
            },
            _ => return Err(Error::Protocol("a handle is of no known kind")),
        })
    }

    /// The length of the buffer, if it is one.
    pub(super) fn buffer_len(self) -> usize {
        match self {
            Self::Blank { len } | Self::Sealed { len } => len,
            Self::Lent(Loan { span, .. }) | Self::Returned { span, .. } | Self::Copied(span) => span.len,
            _ => 0,
        }
    }
}

impl Span {
    pub(super) fn fits(self, capacity: usize) -> bool {
        self.start.checked_add(self.len).is_some_and(|end| end <= capacity)
    }
}
