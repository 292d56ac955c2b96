//! How wakers get the attention of a region or a link, and tell it which of its parts they mean.

use std::sync::Arc;
use std::task::{Wake, Waker};

use crate::sys::Ordering::{AcqRel, Relaxed};
use crate::sys::{AtomicBool, Hint, Lock, wake};

/// The parts of one owner that have been woken, by their keys.
pub(crate) struct ReadyQueue<K> {
    /// 1 if there are keys. It spares a busy owner the lock, but the owner never sleeps on it alone.
    has_keys: Hint,
    state: Lock<State<K>>,
}

struct State<K> {
    keys: Vec<K>,
    /// Set only while the owner sleeps.
    owner: Option<Waker>,
}

impl<K> ReadyQueue<K> {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self { has_keys: Hint::new(0), state: Lock::new(State { keys: Vec::new(), owner: None }) })
    }

    pub(crate) fn push(&self, key: K) {
        let mut state = self.state.lock();
        state.keys.push(key);
        self.has_keys.set(1);
        let owner = state.owner.take();
        drop(state);
        wake(owner);
    }

    #[inline]
    pub(crate) fn has_keys(&self) -> bool {
        self.has_keys.get() != 0
    }

    /// Swaps the keys into the empty `keys`.
    pub(crate) fn collect(&self, keys: &mut Vec<K>) {
        let mut state = self.state.lock();
        self.has_keys.set(0);
        std::mem::swap(&mut state.keys, keys);
    }

    /// Leaves the owner's waker, unless there are keys.
    pub(crate) fn sleep(&self, waker: &Waker) -> bool {
        let mut waker = Some(waker.clone());
        let mut state = self.state.lock();
        let is_empty = state.keys.is_empty(); // weaken: ready
        if is_empty {
            std::mem::swap(&mut state.owner, &mut waker);
        }
        drop(state);
        is_empty
    }

    /// Leaves the owner's waker whether or not there are keys, for an owner that waits for something else.
    pub(crate) fn leave_waker(&self, waker: &Waker) {
        let waker = waker.clone();
        let _earlier = self.state.lock().owner.replace(waker);
    }

    /// Wakes the owner, which lets go of its waker.
    pub(crate) fn wake_owner(&self) {
        let owner = self.state.lock().owner.take();
        wake(owner);
    }
}

/// Keeps a part in its queue at most once, however often it is woken.
pub(crate) struct QueuedFlag(AtomicBool);

impl QueuedFlag {
    pub(crate) fn new(is_queued: bool) -> Self {
        Self(AtomicBool::new(is_queued))
    }

    /// Says whether the caller must push the part's key.
    pub(crate) fn set(&self) -> bool {
        !self.0.swap(true, AcqRel)
    }

    /// Call this before running the part, so that a wake-up during the run is kept.
    pub(crate) fn reset(&self) {
        self.0.swap(false, AcqRel); // weaken: reset
    }

    /// A hint that the part has been woken since the last reset.
    pub(crate) fn is_set(&self) -> bool {
        !cfg!(loom) && self.0.load(Relaxed)
    }
}

/// The waker of one part.
pub(crate) struct PartWaker<K> {
    pub(crate) is_queued: QueuedFlag,
    key: K,
    queue: Arc<ReadyQueue<K>>,
}

impl<K: Copy + Send + Sync + 'static> PartWaker<K> {
    pub(crate) fn new(key: K, queue: &Arc<ReadyQueue<K>>) -> (Arc<Self>, Waker) {
        let part = Arc::new(Self { is_queued: QueuedFlag::new(false), key, queue: queue.clone() });
        (part.clone(), part.into())
    }
}

impl<K: Copy> Wake for PartWaker<K> {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.is_queued.set() {
            self.queue.push(self.key);
        }
    }
}
