//! A request, and the wait for its answer.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use udi_core::frame::{FrameError, Kind};

use super::outgoing::{Fill, NoFill, Outgoing, SPENT};
use crate::ops::{Op, Request, View, decode};
use crate::port::{Frame, Look, Port, Refusal, Sleeper};
use crate::sync::Ticket;
use crate::{Channel, Error, region};

/// A request. Await it for its answer, or use one of its methods.
///
/// The request goes out as soon as it is made if there is room, and otherwise when it is awaited.
/// So making several and then awaiting them keeps them all in flight.
///
/// # Errors
/// The exception op, if the request has one, as [`CallError::Exception`](crate::CallError). Otherwise
/// an [`Error`] that says why there is no answer. A recoverable request whose peer has gone comes
/// back as its exception op, or else its completion, with [`Status::TERMINATED`](crate::Status).
///
/// # Cancel safety
/// If it is dropped before it has gone out, nothing is sent. If it is dropped later the handler
/// still runs, an abortable request is aborted, and the answer is dropped when it comes.
#[must_use = "dropping a request discards its answer, and cancels it if it has not gone out"]
pub struct Call<'a, O: Request, F = NoFill> {
    port: &'a Port,
    call: Outgoing<'a, O, F>,
    spare: Option<O::Spare<'a>>,
    state: State,
    is_aborted: bool,
    /// Why it could not go out.
    failure: Option<Box<Error>>,
    /// Places in the queues for an entry and for room.
    tickets: [Ticket; 2],
}

#[derive(Clone, Copy)]
enum State {
    Unsent,
    /// In flight, and not yet polled.
    Fresh(u32),
    Sent(u32),
    /// Finished, or failed before it went out.
    Done,
}

impl<'a, O: Request, F: Fill> Call<'a, O, F> {
    #[doc(hidden)]
    #[inline(always)]
    pub fn new(channel: &'a Channel, args: View<'a, O>, fill: F) -> Self {
        let (port, spare) = (&**channel.port(), O::spare(&args));
        let mut call = Outgoing::new(args, fill);
        let (state, failure) = match attempt(port, &mut call) {
            Ok(Some(tag)) => (State::Fresh(tag), None),
            Ok(None) | Err(Error::Full) => (State::Unsent, None),
            Err(error) => (State::Done, Some(error.into())),
        };
        Self { port, call, spare, state, is_aborted: false, failure, tickets: Default::default() }
    }

    /// Blocks this thread until the answer comes.
    ///
    /// # Errors
    /// See [`Call`]. In a handler of the region that would have to run, [`Error::Invalid`].
    #[inline(always)]
    pub fn wait(&mut self) -> Result<O::Output, O::Error> {
        self.block(None, &mut Some(O::output))
    }

    /// As [`wait`](Self::wait), for at most `limit`.
    ///
    /// # Errors
    /// [`Error::TimedOut`] after that. The call can be waited for again, or dropped to cancel it.
    pub fn wait_timeout(&mut self, limit: Duration) -> Result<O::Output, O::Error> {
        self.block(Some(limit), &mut Some(O::output))
    }

    /// Lends the completion to `reader` where it lies, instead of making an owned copy.
    ///
    /// `reader` gets the return value of a short-form op, and the control block and arguments of a
    /// long-form one. It holds up this end's other answers while it runs.
    #[inline(always)]
    pub fn read<R, G: FnOnce(View<'_, O::Ack>) -> R>(self, reader: G) -> Read<'a, O, F, G> {
        Read { call: self, reader: Some(reader) }
    }

    /// Asks the peer to give up an abortable request, and goes on waiting for its answer: the real
    /// one, or one that says it was aborted. A request that has not gone out fails at once with
    /// [`Error::Aborted`].
    #[doc(alias = "udi_channel_op_abort")]
    pub fn abort(&mut self) {
        match self.state {
            State::Unsent => (self.state, self.failure) = (State::Done, Some(Error::Aborted.into())),
            State::Fresh(tag) | State::Sent(tag) if O::ABORTABLE && !self.is_aborted => self.port.abort(tag),
            _ => return,
        }
        self.is_aborted = true;
    }

    /// The control block and arguments, unless they have been sent.
    pub fn into_args(mut self) -> Option<View<'a, O>> {
        self.call.args.0.take()
    }

    #[inline(always)]
    fn block<R>(
        &mut self,
        limit: Option<Duration>,
        reader: &mut Option<impl FnOnce(View<'_, O::Ack>) -> R>,
    ) -> Result<R, O::Error> {
        match self.look(reader) {
            Look::Found(answer) => answer,
            look => self.block_generally(limit, matches!(look, Look::Other), reader),
        }
    }

    #[inline(never)]
    fn block_generally<R>(
        &mut self,
        limit: Option<Duration>,
        mut may_spin: bool,
        reader: &mut Option<impl FnOnce(View<'_, O::Ack>) -> R>,
    ) -> Result<R, O::Error> {
        region::block(self.port, limit, |waker| {
            self.poll_generally(waker, Sleeper::Thread, std::mem::replace(&mut may_spin, true), reader)
        })?
    }

    #[inline(always)]
    fn poll_with<R>(
        &mut self,
        waker: &Waker,
        reader: &mut Option<impl FnOnce(View<'_, O::Ack>) -> R>,
    ) -> Poll<Result<R, O::Error>> {
        if let State::Fresh(tag) = self.state
            && self.port.should_yield(tag)
        {
            self.state = State::Sent(tag);
            waker.wake_by_ref();
            return Poll::Pending;
        }
        match self.look(reader) {
            Look::Found(answer) => Poll::Ready(answer),
            look => self.poll_generally(waker, Sleeper::Task, matches!(look, Look::Other), reader),
        }
    }

    /// The fast path: the completion is the next frame to come.
    #[inline(always)]
    fn look<R>(&mut self, reader: &mut Option<impl FnOnce(View<'_, O::Ack>) -> R>) -> Look<Result<R, O::Error>> {
        let (State::Fresh(tag) | State::Sent(tag), port) = (self.state, self.port) else { return Look::Other };
        port.answer_quickly(tag, O::Ack::VEC_IDX, |frame| {
            (self.state, self.spare) = (State::Done, None);
            match (decode::<O::Ack>(frame), reader.take()) {
                (Ok(ack), Some(reader)) => Ok(reader(ack)),
                (Ok(_), None) => Err(SPENT.into()),
                (Err(error), _) => Err(reject(port, error).into()),
            }
        })
    }

    #[inline(never)]
    fn poll_generally<R>(
        &mut self,
        waker: &Waker,
        sleeper: Sleeper,
        may_spin: bool,
        reader: &mut Option<impl FnOnce(View<'_, O::Ack>) -> R>,
    ) -> Poll<Result<R, O::Error>> {
        if matches!(self.state, State::Unsent) {
            std::task::ready!(self.poll_send(waker));
        }
        let (State::Fresh(tag) | State::Sent(tag), port) = (self.state, self.port) else {
            let error = self.failure.take().map_or(SPENT, |error| *error);
            return Poll::Ready(self.fail(error, reader));
        };
        self.state = State::Sent(tag);
        let answer = port.poll_answer(tag, waker, sleeper, may_spin, &mut |frame| {
            self.state = State::Done;
            open::<O, R>(port, frame, &mut self.spare, reader)
        });
        Poll::Ready(match std::task::ready!(answer) {
            Ok(Ok(answer)) => answer,
            Ok(Err(error)) | Err(error) => self.fail(error, reader),
        })
    }

    #[inline(never)]
    fn poll_send(&mut self, waker: &Waker) -> Poll<()> {
        let (port, [for_entry, for_room]) = (self.port, &mut self.tickets);
        self.state = loop {
            match port.poll_room(for_room, waker, || attempt(port, &mut self.call)) {
                Poll::Ready(Ok(Some(tag))) => break State::Fresh(tag),
                Poll::Ready(Ok(None)) => std::task::ready!(port.poll_entry(for_entry, waker)),
                Poll::Ready(Err(error)) => {
                    self.failure = Some(error.into());
                    break State::Done;
                }
                Poll::Pending => {
                    port.leave_entry_queue(for_entry);
                    return Poll::Pending;
                }
            }
        };
        port.leave_entry_queue(for_entry);
        Poll::Ready(())
    }

    #[cold]
    fn fail<R>(
        &mut self,
        error: Error,
        reader: &mut Option<impl FnOnce(View<'_, O::Ack>) -> R>,
    ) -> Result<R, O::Error> {
        self.state = State::Done;
        match (self.spare.take(), reader.take()) {
            (Some(spare), Some(reader)) if error.is_disconnect() && !self.port.has_hung_up() => {
                self.call.args.0 = None;
                O::recover(spare).map(reader)
            }
            _ if self.is_aborted && matches!(error, Error::Unanswered) => Err(Error::Aborted.into()),
            _ => Err(error.into()),
        }
    }
}

/// Sends a request and gives its tag, or `None` if too many are in flight.
#[inline(always)]
fn attempt<O: Request, F: Fill>(port: &Port, call: &mut Outgoing<'_, O, F>) -> Result<Option<u32>, Error> {
    let Some(entry) = port.open() else { return port.why_shut().map_or(Ok(None), Err) };
    call.offer(port, entry.tag)?;
    Ok(Some(entry.keep()))
}

/// Reads an answer. The outer error means that there is none.
#[inline(always)]
fn open<O: Request, R>(
    port: &Port,
    frame: Frame<'_>,
    spare: &mut Option<O::Spare<'_>>,
    reader: &mut Option<impl FnOnce(View<'_, O::Ack>) -> R>,
) -> Result<Result<R, O::Error>, Error> {
    let header = frame.header;
    if header.kind == Kind::Refusal {
        return Err(Refusal::error(header.vec_idx));
    }
    // The buffers that come back must be the only handles on their memory.
    *spare = None;
    let answer = if O::Nak::OPS_NUM != 0 && header.vec_idx == O::Nak::VEC_IDX {
        decode::<O::Nak>(frame).map(|nak| Err(O::exception(nak)))
    } else {
        decode::<O::Ack>(frame).map(|ack| reader.take().map(|reader| reader(ack)).ok_or(SPENT.into()))
    };
    answer.map_err(|error| reject(port, error))
}

/// Closes the channel on a malformed answer.
#[cold]
fn reject(port: &Port, error: FrameError) -> Error {
    port.close_with(error.into());
    error.into()
}

impl<O: Request, F: Fill> Future for Call<'_, O, F> {
    type Output = Result<O::Output, O::Error>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.get_mut().poll_with(cx.waker(), &mut Some(O::output))
    }
}

impl<O: Request, F> Unpin for Call<'_, O, F> {}

impl<O: Request, F> Drop for Call<'_, O, F> {
    #[inline(always)]
    fn drop(&mut self) {
        if let State::Fresh(tag) | State::Sent(tag) = self.state {
            self.port.abandon(tag, O::ABORTABLE && !self.is_aborted);
        }
        self.port.leave_entry_queue(&mut self.tickets[0]);
        self.port.leave_room_queue(&mut self.tickets[1]);
    }
}

impl<O: Request, F> fmt::Debug for Call<'_, O, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call").field("vec_idx", &O::VEC_IDX).finish_non_exhaustive()
    }
}

/// A [`Call`] whose completion is read in place. Its errors and cancel safety are the same.
#[must_use = "dropping a request discards its answer, and cancels it if it has not gone out"]
pub struct Read<'a, O: Request, F, G> {
    call: Call<'a, O, F>,
    reader: Option<G>,
}

impl<O: Request, F: Fill, R, G: FnOnce(View<'_, O::Ack>) -> R> Read<'_, O, F, G> {
    /// As [`Call::wait`].
    ///
    /// # Errors
    /// See [`Call`].
    #[inline(always)]
    pub fn wait(&mut self) -> Result<R, O::Error> {
        self.call.block(None, &mut self.reader)
    }

    /// As [`Call::wait_timeout`].
    ///
    /// # Errors
    /// [`Error::TimedOut`] after `limit`.
    pub fn wait_timeout(&mut self, limit: Duration) -> Result<R, O::Error> {
        self.call.block(Some(limit), &mut self.reader)
    }
}

impl<O: Request, F: Fill, R, G: FnOnce(View<'_, O::Ack>) -> R> Future for Read<'_, O, F, G> {
    type Output = Result<R, O::Error>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        this.call.poll_with(cx.waker(), &mut this.reader)
    }
}

impl<O: Request, F, G> Unpin for Read<'_, O, F, G> {}

impl<O: Request, F, G> fmt::Debug for Read<'_, O, F, G> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Read").field(&self.call).finish()
    }
}
