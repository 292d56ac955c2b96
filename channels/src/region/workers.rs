//! A few threads that carry many regions.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::thread::JoinHandle;
use std::time::Duration;
use std::{fmt, iter};

use async_task::Runnable;
use crossbeam_deque::{Injector, Stealer, Worker};
use slab::Slab;

use crate::Error;

/// A work-stealing pool of threads for [`Region::spawn_on`](crate::Region::spawn_on).
///
/// Dropping it kills the regions that are still running, and waits for its threads.
pub struct Workers {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

struct Shared {
    queue: Injector<Runnable>,
    stealers: Vec<Stealer<Runnable>>,
    /// A worker looks at the queues under this lock before it sleeps, and whoever fills one takes
    /// the lock afterwards. So no wake-up is lost.
    state: Mutex<State>,
    condvar: Condvar,
    /// Notified as regions end, once the pool is closing.
    emptied: Condvar,
}

#[derive(Default)]
struct State {
    sleepers: usize,
    is_closing: bool,
    /// A waker for each region that has not ended.
    regions: Slab<Option<Waker>>,
}

/// Takes a region off the list when its future is dropped.
struct Listed(Arc<Shared>, usize);

impl Drop for Listed {
    fn drop(&mut self) {
        let mut state = self.0.lock();
        let _waker = state.regions.remove(self.1);
        if state.is_closing {
            self.0.condvar.notify_all();
            self.0.emptied.notify_all();
        }
        drop(state);
    }
}

impl Workers {
    /// Starts `threads` threads.
    ///
    /// # Errors
    /// The count is 0 or above 4,096, or a thread could not be started.
    pub fn new(threads: usize) -> Result<Self, Error> {
        if !(1..=4096).contains(&threads) {
            return Err(Error::Invalid("a pool needs from 1 to 4,096 threads"));
        }
        let deques: Vec<_> = iter::repeat_with(Worker::new_fifo).take(threads).collect();
        let stealers = deques.iter().map(Worker::stealer).collect();
        let shared = Arc::new(Shared {
            queue: Injector::new(),
            stealers,
            state: Mutex::default(),
            condvar: Condvar::new(),
            emptied: Condvar::new(),
        });
        let mut workers = Self { shared, threads: Vec::new() };
        for deque in deques {
            let shared = workers.shared.clone();
            workers
                .threads
                .push(std::thread::Builder::new().name("udi-worker".into()).spawn(move || shared.work(&deque))?);
        }
        Ok(workers)
    }

    pub(super) fn spawn(&self, region: impl Future<Output = ()> + Send + 'static) {
        let key = self.shared.lock().regions.insert(None);
        let (listed, shared) = (Listed(self.shared.clone(), key), self.shared.clone());
        let future = async move {
            let _listed = listed;
            region.await;
        };
        let (runnable, task) = async_task::spawn(future, move |runnable| {
            shared.queue.push(runnable);
            shared.rouse();
        });
        task.detach();
        self.shared.lock().regions[key] = Some(runnable.waker());
        runnable.schedule();
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn rouse(&self) {
        if self.lock().sleepers > 0 {
            self.condvar.notify_one();
        }
    }

    fn find(&self, own: &Worker<Runnable>) -> Option<Runnable> {
        let steal =
            || self.queue.steal_batch_and_pop(own).or_else(|| self.stealers.iter().map(Stealer::steal).collect());
        own.pop().or_else(|| iter::repeat_with(steal).find(|steal| !steal.is_retry())?.success())
    }

    fn work(&self, own: &Worker<Runnable>) {
        let mut state = self.lock();
        loop {
            let Some(runnable) = self.find(own) else {
                if state.is_closing && state.regions.is_empty() {
                    return;
                }
                state.sleepers += 1;
                state = self.condvar.wait(state).unwrap_or_else(PoisonError::into_inner);
                state.sleepers -= 1;
                continue;
            };
            if state.sleepers > 0 && !own.is_empty() {
                self.condvar.notify_one();
            }
            let is_closing = state.is_closing;
            drop(state);
            if is_closing {
                drop(runnable);
            } else {
                runnable.run();
            }
            state = self.lock();
        }
    }
}

impl Workers {
    /// As dropping the pool, but waits at most `limit` for handlers that are running. Says whether
    /// the threads have ended; if not, they do so once those handlers return.
    pub fn shutdown(mut self, limit: Duration) -> bool {
        self.close(limit)
    }

    fn close(&mut self, limit: Duration) -> bool {
        let threads = std::mem::take(&mut self.threads);
        let mut state = self.shared.lock();
        state.is_closing = true;
        let regions: Vec<_> = state.regions.iter().filter_map(|(_, waker)| waker.clone()).collect();
        drop(state);
        self.shared.condvar.notify_all();
        regions.into_iter().for_each(Waker::wake);
        // A region on the pool may be the one that drops it, and the threads wait for that region.
        if threads.is_empty() || threads.iter().any(|thread| thread.thread().id() == std::thread::current().id()) {
            return false;
        }
        let waited =
            self.shared.emptied.wait_timeout_while(self.shared.lock(), limit, |state| !state.regions.is_empty());
        let is_empty = waited.unwrap_or_else(PoisonError::into_inner).0.regions.is_empty();
        is_empty && threads.into_iter().all(|thread| thread.join().is_ok())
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
