//! Taking calls, for whoever receives them: a region, a forwarder, or a user by hand.

use std::task::{Poll, Waker};

use udi_core::frame::Kind;

use super::{Arrival, Detach, Endpoint, Frame, Parcel, Reading, Status, Step};
use crate::error::Error;
use crate::protocol::Refusal;
use crate::runtime::spin::{PAUSES_IN_A_STREAM, Spin, Verdict, Waiter};
use crate::sys::is_this_thread;

/// How many frames that are not calls a receiver deals with before it lets others run.
const MOST_PASSED: usize = 256;

impl<'a> Reading<'a> {
    /// The fast path: lends the next frame to `take`, if it is a call for a handler.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn call_fast<const HANDLES: bool, R>(&mut self, take: impl FnOnce(Frame<'_>) -> R) -> Option<R> {
        if self.has_stored() {
            return None;
        }
        self.take_fast::<HANDLES, _>(|header| matches!(header.kind, Kind::OneWay | Kind::Request), take)
    }

    /// Gives the receiver's next frame to `take`.
    ///
    /// Gives the cause once the channel has ended and all that came before is delivered.
    #[inline]
    pub(crate) fn next_call<R>(&mut self, take: impl FnOnce(Arrival<'_, 'a>) -> R) -> Result<Step<R>, Error> {
        let endpoint = self.endpoint();
        if self.is_over() {
            return Err(endpoint.cause());
        }
        // Only a closure that is an argument can have an attribute.
        let take = std::convert::identity(
            #[cfg_attr(not(debug_assertions), inline(always))]
            |mut arrival: Arrival<'_, 'a>| {
                // A spawn takes effect in its turn among the calls, so that each joins the right one.
                if arrival.kind() == Kind::Spawn && !endpoint.is(Status::FORWARDING) {
                    return endpoint
                        .keep_offer(arrival.frame())
                        .map(|()| Step::Other)
                        .map_err(|error| endpoint.fail(error));
                }
                Ok(Step::Taken(take(arrival)))
            },
        );
        if self.has_stored()
            && let Some(packet) = self.unstore(|_| true)
        {
            return take(Arrival::stored(packet));
        }
        match self.step(|header| endpoint.is_for_receiver(header.kind), take) {
            Step::Taken(step) => step,
            Step::Other => Ok(Step::Other),
            Step::Empty => Ok(Step::Empty),
        }
    }

    /// For a region that can start no more handlers: sets calls aside, and takes only the abort of
    /// a request that has been started. Answers get through too, since those handlers may need them.
    pub(crate) fn next_abort(&mut self) -> Step<u32> {
        let tag = match self.step(|header| header.kind == Kind::Abort, |mut abort| abort.frame().header.tag) {
            Step::Taken(tag) => tag,
            other => return other,
        };
        if self.refuse_stored(tag) { Step::Other } else { Step::Taken(tag) }
    }

    /// Ends the request `tag`, which has been aborted, if it is in the inbox. Says whether it was.
    pub(crate) fn refuse_stored(&mut self, tag: u32) -> bool {
        let was_stored = self.unstore(|header| header.kind == Kind::Request && header.tag == tag).is_some();
        if was_stored {
            // Its handler would be dropped as soon as it was started.
            self.endpoint().refuse(tag, Refusal::Dropped);
        }
        was_stored
    }

    /// Whether the channel has ended, and no stored call is left to deliver before that.
    #[inline]
    pub(crate) fn is_over(&self) -> bool {
        self.endpoint().is(Status::CLOSED) || self.endpoint().is(Status::ENDED) && !self.has_stored()
    }

    /// Has `waker` woken at the next frame or at the channel's end. Read again afterwards.
    ///
    /// A region's waker is not stored, since its [`Host`](super::Host) does the same.
    pub(crate) fn arm(&mut self, waker: &Waker) {
        let endpoint = self.endpoint();
        if endpoint.inward.note_idle() {
            self.shrink();
        }
        if !endpoint.is(Status::SERVED) {
            let waker = waker.clone();
            let _earlier = endpoint.state.lock().receiver.replace(waker);
        }
        if !self.watch(waker) {
            endpoint.inward.frames.arm();
        }
    }
}

impl Endpoint {
    /// Takes a call if one has arrived.
    pub(crate) fn try_call(&self, detach: Detach) -> Result<Option<Parcel<'_>>, Error> {
        let mut reading = self.read_patiently().ok_or(Error::REENTERED)?;
        loop {
            match reading.next_call(|arrival| arrival.detach(detach))? {
                Step::Taken(call) => return Ok(Some(call)),
                // The ring holds only so many frames, and only requests of ours can put more answers in it.
                Step::Other => {}
                Step::Empty => break,
            }
        }
        drop(reading);
        self.break_batch();
        Ok(None)
    }

    /// Waits for a call.
    pub(crate) fn poll_call(
        &self,
        spin: &mut Spin,
        waker: &Waker,
        waiter: Waiter,
        detach: Detach,
    ) -> Poll<Result<Parcel<'_>, Error>> {
        let spinner = &self.receiving.spinner;
        let mut verdict = None;
        for _ in 0..MOST_PASSED {
            let Some(mut reading) = self.read() else { break };
            if verdict == Some(Verdict::Sleep) {
                reading.arm(waker);
            }
            match reading.next_call(|arrival| arrival.detach(detach))? {
                Step::Taken(call) => {
                    spinner.finish(spin);
                    return Poll::Ready(Ok(call));
                }
                Step::Other => verdict = None,
                Step::Empty if verdict == Some(Verdict::Sleep) => {
                    drop(reading);
                    self.wake_feeder();
                    return Poll::Pending;
                }
                Step::Empty => {
                    drop(reading);
                    self.wake_feeder();
                    self.break_batch();
                    self.note_reader_thread();
                    verdict = Some(self.spin_for_call(spin, waiter));
                }
            }
            if verdict == Some(Verdict::Yield) {
                break;
            }
        }
        if self.is_read_here() {
            return Poll::Ready(Err(Error::REENTERED));
        }
        waker.wake_by_ref();
        Poll::Pending
    }

    fn spin_for_call(&self, spin: &mut Spin, waiter: Waiter) -> Verdict {
        let spinner = &self.receiving.spinner;
        if waiter != Waiter::Thread && !self.is_sender_elsewhere(is_this_thread) {
            return spinner.without_spinning();
        }
        let pauses = if self.is_stream() { PAUSES_IN_A_STREAM } else { 1 };
        spinner.spin(spin, waiter, pauses, || {
            self.read_for_answers().is_some_and(|reading| reading.has_news() || reading.has_stored())
        })
    }
}
