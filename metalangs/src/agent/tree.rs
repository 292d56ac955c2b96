//! The application's handle on a running tree, and the record that its supervisors keep.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, Condvar, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use udi_channels::runtime::block_on;
use udi_channels::{Join, Local, Monitor, Region, Stats, Wait};

use super::launch::Pool;
use super::supervisor::{self, Supervised};
use super::{Agent, ChannelReport, Child, Event, Fault, Node, State, lock};
use crate::management::MgmtOp;

/// The ids of the devices on the way to an instance. The root's is empty.
pub(super) type Address = Vec<u32>;

/// A channel's monitor, and whether it is on the end that the instance does not hold.
pub(super) type Watched = (Monitor, bool);

pub(super) struct Record {
    /// With no channels or children.
    pub(super) node: Node,
    pub(super) management: Option<Watched>,
    pub(super) parent: Option<Watched>,
}

/// What all supervisors share.
pub(super) struct Shared {
    pub(super) agent: Agent,
    pub(super) pool: Pool,
    /// The region in which they are tasks.
    pub(super) region: Local<()>,
    /// Set once `Agent::start` no longer waits.
    pub(super) has_settled: OnceLock<()>,
    records: Mutex<BTreeMap<Address, Record>>,
    changed: Condvar,
}

impl Shared {
    pub(super) fn edit(&self, change: impl FnOnce(&mut BTreeMap<Address, Record>)) {
        change(&mut lock(&self.records));
        self.changed.notify_all();
    }

    pub(super) fn emit(&self, event: &Event) {
        if let Some(observer) = &self.agent.observer {
            // The panic has been printed. It must not take the supervisors with it.
            let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| observer(event)));
        }
    }
}

impl Record {
    fn report(&self) -> Node {
        let report = |name: String, (monitor, is_far): &Watched| {
            let (far, mut stats) = (monitor.stats()?, Stats::default());
            (stats.sent, stats.received, stats.direct) = (far.received, far.sent, far.direct);
            (stats.sent_bytes, stats.received_bytes) = (far.received_bytes, far.sent_bytes);
            Some(ChannelReport { name, stats: if *is_far { stats } else { far } })
        };
        let mut channels =
            Vec::from_iter(self.management.as_ref().and_then(|watched| report("management".into(), watched)));
        if let Some(parent @ (monitor, is_far)) = &self.parent {
            channels.extend(report("parent".into(), parent));
            channels.extend(
                monitor
                    .spawned()
                    .into_iter()
                    .filter_map(|(index, monitor)| report(format!("parent.{index}"), &(monitor, *is_far))),
            );
        }
        Node { channels, ..self.node.clone() }
    }
}

/// The records are in depth-first order, so a node's children follow it.
fn snapshot<'a>(records: &mut std::iter::Peekable<impl Iterator<Item = (&'a Address, &'a Record)>>) -> Option<Node> {
    let (address, record) = records.next()?;
    let mut node = record.report();
    while records.peek().is_some_and(|(next, _)| next.starts_with(address)) {
        node.children.extend(snapshot(records));
    }
    Some(node)
}

/// A running tree of drivers. Its methods block. Dropping it shuts the tree down.
///
/// It prints as its [`snapshot`](Self::snapshot) does.
pub struct Tree {
    shared: Arc<Shared>,
    /// The root's supervisor, and the agent's thread.
    running: Option<(Supervised, Join<()>)>,
    /// What the root looks like once it has gone.
    gone: Node,
}

impl Tree {
    pub(super) fn grow(agent: Agent, root: &str) -> Result<Self, Fault> {
        for (index, driver) in agent.drivers.iter().enumerate() {
            let is_second = agent.drivers[..index].iter().any(|other| other.name == driver.name);
            let is_unfit = driver.name.is_empty() || driver.name.len() > 64 || driver.name.contains('/');
            let mistake = driver.wanted.mistake.as_deref().or(is_second.then_some("it is registered twice"));
            if let Some(mistake) = mistake.or(is_unfit.then_some("a driver's name takes 1 to 64 bytes, and no `/`")) {
                return Err(Fault::new(&driver.name, mistake));
            }
        }
        let driver = agent.named(root).ok_or(Fault::new(root, "it is not registered"))?.clone();
        let thread = Region::new(()).keep_alive().wait(Wait::Sleep).name("udi-agent").spawn();
        if thread.local().is_finished() {
            return Err(Fault::new(root, "the agent's thread could not be started"));
        }
        let shared = Arc::new(Shared {
            agent,
            pool: Pool::default(),
            region: thread.local().clone(),
            has_settled: OnceLock::new(),
            records: Mutex::default(),
            changed: Condvar::new(),
        });
        let gone = supervisor::blank_node(root, Some(&driver), State::Failed(Fault::new(root, "its device is gone")));
        let supervised = supervisor::start(&shared, Vec::new(), root.into(), Some(driver), Child::default(), None);
        let tree = Self { shared, running: Some((supervised, thread)), gone };
        tree.wait_until(Duration::MAX, |root| root.iter().all(|node| node.state != State::Starting));
        let _ = tree.shared.has_settled.set(());
        if let State::Failed(fault) = tree.snapshot().state { Err(fault) } else { Ok(tree) }
    }

    /// The tree as it is now.
    pub fn snapshot(&self) -> Node {
        self.view(&lock(&self.shared.records))
    }

    fn view(&self, records: &BTreeMap<Address, Record>) -> Node {
        snapshot(&mut records.iter().peekable()).unwrap_or_else(|| self.gone.clone())
    }

    /// Waits until `holds` is true of the tree, for at most `limit`. Says whether it became true.
    ///
    /// It is tried at each change of an instance's state, not of the counters. It must not use the tree.
    pub fn wait_until(&self, limit: Duration, mut holds: impl FnMut(&Node) -> bool) -> bool {
        let (start, mut records) = (Instant::now(), lock(&self.shared.records));
        while !holds(&self.view(&records)) {
            let Some(left) = limit.checked_sub(start.elapsed()) else { return false };
            records = self.shared.changed.wait_timeout(records, left).unwrap_or_else(PoisonError::into_inner).0;
        }
        true
    }

    /// Warns every driver, and then suspends them, children first.
    ///
    /// # Errors
    /// The first driver that refuses or fails. The tree is resumed then.
    pub fn suspend(&self) -> Result<(), Fault> {
        let suspended = self.manage(MgmtOp::PrepareToSuspend).and_then(|()| self.manage(MgmtOp::Suspend));
        suspended.inspect_err(|_| drop(self.resume()))
    }

    /// Resumes every driver, parents first.
    ///
    /// # Errors
    /// The first driver that refuses or fails. One that refuses stays suspended, and the others are
    /// still resumed.
    pub fn resume(&self) -> Result<(), Fault> {
        self.manage(MgmtOp::Resume)
    }

    fn manage(&self, op: MgmtOp) -> Result<(), Fault> {
        self.running.as_ref().map_or(Ok(()), |(root, _)| block_on(root.manage(op)))
    }

    /// Unbinds and cleans up every driver, children first, and ends their threads and processes.
    ///
    /// # Errors
    /// The first driver that fails or does not answer. The others are still shut down. A thread that
    /// is stuck in a handler cannot be ended, and is left behind.
    pub fn shutdown(mut self) -> Result<(), Fault> {
        self.end()
    }

    fn end(&mut self) -> Result<(), Fault> {
        let Some((root, thread)) = self.running.take() else { return Ok(()) };
        let removed = block_on(root.remove());
        thread.local().stop();
        let _ = thread.wait();
        if let Some(workers) = lock(&self.shared.pool).take() {
            workers.shutdown(self.shared.agent.timeout);
        }
        removed
    }
}

impl Drop for Tree {
    fn drop(&mut self) {
        // The observer has heard of any fault.
        let _ = self.end();
    }
}

impl fmt::Display for Tree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.snapshot().fmt(f)
    }
}

impl fmt::Debug for Tree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Tree").field(&self.snapshot()).finish()
    }
}
