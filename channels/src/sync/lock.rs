//! A lock that costs plain loads and stores while one thread does all the locking.
//!
//! It starts as a mutex, the *gate*. A thread that passes the gate many times in a row takes a
//! *seat* and becomes the *favourite*. The favourite enters by marking its seat and then checking
//! that it is still the favourite. Any other thread takes the gate, deposes the favourite, runs a
//! heavy barrier, and waits for the seat to be unmarked. By the barrier, either the favourite sees
//! that it is deposed or the other thread sees the mark.
//!
//! A seat belongs to one thread for good, so a deposed thread that is slow to notice can only
//! touch its own. Once the seats are gone, further threads always use the gate.

use std::cell::UnsafeCell;
use std::ops::{Deref, DerefMut};

use super::Ordering::{Acquire, Relaxed, Release, SeqCst};
use super::barrier::{self, Scope};
use super::try_mutex::{TryGuard, TryMutex};
use super::{AtomicU64, fence, is_this_thread, thread_id};

const SEATS: usize = if cfg!(loom) { 2 } else { 8 };
const SEAT_BITS: u64 = SEATS as u64 - 1;
const INSIDE: u64 = 1;
/// Passes in a row that earn a seat. They pay for the barrier that will take it away.
const STREAK: u32 = 512;

pub(crate) struct Lock<T> {
    /// The favourite's thread id plus its seat number, or 0. Written only under the gate.
    favourite: AtomicU64,
    /// Each is 0, or its owner's thread id plus `INSIDE`. Only the owner writes it.
    seats: [AtomicU64; SEATS],
    /// The thread that is inside by the gate. Each thread only compares it with its own id.
    holder: std::sync::atomic::AtomicU64,
    gate: TryMutex<Gate>,
    #[cfg(loom)]
    shadow: loom::cell::UnsafeCell<()>,
    /// Touched only through a `Guard`, of which at most one exists at a time.
    value: UnsafeCell<T>,
}

#[derive(Default)]
struct Gate {
    last: u64,
    streak: u32,
    needed: u32,
    /// The seat of a deposed favourite that has not yet been seen to leave.
    deposed: Option<usize>,
}

// SAFETY: as for a mutex, one thread at a time reaches the value.
unsafe impl<T: Send> Sync for Lock<T> {}

pub(crate) struct Guard<'a, T> {
    lock: &'a Lock<T>,
    way: Way<'a>,
    /// The guard acts as a `&mut T`, for variance and for `Sync`.
    value: std::marker::PhantomData<&'a mut T>,
}

enum Way<'a> {
    Seat(&'a AtomicU64, u64),
    Gate(Option<TryGuard<'a, Gate>>),
}

impl<T> Lock<T> {
    pub(crate) fn new(value: T) -> Self {
        Self::with_streak(value, STREAK)
    }

    pub(crate) fn with_streak(value: T, needed: u32) -> Self {
        Self {
            favourite: AtomicU64::new(0),
            seats: std::array::from_fn(|_| AtomicU64::new(0)),
            holder: 0.into(),
            gate: TryMutex::new(Gate { needed, ..Gate::default() }),
            #[cfg(loom)]
            shadow: loom::cell::UnsafeCell::new(()),
            value: UnsafeCell::new(value),
        }
    }

    /// Waits for the lock. Gives `None` if this thread already holds it.
    #[inline(always)]
    pub(crate) fn lock(&self) -> Option<Guard<'_, T>> {
        match self.by_seat() {
            Some(guard) => Some(guard),
            None => self.by_gate(true),
        }
    }

    /// Takes the lock if it is free.
    ///
    /// If it is not, whoever holds it sees, after unlocking, all that this thread stored before
    /// the attempt. So work can be left to the holder by setting a flag first.
    #[inline(always)]
    pub(crate) fn try_lock(&self) -> Option<Guard<'_, T>> {
        match self.by_seat() {
            Some(guard) => Some(guard),
            None => self.by_gate(false),
        }
    }

    pub(crate) fn is_held_here(&self) -> bool {
        let me = thread_id();
        self.holder.load(Relaxed) == me || self.seats.iter().any(|seat| seat.load(Relaxed) == me | INSIDE)
    }

    #[inline(always)]
    fn by_seat(&self) -> Option<Guard<'_, T>> {
        let favourite = self.favourite.load(Relaxed);
        let (me, seat) = (favourite & !SEAT_BITS, &self.seats[(favourite & SEAT_BITS) as usize]);
        if !is_this_thread(me) || seat.load(Relaxed) != me {
            return None;
        }
        seat.store(me | INSIDE, Relaxed);
        barrier::light();
        barrier::paired();
        if self.favourite.load(Relaxed) == favourite {
            return Some(self.guard(Way::Seat(seat, me)));
        }
        seat.store(me, Release);
        None
    }

    #[inline(never)]
    fn by_gate(&self, wait: bool) -> Option<Guard<'_, T>> {
        let is_nested = self.is_held_here(); // weaken: nesting
        if is_nested {
            return None;
        }
        let mut gate = loop {
            let mut gate = if wait {
                self.gate.lock()
            } else {
                fence(SeqCst);
                self.gate.try_lock()?
            };
            let Some(seat) = self.depose(&mut gate) else { break gate };
            if wait {
                wait_until_empty(seat);
                gate.deposed = None;
                break gate;
            }
            // The favourite may be leaving, and failing to get the gate because of us.
            drop(gate);
            fence(SeqCst);
            if seat.load(Relaxed) & INSIDE != 0 {
                return None;
            }
        };
        let me = thread_id();
        gate.streak = if gate.last == me { gate.streak + 1 } else { 1 };
        gate.last = me;
        if gate.streak >= gate.needed {
            gate.streak = 0;
            // Seats fill in order, so a thread finds its own before an empty one.
            let seat = self.seats.iter().position(|seat| [0, me].contains(&seat.load(Relaxed)));
            if let Some(number) = seat.filter(|_| barrier::available(Scope::Process)) {
                self.seats[number].store(me | INSIDE, Relaxed);
                self.favourite.store(me | number as u64, Relaxed);
                return Some(self.guard(Way::Seat(&self.seats[number], me)));
            }
        }
        self.holder.store(me, Relaxed);
        Some(self.guard(Way::Gate(Some(gate))))
    }

    /// Makes sure that there is no favourite. Gives its seat if it is still inside.
    fn depose(&self, gate: &mut Gate) -> Option<&AtomicU64> {
        let favourite = self.favourite.load(Relaxed);
        if favourite != 0 {
            self.favourite.store(0, Relaxed);
            gate.deposed = Some((favourite & SEAT_BITS) as usize);
        }
        let seat = &self.seats[gate.deposed?];
        barrier::heavy(Scope::Process); // weaken: depose
        if seat.load(Acquire) & INSIDE != 0 {
            return Some(seat);
        }
        gate.deposed = None;
        None
    }

    #[inline(always)]
    fn guard<'a>(&'a self, way: Way<'a>) -> Guard<'a, T> {
        #[cfg(loom)]
        self.shadow.with_mut(|_| ());
        Guard { lock: self, way, value: std::marker::PhantomData }
    }
}

/// The favourite leaves with a plain store and wakes nobody, so this has to poll.
#[cold]
fn wait_until_empty(seat: &AtomicU64) {
    let mut tries = 0u32;
    while seat.load(Acquire) & INSIDE != 0 {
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
        self.lock.shadow.with_mut(|_| ());
        match &mut self.way {
            Way::Seat(seat, me) => {
                seat.store(*me, Release);
                barrier::light();
                barrier::paired();
            }
            Way::Gate(gate) => leave(&self.lock.holder, gate.take()),
        }
    }
}

#[inline(never)]
fn leave(holder: &std::sync::atomic::AtomicU64, gate: Option<TryGuard<'_, Gate>>) {
    holder.store(0, Relaxed);
    drop(gate);
    fence(SeqCst);
}
