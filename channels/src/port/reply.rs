//! The life of a request: its entry, its answer, and the ways in which it can get none.

use std::task::{Poll, Waker};

use udi_core::frame::{Header, Kind};

use super::calls::{Calls, Sleeper};
use super::receive::Step;
use super::{Frame, Payload, Port, flag};
use crate::Error;
use crate::sync::Ordering::{AcqRel, Acquire, Relaxed};
use crate::sync::{Guard, Ticket};

/// Why a request gets no reply. It travels in place of the `vec_idx`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    Dropped = 0,
    NotSupported = 1,
    Undeliverable = 2,
    Panicked = 3,
}

impl Refusal {
    pub(crate) fn error(code: u8) -> Error {
        match code {
            1 => Error::NotSupported,
            2 => Error::Undeliverable,
            3 => Error::terminated("it panicked while it held the request"),
            _ => Error::Unanswered,
        }
    }
}

#[inline(always)]
fn wake(waker: Option<Waker>) {
    if let Some(waker) = waker {
        waker.wake();
    }
}

/// Frees an entry when dropped, so also when the code that uses it panics.
pub(crate) struct Opened<'a> {
    pub(super) port: &'a Port,
    pub(crate) tag: u32,
}

impl Opened<'_> {
    /// Keeps the entry, since the request has gone out.
    #[inline(always)]
    pub(crate) fn keep(self) -> u32 {
        std::mem::ManuallyDrop::new(self).tag
    }
}

impl Drop for Opened<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.port.calls().finish(self.tag) {
            self.port.call_next(Ticket::default());
        }
    }
}

impl Port {
    #[inline(always)]
    pub(super) fn calls(&self) -> Guard<'_, Calls> {
        self.calls.lock().expect("nothing that could use the channel runs under the table's lock")
    }

    /// Takes an entry for a request, unless too many are in flight or the channel has ended.
    #[inline(always)]
    pub(crate) fn open(&self) -> Option<Opened<'_>> {
        let (tag, yields) = self.calls().open()?;
        self.yielding.store(if yields { tag.into() } else { u64::MAX }, Relaxed);
        Some(Opened { port: self, tag })
    }

    /// Gives up a place in the queue for entries, and wakes the first caller there if one is free.
    #[cold]
    fn call_next(&self, mut ticket: Ticket) {
        let next = self.calls().unqueue(&mut ticket);
        wake(next);
    }

    /// Why [`open`](Self::open) has failed, unless it is the limit.
    pub(crate) fn why_shut(&self) -> Option<Error> {
        self.calls().why_shut()
    }

    /// Waits until a request could get an entry.
    pub(crate) fn poll_entry(&self, ticket: &mut Ticket, waker: &Waker) -> Poll<()> {
        self.break_batch();
        if self.calls().queue(ticket, waker) {
            self.poke();
            return Poll::Pending;
        }
        Poll::Ready(())
    }

    #[inline(always)]
    pub(crate) fn leave_entry_queue(&self, ticket: &mut Ticket) {
        if ticket.is_issued() {
            self.call_next(std::mem::take(ticket));
        }
    }

    #[inline(always)]
    pub(crate) fn should_yield(&self, tag: u32) -> bool {
        !cfg!(loom) && self.yielding.load(Relaxed) == u64::from(tag)
    }

    /// Looks for the answer to `tag`, and lends it to `read`. Once `read` is called, or an error
    /// is returned, the entry is gone.
    pub(crate) fn poll_answer<R>(
        &self,
        tag: u32,
        waker: &Waker,
        sleeper: Sleeper,
        mut may_spin: bool,
        read: &mut dyn FnMut(Frame<'_>) -> R,
    ) -> Poll<Result<R, Error>> {
        let mut is_watching = false;
        if !self.has(flag::SERVED)
            && let Some(mut rx) = self.read()
        {
            let is_mine = |header: &Header| header.tag == tag && matches!(header.kind, Kind::Reply | Kind::Refusal);
            let mut may_watch = sleeper == Sleeper::Thread && self.frame_patience.sleeps();
            // The bound keeps a flood of other frames from holding this thread.
            for _ in 0..4096 {
                if self.calls().is_settled(tag) {
                    break;
                }
                let step = rx.step(is_mine, |frame| {
                    // Freed after the read, which may panic, so that the caller gets its answer first.
                    let _entry = Opened { port: self, tag };
                    read(frame)
                });
                match step {
                    Step::Taken(answer) => return Poll::Ready(Ok(answer)),
                    Step::Other => {}
                    Step::Empty if may_spin && rx.spin() => {}
                    Step::Empty if may_watch => (may_spin, may_watch, is_watching) = (false, false, self.watch(waker)),
                    Step::Empty => break,
                }
            }
            is_watching &= !rx.is_ready();
        }
        self.collect(tag, waker, is_watching, read)
    }

    #[inline(never)]
    fn collect<R>(
        &self,
        tag: u32,
        waker: &Waker,
        is_watching: bool,
        read: &mut dyn FnMut(Frame<'_>) -> R,
    ) -> Poll<Result<R, Error>> {
        self.break_batch();
        let mut calls = self.calls();
        if !calls.is_settled(tag) {
            if !self.frame_patience.sleeps() {
                drop(calls);
                waker.wake_by_ref();
                return Poll::Pending;
            }
            let _earlier = calls.sleep(tag, waker.clone(), !is_watching);
            drop(calls);
            if !is_watching {
                self.poke();
            }
            return Poll::Pending;
        }
        let outcome = calls.collect(tag);
        drop(calls);
        let mut kept = None;
        let result = outcome.map(|mut packet| {
            let answer = read(packet.frame());
            packet.handles.clear();
            kept = Some(packet);
            answer
        });
        self.calls().recycle(tag, kept);
        Poll::Ready(result)
    }

    /// Lets go of a request whose caller no longer wants the answer.
    #[cold]
    pub(crate) fn abandon(&self, tag: u32, abort: bool) {
        let mut calls = self.calls();
        if calls.is_settled(tag) {
            let _answer = calls.collect(tag);
            calls.recycle(tag, None);
            drop(calls);
            return;
        }
        let _earlier = calls.orphan(tag);
        drop(calls);
        if abort {
            self.abort(tag);
        }
        self.poke();
    }

    pub(crate) fn abort(&self, tag: u32) {
        // If the channel has closed there is nothing left to abort.
        let _ = self.force_control(Kind::Abort, 0, tag, &[]);
    }

    /// Answers a request if that can be done quickly, and says whether it was.
    #[inline(always)]
    pub(crate) fn reply_quickly(&self, header: Header, payload: &mut impl Payload) -> bool {
        let unwinding = RefuseOnDrop(self, header.tag);
        let sent = self.send_quickly(header, payload);
        std::mem::forget(unwinding);
        if let Some(Err(_)) = sent {
            self.send_refusal(header.tag, Refusal::Undeliverable);
        }
        sent.is_some()
    }

    /// Answers a request. If the answer cannot be sent, the caller is told so.
    pub(crate) fn reply(&self, header: Header, payload: &mut dyn Payload) {
        let unwinding = RefuseOnDrop(self, header.tag);
        self.repay();
        let result = self.force(header, payload);
        std::mem::forget(unwinding);
        if result.is_err() {
            self.send_refusal(header.tag, Refusal::Undeliverable);
        }
    }

    #[cold]
    pub(crate) fn refuse(&self, tag: u32, why: Refusal) {
        self.repay();
        self.send_refusal(tag, why);
    }

    #[cold]
    fn send_refusal(&self, tag: u32, why: Refusal) {
        // A refusal always fits, so this fails only once the channel has closed.
        let _ = self.force_control(Kind::Refusal, why as u8, tag, &[]);
    }

    /// Counts an answer before it is visible, since the peer may send a new request at once.
    /// Says whether one was owed.
    #[inline(always)]
    pub(crate) fn repay(&self) -> bool {
        !self.has(flag::COUNTED) || self.owed.fetch_update(AcqRel, Acquire, |owed| owed.checked_sub(1)).is_ok()
    }
}

/// Ends a request whose answer panics while it is written.
struct RefuseOnDrop<'a>(&'a Port, u32);

impl Drop for RefuseOnDrop<'_> {
    fn drop(&mut self) {
        self.0.send_refusal(self.1, Refusal::Panicked);
    }
}
