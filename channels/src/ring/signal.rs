//! How one side of a ring wakes the other, with no fence while both are busy.
//!
//! The *notifier* publishes something and then looks at the signal's word. The *waiter* arms the
//! word and then looks again for what it awaits. With a fence between the two steps on each side,
//! at least one of them sees the other.
//!
//! A waiter that has been busy for a while sets the word to `POLLING`. That is a promise to run a
//! heavy barrier before it next sleeps, and it lets the notifier skip its fence.

use std::sync::Arc;

use crate::memory::Atom;
use crate::sync::Ordering::{Relaxed, SeqCst};
use crate::sync::barrier::{self, Scope};
use crate::sync::{AtomicU32, Mutex, fence, local_cell};

const POLLING: u32 = 1;
/// The waiter has left a [`Listener`].
const LISTENING: u32 = 2;
/// A thread of the waiting process watches the doorbell itself.
const WATCHING: u32 = 4;

local_cell! {
    /// The address of the signal whose notifications this thread is saving up, or 0.
    static BATCHED: usize = 0;
}

/// Which of a ring's two signals.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    /// A frame was committed.
    Frame,
    /// Room was freed.
    Room,
}

/// Called once for each arming, on the notifier's thread or the reactor's.
pub(crate) trait Listener: Send + Sync {
    fn hear(&self, cause: Cause);
}

/// Wakes a waiter in another process.
pub(crate) trait Doorbell: Send + Sync {
    /// Has its reactor call [`Signal::fire`] on each of the channel's signals.
    fn ring(&self);
    /// Wakes its threads that watch for themselves.
    fn ring_watchers(&self);
}

pub(crate) struct Signal {
    word: Atom<AtomicU32>,
    /// The word at which this process may skip the fence. Across processes that is none, until it
    /// has registered for the waiter's barrier.
    unfenced: std::sync::atomic::AtomicU32,
    /// Whether the waiter has armed since it last thought of polling.
    slept: std::sync::atomic::AtomicBool,
    /// Loom has no heavy barrier, so it pairs one with a real fence, but only where one is promised.
    #[cfg(loom)]
    has_polled: std::sync::atomic::AtomicBool,
    cause: Cause,
    doorbell: Option<Arc<dyn Doorbell>>,
    listener: Mutex<Option<Arc<dyn Listener>>>,
}

impl Signal {
    pub(crate) fn new(word: Atom<AtomicU32>, cause: Cause, doorbell: Option<Arc<dyn Doorbell>>) -> Self {
        let unfenced = if doorbell.is_none() { POLLING } else { u32::MAX };
        Self {
            word,
            unfenced: unfenced.into(),
            slept: false.into(),
            #[cfg(loom)]
            has_polled: false.into(),
            cause,
            doorbell,
            listener: Mutex::new(None),
        }
    }

    fn scope(&self) -> Scope {
        if self.doorbell.is_some() { Scope::Machine } else { Scope::Process }
    }

    /// Wakes the waiter if it is armed. Call it after publishing.
    #[inline(always)]
    pub(crate) fn notify(&self) {
        barrier::light();
        #[cfg(loom)]
        if self.has_polled.load(Relaxed) {
            barrier::paired();
        }
        if self.word.load(Relaxed) != self.unfenced.load(Relaxed) {
            self.notify_unless_batched();
        }
    }

    #[inline(never)]
    fn notify_unless_batched(&self) {
        if !self.is_batched() {
            self.notify_now();
        }
    }

    /// Whether this thread is inside [`batch`](Self::batch).
    pub(crate) fn is_batched(&self) -> bool {
        BATCHED.with(|batched| batched.get() == std::ptr::from_ref(self).addr())
    }

    /// Runs `code`, and turns all its notifications into one at the end.
    pub(crate) fn batch<T>(&self, code: impl FnOnce() -> T) -> T {
        struct End<'a>(&'a Signal, usize);
        impl Drop for End<'_> {
            fn drop(&mut self) {
                BATCHED.with(|batched| batched.set(self.1));
                self.0.notify();
            }
        }
        let _end = End(self, BATCHED.with(|batched| batched.replace(std::ptr::from_ref(self).addr())));
        code()
    }

    /// As [`notify`](Self::notify), also inside a batch.
    pub(crate) fn notify_now(&self) {
        fence(SeqCst); // weaken: notify
        let word = self.word.load(Relaxed);
        if word == POLLING && barrier::available(self.scope()) {
            self.unfenced.store(POLLING, Relaxed);
        }
        if word & (LISTENING | WATCHING) == 0 {
            return;
        }
        let armed = self.word.fetch_and(POLLING, SeqCst);
        match &self.doorbell {
            None if armed & LISTENING != 0 => self.fire(),
            None => {}
            Some(doorbell) => {
                if armed & WATCHING != 0 {
                    doorbell.ring_watchers();
                }
                if armed & LISTENING != 0 {
                    doorbell.ring();
                }
            }
        }
    }

    /// Calls the listener, if there is one.
    pub(crate) fn fire(&self) {
        if let Some(listener) = self.forget() {
            listener.hear(self.cause);
        }
    }

    /// Takes the listener away.
    pub(crate) fn forget(&self) -> Option<Arc<dyn Listener>> {
        self.listener.lock().take()
    }

    /// Has `listener` called at the next notification. Look again for what is awaited afterwards.
    /// Only one thread at a time may arm.
    pub(crate) fn arm(&self, listener: Arc<dyn Listener>) {
        let _earlier = self.listener.lock().replace(listener);
        self.set(LISTENING);
    }

    /// As [`arm`](Self::arm), for a thread that watches the doorbell itself.
    pub(crate) fn watch(&self) {
        self.set(WATCHING);
    }

    fn set(&self, how: u32) {
        self.slept.store(true, Relaxed);
        // Two steps rather than a loop, which a peer that scribbles on the word could keep going.
        if self.word.fetch_or(how, SeqCst) & POLLING != 0 {
            self.word.fetch_and(!POLLING, SeqCst);
            barrier::heavy(self.scope()); // weaken: heavy
        } else {
            fence(SeqCst); // weaken: arm
        }
    }

    /// Tells the notifier to stop fencing, unless the waiter has slept since the last call. The
    /// waiter calls it after each long stretch of frames, which bounds the share of time in heavy barriers.
    #[cold]
    pub(crate) fn consider_polling(&self) {
        if self.slept.load(Relaxed) {
            self.slept.store(false, Relaxed);
        } else if self.word.load(Relaxed) == 0 && barrier::available(self.scope()) {
            #[cfg(loom)]
            self.has_polled.store(true, Relaxed);
            let _ = self.word.compare_exchange(0, POLLING, Relaxed, Relaxed);
        }
    }
}
