//! The side of a carrier that sends items.

use std::time::{Duration, Instant};

use udi_core::frame::Kind;

use super::table::{Carried, Carrier, Entrance, Side, Table};
use super::{Message, UNKNOWN, Verdict, cause_in, cost, size};
use crate::endpoint::{Destination, Endpoint, Frame, Handle, LooseEnd, Monitor, Packet};
use crate::error::Error;
use crate::forward::{Appetite, Forwarder, Outlet, Pumped};
use crate::ring::slot_len;
use crate::sys::limits;

/// A stream is busy if it sends this many bytes within `BUSY_WITHIN`.
const BUSY_BYTES: i64 = 128 << 10;
const BUSY_WITHIN: Duration = Duration::from_millis(100);
/// How many of a carrier's streams may have a lane at once. Each keeps it to its end.
const MOST_LANES: usize = 4;
/// A lane's ring has to last its sender for as long as its receiver takes to wake, or they take turns to sleep.
const LANE_CAPACITY: usize = 256 << 10;

/// Takes the streams that are sent on one channel.
pub(in crate::process) struct Outbound {
    entrance: Entrance<Stream>,
    destination: Destination,
    latest: u32,
}

struct Sender {
    lanes: Vec<Monitor>,
    /// Whether the other side could not afford one.
    was_declined: bool,
    /// The number after which the other side takes no stream.
    last: u32,
}

#[derive(Default)]
struct Stream {
    /// `None` before the first grant.
    credit: Option<i64>,
    has_hello: bool,
    lane: Lane,
}

enum Lane {
    /// The stream has sent this many bytes since then.
    Unwanted {
        since: Instant,
        bytes: i64,
    },
    Offered(LooseEnd),
    /// It has been left for the stream's sender.
    Left,
    Declined,
}

impl Default for Lane {
    fn default() -> Self {
        Self::Unwanted { since: Instant::now(), bytes: 0 }
    }
}

impl Outbound {
    /// `destination` is what the other process takes.
    pub(in crate::process) fn start(carrier: LooseEnd, destination: Destination) -> Self {
        let entrance = Entrance::start(carrier, Sender { lanes: Vec::new(), was_declined: false, last: u32::MAX });
        Self { entrance, destination, latest: 0 }
    }

    pub(in crate::process) fn is_usable(&self) -> bool {
        self.latest < u32::MAX && !self.entrance.has_ended()
    }

    /// Gives the stream's number.
    pub(in crate::process) fn add(&mut self, end: LooseEnd) -> u32 {
        self.latest += 1;
        // One that cannot be forwarded has been closed with the cause, which a stand-in takes across.
        let forwarder = Forwarder::new(end, true).or_else(|cause| Forwarder::new(LooseEnd::ended(cause)?, false));
        if let Ok(mut forwarder) = forwarder {
            forwarder.limit_peer(self.destination, usize::MAX);
            self.entrance.add(self.latest, forwarder, Stream::default());
        }
        self.latest
    }
}

impl Sender {
    /// Offers a lane, if the stream is busy and one can be had.
    fn consider_lane(&mut self, number: u32, stream: &mut Carried<Stream>, carrier: &mut Carrier<'_>) {
        let Lane::Unwanted { since, bytes: BUSY_BYTES.. } = stream.state.lane else { return };
        stream.state.lane = Lane::default();
        self.lanes.retain(Monitor::__is_open);
        let is_wanted =
            since.elapsed() < BUSY_WITHIN && stream.forwarder.endpoint().peer().is_some_and(Endpoint::would_take_lane);
        if !is_wanted || self.was_declined || self.lanes.len() >= MOST_LANES || limits::uses_descriptors(3) {
            return;
        }
        let config = carrier.endpoint().config.capacity(LANE_CAPACITY);
        let Ok((near, far)) = carrier.endpoint().sibling_pair(config) else { return };
        let mut offer = Message::Lane.packet(number, 0, &[]);
        offer.handles_mut().push(Some(Handle::End(far)));
        offer.seal();
        if carrier.send(offer).is_ok() {
            self.lanes.push(near.channel().monitor());
            stream.state.lane = Lane::Offered(near);
        }
    }
}

impl Side for Sender {
    type Stream = Stream;

    fn receive(table: &mut Table<Self>, frame: Frame<'_>) -> Result<(), Error> {
        let number = frame.header.tag;
        match Message::of(&frame)? {
            Message::Close => table.remove(number, cause_in(&frame)),
            Message::Last if table.side.last == u32::MAX => {
                table.side.last = number;
                for (_, unread) in table.streams.iter().filter(|(other, _)| **other > number) {
                    unread.waker.wake_by_ref();
                }
            }
            Message::Grant => {
                let granted = u32::from_ne_bytes(*frame.payload().first_chunk().ok_or(UNKNOWN)?);
                let Some(stream) = table.find(number) else { return Ok(()) };
                stream.state.credit = Some(stream.state.credit.unwrap_or(0).saturating_add(granted.into()));
                stream.waker.wake_by_ref();
            }
            Message::Hello => {
                let Some(stream) = table.find(number) else { return Ok(()) };
                if std::mem::replace(&mut stream.state.has_hello, true) {
                    return Err(Error::Protocol("a stream has a second handshake"));
                }
                if let Err(cause) = stream.forwarder.pass(Message::unwrap(Kind::Hello, frame).frame()) {
                    stream.forwarder.endpoint().close_with(cause);
                    stream.waker.wake_by_ref();
                }
            }
            Message::Lane => {
                let is_taken = frame.header.vec_idx == Verdict::Taken as u8;
                table.side.was_declined |= frame.header.vec_idx == Verdict::Unaffordable as u8;
                let Some(stream) = table.find(number) else { return Ok(()) };
                let Lane::Offered(lane) = std::mem::replace(&mut stream.state.lane, Lane::Declined) else {
                    return Err(UNKNOWN);
                };
                if let Some(sender) = stream.forwarder.endpoint().peer().filter(|_| is_taken) {
                    stream.forwarder.endpoint().share_token_with(lane.endpoint());
                    sender.leave_lane(lane);
                    stream.state.lane = Lane::Left;
                }
            }
            _ => return Err(UNKNOWN),
        }
        Ok(())
    }

    fn turn(&mut self, number: u32, stream: &mut Carried<Stream>, carrier: &mut Carrier<'_>) -> Result<Pumped, Error> {
        if number > self.last {
            return Err(Error::Closed);
        }
        let Stream { credit: Some(credit), lane, .. } = &mut stream.state else { return Ok(Pumped::Armed) };
        let endpoint = stream.forwarder.endpoint();
        if *credit <= 0 && !endpoint.is_closed_here() {
            // The items stay in their ring, and the next grant brings another turn.
            return Ok(Pumped::Armed);
        }
        let mut items = Items { number, credit, carrier, bytes: 0 };
        let pumped = stream.forwarder.pump(&mut items, &stream.waker)?;
        if let Lane::Unwanted { bytes, .. } = lane {
            *bytes += items.bytes;
        }
        self.consider_lane(number, stream, carrier);
        Ok(pumped)
    }

    fn last_frame(number: u32, stream: &mut Carried<Stream>, cause: &Error) -> Packet {
        let sender = stream.forwarder.endpoint().peer().filter(|_| matches!(stream.state.lane, Lane::Left));
        let has_taken_lane = sender.is_some_and(|sender| sender.take_lane().is_none());
        if has_taken_lane && matches!(cause, Error::Closed) {
            Message::Moved.packet(number, 0, &[])
        } else {
            Message::close(number, cause)
        }
    }
}

/// One stream's way into the carrier.
struct Items<'a, 'c> {
    number: u32,
    credit: &'a mut i64,
    carrier: &'a mut Carrier<'c>,
    /// How many it has sent.
    bytes: i64,
}

impl Outlet for Items<'_, '_> {
    fn appetite(&mut self, from: &Endpoint) -> Appetite {
        let may_send = *self.credit > 0 && self.carrier.has_room();
        if may_send || from.is_closed_here() { Appetite::Everything } else { Appetite::Nothing }
    }

    fn take(&mut self, _from: &Endpoint, mut frame: Frame<'_>) -> Result<(), Error> {
        let message = match frame.header.kind {
            Kind::OneWay if frame.header.ops_num == Message::Op as u8 => Message::Op,
            Kind::Spawn => Message::Spawn,
            Kind::Hello => Message::Hello,
            _ => return Err(Error::Protocol("a frame does not belong in a stream")),
        };
        // Both sides must count the same cost, so the envelope is not left to the carrier.
        let slot = self.carrier.endpoint().config.capacity / 2;
        if message == Message::Op && slot_len(frame.bytes.len(), frame.handles.len()) > slot && !frame.is_envelope() {
            return self.send(message, Packet::envelope(frame.header, frame.bytes.len(), &mut frame)?.frame());
        }
        self.send(message, frame)
    }
}

impl Items<'_, '_> {
    fn send(&mut self, message: Message, frame: Frame<'_>) -> Result<(), Error> {
        if message != Message::Hello {
            *self.credit -= cost(&frame);
            self.bytes += size(&frame);
        }
        self.carrier.send(message.wrap(self.number, frame))
    }
}
