//! A request from its start to its answer, in code that all ops share.

use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

use udi_core::frame::{FrameError, Header, Keep, Kind};
use udi_core::layout::Code;
use udi_core::wire::Wire;

use super::direct::Entered;
use super::ops::{Op, Request, is_light, misfit};
use super::outgoing::{Arguments, DEADLOCK, Facts, Fill, Fresh, Marshalled, Outgoing, SPENT};
use crate::endpoint::{Answer, Channel, Endpoint, Expected, Frame, Handles, Opened, Packet, Parcel, Pending};
use crate::error::Error;
use crate::protocol::Refusal;
use crate::runtime::budget::Charge;
use crate::runtime::spin::Waiter;
use crate::runtime::{Sleep, block_until, count_blocking_call, sleep_until};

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
    /// Whether the op has its own copy of the fast path for that, and has tried it first.
    completion_is_light: bool,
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
            completion_is_light: is_light::<<O::Ack as Op>::Args>(),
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

/// `T` is the caller's own type if the completion is [light](super::ops::is_light).
pub(super) struct Taker<'r, T: ?Sized + 'r = dyn TakesReply + 'r> {
    pub(super) facts: &'static RequestFacts,
    pub(super) reply: &'r mut T,
    /// Whether it runs a user's closure, which must not run while the end's ring is being read.
    pub(super) is_users: bool,
}

/// How a wait has ended. The error is boxed so that success stays in a register.
pub(super) type Ended = Result<(), Box<Error>>;

/// Dropping it cancels the request.
pub(super) struct Exchange<'a> {
    pub(super) endpoint: &'a Endpoint,
    is_abortable: bool,
    state: State,
    charge: Charge,
    is_aborted: bool,
    /// Set if it has a deadline.
    timer: Option<Box<Sleep>>,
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

/// A request that has gone out, or else the tag that it has been given so far.
pub(super) type Started<'e> = Result<State, Option<Opened<'e>>>;

impl State {
    /// Writes the request straight into the ring, if it can.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn start_in_ring<'a, 'e, A>(endpoint: &'e Endpoint, mut call: Fresh<'_, A>) -> Started<'e>
    where
        A: Arguments<'a> + ?Sized,
    {
        let Some(opened) = endpoint.open() else { return Err(None) };
        match endpoint.send_fast(call.facts.tagged(opened.tag), &mut call) {
            Some(Ok(())) => Ok(Self::Pending(opened.keep())),
            Some(Err(error)) => Ok(Self::Failed(error.into())),
            None => Err(Some(opened)),
        }
    }

    /// Hands the request straight to its handler, if it can.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn start_near<'a, 'e, A>(endpoint: &'e Endpoint, call: Fresh<'_, A>) -> Started<'e>
    where
        A: Arguments<'a> + ?Sized,
    {
        let mut way = call.direct_way(endpoint);
        if let Some(way) = way.take_if(|way| way.returns_answer())
            && let Entered::Yes(answer) = call.args.enter(&way, None)
        {
            // With no answer, the handler has panicked or has closed the channel.
            return Ok(answer.map_or_else(|| Self::Failed(endpoint.cause().into()), Self::Answered));
        }
        let Some(opened) = endpoint.open() else { return Err(None) };
        match way.map(|way| call.args.enter(&way, Some(opened.tag))) {
            Some(Entered::Yes(_)) => Ok(Self::Pending(opened.keep())),
            _ => Err(Some(opened)),
        }
    }

    fn start<'e>(
        endpoint: &'e Endpoint,
        mut opened: Option<Opened<'e>>,
        has_tried: bool,
        call: &mut Outgoing<'_, '_>,
    ) -> Self {
        endpoint.line_up_aside();
        if let Some(fresh) = call.fresh().filter(|_| !has_tried) {
            let is_near = fresh.facts.is_near(endpoint);
            match if is_near { Self::start_near(endpoint, fresh) } else { Self::start_in_ring(endpoint, fresh) } {
                Ok(state) => return state,
                Err(unused) => opened = unused,
            }
        }
        let sent = endpoint.send_request(opened, call.facts.header, call);
        sent.map_or_else(|error| Self::Failed(error.into()), Self::Pending)
    }
}

impl<'a> Exchange<'a> {
    /// Makes the request.
    #[inline(never)]
    pub(super) fn start(channel: &'a Channel, facts: &'static RequestFacts, args: &mut dyn Arguments<'a>) -> Self {
        let endpoint = channel.endpoint();
        let mut marshalled = None;
        let mut call = Outgoing::new(&facts.sent, args, &mut marshalled);
        let mut deadline = None;
        if channel.may_need_context() {
            deadline = channel.deadline();
            call.add_context(endpoint, deadline);
        }
        let is_late = deadline.is_some_and(|deadline| Instant::now() >= deadline);
        let state = if is_late {
            State::Failed(Error::TimedOut.into())
        } else {
            State::start(endpoint, None, false, &mut call)
        };
        #[cfg_attr(not(feature = "tracing"), expect(clippy::drop_non_drop, reason = "only a span needs it"))]
        drop(call);
        let mut exchange = Self::new(endpoint, facts, state, marshalled);
        exchange.timer = deadline.map(|deadline| Box::new(sleep_until(deadline)));
        exchange
    }

    /// Likewise a light one with no context, which has tried the fast paths and may have `opened` its tag.
    #[inline(never)]
    pub(super) fn start_slow(
        endpoint: &'a Endpoint,
        facts: &'static RequestFacts,
        opened: Option<Opened<'a>>,
        args: &mut dyn Arguments<'a>,
    ) -> Self {
        let mut marshalled = None;
        let state = State::start(endpoint, opened, true, &mut Outgoing::new(&facts.sent, args, &mut marshalled));
        Self::new(endpoint, facts, state, marshalled)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn new(
        endpoint: &'a Endpoint,
        facts: &'static RequestFacts,
        state: State,
        marshalled: Option<Marshalled<'a>>,
    ) -> Self {
        let is_abortable = facts.is_abortable;
        Self { endpoint, is_abortable, state, charge: Charge::Due, is_aborted: false, timer: None, marshalled }
    }

    pub(super) fn is_done(&self) -> bool {
        matches!(self.state, State::Done)
    }

    pub(super) fn abort(&mut self) {
        if self.withdraw() {
            self.state = State::Failed(Error::Aborted.into());
        } else if let State::Pending(pending) = self.state
            && self.is_abortable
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
    pub(super) fn block(&mut self, limit: Option<Duration>, taker: &mut Taker<'_>) -> Ended {
        if !taker.facts.completion_is_light
            && let Some(taken) = self.wait_fast(taker)
        {
            return taken;
        }
        block_until(limit, |waker| self.poll_slow(waker, Waiter::Thread, taker))
            .unwrap_or_else(|| Err(Error::TimedOut.into()))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn wait_fast<T: TakesReply + ?Sized>(&mut self, taker: &mut Taker<'_, T>) -> Option<Ended> {
        count_blocking_call();
        self.answer_fast(Waiter::Thread, taker)
    }

    /// Ready once `taker` has had the reply.
    pub(super) fn poll(&mut self, waker: &Waker, taker: &mut Taker<'_>) -> Poll<Ended> {
        if !taker.facts.completion_is_light
            && let Some(taken) = self.poll_fast(waker, taker)
        {
            return taken;
        }
        self.poll_slow(waker, Waiter::task(waker), taker)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn poll_fast<T: TakesReply + ?Sized>(
        &mut self,
        waker: &Waker,
        taker: &mut Taker<'_, T>,
    ) -> Option<Poll<Ended>> {
        if let State::Pending(pending) = &mut self.state
            && self.endpoint.yields_first(pending)
        {
            waker.wake_by_ref();
            return Some(Poll::Pending);
        }
        if self.charge.poll(waker).is_pending() {
            return Some(Poll::Pending);
        }
        self.answer_fast(Waiter::Task, taker).map(Poll::Ready)
    }

    /// The fast paths: a direct call has been answered, or the completion is the next frame to come.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn answer_fast<T: TakesReply + ?Sized>(&mut self, waiter: Waiter, taker: &mut Taker<'_, T>) -> Option<Ended> {
        let endpoint = self.endpoint;
        let facts = taker.facts;
        let taken = match &mut self.state {
            State::Pending(pending) if !taker.is_users && !facts.completion_is_users => {
                let vec_idx = facts.completion.vec_idx;
                let expected = Expected { vec_idx, may_carry_handles: facts.completion_has_buffers };
                endpoint.answer_fast(
                    pending,
                    waiter,
                    expected,
                    #[cfg_attr(not(debug_assertions), inline(always))]
                    |frame| take(endpoint, frame, taker),
                )?
            }
            State::Answered(packet) if packet.header().kind == Kind::Reply => take(endpoint, packet.frame(), taker),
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
    fn poll_slow(&mut self, waker: &Waker, waiter: Waiter, taker: &mut Taker<'_>) -> Poll<Ended> {
        match self.poll_answer(waker, waiter, taker) {
            Poll::Pending if self.timer.is_some() => self.poll_deadline(waker),
            polled => polled,
        }
    }

    /// Gives the request up once its time has run out.
    fn poll_deadline(&mut self, waker: &Waker) -> Poll<Ended> {
        let (Some(timer), State::Pending(pending)) = (&mut self.timer, &self.state) else { return Poll::Pending };
        // Setting a timer can take a system call, and a spin is over sooner than one would fire.
        if pending.is_spinning() {
            return Poll::Pending;
        }
        ready!(Pin::new(&mut **timer).poll(&mut Context::from_waker(waker)));
        let tag = pending.tag;
        if !self.withdraw() {
            self.endpoint.abandon(tag, self.is_abortable && !self.is_aborted);
        }
        Poll::Ready(self.fail(Error::TimedOut))
    }

    fn poll_answer(&mut self, waker: &Waker, waiter: Waiter, taker: &mut Taker<'_>) -> Poll<Ended> {
        let endpoint = self.endpoint;
        for _ in 0..MOST_LOOKS {
            let State::Pending(pending) = &mut self.state else {
                return Poll::Ready(match std::mem::replace(&mut self.state, State::Done) {
                    State::Answered(packet) => self.open(packet.into(), taker),
                    State::Failed(error) => self.fail(*error),
                    _ => Err(SPENT.into()),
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
                Answer::Deadlock => Some(Err(DEADLOCK.into())),
            };
            if let Some(taken) = taken {
                return Poll::Ready(taken);
            }
        }
        waker.wake_by_ref();
        Poll::Pending
    }

    /// Reads an answer of any kind.
    fn open(&mut self, mut parcel: Parcel<'_>, taker: &mut Taker<'_>) -> Ended {
        self.state = State::Done;
        let frame = parcel.frame();
        if frame.header.kind == Kind::Refusal {
            return self.fail(Refusal::error(frame.header.vec_idx, frame.payload()));
        }
        take(self.endpoint, frame, taker)
    }

    #[cold]
    fn fail(&mut self, error: Error) -> Ended {
        self.state = State::Done;
        Err(if self.is_aborted && matches!(error, Error::Unanswered) { Error::Aborted } else { error }.into())
    }
}

/// Gives a reply to `taker`. A malformed one closes the channel.
#[cfg_attr(not(debug_assertions), inline(always))]
fn take<T: TakesReply + ?Sized>(endpoint: &Endpoint, frame: Frame<'_>, taker: &mut Taker<'_, T>) -> Ended {
    let facts = taker.facts;
    let header = frame.header;
    let is_exception = facts.exception.ops_num != 0 && header.vec_idx == facts.exception.vec_idx;
    let (reply, expected) =
        if is_exception { (Reply::Exception, facts.exception) } else { (Reply::Completion, facts.completion) };
    let keep = Keep::default();
    let taken = match misfit(header, expected) {
        None => taker.reply.take(reply, frame.bytes, frame.handles, &keep),
        Some(error) => Err(error),
    };
    taken.map_err(|error| endpoint.unreadable_reply(header, error, &keep).into())
}

impl Drop for Exchange<'_> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn drop(&mut self) {
        if let State::Pending(pending) = self.state {
            self.endpoint.abandon(pending.tag, self.is_abortable && !self.is_aborted);
        }
    }
}
