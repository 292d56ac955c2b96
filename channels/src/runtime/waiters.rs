//! A queue of futures that wait for the same thing.

use std::collections::VecDeque;
use std::task::Waker;

/// A future's place in a queue, or 0. It keeps the place if it is woken in vain.
#[derive(Debug, Default)]
pub(crate) struct Ticket(u64);

impl Ticket {
    #[inline]
    pub(crate) fn is_issued(&self) -> bool {
        self.0 != 0
    }
}

/// Wakers in order of arrival. The queue is under a lock, so every waker that leaves it is handed
/// to the caller, to be woken or dropped afterwards.
#[derive(Debug, Default)]
pub(crate) struct Waiters {
    queue: VecDeque<(u64, Waker)>,
    issued: u64,
}

impl Waiters {
    fn find(&self, ticket: &Ticket) -> Result<usize, usize> {
        self.queue.binary_search_by_key(&ticket.0, |(number, _)| *number)
    }

    /// Gives the waker that the ticket had before.
    #[must_use]
    pub(crate) fn join(&mut self, ticket: &mut Ticket, waker: Waker) -> Option<Waker> {
        if !ticket.is_issued() {
            self.issued += 1;
            ticket.0 = self.issued;
        }
        match self.find(ticket) {
            Ok(at) => Some(std::mem::replace(&mut self.queue[at].1, waker)),
            Err(at) => {
                self.queue.insert(at, (ticket.0, waker));
                None
            }
        }
    }

    /// Gives up a place. Gives its waker, unless that has been taken already.
    #[must_use]
    pub(crate) fn leave(&mut self, ticket: &mut Ticket) -> Option<Waker> {
        let at = self.find(&std::mem::take(ticket)).ok()?;
        self.queue.remove(at).map(|(_, waker)| waker)
    }

    pub(crate) fn next(&mut self) -> Option<Waker> {
        self.queue.pop_front().map(|(_, waker)| waker)
    }

    pub(crate) fn drain(&mut self) -> impl Iterator<Item = Waker> {
        self.queue.drain(..).map(|(_, waker)| waker)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }
}
