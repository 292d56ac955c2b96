//! The receiving half of a stream, which is the one that travels.

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use futures_core::{FusedStream, Stream};
use udi_core::frame::{self, FrameError, Header, Keep, Kind, Size, Writer};
use udi_core::layout::{Code, Cursor, LayoutBuf};
use udi_core::wire::{Borrows, Label, Names, Wire};

use super::StreamSender;
use super::ops::{Fail, Finish, Item, NoException, StreamException, Tables, hash};
use crate::config::Config;
use crate::endpoint::{Detach, Direct, Endpoint, Frame, Inside, LANE_INDEX, LooseEnd, Nesting, Parcel};
use crate::error::Error;
use crate::protocol::Schema;
use crate::runtime::budget::Charge;
use crate::runtime::spin::{Spin, Waiter};
use crate::runtime::{block_until, count_blocking_call};
use crate::typed::ops::decode;
use crate::typed::outgoing::SPENT;
use crate::typed::{Op, misfit};

const FAILED_EARLIER: Error = Error::Invalid("this stream has already failed");

/// A stream of items of type `T`, as an op's argument or answer, or a field of one. Its sender may
/// end it with an error of type `E`.
///
/// Items arrive in order, and a sender that is ahead waits. Dropping this tells the sender at once.
/// It lives on after the call, and the channel, that carried it. It is a `futures` `Stream` too,
/// which gives a failure once and then ends.
///
/// ```
/// use udi_channels::{Local, Region, Streaming, async_trait, channel, metalanguage};
///
/// #[metalanguage]
/// pub trait Numbers {
///     fn squares(count: u64) -> Streaming<u64>;
///     fn sum(numbers: Streaming<u64>) -> Option<u64>;
/// }
///
/// struct Maths;
///
/// #[async_trait]
/// impl AsyncNumbersHandler for Maths {
///     async fn squares(this: Local<Self>, count: u64) -> Streaming<u64> {
///         let (mut sender, squares) = Streaming::channel();
///         this.spawn(async move {
///             for number in 0..count {
///                 let Ok(()) = sender.send(number * number).await else { return }; // the caller has left
///             }
///             let _ = sender.finish();
///         });
///         squares
///     }
///
///     async fn sum(_: Local<Self>, mut numbers: Streaming<u64>) -> Option<u64> {
///         let mut sum = 0;
///         while let Some(number) = numbers.recv().await.ok()? {
///             sum += number;
///         }
///         Some(sum)
///     }
/// }
///
/// let (client, server) = channel::<Numbers>();
/// Region::new(Maths).serve(server).spawn();
/// let squares = client.squares(4).wait()?;
/// assert_eq!(client.sum(squares).wait()?, Some(14));
/// # Ok::<(), udi_channels::Error>(())
/// ```
#[must_use = "dropping a stream tells its sender to stop"]
pub struct Streaming<T, E = NoException> {
    source: Source,
    /// Contravariant, so that a handler can return `Streaming<&str>` for `Streaming<&'static str>`.
    types: PhantomData<fn(T, E)>,
}

/// The part of a stream that does not depend on its types.
struct Source {
    end: LooseEnd,
    state: State,
    /// How many items have come since the ring was last empty.
    run: u32,
    /// Why the fast path could not read its item, until the slow one reports that.
    misread: Option<Box<Error>>,
    spin: Spin,
    charge: Charge,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Open,
    Finished,
    Failed,
}

/// What a frame of a stream was.
enum Found<E> {
    Item,
    Finish,
    Fail(E),
}

impl Source {
    /// If `end` is of another type it is closed, and the stream gives the cause.
    fn new(end: LooseEnd, schema: Schema) -> Self {
        end.endpoint().mark_as_stream();
        let _ = end.endpoint().bind_or_close(schema);
        Self { end, state: State::Open, run: 0, misread: None, spin: Spin::Unstarted, charge: Charge::Due }
    }

    fn conclude(&mut self, state: State) {
        self.state = state;
        self.end.endpoint().close_with(Error::Closed);
    }

    /// The channel has ended with `cause`. Goes on in its lane, if it has one.
    fn follow_lane(&mut self, cause: Error, schema: Schema) -> Result<(), Error> {
        let lane = matches!(cause, Error::Closed).then(|| self.end.endpoint().take_offer(LANE_INDEX));
        let Some(lane) = lane.flatten() else {
            self.conclude(State::Failed);
            return Err(cause);
        };
        self.end.endpoint().share_token_with(lane.endpoint());
        *self = Self::new(lane, schema);
        Ok(())
    }
}

impl<T: Wire, E: StreamException> Streaming<T, E> {
    /// Makes a stream. Keep the sender, and put the stream in a call or an answer.
    ///
    /// # Panics
    /// If there is no memory.
    pub fn channel() -> (StreamSender<T, E>, Self) {
        let ends = LooseEnd::pair_of(Tables::<T, E::Value>::sender(), Config::new());
        let (sender, receiver) = ends.expect("out of memory for a stream");
        (StreamSender::new(sender), Self::new(receiver))
    }

    fn new(end: LooseEnd) -> Self {
        Self { source: Source::new(end, Tables::<T, E::Value>::receiver()), types: PhantomData }
    }

    /// The next item, or `None` once the sender has finished.
    #[inline]
    pub fn recv(&mut self) -> NextItem<'_, T, E, impl FnOnce(T::View<'_>) -> T::Owned + use<T, E>> {
        self.read(|item: T::View<'_>| T::own(item))
    }

    /// As [`recv`](Self::recv), but lends the item to `reader` in its slot.
    #[inline]
    pub fn read<R, F: FnOnce(T::View<'_>) -> R>(&mut self, reader: F) -> NextItem<'_, T, E, F> {
        NextItem { stream: self, reader: Some(reader) }
    }

    /// Waits until the sender has finished, failed or gone. Items may still be unread, and only
    /// reading them tells which it was. It is cancel safe.
    ///
    /// From another process or machine the news comes behind the items, and those wait for this side to read
    /// once 64 KiB, or one end or descriptor, are unread.
    pub async fn closed(&self) {
        let mut channel = self.source.end.channel().clone();
        // The credit for the items that have been read may not have gone back yet.
        channel.endpoint().wake_feeder();
        while let Error::Closed = channel.closed().await {
            let has_last_frames = channel.endpoint().has_last_frames();
            match channel.endpoint().peek_lane() {
                Some(lane) => channel = lane,
                None if has_last_frames => return,
                // The wait above yields now and then.
                None => {}
            }
        }
    }

    /// Says whether `reader` has had an item.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn take_fast<R, F: FnOnce(T::View<'_>) -> R>(&mut self, waiter: Waiter, reader: &mut Reader<F, R>) -> bool {
        let Source { end, run, misread, .. } = &mut self.source;
        let endpoint = end.endpoint();
        // Only a closure that is an argument can have an attribute.
        let take = std::convert::identity(
            #[cfg_attr(not(debug_assertions), inline(always))]
            |frame: Frame<'_>| {
                if let Err(error) = reader.read::<T>(endpoint, frame) {
                    *misread = Some(error);
                }
            },
        );
        if const { T::LAYOUT.holds(Code::Buf) } {
            endpoint.item_with_handles(Item::<T>::HEADER, take);
        } else {
            endpoint.item_fast(Item::<T>::HEADER, run, waiter, take);
        }
        reader.output.is_some()
    }

    /// Ready once `reader` has had an item, or the stream has finished. Errors are boxed, and the item is kept
    /// apart from them, since the compiler would copy a `Result` of the two in odd pieces that stall.
    #[inline(never)]
    fn poll_slow<R, F: FnOnce(T::View<'_>) -> R>(
        &mut self,
        waker: &Waker,
        waiter: Waiter,
        reader: &mut Reader<F, R>,
    ) -> Poll<Result<(), Box<E::Error>>> {
        let Source { end, state, spin, run, misread, .. } = &mut self.source;
        if let Some(error) = misread.take() {
            return Poll::Ready(Err(self.after_error(*error)));
        }
        match state {
            State::Open => {}
            State::Finished => return Poll::Ready(Ok(())),
            State::Failed => return Poll::Ready(Err(Box::new(FAILED_EARLIER.into()))),
        }
        let endpoint = end.endpoint();
        endpoint.note_run(*run, waiter);
        let next = ready!(endpoint.poll_call(spin, waker, waiter, Detach::Lend));
        *run = (*run).max(1);
        Poll::Ready(match next.map(|parcel| Self::open(endpoint, parcel, reader)) {
            Ok(Ok(Found::Item)) => Ok(()),
            Ok(Ok(Found::Finish)) => {
                self.source.conclude(State::Finished);
                Ok(())
            }
            Ok(Ok(Found::Fail(error))) => {
                self.source.conclude(State::Failed);
                Err(Box::new(error))
            }
            Ok(Err(error)) => Err(self.after_error(*error)),
            Err(cause) => {
                let followed = self.source.follow_lane(cause, Tables::<T, E::Value>::receiver());
                followed.map_err(|cause| Box::new(cause.into()))?;
                waker.wake_by_ref();
                return Poll::Pending;
            }
        })
    }

    fn open<R, F: FnOnce(T::View<'_>) -> R>(
        endpoint: &Endpoint,
        mut parcel: Parcel<'_>,
        reader: &mut Reader<F, R>,
    ) -> Result<Found<E::Error>, Box<Error>> {
        let frame = parcel.frame();
        let is = |op: Header| misfit(frame.header, op).is_none();
        if is(Item::<T>::HEADER) {
            reader.read::<T>(endpoint, frame).map(|()| Found::Item)
        } else if is(Finish::HEADER) {
            Ok(Found::Finish)
        } else if is(Fail::<E::Value>::HEADER) {
            let mut reader = Reader { closure: Some(E::error), output: None };
            let unread = reader.read::<E::Value>(endpoint, frame).err();
            Ok(Found::Fail(reader.output.unwrap_or_else(|| unread.map_or(SPENT, |error| *error).into())))
        } else {
            let wrong = if frame.header.kind == Kind::OneWay { FrameError::UnknownOp } else { FrameError::WrongKind };
            Err(endpoint.fail(wrong(frame.header.vec_idx).into()).into())
        }
    }

    /// An item that is only unreadable fails alone.
    #[cold]
    fn after_error(&mut self, error: Error) -> Box<E::Error> {
        if !matches!(error, Error::Unreadable(_)) {
            self.source.conclude(State::Failed);
        }
        Box::new(error.into())
    }
}

/// A closure that takes one value, and then what it has made of that.
struct Reader<F, R> {
    closure: Option<F>,
    output: Option<R>,
}

impl<F, R> Reader<F, R> {
    /// Gives it the value in `frame`. A malformed one closes the channel.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn read<W: Wire>(&mut self, endpoint: &Endpoint, frame: Frame<'_>) -> Result<(), Box<Error>>
    where
        F: FnOnce(W::View<'_>) -> R,
    {
        let keep = Keep::default();
        let value = match decode::<W>(frame.bytes, frame.handles, &keep) {
            Ok(value) => value,
            Err(error) => return Err(unreadable(endpoint, frame.header, error, &keep)),
        };
        let _nesting = Nesting::enter(Inside::Closure, Direct::None);
        self.output = self.closure.take().map(|closure| closure(value));
        Ok(())
    }
}

#[cold]
#[inline(never)]
fn unreadable(endpoint: &Endpoint, header: Header, error: FrameError, keep: &Keep) -> Box<Error> {
    endpoint.unreadable_reply(header, error, keep).into()
}

/// The wait for a stream's next item, from [`Streaming::recv`] or [`Streaming::read`]. Await it, or
/// use one of its methods. It gives `None` only after the sender's `finish`.
///
/// # Errors
/// The sender's own, as [`CallError::Exception`](crate::CallError), if the stream has a type for
/// that. [`Error::Terminated`] if the sender was dropped, panicked or was cut off. The stream is then
/// over, but for [`Error::Unreadable`], which is about one item.
///
/// # Cancel safety
/// An item is taken only in the poll that gives it, so dropping this loses none.
#[must_use = "nothing is received until this is awaited, or `wait` is called"]
pub struct NextItem<'a, T, E, F> {
    stream: &'a mut Streaming<T, E>,
    reader: Option<F>,
}

impl<T: Wire, E: StreamException, R, F: FnOnce(T::View<'_>) -> R> NextItem<'_, T, E, F> {
    /// Blocks this thread until the item has come.
    ///
    /// # Errors
    /// See [`NextItem`].
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn wait(self) -> Result<Option<R>, E::Error> {
        self.block(None)
    }

    /// As [`wait`](Self::wait), for at most `limit`.
    ///
    /// # Errors
    /// [`Error::TimedOut`] after that. The stream goes on.
    pub fn wait_timeout(self, limit: Duration) -> Result<Option<R>, E::Error> {
        self.block(Some(limit))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn block(self, limit: Option<Duration>) -> Result<Option<R>, E::Error> {
        count_blocking_call();
        let mut reader = Reader { closure: self.reader, output: None };
        if reader.closure.is_none() {
            return Err(SPENT.into());
        }
        if !self.stream.take_fast(Waiter::Thread, &mut reader) {
            // It is moved, so that the fast path can keep it in registers.
            let mut moved = Reader { closure: reader.closure, output: None };
            let ended = block_until(limit, |waker| self.stream.poll_slow(waker, Waiter::Thread, &mut moved));
            ended.unwrap_or_else(|| Err(Box::new(Error::TimedOut.into()))).map_err(|error| *error)?;
            reader.output = moved.output;
        }
        Ok(reader.output)
    }
}

impl<T: Wire, E: StreamException, R, F: FnOnce(T::View<'_>) -> R> Future for NextItem<'_, T, E, F> {
    type Output = Result<Option<R>, E::Error>;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Self { stream, reader: closure } = self.get_mut();
        ready!(stream.source.charge.poll(cx.waker()));
        let mut reader = Reader { closure: closure.take(), output: None };
        if reader.closure.is_none() {
            return Poll::Ready(Err(SPENT.into()));
        }
        if !stream.take_fast(Waiter::Task, &mut reader) {
            let mut moved = Reader { closure: reader.closure, output: None };
            let Poll::Ready(ended) = stream.poll_slow(cx.waker(), Waiter::task(cx.waker()), &mut moved) else {
                *closure = moved.closure;
                return Poll::Pending;
            };
            if let Err(error) = ended {
                stream.source.charge = Charge::Due;
                return Poll::Ready(Err(*error));
            }
            reader.output = moved.output;
        }
        stream.source.charge = Charge::Due;
        stream.source.spin = Spin::Unstarted;
        Poll::Ready(Ok(reader.output))
    }
}

impl<T, E, F> Unpin for NextItem<'_, T, E, F> {}

impl<T: Wire, E: StreamException> Stream for Streaming<T, E> {
    type Item = Result<T::Owned, E::Error>;

    #[inline]
    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.is_terminated() {
            return Poll::Ready(None);
        }
        Pin::new(&mut self.get_mut().recv()).poll(cx).map(Result::transpose)
    }
}

impl<T: Wire, E: StreamException> FusedStream for Streaming<T, E> {
    fn is_terminated(&self) -> bool {
        self.source.state != State::Open
    }
}

impl<T: Wire + 'static, E: StreamException + 'static> Wire for Streaming<T, E> {
    type View<'a> = Self;
    type Owned = Self;
    const LAYOUT: LayoutBuf = LooseEnd::LAYOUT;
    const NULLABLE: bool = true;
    /// A region that drains has to know of it, and sees it only in a frame.
    const DIRECT: bool = false;

    fn own(view: Self) -> Self {
        view
    }

    fn restore<'a>(copy: Self::View<'_>, _borrows: &mut Borrows<'a>) -> Option<Self::View<'a>> {
        Some(copy)
    }

    fn measure(view: &Self, size: &mut Size) -> Result<(), FrameError> {
        LooseEnd::measure(&view.source.end, size)
    }

    fn put(view: Self, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        LooseEnd::put(view.source.end, writer, cursor)
    }

    fn get(reader: &mut frame::Reader<'_>, cursor: &mut Cursor) -> Result<Self, FrameError> {
        LooseEnd::get(reader, cursor).map(Self::new)
    }

    fn label(name: &str, labels: &mut Vec<Label>) {
        labels.push(Label { names: Names::Stream(hash(Tables::<T, E::Value>::receiver())), ..Label::new(name) });
    }
}

impl<T, E> fmt::Debug for Streaming<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Streaming").field(&self.source.end.channel().id()).field(&self.source.state).finish()
    }
}

impl<T, E, F> fmt::Debug for NextItem<'_, T, E, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("NextItem").field(&self.stream).finish()
    }
}
