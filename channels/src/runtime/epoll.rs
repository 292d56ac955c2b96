//! The Linux half of a reactor.

use std::collections::HashMap;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::task::Waker;
use std::time::Duration;

use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::event::{EventfdFlags, Timespec, eventfd};
use rustix::io::Errno;

use super::reactor::State;
use crate::sys::MutexGuard;

/// An event's data is a descriptor's number, a bell's id with this bit, or `INTERRUPT`.
const BELL: u64 = 1 << 63;
const INTERRUPT: u64 = u64::MAX;

pub(super) struct Epoll {
    fd: OwnedFd,
    /// Edge-triggered and never read: each write is an event.
    interrupt: OwnedFd,
}

/// Who waits on what. Each waker is woken once.
#[derive(Default)]
pub(super) struct Watches {
    descriptors: HashMap<RawFd, Vec<(u64, EventFlags, Waker)>>,
    bells: HashMap<u64, Waker>,
}

impl Watches {
    pub(super) fn is_empty(&self) -> bool {
        self.descriptors.is_empty() && self.bells.is_empty()
    }

    pub(super) fn has_none_but(&self, bell_waker: &Waker) -> bool {
        self.descriptors.is_empty() && self.bells.values().all(|waker| waker.will_wake(bell_waker))
    }

    pub(super) fn drain(&mut self, due: &mut Vec<Waker>) {
        due.extend(self.descriptors.drain().flat_map(|(_, waits)| waits).map(|(.., waker)| waker));
        due.extend(self.bells.drain().map(|(_, waker)| waker));
    }

    /// Swaps `waker` with that of a wait, if it has not been woken yet.
    pub(super) fn update(&mut self, fd: RawFd, id: u64, waker: &mut Waker) -> bool {
        let wait = self.descriptors.get_mut(&fd).and_then(|waits| waits.iter_mut().find(|wait| wait.0 == id));
        wait.map(|wait| std::mem::swap(&mut wait.2, waker)).is_some()
    }

    pub(super) fn remove(&mut self, fd: RawFd, id: u64) -> Option<Waker> {
        let waits = self.descriptors.get_mut(&fd)?;
        let (.., waker) = waits.swap_remove(waits.iter().position(|wait| wait.0 == id)?);
        if waits.is_empty() {
            self.descriptors.remove(&fd);
        }
        Some(waker)
    }

    pub(super) fn set_bell(&mut self, id: u64, waker: Option<Waker>) -> Option<Waker> {
        match waker {
            Some(waker) => self.bells.insert(id, waker),
            None => self.bells.remove(&id),
        }
    }
}

impl Epoll {
    pub(super) fn new() -> io::Result<Self> {
        let fd = epoll::create(CreateFlags::CLOEXEC)?;
        let interrupt = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        epoll::add(&fd, &interrupt, EventData::new_u64(INTERRUPT), EventFlags::IN | EventFlags::ET)?;
        Ok(Self { fd, interrupt })
    }

    pub(super) fn interrupt(&self) {
        // The counter cannot fill up: that would take 2^64 writes.
        let _ = rustix::io::write(&self.interrupt, &1u64.to_ne_bytes());
    }

    /// Adds a wait for one event on `fd`.
    pub(super) fn add(
        &self,
        watches: &mut Watches,
        fd: BorrowedFd<'_>,
        wait: (u64, EventFlags, Waker),
    ) -> io::Result<()> {
        let number = fd.as_raw_fd();
        let others = watches.descriptors.get(&number).into_iter().flatten();
        let flags = others.fold(wait.1 | EventFlags::ONESHOT, |flags, other| flags | other.1);
        let data = EventData::new_u64(number as u64);
        match epoll::modify(&self.fd, fd, data, flags) {
            Err(Errno::NOENT) => epoll::add(&self.fd, fd, data, flags)?,
            result => result?,
        }
        watches.descriptors.entry(number).or_default().push(wait);
        Ok(())
    }

    /// Stops the events of a descriptor on which nobody waits any more.
    pub(super) fn mute(&self, watches: &Watches, fd: BorrowedFd<'_>) {
        if !watches.descriptors.contains_key(&fd.as_raw_fd()) {
            // If this fails, the reactor wakes once for nothing.
            let _ = epoll::modify(&self.fd, fd, EventData::new_u64(fd.as_raw_fd() as u64), EventFlags::ONESHOT);
        }
    }

    /// Reports every write to an eventfd from now on.
    pub(super) fn add_bell(&self, fd: BorrowedFd<'_>, id: u64) -> io::Result<()> {
        match epoll::add(&self.fd, fd, EventData::new_u64(BELL | id), EventFlags::IN | EventFlags::ET) {
            Ok(()) | Err(Errno::EXIST) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Waits for events, then locks the state and moves the wakers they concern to `due`.
    pub(super) fn wait<'a>(
        &self,
        limit: Option<Duration>,
        lock: impl FnOnce() -> MutexGuard<'a, State>,
        due: &mut Vec<Waker>,
    ) -> MutexGuard<'a, State> {
        // An hour fits the call's millisecond argument on every kernel. The caller goes round again.
        let limit = limit.and_then(|limit| Timespec::try_from(limit.min(Duration::from_secs(3600))).ok());
        let mut room = [MaybeUninit::uninit(); 64];
        // The only error possible here is an interruption by a signal.
        let events = epoll::wait(&self.fd, &mut room, limit.as_ref()).map_or(&mut [][..], |(events, _)| events);
        let mut state = lock();
        for key in events.iter().map(|event| event.data.u64()) {
            if key & BELL != 0 {
                due.extend(state.watches.bells.remove(&(key & !BELL)));
            } else if let Some(waits) = state.watches.descriptors.remove(&(key as RawFd)) {
                // The event has disarmed the descriptor, so all its waiters must come back.
                due.extend(waits.into_iter().map(|(.., waker)| waker));
            }
        }
        state
    }
}
