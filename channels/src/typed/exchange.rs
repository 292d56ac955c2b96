//! A request from its start to its answer, in code that all ops share.

use std::task::{Poll, Waker, ready};
use std::time::Duration;

use udi_core::frame::{FrameError, Header, Keep, Kind};
use udi_core::layout::Code;
use udi_core::wire::Wire;

use super::direct::Entered;
use super::ops::{Op, Request, misfit};
use super::outgoing::{DEADLOCK, Facts, Fill, Marshalled, Outgoing, SPENT};
use crate::endpoint::{Answer, Endpoint, Expected, Frame, Handles, Opened, Packet, Parcel, Pending};
use crate::error::Error;
use crate::protocol::Refusal;
use crate::runtime::budget::Charge;
use crate::runtime::spin::Waiter;
use crate::runtime::{block_until, count_blocking_call};

/// How often one poll looks again after frames have come that are not its answer.
const MOST_LOOKS: usize = 8;

/// What the shared code has to know of a request.
pub(super) struct RequestFacts {
    pub(super) sent: Facts,
    completion: Header,
    /// Its vector is 0 if there is none.
    exception: Header,
    is_abortable: bool,
    completion_has_buffers: bool,
    /// Whether reading the completion can run a user's code, as that of a mapping.
    completion_is_users: bool,
}

impl RequestFacts {
    pub(super) const fn of<O: Request, F: Fill>() -> Self {
        Self {
            sent: Facts::of::<O, F>(),
            completion: O::Ack::HEADER,
            exception: O::Nak::HEADER,
            is_abortable: O::ABORTABLE,
            completion_has_buffers: <O::Ack as Op>::Args::LAYOUT.holds(Code::Buf),
            completion_is_users: !<O::Ack as Op>::Args::DIRECT,
        }
    }
}

/// Which of its replies a request has got.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reply {
    Completion,
    Exception,
}

/// Takes a reply whose header has been checked, and keeps what it makes of that.
pub(super) trait TakesReply {
    fn take(&mut self, reply: Reply, frame: &[u8], handles: &mut Handles, keep: &Keep) -> Result<(), FrameError>;
}

pub(super) struct Taker<'r> {
    pub(super) reply: &'r mut dyn TakesReply,
    /// Whether it runs a user's closure, which must not run while the end's ring is being read.
    pub(super) is_users: bool,
}

/// Dropping it cancels the request.
pub(super) struct Exchange<'a> {
    pub(super) endpoint: &'a Endpoint,
    facts: &'static RequestFacts,
    state: State,
    charge: Charge,
    is_aborted: bool,
    pub(super) marshalled: Option<Marshalled<'a>>,
}

pub(super) enum State {
    /// It is queued or in flight.
    Pending(Pending),
    /// It went straight to a handler, which answered.
    Answered(Packet),
    /// It could not go out.
    Failed(Box<Error>),
    Done,
}

impl State {
    /// Makes the request.
    pub(super) fn start(endpoint: &Endpoint, call: &mut Outgoing<'_, '_>) -> Self {
        endpoint.line_up_aside();
        if call.facts.is_near(endpoint) {
            return Self::send_near(endpoint, call);
        }
        let Some(opened) = endpoint.open() else { return Self::send_slow(endpoint, None, call) };
        match endpoint.send_fast(call.facts.tagged(opened.tag), call) {
            Some(Ok(())) => Self::Pending(opened.keep()),
            Some(Err(error)) => Self::Failed(error.into()),
            None => Self::send_slow(endpoint, Some(opened), call),
        }
    }

    /// Hands the request straight to its handler, if it can.
    #[inline(never)]
    fn send_near(endpoint: &Endpoint, call: &mut Outgoing<'_, '_>) -> Self {
        let mut way = call.direct_way(endpoint);
        if let Some(way) = way.take_if(|way| way.returns_answer())
            && let Entered::Yes(answer) = call.enter(&way, None)
        {
            // With no answer, the handler has panicked or has closed the channel.
            return answer.map_or_else(|| Self::Failed(endpoint.cause().into()), Self::Answered);
        }
        let Some(opened) = endpoint.open() else { return Self::send_slow(endpoint, None, call) };
        match way.map(|way| call.enter(&way, Some(opened.tag))) {
            Some(Entered::Yes(_)) => Self::Pending(opened.keep()),
            _ => Self::send_slow(endpoint, Some(opened), call),
        }
    }

    #[inline(never)]
    fn send_slow(endpoint: &Endpoint, opened: Option<Opened<'_>>, call: &mut Outgoing<'_, '_>) -> Self {
        let sent = endpoint.send_request(opened, call.facts.header, call);
        sent.map_or_else(|error| Self::Failed(error.into()), Self::Pending)
    }
}

impl<'a> Exchange<'a> {
    #[inline]
    pub(super) fn new(
        endpoint: &'a Endpoint,
        facts: &'static RequestFacts,
        state: State,
        marshalled: Option<Marshalled<'a>>,
    ) -> Self {
        Self { endpoint, facts, state, charge: Charge::Due, is_aborted: false, marshalled }
    }

    pub(super) fn is_done(&self) -> bool {
        matches!(self.state, State::Done)
    }

    pub(super) fn abort(&mut self) {
        if self.withdraw() {
            self.state = State::Failed(Error::Aborted.into());
        } else if let State::Pending(pending) = self.state
            && self.facts.is_abortable
            && !std::mem::replace(&mut self.is_aborted, true)
        {
            self.endpoint.abort(pending.tag);
        }
    }

    /// Takes the request back if it is still queued, and says whether it was.
    pub(super) fn withdraw(&mut self) -> bool {
        let State::Pending(pending) = self.state else { return false };
        let Some(packet) = self.endpoint.withdraw(pending.tag) else { return false };
        self.state = State::Done;
        Marshalled::unpack(&mut self.marshalled, packet);
        true
    }

    /// Blocks until `taker` has had the reply.
    pub(super) fn block(&mut self, limit: Option<Duration>, taker: &mut Taker<'_>) -> Result<(), Error> {
        count_blocking_call();
        if let Some(taken) = self.answer_fast(Waiter::Thread, taker) {
            return taken;
        }
        block_until(limit, |waker| self.poll_slow(waker, Waiter::Thread, taker)).unwrap_or(Err(Error::TimedOut))
    }

    /// Ready once `taker` has had the reply.
    pub(super) fn poll(&mut self, waker: &Waker, taker: &mut Taker<'_>) -> Poll<Result<(), Error>> {
        if let State::Pending(pending) = &mut self.state
            && self.endpoint.yields_first(pending)
        {
            waker.wake_by_ref();
            return Poll::Pending;
        }
        ready!(self.charge.poll(waker));
        match self.answer_fast(Waiter::Task, taker) {
            Some(taken) => Poll::Ready(taken),
            None => self.poll_slow(waker, Waiter::task(waker), taker),
        }
    }

    /// The fast paths: a direct call has been answered, or the completion is the next frame to come.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn answer_fast(&mut self, waiter: Waiter, taker: &mut Taker<'_>) -> Option<Result<(), Error>> {
        let Self { endpoint, facts, .. } = *self;
        let taken = match &mut self.state {
            State::Pending(pending) if !taker.is_users && !facts.completion_is_users => {
                let vec_idx = facts.completion.vec_idx;
                let expected = Expected { vec_idx, may_carry_handles: facts.completion_has_buffers };
                endpoint.answer_fast(pending, waiter, expected, |frame| take(endpoint, facts, frame, taker))?
            }
            State::Answered(packet) if packet.header().kind == Kind::Reply => {
                take(endpoint, facts, packet.frame(), taker)
            }
            _ => return None,
        };
        match std::mem::replace(&mut self.state, State::Done) {
            State::Answered(packet) => packet.recycle(),
            // It holds nothing, and this spares the fast path the code that would drop it.
            pending => std::mem::forget(pending),
        }
        Some(taken)
    }

    #[inline(never)]
    fn poll_slow(&mut self, waker: &Waker, waiter: Waiter, taker: &mut Taker<'_>) -> Poll<Result<(), Error>> {
        let endpoint = self.endpoint;
        for _ in 0..MOST_LOOKS {
            let State::Pending(pending) = &mut self.state else {
                return Poll::Ready(match std::mem::replace(&mut self.state, State::Done) {
                    State::Answered(packet) => self.open(packet.into(), taker),
                    State::Failed(error) => self.fail(*error),
                    _ => Err(SPENT),
                });
            };
            let taken = match ready!(endpoint.poll_answer(pending, waker, waiter)) {
                Answer::InRing => self.answer_fast(waiter, taker),
                Answer::Arrived(parcel) => Some(self.open(parcel, taker)),
                Answer::Unsent(packet) => {
                    Marshalled::unpack(&mut self.marshalled, packet);
                    Some(self.fail(endpoint.cause()))
                }
                Answer::Lost => Some(self.fail(endpoint.cause())),
                Answer::Deadlock => Some(Err(DEADLOCK)),
            };
            if let Some(taken) = taken {
                return Poll::Ready(taken);
            }
        }
        waker.wake_by_ref();
        Poll::Pending
    }

    /// Reads an answer of any kind.
    fn open(&mut self, mut parcel: Parcel<'_>, taker: &mut Taker<'_>) -> Result<(), Error> {
        self.state = State::Done;
        let frame = parcel.frame();
        if frame.header.kind == Kind::Refusal {
            return self.fail(Refusal::error(frame.header.vec_idx, frame.payload()));
        }
        take(self.endpoint, self.facts, frame, taker)
    }

    #[cold]
    fn fail(&mut self, error: Error) -> Result<(), Error> {
        self.state = State::Done;
        Err(if self.is_aborted && matches!(error, Error::Unanswered) { Error::Aborted } else { error })
    }
}

/// Gives a reply to `taker`. A malformed one closes the channel.
#[cfg_attr(not(debug_assertions), inline(always))]
fn take(endpoint: &Endpoint, facts: &RequestFacts, frame: Frame<'_>, taker: &mut Taker<'_>) -> Result<(), Error> {
    let header = frame.header;
    let is_exception = facts.exception.ops_num != 0 && header.vec_idx == facts.exception.vec_idx;
    let (reply, expected) =
        if is_exception { (Reply::Exception, facts.exception) } else { (Reply::Completion, facts.completion) };
    let keep = Keep::default();
    let taken = match misfit(header, expected) {
        None => taker.reply.take(reply, frame.bytes, frame.handles, &keep),
        Some(error) => Err(error),
    };
    taken.map_err(|error| endpoint.unreadable_reply(header, error, &keep))
}

impl Drop for Exchange<'_> {
    #[inline]
    fn drop(&mut self) {
        if let State::Pending(pending) = self.state {
            self.endpoint.abandon(pending.tag, self.facts.is_abortable && !self.is_aborted);
        }
    }
}
