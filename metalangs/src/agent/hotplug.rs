//! What an instance tells the agent of its own accord.
//!
//! The agent always has one `enumerate_req(New)` open, and each [`Change`] is the answer to one.

use std::collections::VecDeque;
use std::fmt::{self, Display};
use std::sync::{Arc, Mutex};

use futures_channel::mpsc;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, stream};
use udi_channels::{Error, Join, Local};

use super::hosting::text;
use super::{Child, lock};
use crate::management::{EnumerateAck, EnumerateCb, EnumerateReply, EnumerateResult};

/// Tells the agent what happens to a driver while it runs: children come and go, or it fails. The
/// agent acts on reports in order. Once the instance has ended, they are ignored.
#[derive(Clone, Default)]
pub struct Hotplug(Arc<Mutex<Changes>>);

struct Changes {
    queue: VecDeque<Change>,
    /// The agent's standing request for the next change.
    asked: Option<EnumerateReply>,
    failure: Option<String>,
    /// Ends the instance's region, so that a step that is under way fails too.
    on_failure: Option<OnFailure>,
    /// Takes extra regions to the future that watches them.
    outcomes: mpsc::UnboundedSender<RegionOutcome>,
    /// Until that has started.
    unwatched: Option<mpsc::UnboundedReceiver<RegionOutcome>>,
    regions: Vec<Box<dyn ExtraRegion>>,
    is_over: bool,
}

impl Default for Changes {
    fn default() -> Self {
        let (outcomes, unwatched) = mpsc::unbounded();
        Self {
            queue: VecDeque::new(),
            asked: None,
            failure: None,
            on_failure: None,
            outcomes,
            unwatched: Some(unwatched),
            regions: Vec::new(),
            is_over: false,
        }
    }
}

type OnFailure = Box<dyn FnOnce(&str) + Send>;
type RegionOutcome = BoxFuture<'static, Result<(), Error>>;

/// Dropping it stops the region.
trait ExtraRegion: Send {
    fn is_finished(&self) -> bool;
}

struct StopOnDrop<D: Send + 'static>(Local<D>);

impl<D: Send + 'static> ExtraRegion for StopOnDrop<D> {
    fn is_finished(&self) -> bool {
        self.0.is_finished()
    }
}

impl<D: Send + 'static> Drop for StopOnDrop<D> {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl Hotplug {
    /// A child has appeared. One with the same id is removed first.
    pub fn add(&self, child: Child) {
        self.report(Change::Added(child));
    }

    /// A child has gone.
    pub fn remove(&self, child_id: u32) {
        self.report(Change::Removed(child_id));
    }

    /// The driver's own device has gone, so the agent shuts it down.
    pub fn remove_self(&self) {
        self.report(Change::RemovedSelf);
    }

    /// The driver cannot go on. Its region ends as if it had panicked, and the agent reports the
    /// first 1,000 characters of `cause`.
    pub fn fail(&self, cause: impl Display) {
        let cause = text(cause);
        // This reaches the agent even if the region is stuck.
        self.update(|changes| {
            changes.failure.get_or_insert_with(|| cause.clone());
            changes.queue.push_back(Change::Failed(cause));
        });
        self.act_on_failure();
    }

    /// Ties a region that the driver has spawned to its instance. If the region dies, the instance
    /// fails. When the instance ends, the region is stopped and waited for.
    ///
    /// A [heartbeat](super::Registration::heartbeat) does not reach it.
    pub fn supervise<D: Send + 'static>(&self, region: Join<D>) {
        let stop = Box::new(StopOnDrop(region.local().clone()));
        let mut changes = lock(&self.0);
        if changes.is_over {
            return;
        }
        let _finished: Vec<_> = changes.regions.extract_if(.., |region| region.is_finished()).collect();
        changes.regions.push(stop);
        let outcomes = changes.outcomes.clone();
        drop(changes);
        let _ = outcomes.unbounded_send(region.map(|outcome| outcome.map(drop)).boxed());
    }

    /// Ready once the instance has ended, and its extra regions too.
    pub(super) fn watch_regions(self) -> impl Future<Output = ()> + Send {
        // Taken now, since the instance may end before the future is first polled.
        let outcomes = stream::iter(lock(&self.0).unwatched.take()).flatten();
        async move {
            let watch = |outcome: RegionOutcome| async {
                if let Err(error) = outcome.await {
                    self.fail(format_args!("one of its regions died: {error}"));
                }
            };
            outcomes.for_each_concurrent(None, watch).await;
        }
    }

    /// Has `act` called at the first failure, which may be at once.
    pub(super) fn on_failure(&self, act: impl FnOnce(&str) + Send + 'static) {
        lock(&self.0).on_failure = Some(Box::new(act));
        self.act_on_failure();
    }

    fn act_on_failure(&self) {
        let mut changes = lock(&self.0);
        let Some(cause) = changes.failure.clone() else { return };
        let Some(act) = changes.on_failure.take() else { return };
        drop(changes);
        act(&cause);
    }

    pub(super) fn has_failed(&self) -> bool {
        lock(&self.0).failure.is_some()
    }

    pub(super) fn report(&self, change: Change) {
        self.update(|changes| changes.queue.push_back(change));
    }

    pub(super) fn ask(&self, reply: EnumerateReply) {
        self.update(|changes| changes.asked = Some(reply));
    }

    pub(super) fn end(&self) {
        let over = Changes { is_over: true, unwatched: None, ..Changes::default() };
        // Dropped after the lock, since that answers a request and stops regions.
        let _changes = std::mem::replace(&mut *lock(&self.0), over);
    }

    fn update(&self, change: impl FnOnce(&mut Changes)) {
        let mut changes = lock(&self.0);
        if changes.is_over {
            return;
        }
        change(&mut changes);
        let reply = if changes.queue.is_empty() { None } else { changes.asked.take() };
        let due = reply.and_then(|reply| Some((reply, changes.queue.pop_front()?)));
        drop(changes);
        if let Some((reply, change)) = due {
            change.send(reply);
        }
    }
}

impl fmt::Debug for Hotplug {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hotplug").finish_non_exhaustive()
    }
}

pub(super) enum Change {
    Added(Child),
    Removed(u32),
    RemovedSelf,
    Failed(String),
    /// The binding to this child, or with `None` to the parent, may have broken.
    Binding(Option<u32>),
    /// The children must be enumerated again.
    Rescan,
}

/// In place of a vector's index, this marks the changes for which UDI has no result of its own.
const NO_VECTOR: u8 = 0;

impl Change {
    fn send(self, reply: EnumerateReply) {
        let (result, child_id, cause) = match &self {
            Self::Added(child) => return child.report(EnumerateResult::Ok, reply),
            Self::Removed(id) => return Child::new(*id).report(EnumerateResult::Removed, reply),
            Self::RemovedSelf => return Child::default().report(EnumerateResult::RemovedSelf, reply),
            Self::Rescan => return Child::default().report(EnumerateResult::Rescan, reply),
            Self::Failed(cause) => (EnumerateResult::Failed, 0, cause.as_str()),
            Self::Binding(Some(id)) => (EnumerateResult::Released, *id, ""),
            Self::Binding(None) => (EnumerateResult::Leaf, 0, ""),
        };
        let cb = EnumerateCb { child_id, child_data: cause.as_bytes(), ..EnumerateCb::default() };
        reply.enumerate_ack(cb, result, NO_VECTOR);
    }

    /// Reads an answer to any `enumerate_req`. A failure's text then says what the instance was doing.
    pub(super) fn read(EnumerateAck { cb, result, ops_idx, .. }: EnumerateAck) -> Self {
        let cause = || String::from_utf8_lossy(&cb.child_data);
        match result {
            EnumerateResult::Failed if ops_idx == NO_VECTOR => Self::Failed(format!("failed: {}", cause())),
            EnumerateResult::Failed => Self::Failed(format!("failed to enumerate: {}", cause())),
            EnumerateResult::Ok => {
                Self::Added(Child { id: cb.child_id, attributes: cb.attr_list, data: cb.child_data, mistake: None })
            }
            EnumerateResult::Removed => Self::Removed(cb.child_id),
            EnumerateResult::RemovedSelf => Self::RemovedSelf,
            EnumerateResult::Released => Self::Binding(Some(cb.child_id)),
            EnumerateResult::Leaf => Self::Binding(None),
            EnumerateResult::Done | EnumerateResult::Rescan => Self::Rescan,
        }
    }
}
