//! The caller's side of a request: sending it, and waiting for its answer.

use std::task::{Poll, Waker};

use udi_core::frame::{Header, Kind, Size};

use super::write::Attempt;
use super::{Detach, Endpoint, Frame, Packet, Parcel, Payload, State, Status, Step};
use crate::error::Error;
use crate::protocol::{Progress, Released, Room, Sleeper};
use crate::ring::Priority;
use crate::runtime::spin::{Spin, Verdict, Waiter};
use crate::sys::{LockGuard, local_cell};

local_cell! {
    /// The tag of this thread's latest request, if others were in flight before it. It is only a hint.
    static AMONG_OTHERS: Option<u32> = None;
}

/// A request that has a tag and has not been written. Dropping it frees the tag, so also when the
/// code that writes it panics.
pub(crate) struct Opened<'a> {
    endpoint: &'a Endpoint,
    pub(crate) tag: u32,
    deliveries: u32,
}

/// What the future of a request knows of it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pending {
    pub(crate) tag: u32,
    phase: Phase,
    /// The endpoint's count when the answer was last known not to be in the table.
    deliveries: u32,
    spin: Spin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// It was in the queue when last seen.
    Queued,
    /// It is in flight, and has not been looked for.
    Fresh,
    /// It has been, by a caller that is still awake.
    Awake,
    /// Its caller has slept, so the answer is most likely in the table.
    Slept,
}

/// The completion that a caller hopes for.
#[derive(Clone, Copy)]
pub(crate) struct Expected {
    pub(crate) vec_idx: u8,
    pub(crate) may_carry_handles: bool,
}

/// What the wait for an answer has come to.
pub(crate) enum Answer<'a> {
    /// A frame has come. Look again, by the fast path first.
    InRing,
    Arrived(Parcel<'a>),
    /// The channel ended, and the request never went out.
    Unsent(Packet),
    /// The channel ended while it was in flight.
    Lost,
    /// It is still in flight, and blocking for it could never end.
    Deadlock,
}

/// What is left to do once an answer is in the table.
pub(super) struct Delivered {
    pub(super) caller: Option<Waker>,
    /// Whether a queued request can take its place, so that a flush is due.
    pub(super) moves_queue: bool,
}

impl Pending {
    /// Whether its caller has been woken already, to look again.
    pub(crate) fn is_spinning(&self) -> bool {
        matches!(self.spin, Spin::Since(_))
    }
}

impl Opened<'_> {
    /// Keeps the tag, since the request has gone out.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn keep(self) -> Pending {
        let opened = std::mem::ManuallyDrop::new(self);
        let Opened { tag, deliveries, .. } = *opened;
        Pending { tag, phase: Phase::Fresh, deliveries, spin: Spin::Unstarted }
    }
}

impl Drop for Opened<'_> {
    #[inline]
    fn drop(&mut self) {
        self.endpoint.finish(self.tag);
    }
}

impl Endpoint {
    /// Gives a request a tag, unless it has to join the queue or the channel has ended.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn open(&self) -> Option<Opened<'_>> {
        if self.is(Status::QUEUED) {
            return None;
        }
        let mut state = self.state.lock();
        let tag = state.calls.open()?;
        AMONG_OTHERS.with(|latest| latest.set(Some(tag).filter(|_| state.calls.in_flight() > 1)));
        Some(Opened { endpoint: self, tag, deliveries: self.deliveries() })
    }

    /// Sends a request or queues it. After an error the payload is as it was, unless it is the payload that failed.
    pub(crate) fn send_request(
        &self,
        opened: Option<Opened<'_>>,
        mut header: Header,
        payload: &mut dyn Payload,
    ) -> Result<Pending, Error> {
        let mut size = Size::default();
        self.admit(header, payload, &mut size)?;
        let mut in_the_way = Room::Enough;
        if let Some(opened) = opened {
            header.tag = opened.tag;
            match self.attempt(header, &size, payload, Priority::Work)? {
                Attempt::Written => return Ok(opened.keep()),
                Attempt::Stopped(room) => in_the_way = room,
            }
        }
        self.refuse_nested()?;
        let tag = self.enqueue(header, &size, payload, |calls, packet| calls.push_request(packet, in_the_way))?;
        Ok(Pending { tag, phase: Phase::Queued, deliveries: 0, spin: Spin::Unstarted })
    }

    #[inline]
    fn finish(&self, tag: u32) {
        let mut state = self.state.lock();
        let released = state.calls.finish(tag);
        self.unlock_after_request(state);
        if let Released { packet: None, waker: None, moves_queue: false } = released {
            return std::mem::forget(released);
        }
        self.let_go(released);
    }

    #[cold]
    fn let_go(&self, released: Released<Packet, Waker>) {
        if released.moves_queue {
            self.flush(); // weaken: finish
        }
    }

    /// Lets go of the lock, and gives back what a burst took if that was its last request.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn unlock_after_request(&self, state: LockGuard<'_, State>) {
        if !state.calls.is_idle() {
            return;
        }
        let has_surplus = state.calls.is_large() || state.spares.has_surplus();
        drop(state);
        if has_surplus {
            self.trim();
        }
        if self.inward.note_idle() {
            self.shrink_inward();
        }
    }

    #[cold]
    pub(super) fn trim(&self) {
        let mut state = self.state.lock();
        state.calls.trim();
        let _surplus = state.spares.take_surplus();
        drop(state);
    }

    /// Whether a task had better let others run before it first looks for its answer, because it has
    /// only just asked and others are ahead of it.
    #[inline]
    pub(crate) fn yields_first(&self, pending: &mut Pending) -> bool {
        if pending.phase != Phase::Fresh || AMONG_OTHERS.with(std::cell::Cell::get) != Some(pending.tag) {
            return false;
        }
        let yields = self.answer_spinner.is_willing() && self.is_peer_elsewhere(Waiter::Task);
        if yields {
            pending.phase = Phase::Awake;
            self.break_batch();
        }
        yields
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn deliveries(&self) -> u32 {
        self.deliveries.get() as u32
    }

    /// The fast path: lends the answer to `read`, if it is the op `ack` and the next frame to come,
    /// within a brief spin. The request is then over. `read` runs under the reader role, so it must be our own code.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn answer_fast<R>(
        &self,
        pending: &Pending,
        waiter: Waiter,
        ack: Expected,
        read: impl FnOnce(Frame<'_>) -> R,
    ) -> Option<R> {
        if !matches!(pending.phase, Phase::Fresh | Phase::Awake) {
            return None;
        }
        // After any delivery the answer may be in the table, so it is not waited for here.
        let may_spin = self.deliveries() == pending.deliveries && self.may_spin(pending, waiter);
        if !may_spin && self.is_handed_answers() {
            return None;
        }
        let tag = pending.tag;
        let mut reading = self.read_for_answers()?;
        if !reading.is_ready() {
            let has_come = || reading.is_ready() || self.deliveries() != pending.deliveries;
            if !may_spin || self.is_batching() || !self.answer_spinner.briefly(1, has_come) {
                return None;
            }
        }
        let is_mine =
            |header: &Header| header.kind == Kind::Reply && header.vec_idx == ack.vec_idx && header.tag == tag;
        let answer = if ack.may_carry_handles {
            reading.take_fast::<true, _>(is_mine, read)?
        } else {
            reading.take_fast::<false, _>(is_mine, read)?
        };
        drop(reading);
        self.answer_spinner.finish(&mut { pending.spin });
        self.finish(tag);
        Some(answer)
    }

    #[inline]
    fn may_spin(&self, pending: &Pending, waiter: Waiter) -> bool {
        pending.phase != Phase::Queued && pending.spin != Spin::Over && self.is_peer_elsewhere(waiter)
    }

    /// Waits for an answer. The request is over after any outcome but `InRing` and `Deadlock`.
    pub(crate) fn poll_answer(&self, pending: &mut Pending, waker: &Waker, waiter: Waiter) -> Poll<Answer<'_>> {
        if self.is_inherited() {
            return Poll::Ready(Answer::Lost);
        }
        self.break_batch();
        let may_spin = self.may_spin(pending, waiter);
        let is_in_flight =
            matches!(pending.phase, Phase::Fresh | Phase::Awake) && self.deliveries() == pending.deliveries;
        // While the peer hands answers over, a caller that will sleep anyway has no use for the ring.
        let goes_to_sleep = matches!(pending.phase, Phase::Fresh | Phase::Queued)
            && !may_spin
            && self.answer_spinner.sleeps()
            && self.is_handed_answers();
        let from_table = if is_in_flight || goes_to_sleep { None } else { self.take_from_table(pending) };
        if let Some(answer) = from_table.or_else(|| if goes_to_sleep { None } else { self.take_from_ring(pending) }) {
            self.answer_spinner.finish(&mut pending.spin);
            return Poll::Ready(answer);
        }
        if self.would_deadlock(waker, waiter, true) {
            return Poll::Ready(Answer::Deadlock);
        }
        if waiter == Waiter::Thread && self.help_peer() {
            return Poll::Ready(Answer::InRing);
        }
        let deliveries = pending.deliveries;
        let verdict = match waiter {
            _ if !may_spin => self.answer_spinner.without_spinning(),
            Waiter::Task | Waiter::OwnTask => self.answer_spinner.look_later(&mut pending.spin, waiter),
            Waiter::Thread => self.answer_spinner.spin(&mut pending.spin, waiter, 1, || {
                self.read_for_answers().is_some_and(|reading| reading.is_ready()) || self.deliveries() != deliveries
            }),
        };
        match verdict {
            Verdict::Ready => Poll::Ready(Answer::InRing),
            Verdict::Yield => {
                waker.wake_by_ref();
                Poll::Pending
            }
            Verdict::Sleep => {
                // The peer may have come to this thread in the middle of a spin.
                if pending.is_spinning() {
                    pending.spin = Spin::Over;
                }
                self.sleep(pending, waker, waiter)
            }
        }
    }

    fn take_from_table(&self, pending: &mut Pending) -> Option<Answer<'_>> {
        self.take_unless_pending(self.state.lock(), pending).ok()
    }

    /// Gives the lock back if the request is still queued or in flight.
    fn take_unless_pending<'a>(
        &'a self,
        mut state: LockGuard<'a, State>,
        pending: &mut Pending,
    ) -> Result<Answer<'a>, LockGuard<'a, State>> {
        let (progress, _own_waker) = state.calls.progress(pending.tag);
        let answer = match progress {
            Progress::Queued => return Err(state),
            Progress::InFlight => {
                pending.phase = Phase::Awake;
                pending.deliveries = self.deliveries();
                return Err(state);
            }
            Progress::Answered(packet) => {
                state.spares.put(Packet::spare());
                Answer::Arrived(Parcel::from(packet))
            }
            Progress::Unsent(packet) | Progress::Invited(packet) => Answer::Unsent(packet),
            Progress::Lost | Progress::Sent => Answer::Lost,
        };
        self.unlock_after_request(state);
        Ok(answer)
    }

    /// Reads as far as the caller's own answer, and deals with what comes before it.
    fn take_from_ring(&self, pending: &Pending) -> Option<Answer<'_>> {
        /// So that a flood of other frames cannot hold this thread.
        const MOST_FRAMES: usize = 256;
        let tag = pending.tag;
        let is_awaited = pending.phase != Phase::Queued;
        let is_mine =
            |header: &Header| is_awaited && header.tag == tag && matches!(header.kind, Kind::Reply | Kind::Refusal);
        let mut reading = self.read_for_answers()?;
        for _ in 0..MOST_FRAMES {
            match reading.step(is_mine, |arrival| arrival.detach(Detach::Lend)) {
                Step::Taken(parcel) => {
                    drop(reading);
                    self.finish(tag);
                    return Some(Answer::Arrived(parcel));
                }
                Step::Other if !reading.has_many_to_wake() => {}
                Step::Other | Step::Empty => break,
            }
        }
        None
    }

    fn sleep(&self, pending: &mut Pending, waker: &Waker, waiter: Waiter) -> Poll<Answer<'_>> {
        let mut sleeper = Sleeper::Reliant;
        if waiter == Waiter::Thread
            && self.transport.is_some()
            && let Some(reading) = self.read_for_answers()
            && reading.watch(waker)
        {
            if reading.has_news() {
                return Poll::Ready(Answer::InRing);
            }
            sleeper = Sleeper::SelfReliant;
        }
        let waker = waker.clone();
        let mut state = match self.take_unless_pending(self.state.lock(), pending) {
            Ok(answer) => return Poll::Ready(answer),
            Err(state) => state,
        };
        if pending.phase != Phase::Queued && sleeper == Sleeper::Reliant {
            pending.phase = Phase::Slept;
        }
        let _earlier = state.calls.sleep(pending.tag, waker, sleeper);
        let must_read = self.rely_on_others(&mut state);
        drop(state);
        if must_read {
            self.request_read(); // weaken: sleep
        }
        Poll::Pending
    }

    /// Notes that answers are needed which nobody is awake to read. Says whether the caller must ask
    /// for a read, once it has let go of the lock.
    #[must_use]
    pub(super) fn rely_on_others(&self, state: &mut State) -> bool {
        self.want_answers_handed(true);
        state.start_listening()
    }

    /// Keeps an answer for its caller.
    pub(super) fn deliver(&self, packet: Packet, is_handed_over: bool) -> Result<Delivered, Error> {
        let header = packet.header();
        let len = packet.bytes().len() as u64;
        let mut state = self.state.lock();
        let released = match state.calls.answer(header.tag, packet) {
            Ok(released) => released,
            Err((_packet, error)) => {
                drop(state);
                return Err(error);
            }
        };
        self.deliveries.add(1);
        if is_handed_over && header.kind.is_op() {
            state.handed_over.frames += 1;
            state.handed_over.bytes += len;
        }
        if released.waker.is_none() && !state.calls.needs_reading() {
            // The callers are awake, and are faster reading the ring in place.
            self.want_answers_handed(false);
        }
        let spare = released.packet.or_else(|| state.spares.take());
        drop(state);
        if let Some(spare) = spare {
            spare.recycle();
        }
        Ok(Delivered { caller: released.waker, moves_queue: released.moves_queue })
    }

    /// Lets go of a request whose caller no longer wants the answer.
    #[cold]
    pub(crate) fn abandon(&self, tag: u32, aborts: bool) {
        if self.withdraw(tag).is_some() {
            return self.unlock_after_request(self.state.lock());
        }
        let mut state = self.state.lock();
        let (progress, _waker) = state.calls.progress(tag);
        let Progress::InFlight = progress else { return self.unlock_after_request(state) };
        let _own_waker = state.calls.orphan(tag);
        let must_read = self.rely_on_others(&mut state);
        drop(state);
        if aborts {
            self.abort(tag);
        }
        if must_read {
            self.request_read(); // weaken: orphan
        }
    }

    pub(crate) fn abort(&self, tag: u32) {
        // If the channel has closed there is nothing left to abort.
        let _ = self.send_control(Kind::Abort, 0, tag, &[]);
    }

    /// Whether a call that waits in the queue also waits for an answer.
    pub(crate) fn queue_awaits_an_answer(&self) -> bool {
        self.is(Status::QUEUED) && self.state.lock().calls.awaits_an_answer()
    }
}
