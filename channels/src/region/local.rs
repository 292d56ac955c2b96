//! The handle on a region, and the region's death.

use std::any::Any;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use super::anchor::{Anchor, Anchored, Quota};
use super::schedule::Core;
use crate::port::flag;
use crate::sync::mailbox::Mailbox;
use crate::sync::{Lock, Mutex};
use crate::{End, Error, RequestId, Serves, runtime};

pub(super) type Boxed = Pin<Box<dyn Future<Output = ()> + Send>>;

/// What a region is asked to do at the start of its next round.
pub(super) enum Command<D> {
    Anchor(Box<dyn Anchored<D>>),
    /// A task; if it is an async handler, its channel's quota, and its request if that is abortable.
    Spawn(Boxed, Option<Arc<Quota>>, Option<RequestId>),
    Cancel(RequestId),
    Stop,
}

pub(super) struct Shared<D> {
    /// Held for a whole turn, or a direct call.
    pub(super) core: Lock<Core<D>>,
    /// Taken after `core`, and not held while tasks run.
    pub(super) driver: Lock<Option<D>>,
    /// `None` once the region has ended.
    commands: Mutex<Option<Vec<Command<D>>>>,
    pub(super) mailbox: Arc<Mailbox>,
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
        let (core, driver) = (Lock::new(Core::new()), Lock::new(None));
        Self(Arc::new(Shared { core, driver, commands: Mutex::new(Some(Vec::new())), mailbox: Mailbox::new() }))
    }

    pub(super) fn install(&self, driver: D) {
        if let Some(mut slot) = self.0.driver.lock() {
            *slot = Some(driver);
        }
    }

    pub(super) fn configure(&self, change: impl FnOnce(&mut Core<D>)) {
        if let Some(mut core) = self.0.core.lock() {
            change(&mut core);
        }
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

    /// Runs `code` on the driver. From another thread, it waits for a running handler to return.
    ///
    /// # Errors
    /// [`Error::Closed`] once the region has ended. [`Error::Invalid`] inside a plain handler or
    /// another `with`, which already have the driver.
    pub fn try_with<R>(&self, code: impl FnOnce(&mut D) -> R) -> Result<R, Error> {
        let mut driver = self.0.driver.lock().ok_or(Error::Invalid("the driver is already borrowed on this thread"))?;
        driver.as_mut().map(code).ok_or(Error::Closed)
    }

    /// Anchors an end in the region.
    pub fn serve<V: Serves<D, (), M>, M: 'static>(&self, end: End<V>) {
        self.serve_with(end, ());
    }

    /// Anchors an end with a context that its handlers get.
    pub fn serve_with<V: Serves<D, C, M>, C: Send + 'static, M: 'static>(&self, end: End<V>, context: C) {
        end.channel().port().set(flag::SERVED);
        self.command(Command::Anchor(Box::new(Anchor::<V, C, M>::new(end, context))));
    }

    /// Starts a task in the region. It never runs at the same time as a handler or another task,
    /// and is dropped if the region is stopped or dies.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.command(Command::Spawn(Box::pin(task), None, None));
    }

    /// Runs `code` on the driver after `delay`.
    #[doc(alias = "udi_timer_start")]
    pub fn after(&self, delay: Duration, code: impl FnOnce(&mut D) + Send + 'static) {
        let (this, timer) = (self.clone(), runtime::sleep(delay));
        self.spawn(async move {
            timer.await;
            this.with(code);
        });
    }

    /// Ends the region in good order: its channels close, and its tasks are dropped.
    pub fn stop(&self) {
        self.command(Command::Stop);
    }

    /// Whether the region has ended.
    pub fn is_finished(&self) -> bool {
        self.0.commands.lock().is_none()
    }

    pub(super) fn command(&self, command: Command<D>) {
        let mut commands = self.0.commands.lock();
        let Some(queue) = &mut *commands else {
            drop(commands);
            return command.discard(&Error::terminated("its region has ended"));
        };
        queue.push(command);
        drop(commands);
        self.0.mailbox.post(None);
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
        let Some(mut core) = self.0.core.lock() else { return Poll::Ready(Err(Error::REENTERED)) };
        if let Some(cause) = &core.death {
            return Poll::Ready(Err(cause.clone()));
        }
        let outcome = match catch_unwind(AssertUnwindSafe(|| core.turn(self, waker))) {
            Ok(Poll::Pending) => return Poll::Pending,
            Ok(Poll::Ready(())) => Ok(()),
            Err(panic) => Err(panicked(&*panic)),
        };
        let driver = self.bury(&mut core, outcome.clone().err().unwrap_or(Error::Closed));
        Poll::Ready(outcome.and_then(|()| driver.ok_or(Error::Closed)))
    }

    pub(super) fn kill(&self, cause: Error) {
        match self.0.core.lock() {
            Some(mut core) if core.death.is_none() => drop(self.bury(&mut core, cause)),
            Some(_) => {}
            // One of its own handlers has dropped the region.
            None => self.stop(),
        }
    }

    /// Closes every channel and then drops all else, so that callers learn the real cause. Gives
    /// the driver if the end was orderly.
    pub(super) fn bury(&self, core: &mut Core<D>, cause: Error) -> Option<D> {
        let commands = self.0.commands.lock().take();
        let remains = core.dismantle(&cause);
        let _ = catch_unwind(AssertUnwindSafe(|| {
            commands.into_iter().flatten().for_each(|command| command.discard(&cause));
            drop(remains);
        }));
        let driver = self.0.driver.lock().and_then(|mut driver| driver.take());
        self.0.mailbox.close();
        if matches!(cause, Error::Closed) {
            return driver;
        }
        let _ = catch_unwind(AssertUnwindSafe(|| drop(driver)));
        None
    }
}

impl<D: 'static> Command<D> {
    pub(super) fn discard(self, cause: &Error) {
        if let Self::Anchor(end) = self {
            end.port().close_with(cause.clone());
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
