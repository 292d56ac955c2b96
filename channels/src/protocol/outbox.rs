//! The frames that could not be written to the ring yet, in two queues that share one numbering.

use std::collections::VecDeque;

use super::list::List;

/// Who answers for a piece of new work while it is queued.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Claim {
    /// The future of a request, with this tag. The request also needs a place among those in flight.
    Request(u32),
    /// The future of a one-way call, with this tag.
    OneWay(u32),
    /// Nobody: its sender has been told that it is sent.
    Accepted(Accepted),
}

/// New work that goes out whatever its sender does next. Each kind has a bound of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Accepted {
    /// A one-way call.
    Post,
    Spawn,
    /// A request that already counts as in flight, with this tag.
    Request(u32),
    /// Anything else, which its sender bounds.
    Other,
}

pub(super) struct Work<P> {
    number: u64,
    pub(super) claim: Claim,
    pub(super) packet: P,
}

/// How many of the queued calls are of each kind.
#[derive(Default)]
pub(super) struct Tally {
    pub(super) waiting_requests: usize,
    pub(super) accepted_requests: usize,
    pub(super) posts: usize,
    pub(super) spawns: usize,
    others: usize,
}

pub(super) struct Outbox<P> {
    /// Calls and spawns. None ever passes another.
    work: List<Work<P>>,
    /// Answers and the environment's own frames.
    urgent: VecDeque<(u64, P)>,
    numbered: u64,
    tally: Tally,
}

impl Tally {
    fn of(&mut self, claim: Claim) -> &mut usize {
        match claim {
            Claim::Request(_) => &mut self.waiting_requests,
            Claim::Accepted(Accepted::Request(_)) => &mut self.accepted_requests,
            Claim::Accepted(Accepted::Post) => &mut self.posts,
            Claim::Accepted(Accepted::Spawn) => &mut self.spawns,
            Claim::OneWay(_) | Claim::Accepted(Accepted::Other) => &mut self.others,
        }
    }
}

impl<P> Outbox<P> {
    pub(super) fn new() -> Self {
        Self { work: List::new(), urgent: VecDeque::new(), numbered: 0, tally: Tally::default() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.work.is_empty() && self.urgent.is_empty()
    }

    #[inline]
    pub(super) fn work(&self) -> &List<Work<P>> {
        &self.work
    }

    #[inline]
    pub(super) fn tally(&self) -> &Tally {
        &self.tally
    }

    pub(super) fn urgent_len(&self) -> usize {
        self.urgent.len()
    }

    /// Gives the work's place.
    pub(super) fn push_work(&mut self, packet: P, claim: Claim) -> u32 {
        self.numbered += 1;
        *self.tally.of(claim) += 1;
        self.work.push(Work { number: self.numbered, claim, packet })
    }

    pub(super) fn remove_work(&mut self, place: u32) -> Work<P> {
        let work = self.work.remove(place);
        *self.tally.of(work.claim) -= 1;
        work
    }

    pub(super) fn push_urgent(&mut self, packet: P) {
        self.numbered += 1;
        self.urgent.push_back((self.numbered, packet));
    }

    /// The place of the first piece of work, unless an urgent frame came before it.
    pub(super) fn work_in_turn(&self) -> Option<u32> {
        let place = self.work.first()?;
        self.urgent.front().is_none_or(|(number, _)| self.work.get(place).number < *number).then_some(place)
    }

    pub(super) fn first_urgent(&self) -> Option<&P> {
        self.urgent.front().map(|(_, packet)| packet)
    }

    pub(super) fn pop_urgent(&mut self) -> Option<P> {
        self.urgent.pop_front().map(|(_, packet)| packet)
    }

    /// Gives back the memory of a burst.
    pub(super) fn trim(&mut self) {
        self.work.trim();
        if self.urgent.is_empty() {
            self.urgent.shrink_to(64);
        }
    }
}
