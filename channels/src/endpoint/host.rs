//! What an endpoint knows of the regions at its two ends, and of the threads that they run on.
//!
//! That decides whether a call may go straight to its handler, whether waiting for the peer is worth
//! a spin, and whether blocking could ever end.

use std::any::Any;
use std::cell::Cell;
use std::sync::Arc;
use std::task::Waker;

use udi_core::frame::Size;
use udi_core::template::Stub;

use super::{Endpoint, Stats, Status, Token};
use crate::protocol::Receiver;
use crate::ring::slot_len;
use crate::runtime::blocking_depth;
use crate::runtime::spin::Waiter;
use crate::sys::{AtomicU32, BRIEF_SPIN, Hint, OnDrop, is_this_thread, local_cell, pause, thread_id};

/// A hint of a thread is its id, or one of these. No id is so small.
const UNKNOWN: u64 = 0;
/// A region that its executor moves between threads. Its [`Host`] knows which.
pub(crate) const ROAMING: u64 = 1;
/// A thread of another process.
const REMOTE: u64 = 2;

/// How many direct calls may be nested. The next one takes the ring.
const MOST_DIRECT: u8 = 8;

/// The region that serves an end.
pub(crate) trait Host: Any + Send + Sync {
    /// Has the region look at the end.
    fn notify(&self);
    /// The way for a direct call to the handler of the op `vec_idx`.
    fn direct_row(&self, vec_idx: u8) -> Option<DirectRow>;
    /// Whether the region's executor is known to run it on this thread.
    fn is_at_home(&self) -> bool;
    /// Whether the region, or a `with` on its driver, is further up this thread's stack.
    fn is_running_here(&self) -> bool;
    /// A hint that another thread is running the region.
    fn is_running_elsewhere(&self) -> bool;
    /// Handles the end's next call on this thread, if a direct call could. Says whether it did.
    ///
    /// A caller that is not about to block gives the op of the call that it has just sent.
    fn help(&self, own_call: Option<u8>) -> bool;
    /// For a stream that has crossed the end.
    fn stream_token(&self) -> Token;
}

/// How a region serves its ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Manner {
    /// Whether a handler's panic costs only its call.
    pub(crate) survives_panics: bool,
    /// Whether an end's async handlers run one at a time.
    pub(crate) is_in_order: bool,
}

/// What the peer tells an endpoint, so that its fast paths need not look at the peer.
pub(super) struct PeerHints {
    /// The thread from which a call may go straight to a plain handler.
    plain_thread: Hint,
    /// Likewise to an async one.
    async_thread: Hint,
    /// The thread that last read what this end sends.
    reader_thread: Hint,
    /// 1 while the peer's callers sleep.
    wants_answers_handed: Hint,
}

pub(super) fn first_thread_hint(is_remote: bool) -> Hint {
    Hint::new(if is_remote { REMOTE } else { UNKNOWN })
}

impl PeerHints {
    pub(super) fn new(is_remote: bool) -> Self {
        Self {
            plain_thread: Hint::new(UNKNOWN),
            async_thread: Hint::new(UNKNOWN),
            reader_thread: first_thread_hint(is_remote),
            wants_answers_handed: Hint::new(0),
        }
    }

    #[inline(always)]
    pub(super) fn wants_answers_handed(&self) -> bool {
        self.wants_answers_handed.get() != 0
    }
}

/// The direct calls to an end. Only the thread that has entered its region writes them.
#[derive(Default)]
pub(crate) struct DirectCounters {
    calls: Hint,
    answers: Hint,
    answer_bytes: Hint,
    /// See `drain`. It is here because that thread writes it most.
    pub(super) owed: AtomicU32,
}

impl DirectCounters {
    #[inline]
    pub(super) fn count_answer(&self, bytes: usize) {
        self.answers.add(1);
        self.answer_bytes.add(bytes);
    }

    pub(super) fn count_as_handler(&self, stats: &mut Stats) {
        stats.direct += self.calls.get();
        stats.received += self.calls.get();
        stats.sent += self.answers.get();
        stats.sent_bytes += self.answer_bytes.get();
    }

    pub(super) fn count_as_caller(&self, stats: &mut Stats) {
        stats.direct += self.calls.get();
        stats.sent += self.calls.get();
        stats.received += self.answers.get();
        stats.received_bytes += self.answer_bytes.get();
    }
}

/// What this thread is in the middle of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Inside {
    Nothing,
    /// A region's plain handler, which cannot await.
    Handler,
    /// A region's task.
    Task,
    /// A user's closure that has a driver or a slot.
    Closure,
}

/// Which handlers a direct call may run.
///
/// A direct call keeps its caller from going on. If its handler then blocks on the caller, a program
/// that is right without direct calls would fail. So a region that another thread could run, and a
/// closure that holds a driver or a slot, do not make them, except as said here.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Direct {
    None,
    /// Those that await rather than block, and only for a request, which its caller awaits too.
    Async,
    /// The caller is no region, or one that could not have gone on anyway.
    Any,
}

/// The innermost region or closure on this thread's stack.
#[derive(Clone, Copy)]
#[repr(align(8))]
pub(crate) struct Nesting {
    inside: Inside,
    /// The direct calls that may be made from it.
    direct: Direct,
    /// How many direct calls it is nested in.
    direct_depth: u8,
    /// Whether it is, or is a closure in, a handler whose call has a deadline.
    has_deadline: bool,
    /// How many blocking calls were on the stack when it was entered.
    blocking_depth: u32,
}

local_cell! {
    static NESTING: Nesting =
        Nesting { inside: Inside::Nothing, direct: Direct::Any, direct_depth: 0, has_deadline: false, blocking_depth: 0 };
}

local_cell! {
    /// Whether a roaming region has ever run on this thread. Other threads need not ask each one.
    static HAS_ROAMING: bool = false;
}

pub(crate) fn note_roaming_here() {
    HAS_ROAMING.with(|has| has.set(true));
}

impl Nesting {
    /// Notes that this thread is `inside` something, which allows no more than the `direct` calls,
    /// until the result is dropped.
    #[inline(always)]
    pub(crate) fn enter(inside: Inside, direct: Direct) -> impl Sized {
        Self::nest(inside, direct, 0)
    }

    /// As [`enter`](Self::enter), for the region that a direct call enters.
    #[inline]
    pub(crate) fn enter_direct(direct: Direct) -> impl Sized {
        Self::nest(Inside::Handler, direct, 1)
    }

    #[inline(always)]
    fn nest(inside: Inside, direct: Direct, calls: u8) -> impl Sized {
        let outer = NESTING.with(Cell::get);
        let direct_depth = outer.direct_depth.saturating_add(calls);
        let direct = if direct_depth < MOST_DIRECT { direct.min(outer.direct) } else { Direct::None };
        let has_deadline = inside == Inside::Closure && outer.has_deadline;
        Self { inside, direct, direct_depth, has_deadline, blocking_depth: blocking_depth() }.install();
        OnDrop(move || outer.install())
    }

    /// Says whether the handler that is about to run has a deadline, until the result is dropped.
    pub(super) fn with_deadline(has_deadline: bool) -> impl Sized {
        let outer = NESTING.with(Cell::get);
        Self { has_deadline, ..outer }.install();
        OnDrop(move || outer.install())
    }

    #[inline(always)]
    pub(super) fn has_deadline() -> bool {
        NESTING.with(Cell::get).has_deadline
    }

    #[inline(always)]
    fn install(self) {
        NESTING.with(
            #[inline(always)]
            move |nesting| nesting.set(self),
        );
    }
}

/// Whether this thread may be one that a hint names.
#[inline(always)]
fn is_here(hint: &Hint) -> bool {
    let thread = hint.get();
    is_this_thread(thread) || thread == ROAMING && HAS_ROAMING.with(Cell::get)
}

/// How a region takes direct calls of one op.
#[derive(Clone, Copy)]
pub(crate) struct DirectRow {
    pub(crate) stub: Stub,
    /// Whether the handler answers by returning, so that its request is never in flight.
    pub(crate) answers_at_once: bool,
}

impl Endpoint {
    /// Hands the end to a region, which reads it from now on.
    pub(crate) fn serve(&self, host: Arc<dyn Host>) {
        let _ = self.host.set(host);
        self.change(|state| state.life.hand_to(Receiver::Region));
    }

    pub(crate) fn set_manner(&self, manner: Manner) {
        if manner != Manner::default() {
            self.change(|state| state.manner = manner);
        }
    }

    pub(crate) fn survives_panics(&self) -> bool {
        self.is(Status::GUARDED)
    }

    #[inline]
    pub(crate) fn is_in_order(&self) -> bool {
        self.is(Status::IN_ORDER)
    }

    /// Whether each call needs a look before its handler gets it.
    #[inline]
    pub(crate) fn is_supervised(&self) -> bool {
        self.is(Status::SUPERVISED)
    }

    pub(super) fn wake_host(&self) {
        if let Some(host) = self.host.get() {
            host.notify();
        }
    }

    fn peer_host(&self) -> Option<&dyn Host> {
        self.peer()?.host.get().map(|host| &**host)
    }

    /// Tells the peer on which `thread` this end is read, and which direct calls it needs to be allowed.
    #[inline]
    pub(crate) fn announce_reader(&self, thread: u64, needs: Option<Direct>) {
        if let Some(PeerHints { reader_thread, plain_thread, async_thread, .. }) =
            self.peer().map(|peer| &peer.peer_hints)
        {
            reader_thread.update(thread);
            plain_thread.update(if needs == Some(Direct::Any) { thread } else { UNKNOWN });
            async_thread.update(if needs == Some(Direct::Async) { thread } else { UNKNOWN });
        }
    }

    /// The same for a reader that is no region, and runs on this thread.
    pub(crate) fn note_reader_thread(&self) {
        self.announce_reader(thread_id(), None);
    }

    pub(super) fn note_sender_thread(&self) {
        if self.transport.is_none() {
            self.receiving.sender_thread.update(thread_id());
        }
    }

    pub(super) fn want_answers_handed(&self, wants: bool) {
        if let Some(peer) = self.peer() {
            peer.peer_hints.wants_answers_handed.update(wants.into());
        }
    }

    #[inline]
    pub(super) fn is_handed_answers(&self) -> bool {
        self.peer().is_some_and(|peer| peer.peer_hints.wants_answers_handed())
    }

    /// Whether the peer can get on while `waiter` spins. A task on the same executor cannot.
    #[inline]
    pub(super) fn is_peer_elsewhere(&self, waiter: Waiter) -> bool {
        match self.peer_hints.reader_thread.get() {
            UNKNOWN => waiter == Waiter::Thread,
            ROAMING => waiter == Waiter::Thread || !self.peer_host().is_some_and(Host::is_at_home),
            thread => !is_this_thread(thread),
        }
    }

    /// Likewise, whether frames have come from a thread other than those that `is_home` to the reader.
    #[inline]
    pub(crate) fn is_sender_elsewhere(&self, is_home: impl FnOnce(u64) -> bool) -> bool {
        match self.receiving.sender_thread.get() {
            UNKNOWN => false,
            thread => !is_home(thread),
        }
    }

    /// A hint that the peer's region may take a direct call from this thread.
    #[inline(always)]
    pub(crate) fn is_near(&self, is_request: bool) -> bool {
        let may_await = |nesting: Nesting| {
            matches!(nesting.inside, Inside::Nothing | Inside::Task) && nesting.direct >= Direct::Async
        };
        is_here(&self.peer_hints.plain_thread) && NESTING.with(Cell::get).direct == Direct::Any
            || is_request && is_here(&self.peer_hints.async_thread) && may_await(NESTING.with(Cell::get))
    }

    /// The region to try a direct call on, given [`is_near`](Self::is_near), if nothing else forbids it.
    #[inline]
    pub(crate) fn direct_host(&self, size: &Size) -> Option<&dyn Host> {
        // A responder that is dropped while a thread unwinds reports a panic.
        let may_nest = !std::thread::panicking();
        let fits = slot_len(size.bytes, size.handles) <= self.out.max_slot();
        // The region has then taken every earlier call, and cannot be entered until it has handled them.
        let is_next = self.is_drained() || self.drains_soon(); // weaken: overtake
        if may_nest && fits && is_next { self.peer_host() } else { None }
    }

    /// Gives a region that is running on another thread a moment to catch up, and says whether it has.
    ///
    /// One call in the ring sends all later ones there. Many callers would keep it so for good, unless they slow down.
    #[cold]
    fn drains_soon(&self) -> bool {
        if !self.peer_host().is_some_and(Host::is_running_elsewhere) {
            return false;
        }
        pause(BRIEF_SPIN);
        self.is_drained()
    }

    /// Whether the answer to a direct call could skip the ring without passing a call to a region.
    #[inline]
    pub(crate) fn takes_direct_answers(&self) -> bool {
        !self.is(Status::SERVED)
    }

    /// Counts a direct call from `caller`, unless the channel has ended or a tap would miss it.
    #[inline]
    pub(crate) fn admit_direct(&self, caller: &Self) -> bool {
        let is_clear = self.peer().is_some_and(|peer| std::ptr::eq(peer, caller))
            && !self.is(Status::SLOW_TO_READ | Status::GREETING)
            && !caller.is(Status::SLOW_TO_WRITE);
        if is_clear {
            self.direct.calls.add(1);
        }
        is_clear
    }

    /// Before blocking, does the work of a peer that may have no other thread to run on.
    pub(crate) fn help_peer(&self) -> bool {
        is_here(&self.peer_hints.plain_thread) && self.peer_host().is_some_and(|host| host.help(None))
    }

    /// Handles the call of the op `vec_idx` that has just been written, if it could have gone direct.
    pub(crate) fn handle_own_call(&self, vec_idx: u8) {
        if let Some(host) = self.peer_host() {
            host.help(Some(vec_idx));
        }
    }

    /// Whether calls to this end wait until its owner takes them.
    #[inline]
    pub(crate) fn is_received_by_hand(&self) -> bool {
        !self.is(Status::SERVED | Status::RAW | Status::REFUSING)
    }

    /// Whether the caller is blocked, and waits for a region or a slot that is further up this thread's stack.
    pub(crate) fn would_deadlock(&self, waker: &Waker, waiter: Waiter, needs_answer: bool) -> bool {
        let nesting = NESTING.with(Cell::get);
        if nesting.inside == Inside::Nothing {
            return false;
        }
        let is_blocked = waiter == Waiter::Thread || blocking_depth() > nesting.blocking_depth;
        // Another executor's `block_on` cannot be seen. But a handler that polls a call to its own
        // region, with a waker that wakes somebody, can hardly be doing anything else.
        let seems_blocked = nesting.inside == Inside::Handler && !waker.data().is_null();
        let is_running = |host: Option<&dyn Host>| host.is_some_and(Host::is_running_here);
        let keeps_answers_out =
            || is_running(self.host.get().map(|host| &**host)) || is_this_thread(self.receiving.borrower.get());
        (is_blocked || seems_blocked) && is_running(self.peer_host())
            || is_blocked && needs_answer && keeps_answers_out()
    }
}
