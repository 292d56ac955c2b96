//! Receiving calls by hand, without a region.

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use udi_core::frame::Kind;

use super::outgoing::SPENT;
use crate::port::{Frame, Step};
use crate::{Channel, Error, OpsVector, RequestId, runtime};

/// Runs a frame through its back-end stub, and gives the call to `handler`.
#[inline(always)]
pub(super) fn deliver<V: OpsVector, R>(
    channel: &Channel,
    frame: Frame<'_>,
    handler: impl FnOnce(V::Call<'_>) -> R,
) -> Result<Option<R>, Error> {
    let header = frame.header;
    if header.kind == Kind::Abort {
        return Ok(V::aborted(RequestId { channel: channel.id(), tag: header.tag }).map(handler));
    }
    match V::STUBS.get(usize::from(header.vec_idx)) {
        Some(Some(stub)) => Ok(Some(handler(stub(frame, channel)?))),
        _ => Ok(channel.port().unknown_op(header).map(|()| None)?),
    }
}

/// Delivers the calls that have arrived until `take` has had `limit`. Gives their number.
#[inline(always)]
fn drain(
    channel: &Channel,
    limit: usize,
    mut take: impl FnMut(Frame<'_>) -> Result<Option<()>, Error>,
) -> Result<usize, Error> {
    let mut rx = channel.port().read().ok_or(Error::REENTERED)?;
    let (mut taken, mut passed) = (0, 0);
    while taken < limit && passed < 4096 {
        match rx.next_call(&mut take) {
            Ok(Step::Taken(Some(()))) => taken += 1,
            Ok(Step::Taken(None) | Step::Other) => passed += 1,
            Err(error) if taken == 0 => return Err(error),
            // The channel remembers an error, and gives it the next time.
            Ok(Step::Empty) | Err(_) => break,
        }
    }
    Ok(taken)
}

/// The wait for one call, from [`End::recv`](crate::End::recv). Await it, or use one of its methods.
///
/// # Errors
/// Once the channel has ended and every earlier call is delivered, the cause. A malformed call
/// gives [`Error::Frame`] and closes the channel.
///
/// # Cancel safety
/// A call is taken only in the poll that runs the handler, so dropping this loses none.
#[must_use = "nothing is received until this is awaited, or `wait` or `try_recv` is called"]
pub struct Recv<'a, V, F> {
    channel: &'a Channel,
    handler: Option<F>,
    vector: PhantomData<fn() -> V>,
}

impl<'a, V: OpsVector, R, F: FnOnce(V::Call<'_>) -> R> Recv<'a, V, F> {
    #[inline(always)]
    pub(crate) fn new(channel: &'a Channel, handler: F) -> Self {
        Self { channel, handler: Some(handler), vector: PhantomData }
    }

    /// Handles a call if one has arrived.
    ///
    /// # Errors
    /// See [`Recv`].
    #[inline(always)]
    pub fn try_recv(mut self) -> Result<Option<R>, Error> {
        let mut output = None;
        drain(self.channel, 1, |frame| Ok(self.take(frame)?.map(|taken| output = Some(taken))))?;
        Ok(output)
    }

    /// Blocks this thread until a call has been handled.
    ///
    /// # Errors
    /// See [`Recv`].
    #[inline(always)]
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

    #[inline(always)]
    fn block(mut self, limit: Option<Duration>) -> Result<R, Error> {
        runtime::block_until(limit, |waker| self.poll_recv(waker)).unwrap_or(Err(Error::TimedOut))
    }

    #[inline(always)]
    fn take(&mut self, frame: Frame<'_>) -> Result<Option<R>, Error> {
        deliver::<V, _>(self.channel, frame, |call| self.handler.take().map(|handler| handler(call)))
            .map(Option::flatten)
    }

    #[inline(always)]
    fn poll_recv(&mut self, waker: &Waker) -> Poll<Result<R, Error>> {
        if self.handler.is_none() {
            return Poll::Ready(Err(SPENT));
        }
        self.channel.port().poll_call(waker, |frame| self.take(frame))
    }
}

impl<V: OpsVector, R, F: FnOnce(V::Call<'_>) -> R> Future for Recv<'_, V, F> {
    type Output = Result<R, Error>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.get_mut().poll_recv(cx.waker())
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
    vector: PhantomData<fn() -> V>,
}

impl<'a, V: OpsVector, F: FnMut(V::Call<'_>)> RecvBatch<'a, V, F> {
    #[inline(always)]
    pub(crate) fn new(channel: &'a Channel, limit: usize, handler: F) -> Self {
        Self { channel, limit, handler, vector: PhantomData }
    }

    /// Handles the calls that have arrived, which may be none.
    ///
    /// # Errors
    /// See [`Recv`].
    #[inline(always)]
    pub fn try_recv(mut self) -> Result<usize, Error> {
        self.drain(self.limit)
    }

    /// Blocks this thread until at least one call has been handled.
    ///
    /// # Errors
    /// See [`Recv`].
    #[inline(always)]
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

    #[inline(always)]
    fn block(mut self, limit: Option<Duration>) -> Result<usize, Error> {
        runtime::block_until(limit, |waker| self.poll_recv(waker)).unwrap_or(Err(Error::TimedOut))
    }

    #[inline(always)]
    fn drain(&mut self, limit: usize) -> Result<usize, Error> {
        drain(self.channel, limit, |frame| deliver::<V, _>(self.channel, frame, &mut self.handler))
    }

    #[inline(always)]
    fn poll_recv(&mut self, waker: &Waker) -> Poll<Result<usize, Error>> {
        let Some(more) = self.limit.checked_sub(1) else { return Poll::Ready(Ok(0)) };
        let first =
            self.channel.port().poll_call(waker, |frame| deliver::<V, _>(self.channel, frame, &mut self.handler));
        first.map_ok(|()| 1 + self.drain(more).unwrap_or(0))
    }
}

impl<V: OpsVector, F: FnMut(V::Call<'_>)> Future for RecvBatch<'_, V, F> {
    type Output = Result<usize, Error>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.get_mut().poll_recv(cx.waker())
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
