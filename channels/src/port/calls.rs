//! The table of requests that await their answers.

use std::task::Waker;

use udi_core::frame::{Header, Kind};

use super::{Frame, Packet};
use crate::Error;
use crate::sync::{Ticket, Waiters};

/// A tag is an entry's index, and above it a count of the entry's uses. The count keeps a late
/// abort from hitting the entry's next request.
const INDEX_BITS: u32 = 22;
const INDEX: u32 = (1 << INDEX_BITS) - 1;
const NONE: u32 = u32::MAX;

/// How a waiting caller will hear of its answer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sleeper {
    /// The port must read the ring for it.
    Task,
    /// It is a blocked thread, which may be able to watch the ring itself.
    Thread,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Free,
    Sent,
    /// The caller sleeps, and says whether it relies on the port to read the ring.
    Awaited {
        relies: bool,
    },
    /// The caller has gone. The entry is freed when the answer comes.
    Orphaned,
    Answered,
}

struct Entry {
    tag: u32,
    next_free: u32,
    state: State,
    waker: Option<Waker>,
    /// The answer, if somebody else read it from the ring. Its memory is used again.
    packet: Option<Box<Packet>>,
}

pub(super) struct Calls {
    entries: Vec<Entry>,
    /// The first free entry, or `NONE`.
    free: u32,
    /// Requests whose answer has not been read from the ring.
    in_flight: usize,
    /// It becomes 0 when the channel ends.
    limit: usize,
    /// Entries for which the port must read the ring.
    reliant: usize,
    /// Callers that wait for `in_flight` to fall.
    waiters: Waiters,
    /// The number of requests so far, modulo 256.
    opened: u8,
    /// Why no more answers will come.
    pub(super) ended: Option<Error>,
}

impl Calls {
    pub(super) fn new(limit: usize) -> Self {
        let (entries, waiters) = Default::default();
        Self { entries, free: NONE, in_flight: 0, limit, reliant: 0, waiters, opened: 0, ended: None }
    }

    pub(super) fn in_flight(&self) -> usize {
        if self.ended.is_some() { 0 } else { self.in_flight }
    }

    pub(super) fn needs_reading(&self) -> bool {
        self.ended.is_none() && self.reliant + self.waiters.len() > 0
    }

    /// Takes an entry for a new request. Gives its tag, and whether a task that awaits it at once
    /// should first let others run: because others are in flight, or it has not for a while.
    #[inline(always)]
    pub(super) fn open(&mut self) -> Option<(u32, bool)> {
        if self.in_flight >= self.limit {
            return None;
        }
        let entry = match self.entries.get_mut(self.free as usize) {
            Some(entry) => entry,
            None => self.grow()?,
        };
        let (tag, next) = (entry.tag.wrapping_add(1 << INDEX_BITS), entry.next_free);
        (entry.tag, entry.state) = (tag, State::Sent);
        (self.free, self.in_flight, self.opened) = (next, self.in_flight + 1, self.opened.wrapping_add(1));
        Some((tag, self.in_flight > 1 || self.opened == 0))
    }

    #[cold]
    fn grow(&mut self) -> Option<&mut Entry> {
        let tag = Some(self.entries.len() as u32).filter(|index| *index <= INDEX)?;
        Some(self.entries.push_mut(Entry { tag, next_free: NONE, state: State::Free, waker: None, packet: None }))
    }

    pub(super) fn why_shut(&self) -> Option<Error> {
        let is_exhausted = self.free == NONE && self.entries.len() > INDEX as usize;
        self.ended
            .clone()
            .or(is_exhausted.then_some(Error::Invalid("more than four million answers have not been collected")))
    }

    /// Gives the entry's waker, to be woken or dropped outside the lock.
    fn replace(&mut self, tag: u32, state: State) -> Option<Waker> {
        let relies = |state| usize::from(matches!(state, State::Awaited { relies: true } | State::Orphaned));
        let entry = &mut self.entries[(tag & INDEX) as usize];
        self.reliant = self.reliant + relies(state) - relies(std::mem::replace(&mut entry.state, state));
        if state == State::Free {
            entry.next_free = std::mem::replace(&mut self.free, tag & INDEX);
        }
        entry.waker.take()
    }

    /// Frees the entry of a request that its own caller has seen answered, or that never left. Says
    /// whether callers wait for one.
    #[inline(always)]
    pub(super) fn finish(&mut self, tag: u32) -> bool {
        let entry = &mut self.entries[(tag & INDEX) as usize];
        if entry.state == State::Sent {
            (entry.state, entry.next_free) = (State::Free, std::mem::replace(&mut self.free, tag & INDEX));
        } else {
            self.finish_awaited(tag);
        }
        self.in_flight -= 1;
        self.waiters.len() > 0
    }

    /// The waker is the caller's own, so dropping it here frees nothing.
    #[inline(never)]
    fn finish_awaited(&mut self, tag: u32) {
        // A peer that answers twice, or before it is asked, has had the request counted off already.
        self.in_flight += usize::from(self.entries[(tag & INDEX) as usize].state == State::Answered);
        self.replace(tag, State::Free);
    }

    /// Keeps an answer for its caller. Gives those to wake.
    pub(super) fn answer(&mut self, frame: Frame<'_>) -> Result<[Option<Waker>; 2], Error> {
        let tag = frame.header.tag;
        let entry = self.entries.get_mut((tag & INDEX) as usize).filter(|entry| entry.tag == tag);
        let state = match entry {
            _ if self.ended.is_some() => return Ok([None, None]),
            Some(Entry { state: State::Orphaned, .. }) => State::Free,
            Some(Entry { state: State::Sent | State::Awaited { .. }, packet, .. }) => {
                packet.get_or_insert_with(|| Box::new(Packet::empty(Header::new(Kind::Reply, 0, 0, 0)))).refill(frame);
                State::Answered
            }
            _ => return Err(Error::Protocol("an answer matches no request")),
        };
        self.in_flight -= 1;
        Ok([self.replace(tag, state), self.waiters.next()])
    }

    #[inline(always)]
    pub(super) fn is_settled(&self, tag: u32) -> bool {
        matches!(self.entries[(tag & INDEX) as usize].state, State::Answered) || self.ended.is_some()
    }

    /// Takes out the outcome of a settled request. The entry stays taken until [`recycle`](Self::recycle).
    pub(super) fn collect(&mut self, tag: u32) -> Result<Box<Packet>, Error> {
        let entry = &mut self.entries[(tag & INDEX) as usize];
        let answer = if matches!(entry.state, State::Answered) { entry.packet.take() } else { None };
        answer.ok_or_else(|| self.ended.clone().unwrap_or(Error::Closed))
    }

    pub(super) fn recycle(&mut self, tag: u32, packet: Option<Box<Packet>>) {
        self.entries[(tag & INDEX) as usize].packet = packet;
        self.replace(tag, State::Free);
    }

    /// Gives the waker that was there before, to be dropped outside the lock.
    pub(super) fn sleep(&mut self, tag: u32, waker: Waker, relies: bool) -> Option<Waker> {
        let old = self.replace(tag, State::Awaited { relies });
        self.entries[(tag & INDEX) as usize].waker = Some(waker);
        old
    }

    /// Marks an unsettled request as having no caller. Gives its waker, as `sleep` does.
    pub(super) fn orphan(&mut self, tag: u32) -> Option<Waker> {
        self.replace(tag, State::Orphaned)
    }

    /// Queues a caller for an entry, unless one is free.
    pub(super) fn queue(&mut self, ticket: &mut Ticket, waker: &Waker) -> bool {
        let is_full = self.in_flight >= self.limit && self.ended.is_none();
        if is_full {
            self.waiters.join(ticket, waker);
        }
        is_full
    }

    /// Takes a caller out of the queue. Gives the next one if there is an entry for it.
    pub(super) fn unqueue(&mut self, ticket: &mut Ticket) -> Option<Waker> {
        self.waiters.leave(ticket);
        if self.in_flight < self.limit { self.waiters.next() } else { None }
    }

    /// Fails every request that has no answer yet. Gives those to wake.
    pub(super) fn end(&mut self, cause: Error) -> Vec<Waker> {
        self.ended.get_or_insert(cause);
        self.limit = 0;
        let sleepers = self.entries.iter_mut().filter_map(|entry| entry.waker.take());
        sleepers.chain(std::iter::from_fn(|| self.waiters.next())).collect()
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_request_that_is_answered_twice_is_counted_once() {
        let mut calls = Calls::new(1);
        let (tag, _) = calls.open().unwrap();
        calls.answer(Packet::control(Header::new(Kind::Reply, 0, 0, tag), &[]).frame()).unwrap();
        calls.finish(tag);
        assert_eq!(calls.in_flight(), 0);
    }
}
