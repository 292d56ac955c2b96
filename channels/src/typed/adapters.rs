//! `Stream` and `Sink`.

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_core::{FusedStream, Stream};
use futures_sink::Sink;

use super::end::End;
use super::ops::{OpsVector, Received};
use super::recv::Awaiting;
use super::sending::{Queued, Sending};
use crate::endpoint::Channel;
use crate::error::Error;
use crate::runtime::budget::Charge;
use crate::runtime::spin::Waiter;

/// The calls to an end, from [`End::into_stream`]. It ends when the channel does, after an error
/// unless the close was orderly. It is cancel safe.
#[must_use = "a stream does nothing unless it is polled"]
pub struct CallStream<V: OpsVector, F> {
    end: Option<End<V>>,
    convert: F,
    awaiting: Awaiting,
}

impl<V: OpsVector, F> CallStream<V, F> {
    pub(crate) fn new(end: End<V>, convert: F) -> Self {
        Self { end: Some(end), convert, awaiting: Awaiting::default() }
    }
}

impl<V: OpsVector, T, F: FnMut(V::Call<'_>) -> T> Stream for CallStream<V, F> {
    type Item = Result<T, Error>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        let Some(channel) = this.end.as_ref().map(End::channel) else { return Poll::Ready(None) };
        let item = ready!(this.awaiting.poll::<V, _>(channel, cx.waker(), Waiter::task(cx.waker()), &mut this.convert));
        if item.is_err() {
            this.end = None;
        }
        Poll::Ready(Some(item).filter(|item| !matches!(item, Err(Error::Closed))))
    }
}

impl<V: OpsVector, T, F: FnMut(V::Call<'_>) -> T> FusedStream for CallStream<V, F> {
    fn is_terminated(&self) -> bool {
        self.end.is_none()
    }
}

impl<V: OpsVector, F> Unpin for CallStream<V, F> {}

/// A `Sink` that turns each item into a one-way call. It holds at most one item that is waiting
/// for room, and closing it closes the channel.
///
/// Requests need no adapter: map a stream to them, and `buffer_unordered` it.
///
/// ```
/// use futures::{SinkExt, StreamExt};
/// use udi_channels::{CallSink, channel, metalanguage, runtime::block_on};
///
/// #[metalanguage]
/// pub trait Log {
///     fn line(text: &str);
/// }
///
/// let (client, server) = channel::<Log>();
/// let mut sink = CallSink::new(client.sender(), |log, text: &String| log.line(text));
/// let mut lengths = server.into_stream(|LogCall::Line { text }| text.len());
/// block_on(sink.send("started".to_owned()))?;
/// assert_eq!(block_on(lengths.next()).transpose()?, Some(7));
/// # Ok::<(), udi_channels::Error>(())
/// ```
#[must_use = "a sink does nothing unless it is polled"]
pub struct CallSink<S: AsRef<Channel>, T, O, F> {
    sender: S,
    call: F,
    item: Option<T>,
    /// The last item's call, while that waits in the queue of the end that it was made on.
    queued: Option<Queued>,
    charge: Charge,
    op: PhantomData<fn() -> O>,
}

impl<S: AsRef<Channel>, T, O: Received, F: for<'a> FnMut(&'a S, &'a T) -> Sending<'a, O>> CallSink<S, T, O, F> {
    /// `call` makes the call for an item.
    pub fn new(sender: S, call: F) -> Self {
        Self { sender, call, item: None, queued: None, charge: Charge::Due, op: PhantomData }
    }
}

impl<S: AsRef<Channel>, T, O: Received, F: for<'a> FnMut(&'a S, &'a T) -> Sending<'a, O>> Sink<T>
    for CallSink<S, T, O, F>
{
    type Error = Error;

    fn poll_ready(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.poll_flush(cx)
    }

    fn start_send(self: Pin<&mut Self>, item: T) -> Result<(), Error> {
        let this = self.get_mut();
        if this.item.is_some() || this.queued.is_some() {
            return Err(Error::Full);
        }
        this.item = Some(item);
        Ok(())
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        let this = self.get_mut();
        if this.item.is_some() {
            ready!(this.charge.poll(cx.waker()));
            this.charge = Charge::Due;
        }
        if let Some(item) = this.item.take() {
            this.queued = (this.call)(&this.sender, &item).send_or_leave_queued()?;
        }
        let Some(queued) = &mut this.queued else { return Poll::Ready(Ok(())) };
        let sent = ready!(queued.poll(cx.waker()));
        this.queued = None;
        Poll::Ready(sent)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.as_mut().poll_flush(cx).map_ok(|()| self.sender.as_ref().endpoint().close_with(Error::Closed))
    }
}

impl<S: AsRef<Channel>, T, O, F> Unpin for CallSink<S, T, O, F> {}

impl<V: OpsVector, F> fmt::Debug for CallStream<V, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("CallStream").field(&self.end).finish()
    }
}

impl<S: AsRef<Channel>, T, O, F> fmt::Debug for CallSink<S, T, O, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("CallSink").field(self.sender.as_ref()).finish()
    }
}
