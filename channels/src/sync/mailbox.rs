//! How wakers get the attention of a region or a link, and tell it which of its parts they mean.

use std::sync::Arc;
use std::task::{Wake, Waker};

use crate::sync::Ordering::{AcqRel, Relaxed};
use crate::sync::{AtomicBool, Mutex};

/// An end or a task of a region.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Key {
    End(usize),
    Task(usize),
}

pub(crate) struct Mailbox {
    /// A hint that spares a busy region the lock. It never sleeps on the hint alone.
    has_mail: std::sync::atomic::AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    woken: Vec<Key>,
    has_commands: bool,
    /// Set only while the region sleeps.
    region: Option<Waker>,
}

impl Mailbox {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self { has_mail: false.into(), state: Mutex::default() })
    }

    /// Reports that `key` was woken or, with `None`, that there are commands.
    pub(crate) fn post(&self, key: Option<Key>) {
        let mut state = self.state.lock();
        state.has_commands |= key.is_none();
        state.woken.extend(key);
        self.has_mail.store(true, Relaxed);
        let region = state.region.take();
        drop(state);
        region.into_iter().for_each(Waker::wake);
    }

    #[inline(always)]
    pub(crate) fn has_mail(&self) -> bool {
        self.has_mail.load(Relaxed)
    }

    /// Swaps the woken keys into the empty `woken`, and says whether there are commands.
    pub(crate) fn collect(&self, woken: &mut Vec<Key>) -> bool {
        let mut state = self.state.lock();
        self.has_mail.store(false, Relaxed);
        std::mem::swap(&mut state.woken, woken);
        std::mem::take(&mut state.has_commands)
    }

    /// Leaves the region's waker, unless there is mail.
    pub(crate) fn sleep(&self, waker: &Waker) -> bool {
        let mut state = self.state.lock();
        let is_empty = state.woken.is_empty() && !state.has_commands; // weaken: mail
        let _earlier = if is_empty { state.region.replace(waker.clone()) } else { None };
        drop(state);
        is_empty
    }

    /// Lets go of the region's waker for good.
    pub(crate) fn close(&self) {
        let region = self.state.lock().region.take();
        region.into_iter().for_each(Waker::wake);
    }
}

/// The waker of one end or task. However often it is woken, it is in the mailbox once.
pub(crate) struct Alarm {
    key: Key,
    is_posted: AtomicBool,
    mailbox: Arc<Mailbox>,
}

impl Alarm {
    pub(crate) fn new(key: Key, mailbox: &Arc<Mailbox>) -> (Arc<Self>, Waker) {
        let alarm = Arc::new(Self { key, is_posted: AtomicBool::new(false), mailbox: mailbox.clone() });
        (alarm.clone(), alarm.into())
    }

    /// A hint that it has been woken since the last reset.
    pub(crate) fn is_posted(&self) -> bool {
        !cfg!(loom) && self.is_posted.load(Relaxed)
    }

    /// Call this before running the end or task, so that a wake-up during the run is kept.
    pub(crate) fn reset(&self) {
        self.is_posted.swap(false, AcqRel); // weaken: alarm
    }
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.is_posted.swap(true, AcqRel) {
            self.mailbox.post(Some(self.key));
        }
    }
}
