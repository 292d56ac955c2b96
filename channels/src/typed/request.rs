//! A request, and the wait for its answer.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use udi_core::frame::{FrameError, Header, Kind};
use udi_core::layout::Code;
use udi_core::wire::Wire;

use super::ops::{Op, Request, View, decode};
use super::outgoing::{Args, DEADLOCK, Fill, NoFill, Outgoing, SPENT, may_contain};
use crate::endpoint::{
    Answer, Channel, Direct, Endpoint, Expected, Frame, Inside, Nesting, Opened, Packet, Parcel, Payload, Pending,
};
use crate::error::Error;
use crate::protocol::Refusal;
use crate::runtime::budget::Charge;
use crate::runtime::spin::Waiter;
use crate::runtime::{block_until, count_blocking_call};

/// How often one poll looks again after frames have come that are not its answer.
const MOST_LOOKS: usize = 8;

/// A request. Await it for its answer, or use one of its methods.
///
/// The request goes out as soon as it is made. If the channel is full it takes its place in line,
/// and goes out in its turn whether it is polled or not. So making several and then awaiting them
/// keeps them all in flight, in order.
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
    endpoint: &'a Endpoint,
    state: State,
    charge: Charge,
    is_aborted: bool,
    call: Outgoing<'a, O, F>,
    spare: Option<O::Spare<'a>>,
}

enum State {
    /// It is queued or in flight.
    Pending(Pending),
    /// It went straight to a handler, which answered.
    Answered(Packet),
    /// It could not go out.
    Failed(Box<Error>),
    Done,
}

/// What becomes of a completion.
trait Completion<O: Request> {
    type Output;
    /// Whether that is a user's closure, which must not run while the end's ring is being read.
    const IS_USERS: bool;
    fn complete(&mut self, ack: View<'_, O::Ack>) -> Result<Self::Output, O::Error>;
}

/// Makes an owned copy of it.
struct Own;

impl<O: Request> Completion<O> for Own {
    type Output = O::Output;
    const IS_USERS: bool = false;

    #[inline(always)]
    fn complete(&mut self, ack: View<'_, O::Ack>) -> Result<O::Output, O::Error> {
        Ok(O::output(ack))
    }
}

impl<O: Request, R, G: FnOnce(View<'_, O::Ack>) -> R> Completion<O> for Option<G> {
    type Output = R;
    const IS_USERS: bool = true;

    fn complete(&mut self, ack: View<'_, O::Ack>) -> Result<R, O::Error> {
        let _nesting = Nesting::enter(Inside::Closure, Direct::None);
        self.take().map(|reader| reader(ack)).ok_or_else(|| SPENT.into())
    }
}

impl<'a, O: Request, F: Fill> Call<'a, O, F> {
    #[doc(hidden)]
    #[inline(always)]
    pub fn new(channel: &'a Channel, args: View<'a, O>, fill: F) -> Self {
        let endpoint = channel.endpoint();
        endpoint.line_up_aside();
        let spare = O::spare(&args);
        let mut args = Args::new(args, fill);
        if Args::<O, F>::is_near(endpoint) {
            return Self::send_near(endpoint, args, spare);
        }
        let Some(opened) = endpoint.open() else { return Self::send_slow(endpoint, None, args, spare) };
        match endpoint.send_fast(O::header(opened.tag), &mut args) {
            Some(Ok(())) => Self::of(endpoint, State::Pending(opened.keep()), Outgoing::Spent, spare),
            Some(Err(error)) => Self::of(endpoint, State::Failed(error.into()), Outgoing::Spent, spare),
            None => Self::send_slow(endpoint, Some(opened), args, spare),
        }
    }

    #[inline(always)]
    fn of(endpoint: &'a Endpoint, state: State, call: Outgoing<'a, O, F>, spare: Option<O::Spare<'a>>) -> Self {
        Self { endpoint, state, charge: Charge::Due, is_aborted: false, call, spare }
    }

    /// Hands the request straight to its handler, if it can.
    #[inline(never)]
    fn send_near(endpoint: &'a Endpoint, mut args: Args<'a, O, F>, spare: Option<O::Spare<'a>>) -> Self {
        let mut way = args.direct_way(endpoint);
        if let Some(way) = way.take_if(|way| way.returns_answer()) {
            let answer = way.call(&mut args.view, None);
            if args.view.is_none() {
                // With no answer, the handler has panicked or has closed the channel.
                let state = answer.map_or_else(|| State::Failed(endpoint.cause().into()), State::Answered);
                return Self::of(endpoint, state, Outgoing::Spent, spare);
            }
        }
        let opened = endpoint.open();
        if let (Some(way), Some(opened)) = (way, &opened) {
            way.call(&mut args.view, Some(opened.tag));
        }
        match opened {
            Some(opened) if args.view.is_none() => {
                Self::of(endpoint, State::Pending(opened.keep()), Outgoing::Spent, spare)
            }
            opened => Self::send_slow(endpoint, opened, args, spare),
        }
    }

    #[inline(never)]
    fn send_slow(
        endpoint: &'a Endpoint,
        opened: Option<Opened<'_>>,
        args: Args<'a, O, F>,
        spare: Option<O::Spare<'a>>,
    ) -> Self {
        let mut call = Outgoing::Fresh(args);
        let sent = endpoint.send_request(opened, O::header(0), &mut call);
        Self::of(endpoint, sent.map_or_else(|error| State::Failed(error.into()), State::Pending), call, spare)
    }

    /// Blocks this thread until the answer comes.
    ///
    /// # Errors
    /// See [`Call`]. In a handler of the region that would have to run, [`Error::Invalid`].
    #[inline(always)]
    pub fn wait(&mut self) -> Result<O::Output, O::Error> {
        self.block(None, &mut Own)
    }

    /// As [`wait`](Self::wait), for at most `limit`.
    ///
    /// # Errors
    /// [`Error::TimedOut`] after that. The call can be waited for again, or dropped to cancel it.
    pub fn wait_timeout(&mut self, limit: Duration) -> Result<O::Output, O::Error> {
        self.block(Some(limit), &mut Own)
    }

    /// Lends the completion to `reader` where it lies, instead of making an owned copy.
    ///
    /// `reader` gets the return value of a short-form op, and the control block and arguments of a
    /// long-form one. Its slot takes up room in the ring meanwhile, so `reader` should be brief. If it
    /// blocks on another request on the same end, that may fail with [`Error::Invalid`].
    #[inline(always)]
    pub fn read<R, G: FnOnce(View<'_, O::Ack>) -> R>(self, reader: G) -> Read<'a, O, F, G> {
        Read { call: self, reader: Some(reader) }
    }

    /// Asks the peer to give up an abortable request, and goes on waiting for its answer: the real
    /// one, or one that says it was aborted. A request that has not gone out fails at once with
    /// [`Error::Aborted`].
    #[doc(alias = "udi_channel_op_abort")]
    pub fn abort(&mut self) {
        if self.withdraw() {
            self.state = State::Failed(Error::Aborted.into());
        } else if let State::Pending(pending) = self.state
            && O::ABORTABLE
            && !std::mem::replace(&mut self.is_aborted, true)
        {
            self.endpoint.abort(pending.tag);
        }
    }

    /// The control block and arguments, unless they have been sent.
    pub fn into_args(mut self) -> Option<View<'a, O>> {
        self.withdraw();
        self.call.take_args()
    }

    /// Takes the request back if it is still queued, and says whether it was.
    fn withdraw(&mut self) -> bool {
        let State::Pending(pending) = self.state else { return false };
        let Some(packet) = self.endpoint.withdraw(pending.tag) else { return false };
        self.state = State::Done;
        self.call.unpack(packet);
        true
    }

    #[inline(always)]
    fn block<C: Completion<O>>(&mut self, limit: Option<Duration>, completion: &mut C) -> Result<C::Output, O::Error> {
        count_blocking_call();
        if let Some(answer) = self.answer_fast(Waiter::Thread, completion) {
            return answer;
        }
        self.block_slow(limit, completion)
    }

    #[inline(never)]
    fn block_slow<C: Completion<O>>(
        &mut self,
        limit: Option<Duration>,
        completion: &mut C,
    ) -> Result<C::Output, O::Error> {
        let answer = block_until(limit, |waker| self.poll_slow(waker, Waiter::Thread, completion));
        answer.unwrap_or_else(|| Err(Error::TimedOut.into()))
    }

    #[inline(always)]
    fn poll_with<C: Completion<O>>(&mut self, waker: &Waker, completion: &mut C) -> Poll<Result<C::Output, O::Error>> {
        if let State::Pending(pending) = &mut self.state
            && self.endpoint.yields_first(pending)
        {
            waker.wake_by_ref();
            return Poll::Pending;
        }
        std::task::ready!(self.charge.poll(waker));
        match self.answer_fast(Waiter::Task, completion) {
            Some(answer) => Poll::Ready(answer),
            None => self.poll_slow(waker, Waiter::task(waker), completion),
        }
    }

    /// The fast paths: a direct call has been answered, or the completion is the next frame to come.
    #[inline(always)]
    fn answer_fast<C: Completion<O>>(
        &mut self,
        waiter: Waiter,
        completion: &mut C,
    ) -> Option<Result<C::Output, O::Error>> {
        let endpoint = self.endpoint;
        let spare = &mut self.spare;
        let mut complete = |frame: Frame<'_>| {
            // The buffers that come back must be the only handles on their memory.
            *spare = None;
            completion.complete(decode::<O::Ack>(frame).map_err(|error| reject(endpoint, error))?)
        };
        let answer = match &mut self.state {
            State::Pending(pending) if !C::IS_USERS => {
                endpoint.answer_fast(pending, waiter, const { expected::<O>() }, complete)?
            }
            State::Answered(packet) if is_completion::<O>(packet.header()) => complete(packet.frame()),
            _ => return None,
        };
        match std::mem::replace(&mut self.state, State::Done) {
            State::Answered(packet) => packet.recycle(),
            // It holds nothing, and this spares the fast path the code that would drop it.
            pending => std::mem::forget(pending),
        }
        Some(answer)
    }

    #[inline(never)]
    fn poll_slow<C: Completion<O>>(
        &mut self,
        waker: &Waker,
        waiter: Waiter,
        completion: &mut C,
    ) -> Poll<Result<C::Output, O::Error>> {
        let endpoint = self.endpoint;
        for _ in 0..MOST_LOOKS {
            let State::Pending(pending) = &mut self.state else {
                return Poll::Ready(match std::mem::replace(&mut self.state, State::Done) {
                    State::Answered(packet) => self.open(packet.into(), completion),
                    State::Failed(error) => self.fail(*error, completion),
                    _ => Err(SPENT.into()),
                });
            };
            let answer = match std::task::ready!(endpoint.poll_answer(pending, waker, waiter)) {
                Answer::InRing => self.answer_fast(waiter, completion),
                Answer::Arrived(parcel) => Some(self.open(parcel, completion)),
                Answer::Unsent(packet) => {
                    self.call.unpack(packet);
                    Some(self.fail(endpoint.cause(), completion))
                }
                Answer::Lost => Some(self.fail(endpoint.cause(), completion)),
                Answer::Deadlock => Some(Err(DEADLOCK.into())),
            };
            if let Some(answer) = answer {
                return Poll::Ready(answer);
            }
        }
        waker.wake_by_ref();
        Poll::Pending
    }

    /// Reads an answer of any kind.
    fn open<C: Completion<O>>(&mut self, mut parcel: Parcel<'_>, completion: &mut C) -> Result<C::Output, O::Error> {
        self.state = State::Done;
        let frame = parcel.frame();
        let header = frame.header;
        if header.kind == Kind::Refusal {
            return self.fail(Refusal::error(header.vec_idx), completion);
        }
        // The buffers that come back must be the only handles on their memory.
        self.spare = None;
        let answer = if O::Nak::OPS_NUM != 0 && header.vec_idx == O::Nak::VEC_IDX {
            decode::<O::Nak>(frame).map(|nak| Err(O::exception(nak)))
        } else {
            decode::<O::Ack>(frame).map(|ack| completion.complete(ack))
        };
        answer.map_err(|error| reject(self.endpoint, error))?
    }

    #[cold]
    fn fail<C: Completion<O>>(&mut self, error: Error, completion: &mut C) -> Result<C::Output, O::Error> {
        self.state = State::Done;
        match self.spare.take() {
            Some(spare) if error.is_disconnect() && !self.endpoint.has_hung_up() => {
                self.call = Outgoing::Spent;
                completion.complete(O::recover(spare)?)
            }
            _ if self.is_aborted && matches!(error, Error::Unanswered) => Err(Error::Aborted.into()),
            _ => Err(error.into()),
        }
    }
}

const fn expected<O: Request>() -> Expected {
    let layout = <<O::Ack as Op>::Args as Wire>::LAYOUT;
    Expected { vec_idx: O::Ack::VEC_IDX, may_carry_handles: may_contain(&layout, Code::Buf) }
}

#[inline]
fn is_completion<O: Request>(header: Header) -> bool {
    header.kind == Kind::Reply && header.vec_idx == O::Ack::VEC_IDX
}

/// Closes the channel on a malformed answer.
#[cold]
fn reject(endpoint: &Endpoint, error: FrameError) -> Error {
    endpoint.fail(error.into())
}

impl<O: Request, F: Fill> Future for Call<'_, O, F> {
    type Output = Result<O::Output, O::Error>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.get_mut().poll_with(cx.waker(), &mut Own)
    }
}

impl<O: Request, F> Unpin for Call<'_, O, F> {}

impl<O: Request, F> Drop for Call<'_, O, F> {
    #[inline(always)]
    fn drop(&mut self) {
        if let State::Pending(pending) = self.state {
            self.endpoint.abandon(pending.tag, O::ABORTABLE && !self.is_aborted);
        }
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
