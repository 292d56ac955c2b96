//! A few threads that carry many regions.
//!
//! Each worker has a deque, and there is one more queue for wake-ups from outside. Pushing, popping
//! and stealing take no lock. The one mutex guards the list of regions, which changes only when one
//! starts or ends.

use std::cell::OnceCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, PoisonError};
use std::task::Waker;
use std::time::{Duration, Instant};
use std::{fmt, iter};

use async_task::{Runnable, ScheduleInfo, WithInfo};
use crossbeam_deque::{Injector, Steal, Stealer, Worker};
use slab::Slab;

use super::idle::Idle;
use crate::error::Error;
use crate::sys::Ordering::{Acquire, Release};
use crate::sys::fork::OwnThread;
use crate::sys::surroundings::Surroundings;
use crate::sys::{AtomicBool, Condvar, Mutex, thread, unique};

/// Once in this many turns, a worker with work of its own first takes some from elsewhere. Otherwise a
/// busy region would keep it from those that wait outside, or behind a worker that is stuck in a handler.
const FAIRNESS: usize = 4;

std::thread_local! {
    /// On a worker, its pool's id and its deque.
    static OWN: OnceCell<(u64, Worker<Runnable>)> = const { OnceCell::new() };
}

/// A work-stealing pool of threads for [`Region::spawn_on`](crate::Region::spawn_on).
///
/// Dropping it kills the regions that are still running, and waits for its threads.
pub struct Workers {
    shared: Arc<Shared>,
    threads: Vec<OwnThread>,
}

struct Shared {
    id: u64,
    outside: Injector<Runnable>,
    stealers: Vec<Stealer<Runnable>>,
    idle: Idle,
    is_closing: AtomicBool,
    /// A waker for each region that has not ended.
    regions: Mutex<Slab<Option<Waker>>>,
    /// Notified when the last region ends, once the pool is closing.
    emptied: Condvar,
}

/// Takes a region off the list when its future is dropped.
struct Listed(Arc<Shared>, usize);

impl Drop for Listed {
    fn drop(&mut self) {
        let Self(shared, key) = self;
        let _waker = shared.regions.lock().remove(*key);
        if shared.is_finished() {
            shared.emptied.notify_all();
            shared.idle.wake_all();
        }
    }
}

impl Workers {
    /// Starts `threads` threads. With the feature `tokio`, they are in the context of the runtime that this is called in.
    ///
    /// # Errors
    /// The count is 0 or above 4,096, or a thread could not be started.
    pub fn new(threads: usize) -> Result<Self, Error> {
        if !(1..=4096).contains(&threads) {
            return Err(Error::Invalid("a pool needs from 1 to 4,096 threads"));
        }
        let deques: Vec<_> = iter::repeat_with(Worker::new_fifo).take(threads).collect();
        let shared = Arc::new(Shared {
            id: unique(),
            outside: Injector::new(),
            stealers: deques.iter().map(Worker::stealer).collect(),
            idle: Idle::new(threads),
            is_closing: AtomicBool::new(false),
            regions: Mutex::default(),
            emptied: Condvar::new(),
        });
        let mut workers = Self { shared, threads: Vec::new() };
        for (index, deque) in deques.into_iter().enumerate() {
            let shared = workers.shared.clone();
            let surroundings = Surroundings::here();
            let work = move || OWN.with(|own| shared.work(index, &own.get_or_init(|| (shared.id, deque)).1));
            let work = move || surroundings.run(work);
            workers.threads.push(OwnThread::new(thread::Builder::new().name("udi-worker".into()).spawn(work)?));
        }
        Ok(workers)
    }

    pub(super) fn thread_count(&self) -> usize {
        self.threads.len()
    }

    pub(super) fn spawn(&self, region: impl Future<Output = ()> + Send + 'static) {
        let key = self.shared.regions.lock().insert(None);
        let listed = Listed(self.shared.clone(), key);
        let future = async move {
            let _listed = listed;
            region.await;
        };
        let shared = self.shared.clone();
        let schedule = move |runnable, info: ScheduleInfo| shared.schedule(runnable, info.woken_while_running);
        let (runnable, task) = async_task::spawn(future, WithInfo(schedule));
        task.detach();
        self.shared.regions.lock()[key] = Some(runnable.waker());
        runnable.schedule();
    }

    /// As dropping the pool, but waits at most `limit` for handlers that are running. Says whether
    /// the threads have ended; if not, they do so once those handlers return.
    pub fn shutdown(mut self, limit: Duration) -> bool {
        self.close(limit)
    }

    fn close(&mut self, limit: Duration) -> bool {
        let shared = &self.shared;
        let threads = std::mem::take(&mut self.threads);
        if threads.iter().any(OwnThread::is_inherited) {
            return false;
        }
        let deadline = Instant::now().checked_add(limit);
        shared.is_closing.store(true, Release);
        let wakers: Vec<_> = shared.regions.lock().iter().filter_map(|(_, waker)| waker.clone()).collect();
        shared.idle.wake_all();
        wakers.into_iter().for_each(Waker::wake);
        // A region on the pool may be the one that drops it, and the threads wait for that region.
        if threads.is_empty() || threads.iter().any(OwnThread::is_current) {
            return false;
        }
        let mut regions = shared.regions.lock();
        while !regions.is_empty() {
            let left = deadline.map_or(Duration::MAX, |deadline| deadline.saturating_duration_since(Instant::now()));
            if left.is_zero() {
                return false;
            }
            regions = shared.emptied.wait_timeout(regions, left).unwrap_or_else(PoisonError::into_inner).0;
        }
        drop(regions);
        threads.into_iter().all(OwnThread::join)
    }
}

impl Shared {
    /// `has_yielded` says that the region's own worker is calling, and is about to look for work.
    fn schedule(&self, runnable: Runnable, has_yielded: bool) {
        let mut runnable = Some(runnable);
        // A thread that is exiting has no deque.
        let _ = OWN.try_with(|own| {
            if let Some((_, deque)) = own.get().filter(|(pool, _)| *pool == self.id)
                && let Some(runnable) = runnable.take()
            {
                deque.push(runnable);
            }
        });
        match runnable {
            None if has_yielded => return,
            None => {}
            Some(runnable) => self.outside.push(runnable),
        }
        // Even a worker's own deque needs this, since the handler that is running may block.
        self.idle.wake_one();
    }

    fn has_work(&self) -> bool {
        !self.outside.is_empty() || self.stealers.iter().any(|stealer| !stealer.is_empty())
    }

    fn is_finished(&self) -> bool {
        self.is_closing.load(Acquire) && self.regions.lock().is_empty()
    }

    /// Takes work from outside or from a deque. `turn` decides where it looks first.
    fn steal(&self, own: &Worker<Runnable>, turn: usize) -> Option<Runnable> {
        let sources = self.stealers.len() + 1;
        let steal_from = |source: usize| match self.stealers.get(source % sources) {
            Some(stealer) => stealer.steal(),
            None => self.outside.steal_batch_and_pop(own),
        };
        let first = turn % sources;
        let attempt = || (first..first + sources).map(steal_from).collect::<Steal<_>>();
        iter::repeat_with(attempt).find(|steal| !steal.is_retry())?.success()
    }

    fn work(&self, index: usize, own: &Worker<Runnable>) {
        for turn in (0..usize::MAX).cycle() {
            let popped = if turn % FAIRNESS == 0 { None } else { own.pop() };
            let found = popped.or_else(|| self.steal(own, turn / FAIRNESS + index));
            let Some(runnable) = found else {
                if self.is_finished() {
                    return;
                }
                self.idle.sleep(index, || self.has_work() || self.is_finished());
                continue;
            };
            // This region may block, and what is left must not wait for it while a worker sleeps.
            if self.has_work() {
                self.idle.wake_one();
            }
            // A region catches its own panics. One that gets past it must not take the others along.
            let _ = catch_unwind(AssertUnwindSafe(|| {
                if !self.is_closing.load(Acquire) {
                    runnable.run();
                }
            }));
        }
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.close(Duration::MAX);
    }
}

impl fmt::Debug for Workers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Workers").field("threads", &self.threads.len()).finish_non_exhaustive()
    }
}
