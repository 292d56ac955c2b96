//! The threads on which a region may run, as far as it has seen.
//!
//! A region's home is the thread that last polled it. If the same task is polled on one thread, then
//! on another, and then on the first again, its executor evidently moves it at will. The region is then
//! *roaming*, and at home on each thread that has polled it lately.

use std::task::Waker;

use crate::endpoint::{ROAMING, note_roaming_here};
use crate::sys::{Hint, thread_id};

const REMEMBERED: usize = 6;

/// It is written only while the region is entered, so whoever has entered it reads exact values.
#[derive(Default)]
pub(super) struct Homes {
    /// The last thread, or `ROAMING`.
    home: Hint,
    /// The data of the waker that they all polled the region with.
    task: Hint,
    /// The latest first.
    threads: [Hint; REMEMBERED],
}

impl Homes {
    /// Notes that this thread polls the region with `waker`.
    #[inline]
    pub(super) fn visit(&self, waker: &Waker) {
        let me = thread_id();
        let task = waker.data().addr() as u64;
        if self.task.get() != task || self.home.get() != me {
            self.move_to(me, task);
        }
    }

    fn move_to(&self, me: u64, task: u64) {
        // A waker with no data tells no task from another.
        if self.task.get() != task || task == 0 {
            self.task.set(task);
            self.home.set(me);
            self.threads.iter().for_each(|thread| thread.set(0));
        }
        let has_returned = self.has_seen(me);
        if !has_returned {
            for at in (1..REMEMBERED).rev() {
                self.threads[at].set(self.threads[at - 1].get());
            }
            self.threads[0].set(me);
        }
        if has_returned || self.is_roaming() {
            self.home.update(ROAMING);
            note_roaming_here();
        } else {
            self.home.set(me);
        }
    }

    #[inline]
    fn has_seen(&self, thread: u64) -> bool {
        self.threads.iter().any(|seen| seen.get() == thread)
    }

    #[inline]
    pub(super) fn is_roaming(&self) -> bool {
        self.home.get() == ROAMING
    }

    /// A thread's id, or `ROAMING`.
    #[inline]
    pub(super) fn hint(&self) -> u64 {
        self.home.get()
    }

    #[inline]
    pub(super) fn includes(&self, thread: u64) -> bool {
        self.home.get() == thread || self.is_roaming() && self.has_seen(thread)
    }
}
