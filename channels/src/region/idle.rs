//! How a pool's workers go to sleep and are woken, with no lock.
//!
//! A worker says that it is about to sleep, and then looks for work once more. Whoever adds work then
//! looks for a sleeper. With a fence between the two steps on each side, one of them sees the other.

use std::sync::OnceLock;

use crate::sys::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use crate::sys::{AtomicBool, AtomicU32, fence, thread};

pub(crate) struct Idle {
    /// How many workers are between announcing their sleep and waking. It spares a busy pool the search.
    sleepers: AtomicU32,
    workers: Box<[Worker]>,
}

struct Worker {
    /// Whoever clears it must unpark the thread.
    is_asleep: AtomicBool,
    thread: OnceLock<thread::Thread>,
}

impl Idle {
    pub(crate) fn new(workers: usize) -> Self {
        let worker = |_| Worker { is_asleep: AtomicBool::new(false), thread: OnceLock::new() };
        Self { sleepers: AtomicU32::new(0), workers: (0..workers).map(worker).collect() }
    }

    /// Puts the worker `index`, which is this thread, to sleep unless it `has_work`.
    pub(crate) fn sleep(&self, index: usize, has_work: impl FnOnce() -> bool) {
        let worker = &self.workers[index];
        worker.thread.get_or_init(thread::current);
        worker.is_asleep.store(true, Release);
        self.sleepers.fetch_add(1, Relaxed);
        fence(SeqCst); // weaken: worker-sleeps
        if has_work() {
            worker.is_asleep.swap(false, AcqRel);
        }
        while worker.is_asleep.load(Acquire) {
            thread::park();
        }
        self.sleepers.fetch_sub(1, Relaxed);
    }

    /// Wakes one worker, if any sleeps. Call it after adding work.
    pub(crate) fn wake_one(&self) {
        fence(SeqCst); // weaken: worker-wakes
        if self.sleepers.load(Relaxed) > 0 {
            self.workers.iter().any(Worker::wake);
        }
    }

    pub(crate) fn wake_all(&self) {
        fence(SeqCst);
        for worker in &self.workers {
            worker.wake();
        }
    }
}

impl Worker {
    /// Says whether it was asleep.
    fn wake(&self) -> bool {
        let was_asleep = self.is_asleep.load(Relaxed) && self.is_asleep.swap(false, AcqRel);
        if let Some(thread) = self.thread.get().filter(|_| was_asleep) {
            thread.unpark();
        }
        was_asleep
    }
}
