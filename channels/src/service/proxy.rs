//! What lies between a reconnecting client's channel and its connections.
//!
//! The client sends on an ordinary channel, which never ends. This passes its frames to the latest
//! connection, and answers back, under the client's own tags. It keeps a copy of each request that
//! could be sent again. A server that drains still answers what it has started, so its connection is
//! kept beside the next one until it closes.

use std::collections::{HashMap, VecDeque};
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use udi_core::frame::{Header, Kind};

use crate::endpoint::{CallContext, Channel, Detach, Endpoint, Frame, Handle, IfFull, LooseEnd, Packet};
use crate::error::Error;
use crate::network::Link;
use crate::protocol::{Receiver, Refusal};
use crate::runtime::is_own;
use crate::runtime::spin::{Spin, Waiter};
use crate::runtime::waiters::Ticket;

/// How many frames go each way before other work gets a turn.
const BATCH: usize = 256;
/// How often an idempotent request is sent again after it may have run. It may be what kills the server.
const MOST_REPEATS: u8 = 3;

/// An end that is read frame by frame.
struct Side {
    end: LooseEnd,
    spin: Spin,
    /// Its place among those who wait for its queue to empty.
    ticket: Ticket,
}

/// One connection.
pub struct Upstream {
    side: Side,
    link: Option<Link>,
    /// Set once its server has refused a request because it is shutting down.
    refusal: Option<Refused>,
    /// Whether no answer has come since the last call went out.
    has_just_sent: bool,
}

struct Refused {
    /// That of the first such request. The server has started none that was made later.
    order: u64,
    cause: Error,
}

/// What is known of a call.
#[derive(Clone, Copy)]
struct Call {
    /// Its place among the client's calls.
    order: u64,
    repeats: u8,
}

struct Flight {
    call: Call,
    /// The id of its connection's end.
    connection: u64,
    copy: Option<Packet>,
}

pub(super) struct Proxy {
    client: Side,
    /// Whether the client has gone, and all that it sent has been read.
    has_read_all: bool,
    current: Option<Upstream>,
    /// Connections that take no more calls.
    retired: Vec<Upstream>,
    /// Links whose first channel has ended. Streams may be left on them.
    links: Vec<Link>,
    /// Calls that have been read and not sent, in the order made.
    waiting: VecDeque<(Call, Packet)>,
    flights: HashMap<u32, Flight>,
    next_order: u64,
    /// Why calls fail rather than wait.
    failure: Option<Error>,
    was_answered: bool,
}

impl Call {
    /// What its caller is told if it fails for `cause`. [`Error::Unavailable`] would say that it never ran.
    fn failure(self, cause: &Error) -> Error {
        match cause {
            Error::Unavailable(why) if self.repeats > 0 => {
                Error::terminated(format_args!("the request may have run, and cannot be repeated: {why}"))
            }
            cause => cause.clone(),
        }
    }
}

impl Side {
    fn new(end: LooseEnd) -> Self {
        end.endpoint().make_raw(Receiver::Forwarder);
        Self { end, spin: Spin::Unstarted, ticket: Ticket::default() }
    }

    fn endpoint(&self) -> &Endpoint {
        self.end.endpoint()
    }

    fn poll_frame(&mut self, waker: &Waker) -> Poll<Result<Packet, Error>> {
        let next = self.end.endpoint().poll_call(&mut self.spin, waker, Waiter::task(waker), Detach::Copy);
        next.map_ok(|mut parcel| Packet::of(parcel.frame()))
    }
}

impl Upstream {
    pub(super) fn new(end: LooseEnd, link: Option<Link>) -> Result<Self, Error> {
        if end.is_busy(0) {
            return Err(Error::Invalid("a new connection still has senders or unanswered requests"));
        }
        Ok(Self { side: Side::new(end), link, refusal: None, has_just_sent: false })
    }

    fn poll_link(&mut self, cx: &mut Context<'_>) {
        // Its channels give the cause if it fails.
        self.link.take_if(|link| Pin::new(link).poll(cx).is_ready());
    }
}

/// A second packet with the same request, if its handles allow that.
fn copy(request: &mut Packet, may_share_buffers: bool) -> Option<Packet> {
    let frame = request.frame();
    let envelope = frame.is_envelope().then(|| frame.handles.len() - 1);
    let clone = |(index, handle): (usize, &Option<Handle>)| match handle {
        Some(Handle::Context(context)) => Some(Some(Handle::Context(context.clone()))),
        // A handler that writes to a shared buffer has to copy it first.
        Some(Handle::Buf(buf)) if may_share_buffers || envelope == Some(index) => Some(Some(Handle::Buf(buf.clone()))),
        _ => None,
    };
    let mut handles = frame.handles.iter().enumerate().map(clone).collect::<Option<_>>()?;
    Some(Packet::of(Frame { handles: &mut handles, ..frame }))
}

impl Proxy {
    /// `end` is the peer of the client's.
    pub(super) fn new(end: LooseEnd) -> Self {
        Self {
            client: Side::new(end),
            has_read_all: false,
            current: None,
            retired: Vec::new(),
            links: Vec::new(),
            waiting: VecDeque::new(),
            flights: HashMap::new(),
            next_order: 0,
            failure: None,
            was_answered: false,
        }
    }

    pub(super) fn channel(&self) -> &Channel {
        self.client.end.channel()
    }

    pub(super) fn connect(&mut self, upstream: Upstream) {
        self.failure = None;
        self.was_answered = false;
        if let Some(client) = self.client.endpoint().peer() {
            client.take_limits_of(upstream.side.endpoint());
            client.set_outage(None);
        }
        self.current = Some(upstream);
    }

    /// Fails requests with `cause` until the next connection. One-way calls that count as sent are kept for that.
    pub(super) fn fail_calls(&mut self, cause: Error) {
        if let Some(client) = self.client.endpoint().peer() {
            client.set_outage(Some(cause.clone()));
        }
        self.failure = Some(cause);
    }

    pub(super) fn is_failing(&self) -> bool {
        self.failure.is_some()
    }

    pub(super) fn has_sent_all(&self) -> bool {
        self.has_read_all && self.waiting.is_empty()
    }

    /// Whether the last connection has brought a reply.
    pub(super) fn take_was_answered(&mut self) -> bool {
        std::mem::take(&mut self.was_answered)
    }

    /// Moves what can be moved. Gives the cause if the connection has just been lost.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Option<Error> {
        self.links.retain_mut(|link| Pin::new(link).poll(cx).is_pending());
        for mut upstream in std::mem::take(&mut self.retired) {
            match self.receive(&mut upstream, cx) {
                Ok(()) => self.retired.push(upstream),
                Err(cause) => self.lose(upstream, &cause, cx),
            }
        }
        let Some(mut upstream) = self.current.take() else {
            self.wait(cx.waker());
            return None;
        };
        self.send(&mut upstream, cx.waker());
        if let Err(cause) = self.receive(&mut upstream, cx) {
            self.lose(upstream, &cause, cx);
            return Some(cause);
        }
        let refusal = upstream.refusal.as_ref().map(|refusal| refusal.cause.clone());
        if refusal.is_some() {
            self.retired.push(upstream)
        } else {
            self.current = Some(upstream)
        }
        refusal
    }

    /// Closes every connection, and runs their links to the end.
    pub(super) async fn finish(mut self) {
        for upstream in self.current.take().into_iter().chain(self.retired.drain(..)) {
            self.links.extend(upstream.link);
        }
        poll_fn(|cx| {
            self.links.retain_mut(|link| Pin::new(link).poll(cx).is_pending());
            if self.links.is_empty() { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    /// Takes one of the client's frames, and says whether there was one.
    fn read_client(&mut self, current: Option<&Upstream>, waker: &Waker) -> bool {
        let packet = match self.client.poll_frame(waker) {
            Poll::Ready(Ok(packet)) => packet,
            Poll::Ready(Err(_)) => {
                self.has_read_all = true;
                return false;
            }
            Poll::Pending => return false,
        };
        match packet.header().kind {
            Kind::Abort => self.abort(packet, current),
            _ => {
                self.waiting.push_back((Call { order: self.next_order, repeats: 0 }, packet));
                self.next_order += 1;
            }
        }
        true
    }

    fn abort(&mut self, mut abort: Packet, current: Option<&Upstream>) {
        let tag = abort.header().tag;
        let is_aborted =
            |(_, packet): &(Call, Packet)| packet.header().kind == Kind::Request && packet.header().tag == tag;
        if let Some(at) = self.waiting.iter().position(is_aborted) {
            self.waiting.remove(at);
            self.client.endpoint().refuse(tag, Refusal::Dropped);
        } else if let Some(flight) = self.flights.get_mut(&tag) {
            flight.copy = None;
            let ends = current.into_iter().chain(&self.retired).map(|upstream| upstream.side.endpoint());
            for end in ends.filter(|end| end.id == flight.connection) {
                // If that has ended, so will the request.
                let _ = end.send_frame(abort.frame(), IfFull::Force);
            }
        }
    }

    /// With no connection, it reads as far as it has to: for aborts, and for the requests that must fail.
    fn wait(&mut self, waker: &Waker) {
        // Once calls fail, the client can add none.
        while (self.is_failing() || self.waiting.len() < BATCH) && self.read_client(None, waker) {}
        let Some(cause) = &self.failure else { return };
        let client = self.client.endpoint();
        let mut is_request = |(_, packet): &(Call, Packet)| packet.header().kind == Kind::Request;
        if self.waiting.iter().any(&mut is_request) {
            let (requests, others) = self.waiting.drain(..).partition::<VecDeque<_>, _>(is_request);
            self.waiting = others;
            requests.iter().for_each(|(call, request)| client.refuse_with(request.header().tag, &call.failure(cause)));
        }
    }

    /// Whether a server that drains has yet to refuse requests. They must go out again before any later call.
    fn awaits_refusals(&self) -> bool {
        self.retired.iter().any(|upstream| {
            let is_due = |flight: &Flight| {
                flight.connection == upstream.side.endpoint().id
                    && upstream.refusal.as_ref().is_some_and(|refusal| flight.call.order > refusal.order)
            };
            self.flights.values().any(is_due)
        })
    }

    fn send(&mut self, upstream: &mut Upstream, waker: &Waker) {
        if self.awaits_refusals() {
            return;
        }
        let channel = upstream.side.end.channel().clone();
        channel.batch(|| {
            for _ in 0..BATCH {
                if self.waiting.is_empty() {
                    if !self.read_client(Some(upstream), waker) {
                        return;
                    }
                } else if !channel.endpoint().is_flushed() {
                    channel.endpoint().await_flushed(&mut upstream.side.ticket, waker);
                    return self.look_for_aborts(upstream, waker);
                } else if self.send_first(channel.endpoint()) {
                    upstream.has_just_sent = true;
                    upstream.side.spin = Spin::Unstarted;
                } else {
                    return self.look_for_aborts(upstream, waker);
                }
            }
            waker.wake_by_ref();
        });
    }

    /// One may be what the server needs to make room.
    fn look_for_aborts(&mut self, upstream: &Upstream, waker: &Waker) {
        while self.waiting.len() < BATCH && self.read_client(Some(upstream), waker) {}
    }

    /// Says whether the first waiting call is out of the way. If not, an answer or the end of the connection will come.
    fn send_first(&mut self, upstream: &Endpoint) -> bool {
        let Some((call, mut packet)) = self.waiting.pop_front() else { return false };
        let header = packet.header();
        let is_request = header.kind == Kind::Request;
        let copy = is_request.then(|| copy(&mut packet, self.is_idempotent(header))).flatten();
        let sent = if CallContext::of(packet.handles()).is_some_and(CallContext::has_expired) {
            Err(Error::TimedOut)
        } else {
            upstream.send_frame(packet.frame(), IfFull::Force)
        };
        match sent {
            Ok(()) if is_request => {
                drop(self.flights.insert(header.tag, Flight { call, connection: upstream.id, copy }))
            }
            Ok(()) => {}
            Err(error) if matches!(error, Error::Full) || upstream.is_closed() => {
                self.waiting.push_front((call, packet));
                return false;
            }
            Err(error) if is_request => self.client.endpoint().refuse_with(header.tag, &error),
            Err(error) => {
                self.client.endpoint().peer().into_iter().for_each(|client| client.note_failure(error.clone()))
            }
        }
        packet.recycle();
        true
    }

    fn is_idempotent(&self, header: Header) -> bool {
        let op = self.client.endpoint().schema().and_then(|schema| schema.meta.op(header.ops_num, header.vec_idx).ok());
        op.is_some_and(|op| op.is_idempotent)
    }

    /// Passes answers on. Gives the cause once the connection has ended.
    fn receive(&mut self, upstream: &mut Upstream, cx: &mut Context<'_>) -> Result<(), Error> {
        upstream.poll_link(cx);
        let has_executor = !is_own(cx.waker());
        for _ in 0..BATCH {
            // tokio polls a task that wakes itself up to 61 times before it returns to `block_on`'s future,
            // which may be the caller. So after an answer, spinning waits for the next call.
            if self.flights.is_empty() || has_executor && !upstream.has_just_sent {
                upstream.side.spin = Spin::Over;
            }
            let Poll::Ready(packet) = upstream.side.poll_frame(cx.waker())? else { return Ok(()) };
            let header = packet.header();
            if matches!(header.kind, Kind::Reply | Kind::Refusal) {
                upstream.has_just_sent = false;
                self.answer(upstream, packet)?;
            } else {
                upstream.side.endpoint().turn_away(header.kind, header.tag);
            }
            if !self.waiting.is_empty() {
                // It may have freed a place.
                cx.waker().wake_by_ref();
            }
        }
        cx.waker().wake_by_ref();
        Ok(())
    }

    fn answer(&mut self, upstream: &mut Upstream, mut answer: Packet) -> Result<(), Error> {
        let Header { kind, vec_idx, tag, .. } = answer.header();
        let is_its_own = self.flights.get(&tag).is_some_and(|flight| flight.connection == upstream.side.endpoint().id);
        let flight = is_its_own.then(|| self.flights.remove(&tag)).flatten();
        let Flight { call, copy, .. } = flight.ok_or(Error::Protocol("an answer matches no request"))?;
        self.was_answered |= kind == Kind::Reply && upstream.refusal.is_none();
        if kind == Kind::Refusal && vec_idx == Refusal::Unavailable as u8 {
            let cause = Refusal::error(vec_idx, answer.frame().payload());
            match copy {
                Some(copy) => self.send_again(call, copy),
                None => self.client.endpoint().refuse_with(tag, &call.failure(&cause)),
            }
            upstream.refusal.get_or_insert(Refused { order: call.order, cause });
            return Ok(());
        }
        if let Err(error) = self.client.endpoint().send_frame(answer.frame(), IfFull::Force) {
            self.client.endpoint().refuse_with(tag, &error);
        }
        answer.recycle();
        copy.into_iter().for_each(Packet::recycle);
        Ok(())
    }

    fn send_again(&mut self, call: Call, request: Packet) {
        let at = self.waiting.partition_point(|(other, _)| other.order < call.order);
        self.waiting.insert(at, (call, request));
    }

    /// Ends or keeps each request of a connection that has ended.
    fn lose(&mut self, upstream: Upstream, cause: &Error, cx: &mut Context<'_>) {
        let end = upstream.side.endpoint();
        end.close_with(cause.clone());
        let lost = Vec::from_iter(self.flights.extract_if(|_, flight| flight.connection == end.id));
        for (tag, Flight { call, copy, .. }) in lost {
            match copy {
                Some(copy) if matches!(cause, Error::Unavailable(_)) => self.send_again(call, copy),
                Some(copy) if call.repeats < MOST_REPEATS && self.is_idempotent(copy.header()) => {
                    self.send_again(Call { repeats: call.repeats + 1, ..call }, copy);
                }
                _ => self.client.endpoint().refuse_with(tag, &call.failure(cause)),
            }
        }
        self.links.extend(upstream.link);
        cx.waker().wake_by_ref();
    }
}
