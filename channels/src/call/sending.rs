//! A one-way call.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use super::outgoing::{Fill, NoFill, Outgoing, SPENT};
use crate::ops::{Received, View};
use crate::port::Port;
use crate::sync::Ticket;
use crate::{Channel, Error, region};

/// A one-way call that has not been sent yet. Await it, or use one of its methods.
///
/// # Errors
/// [`Error::Closed`] or [`Error::Terminated`] if the channel has ended, [`Error::TooLarge`] if the
/// call can never fit, [`Error::NotSupported`] if the peer lacks the op. Nothing was sent then,
/// and [`into_args`](Self::into_args) gives the arguments back.
///
/// # Cancel safety
/// If it is dropped before it is ready, nothing is sent.
#[must_use = "nothing is sent until this is awaited, or `wait`, `try_send` or `post` is called"]
pub struct Sending<'a, O: Received, F = NoFill> {
    port: &'a Port,
    call: Outgoing<'a, O, F>,
    pub(super) ticket: Ticket,
}

impl<'a, O: Received, F: Fill> Sending<'a, O, F> {
    #[doc(hidden)]
    #[inline(always)]
    pub fn new(channel: &'a Channel, args: View<'a, O>, fill: F) -> Self {
        Self { port: channel.port(), call: Outgoing::new(args, fill), ticket: Ticket::default() }
    }

    /// Sends the call if there is room now.
    ///
    /// # Errors
    /// [`Error::Full`] if there is not; the call can be tried again.
    #[inline(always)]
    pub fn try_send(&mut self) -> Result<(), Error> {
        attempt(self.port, &mut self.call)
    }

    /// Sends the call without waiting, for use in a plain handler. If the ring is full, the call
    /// is copied to a queue that empties by itself and keeps the order.
    ///
    /// # Errors
    /// [`Error::Full`] once that queue holds [`max_in_flight`](crate::Config::max_in_flight) calls.
    #[inline]
    pub fn post(&mut self) -> Result<(), Error> {
        match self.try_send() {
            Err(Error::Full) => self.call.aside(|call| self.port.post(O::header(0), call)),
            result => result,
        }
    }

    /// Blocks this thread until the call is sent.
    ///
    /// # Errors
    /// See [`Sending`].
    #[inline(always)]
    pub fn wait(&mut self) -> Result<(), Error> {
        match self.try_send() {
            Err(Error::Full) => self.block(None),
            result => result,
        }
    }

    /// As [`wait`](Self::wait), for at most `limit`.
    ///
    /// # Errors
    /// [`Error::TimedOut`] after that; the call can be tried again.
    pub fn wait_timeout(&mut self, limit: Duration) -> Result<(), Error> {
        self.block(Some(limit))
    }

    #[inline(always)]
    fn block(&mut self, limit: Option<Duration>) -> Result<(), Error> {
        let port = self.port;
        port.leave_room_queue(&mut self.ticket);
        self.call.aside(|call| block(port, call, limit))
    }

    /// The control block and arguments, unless they have been sent.
    pub fn into_args(mut self) -> Option<View<'a, O>> {
        self.call.args.0.take()
    }

    #[inline(always)]
    pub(super) fn poll_send(&mut self, waker: &Waker) -> Poll<Result<(), Error>> {
        self.port.poll_room(&mut self.ticket, waker, || attempt(self.port, &mut self.call))
    }
}

#[inline(never)]
fn block<O: Received, F: Fill>(
    port: &Port,
    call: &mut Outgoing<'_, O, F>,
    limit: Option<Duration>,
) -> Result<(), Error> {
    let mut ticket = Ticket::default();
    let sent = region::block(port, limit, |waker| port.poll_room(&mut ticket, waker, || attempt(port, call)));
    port.leave_room_queue(&mut ticket);
    sent?
}

#[inline(always)]
fn attempt<O: Received, F: Fill>(port: &Port, call: &mut Outgoing<'_, O, F>) -> Result<(), Error> {
    if call.is_spent() {
        return Err(SPENT);
    }
    call.offer(port, 0)
}

impl<O: Received, F: Fill> Future for Sending<'_, O, F> {
    type Output = Result<(), Error>;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.get_mut().poll_send(cx.waker())
    }
}

impl<O: Received, F> Unpin for Sending<'_, O, F> {}

impl<O: Received, F> Drop for Sending<'_, O, F> {
    #[inline(always)]
    fn drop(&mut self) {
        self.port.leave_room_queue(&mut self.ticket);
    }
}

impl<O: Received, F> fmt::Debug for Sending<'_, O, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sending").field("vec_idx", &O::VEC_IDX).finish_non_exhaustive()
    }
}
