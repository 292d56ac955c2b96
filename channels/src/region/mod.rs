//! A driver, the channel ends it serves and its tasks, run one at a time.

mod anchor;
mod caution;
#[allow(unsafe_code)]
mod confined;
mod context;
mod direct;
mod drain;
mod driver;
mod handlers;
mod homes;
pub(crate) mod idle;
mod join;
mod local;
mod schedule;
mod supervise;
mod tasks;
mod workers;

use std::fmt;
use std::pin::Pin;
use std::task::Poll;

pub use confined::Confined;
pub use context::{AsyncContext, Context, Event};
pub use handlers::{Async, Entry, Handled, Plain, Serves};
pub use join::Join;
pub use local::Local;
pub use workers::Workers;
#[cfg(loom)]
pub(crate) use {driver::DriverCell, schedule::Key};

use crate::config::Wait;
use crate::error::Error;
use crate::runtime::spin::Spinner;
use crate::typed::End;

/// Owns a driver and any number of channel ends, and runs one handler or task at a time.
///
/// A region is a future, so any executor can run it; or [`spawn`](Self::spawn) it on a thread of
/// its own, or on [`Workers`]. It ends, and gives the driver back, when it has no channel and no task
/// left or is [stopped](Local::stop).
///
/// # Errors
/// If a handler or task panics, the region alone dies: its channels close, its callers are told,
/// and it gives [`Error::Terminated`] with the panic's message. Dropping the future kills it too.
///
/// ```
/// use udi_channels::{Region, channel, metalanguage};
///
/// #[metalanguage]
/// pub trait Counter {
///     fn add(amount: u64) -> u64;
/// }
///
/// struct Total(u64);
///
/// impl CounterHandler for Total {
///     fn add(&mut self, amount: u64) -> u64 {
///         self.0 += amount;
///         self.0
///     }
/// }
///
/// let ((a, first), (b, second)) = (channel::<Counter>(), channel::<Counter>());
/// let region = Region::new(Total(0)).serve(first).serve(second).spawn();
/// a.add(2).wait()?;
/// b.add(3).wait()?;
/// drop((a, b));
/// assert_eq!(region.wait()?.0, 5);
/// # Ok::<(), udi_channels::Error>(())
/// ```
#[must_use = "a region does nothing until it is spawned or awaited"]
pub struct Region<D: Send + 'static> {
    local: Local<D>,
    name: Option<String>,
    core: Option<usize>,
}

impl<D: Send + 'static> Region<D> {
    /// A region with no channels yet.
    pub fn new(driver: D) -> Self {
        Self::new_cyclic(|_| driver)
    }

    /// A region whose driver is made with a handle on it, to start tasks or to keep.
    pub fn new_cyclic(make: impl FnOnce(&Local<D>) -> D) -> Self {
        let region = Self { local: Local::new(), name: None, core: None };
        let driver = make(&region.local);
        region.local.install(driver);
        region
    }

    /// Anchors an end, whose ops go to the driver's handlers.
    #[doc(alias = "udi_channel_anchor")]
    pub fn serve<V: Serves<D, (), M>, M: 'static>(self, end: End<V>) -> Self {
        self.serve_with(end, ())
    }

    /// Anchors an end with a context that its handlers get.
    pub fn serve_with<V: Serves<D, C, M>, C: Send + 'static, M: 'static>(self, end: End<V>, context: C) -> Self {
        self.local.serve_with(end, context);
        self
    }

    /// Sets how the region waits for calls. On [`Workers`] it always sleeps.
    pub fn wait(self, wait: Wait) -> Self {
        self.local.configure(|settings| settings.spinner = Spinner::new(wait));
        self
    }

    /// Sets whether a caller may run a quick handler itself, with nothing marshalled, on a thread
    /// where the region runs too. It may by default.
    ///
    /// The caller cannot go on meanwhile, so handlers that have been seen to block, or that could call
    /// it back, are left to the region. Turn it off if a plain handler waits for its caller in a way
    /// that cannot be foreseen: on a lock that the caller holds, or only for some arguments.
    pub fn direct(self, allowed: bool) -> Self {
        self.local.configure(|settings| settings.takes_direct = allowed);
        self
    }

    /// Keeps the region running with no channels or tasks, until it is [stopped](Local::stop).
    pub fn keep_alive(self) -> Self {
        self.local.configure(|settings| settings.is_kept = true);
        self
    }

    /// Runs each channel's async handlers one at a time, in the order of their calls. Those of different
    /// channels still interleave. By default a handler starts as soon as the one before it awaits.
    ///
    /// A handler must then not wait for a later call on its own channel.
    pub fn in_order(self) -> Self {
        self.local.configure(|settings| settings.manner.is_in_order = true);
        self
    }

    /// Makes a panic cost only its own call or task: a request fails with [`Error::Terminated`], and its
    /// channel and the region live on. The driver stays as the panic left it. No call goes direct.
    pub fn survive_panics(self) -> Self {
        self.local.configure(|settings| settings.manner.survives_panics = true);
        self
    }

    /// Names the thread that [`spawn`](Self::spawn) starts.
    pub fn name(mut self, name: &str) -> Self {
        self.name = Some(name.replace('\0', " "));
        self
    }

    /// Pins the thread that [`spawn`](Self::spawn) starts to one processor. If that cannot be done,
    /// as on systems other than Linux, the region ends at once with the cause.
    pub fn pin_to(mut self, core: usize) -> Self {
        self.core = Some(core);
        self
    }

    /// A handle on the region.
    pub fn local(&self) -> &Local<D> {
        &self.local
    }

    /// Runs the region on a new thread. If none can be started, it ends at once with the cause.
    ///
    /// tokio's timers and sockets panic outside a runtime's context. With the feature `tokio`, the
    /// thread is in that of the runtime in which this is called.
    pub fn spawn(self) -> Join<D> {
        join::on_thread(self)
    }

    /// Runs the region on a pool of threads.
    pub fn spawn_on(self, workers: &Workers) -> Join<D> {
        self.local.configure(|settings| settings.workers = Some(workers.thread_count()));
        let (join, task) = join::task(self.wait(Wait::Sleep));
        workers.spawn(task);
        join
    }
}

impl<D: Send + 'static> Future for Region<D> {
    type Output = Result<D, Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut std::task::Context<'_>) -> Poll<Self::Output> {
        self.local.poll(cx.waker())
    }
}

impl<D: Send + 'static> Drop for Region<D> {
    fn drop(&mut self) {
        self.local.kill(Error::terminated("its region was dropped"));
    }
}

impl<D: Send + 'static> fmt::Debug for Region<D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Region").field("name", &self.name).finish_non_exhaustive()
    }
}
