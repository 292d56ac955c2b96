//! A region's tasks, async handlers among them.

use std::collections::HashMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Waker};

use super::schedule::Key;
use super::supervise::contain;
use crate::buf::Debit;
use crate::endpoint::{ChannelId, Direct, Inside, Nesting, RequestId};
use crate::runtime::ready::{PartWaker, ReadyQueue};
use crate::runtime::standing_in;

/// The wakers of up to this many tasks are kept when the last one ends.
const KEPT: usize = 256;

pub(super) type Boxed = Pin<Box<dyn Future<Output = ()> + Send>>;

pub(super) struct Task {
    pub(super) future: Boxed,
    /// The request whose abort drops it.
    pub(super) abortable: Option<RequestId>,
    /// For a call that came out of line, since the handler has a copy of it.
    pub(super) debit: Option<Debit>,
}

/// The end whose call an async handler is running for. Its key may pass to another end, but not its id.
#[derive(Clone, Copy)]
pub(super) struct Origin {
    pub(super) key: usize,
    pub(super) id: u64,
}

/// A task that has run to its end.
pub(super) struct Finished(pub(super) Option<Origin>);

/// The waker stays for the next task, which saves an allocation for each. So a waker that outlives
/// its task polls the next one once too often, which does no harm.
struct Slot {
    task: Option<Task>,
    origin: Option<Origin>,
    part: Arc<PartWaker<Key>>,
    waker: Waker,
}

#[derive(Default)]
pub(super) struct Tasks {
    slots: Vec<Slot>,
    vacant: Vec<usize>,
    abortable: HashMap<RequestId, usize>,
    /// Whether a task has woken itself, and so wants the executor to have a turn.
    has_yielded: bool,
    /// How many of them are async handlers.
    handlers: usize,
    /// Whether a panic ends only its task.
    pub(super) survive_panics: bool,
}

impl Tasks {
    pub(super) fn is_empty(&self) -> bool {
        self.vacant.len() == self.slots.len()
    }

    pub(super) fn has_handlers(&self) -> bool {
        self.handlers > 0
    }

    pub(super) fn has_yielded(&self) -> bool {
        self.has_yielded
    }

    pub(super) fn take_yielded(&mut self) -> bool {
        std::mem::take(&mut self.has_yielded)
    }

    /// Gives the task's key. The caller sees to its first poll.
    pub(super) fn insert(&mut self, task: Task, origin: Option<Origin>, ready: &Arc<ReadyQueue<Key>>) -> usize {
        let key = self.vacant.pop().unwrap_or_else(|| {
            let (part, waker) = PartWaker::new(Key::Task(self.slots.len()), ready);
            self.slots.push(Slot { task: None, origin: None, part, waker });
            self.slots.len() - 1
        });
        if let Some(request) = task.abortable {
            self.abortable.insert(request, key);
        }
        self.handlers += usize::from(origin.is_some());
        self.slots[key].task = Some(task);
        self.slots[key].origin = origin;
        key
    }

    /// Gives an async handler its first poll, and says whether it is still running after that.
    pub(super) fn start(
        &mut self,
        handler: Task,
        origin: Origin,
        ready: &Arc<ReadyQueue<Key>>,
        region_waker: &Waker,
    ) -> bool {
        let key = self.insert(handler, Some(origin), ready);
        self.poll(key, region_waker).is_none()
    }

    /// Call it for each key that is taken from the ready queue, before the task is polled.
    pub(super) fn note_woken(&self, key: usize) {
        if let Some(slot) = self.slots.get(key) {
            slot.part.is_queued.reset();
        }
    }

    /// Polls the task `key`, if there is one. `region_waker` is the one that the region is polled with.
    pub(super) fn poll(&mut self, key: usize, region_waker: &Waker) -> Option<Finished> {
        let Slot { task, part, waker, .. } = self.slots.get_mut(key)?;
        let future = &mut task.as_mut()?.future;
        let _nesting = Nesting::enter(Inside::Task, Direct::Any);
        let mut is_over = true;
        let mut poll = || future.as_mut().poll(&mut Context::from_waker(waker)).is_ready();
        contain(self.survive_panics, &mut || is_over = standing_in(region_waker, waker, &mut poll));
        if is_over {
            return Some(self.remove(key));
        }
        self.has_yielded |= part.is_queued.is_set();
        None
    }

    /// Drops the async handler of `request`, and says whether there was one.
    pub(super) fn cancel(&mut self, request: RequestId) -> bool {
        self.abortable.get(&request).copied().map(|key| self.remove(key)).is_some()
    }

    /// Drops the async handlers of the abortable requests that came on `channel`, and says how many.
    pub(super) fn cancel_all(&mut self, channel: ChannelId) -> usize {
        let requests: Vec<_> = self.abortable.keys().copied().filter(|request| request.channel == channel).collect();
        requests.into_iter().filter(|request| self.cancel(*request)).count()
    }

    fn remove(&mut self, key: usize) -> Finished {
        let mut task = self.slots[key].task.take();
        let origin = self.slots[key].origin;
        self.handlers -= usize::from(origin.is_some());
        self.vacant.push(key);
        // A handler that has answered may still be running when its tag comes again.
        if let Some(request) = task.as_ref().and_then(|task| task.abortable)
            && self.abortable.get(&request) == Some(&key)
        {
            self.abortable.remove(&request);
        }
        if self.is_empty() && self.slots.len() > KEPT {
            *self = Self { has_yielded: self.has_yielded, survive_panics: self.survive_panics, ..Self::default() };
        }
        contain(self.survive_panics, &mut || drop(task.take()));
        Finished(origin)
    }
}
