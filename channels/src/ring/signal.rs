//! How one side of a ring wakes the other, with no fence while both are busy.
//!
//! The *notifier* publishes something and then looks at the signal's word. The *waiter* arms the
//! word and then looks again for what it awaits. With a fence between the two steps on each side,
//! at least one of them sees the other.
//!
//! A waiter that has been busy for a while sets the word to `POLLING`. That is a promise to run a
//! heavy barrier before it next sleeps, and it lets the notifier skip its fence.
//!
//! A signal does not know who waits. Within a process, [`Signal::notify`] tells its caller to wake
//! the waiter. Across processes it rings a doorbell, and whoever hears that asks [`Signal::answer_bell`].

use std::sync::Arc;

use crate::sys::Ordering::{AcqRel, Relaxed, SeqCst};
use crate::sys::barrier::{self, Scope};
use crate::sys::memory::Atom;
use crate::sys::{AtomicBool, AtomicU32, Hint, fence};

const POLLING: u32 = 1;
/// The waiter wants to be told.
const LISTENING: u32 = 2;
/// A thread of the waiting process watches the doorbell itself.
const WATCHING: u32 = 4;

/// Wakes a waiter in another process.
pub(crate) trait Doorbell: Send + Sync {
    /// Has its reactor call [`Signal::answer_bell`] on each of the channel's signals.
    fn ring(&self);
    /// Wakes its threads that watch for themselves.
    fn ring_watchers(&self);
}

pub(crate) struct Signal {
    word: Atom<AtomicU32>,
    /// The word at which this process may skip the fence. Across processes that is none, until it
    /// has registered for the waiter's barrier.
    unfenced: Hint,
    /// 1 if the waiter has armed since it last thought of polling.
    has_slept: Hint,
    /// Loom has no heavy barrier, so it pairs one with a real fence, but only where one is promised.
    #[cfg(loom)]
    has_polled: Hint,
    doorbell: Option<Arc<dyn Doorbell>>,
    /// One doorbell serves several signals. This says whether this one expects it.
    expects_bell: AtomicBool,
    /// False if the waiter never promises a barrier. An untrusted notifier must have no way to
    /// bring one about, since it interrupts every core.
    may_poll: bool,
}

impl Signal {
    pub(crate) fn new(word: Atom<AtomicU32>, doorbell: Option<Arc<dyn Doorbell>>, may_poll: bool) -> Self {
        // The locks of a channel to another process need the narrower barrier too.
        barrier::prepare(Scope::Process);
        if doorbell.is_some() && may_poll {
            barrier::prepare(Scope::Machine);
        }
        Self {
            word,
            unfenced: Hint::new(if doorbell.is_none() { POLLING.into() } else { u64::MAX }),
            has_slept: Hint::new(0),
            #[cfg(loom)]
            has_polled: Hint::new(0),
            doorbell,
            expects_bell: AtomicBool::new(false),
            may_poll,
        }
    }

    fn scope(&self) -> Scope {
        if self.doorbell.is_some() { Scope::Machine } else { Scope::Process }
    }

    /// Whether the waiter is polling, so that [`notify`](Self::notify) can be left out. Call it after publishing.
    #[inline(always)]
    pub(crate) fn is_polled(&self) -> bool {
        barrier::light();
        #[cfg(loom)]
        if self.has_polled.get() != 0 {
            barrier::paired();
        }
        u64::from(self.word.load(Relaxed)) == self.unfenced.get()
    }

    /// Disarms the signal, and says whether the caller must wake a waiter in this process. Call it
    /// after publishing.
    #[must_use]
    #[inline]
    pub(crate) fn notify(&self) -> bool {
        fence(SeqCst); // weaken: notify
        let word = self.word.load(Relaxed);
        word != 0 && self.disarm(word)
    }

    fn disarm(&self, word: u32) -> bool {
        if word == POLLING && barrier::is_available(self.scope()) {
            self.unfenced.update(POLLING.into());
        }
        if word & (LISTENING | WATCHING) == 0 {
            return false;
        }
        let armed = self.word.fetch_and(POLLING, SeqCst);
        let Some(doorbell) = &self.doorbell else { return armed & LISTENING != 0 };
        if armed & WATCHING != 0 {
            doorbell.ring_watchers();
        }
        if armed & LISTENING != 0 {
            doorbell.ring();
        }
        false
    }

    /// Whether the doorbell that has just rung may be for this signal. That is so once for each arming.
    #[cfg(any(udi_linux, loom))]
    pub(crate) fn answer_bell(&self) -> bool {
        self.expects_bell.swap(false, AcqRel)
    }

    /// Asks to be told of the next notification. Look again for what is awaited afterwards.
    /// Only one thread at a time may arm.
    pub(crate) fn arm(&self) {
        if self.doorbell.is_some() {
            self.expects_bell.swap(true, AcqRel); // weaken: bell
        }
        self.set(LISTENING);
    }

    /// As [`arm`](Self::arm), for a thread that watches the doorbell itself.
    pub(crate) fn watch(&self) {
        self.set(WATCHING);
    }

    fn set(&self, how: u32) {
        self.has_slept.update(1);
        // Two steps rather than a loop, which a peer that scribbles on the word could keep going.
        if self.word.fetch_or(how, SeqCst) & POLLING != 0 && self.may_poll {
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
        if self.has_slept.get() != 0 {
            self.has_slept.set(0);
        } else if self.may_poll && self.word.load(Relaxed) == 0 && barrier::is_available(self.scope()) {
            #[cfg(loom)]
            self.has_polled.set(1);
            let _ = self.word.compare_exchange(0, POLLING, Relaxed, Relaxed);
        }
    }
}
