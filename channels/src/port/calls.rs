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

/// How a waiting caller will hear of its answer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sleeper {
    /// The port must read the ring for it.
    Task,
    /// It is a blocked thread, which may be able to watch the ring itself.
    Thread,
}

enum State {
    Free,
    Sent,
    /// The caller sleeps, and says whether it relies on the port to read the ring.
    Awaited(Waker, bool),
    /// The caller has gone. The entry is freed when the answer comes.
    Orphaned,
    Answered,
}

struct Entry {
    tag: u32,
    state: State,
    /// The answer, if somebody else read it from the ring. Its memory is used again.
    packet: Option<Box<Packet>>,
}

pub(super) struct Calls {
    entries: Vec<Entry>,
    free: Vec<u32>,
    /// Requests whose answer has not been read from the ring.
    in_flight: usize,
    limit: usize,
    /// Entries for which the port must read the ring.
    reliant: usize,
    /// Callers that wait for `in_flight` to fall.
    waiters: Waiters,
    /// The latest tag, and the number of requests so far.
    latest: (u32, u8),
    /// Why no more answers will come.
    pub(super) ended: Option<Error>,
}

impl Calls {
    pub(super) fn new(limit: usize) -> Self {
        let (entries, free, waiters) = Default::default();
        Self { entries, free, in_flight: 0, limit, reliant: 0, waiters, latest: (0, 0), ended: None }
    }

    pub(super) fn in_flight(&self) -> usize {
        if self.ended.is_some() { 0 } else { self.in_flight }
    }

    pub(super) fn needs_reading(&self) -> bool {
        self.ended.is_none() && self.reliant + self.waiters.len() > 0
    }

    /// Takes an entry for a new request, and gives its tag.
    #[inline(always)]
    pub(super) fn open(&mut self) -> Result<u32, Error> {
        if self.in_flight >= self.limit || self.ended.is_some() {
            return Err(self.ended.clone().unwrap_or(Error::Full));
        }
        let index = match self.free.pop() {
            Some(index) => index,
            None => self.grow()?,
        };
        let entry = &mut self.entries[index as usize];
        entry.tag = entry.tag.wrapping_add(1 << INDEX_BITS);
        entry.state = State::Sent;
        self.in_flight += 1;
        self.latest = (entry.tag, self.latest.1.wrapping_add(1));
        Ok(entry.tag)
    }

    #[cold]
    fn grow(&mut self) -> Result<u32, Error> {
        let index = self.entries.len() as u32;
        if index > INDEX {
            return Err(Error::Invalid("more than four million answers have not been collected"));
        }
        self.entries.push(Entry { tag: index, state: State::Free, packet: None });
        Ok(index)
    }

    /// Whether a task that awaits `tag` should let others run before it spins: its request has
    /// only just gone, and others are in flight or it has not yielded for a while.
    #[inline(always)]
    pub(super) fn should_yield(&self, tag: u32) -> bool {
        self.latest.0 == tag && (self.in_flight > 1 || self.latest.1.is_multiple_of(64))
    }

    #[inline(always)]
    fn replace(&mut self, tag: u32, state: State) -> State {
        let relies = |state: &State| usize::from(matches!(state, State::Awaited(_, true) | State::Orphaned));
        self.reliant += relies(&state);
        if matches!(state, State::Free) {
            self.free.push(tag & INDEX);
        }
        let old = std::mem::replace(&mut self.entries[(tag & INDEX) as usize].state, state);
        self.reliant -= relies(&old);
        old
    }

    /// Frees the entry of a request that its own caller has seen answered, or that never left.
    /// Gives the caller whose turn it is now.
    #[inline(always)]
    pub(super) fn finish(&mut self, tag: u32) -> Option<Waker> {
        self.replace(tag, State::Free);
        self.in_flight -= 1;
        self.waiters.next()
    }

    /// Keeps an answer for its caller. Gives those to wake.
    pub(super) fn answer(&mut self, frame: Frame<'_>) -> Result<[Option<Waker>; 2], Error> {
        let tag = frame.header.tag;
        let entry = self.entries.get_mut((tag & INDEX) as usize).filter(|entry| entry.tag == tag);
        let state = match entry {
            _ if self.ended.is_some() => return Ok([None, None]),
            Some(Entry { state: State::Orphaned, .. }) => State::Free,
            Some(Entry { state: State::Sent | State::Awaited(..), packet, .. }) => {
                packet.get_or_insert_with(|| Box::new(Packet::empty(Header::new(Kind::Reply, 0, 0, 0)))).refill(frame);
                State::Answered
            }
            _ => return Err(Error::Protocol("an answer matches no request")),
        };
        self.in_flight -= 1;
        let caller = if let State::Awaited(waker, _) = self.replace(tag, state) { Some(waker) } else { None };
        Ok([caller, self.waiters.next()])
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
        if let State::Awaited(old, _) = self.replace(tag, State::Awaited(waker, relies)) { Some(old) } else { None }
    }

    /// Marks an unsettled request as having no caller. Gives its waker, as `sleep` does.
    pub(super) fn orphan(&mut self, tag: u32) -> Option<Waker> {
        if let State::Awaited(old, _) = self.replace(tag, State::Orphaned) { Some(old) } else { None }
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
        let sleepers = self.entries.iter().filter_map(|entry| match &entry.state {
            State::Awaited(waker, _) => Some(waker.clone()),
            _ => None,
        });
        sleepers.chain(std::iter::from_fn(|| self.waiters.next())).collect()
    }
}
