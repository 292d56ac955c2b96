//! A queue of futures that wait for the same thing.

use std::collections::VecDeque;
use std::task::Waker;

/// A future's place in a queue, or 0. It keeps the place if it is woken in vain.
#[derive(Debug, Default)]
pub(crate) struct Ticket(u64);

impl Ticket {
    #[inline(always)]
    pub(crate) fn is_issued(&self) -> bool {
        self.0 != 0
    }
}

/// Wakers in order of arrival. The caller wakes them, after unlocking the queue.
#[derive(Debug, Default)]
pub(crate) struct Waiters {
    queue: VecDeque<(u64, Waker)>,
    issued: u64,
}

impl Waiters {
    pub(crate) fn join(&mut self, ticket: &mut Ticket, waker: &Waker) {
        if !ticket.is_issued() {
            self.issued += 1;
            ticket.0 = self.issued;
        }
        let number = ticket.0;
        match self.queue.binary_search_by_key(&number, |(number, _)| *number) {
            Ok(at) => self.queue[at].1.clone_from(waker),
            Err(at) => self.queue.insert(at, (number, waker.clone())),
        }
    }

    /// Gives up a place. Its holder may already have been woken.
    pub(crate) fn leave(&mut self, ticket: &mut Ticket) {
        let number = std::mem::take(&mut ticket.0);
        if let Ok(at) = self.queue.binary_search_by_key(&number, |(number, _)| *number) {
            self.queue.remove(at);
        }
    }

    #[inline(always)]
    pub(crate) fn next(&mut self) -> Option<Waker> {
        self.queue.pop_front().map(|(_, waker)| waker)
    }

    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.queue.len()
    }
}
