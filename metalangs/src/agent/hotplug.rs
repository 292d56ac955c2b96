//! What an instance tells the agent of its own accord.
//!
//! The agent always has one `enumerate_req(New)` open, and each [`Change`] is the answer to one.

use std::collections::VecDeque;
use std::fmt::{self, Display};
use std::sync::{Arc, Mutex};

use futures_channel::mpsc;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt};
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
    /// Takes extra regions to the task that watches them.
    regions: mpsc::UnboundedSender<ExtraRegion>,
    /// Until that task has started.
    unwatched: Option<mpsc::UnboundedReceiver<ExtraRegion>>,
    is_over: bool,
}

impl Default for Changes {
    fn default() -> Self {
        let (regions, unwatched) = mpsc::unbounded();
        Self { queue: VecDeque::new(), asked: None, regions, unwatched: Some(unwatched), is_over: false }
    }
}

/// Gives the region's outcome. Dropping it stops the region.
type ExtraRegion = BoxFuture<'static, Result<(), Error>>;

struct StopOnDrop<D: Send + 'static>(Local<D>);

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

    /// The driver cannot go on. The agent reports the first 1,000 characters of `cause`, and treats
    /// the instance as one that has died.
    pub fn fail(&self, cause: impl Display) {
        self.report(Change::Failed(text(cause)));
    }

    /// Ties a region that the driver has spawned to its instance. If the region dies, the instance
    /// fails. When the instance ends, the region is stopped.
    pub fn supervise<D: Send + 'static>(&self, region: Join<D>) {
        let stop = StopOnDrop(region.local().clone());
        let outcome = region.map(move |outcome| {
            drop(stop);
            outcome.map(drop)
        });
        let regions = lock(&self.0).regions.clone();
        // If the instance has ended, this drops the future.
        let _ = regions.unbounded_send(outcome.boxed());
    }

    /// A task for the instance's own region, with which it is dropped.
    pub(super) async fn watch_regions(self) {
        let Some(regions) = lock(&self.0).unwatched.take() else { return };
        let watch = |region: ExtraRegion| async {
            if let Err(error) = region.await {
                self.fail(format_args!("one of its regions died: {error}"));
            }
        };
        regions.for_each_concurrent(None, watch).await;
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
