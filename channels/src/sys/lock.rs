//! Two kinds of exclusion, on one word: a [`Lock`] is held for a few instructions and waited for,
//! and a [`Role`] may be held for long and is not waited for.
//!
//! # The word
//! It is `FREE`, or a thread's id with one of three meanings:
//!
//! | Word | Meaning | Next |
//! |---|---|---|
//! | `FREE` | nobody is inside | any thread swaps its id in |
//! | id | that thread is inside | it stores `FREE`, or id + `BIASED` after a long streak |
//! | id + `BIASED` | that thread, the *owner*, comes and goes with plain stores | another swaps in its id + `REVOKING` |
//! | id + `REVOKING` | that thread is taking the bias away | it swaps in its id, or the owner swaps in `FREE` |
//!
//! # The bias
//! The owner enters by setting `is_owner_inside` and then checking that the word is unchanged. It
//! leaves by clearing the flag and checking the word again. A revoker changes the word, runs a heavy
//! barrier and then reads the flag. By the barrier, either the revoker sees that the owner is out
//! and goes in itself, or the owner sees the revocation as it leaves and frees the word.
//!
//! Only one thread is ever the owner, so one that is slow to notice a revocation can touch nobody
//! else's flag. A revocation interrupts every running thread, so biases are rationed in time.
//!
//! # Leaving work to the holder
//! A thread that finds a role taken [`ask`](Role::ask)s: it sets `is_wanted`, touches the word with
//! a read-modify-write, and tries once more. The holder leaves with a read-modify-write too, and then
//! looks at `is_wanted`. Whichever comes second sees the other, so the work is never left undone.

use std::cell::{Cell, UnsafeCell};
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::time::{Duration, Instant};

use super::Ordering::{AcqRel, Acquire, Relaxed, Release};
use super::barrier::{self, Scope};
use super::{AtomicBool, AtomicU64, Hint, is_this_thread, local_cell, pause, thread, thread_id};

const FREE: u64 = 0;
const BIASED: u64 = 1;
const REVOKING: u64 = 2;

/// Entries in a row that earn a bias. They pay for the barrier that will take it away.
const STREAK: u32 = 1 << 10;
/// A thread gets one bias for each such time, over all locks, and can save up for a few.
const RATION: Duration = Duration::from_micros(500);
const MOST_SAVED: u32 = 8;
/// Pauses that take about a microsecond, which is as long as a `poll` may spin.
pub(crate) const BRIEF_SPIN: u32 = if cfg!(loom) { 0 } else { 40 };

local_cell! {
    /// When this thread may next get a bias.
    static NEXT_BIAS: Option<Instant> = None;
}

/// Says whether this thread may have another bias now, and counts it.
fn take_ration() -> bool {
    // A model must take the same steps each time.
    if cfg!(loom) {
        return true;
    }
    let now = Instant::now();
    let earliest = now.checked_sub(RATION * MOST_SAVED).unwrap_or(now);
    let due = NEXT_BIAS.with(Cell::get).map_or(earliest, |next| next.max(earliest));
    if due <= now {
        NEXT_BIAS.with(|next| next.set(Some(due + RATION)));
    }
    due <= now
}

/// `HANDS_OVER` says whether leaving must order the holder after those who have asked.
#[repr(C)]
pub(crate) struct Exclusive<T, const HANDS_OVER: bool> {
    word: Word,
    /// Touched only through a `Guard`, of which at most one exists at a time.
    value: UnsafeCell<T>,
}

/// A lock for short sections, in which no user's code runs and nothing is woken.
pub(crate) type Lock<T> = Exclusive<T, false>;
/// The right to do one job, such as writing to a ring.
pub(crate) type Role<T> = Exclusive<T, true>;
pub(crate) type LockGuard<'a, T> = Guard<'a, T, false>;
pub(crate) type RoleGuard<'a, T> = Guard<'a, T, true>;

struct Word {
    state: AtomicU64,
    /// Only the owner writes it.
    is_owner_inside: AtomicBool,
    is_wanted: AtomicBool,
    /// The one thread that may have the bias, or 0 until one has earned it.
    owner: Hint,
    /// Touched only by a thread whose id is in `state`.
    streak: UnsafeCell<Streak>,
    #[cfg(loom)]
    shadow: loom::cell::UnsafeCell<()>,
}

struct Streak {
    /// The low bits of the last thread's id. A mix-up only miscounts.
    thread: u32,
    length: u32,
    needed: u32,
}

// SAFETY: as for a mutex, one thread at a time reaches the value and the streak.
unsafe impl<T: Send, const HANDS_OVER: bool> Sync for Exclusive<T, HANDS_OVER> {}

// As with a mutex that ignores poison: nothing that is guarded here is left half changed by a panic.
impl<T, const HANDS_OVER: bool> std::panic::RefUnwindSafe for Exclusive<T, HANDS_OVER> {}
impl<T, const HANDS_OVER: bool> std::panic::UnwindSafe for Exclusive<T, HANDS_OVER> {}

pub(crate) struct Guard<'a, T, const HANDS_OVER: bool> {
    lock: &'a Exclusive<T, HANDS_OVER>,
    exit: Exit,
    /// The guard stays on its thread, and is invariant in `T`.
    value: PhantomData<*mut T>,
}

/// How a holder leaves.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Exit {
    AsOwner,
    Free,
    WithBias,
}

impl<T, const HANDS_OVER: bool> Exclusive<T, HANDS_OVER> {
    pub(crate) fn new(value: T) -> Self {
        Self::with_streak(value, STREAK)
    }

    pub(crate) fn with_streak(value: T, needed: u32) -> Self {
        let word = Word {
            state: AtomicU64::new(FREE),
            is_owner_inside: AtomicBool::new(false),
            is_wanted: AtomicBool::new(false),
            owner: Hint::new(0),
            streak: UnsafeCell::new(Streak { thread: 0, length: 0, needed }),
            #[cfg(loom)]
            shadow: loom::cell::UnsafeCell::new(()),
        };
        Self { word, value: UnsafeCell::new(value) }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn guard(&self, exit: Exit) -> Guard<'_, T, HANDS_OVER> {
        #[cfg(loom)]
        self.word.shadow.with_mut(|_| ());
        Guard { lock: self, exit, value: PhantomData }
    }
}

impl<T: Default> Default for Lock<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> Lock<T> {
    /// Waits for the lock, which this thread must not hold.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn lock(&self) -> LockGuard<'_, T> {
        self.guard(if self.word.enter_as_owner() { Exit::AsOwner } else { self.word.enter_patiently() })
    }
}

impl<T> Role<T> {
    /// Takes the role if it is free. Look at [`is_wanted`](Self::is_wanted) after giving it up.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn try_take(&self) -> Option<RoleGuard<'_, T>> {
        let exit = if self.word.enter_as_owner() { Exit::AsOwner } else { self.word.try_enter()? };
        Some(self.guard(exit))
    }

    /// As [`try_take`](Self::try_take), but gives another thread about a microsecond to finish.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn take_soon(&self) -> Option<RoleGuard<'_, T>> {
        let exit = if self.word.enter_as_owner() { Exit::AsOwner } else { self.word.enter_soon()? };
        Some(self.guard(exit))
    }

    /// As [`take_soon`](Self::take_soon), for a role that two threads may both want all the time.
    ///
    /// Taking turns call by call would move all that the role guards between their caches each time.
    /// So this first leaves the holder alone for a microsecond, in which it can come back many times.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn take_in_turn(&self) -> Option<RoleGuard<'_, T>> {
        self.try_take().or_else(|| self.word.stand_back().map(|exit| self.guard(exit)))
    }

    /// Waits for the role, unless this thread has it. Only for a holder that is known to be brief.
    pub(crate) fn take_patiently(&self) -> Option<RoleGuard<'_, T>> {
        self.try_take().or_else(|| (!self.is_held_here()).then(|| self.guard(self.word.enter_patiently())))
    }

    /// Takes the role, or else makes sure that its holder sees [`is_wanted`](Self::is_wanted).
    pub(crate) fn ask(&self) -> Option<RoleGuard<'_, T>> {
        // A swap, so that whoever clears the flag sees what every asker did before, not only the last.
        self.word.is_wanted.swap(true, Release);
        self.word.state.fetch_or(0, AcqRel); // weaken: ask
        self.try_take()
    }

    /// Whether somebody has asked for the role since [`take_request`](Self::take_request).
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn is_wanted(&self) -> bool {
        self.word.is_wanted.load(Relaxed)
    }

    /// Clears [`is_wanted`](Self::is_wanted). The caller must then do what was asked for.
    pub(crate) fn take_request(&self) -> bool {
        self.word.is_wanted.swap(false, AcqRel)
    }

    /// Lets the holder leave a request for itself, to be served once it has given up the role.
    pub(crate) fn request_again(&self) {
        self.word.is_wanted.swap(true, Release);
    }

    /// Has `work` done with the role: here and now, or by the holder when it calls
    /// [`serve`](Self::serve).
    pub(crate) fn delegate(&self, mut work: impl FnMut(RoleGuard<'_, T>)) {
        if let Some(guard) = self.try_take().or_else(|| self.ask()) {
            if self.is_wanted() {
                self.take_request();
            }
            work(guard);
            self.serve(work);
        }
    }

    /// Does the work that others have delegated, unless a new holder now has that duty.
    pub(crate) fn serve(&self, mut work: impl FnMut(RoleGuard<'_, T>)) {
        while self.is_wanted()
            && let Some(guard) = self.try_take()
        {
            self.take_request();
            work(guard);
        }
    }

    pub(crate) fn is_held_here(&self) -> bool {
        self.word.is_held_here()
    }

    /// A hint that another thread has the role.
    pub(crate) fn is_held_elsewhere(&self) -> bool {
        let state = self.word.state.load(Relaxed);
        let is_held = if state & BIASED == 0 { state != FREE } else { self.word.is_owner_inside.load(Relaxed) };
        is_held && !self.is_held_here()
    }
}

impl Word {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn enter_as_owner(&self) -> bool {
        // Loom would try every old value of the word, and none can be biased yet.
        if cfg!(loom) && self.owner.get() == 0 {
            return false;
        }
        let state = self.state.load(Relaxed);
        if !is_this_thread(state ^ BIASED) || self.is_owner_inside.load(Relaxed) {
            return false;
        }
        self.is_owner_inside.store(true, Relaxed);
        barrier::light();
        barrier::paired();
        if self.state.load(Relaxed) == state {
            return true;
        }
        std::hint::cold_path();
        self.leave_as_owner();
        false
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn leave_as_owner(&self) {
        self.is_owner_inside.store(false, Release);
        barrier::light();
        barrier::paired();
        if self.state.load(Relaxed) & BIASED == 0 {
            self.finish_revocation(); // weaken: hand-back
        }
    }

    #[cold]
    fn finish_revocation(&self) {
        let state = self.state.load(Relaxed);
        if state & REVOKING != 0 {
            // If this fails, the revoker has seen the owner leave and has gone in.
            let _ = self.state.compare_exchange(state, FREE, AcqRel, Relaxed);
        }
    }

    fn is_held_here(&self) -> bool {
        is_this_thread(self.state.load(Relaxed))
            || is_this_thread(self.owner.get()) && self.is_owner_inside.load(Relaxed)
    }

    #[inline(never)]
    fn try_enter(&self) -> Option<Exit> {
        self.enter_if_free().or_else(|| self.enter_past_bias())
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn enter_if_free(&self) -> Option<Exit> {
        let me = thread_id();
        self.state.compare_exchange(FREE, me, Acquire, Relaxed).is_ok().then(|| self.count_entry(me))
    }

    /// Gives up once the word is held by a thread that has yet to leave. It looks before it tries,
    /// so that waiting does not take the word's line from the holder.
    #[cold]
    fn enter_past_bias(&self) -> Option<Exit> {
        let me = thread_id();
        loop {
            let state = self.state.load(Relaxed);
            let entered = match state {
                FREE => self.enter_if_free(),
                _ if state & BIASED == 0 || state == me | BIASED => return None,
                _ => self.revoke(state, me).then(|| self.count_entry(me)),
            };
            if entered.is_some() {
                return entered;
            }
        }
    }

    /// Takes the bias away, and says whether that has let this thread in.
    #[cold]
    fn revoke(&self, biased: u64, me: u64) -> bool {
        if self.state.compare_exchange(biased, me | REVOKING, AcqRel, Relaxed).is_err() {
            return false;
        }
        barrier::heavy(Scope::Process); // weaken: revoke
        !self.is_owner_inside.load(Acquire) && self.state.compare_exchange(me | REVOKING, me, AcqRel, Relaxed).is_ok()
    }

    /// Counts an entry by the word, and decides whether it has earned the bias.
    #[inline]
    fn count_entry(&self, me: u64) -> Exit {
        // SAFETY: this thread's id is in `state`, and the reference ends before it leaves.
        let streak = unsafe { &mut *self.streak.get() };
        if streak.thread != me as u32 {
            streak.thread = me as u32;
            streak.length = 0;
        }
        streak.length += 1;
        if streak.length < streak.needed { Exit::Free } else { self.end_streak(streak, me) }
    }

    #[cold]
    fn end_streak(&self, streak: &mut Streak, me: u64) -> Exit {
        streak.length = 0;
        if ![0, me].contains(&self.owner.get()) || !barrier::is_available(Scope::Process) || !take_ration() {
            return Exit::Free;
        }
        self.owner.set(me);
        Exit::WithBias
    }

    #[inline(never)]
    fn enter_soon(&self) -> Option<Exit> {
        self.enter_if_free().or_else(|| self.spin_briefly())
    }

    /// The pauses double, which lets the holder come back several times while it has the lines.
    #[cold]
    fn spin_briefly(&self) -> Option<Exit> {
        let mut pauses = 2;
        loop {
            let entered = self.enter_past_bias();
            if entered.is_some() || pauses > BRIEF_SPIN || self.is_held_here() {
                return entered;
            }
            pause(pauses);
            pauses *= 2;
        }
    }

    #[cold]
    fn stand_back(&self) -> Option<Exit> {
        if self.is_held_here() {
            return None;
        }
        pause(BRIEF_SPIN);
        (0..BRIEF_SPIN).find_map(|_| {
            std::hint::spin_loop();
            self.enter_past_bias()
        })
    }

    #[inline(never)]
    fn enter_patiently(&self) -> Exit {
        self.enter_if_free().unwrap_or_else(|| self.wait())
    }

    /// A holder that takes longer than a brief spin has been preempted, and needs a processor.
    #[cold]
    fn wait(&self) -> Exit {
        /// Yielding does not let a thread of lower priority run, so after this many tries it sleeps.
        const YIELDS: u32 = 200;
        let mut tries = 0;
        loop {
            if let Some(exit) = self.spin_briefly() {
                return exit;
            }
            debug_assert!(!self.is_held_here(), "a lock is taken twice on one thread");
            if cfg!(loom) || tries < YIELDS {
                thread::yield_now();
                tries += 1;
            } else {
                std::thread::sleep(Duration::from_micros(100));
            }
        }
    }
}

impl<T, const HANDS_OVER: bool> Deref for Guard<'_, T, HANDS_OVER> {
    type Target = T;

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn deref(&self) -> &T {
        // SAFETY: this is the only guard.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T, const HANDS_OVER: bool> DerefMut for Guard<'_, T, HANDS_OVER> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this is the only guard, and it is borrowed mutably.
        unsafe { &mut *self.lock.value.get() }
    }
}

impl<T, const HANDS_OVER: bool> Drop for Guard<'_, T, HANDS_OVER> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn drop(&mut self) {
        let word = &self.lock.word;
        #[cfg(loom)]
        word.shadow.with_mut(|_| ());
        let next = match self.exit {
            Exit::AsOwner => return word.leave_as_owner(),
            Exit::Free => FREE,
            Exit::WithBias => word.owner.get() | BIASED,
        };
        if HANDS_OVER {
            word.state.swap(next, AcqRel); // weaken: leave
        } else {
            word.state.store(next, Release); // weaken: unlock
        }
    }
}
