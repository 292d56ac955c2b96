//! A lock that costs plain loads and stores while one thread does all the locking.
//!
//! It starts as an ordinary lock, the *gate*. A thread that passes the gate many times in a row
//! takes a *seat* and becomes the *favourite*. The favourite enters by marking its seat and then
//! checking that it is still the favourite. Any other thread goes to the gate, deposes the
//! favourite, runs a heavy barrier, and waits for the seat to be unmarked. By the barrier, either the
//! favourite sees that it is deposed or the other thread sees the mark.
//!
//! A seat belongs to one thread for good, so a deposed thread that is slow to notice can only
//! touch its own. Once the seats are gone, further threads always use the gate.

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::sync::PoisonError;

use super::Ordering::{Acquire, Relaxed, Release};
use super::barrier::{self, Scope};
use super::{AtomicBool, AtomicU64, Condvar, Mutex, is_this_thread, thread_id};

const SEATS: usize = if cfg!(loom) { 2 } else { 8 };
const SEAT_BITS: u64 = SEATS as u64 - 1;
/// Passes in a row that earn a seat. They pay for the barrier that will take it away.
const STREAK: u32 = 256;

#[repr(C)]
pub(crate) struct Lock<T> {
    gate: Gate,
    /// Touched only through a `Guard`, of which at most one exists at a time.
    value: UnsafeCell<T>,
}

/// The parts that the favourite uses come last, next to the value.
#[repr(C)]
struct Gate {
    state: Mutex<State>,
    left: Condvar,
    #[cfg(loom)]
    shadow: loom::cell::UnsafeCell<()>,
    /// The favourite's thread id plus its seat number, or 0. Written only under the mutex.
    favourite: AtomicU64,
    /// Only a seat's owner writes its mark.
    marks: [AtomicBool; SEATS],
}

#[derive(Default)]
struct State {
    /// The thread that has passed the gate and not left, or 0.
    holder: u64,
    waiting: u32,
    last: u64,
    streak: u32,
    needed: u32,
    /// Each seat's thread, or 0.
    owners: [u64; SEATS],
    /// The seat of a deposed favourite that has not yet been seen to leave.
    deposed: Option<usize>,
}

// SAFETY: as for a mutex, one thread at a time reaches the value.
unsafe impl<T: Send> Sync for Lock<T> {}

pub(crate) struct Guard<'a, T> {
    lock: &'a Lock<T>,
    /// The favourite's mark, or `None` for a thread that came by the gate.
    mark: Option<&'a AtomicBool>,
    /// The guard stays on its thread, and is invariant in `T`.
    value: PhantomData<*mut T>,
}

impl<T> Lock<T> {
    pub(crate) fn new(value: T) -> Self {
        Self::with_streak(value, STREAK)
    }

    pub(crate) fn with_streak(value: T, needed: u32) -> Self {
        let gate = Gate {
            state: Mutex::new(State { needed, ..State::default() }),
            left: Condvar::new(),
            #[cfg(loom)]
            shadow: loom::cell::UnsafeCell::new(()),
            favourite: AtomicU64::new(0),
            marks: std::array::from_fn(|_| AtomicBool::new(false)),
        };
        Self { gate, value: UnsafeCell::new(value) }
    }

    /// Waits for the lock. Gives `None` if this thread already holds it.
    #[inline(always)]
    pub(crate) fn lock(&self) -> Option<Guard<'_, T>> {
        self.enter(true)
    }

    /// Takes the lock if it is free.
    ///
    /// If it is not, whoever holds it sees, after unlocking, all that this thread stored before
    /// the attempt. So work can be left to the holder by setting a flag first.
    #[inline(always)]
    pub(crate) fn try_lock(&self) -> Option<Guard<'_, T>> {
        self.enter(false)
    }

    pub(crate) fn is_held_here(&self) -> bool {
        self.gate.is_held_by(&self.gate.state.lock(), thread_id())
    }

    #[inline(always)]
    fn enter(&self, wait: bool) -> Option<Guard<'_, T>> {
        let mark = match self.gate.take_seat() {
            Some(mark) => Some(mark),
            None => self.gate.pass(wait)?,
        };
        #[cfg(loom)]
        self.gate.shadow.with_mut(|_| ());
        Some(Guard { lock: self, mark, value: PhantomData })
    }
}

impl Gate {
    #[inline(always)]
    fn take_seat(&self) -> Option<&AtomicBool> {
        let favourite = self.favourite.load(Relaxed);
        let mark = &self.marks[(favourite & SEAT_BITS) as usize];
        if !is_this_thread(favourite & !SEAT_BITS) || mark.load(Relaxed) {
            return None;
        }
        mark.store(true, Relaxed);
        barrier::light();
        barrier::paired();
        if self.favourite.load(Relaxed) == favourite {
            return Some(mark);
        }
        std::hint::cold_path();
        mark.store(false, Release);
        None
    }

    fn is_held_by(&self, state: &State, me: u64) -> bool {
        state.holder == me
            || state.owners.iter().zip(&self.marks).any(|(owner, mark)| *owner == me && mark.load(Relaxed))
    }

    /// Gets in, unless this thread is in already or would have to wait and may not. Gives its mark
    /// if it has just become the favourite.
    #[cold]
    fn pass(&self, wait: bool) -> Option<Option<&AtomicBool>> {
        let (me, mut state) = (thread_id(), self.state.lock());
        let is_nested = self.is_held_by(&state, me); // weaken: nesting
        if is_nested || !wait && state.holder != 0 {
            return None;
        }
        while state.holder != 0 {
            state.waiting += 1;
            state = self.left.wait(state).unwrap_or_else(PoisonError::into_inner);
            state.waiting -= 1;
        }
        if let Some(mark) = self.depose(&mut state) {
            if !wait {
                return None;
            }
            (state.holder, state.deposed, state.streak) = (me, None, 0);
            drop(state);
            wait_until_unmarked(mark);
            return Some(None);
        }
        state.streak = if state.last == me { state.streak + 1 } else { 1 };
        state.last = me;
        if state.streak >= state.needed && state.waiting == 0 {
            state.streak = 0;
            // Seats fill in order, so a thread finds its own before an empty one.
            let seat = state.owners.iter().position(|owner| [0, me].contains(owner));
            if let Some(seat) = seat.filter(|_| barrier::available(Scope::Process)) {
                state.owners[seat] = me;
                self.marks[seat].store(true, Relaxed);
                self.favourite.store(me | seat as u64, Relaxed);
                return Some(Some(&self.marks[seat]));
            }
        }
        state.holder = me;
        Some(None)
    }

    /// Makes sure that there is no favourite. Gives its mark if it is still inside.
    fn depose(&self, state: &mut State) -> Option<&AtomicBool> {
        let favourite = self.favourite.load(Relaxed);
        if favourite != 0 {
            self.favourite.store(0, Relaxed);
            state.deposed = Some((favourite & SEAT_BITS) as usize);
        }
        let mark = &self.marks[state.deposed?];
        barrier::heavy(Scope::Process); // weaken: depose
        if mark.load(Acquire) {
            return Some(mark);
        }
        state.deposed = None;
        None
    }

    #[cold]
    fn leave(&self) {
        let mut state = self.state.lock();
        state.holder = 0;
        if state.waiting > 0 {
            self.left.notify_one();
        }
    }
}

/// The favourite leaves with a plain store and wakes nobody, so this has to poll.
fn wait_until_unmarked(mark: &AtomicBool) {
    let mut tries = 0u32;
    while mark.load(Acquire) {
        tries = tries.saturating_add(1);
        if cfg!(loom) || tries < 100 {
            super::thread::yield_now();
        } else {
            std::thread::sleep(std::time::Duration::from_micros(tries.min(1000).into()));
        }
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: this is the only guard.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this is the only guard, and it is borrowed mutably.
        unsafe { &mut *self.lock.value.get() }
    }
}

impl<T> Drop for Guard<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        #[cfg(loom)]
        self.lock.gate.shadow.with_mut(|_| ());
        let Some(mark) = self.mark else { return self.lock.gate.leave() };
        mark.store(false, Release);
        barrier::light();
        barrier::paired();
    }
}
