//! The sending half of a stream.

use std::fmt;
use std::future::poll_fn;
use std::marker::PhantomData;
use std::pin::{Pin, pin};
use std::task::Poll;

use futures_core::Stream;
use udi_core::wire::{SelfContained, Wire};

use super::ops::{Fail, Finish, Item, NoException, StreamException, Tables};
use crate::endpoint::LooseEnd;
use crate::error::Error;
use crate::typed::sending::send_last;
use crate::typed::{NoFill, Op, Sending, View};

/// Sends the items of a [`Streaming`](crate::Streaming), from [`Streaming::channel`](crate::Streaming::channel).
///
/// End it with [`finish`](Self::finish) or [`fail`](Self::fail). If it is dropped instead, as by a
/// panic, the receiver gets the items so far and then [`Error::Terminated`].
pub struct StreamSender<T, E = NoException> {
    end: LooseEnd,
    types: PhantomData<fn(T, E)>,
}

impl<T, E> StreamSender<T, E> {
    pub(super) fn new(end: LooseEnd) -> Self {
        Self { end, types: PhantomData }
    }
}

impl<T: Wire + 'static, E: StreamException> StreamSender<T, E> {
    /// Sends one item, as a one-way call is sent: await it, or use one of its methods. It waits while
    /// the receiver is behind, and gives [`Error::Closed`] once that has been dropped.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn send<'a>(&'a mut self, item: T::View<'a>) -> Sending<'a, Item<T>> {
        if self.end.endpoint().has_lane() {
            self.move_to_lane();
        }
        Sending::new(self.end.channel(), item, NoFill)
    }

    #[cold]
    #[inline(never)]
    fn move_to_lane(&mut self) {
        let Some(lane) = self.end.endpoint().take_lane() else { return };
        // If this fails the lane is closed, and both halves learn why.
        let _ = lane.endpoint().bind_or_close(Tables::<T, E::Value>::sender());
        self.end = lane;
    }

    /// Sends all of `items`, and then finishes. It stops as soon as the receiver has gone.
    ///
    /// If it is cancelled, the stream fails as if its sender were dropped.
    ///
    /// # Errors
    /// As for [`send`](Self::send).
    pub async fn send_all(mut self, items: impl Stream<Item = T>) -> Result<(), Error>
    where
        T: SelfContained,
    {
        let mut items = pin!(items);
        while let Some(item) = self.next_of(items.as_mut()).await? {
            self.send(item).await?;
        }
        self.finish()
    }

    /// Gives an error if the receiver goes first.
    async fn next_of<S: Stream>(&self, mut items: Pin<&mut S>) -> Result<Option<S::Item>, Error> {
        let mut closed = pin!(self.closed());
        poll_fn(|cx| match items.as_mut().poll_next(cx) {
            Poll::Ready(next) => Poll::Ready(Ok(next)),
            Poll::Pending => closed.as_mut().poll(cx).map(Err),
        })
        .await
    }

    /// Ends the stream as complete, behind the items sent so far. It never waits, so they may not have left
    /// this process yet. One that is about to exit needs [`finish_and_wait`](Self::finish_and_wait).
    ///
    /// # Errors
    /// The receiver has gone.
    pub fn finish(self) -> Result<(), Error> {
        self.end_with::<Finish>(())
    }

    /// As [`finish`](Self::finish), and then waits until the receiver has read to the end or been dropped.
    ///
    /// If it is cancelled after its first poll, the stream is complete all the same.
    ///
    /// # Errors
    /// The receiver had gone before, or has been cut off since.
    pub async fn finish_and_wait(self) -> Result<(), Error> {
        send_last::<Finish>(self.end.endpoint(), ())?;
        match self.closed().await {
            Error::Closed => Ok(()),
            cause => Err(cause),
        }
    }

    fn end_with<O: Op<Args: 'static>>(self, args: View<'_, O>) -> Result<(), Error> {
        let sent = send_last::<O>(self.end.endpoint(), args);
        self.end.endpoint().close_with(sent.clone().err().unwrap_or(Error::Closed));
        sent
    }

    /// Waits until the receiver has been dropped or cut off, and gives the cause. It is cancel safe.
    pub async fn closed(&self) -> Error {
        self.end.channel().closed().await
    }

    /// Whether that has happened.
    pub fn is_closed(&self) -> bool {
        self.end.channel().is_closed()
    }
}

impl<T: Wire + 'static, E: Wire + 'static> StreamSender<T, E> {
    /// Ends the stream with `error`, which the receiver gets after the items sent so far. It never waits.
    ///
    /// # Errors
    /// The receiver has gone, or `error` cannot be sent. The stream fails all the same.
    pub fn fail(self, error: E::View<'_>) -> Result<(), Error> {
        self.end_with::<Fail<E>>(error)
    }

    /// As [`send_all`](Self::send_all), but [fails](Self::fail) the stream with the first error among `items`.
    ///
    /// # Errors
    /// As for [`send`](Self::send).
    pub async fn try_send_all(mut self, items: impl Stream<Item = Result<T, E>>) -> Result<(), Error>
    where
        T: SelfContained,
        E: SelfContained,
    {
        let mut items = pin!(items);
        while let Some(item) = self.next_of(items.as_mut()).await? {
            match item {
                Ok(item) => self.send(item).await?,
                Err(error) => return self.fail(error),
            }
        }
        self.finish()
    }
}

impl<T, E> Drop for StreamSender<T, E> {
    fn drop(&mut self) {
        abandon(&self.end);
    }
}

fn abandon(end: &LooseEnd) {
    if !end.endpoint().has_ended() {
        end.endpoint().close_with(Error::terminated(if std::thread::panicking() {
            "the stream's sender panicked"
        } else {
            "the stream's sender was dropped before `finish`"
        }));
    }
}

impl<T, E> fmt::Debug for StreamSender<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("StreamSender").field(&self.end.channel().id()).finish()
    }
}
