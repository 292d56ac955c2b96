//! The life of an outgoing call: its place in line, its flight, and its answer.
//!
//! # Order
//! New work that cannot go out joins one first-in, first-out queue, and while anything is in it no
//! new work goes straight to the ring. Urgent frames keep their place in that order too, with one
//! exception: they pass work that is stopped by the limit on requests or by a hold, since those end
//! only when answers get through.
//!
//! # Who sends a queued call
//! Whoever frees room or a place does, by [`Calls::next`], so a future that is not polled holds up
//! nobody. But a one-way call that is last in line is only *invited*: its future is woken and sends
//! it. That way a lone sender that is cancelled knows that nothing was sent.

pub(crate) use super::outbox::Accepted;
use super::outbox::{Claim, Outbox};
use super::table::{Sleeper, Stage, Table};
use crate::error::Error;
use crate::ring::Priority;

/// How many spawns may be queued: one for each index.
pub(super) const MOST_SPAWNS: usize = 256;

/// `P` is a marshalled frame, and `W` a waker.
pub(crate) struct Calls<P, W> {
    table: Table<P, W>,
    /// Requests that have gone out, and whose answer has not come.
    in_flight: u32,
    max_in_flight: u32,
    phase: Phase,
    head: Head,
    outbox: Outbox<P>,
    /// The aborts of requests that are still in the outbox, by their tags.
    early_aborts: Vec<(u32, P)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Open,
    /// No new call is taken. Answers still come.
    Shut,
    /// Nor do answers come.
    Ended,
}

/// What is known of the first piece of queued work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Head {
    /// There is none, or it has not been tried.
    Untried,
    /// It lacks room, or a place among the requests in flight.
    Stopped,
    /// It has room, and its future has been woken to send it.
    Invited,
}

/// Whether the ring would take a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Room {
    Enough,
    Full,
    /// The peer wants no new work.
    Held,
}

/// What the writer has to do.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Next<P, W> {
    /// Write the packet, under `tag` if there is one, and then wake the waker.
    Write { packet: P, tag: Option<u32>, waker: Option<W> },
    /// Wake the waker, and ask again.
    Invite(Option<W>),
    /// Ask again when the peer frees room.
    AwaitRoom,
    /// Nothing, until an answer or a future asks for it.
    Rest,
}

/// How far a future's call has come. After any but the first two, its entry is gone.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Progress<P> {
    Queued,
    InFlight,
    /// The one-way call has room, and the future must send it.
    Invited(P),
    Sent,
    Answered(P),
    /// It never went out.
    Unsent(P),
    /// It went out, and the channel ended before its answer came.
    Lost,
}

/// What a change has let go of, to be dealt with outside the lock.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Released<P, W> {
    pub(crate) packet: Option<P>,
    pub(crate) waker: Option<W>,
    /// Whether [`Calls::next`] may now have something to say.
    pub(crate) moves_queue: bool,
}

impl<P, W> Calls<P, W> {
    pub(crate) fn new(max_in_flight: usize) -> Self {
        Self {
            table: Table::new(),
            in_flight: 0,
            max_in_flight: max_in_flight as u32,
            phase: Phase::Open,
            head: Head::Untried,
            outbox: Outbox::new(),
            early_aborts: Vec::new(),
        }
    }

    #[inline]
    pub(crate) fn in_flight(&self) -> usize {
        if self.phase == Phase::Ended { 0 } else { self.in_flight as usize }
    }

    /// Whether no future has a call queued, in flight or answered.
    #[inline]
    pub(crate) fn is_idle(&self) -> bool {
        self.table.is_empty()
    }

    pub(crate) fn has_queued(&self) -> bool {
        !self.outbox.is_empty()
    }

    pub(crate) fn urgent_len(&self) -> usize {
        self.outbox.urgent_len() + self.early_aborts.len()
    }

    /// Whether the queue cannot move until an answer comes.
    pub(crate) fn awaits_an_answer(&self) -> bool {
        self.outbox.tally().waiting_requests > 0 && self.in_flight >= self.max_in_flight
    }

    /// Whether somebody depends on the ring being read who does not read it.
    pub(crate) fn needs_reading(&self) -> bool {
        self.phase != Phase::Ended && (self.table.has_reliant() || self.awaits_an_answer())
    }

    /// Gives a tag to a request that is about to be written, unless it has to join the queue.
    #[inline(always)]
    pub(crate) fn open(&mut self) -> Option<u32> {
        if self.in_flight >= self.max_in_flight || self.phase != Phase::Open || !self.outbox.work().is_empty() {
            return None;
        }
        let tag = self.table.insert()?;
        self.in_flight += 1;
        Some(tag)
    }

    /// Ends a request that was [`open`](Self::open)ed and never written, or whose caller has read
    /// the answer from the ring itself.
    #[inline(always)]
    pub(crate) fn finish(&mut self, tag: u32) -> Released<P, W> {
        let (stage, waker) = self.table.remove(tag);
        let packet = match stage {
            // The peer has answered twice, or before it was asked, and that was counted already.
            Stage::Answered(packet) | Stage::Unsent(packet) => Some(packet),
            _ => {
                self.in_flight -= 1;
                None
            }
        };
        Released { packet, waker, moves_queue: self.outbox.tally().waiting_requests > 0 }
    }

    /// Whether new work would go out as soon as the writer gets to it.
    pub(crate) fn is_flowing(&self) -> bool {
        self.head != Head::Stopped
    }

    /// Whether one more of this kind is within its bound.
    pub(crate) fn may_accept(&self, kind: Accepted) -> bool {
        match kind {
            Accepted::Post => self.outbox.tally().posts < self.max_in_flight as usize,
            Accepted::Spawn => self.outbox.tally().spawns < MOST_SPAWNS,
            Accepted::Request(_) | Accepted::Other => true,
        }
    }

    /// Whether new frames are still taken. Ask before any `push`.
    pub(crate) fn is_open(&self) -> bool {
        self.phase == Phase::Open
    }

    /// Whether a future can still get an entry. Ask before `push_one_way` and `push_request`.
    pub(crate) fn has_free_entry(&self) -> bool {
        !self.table.is_full()
    }

    pub(crate) fn push_accepted(&mut self, packet: P, kind: Accepted) {
        self.push_work(packet, Claim::Accepted(kind));
    }

    /// Queues a one-way call that its future waits for, and gives its tag.
    pub(crate) fn push_one_way(&mut self, packet: P) -> u32 {
        self.push_claimed(packet, Claim::OneWay)
    }

    /// Keeps a one-way call of the task `owner` outside the queue, and gives its tag. Its future finds it invited.
    pub(crate) fn stand_aside(&mut self, packet: P, owner: W) -> u32 {
        let tag = self.table.insert().expect("the caller has asked for a free entry");
        self.table.entry(tag).stage = Stage::Aside(packet);
        self.table.set_waker(tag, Some(owner), false);
        tag
    }

    /// Queues the call `tag`, if it still stands aside for the right task. Says whether it did.
    pub(crate) fn line_up(&mut self, tag: u32, is_owner: impl FnOnce(&W) -> bool) -> bool {
        let entry = self.table.find(tag).filter(|entry| matches!(entry.stage, Stage::Aside(_)));
        let is_due = self.is_open() && entry.and_then(|entry| entry.waker.as_ref()).is_some_and(is_owner);
        if is_due && let Stage::Aside(packet) = std::mem::replace(&mut self.table.entry(tag).stage, Stage::Sent) {
            let place = self.push_work(packet, Claim::OneWay(tag));
            self.table.entry(tag).stage = Stage::Queued(place);
        }
        is_due
    }

    /// Queues a request, and gives its tag. If nothing but another writer is `in_the_way`, it counts
    /// as sent at once, as it would have a moment later.
    pub(crate) fn push_request(&mut self, packet: P, in_the_way: Room) -> u32 {
        let is_next = in_the_way == Room::Enough && self.is_flowing() && self.outbox.tally().waiting_requests == 0;
        if !is_next || self.in_flight >= self.max_in_flight {
            return self.push_claimed(packet, Claim::Request);
        }
        let tag = self.table.insert().expect("the caller has asked for a free entry");
        self.in_flight += 1;
        self.push_accepted(packet, Accepted::Request(tag));
        tag
    }

    fn push_claimed(&mut self, packet: P, claim: fn(u32) -> Claim) -> u32 {
        let tag = self.table.insert().expect("the caller has asked for a free entry");
        let place = self.push_work(packet, claim(tag));
        self.table.entry(tag).stage = Stage::Queued(place);
        tag
    }

    fn push_work(&mut self, packet: P, claim: Claim) -> u32 {
        debug_assert!(self.is_open());
        if self.head == Head::Invited {
            // It is no longer last, so it must not wait for its future.
            self.head = Head::Untried;
        }
        self.outbox.push_work(packet, claim)
    }

    pub(crate) fn push_urgent(&mut self, packet: P) {
        self.outbox.push_urgent(packet);
    }

    /// Queues the abort of the request `tag`. It must not pass that, so it may become urgent only later.
    pub(crate) fn push_abort(&mut self, packet: P, tag: u32) {
        let request = Claim::Accepted(Accepted::Request(tag));
        let is_queued = self.outbox.tally().accepted_requests > 0
            && self.outbox.work().iter().any(|(_, work)| work.claim == request);
        if is_queued { self.early_aborts.push((tag, packet)) } else { self.push_urgent(packet) }
    }

    /// Takes out the next frame that can be written. `room` says whether the ring would take one.
    pub(crate) fn next(&mut self, mut room: impl FnMut(&P, Priority) -> Room) -> Next<P, W> {
        let mut otherwise = Next::Rest;
        if let Some(place) = self.outbox.work_in_turn().filter(|_| self.head != Head::Invited) {
            let work = self.outbox.work().get(place);
            // What was accepted before a close is bounded, and must not keep the close waiting.
            let priority = if self.is_open() { Priority::Work } else { Priority::Urgent };
            let lacks_place = matches!(work.claim, Claim::Request(_)) && self.in_flight >= self.max_in_flight;
            self.head = Head::Stopped;
            match (!lacks_place).then(|| room(&work.packet, priority)) {
                Some(Room::Enough) => return self.take_work(place),
                Some(Room::Full) => return Next::AwaitRoom,
                Some(Room::Held) => otherwise = Next::AwaitRoom,
                None => {}
            }
        }
        let Some(urgent) = self.outbox.first_urgent() else { return otherwise };
        if room(urgent, Priority::Urgent) != Room::Enough {
            if self.head != Head::Invited {
                self.head = Head::Stopped;
            }
            return Next::AwaitRoom;
        }
        if self.head == Head::Stopped && self.outbox.work().is_empty() {
            self.head = Head::Untried;
        }
        self.outbox.pop_urgent().map_or(otherwise, |packet| Next::Write { packet, tag: None, waker: None })
    }

    fn take_work(&mut self, place: u32) -> Next<P, W> {
        let claim = self.outbox.work().get(place).claim;
        if let (Claim::OneWay(tag), 1) = (claim, self.outbox.work().len()) {
            self.head = Head::Invited;
            return Next::Invite(self.table.set_waker(tag, None, false));
        }
        self.head = Head::Untried;
        let packet = self.outbox.remove_work(place).packet;
        match claim {
            Claim::Request(tag) => {
                self.in_flight += 1;
                self.table.entry(tag).stage = Stage::InFlight;
                Next::Write { packet, tag: Some(tag), waker: None }
            }
            Claim::OneWay(tag) => {
                self.table.entry(tag).stage = Stage::Sent;
                Next::Write { packet, tag: None, waker: self.table.set_waker(tag, None, false) }
            }
            Claim::Accepted(Accepted::Request(tag)) => {
                for (_, abort) in self.early_aborts.extract_if(.., |(aborted, _)| *aborted == tag) {
                    self.outbox.push_urgent(abort);
                }
                Next::Write { packet, tag: Some(tag), waker: None }
            }
            Claim::Accepted(_) => Next::Write { packet, tag: None, waker: None },
        }
    }

    /// Keeps an answer for its caller. The packet comes back if nobody wants it.
    pub(crate) fn answer(&mut self, tag: u32, packet: P) -> Result<Released<P, W>, (P, Error)> {
        let moves_queue = self.outbox.tally().waiting_requests > 0;
        let released = match self.table.find(tag).map(|entry| &entry.stage) {
            _ if self.phase == Phase::Ended => return Ok(Released { packet: Some(packet), waker: None, moves_queue }),
            Some(Stage::InFlight) => {
                self.table.entry(tag).stage = Stage::Answered(packet);
                Released { packet: None, waker: self.table.set_waker(tag, None, false), moves_queue }
            }
            Some(Stage::Orphaned) => Released { packet: Some(packet), waker: self.table.remove(tag).1, moves_queue },
            _ => return Err((packet, Error::Protocol("an answer matches no request"))),
        };
        self.in_flight -= 1;
        Ok(released)
    }

    /// Says how far the call `tag` has come. Gives its waker too if its entry goes.
    pub(crate) fn progress(&mut self, tag: u32) -> (Progress<P>, Option<W>) {
        let first = self.outbox.work().first();
        match self.table.entry(tag).stage {
            Stage::Queued(place) if self.head != Head::Invited || first != Some(place) => (Progress::Queued, None),
            Stage::InFlight if self.phase != Phase::Ended => (Progress::InFlight, None),
            _ => match self.take_out(tag) {
                (Progress::Unsent(packet), waker) if self.is_open() => (Progress::Invited(packet), waker),
                taken => taken,
            },
        }
    }

    /// Gives back the call `tag` if it has not gone out, and the queue may then be able to move.
    /// Its entry goes too, unless it is a request that has gone out. Gives its waker then.
    pub(crate) fn withdraw(&mut self, tag: u32) -> (Option<P>, Option<W>) {
        if let Stage::InFlight | Stage::Answered(_) = self.table.entry(tag).stage {
            return (None, None);
        }
        match self.take_out(tag) {
            (Progress::Unsent(packet), waker) => (Some(packet), waker),
            (_, waker) => (None, waker),
        }
    }

    fn take_out(&mut self, tag: u32) -> (Progress<P>, Option<W>) {
        let (stage, waker) = self.table.remove(tag);
        let progress = match stage {
            Stage::Queued(place) => {
                if self.outbox.work().first() == Some(place) {
                    self.head = Head::Untried;
                }
                Progress::Unsent(self.outbox.remove_work(place).packet)
            }
            Stage::Aside(packet) | Stage::Unsent(packet) => Progress::Unsent(packet),
            Stage::Answered(packet) => Progress::Answered(packet),
            Stage::Sent => Progress::Sent,
            Stage::InFlight | Stage::Orphaned | Stage::Free { .. } => Progress::Lost,
        };
        (progress, waker)
    }

    /// Has `waker` handed out when the call `tag` next moves on. Gives the waker that was there.
    pub(crate) fn sleep(&mut self, tag: u32, waker: W, sleeper: Sleeper) -> Option<W> {
        self.table.set_waker(tag, Some(waker), sleeper == Sleeper::Reliant)
    }

    /// Notes that a request in flight has lost its caller. Gives its waker.
    pub(crate) fn orphan(&mut self, tag: u32) -> Option<W> {
        let entry = self.table.entry(tag);
        debug_assert!(matches!(entry.stage, Stage::InFlight));
        entry.stage = Stage::Orphaned;
        // The answer may own buffers that somebody waits for.
        self.table.set_waker(tag, None, true)
    }

    /// Takes no more calls, and fails those whose futures still wait in the queue. Gives those to wake.
    pub(crate) fn shut(&mut self) -> Vec<W> {
        if self.phase == Phase::Open {
            self.phase = Phase::Shut;
        }
        self.head = Head::Untried;
        let waiting = self.outbox.work().iter().filter_map(|(place, work)| match work.claim {
            Claim::Request(tag) | Claim::OneWay(tag) => Some((place, tag)),
            Claim::Accepted(_) => None,
        });
        let mut wakers = Vec::new();
        for (place, tag) in Vec::from_iter(waiting) {
            self.table.entry(tag).stage = Stage::Unsent(self.outbox.remove_work(place).packet);
            wakers.extend(self.table.set_waker(tag, None, false));
        }
        wakers
    }

    /// As [`shut`](Self::shut), and fails every request that has no answer yet.
    pub(crate) fn end(&mut self) -> Vec<W> {
        let mut wakers = self.shut();
        self.phase = Phase::Ended;
        wakers.extend(self.table.take_wakers());
        wakers
    }

    /// Empties the queue after [`shut`](Self::shut), since nobody will read it.
    pub(crate) fn discard(&mut self) -> Vec<P> {
        debug_assert!(!self.is_open());
        let mut packets = Vec::from_iter(std::iter::from_fn(|| self.outbox.pop_urgent()));
        packets.extend(self.early_aborts.drain(..).map(|(_, abort)| abort));
        while let Some(place) = self.outbox.work().first() {
            packets.push(self.outbox.remove_work(place).packet);
        }
        packets
    }

    /// Whether the table has grown in a burst.
    #[inline]
    pub(crate) fn is_large(&self) -> bool {
        self.table.is_large()
    }

    /// Gives back the memory of a burst, as far as it is no longer used.
    pub(crate) fn trim(&mut self) {
        self.table.trim();
        self.outbox.trim();
    }
}
