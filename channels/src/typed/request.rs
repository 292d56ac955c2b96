//! A request, and the wait for its answer.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use udi_core::frame::{FrameError, Keep};

use super::exchange::{Ended, Exchange, Reply, RequestFacts, State, Taker, TakesReply};
use super::ops::{Op, Request, View, decode, is_light};
use super::outgoing::{Args, Fill, Fresh, NoFill, SPENT};
use crate::endpoint::{Channel, Direct, Endpoint, Handles, Inside, Nesting, Opened};
use crate::error::Error;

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
    exchange: Exchange<'a>,
    args: Args<'a, O::Args, F>,
    spare: Option<O::Spare<'a>>,
}

/// What becomes of a completion.
trait Completion<O: Request> {
    type Output;
    /// Whether that is a user's closure, which must not run while the end's ring is being read.
    const IS_USERS: bool;
    /// Gives nothing if it has been used up.
    fn complete(&mut self, ack: View<'_, O::Ack>) -> Option<Self::Output>;
}

/// Makes an owned copy of it.
struct Own;

impl<O: Request> Completion<O> for Own {
    type Output = O::Output;
    const IS_USERS: bool = false;

    #[inline]
    fn complete(&mut self, ack: View<'_, O::Ack>) -> Option<O::Output> {
        Some(O::output(ack))
    }
}

impl<O: Request, R, G: FnOnce(View<'_, O::Ack>) -> R> Completion<O> for Option<G> {
    type Output = R;
    const IS_USERS: bool = true;

    fn complete(&mut self, ack: View<'_, O::Ack>) -> Option<R> {
        let _nesting = Nesting::enter(Inside::Closure, Direct::None);
        self.take().map(|reader| reader(ack))
    }
}

impl<'a, O: Request, F: Fill> Call<'a, O, F> {
    const FACTS: &'static RequestFacts = &RequestFacts::of::<O, F>();

    #[doc(hidden)]
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn new(channel: &'a Channel, args: View<'a, O>, fill: F) -> Self {
        let spare = O::spare(&args);
        let mut args = Args::new(args, fill);
        if const { is_light::<O::Args>() } {
            Self::start_light(channel, args, spare)
        } else {
            Self { exchange: Exchange::start(channel, Self::FACTS, &mut args), args, spare }
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn start_light(channel: &'a Channel, mut args: Args<'a, O::Args, F>, spare: Option<O::Spare<'a>>) -> Self {
        if channel.may_need_context() {
            return Self::start_shared(channel, args, spare);
        }
        let endpoint = channel.endpoint();
        let facts = &Self::FACTS.sent;
        endpoint.line_up_aside();
        if facts.is_near(endpoint) {
            return Self::start_near(endpoint, args, spare);
        }
        match State::start_in_ring(endpoint, Fresh { facts, args: &mut args }) {
            Ok(state) => Self::started(endpoint, state, spare),
            Err(opened) => Self::start_slow(endpoint, opened, args, spare),
        }
    }

    #[cold]
    #[inline(never)]
    fn start_shared(channel: &'a Channel, mut args: Args<'a, O::Args, F>, spare: Option<O::Spare<'a>>) -> Self {
        Self { exchange: Exchange::start(channel, Self::FACTS, &mut args), args, spare }
    }

    #[inline(never)]
    fn start_near(endpoint: &'a Endpoint, mut args: Args<'a, O::Args, F>, spare: Option<O::Spare<'a>>) -> Self {
        match State::start_near(endpoint, Fresh { facts: &Self::FACTS.sent, args: &mut args }) {
            Ok(state) => Self::started(endpoint, state, spare),
            Err(opened) => Self::start_slow(endpoint, opened, args, spare),
        }
    }

    #[inline(never)]
    fn start_slow(
        endpoint: &'a Endpoint,
        opened: Option<Opened<'a>>,
        mut args: Args<'a, O::Args, F>,
        spare: Option<O::Spare<'a>>,
    ) -> Self {
        Self { exchange: Exchange::start_slow(endpoint, Self::FACTS, opened, &mut args), args, spare }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn started(endpoint: &'a Endpoint, state: State, spare: Option<O::Spare<'a>>) -> Self {
        Self { exchange: Exchange::new(endpoint, Self::FACTS, state, None), args: Args::spent(), spare }
    }

    /// Blocks this thread until the answer comes.
    ///
    /// # Errors
    /// See [`Call`]. In a handler of the region that would have to run, [`Error::Invalid`].
    #[cfg_attr(not(debug_assertions), inline(always))]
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
    #[inline]
    pub fn read<R, G: FnOnce(View<'_, O::Ack>) -> R>(self, reader: G) -> Read<'a, O, F, G> {
        Read { call: self, reader: Some(reader) }
    }

    /// Asks the peer to give up an abortable request, and goes on waiting for its answer: the real
    /// one, or one that says it was aborted. A request that has not gone out fails at once with
    /// [`Error::Aborted`].
    #[doc(alias = "udi_channel_op_abort")]
    pub fn abort(&mut self) {
        self.exchange.abort();
    }

    /// The control block and arguments, unless they have been sent.
    pub fn into_args(mut self) -> Option<View<'a, O>> {
        self.exchange.withdraw();
        self.args.recover(self.exchange.marshalled.take())
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn block<C: Completion<O>>(&mut self, limit: Option<Duration>, completion: &mut C) -> Result<C::Output, O::Error> {
        if const { is_light::<<O::Ack as Op>::Args>() } {
            let mut taken = Taken::<O, C>::new(&mut self.spare, completion);
            let taker = &mut Taker { facts: Self::FACTS, reply: &mut taken, is_users: C::IS_USERS };
            if let Some(ended) = self.exchange.wait_fast(taker) {
                return taken.into_answer(ended);
            }
        }
        self.block_shared(limit, completion)
    }

    fn block_shared<C: Completion<O>>(
        &mut self,
        limit: Option<Duration>,
        completion: &mut C,
    ) -> Result<C::Output, O::Error> {
        let mut taken = Taken::<O, C>::new(&mut self.spare, completion);
        let ended =
            self.exchange.block(limit, &mut Taker { facts: Self::FACTS, reply: &mut taken, is_users: C::IS_USERS });
        if const { O::RECOVERABLE } {
            taken.or_recovered(ended, &mut self.exchange, &mut self.args.view)
        } else {
            taken.into_answer(ended)
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn poll_with<C: Completion<O>>(&mut self, waker: &Waker, completion: &mut C) -> Poll<Result<C::Output, O::Error>> {
        if const { is_light::<<O::Ack as Op>::Args>() } {
            let mut taken = Taken::<O, C>::new(&mut self.spare, completion);
            let taker = &mut Taker { facts: Self::FACTS, reply: &mut taken, is_users: C::IS_USERS };
            match self.exchange.poll_fast(waker, taker) {
                Some(Poll::Ready(ended)) => return Poll::Ready(taken.into_answer(ended)),
                Some(Poll::Pending) => return Poll::Pending,
                None => {}
            }
        }
        self.poll_shared(waker, completion)
    }

    fn poll_shared<C: Completion<O>>(
        &mut self,
        waker: &Waker,
        completion: &mut C,
    ) -> Poll<Result<C::Output, O::Error>> {
        let mut taken = Taken::<O, C>::new(&mut self.spare, completion);
        match self.exchange.poll(waker, &mut Taker { facts: Self::FACTS, reply: &mut taken, is_users: C::IS_USERS }) {
            Poll::Ready(ended) => Poll::Ready(if const { O::RECOVERABLE } {
                taken.or_recovered(ended, &mut self.exchange, &mut self.args.view)
            } else {
                taken.into_answer(ended)
            }),
            Poll::Pending => Poll::Pending,
        }
    }
}

/// Where a reply is turned into what the caller gets.
struct Taken<'t, 'a, O: Request, C: Completion<O>> {
    spare: &'t mut Option<O::Spare<'a>>,
    completion: &'t mut C,
    /// These two are apart, since the compiler would copy a `Result` of them in odd pieces.
    output: Option<C::Output>,
    error: Option<O::Error>,
}

impl<O: Request, C: Completion<O>> TakesReply for Taken<'_, '_, O, C> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn take(&mut self, reply: Reply, frame: &[u8], handles: &mut Handles, keep: &Keep) -> Result<(), FrameError> {
        // The buffers that come back must be the only handles on their memory.
        *self.spare = None;
        // This is compiled for every op, and `?` takes several times the code of a `match` when it is not optimised.
        if const { O::Nak::HEADER.ops_num != 0 } && matches!(reply, Reply::Exception) {
            match decode::<<O::Nak as Op>::Args>(frame, handles, keep) {
                Ok(nak) => self.error = Some(O::exception(nak)),
                Err(error) => return Err(error),
            }
            return Ok(());
        }
        match decode::<<O::Ack as Op>::Args>(frame, handles, keep) {
            Ok(ack) => self.output = self.completion.complete(ack),
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

impl<'t, 'a, O: Request, C: Completion<O>> Taken<'t, 'a, O, C> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn new(spare: &'t mut Option<O::Spare<'a>>, completion: &'t mut C) -> Self {
        Self { spare, completion, output: None, error: None }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn into_answer(self, ended: Ended) -> Result<C::Output, O::Error> {
        match self.output {
            Some(output) => Ok(output),
            None => Err(failure(self.error, ended)),
        }
    }

    /// As [`into_answer`](Self::into_answer), for a recoverable request, which makes up for a peer that has gone.
    #[inline]
    fn or_recovered(
        self,
        ended: Ended,
        exchange: &mut Exchange<'_>,
        unsent: &mut Option<View<'_, O>>,
    ) -> Result<C::Output, O::Error> {
        if let Err(error) = &ended
            && let Some(spare) = self.spare.take_if(|_| exchange.is_done())
            && error.is_disconnect()
            && !exchange.endpoint.has_hung_up()
        {
            exchange.marshalled = None;
            *unsent = None;
            return self.completion.complete(O::recover(spare)?).ok_or_else(|| SPENT.into());
        }
        self.into_answer(ended)
    }
}

/// Why a wait has ended with no output: an `exception` has come, or nothing has.
#[cold]
fn failure<E: From<Error>>(exception: Option<E>, ended: Ended) -> E {
    exception.unwrap_or_else(|| ended.err().map_or(SPENT, |error| *error).into())
}

impl<O: Request, F: Fill> Future for Call<'_, O, F> {
    type Output = Result<O::Output, O::Error>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.get_mut().poll_with(cx.waker(), &mut Own)
    }
}

impl<O: Request, F> Unpin for Call<'_, O, F> {}

impl<O: Request, F> fmt::Debug for Call<'_, O, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call").field("vec_idx", &O::HEADER.vec_idx).finish_non_exhaustive()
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
    #[inline]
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
