//! What an endpoint keeps under its lock, and the copy of it that the fast paths read.

use std::ops::BitOr;
use std::task::Waker;

use super::packet::Spares;
use super::shortage::Stuck;
use super::spawn::Offers;
use super::{Endpoint, EndpointRef, LooseEnd, Manner, Packet, Token};
use crate::config::Config;
use crate::error::Error;
use crate::protocol::{Calls, Credit, Greeting, Lifecycle, Receiver};
use crate::runtime::waiters::Waiters;
use crate::sys::Ordering::{Acquire, Release};

/// What every request uses comes first, beside the lock's word.
#[repr(C)]
pub(super) struct State {
    pub(super) calls: Calls<Packet, Waker>,
    pub(super) spares: Spares,
    /// The answers that the peer has handed over without the ring.
    pub(super) handed_over: Traffic,
    /// See the module's page. Whoever sets it must ask for a read.
    pub(super) is_listening: bool,
    /// Whether the next read on behalf of others must go on until the ring is empty.
    pub(super) wants_drain: bool,
    /// Set when a frame is queued, and cleared only once the last one has been written.
    pub(super) is_queued: bool,
    /// Whether the transport has died.
    pub(super) is_cut: bool,
    /// Whether the next frame in the incoming ring waits for a timer.
    pub(super) is_stalled: bool,
    /// The frame that goes out before any in the queue.
    pub(super) stuck: Option<Box<Stuck>>,
    pub(super) is_tapped: bool,
    /// Whether every `Channel` of this end has been dropped.
    pub(super) is_released: bool,
    /// Whether `Channel::close` has been called.
    pub(super) is_closed_by_hand: bool,
    pub(super) life: Lifecycle,
    pub(super) greeting: Greeting,
    /// Set if requests have to be counted here.
    pub(super) credit: Option<Credit>,
    pub(super) offers: Offers,
    /// See `mishap`. The oldest is first.
    pub(super) failures: Vec<Error>,
    /// Whoever waits for a call, unless that is a region.
    pub(super) receiver: Option<Waker>,
    /// Whoever waits to learn how the end fares, without holding it.
    pub(super) watcher: Option<Waker>,
    /// Raw ends, forwarders and drains that wait for the queue to empty.
    pub(super) flush_waiters: Waiters,
    /// Those who await `Channel::closed`.
    pub(super) close_waiters: Waiters,
    /// For the sender of a stream, a faster way to its receiver.
    pub(super) lane: Option<LooseEnd>,
    /// A forwarder that waits for the stream's reader to catch up.
    pub(super) feeder: Option<Waker>,
    /// For a stream's end, what keeps a region that drains from ending before the stream does.
    pub(super) token: Option<Token>,
    /// Once its region drains, how many more requests that takes.
    pub(super) admissions: Option<usize>,
    pub(super) manner: Manner,
    /// Why calls fail for now.
    pub(super) outage: Option<Error>,
    /// A closed end of another process's channel holds on to itself until its queue is empty.
    pub(super) keep_alive: Option<EndpointRef>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Traffic {
    pub(super) frames: u64,
    pub(super) bytes: u64,
}

impl State {
    pub(super) fn new(config: Config) -> Self {
        Self {
            calls: Calls::new(config.max_in_flight),
            spares: Spares::default(),
            handed_over: Traffic::default(),
            is_listening: false,
            wants_drain: false,
            is_queued: false,
            is_cut: false,
            is_stalled: false,
            stuck: None,
            is_tapped: false,
            is_released: false,
            is_closed_by_hand: false,
            life: Lifecycle::new(),
            greeting: Greeting::Untyped(None),
            credit: None,
            offers: Offers::default(),
            failures: Vec::new(),
            receiver: None,
            watcher: None,
            flush_waiters: Waiters::default(),
            close_waiters: Waiters::default(),
            lane: None,
            feeder: None,
            token: None,
            admissions: None,
            manner: Manner::default(),
            outage: None,
            keep_alive: None,
        }
    }

    pub(super) fn needs_reading(&self) -> bool {
        self.life.needs_reading(self.calls.needs_reading() || self.greeting.is_awaited() || self.wants_drain)
    }

    /// Says whether the caller must ask for a read, once it has let go of the lock.
    #[must_use]
    pub(super) fn start_listening(&mut self) -> bool {
        let starts = !self.is_listening && self.needs_reading();
        self.is_listening |= starts;
        starts
    }

    fn status(&self) -> Status {
        let receiver = match self.life.receiver() {
            Receiver::ByHand => Status::NONE,
            Receiver::Region => Status::SERVED,
            Receiver::Raw => Status::RAW,
            Receiver::Forwarder => Status::RAW | Status::FORWARDING,
            Receiver::Nobody => Status::REFUSING,
        };
        let facts = [
            (self.life.is_closed(), Status::CLOSED),
            (self.life.has_ended(), Status::ENDED),
            (self.is_cut, Status::CUT),
            (self.is_queued, Status::QUEUED),
            (self.is_stalled, Status::STALLED),
            (receiver == Status::SERVED && !self.failures.is_empty(), Status::FAILURES),
            (self.is_tapped, Status::TAPPED),
            (self.lane.is_some(), Status::LANE),
            (self.admissions.is_some(), Status::DRAINING),
            (self.manner.survives_panics, Status::GUARDED),
            (self.manner.is_in_order, Status::IN_ORDER),
            (self.outage.is_some(), Status::OUTAGE),
            (self.credit.is_some(), Status::COUNTED),
            (self.greeting.is_awaited(), Status::GREETING),
            (self.greeting.older_peer_ops().is_some(), Status::PEER_OLDER),
        ];
        facts.into_iter().filter(|(holds, _)| *holds).fold(receiver, |status, (_, bit)| status | bit)
    }
}

/// A set of facts about the state. [`State::status`] says what each means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Status(u32);

impl Status {
    const NONE: Self = Self(0);
    pub(super) const CLOSED: Self = Self(1);
    pub(super) const ENDED: Self = Self(1 << 1);
    pub(super) const CUT: Self = Self(1 << 2);
    pub(super) const QUEUED: Self = Self(1 << 3);
    pub(super) const TAPPED: Self = Self(1 << 4);
    pub(super) const COUNTED: Self = Self(1 << 5);
    pub(super) const GREETING: Self = Self(1 << 6);
    pub(super) const PEER_OLDER: Self = Self(1 << 7);
    pub(super) const SERVED: Self = Self(1 << 8);
    pub(super) const RAW: Self = Self(1 << 9);
    pub(super) const FORWARDING: Self = Self(1 << 10);
    pub(super) const REFUSING: Self = Self(1 << 11);
    pub(super) const STALLED: Self = Self(1 << 12);
    pub(super) const FAILURES: Self = Self(1 << 13);
    pub(super) const LANE: Self = Self(1 << 14);
    pub(super) const DRAINING: Self = Self(1 << 15);
    pub(super) const GUARDED: Self = Self(1 << 16);
    pub(super) const IN_ORDER: Self = Self(1 << 17);
    pub(super) const OUTAGE: Self = Self(1 << 18);
    /// The only one that is not in the state, whose lock a forked child must not wait for.
    pub(super) const INHERITED: Self = Self(1 << 19);

    /// The channel has ended in one way or another.
    pub(super) const OVER: Self = Self(Self::CLOSED.0 | Self::ENDED.0 | Self::CUT.0);
    const UNUSUAL: Self = Self(Self::OVER.0 | Self::TAPPED.0 | Self::COUNTED.0 | Self::STALLED.0 | Self::FAILURES.0);
    /// Each call has to be supervised by the end's region.
    pub(super) const SUPERVISED: Self = Self(Self::DRAINING.0 | Self::GUARDED.0);
    /// Who waits for a flush needs only an empty queue, and not an empty ring as well.
    pub(super) const FLUSHES_TO_RING: Self = Self(Self::FORWARDING.0 | Self::DRAINING.0);
    /// Any of these sends a reader down the slow path.
    pub(super) const SLOW_TO_READ: Self = Self(Self::UNUSUAL.0 | Self::SUPERVISED.0);
    /// And any of these a writer.
    pub(super) const SLOW_TO_WRITE: Self = Self(Self::UNUSUAL.0 | Self::QUEUED.0 | Self::PEER_OLDER.0 | Self::OUTAGE.0);
}

impl BitOr for Status {
    type Output = Self;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Endpoint {
    /// Whether any of `facts` holds.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn is(&self, facts: Status) -> bool {
        self.status.load(Acquire) & facts.0 != 0
    }

    /// Call it, still under the lock, after changing anything that the status shows.
    pub(super) fn publish(&self, state: &State) {
        if !self.is_inherited() {
            self.status.store(state.status().0, Release);
        }
    }

    /// Call it in a forked child, while that has one thread.
    pub(super) fn disown(&self) {
        self.status.store((Status::INHERITED | Status::CLOSED | Status::ENDED).0, Release);
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn is_inherited(&self) -> bool {
        // No model forks, and each load would make it larger.
        !cfg!(loom) && self.is(Status::INHERITED)
    }

    /// Changes the state, and publishes the result.
    pub(super) fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let output = change(&mut state);
        self.publish(&state);
        output
    }
}
