//! What one thread sleeps on: its waker, timers and, on Linux, descriptors.
//!
//! Waking a thread that is awake is one swap. Only a thread that has announced its sleep, which it
//! does under the mutex, is woken through the mutex.

use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError};
use std::task::{Wake, Waker};
use std::time::{Duration, Instant};

use crate::sys::Ordering::{AcqRel, Acquire, Relaxed};
#[cfg(udi_linux)]
use crate::sys::fork::PerProcess;
use crate::sys::fork::{self, Origin};
use crate::sys::{AtomicU32, Condvar, Mutex, MutexGuard, wake};

const AWAKE: u32 = 0;
/// The reactor's own waker has been woken.
const NOTIFIED: u32 = 1;
const SLEEPING: u32 = 2;

#[derive(Default)]
pub(super) struct Reactor {
    activity: AtomicU32,
    state: Mutex<State>,
    /// The thread sleeps here until something needs epoll.
    condvar: Condvar,
    #[cfg(udi_linux)]
    epoll: PerProcess<super::epoll::Epoll>,
    /// Set for the background reactor, whose thread a forked child lacks.
    background_of: Option<Origin>,
}

#[derive(Default)]
pub(super) struct State {
    parked: Parked,
    /// For the background reactor: whether its thread is running.
    pub(super) has_thread: bool,
    pub(super) timers: BTreeMap<(Instant, u64), Waker>,
    #[cfg(udi_linux)]
    pub(super) watches: super::epoll::Watches,
}

/// Where the thread sleeps, if it does.
#[derive(Clone, Copy, Default)]
enum Parked {
    #[default]
    No,
    OnCondvar,
    #[cfg(udi_linux)]
    InEpoll,
}

impl State {
    pub(super) fn is_unused(&self) -> bool {
        #[cfg(udi_linux)]
        if !self.watches.is_empty() {
            return false;
        }
        self.timers.is_empty()
    }

    /// Whether nothing waits here, except perhaps `_bell_waker` for a doorbell.
    pub(super) fn has_no_waits_but(&self, _bell_waker: &Waker) -> bool {
        #[cfg(udi_linux)]
        if !self.watches.has_none_but(_bell_waker) {
            return false;
        }
        self.timers.is_empty()
    }
}

impl Reactor {
    pub(super) fn for_background() -> Self {
        Self { background_of: Some(Origin::here()), ..Self::default() }
    }

    /// Whether it will never run here. Its lock may then be taken for good.
    pub(super) fn is_inherited(&self) -> bool {
        self.background_of.is_some_and(Origin::is_inherited)
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    #[cfg(udi_linux)]
    pub(super) fn epoll(&self) -> std::io::Result<&super::epoll::Epoll> {
        if let Some(epoll) = self.epoll.get() {
            return Ok(epoll);
        }
        let new = super::epoll::Epoll::new()?;
        let epoll = self.epoll.get_or_init(|| new);
        self.rouse(self.lock());
        Ok(epoll)
    }

    /// Makes the thread look at the state again.
    pub(super) fn rouse(&self, mut state: MutexGuard<'_, State>) {
        let parked = std::mem::take(&mut state.parked);
        drop(state);
        match parked {
            Parked::No => {}
            Parked::OnCondvar => self.condvar.notify_one(),
            #[cfg(udi_linux)]
            Parked::InEpoll => {
                if let Some(epoll) = self.epoll.get() {
                    epoll.interrupt();
                }
            }
        }
    }

    /// As [`rouse`](Self::rouse), if a new descriptor would otherwise go unwatched.
    #[cfg(udi_linux)]
    pub(super) fn rouse_for_epoll(&self, state: MutexGuard<'_, State>) {
        if matches!(state.parked, Parked::OnCondvar) {
            self.rouse(state);
        }
    }

    /// Sleeps until something happens or `deadline` passes, and wakes whoever waited for it. If the
    /// reactor's own waker was woken it only looks. Says whether that was so.
    pub(super) fn turn(&self, deadline: Option<Instant>, due: &mut Vec<Waker>) -> bool {
        let mut state = self.lock();
        let first_timer = state.timers.first_key_value().map(|(&(at, _), _)| at);
        let is_notified = self.activity.compare_exchange(AWAKE, SLEEPING, AcqRel, Acquire).is_err(); // weaken: park
        let limit = match [deadline, first_timer].into_iter().flatten().min() {
            _ if is_notified => Some(Duration::ZERO),
            until => until.map(|until| until.saturating_duration_since(Instant::now())),
        };
        state = self.sleep(state, limit, due);
        state.parked = Parked::No;
        if !state.timers.is_empty() {
            let now = Instant::now();
            while let Some(timer) = state.timers.first_entry().filter(|timer| timer.key().0 <= now) {
                due.push(timer.remove());
            }
        }
        drop(state);
        // From here on, waking this thread needs no lock.
        let is_notified = self.activity.swap(AWAKE, AcqRel) == NOTIFIED;
        if due.is_empty() {
            return is_notified;
        }
        let _no_fork = self.background_of.map(|_| fork::hold_off());
        for waker in due.drain(..) {
            wake(Some(waker));
        }
        self.take_notification() | is_notified
    }

    #[inline(always)]
    pub(super) fn is_notified(&self) -> bool {
        self.activity.load(Relaxed) == NOTIFIED
    }

    /// Says whether the reactor's own waker has been woken since the last time.
    pub(super) fn take_notification(&self) -> bool {
        self.is_notified() && self.activity.swap(AWAKE, AcqRel) == NOTIFIED
    }

    fn sleep<'a>(
        &'a self,
        mut state: MutexGuard<'a, State>,
        limit: Option<Duration>,
        _due: &mut Vec<Waker>,
    ) -> MutexGuard<'a, State> {
        #[cfg(udi_linux)]
        if let Some(epoll) = self.epoll.get().filter(|_| !state.watches.is_empty()) {
            if limit != Some(Duration::ZERO) {
                state.parked = Parked::InEpoll;
            }
            drop(state);
            return epoll.wait(limit, || self.lock(), _due);
        }
        state.parked = Parked::OnCondvar;
        match limit {
            Some(Duration::ZERO) => state,
            Some(limit) => self.condvar.wait_timeout(state, limit).unwrap_or_else(PoisonError::into_inner).0,
            None => self.condvar.wait(state).unwrap_or_else(PoisonError::into_inner),
        }
    }

    /// Wakes everything that still waits here, so that it moves to a reactor that is running.
    pub(super) fn evict(&self) {
        let mut state = self.lock();
        if state.is_unused() {
            return;
        }
        #[cfg_attr(not(udi_linux), allow(unused_mut))]
        let mut due: Vec<_> = std::mem::take(&mut state.timers).into_values().collect();
        #[cfg(udi_linux)]
        state.watches.drain(&mut due);
        drop(state);
        for waker in due {
            wake(Some(waker));
        }
    }
}

impl Wake for Reactor {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.activity.swap(NOTIFIED, AcqRel) == SLEEPING {
            self.rouse(self.lock());
        }
    }
}
