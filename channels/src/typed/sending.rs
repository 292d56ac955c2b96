//! A one-way call.

use std::fmt;
use std::mem::ManuallyDrop;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use super::ops::{Op, View, is_light};
use super::outgoing::{Args, DEADLOCK, Facts, Fill, Fresh, Marshalled, NoFill, Outgoing, SPENT};
use crate::endpoint::{Channel, Departure, Endpoint, EndpointRef, IfFull, Packet, Payload, may_have_stood_aside};
use crate::error::Error;
use crate::protocol::Accepted;
use crate::runtime::block_until;
use crate::runtime::budget::{Charge, Leave};
use crate::runtime::spin::{Spin, Waiter};

/// A one-way call that has not been sent yet. Await it, or use one of its methods.
///
/// If the channel is full, the call takes its place in line when it is first polled. In a task that
/// has been busy it may yield once before it is sent.
///
/// # Errors
/// [`Error::Closed`] or [`Error::Terminated`] if the channel has ended, [`Error::TooLarge`] if the
/// call can never fit, [`Error::NotSupported`] if the peer lacks the op. Nothing was sent then,
/// and [`into_args`](Self::into_args) gives the arguments back.
///
/// # Cancel safety
/// If it is dropped before it is ready, nothing is sent, with one exception. A call that is waiting
/// in line must not hold up those made after it on the same end, so it goes out ahead of them
/// whether it is polled or not. One that has only yielded does so for a later call of its own task, and
/// may for a request or post on its thread. [`into_args`](Self::into_args) cancels it and tells which happened.
#[must_use = "nothing is sent until this is awaited, or `wait`, `try_send` or `post` is called"]
pub struct Sending<'a, O: Op, F = NoFill> {
    endpoint: &'a Endpoint,
    args: Args<'a, O::Args, F>,
    /// `Drop` sees to it. Drop code that is not inlined would put the whole call in memory.
    marshalled: ManuallyDrop<Option<Marshalled<'a>>>,
    /// Its tag while it waits in the endpoint's queue.
    queued: Option<u32>,
    charge: Charge,
    /// For a stream's item, its wait for room.
    spin: Spin,
}

impl<'a, O: Op<Args: 'static>, F: Fill> Sending<'a, O, F> {
    const FACTS: &'static Facts = &Facts::of::<O, F>();

    #[doc(hidden)]
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn new(channel: &'a Channel, args: View<'a, O>, fill: F) -> Self {
        let marshalled = ManuallyDrop::new(None);
        Self {
            endpoint: channel.endpoint(),
            args: Args::new(args, fill),
            marshalled,
            queued: None,
            charge: Charge::Due,
            spin: Spin::Unstarted,
        }
    }

    /// Sends the call if there is room now, and no earlier call waits for it.
    ///
    /// # Errors
    /// [`Error::Full`] otherwise; the call can be tried again. While another thread is in a `_with`
    /// closure on this end, there is room for [`max_in_flight`](crate::Config::max_in_flight) calls.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn try_send(&mut self) -> Result<(), Error> {
        self.send_now(IfFull::Refuse)
    }

    /// Sends the call without waiting, for use in a plain handler. If the ring is full, the call
    /// is copied to a queue that empties by itself and keeps the order.
    ///
    /// # Errors
    /// [`Error::Full`] once that queue holds [`max_in_flight`](crate::Config::max_in_flight) calls.
    #[inline]
    pub fn post(&mut self) -> Result<(), Error> {
        self.send_now(IfFull::Accept)
    }

    /// Blocks this thread until the call is sent.
    ///
    /// # Errors
    /// See [`Sending`].
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn wait(&mut self) -> Result<(), Error> {
        self.block(None)
    }

    /// As [`wait`](Self::wait), for at most `limit`.
    ///
    /// # Errors
    /// [`Error::TimedOut`] after that. Nothing was sent, and the call can be tried again.
    pub fn wait_timeout(&mut self, limit: Duration) -> Result<(), Error> {
        self.block(Some(limit))
    }

    /// The control block and arguments, unless they have been sent.
    pub fn into_args(mut self) -> Option<View<'a, O>> {
        if let Some(tag) = self.queued.take() {
            Marshalled::unpack(&mut self.marshalled, self.endpoint.withdraw(tag)?);
        }
        self.args.recover(self.marshalled.take())
    }

    /// The fast path, for the ops that have it inlined. Others get it in [`send_shared`].
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn send_inline(&mut self) -> Option<Result<(), Error>> {
        if const { !is_light::<O::Args>() } {
            return None;
        }
        if self.args.view.is_none() || Self::FACTS.is_near(self.endpoint) || may_have_stood_aside() {
            return None;
        }
        if Self::FACTS.is_traced() {
            return None;
        }
        self.endpoint.send_fast(O::HEADER, &mut Fresh { facts: Self::FACTS, args: &mut self.args })
    }

    /// Runs shared code on the call. That is moved out and back, so that a call which takes only
    /// the inlined path never has to be put in memory.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn erased<R>(&mut self, shared: impl FnOnce(&Endpoint, &mut Outgoing<'_, 'a>, &mut Option<u32>) -> R) -> R {
        if const { is_light::<O::Args>() } {
            std::hint::cold_path();
        }
        let mut args = self.args.take();
        let mut marshalled = self.marshalled.take();
        let mut queued = self.queued.take();
        let mut call = args.erase(Self::FACTS, &mut marshalled);
        if Self::FACTS.is_traced() {
            call.add_context(self.endpoint, None);
        }
        let output = shared(self.endpoint, &mut call, &mut queued);
        #[cfg_attr(not(feature = "tracing"), expect(clippy::drop_non_drop, reason = "only a span needs it"))]
        drop(call);
        self.args = args;
        self.marshalled = ManuallyDrop::new(marshalled);
        self.queued = queued;
        output
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn send_now(&mut self, if_full: IfFull) -> Result<(), Error> {
        match self.send_inline() {
            Some(sent) => sent,
            None => self.erased(|endpoint, call, queued| send_now(endpoint, call, queued.take(), if_full)),
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn block(&mut self, limit: Option<Duration>) -> Result<(), Error> {
        match self.send_inline() {
            Some(sent) => sent,
            None => self.erased(|endpoint, call, queued| block(endpoint, call, queued.take(), limit)),
        }
    }

    /// Sends the call, or leaves it in the queue with nothing borrowed.
    pub(super) fn send_or_leave_queued(mut self) -> Result<Option<Queued>, Error> {
        if let Some(sent) = self.send_inline() {
            return sent.map(|()| None);
        }
        let tag = self.erased(|endpoint, call, queued| match queued.take() {
            None => send_shared(endpoint, call, IfFull::Wait(Waiter::Task)),
            queued => Ok(queued),
        })?;
        Ok(tag.map(|tag| Queued { endpoint: self.endpoint.to_ref(), tag: Some(tag) }))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn poll_send(&mut self, waker: &Waker) -> Poll<Result<(), Error>> {
        if const { !O::HAS_HANDLER } {
            return self.poll_item(waker);
        }
        let leave = self.charge.pay_one_way(waker);
        if leave == Leave::GoOn
            && let Some(sent) = self.send_inline()
        {
            return Poll::Ready(sent);
        }
        self.erased(|endpoint, call, queued| poll_shared(endpoint, call, queued, waker, leave))
    }

    /// A stream's sender has one item at a time, so that can yield without losing its place.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn poll_item(&mut self, waker: &Waker) -> Poll<Result<(), Error>> {
        ready!(self.charge.poll(waker));
        if let Some(sent) = self.send_inline() {
            return Poll::Ready(sent);
        }
        let mut spin = self.spin;
        let sent = self.erased(|endpoint, call, queued| poll_item(endpoint, call, queued, waker, &mut spin));
        self.spin = spin;
        sent
    }
}

fn poll_item(
    endpoint: &Endpoint,
    call: &mut Outgoing<'_, '_>,
    queued: &mut Option<u32>,
    waker: &Waker,
    spin: &mut Spin,
) -> Poll<Result<(), Error>> {
    if queued.is_none() {
        match send_shared(endpoint, call, IfFull::Refuse) {
            Err(Error::Full) if endpoint.yields_for_room(spin, Waiter::task(waker)) => {
                waker.wake_by_ref();
                return Poll::Pending;
            }
            Err(Error::Full) => {}
            sent => {
                endpoint.note_room(spin);
                return Poll::Ready(sent.map(drop));
            }
        }
    }
    poll_shared(endpoint, call, queued, waker, Leave::GoOn)
}

/// Sends a call that nothing will follow, behind all that is queued and with no wait.
pub(super) fn send_last<O: Op<Args: 'static>>(endpoint: &Endpoint, args: View<'_, O>) -> Result<(), Error> {
    let mut args = Args::<O::Args, _>::new(args, NoFill);
    send_shared(endpoint, &mut args.erase(const { &Facts::of::<O, NoFill>() }, &mut None), IfFull::Force).map(drop)
}

fn send_now(
    endpoint: &Endpoint,
    call: &mut Outgoing<'_, '_>,
    queued: Option<u32>,
    if_full: IfFull,
) -> Result<(), Error> {
    if let Some(tag) = queued {
        let Some(packet) = endpoint.withdraw(tag) else { return Ok(()) };
        call.unpack(packet);
    }
    send_shared(endpoint, call, if_full).map(drop)
}

fn poll_shared(
    endpoint: &Endpoint,
    call: &mut Outgoing<'_, '_>,
    queued: &mut Option<u32>,
    waker: &Waker,
    leave: Leave,
) -> Poll<Result<(), Error>> {
    let facts = call.facts;
    if queued.is_none() {
        if leave != Leave::GoOn && !call.is_spent() {
            endpoint.line_up_aside();
            *queued = Some(match leave {
                Leave::StandAside => endpoint.stand_aside(facts.header, call, waker)?,
                _ => endpoint.line_up(facts.header, call)?,
            });
            waker.wake_by_ref();
            return Poll::Pending;
        }
        *queued = send_shared(endpoint, call, IfFull::Wait(Waiter::Task))?;
    }
    let could_go_direct = queued.is_some() && facts.is_near(endpoint) && endpoint.is_ring_drained();
    ready!(poll_queued(Waiter::Task, endpoint, queued, waker, &mut |packet| call.unpack(packet)))?;
    if could_go_direct {
        // While this call is in the ring no later one can go direct, and a busy sender would keep it so.
        endpoint.handle_own_call(facts.header.vec_idx);
    }
    Poll::Ready(Ok(()))
}

/// A call that waits in an endpoint's queue, whose arguments are not wanted back. Dropping it cancels the call.
pub(super) struct Queued {
    endpoint: EndpointRef,
    tag: Option<u32>,
}

impl Queued {
    pub(super) fn poll(&mut self, waker: &Waker) -> Poll<Result<(), Error>> {
        poll_queued(Waiter::Task, &self.endpoint, &mut self.tag, waker, &mut drop)
    }
}

impl Drop for Queued {
    fn drop(&mut self) {
        if let Some(tag) = self.tag {
            self.endpoint.withdraw(tag);
        }
    }
}

/// Gives the call's tag if it has to wait in the queue.
fn send_shared(endpoint: &Endpoint, call: &mut Outgoing<'_, '_>, if_full: IfFull) -> Result<Option<u32>, Error> {
    if call.is_spent() {
        return Err(SPENT);
    }
    endpoint.line_up_aside();
    if call.enter(endpoint) {
        return Ok(None);
    }
    let header = call.facts.header;
    if !call.facts.is_light
        && call.is_fresh()
        && let Some(sent) = endpoint.send_fast(header, call)
    {
        return sent.map(|()| None);
    }
    endpoint.send_work(header, call, Accepted::Post, if_full)
}

fn block(
    endpoint: &Endpoint,
    call: &mut Outgoing<'_, '_>,
    mut queued: Option<u32>,
    limit: Option<Duration>,
) -> Result<(), Error> {
    if queued.is_none() {
        queued = send_shared(endpoint, call, IfFull::Wait(Waiter::Thread))?;
    }
    queued.map_or(Ok(()), |tag| block_queued(endpoint, tag, limit, &mut |packet| call.unpack(packet)))
}

/// Blocks until the call `tag` has left the queue. It goes to `give_back` unless it was sent.
fn block_queued(
    endpoint: &Endpoint,
    tag: u32,
    limit: Option<Duration>,
    give_back: &mut dyn FnMut(Packet),
) -> Result<(), Error> {
    let mut queued = Some(tag);
    let outcome = block_until(limit, |waker| {
        let sent = poll_queued(Waiter::Thread, endpoint, &mut queued, waker, give_back);
        if sent.is_pending() && endpoint.help_peer() {
            waker.wake_by_ref();
        }
        sent
    });
    outcome.unwrap_or_else(|| give_up(endpoint, tag, Error::TimedOut, give_back))
}

/// Takes a call out of the queue because of `error`, unless it has just been sent.
fn give_up(endpoint: &Endpoint, tag: u32, error: Error, give_back: &mut dyn FnMut(Packet)) -> Result<(), Error> {
    let Some(packet) = endpoint.withdraw(tag) else { return Ok(()) };
    give_back(packet);
    Err(error)
}

/// Waits until the call in `queued`, if any, has left the queue. It goes to `give_back` unless it was sent.
fn poll_queued(
    waiter: Waiter,
    endpoint: &Endpoint,
    queued: &mut Option<u32>,
    waker: &Waker,
    give_back: &mut dyn FnMut(Packet),
) -> Poll<Result<(), Error>> {
    let Some(tag) = *queued else { return Poll::Ready(Ok(())) };
    let departure = endpoint.poll_departure(tag, waker);
    if departure.is_pending() && endpoint.would_deadlock(waker, waiter, endpoint.queue_awaits_an_answer()) {
        *queued = None;
        return Poll::Ready(give_up(endpoint, tag, DEADLOCK, give_back));
    }
    let departure = ready!(departure);
    *queued = None;
    Poll::Ready(match departure {
        Departure::Sent => Ok(()),
        Departure::Invited(packet) => send_invited(endpoint, packet, give_back),
        Departure::Unsent(packet) => {
            give_back(packet);
            Err(endpoint.cause())
        }
    })
}

fn send_invited(endpoint: &Endpoint, mut packet: Packet, give_back: &mut dyn FnMut(Packet)) -> Result<(), Error> {
    if let Err(error) = endpoint.send_work(packet.header(), &mut packet.frame(), Accepted::Other, IfFull::Force) {
        give_back(packet);
        return Err(error);
    }
    packet.recycle();
    Ok(())
}

impl<O: Op<Args: 'static>, F: Fill> Future for Sending<'_, O, F> {
    type Output = Result<(), Error>;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.get_mut().poll_send(cx.waker())
    }
}

impl<O: Op, F> Unpin for Sending<'_, O, F> {}

impl<O: Op, F> Drop for Sending<'_, O, F> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn drop(&mut self) {
        // One test and one call are few enough to be inlined even where a panic unwinds.
        if self.marshalled.is_some() {
            cancel(self.endpoint, self.queued, self.marshalled.take());
        }
    }
}

/// Ends a call that has been marshalled, as every queued one has.
#[cold]
#[inline(never)]
fn cancel(endpoint: &Endpoint, queued: Option<u32>, _marshalled: Option<Marshalled<'_>>) {
    if let Some(tag) = queued {
        endpoint.withdraw(tag);
    }
}

impl<O: Op, F> fmt::Debug for Sending<'_, O, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sending").field("vec_idx", &O::HEADER.vec_idx).finish_non_exhaustive()
    }
}
