//! The handle on a region, and the region's death.

use std::any::Any;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use super::anchor::{Anchor, Anchored};
use super::direct::EndHost;
use super::drain::Streams;
use super::driver::{DriverCell, DriverGuard};
use super::handlers::Serves;
use super::homes::Homes;
use super::schedule::{Core, Key, Settings};
use super::tasks::{Boxed, Task};
use crate::endpoint::{Direct, Inside, Nesting};
use crate::error::Error;
use crate::runtime;
use crate::runtime::budget::note_polled;
use crate::runtime::ready::ReadyQueue;
use crate::runtime::watch::Watch;
use crate::sys::{Lock, OnDrop, OwnLine, Role, RoleGuard};
use crate::typed::End;

/// What a region is asked to do in its next round.
pub(super) enum Command<D> {
    Anchor(Box<dyn Anchored<D>>, Arc<EndHost<D>>),
    Spawn(Task),
    Drain,
    /// With [`Error::Closed`], in good order.
    Stop(Error),
}

/// The order of entry is `core`, then `driver`, then an end's reader.
#[repr(C)]
pub(super) struct Shared<D> {
    pub(super) homes: Homes,
    ready: Arc<ReadyQueue<Key>>,
    /// `None` once the region has ended.
    commands: Lock<Option<Vec<Command<D>>>>,
    pub(super) streams: Streams,
    is_draining: Watch<bool>,
    /// Not held while tasks run.
    pub(super) driver: OwnLine<DriverCell<D>>,
    /// Held for a whole turn, or a direct call.
    pub(super) core: Role<Core<D>>,
}

impl<D> Shared<D> {
    /// Call it after holding `core` outside a turn. The region may have been polled meanwhile.
    #[inline]
    pub(super) fn after_visit(&self) {
        if self.core.is_wanted() && self.core.take_request() {
            self.ready.wake_owner(); // weaken: visit
        }
    }
}

/// A handle on a region: for its tasks and async handlers, and for anyone outside.
///
/// It does not keep the region running. Once that has ended, what is given to it is dropped.
pub struct Local<D>(pub(super) Arc<Shared<D>>);

impl<D> Clone for Local<D> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<D: Send + 'static> Local<D> {
    pub(super) fn new() -> Self {
        let ready = ReadyQueue::new();
        Self(Arc::new(Shared {
            homes: Homes::default(),
            commands: Lock::new(Some(Vec::new())),
            streams: Streams::default(),
            is_draining: Watch::new(false),
            driver: OwnLine(DriverCell::new(ready.clone())),
            core: Role::new(Core::new()),
            ready,
        }))
    }

    pub(super) fn install(&self, driver: D) {
        if let Some(mut slot) = self.0.driver.enter() {
            *slot = Some(driver);
        }
    }

    pub(super) fn configure(&self, change: impl FnOnce(&mut Settings)) {
        if let Some(mut core) = self.0.core.take_patiently() {
            change(&mut core.settings);
        }
    }

    #[inline]
    pub(super) fn ready(&self) -> &Arc<ReadyQueue<Key>> {
        &self.0.ready
    }

    /// Whether something has been woken, or somebody outside waits for the driver.
    #[inline(always)]
    pub(super) fn is_wanted(&self) -> bool {
        self.0.ready.has_keys() || self.0.driver.is_awaited()
    }

    /// The driver, unless somebody outside has it or is next. The region is then woken afterwards.
    #[inline]
    pub(super) fn driver_for_turn(&self) -> Option<DriverGuard<'_, D>> {
        self.0.driver.enter_or_be_woken()
    }

    /// Runs `code` on the driver. No handler runs meanwhile.
    ///
    /// # Panics
    /// Where [`try_with`](Self::try_with) gives an error. That cannot happen in a task or an async
    /// handler, unless it nests one `with` in another.
    #[track_caller]
    pub fn with<R>(&self, code: impl FnOnce(&mut D) -> R) -> R {
        match self.try_with(code) {
            Ok(output) => output,
            Err(error) => panic!("cannot reach the region's driver: {error}"),
        }
    }

    /// Runs `code` on the driver. From another thread, it waits for the region's turn to end: some
    /// 200 µs and one handler.
    ///
    /// # Errors
    /// [`Error::Closed`] once the region has ended. [`Error::Invalid`] inside a plain handler or
    /// another `with`, which already have the driver.
    pub fn try_with<R>(&self, code: impl FnOnce(&mut D) -> R) -> Result<R, Error> {
        let mut driver =
            self.0.driver.enter().ok_or(Error::Invalid("the driver is already borrowed on this thread"))?;
        // From outside, this keeps the region from running on its own thread.
        let direct = if self.0.core.is_held_here() { Direct::Any } else { Direct::None };
        let _nesting = Nesting::enter(Inside::Closure, direct);
        driver.as_mut().map(code).ok_or(Error::Closed)
    }

    /// Anchors an end in the region.
    pub fn serve<V: Serves<D, (), M>, M: 'static>(&self, end: End<V>) {
        self.serve_with(end, ());
    }

    /// Anchors an end with a context that its handlers get.
    pub fn serve_with<V: Serves<D, C, M>, C: Send + 'static, M: 'static>(&self, end: End<V>, context: C) {
        let rows = |vec_idx| Some(V::TABLE.get(usize::from(vec_idx))?.as_ref()?.direct);
        let host = Arc::new(EndHost::new(self, rows));
        end.channel().endpoint().serve(host.clone());
        self.command(Command::Anchor(Box::new(Anchor::<V, C, M>::new(end, context)), host));
    }

    /// Starts a task in the region. It never runs at the same time as a handler or another task,
    /// and is dropped if the region is stopped or dies.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let future: Boxed = Box::pin(task);
        #[cfg(feature = "tracing")]
        let future = crate::trace::bequeath(future);
        self.command(Command::Spawn(Task { future, abortable: None, debit: None }));
    }

    /// Runs `code` on the driver after `delay`.
    #[doc(alias = "udi_timer_start")]
    pub fn after(&self, delay: Duration, code: impl FnOnce(&mut D) + Send + 'static) {
        let this = self.clone();
        let timer = runtime::sleep(delay);
        self.spawn(async move {
            timer.await;
            this.with(code);
        });
    }

    /// Ends the region now, in good order: its channels close, and its tasks are dropped. Requests in
    /// flight get no answer; for that, [`drain`](Self::drain) it.
    pub fn stop(&self) {
        self.command(Command::Stop(Error::Closed));
    }

    /// Has the region finish what is in flight and then end, or else [`stop`](Self::stop) after `limit`.
    /// Await the region or its [`Join`](crate::Join) for that.
    ///
    /// In flight are the calls that have arrived, async handlers, replies that the driver keeps, and streams
    /// in its calls and answers. Other tasks are dropped at the end. Later requests fail with
    /// [`Error::Unavailable`], and one-way calls are handled until the channels close.
    pub fn drain(&self, limit: Duration) {
        self.0.is_draining.update(|_| true);
        self.command(Command::Drain);
        if limit != Duration::MAX {
            let this = self.clone();
            let timer = runtime::sleep(limit);
            self.spawn(async move {
                timer.await;
                this.stop();
            });
        }
    }

    /// Waits until the region has been told to [`drain`](Self::drain), or has ended. That is the time to end a
    /// stream or a handler that would go on for ever. It is cancel safe.
    ///
    /// A task that awaits only this keeps its region running, as any task does. A handler that does so should
    /// be of an `#[op(abortable)]`, so that it ends when its caller leaves.
    pub async fn draining(&self) {
        self.0.is_draining.until(|is_draining| is_draining.then_some(())).await;
    }

    /// Has the region end once nothing is in flight, with no word to its tasks.
    #[cfg(udi_linux)]
    pub(crate) fn drain_quietly(&self) {
        self.command(Command::Drain);
    }

    /// Ends the region as a panic would, for a driver that tells its agent of a failure.
    #[doc(hidden)]
    pub fn __fail(&self, cause: &str) {
        self.command(Command::Stop(Error::terminated(cause)));
    }

    /// Whether the region has ended.
    pub fn is_finished(&self) -> bool {
        self.0.commands.lock().is_none()
    }

    fn command(&self, command: Command<D>) {
        let mut commands = self.0.commands.lock();
        let Some(queue) = &mut *commands else {
            drop(commands);
            return command.discard(&Error::terminated("its region has ended"));
        };
        queue.push(command);
        let is_first = queue.len() == 1;
        drop(commands);
        if is_first {
            self.0.ready.push(Key::Commands);
        }
    }

    /// Swaps the waiting commands into the empty `commands`.
    pub(super) fn collect(&self, commands: &mut Vec<Command<D>>) {
        if let Some(queue) = &mut *self.0.commands.lock() {
            std::mem::swap(queue, commands);
        }
    }

    /// Ends the region, unless a command has come meanwhile.
    pub(super) fn retire_if_idle(&self) -> bool {
        self.0.commands.lock().take_if(|queue| queue.is_empty()).is_some()
    }

    pub(super) fn poll(&self, waker: &Waker) -> Poll<Result<D, Error>> {
        note_polled(waker);
        let Some(mut core) = self.0.core.take_soon().or_else(|| self.enter_after_visit(waker)) else {
            return if self.0.core.is_held_here() { Poll::Ready(Err(Error::REENTERED)) } else { Poll::Pending };
        };
        if let Some(cause) = &core.death {
            return Poll::Ready(Err(cause.clone()));
        }
        let outcome = match catch_unwind(AssertUnwindSafe(|| core.turn(self, waker))) {
            Ok(Poll::Pending) => return Poll::Pending,
            Ok(Poll::Ready(())) => core.stop.take().filter(|cause| !matches!(cause, Error::Closed)).map_or(Ok(()), Err),
            Err(panic) => Err(panicked(&*panic)),
        };
        let driver = self.shut_down(&mut core, outcome.clone().err().unwrap_or(Error::Closed));
        Poll::Ready(outcome.and_then(|()| driver.ok_or(Error::Closed)))
    }

    /// A direct call is in the region. Has `waker` woken when that leaves, unless it just has.
    #[cold]
    fn enter_after_visit(&self, waker: &Waker) -> Option<RoleGuard<'_, Core<D>>> {
        self.0.ready.leave_waker(waker);
        self.0.core.ask()
    }

    pub(super) fn kill(&self, cause: Error) {
        let _after = OnDrop(|| self.0.after_visit());
        match self.0.core.take_patiently() {
            Some(mut core) if core.death.is_none() => drop(self.shut_down(&mut core, cause)),
            Some(_) => {}
            // One of its own handlers has dropped the region.
            None => self.stop(),
        }
    }

    /// Closes every channel and then drops all else, so that callers learn the real cause. Gives
    /// the driver if the end was orderly.
    pub(super) fn shut_down(&self, core: &mut Core<D>, cause: Error) -> Option<D> {
        let commands = self.0.commands.lock().take();
        let remains = core.dismantle(&cause);
        let _ = catch_unwind(AssertUnwindSafe(|| {
            commands.into_iter().flatten().for_each(|command| command.discard(&cause));
            drop(remains);
        }));
        let driver = self.0.driver.enter().and_then(|mut driver| driver.take());
        self.0.ready.wake_owner();
        self.0.is_draining.update(|_| true);
        if matches!(cause, Error::Closed) {
            return driver;
        }
        let _ = catch_unwind(AssertUnwindSafe(|| drop(driver)));
        None
    }
}

impl<D: 'static> Command<D> {
    fn discard(self, cause: &Error) {
        if let Self::Anchor(end, _) = self {
            end.endpoint().close_with(cause.clone());
        }
    }
}

pub(super) fn panicked(panic: &(dyn Any + Send)) -> Error {
    let message = panic.downcast_ref::<&str>().copied().or(panic.downcast_ref::<String>().map(String::as_str));
    Error::terminated(format_args!("its region panicked: {}", message.unwrap_or("no message")))
}

impl<D> fmt::Debug for Local<D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Local").finish_non_exhaustive()
    }
}
