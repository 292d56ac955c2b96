//! Streams to another process. A channel costs descriptors and a mapping, so streams share one.
//!
//! The first stream that is sent on a channel brings a *carrier* along: a further channel, in which
//! the frames of that stream and of all later ones travel, each tagged with its stream's number. At
//! both sides a task with no thread copies them from and to the streams' own rings.
//!
//! ```text
//! sender -> its ring -> Outbound -> carrier -> Inbound -> a ring -> receiver
//! sender ------------------------> lane --------------------------> receiver
//! ```
//!
//! Each stream has its own credit, so a stalled one stops no other. `Outbound` sends nothing of a
//! stream before the first grant, which shows that the call that names it has been read. A number is
//! used once, so either side forgets a stream at its first `Close`, and ignores what still comes.
//!
//! A busy stream gets a *lane*, a channel of its own with no copy in it. `Outbound` offers that,
//! and leaves it for the stream's sender only once the other side has said that it could take it.

mod inbound;
mod outbound;
mod table;

pub(super) use inbound::Inbound;
pub(super) use outbound::Outbound;
use udi_core::Abi;
use udi_core::frame::{Header, Kind};

use crate::endpoint::{Frame, Handle, LooseEnd, Packet, buffer_bytes};
use crate::error::Error;
use crate::protocol::{cause_of_close, close_reason};
use crate::ring::slot_len;

/// A stream's credit in bytes. New work may go while some is left.
const WINDOW: u32 = 64 << 10;
/// The most bytes of a cause, so that a `Close` fits the smallest ring.
const MAX_CAUSE: usize = 128 - Header::size(Abi::HOST);

const UNKNOWN: Error = Error::Protocol("a frame does not belong in a carrier of streams");

/// What a frame in a carrier is. All travel as one-way calls, with this in place of the `ops_num`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Message {
    /// An op of the stream.
    Op = 1,
    /// These three are the stream's own frames of those kinds.
    Spawn = 0x80,
    Hello,
    Close,
    /// Back: more credit, in the payload.
    Grant,
    /// Forth: the offer of a lane, which is the handle. Back: a [`Verdict`] on it, as the detail.
    Lane,
    /// Forth, in place of a `Close`: the stream goes on in its lane.
    Moved,
    /// Back: no stream after this one will be taken.
    Last,
}

/// What the receiving side says to a lane.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    /// It has no place for more channels, and may have waited a second for one.
    Unaffordable = 0,
    Taken = 1,
    /// The stream has been passed on. A lane would need a second place wherever it goes next.
    Useless = 2,
}

impl Message {
    fn of(frame: &Frame<'_>) -> Result<Self, Error> {
        let Frame { header, handles, .. } = frame;
        let all = [Self::Op, Self::Spawn, Self::Hello, Self::Close, Self::Grant, Self::Lane, Self::Moved, Self::Last];
        let found = all.into_iter().find(|message| *message as u8 == header.ops_num);
        let may_have_handles = matches!(found, Some(Self::Op | Self::Spawn | Self::Lane));
        found.filter(|_| header.kind == Kind::OneWay && (may_have_handles || handles.is_empty())).ok_or(UNKNOWN)
    }

    /// A frame of the stream `number`, as it travels.
    fn wrap(self, number: u32, frame: Frame<'_>) -> Packet {
        let header = Header::new(Kind::OneWay, self as u8, frame.header.vec_idx, number);
        let mut packet = Packet::of(frame);
        packet.relabel(header);
        packet
    }

    /// Undoes [`wrap`](Self::wrap), for a frame of this `kind`.
    fn unwrap(kind: Kind, frame: Frame<'_>) -> Packet {
        let ops_num = if kind.is_op() { Self::Op as u8 } else { 0 };
        let header = Header::new(kind, ops_num, frame.header.vec_idx, 0);
        let mut packet = Packet::of(frame);
        packet.relabel(header);
        packet
    }

    fn packet(self, number: u32, detail: u8, payload: &[u8]) -> Packet {
        let mut packet = Packet::control(Kind::OneWay, detail, number, payload);
        packet.relabel(Header::new(Kind::OneWay, self as u8, detail, number));
        packet
    }

    fn close(number: u32, cause: &Error) -> Packet {
        let (detail, text) = close_reason(cause, MAX_CAUSE);
        Self::Close.packet(number, detail, text.as_bytes())
    }
}

fn cause_in(close: &Frame<'_>) -> Error {
    cause_of_close(close.header.vec_idx, close.payload())
}

fn take_end(frame: &mut Frame<'_>) -> Result<LooseEnd, Error> {
    if let Some(Some(Handle::End(end))) = frame.handles.pop() { Ok(end) } else { Err(UNKNOWN) }
}

/// The credit that a frame takes, as it lies in the carrier. An end or a descriptor takes a whole window,
/// since it counts against the receiver's limits from when it arrives, and not from when it is read.
fn cost(frame: &Frame<'_>) -> i64 {
    let is_scarce = |handle: &&Option<Handle>| !matches!(handle, Some(Handle::Buf(_)));
    let scarce = frame.handles.iter().filter(is_scarce).count();
    size(frame) + scarce as i64 * i64::from(WINDOW)
}

fn size(frame: &Frame<'_>) -> i64 {
    (slot_len(frame.bytes.len(), frame.handles.len()) + buffer_bytes(frame.handles)) as i64
}
