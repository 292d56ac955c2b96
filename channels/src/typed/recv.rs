//! Receiving calls by hand, without a region.

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use udi_core::frame::{Keep, Kind};

use super::ops::{OpsVector, misfit};
use super::outgoing::SPENT;
use crate::endpoint::{CallContext, Channel, Detach, Direct, Inside, Nesting, Parcel, RequestId};
use crate::error::Error;
use crate::runtime::block_until;
use crate::runtime::budget::Charge;
use crate::runtime::spin::{Spin, Waiter};

/// How many calls that have no handler one poll passes over.
const MOST_PASSED: usize = 256;

/// A call is handled in its slot, unless that could keep somebody's answer out of the ring.
fn detach<V: OpsVector>(channel: &Channel) -> Detach {
    // An `End` has two handles, and cannot make requests while it receives.
    if V::MAKES_REQUESTS && channel.handles() > 2 { Detach::Copy } else { Detach::Lend }
}

/// Runs a frame through its back-end stub, and gives the call to `handler`. Gives `None` if there
/// is no such call. A malformed one closes the channel.
fn deliver<V: OpsVector, R>(
    channel: &Channel,
    mut parcel: Parcel<'_>,
    handler: impl FnOnce(V::Call<'_>) -> R,
) -> Result<Option<R>, Error> {
    let frame = parcel.frame();
    let header = frame.header;
    let endpoint = channel.endpoint();
    let context = match CallContext::take_from(frame.handles).map(|context| endpoint.begin(header, context)) {
        Some(None) => return Ok(None),
        begun => begun.flatten(),
    };
    let keep = Keep::default();
    let call = match V::RECEIVERS.get(usize::from(header.vec_idx)) {
        _ if header.kind == Kind::Abort => Ok(V::aborted(RequestId { channel: channel.id(), tag: header.tag })),
        Some(Some(row)) => match misfit(header, row.header) {
            None => (row.receive)(frame.bytes, frame.handles, &keep, channel).map(Some),
            Some(error) => Err(error),
        },
        _ => endpoint.unknown_op(header).map(|()| None),
    };
    let call = call.or_else(|error| endpoint.unreadable_call(header, error, &keep).map(|()| None));
    let call = call.map_err(|error| endpoint.fail(error.into()))?;
    let _nesting = Nesting::enter(Inside::Closure, Direct::None);
    let Some(context) = context else { return Ok(call.map(handler)) };
    let mut work = call.map(|call| || handler(call));
    let mut output = None;
    context.enter(&mut || output = work.take().map(|work| work()));
    Ok(output)
}

/// Handles a call if one has arrived. `handler` runs at most once.
fn try_handle<V: OpsVector, R>(
    channel: &Channel,
    mut handler: impl FnMut(V::Call<'_>) -> R,
) -> Result<Option<R>, Error> {
    while let Some(parcel) = channel.endpoint().try_call(detach::<V>(channel))? {
        if let Some(output) = deliver::<V, _>(channel, parcel, &mut handler)? {
            return Ok(Some(output));
        }
    }
    Ok(None)
}

/// One wait for a call.
#[derive(Default)]
pub(super) struct Awaiting {
    spin: Spin,
    charge: Charge,
}

impl Awaiting {
    /// Waits for a call, and gives it to `handler`, which runs at most once.
    pub(super) fn poll<V: OpsVector, R>(
        &mut self,
        channel: &Channel,
        waker: &Waker,
        waiter: Waiter,
        mut handler: impl FnMut(V::Call<'_>) -> R,
    ) -> Poll<Result<R, Error>> {
        if waiter != Waiter::Thread {
            ready!(self.charge.poll(waker));
        }
        for _ in 0..MOST_PASSED {
            let parcel = ready!(channel.endpoint().poll_call(&mut self.spin, waker, waiter, detach::<V>(channel)))?;
            if let Some(output) = deliver::<V, _>(channel, parcel, &mut handler)? {
                self.charge = Charge::Due;
                return Poll::Ready(Ok(output));
            }
        }
        waker.wake_by_ref();
        Poll::Pending
    }
}

/// The wait for one call, from [`End::recv`](crate::End::recv). Await it, or use one of its methods.
///
/// # Errors
/// Once the channel has ended and every earlier call is delivered, the cause. A malformed call
/// gives [`Error::Frame`] and closes the channel. One that fails alone, as for a variant that this
/// side lacks, is passed over; see [`Channel::take_failure`].
///
/// # Cancel safety
/// A call is taken only in the poll that runs the handler, so dropping this loses none.
#[must_use = "nothing is received until this is awaited, or `wait` or `try_recv` is called"]
pub struct Recv<'a, V, F> {
    channel: &'a Channel,
    handler: Option<F>,
    awaiting: Awaiting,
    vector: PhantomData<fn() -> V>,
}

impl<'a, V: OpsVector, R, F: FnOnce(V::Call<'_>) -> R> Recv<'a, V, F> {
    pub(crate) fn new(channel: &'a Channel, handler: F) -> Self {
        Self { channel, handler: Some(handler), awaiting: Awaiting::default(), vector: PhantomData }
    }

    /// Handles a call if one has arrived.
    ///
    /// # Errors
    /// See [`Recv`].
    pub fn try_recv(mut self) -> Result<Option<R>, Error> {
        try_handle::<V, _>(self.channel, |call| self.handler.take().map(|handler| handler(call))).map(Option::flatten)
    }

    /// Blocks this thread until a call has been handled.
    ///
    /// # Errors
    /// See [`Recv`].
    pub fn wait(self) -> Result<R, Error> {
        self.block(None)
    }

    /// As [`wait`](Self::wait), for at most `limit`.
    ///
    /// # Errors
    /// [`Error::TimedOut`] after that.
    pub fn wait_timeout(self, limit: Duration) -> Result<R, Error> {
        self.block(Some(limit))
    }

    fn block(mut self, limit: Option<Duration>) -> Result<R, Error> {
        block_until(limit, |waker| self.poll_recv(waker, Waiter::Thread)).unwrap_or(Err(Error::TimedOut))
    }

    fn poll_recv(&mut self, waker: &Waker, waiter: Waiter) -> Poll<Result<R, Error>> {
        if self.handler.is_none() {
            return Poll::Ready(Err(SPENT));
        }
        let handle = |call: V::Call<'_>| self.handler.take().map(|handler| handler(call)).ok_or(SPENT);
        self.awaiting.poll::<V, _>(self.channel, waker, waiter, handle).map(Result::flatten)
    }
}

impl<V: OpsVector, R, F: FnOnce(V::Call<'_>) -> R> Future for Recv<'_, V, F> {
    type Output = Result<R, Error>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.get_mut().poll_recv(cx.waker(), Waiter::task(cx.waker()))
    }
}

impl<V, F> Unpin for Recv<'_, V, F> {}

/// The wait for some calls, from [`End::recv_batch`](crate::End::recv_batch). Its errors and cancel
/// safety are those of [`Recv`].
#[must_use = "nothing is received until this is awaited, or `wait` or `try_recv` is called"]
pub struct RecvBatch<'a, V, F> {
    channel: &'a Channel,
    limit: usize,
    handler: F,
    awaiting: Awaiting,
    vector: PhantomData<fn() -> V>,
}

impl<'a, V: OpsVector, F: FnMut(V::Call<'_>)> RecvBatch<'a, V, F> {
    pub(crate) fn new(channel: &'a Channel, limit: usize, handler: F) -> Self {
        Self { channel, limit, handler, awaiting: Awaiting::default(), vector: PhantomData }
    }

    /// Handles the calls that have arrived, which may be none.
    ///
    /// # Errors
    /// See [`Recv`].
    pub fn try_recv(mut self) -> Result<usize, Error> {
        self.drain(self.limit)
    }

    /// Blocks this thread until at least one call has been handled.
    ///
    /// # Errors
    /// See [`Recv`].
    pub fn wait(self) -> Result<usize, Error> {
        self.block(None)
    }

    /// As [`wait`](Self::wait), for at most `limit`.
    ///
    /// # Errors
    /// [`Error::TimedOut`] after that.
    pub fn wait_timeout(self, limit: Duration) -> Result<usize, Error> {
        self.block(Some(limit))
    }

    fn block(mut self, limit: Option<Duration>) -> Result<usize, Error> {
        block_until(limit, |waker| self.poll_recv(waker, Waiter::Thread)).unwrap_or(Err(Error::TimedOut))
    }

    /// Handles the calls that have arrived, up to `limit`. Gives their number.
    fn drain(&mut self, limit: usize) -> Result<usize, Error> {
        for handled in 0..limit {
            match try_handle::<V, _>(self.channel, &mut self.handler) {
                Ok(Some(())) => {}
                Err(error) if handled == 0 => return Err(error),
                // The channel remembers an error, and gives it the next time.
                Ok(None) | Err(_) => return Ok(handled),
            }
        }
        Ok(limit)
    }

    fn poll_recv(&mut self, waker: &Waker, waiter: Waiter) -> Poll<Result<usize, Error>> {
        let Some(more) = self.limit.checked_sub(1) else { return Poll::Ready(Ok(0)) };
        let first = self.awaiting.poll::<V, _>(self.channel, waker, waiter, &mut self.handler);
        first.map_ok(|()| 1 + self.drain(more).unwrap_or(0))
    }
}

impl<V: OpsVector, F: FnMut(V::Call<'_>)> Future for RecvBatch<'_, V, F> {
    type Output = Result<usize, Error>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.get_mut().poll_recv(cx.waker(), Waiter::task(cx.waker()))
    }
}

impl<V, F> Unpin for RecvBatch<'_, V, F> {}

impl<V, F> fmt::Debug for Recv<'_, V, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Recv").field(self.channel).finish()
    }
}

impl<V, F> fmt::Debug for RecvBatch<'_, V, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("RecvBatch").field(self.channel).finish()
    }
}
