//! The side of a carrier that receives items.

use std::sync::Arc;

use udi_core::frame::Kind;

use super::table::{Carried, Carrier, Entrance, Side, Table};
use super::{Message, UNKNOWN, Verdict, WINDOW, cause_in, cost, take_end};
use crate::config::Config;
use crate::endpoint::{Endpoint, Frame, LANE_INDEX, LooseEnd, Packet};
use crate::error::Error;
use crate::forward::{Appetite, Forwarder, Outlet, Pumped};
use crate::process::terms::Peer;

/// Makes the streams that are received on one channel. Drop it once no more of that will be read.
pub(in crate::process) struct Inbound {
    entrance: Entrance<Stream>,
    peer: Arc<Peer>,
    latest: u32,
}

struct Receiver;

struct Stream {
    /// What the other side may still send.
    allowance: i64,
    /// Whether the stream's holder has given it a type. It gets no credit before that, so the peer
    /// can fill only those that the program has taken.
    is_taken: bool,
    has_hello: bool,
    /// Since the last grant.
    has_sent_handles: bool,
    lane: Option<LooseEnd>,
    /// Counts it against the peer's limit.
    _place: Arc<()>,
}

impl Inbound {
    pub(in crate::process) fn start(carrier: LooseEnd, peer: Arc<Peer>) -> Self {
        Self { entrance: Entrance::start(carrier, Receiver), peer, latest: 0 }
    }

    /// Gives the receiving end of the stream `number`.
    pub(in crate::process) fn add(&mut self, number: u32) -> Result<LooseEnd, Error> {
        if number <= self.latest {
            return Err(Error::Protocol("a stream's number has been used"));
        }
        self.latest = number;
        if !self.peer.may_send_stream() {
            let cause = Error::beyond_stream_limit(self.peer.options.max_streams);
            self.entrance.notify(Message::close(number, &cause));
            return LooseEnd::ended(cause);
        }
        let (end, far) = LooseEnd::pair(Config::new().wait(self.peer.options.config.wait))?;
        end.endpoint().mark_as_stream();
        far.endpoint().mark_as_stream();
        let place = self.peer.streams.clone();
        let stream = Stream {
            allowance: 0,
            is_taken: false,
            has_hello: false,
            has_sent_handles: false,
            lane: None,
            _place: place,
        };
        self.entrance.add(number, Forwarder::new(far, true)?, stream);
        Ok(end)
    }
}

impl Drop for Inbound {
    fn drop(&mut self) {
        self.entrance.notify(Message::Last.packet(self.latest, 0, &[]));
    }
}

/// Gives a frame to the stream's holder. If that cannot be done, only this stream ends.
fn deliver(stream: &mut Carried<Stream>, mut packet: Packet) {
    if let Err(cause) = stream.forwarder.pass(packet.frame()) {
        stream.forwarder.endpoint().close_with(cause);
        stream.waker.wake_by_ref();
    }
    packet.recycle();
}

/// Whether the stream's holder can take another window. If not, the stream gets a turn when it can.
fn has_room(stream: &mut Carried<Stream>) -> bool {
    // The ring would take hundreds of handles, and a stalled stream would use up what the peer may have here.
    if stream.state.has_sent_handles {
        stream.forwarder.endpoint().is_read_to_within(0, &stream.waker)
    } else {
        stream.forwarder.has_room(&stream.waker)
    }
}

impl Stream {
    /// The credit that is worth a frame, if any.
    fn due(&self) -> Option<u32> {
        let owed = u32::try_from(i64::from(WINDOW) - self.allowance).unwrap_or(u32::MAX);
        (self.is_taken && owed >= WINDOW / 2).then_some(owed)
    }
}

impl Side for Receiver {
    type Stream = Stream;

    fn receive(table: &mut Table<Self>, mut frame: Frame<'_>) -> Result<(), Error> {
        let number = frame.header.tag;
        let message = Message::of(&frame)?;
        let Some(stream) = table.find(number) else { return Ok(()) };
        match message {
            Message::Op | Message::Spawn => {
                if stream.state.allowance <= 0 {
                    return Err(Error::Protocol("the peer sends on a stream without credit"));
                }
                stream.state.allowance -= cost(&frame);
                stream.state.has_sent_handles |= !frame.handles.is_empty();
                deliver(
                    stream,
                    Message::unwrap(if message == Message::Op { Kind::OneWay } else { Kind::Spawn }, frame),
                );
                if stream.state.due().is_some() {
                    stream.waker.wake_by_ref();
                }
            }
            Message::Hello if !std::mem::replace(&mut stream.state.has_hello, true) => {
                deliver(stream, Message::unwrap(Kind::Hello, frame));
            }
            Message::Close => table.remove(number, cause_in(&frame)),
            Message::Lane if stream.state.lane.is_none() => {
                let lane = take_end(&mut frame)?;
                let verdict = if lane.channel().is_closed() {
                    Verdict::Unaffordable
                } else if stream.forwarder.endpoint().peer().is_some_and(Endpoint::would_take_lane) {
                    Verdict::Taken
                } else {
                    Verdict::Useless
                };
                stream.state.lane = (verdict == Verdict::Taken).then_some(lane);
                table.notices.push_back(Message::Lane.packet(number, verdict as u8, &[]));
            }
            Message::Moved => {
                let lane = stream.state.lane.take().ok_or(UNKNOWN)?;
                lane.endpoint().mark_as_stream();
                deliver(stream, Packet::spawn(LANE_INDEX, lane));
                table.remove(number, Error::Closed);
            }
            _ => return Err(UNKNOWN),
        }
        Ok(())
    }

    fn turn(&mut self, number: u32, stream: &mut Carried<Stream>, carrier: &mut Carrier<'_>) -> Result<Pumped, Error> {
        let mut back = Back { number, is_taken: &mut stream.state.is_taken, carrier };
        let pumped = stream.forwarder.pump(&mut back, &stream.waker)?;
        if let Some(owed) = stream.state.due()
            && has_room(stream)
        {
            stream.state.has_sent_handles = false;
            stream.state.allowance += i64::from(owed);
            carrier.send(Message::Grant.packet(number, 0, &owed.to_ne_bytes()))?;
        }
        Ok(pumped)
    }

    fn last_frame(number: u32, _stream: &mut Carried<Stream>, cause: &Error) -> Packet {
        Message::close(number, cause)
    }
}

/// The way back from a stream's holder, who has only a hello to send.
struct Back<'a, 'c> {
    number: u32,
    is_taken: &'a mut bool,
    carrier: &'a mut Carrier<'c>,
}

impl Outlet for Back<'_, '_> {
    fn appetite(&mut self, _from: &Endpoint) -> Appetite {
        Appetite::Everything
    }

    fn take(&mut self, _from: &Endpoint, frame: Frame<'_>) -> Result<(), Error> {
        if frame.header.kind != Kind::Hello || std::mem::replace(self.is_taken, true) {
            return Err(Error::Protocol("a stream's receiver sends more than its hello"));
        }
        self.carrier.send(Message::Hello.wrap(self.number, frame))
    }
}
