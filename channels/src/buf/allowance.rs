//! A sender's view of its peer's [`Budget`](super::Budget): what the peer holds, and what it has yet to read.
//!
//! The peer counts a buffer before it frees that buffer's slot. So with the rings looked at first
//! and the peer's count after them, a buffer may be counted twice but is never missed.

use std::collections::VecDeque;
use std::sync::Arc;

use slab::Slab;

use super::budget::units;
use crate::ring::Ring;
use crate::sys::Ordering::Relaxed;
use crate::sys::memory::Atom;
use crate::sys::{AtomicU32, Mutex};

/// All amounts are in the budget's units.
pub(crate) struct Allowance {
    limit: usize,
    /// What the peer says that it holds. A lie only delays the calls to it.
    held: Atom<AtomicU32>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    routes: Slab<Route>,
    /// The sum over the routes.
    unread: usize,
}

/// One channel to the peer.
struct Route {
    ring: Arc<Ring>,
    /// The position of each unread buffer's slot, and its amount. The oldest is first.
    buffers: VecDeque<(u64, usize)>,
    unread: usize,
}

/// One channel's use of an allowance.
pub(crate) struct Share {
    allowance: Arc<Allowance>,
    route: usize,
}

/// Whether the peer would take a call's buffers as soon as it reads the call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fit {
    Yes,
    /// Only if it does not read its other channels first.
    Contested,
    No,
}

impl Allowance {
    pub(crate) fn new(limit: u32, held: Atom<AtomicU32>) -> Arc<Self> {
        Arc::new(Self { limit: limit as usize, held, state: Mutex::default() })
    }

    pub(crate) fn share(self: &Arc<Self>, ring: Arc<Ring>) -> Share {
        let route = self.state.lock().routes.insert(Route { ring, buffers: VecDeque::new(), unread: 0 });
        Share { allowance: self.clone(), route }
    }

    /// A call that exceeds the limit by itself is taken when nothing else counts against it.
    fn has_room(&self, unread: usize, len: usize) -> bool {
        let used = unread.saturating_add(self.held.load(Relaxed) as usize);
        used == 0 || used.saturating_add(units(len)) <= self.limit
    }
}

impl Route {
    /// Forgets the buffers that the peer has read or never will. Gives their amount.
    fn settle(&mut self) -> usize {
        let before = self.unread;
        let is_abandoned = self.ring.abandoned.load(Relaxed) != 0;
        while let Some((_, amount)) = self.buffers.pop_front_if(|(slot, _)| is_abandoned || self.ring.has_passed(*slot))
        {
            self.unread -= amount;
        }
        before - self.unread
    }
}

impl Share {
    /// Counts a buffer of `len` bytes in the slot at `slot`.
    pub(crate) fn note_sent(&self, slot: u64, len: usize) {
        let mut state = self.allowance.state.lock();
        let route = &mut state.routes[self.route];
        let settled = route.settle();
        route.buffers.push_back((slot, units(len)));
        route.unread += units(len);
        state.unread = state.unread - settled + units(len);
    }

    /// For a call with `len` bytes of buffers.
    pub(crate) fn fit(&self, len: usize) -> Fit {
        let allowance = &*self.allowance;
        let mut state = allowance.state.lock();
        if allowance.has_room(state.unread, len) {
            return Fit::Yes;
        }
        let settled: usize = state.routes.iter_mut().map(|(_, route)| route.settle()).sum();
        state.unread -= settled;
        if allowance.has_room(state.unread, len) {
            Fit::Yes
        } else if allowance.has_room(state.routes[self.route].unread, len) {
            Fit::Contested
        } else {
            Fit::No
        }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut state = self.allowance.state.lock();
        let route = state.routes.remove(self.route);
        state.unread -= route.unread;
    }
}
