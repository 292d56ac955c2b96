//! The driver, which its region shares with `Local::with` on other threads.
//!
//! A thread in `with` may wait for it; the region may not, so it goes to sleep and is woken. And a
//! busy region must not take the driver back before a waiting thread has woken up, so it lets one in
//! between any two of its own batches.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::task::{Poll, Waker};

use super::schedule::Key;
use crate::runtime::block_until;
use crate::runtime::ready::ReadyQueue;
use crate::sys::Ordering::Relaxed;
use crate::sys::{AtomicBool, AtomicU32, Lock, Role, RoleGuard, Wakers};

#[repr(C)]
pub(crate) struct DriverCell<D> {
    /// How many threads wait in [`enter`](Self::enter).
    waiting: AtomicU32,
    /// Whether one of them has got in since the region last did.
    has_let_one_in: AtomicBool,
    /// `None` before the driver is made, and once the region has ended.
    slot: Role<Option<D>>,
    sleepers: Lock<Vec<Waker>>,
    ready: Arc<ReadyQueue<Key>>,
}

pub(crate) struct DriverGuard<'a, D> {
    slot: RoleGuard<'a, Option<D>>,
    /// Dropped after the role.
    _after: AfterDriving<'a, D>,
}

struct AfterDriving<'a, D>(&'a DriverCell<D>);

impl<D> Drop for AfterDriving<'_, D> {
    #[inline]
    fn drop(&mut self) {
        if self.0.slot.is_wanted() {
            self.0.wake_everybody(); // weaken: driver
        }
    }
}

impl<D> DriverCell<D> {
    pub(crate) fn new(ready: Arc<ReadyQueue<Key>>) -> Self {
        Self {
            waiting: AtomicU32::new(0),
            has_let_one_in: AtomicBool::new(false),
            slot: Role::new(None),
            sleepers: Lock::default(),
            ready,
        }
    }

    #[inline]
    fn guard<'a>(&'a self, slot: RoleGuard<'a, Option<D>>) -> DriverGuard<'a, D> {
        DriverGuard { slot, _after: AfterDriving(self) }
    }

    pub(super) fn is_held_here(&self) -> bool {
        self.slot.is_held_here()
    }

    /// Whether a thread waits in [`enter`](Self::enter).
    #[inline(always)]
    pub(super) fn is_awaited(&self) -> bool {
        self.waiting.load(Relaxed) > 0
    }

    /// Takes the driver if nobody has it or waits for it.
    #[inline]
    pub(super) fn try_enter(&self) -> Option<DriverGuard<'_, D>> {
        if self.is_awaited() { None } else { self.slot.try_take().map(|slot| self.guard(slot)) }
    }

    /// Takes the driver for the region, or else has the region woken when it may try again.
    #[inline]
    pub(crate) fn enter_or_be_woken(&self) -> Option<DriverGuard<'_, D>> {
        self.try_enter().or_else(|| self.contend())
    }

    #[cold]
    fn contend(&self) -> Option<DriverGuard<'_, D>> {
        if self.is_awaited() && !self.has_let_one_in.load(Relaxed) {
            return None;
        }
        let slot = self.slot.take_soon().or_else(|| self.slot.ask())?;
        self.has_let_one_in.store(false, Relaxed);
        Some(self.guard(slot))
    }

    /// Blocks until this thread has the driver. Gives `None` if it has it already.
    #[inline]
    pub(crate) fn enter(&self) -> Option<DriverGuard<'_, D>> {
        let slot = self.slot.take_soon().or_else(|| self.wait())?;
        Some(self.guard(slot))
    }

    #[cold]
    fn wait(&self) -> Option<RoleGuard<'_, Option<D>>> {
        if self.is_held_here() {
            return None;
        }
        self.has_let_one_in.store(false, Relaxed);
        self.waiting.fetch_add(1, Relaxed);
        let slot = block_until(None, |waker| {
            let waker = waker.clone();
            self.sleepers.lock().push(waker);
            self.slot.ask().map_or(Poll::Pending, Poll::Ready)
        });
        self.has_let_one_in.store(true, Relaxed);
        self.waiting.fetch_sub(1, Relaxed);
        // The region may have stood back for this thread, without asking.
        self.slot.request_again(); // weaken: stood-back
        slot
    }

    #[cold]
    fn wake_everybody(&self) {
        self.slot.take_request();
        let mut wakers = Wakers::default();
        wakers.extend(self.sleepers.lock().drain(..));
        self.ready.push(Key::Other);
    }
}

impl<D> Deref for DriverGuard<'_, D> {
    type Target = Option<D>;

    fn deref(&self) -> &Option<D> {
        &self.slot
    }
}

impl<D> DerefMut for DriverGuard<'_, D> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Option<D> {
        &mut self.slot
    }
}
