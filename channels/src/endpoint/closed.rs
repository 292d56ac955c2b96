//! Waiting for a channel to end, without reading it.

use std::future::poll_fn;
use std::task::{Poll, Waker, ready};

use super::{Channel, Endpoint};
use crate::error::Error;
use crate::runtime::budget::Charge;
use crate::runtime::waiters::Ticket;
use crate::sys::Wakers;

impl Channel {
    /// Waits until either end has closed or the peer has died, and gives the cause. Calls that came
    /// before that may still be unread. It is cancel safe.
    ///
    /// A process of the first release is seen to close only once it drops its end, or once this one is read.
    ///
    /// ```
    /// # use udi_channels::{Error, channel, metalanguage, runtime::block_on};
    /// # #[metalanguage] pub trait Log { fn line(text: &str); }
    /// let (client, server) = channel::<Log>();
    /// drop(server);
    /// assert!(matches!(block_on(client.channel().closed()), Error::Closed));
    /// ```
    pub async fn closed(&self) -> Error {
        let mut place = Place { endpoint: self.endpoint(), ticket: Ticket::default() };
        let mut charge = Charge::Due;
        poll_fn(|cx| {
            ready!(place.poll(cx.waker()));
            charge.poll(cx.waker())
        })
        .await;
        self.endpoint().cause()
    }
}

/// One future's place among those that wait.
struct Place<'a> {
    endpoint: &'a Endpoint,
    ticket: Ticket,
}

impl Place<'_> {
    fn poll(&mut self, waker: &Waker) -> Poll<()> {
        if self.endpoint.is_closed() {
            return Poll::Ready(());
        }
        let waker = waker.clone();
        let _earlier = self.endpoint.state.lock().close_waiters.join(&mut self.ticket, waker);
        let is_closed = self.endpoint.is_closed(); // weaken: closed-again
        if is_closed { Poll::Ready(()) } else { Poll::Pending }
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        if self.ticket.is_issued() && !self.endpoint.is_inherited() {
            let _waker = self.endpoint.state.lock().close_waiters.leave(&mut self.ticket);
        }
    }
}

impl Endpoint {
    /// Call it once [`is_closed`](Self::is_closed) holds.
    pub(super) fn wake_close_waiters(&self) {
        let mut wakers = Wakers::default();
        // A forked child must not wait for the lock.
        if !self.is_inherited() {
            wakers.extend(self.state.lock().close_waiters.drain());
        }
    }
}
