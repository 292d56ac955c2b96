//! What one thread sleeps on: its waker, timers and, on Linux, descriptors.

use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError};
use std::task::{Wake, Waker};
use std::time::{Duration, Instant};

use crate::sync::{Condvar, Mutex, MutexGuard};

#[derive(Default)]
pub(super) struct Reactor {
    state: Mutex<State>,
    /// The thread sleeps here until something needs epoll.
    condvar: Condvar,
    #[cfg(udi_linux)]
    epoll: std::sync::OnceLock<super::epoll::Epoll>,
}

#[derive(Default)]
pub(super) struct State {
    notified: bool,
    bed: Bed,
    /// For the background reactor: whether its thread is running.
    pub(super) has_thread: bool,
    pub(super) timers: BTreeMap<(Instant, u64), Waker>,
    #[cfg(udi_linux)]
    pub(super) watches: super::epoll::Watches,
}

/// Where the thread sleeps, if it does.
#[derive(Clone, Copy, Default)]
enum Bed {
    #[default]
    Awake,
    Condvar,
    #[cfg(udi_linux)]
    Epoll,
}

impl State {
    pub(super) fn is_unused(&self) -> bool {
        #[cfg(udi_linux)]
        if !self.watches.is_empty() {
            return false;
        }
        self.timers.is_empty()
    }
}

impl Reactor {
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
        let bed = std::mem::take(&mut state.bed);
        drop(state);
        match bed {
            Bed::Awake => {}
            Bed::Condvar => self.condvar.notify_one(),
            #[cfg(udi_linux)]
            Bed::Epoll => self.epoll.get().into_iter().for_each(super::epoll::Epoll::interrupt),
        }
    }

    /// As [`rouse`](Self::rouse), if a new descriptor would otherwise go unwatched.
    #[cfg(udi_linux)]
    pub(super) fn rouse_for_epoll(&self, state: MutexGuard<'_, State>) {
        if matches!(state.bed, Bed::Condvar) {
            self.rouse(state);
        }
    }

    /// Sleeps until something happens or `deadline` passes, and wakes whoever waited for it. If the
    /// reactor's own waker was woken it only looks. Says whether that was so.
    pub(super) fn turn(&self, deadline: Option<Instant>, due: &mut Vec<Waker>) -> bool {
        let mut state = self.lock();
        let first_timer = state.timers.first_key_value().map(|(&(at, _), _)| at);
        let limit = match [deadline, first_timer].into_iter().flatten().min() {
            _ if state.notified => Some(Duration::ZERO),
            until => until.map(|until| until.saturating_duration_since(Instant::now())),
        };
        state = self.sleep(state, limit, due);
        state.bed = Bed::Awake;
        if !state.timers.is_empty() {
            let now = Instant::now();
            while let Some(timer) = state.timers.first_entry().filter(|timer| timer.key().0 <= now) {
                due.push(timer.remove());
            }
        }
        if !due.is_empty() {
            drop(state);
            due.drain(..).for_each(Waker::wake);
            state = self.lock();
        }
        std::mem::take(&mut state.notified)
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
                state.bed = Bed::Epoll;
            }
            drop(state);
            return epoll.wait(limit, || self.lock(), _due);
        }
        state.bed = Bed::Condvar;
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
        due.into_iter().for_each(Waker::wake);
    }
}

impl Wake for Reactor {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let mut state = self.lock();
        state.notified = true;
        self.rouse(state);
    }
}
