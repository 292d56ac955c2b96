//! Which process a value belongs to.
//!
//! `fork` copies every value, but no other thread, and the copies of descriptors and shared memory
//! still lead to the parent's. So a value that could reach those has an [`Origin`], and does nothing
//! once it is inherited. The C library tells us of each fork; a bare `clone` goes unnoticed.

use std::sync::OnceLock;

use super::Hint;

/// How many forks lie between the program's start and this process. It changes only while there is one thread.
static GENERATION: Hint = Hint::new(0);

/// The process that made a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Origin(u32);

impl Origin {
    /// For a value that a child can use as its own.
    pub(crate) const ANY: Self = Self(u32::MAX);

    pub(crate) fn here() -> Self {
        #[cfg(all(udi_linux, not(loom)))]
        handlers::install();
        Self(GENERATION.get() as u32)
    }

    #[inline(always)]
    pub(crate) fn is_inherited(self) -> bool {
        GENERATION.get() as u32 > self.0
    }
}

/// Like a `OnceLock`, but a forked child finds it empty. The parent's value is never dropped there.
pub(crate) struct PerProcess<T>(OnceLock<Box<Entry<T>>>);

struct Entry<T> {
    origin: Origin,
    value: T,
    child: PerProcess<T>,
}

impl<T> PerProcess<T> {
    pub(crate) const fn new() -> Self {
        Self(OnceLock::new())
    }

    #[cfg(udi_linux)]
    pub(crate) fn get(&self) -> Option<&T> {
        let entry = self.0.get()?;
        if entry.origin.is_inherited() { entry.child.get() } else { Some(&entry.value) }
    }

    pub(crate) fn get_or_init(&self, make: impl FnOnce() -> T) -> &T {
        match self.0.get() {
            Some(entry) if entry.origin.is_inherited() => entry.child.get_or_init(make),
            _ => {
                &self
                    .0
                    .get_or_init(|| Box::new(Entry { origin: Origin::here(), value: make(), child: Self::new() }))
                    .value
            }
        }
    }
}

impl<T> Default for PerProcess<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Drop for PerProcess<T> {
    fn drop(&mut self) {
        if let Some(mut entry) = self.0.take()
            && entry.origin.is_inherited()
        {
            drop(std::mem::take(&mut entry.child));
            std::mem::forget(entry);
        }
    }
}

/// A thread that may be waited for. In a forked child its handle could name another by now.
pub(crate) struct OwnThread {
    handle: Option<super::thread::JoinHandle<()>>,
    origin: Origin,
}

impl OwnThread {
    pub(crate) fn new(handle: super::thread::JoinHandle<()>) -> Self {
        Self { handle: Some(handle), origin: Origin::here() }
    }

    pub(crate) fn is_current(&self) -> bool {
        self.handle.as_ref().is_some_and(|handle| handle.thread().id() == super::thread::current().id())
    }

    pub(crate) fn is_inherited(&self) -> bool {
        self.origin.is_inherited()
    }

    /// Waits for the thread, and says whether it ended without a panic.
    pub(crate) fn join(mut self) -> bool {
        !self.is_inherited() && self.handle.take().is_some_and(|handle| handle.join().is_ok())
    }
}

impl Drop for OwnThread {
    fn drop(&mut self) {
        if self.is_inherited() {
            std::mem::forget(self.handle.take());
        }
    }
}

#[cfg(all(udi_linux, not(loom)))]
pub(crate) use handlers::{OnFork, hold_off};

/// Where the library does not hear of forks, nothing is done about them.
#[cfg(any(not(udi_linux), loom))]
pub(crate) struct OnFork;

#[cfg(any(not(udi_linux), loom))]
impl OnFork {
    pub(crate) fn new(_in_child: impl Fn() + Send + 'static) -> Self {
        Self
    }
}

#[cfg(any(not(udi_linux), loom))]
pub(crate) fn hold_off() -> impl Sized {}

#[cfg(all(udi_linux, not(loom)))]
mod handlers {
    use std::cell::Cell;
    use std::sync::{Mutex, MutexGuard, Once, PoisonError};
    use std::time::{Duration, Instant};

    use slab::Slab;

    use super::{GENERATION, PerProcess};

    /// A fork waits this long at most for the background thread, which may be running a waker that needs the forking one.
    const LONGEST_WAIT: Duration = Duration::from_millis(100);

    type Actions = Slab<Box<dyn Fn() + Send>>;

    static ACTIONS: Mutex<Actions> = Mutex::new(Slab::new());
    static GATE: PerProcess<Mutex<()>> = PerProcess::new();

    /// The locks that the forking thread holds across the fork.
    struct Held {
        actions: MutexGuard<'static, Actions>,
        _gate: Option<MutexGuard<'static, ()>>,
    }

    std::thread_local!(static HELD: Cell<Option<Held>> = const { Cell::new(None) });

    /// Until it is dropped, runs a closure in each forked child. That must not allocate or take a lock.
    pub(crate) struct OnFork(usize);

    impl OnFork {
        pub(crate) fn new(in_child: impl Fn() + Send + 'static) -> Self {
            install();
            let action = Box::new(in_child);
            Self(actions().insert(action))
        }
    }

    impl Drop for OnFork {
        fn drop(&mut self) {
            let _action = actions().remove(self.0);
        }
    }

    fn actions() -> MutexGuard<'static, Actions> {
        ACTIONS.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes forks wait until the result is dropped. The background thread holds it while it runs
    /// wakers, so that a program with no threads of its own inherits no lock that is taken.
    pub(crate) fn hold_off() -> impl Sized {
        GATE.get_or_init(Mutex::default).lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn install() {
        static INSTALLED: Once = Once::new();
        // SAFETY: the handlers are functions that never unwind. It fails only for lack of memory.
        INSTALLED.call_once(|| _ = unsafe { libc::pthread_atfork(Some(prepare), Some(in_parent), Some(in_child)) });
    }

    extern "C" fn prepare() {
        let start = Instant::now();
        let gate = GATE.get().and_then(|gate| {
            loop {
                match gate.try_lock() {
                    Ok(guard) => return Some(guard),
                    Err(_) if start.elapsed() >= LONGEST_WAIT => return None,
                    Err(_) => std::thread::sleep(Duration::from_micros(20)),
                }
            }
        });
        // A thread that is exiting has nowhere to keep them, and its child's channels stay as they are.
        let _ = HELD.try_with(|held| held.set(Some(Held { actions: actions(), _gate: gate })));
    }

    extern "C" fn in_parent() {
        let _held = HELD.try_with(Cell::take);
    }

    extern "C" fn in_child() {
        GENERATION.add(1);
        if let Ok(Some(held)) = HELD.try_with(Cell::take) {
            for (_, action) in held.actions.iter() {
                action();
            }
        }
    }
}
