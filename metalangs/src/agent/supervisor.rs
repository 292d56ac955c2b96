//! One task for each instance, which takes it through its life.
//!
//! A supervisor takes orders only from its parent's, and waits only for its own driver, with a time
//! limit, or for its children's supervisors. So a driver that hangs holds up nothing beside it.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use futures_channel::{mpsc, oneshot};
use futures_util::future::{BoxFuture, Either, join_all, select};
use futures_util::{FutureExt, StreamExt};
use udi_channels::runtime::{sleep, timeout};
use udi_channels::{Error, LooseEnd};

use super::hosting::{HostSender, TO_CHILD, TO_PARENT};
use super::launch::{Launched, Place, launch};
use super::tree::{Address, Record, Shared};
use super::{Child, Event, Fault, Node, Registration, State};
use crate::management::{
    AgentSender, EnumerateAck, EnumerateCb, EnumerateLevel, EnumerateResult, MgmtCb, MgmtOp, ResourceLevel, UsageCb,
};

const MAX_CHILDREN: usize = 4096;
const MAX_DEPTH: usize = 32;
/// The pause before starting an instance again that did not even come up the last time.
const BACK_OFF: Duration = Duration::from_millis(20);
/// An instance has one parent, and this is its number.
const PARENT_ID: u8 = 1;

type Outcome<T = ()> = Result<T, Fault>;

/// One life of a parent.
#[derive(Clone)]
pub(super) struct Parent {
    host: HostSender,
    place: Place,
}

enum Order {
    Rebind(Parent),
    Manage(MgmtOp, oneshot::Sender<Outcome>),
    Remove(oneshot::Sender<Outcome>),
}

/// The handle on a supervisor.
pub(super) struct Supervised {
    device: Child,
    orders: mpsc::UnboundedSender<Order>,
}

impl Supervised {
    /// A supervisor that has gone has nothing left to do.
    fn ask(&self, order: impl FnOnce(oneshot::Sender<Outcome>) -> Order) -> oneshot::Receiver<Outcome> {
        let (done, outcome) = oneshot::channel();
        let _ = self.orders.unbounded_send(order(done));
        outcome
    }

    pub(super) async fn manage(&self, op: MgmtOp) -> Outcome {
        self.ask(|done| Order::Manage(op, done)).await.unwrap_or(Ok(()))
    }

    pub(super) async fn remove(self) -> Outcome {
        self.ask(Order::Remove).await.unwrap_or(Ok(()))
    }
}

pub(super) fn blank_node(path: &str, driver: Option<&Registration>, state: State) -> Node {
    let (name, placement) = driver.map(|driver| (driver.name.clone(), driver.placement)).unwrap_or_default();
    Node {
        path: path.into(),
        driver: name,
        state,
        placement,
        pid: None,
        restarts: 0,
        channels: Vec::new(),
        children: Vec::new(),
    }
}

pub(super) fn start(
    shared: &Arc<Shared>,
    address: Address,
    path: String,
    driver: Option<Arc<Registration>>,
    device: Child,
    parent: Option<Parent>,
) -> Supervised {
    let node = blank_node(&path, driver.as_deref(), if driver.is_some() { State::Starting } else { State::NoDriver });
    shared.edit(|records| drop(records.insert(address.clone(), Record { node, management: None, parent: None })));
    let (handle, orders) = mpsc::unbounded();
    let (children, instance) = Default::default();
    let supervisor = Supervisor {
        shared: shared.clone(),
        address,
        path,
        driver,
        device: device.clone(),
        parent,
        orders,
        held: None,
        children,
        instance,
        is_suspended: false,
    };
    shared.region.spawn(supervisor.run());
    Supervised { device, orders: handle }
}

struct Supervisor {
    shared: Arc<Shared>,
    address: Address,
    path: String,
    driver: Option<Arc<Registration>>,
    device: Child,
    parent: Option<Parent>,
    orders: mpsc::UnboundedReceiver<Order>,
    /// An order to remove the instance that came while it was not bound.
    held: Option<Order>,
    children: BTreeMap<u32, Supervised>,
    instance: Option<Launched>,
    is_suspended: bool,
}

/// Why an instance's life ends in good order: who asked, if anyone.
type Removal = Option<oneshot::Sender<Outcome>>;

impl Supervisor {
    fn run(mut self) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let mut restarts = 0;
            let asker = loop {
                if let Some(driver) = self.driver.clone() {
                    let brought_up = self.bring_up(&driver).await;
                    let has_lived = brought_up.is_ok();
                    let fault = match async { self.serve(&driver, brought_up?).await }.await {
                        Ok(asker) => break asker,
                        Err(fault) => fault,
                    };
                    let again = restarts < driver.restarts;
                    restarts += u32::from(again);
                    self.edit(|record| (record.node.state, record.node.restarts) = (State::Starting, restarts));
                    self.bury(fault, again).await;
                    if again {
                        sleep(if has_lived { Duration::ZERO } else { BACK_OFF }).await;
                    }
                    if again && self.orders_allow_restart() {
                        continue;
                    }
                }
                if !self.await_parent().await {
                    break if let Some(Order::Remove(asker)) = self.held.take() { Some(asker) } else { None };
                }
            };
            let removed = self.shut_down().await;
            self.shared.edit(|records| drop(records.remove(&self.address)));
            self.shared.emit(&Event::Removed { path: self.path });
            let _ = asker.map(|asker| asker.send(removed));
        })
    }

    async fn next_order(&mut self) -> Option<Order> {
        if self.held.is_some() { self.held.take() } else { self.orders.next().await }
    }

    /// Obeys an order while the instance is not bound. An order to remove it is held for later.
    /// Says whether the parent has a new life.
    fn note(&mut self, order: Order) -> bool {
        match order {
            Order::Rebind(parent) => return self.parent.replace(parent).is_some(),
            Order::Remove(_) => self.held = Some(order),
            Order::Manage(op, asker) => {
                self.is_suspended = op == MgmtOp::Suspend;
                self.children.values().for_each(|child| drop(child.ask(|done| Order::Manage(op, done))));
                let _ = asker.send(Ok(()));
            }
        }
        false
    }

    /// Takes the orders that have come, so that endless restarts cannot put off a removal.
    fn orders_allow_restart(&mut self) -> bool {
        while self.held.is_none()
            && let Some(Some(order)) = self.orders.next().now_or_never()
        {
            self.note(order);
        }
        self.held.is_none()
    }

    /// Waits for the parent's next life. Gives false if the instance is to be removed instead.
    async fn await_parent(&mut self) -> bool {
        while self.held.is_none()
            && let Some(order) = self.orders.next().await
        {
            if self.note(order) {
                return true;
            }
        }
        false
    }

    fn edit(&self, change: impl FnOnce(&mut Record)) {
        self.shared.edit(|records| records.get_mut(&self.address).map(change).unwrap_or_default());
    }

    fn set_state(&self, state: State) {
        self.edit(|record| record.node.state = state);
    }

    /// Runs one step of the driver's, within the time limit.
    async fn step<T, E: Display>(&self, doing: &str, step: impl IntoFuture<Output = Result<T, E>>) -> Outcome<T> {
        let limit = self.shared.agent.timeout;
        match timeout(limit, step).await {
            Ok(done) => done.map_err(|error| Fault::new(&self.path, format!("failed {doing}: {error}"))),
            Err(_) => Err(Fault::new(&self.path, format!("gave no answer within {limit:?} {doing}"))),
        }
    }

    /// Starts, binds and enumerates the instance.
    async fn bring_up(&mut self, driver: &Registration) -> Outcome<AgentSender> {
        self.set_state(State::Starting);
        let Shared { agent, pool, .. } = &*self.shared;
        let place = self.parent.as_ref().map(|parent| &parent.place);
        let instance = self.step("to start", launch(agent, pool, driver, &self.path, &self.device, place)).await?;
        let (management, pid) =
            (instance.management.sender(), if let Place::Process(pid) = instance.place { Some(pid) } else { None });
        self.instance = Some(instance);
        self.edit(|record| (record.node.pid, record.management) = (pid, Some((management.as_ref().monitor(), true))));
        self.shared.emit(&Event::Started { path: self.path.clone(), driver: driver.name.clone(), pid });
        self.step("to take its usage level", management.usage_ind(UsageCb::default(), ResourceLevel::Normal)).await?;
        // Its children may rely on its binding, so they wait for a parent that lives.
        while !self.bind(driver).await? {
            if !self.await_parent().await {
                return Ok(management);
            }
        }
        self.enumerate(&management).await?;
        if self.is_suspended {
            self.tell(&management, MgmtOp::Suspend).await??;
        }
        self.set_state(if self.is_suspended { State::Suspended } else { State::Running });
        Ok(management)
    }

    /// Gives false if that failed only because the parent has died, which is not this driver's fault.
    async fn bind(&self, driver: &Registration) -> Outcome<bool> {
        let (Some(parent), Some(instance)) = (&self.parent, &self.instance) else { return Ok(true) };
        let bind = async {
            // A channel to a process is spawned from the one that is there. If both sides are
            // processes, this one relays between them.
            let (ours, theirs) = match (&instance.place, &parent.place) {
                (Place::Process(_), _) => (None, Some(instance.host.channel().spawn_loose(TO_PARENT)?)),
                (_, Place::Process(_)) => (Some(parent.host.as_ref().spawn_loose(TO_CHILD)?), None),
                _ => LooseEnd::pair(driver.config).map(|(ours, theirs)| (Some(ours), Some(theirs)))?,
            };
            let watched = ours.as_ref().or(theirs.as_ref()).map(|end| (end.channel().monitor(), ours.is_none()));
            self.edit(|record| record.parent = watched);
            parent
                .host
                .attach(self.device.id, theirs)
                .await
                .map_err(|error| format!("its parent did not attach it: {error}"))?;
            Ok::<_, super::Failure>(instance.host.bind(ours).await?)
        };
        match self.step("to bind", bind).await {
            Err(_) if matches!(timeout(self.shared.agent.timeout, parent.host.ping()).await, Ok(Err(_))) => Ok(false),
            bound => bound.map(|()| true),
        }
    }

    async fn enumerate(&mut self, management: &AgentSender) -> Outcome {
        let (mut found, mut level) = (BTreeMap::new(), EnumerateLevel::Start);
        loop {
            let ack = self.step("to enumerate", management.enumerate_req(EnumerateCb::default(), level)).await?;
            let (EnumerateResult::Ok, child) = self.read(ack)? else { break };
            if found.len() == MAX_CHILDREN || found.insert(child.id, child).is_some() {
                return Err(Fault::new(&self.path, "reported a child id twice, or more than 4,096 children"));
            }
            level = EnumerateLevel::Next;
        }
        let gone: Vec<_> = self.children.extract_if(.., |id, known| found.get(id) != Some(&known.device)).collect();
        join_all(gone.into_iter().map(|(_, child)| child.remove())).await;
        found.into_values().try_for_each(|child| self.adopt(child))
    }

    fn read(&self, ack: EnumerateAck) -> Outcome<(EnumerateResult, Child)> {
        if ack.result == EnumerateResult::Failed {
            return Err(Fault::new(
                &self.path,
                format!("failed to enumerate: {}", String::from_utf8_lossy(&ack.cb.child_data)),
            ));
        }
        Ok((
            ack.result,
            Child { id: ack.cb.child_id, attributes: ack.cb.attr_list, data: ack.cb.child_data, mistake: None },
        ))
    }

    /// Starts a child's supervisor, or has the one that it has bind to this life of the instance.
    fn adopt(&mut self, child: Child) -> Outcome {
        let Some(instance) = &self.instance else { return Ok(()) };
        let parent = Parent { host: instance.host.sender(), place: instance.place.clone() };
        if let Some(known) = self.children.get(&child.id)
            && known.orders.unbounded_send(Order::Rebind(parent.clone())).is_ok()
        {
            return Ok(());
        }
        if self.address.len() == MAX_DEPTH || self.children.len() == MAX_CHILDREN {
            return Err(Fault::new(&self.path, "has a child more than 32 deep, or more than 4,096 children"));
        }
        let driver = self.shared.agent.best_for(&child).cloned();
        let path = format!("{}/{}.{}", self.path, driver.as_ref().map_or("?", |driver| &driver.name), child.id);
        let address = [&self.address[..], &[child.id]].concat();
        let (id, supervised) = (child.id, start(&self.shared, address, path, driver, child, Some(parent)));
        if self.is_suspended {
            drop(supervised.ask(|done| Order::Manage(MgmtOp::Suspend, done)));
        }
        self.children.insert(id, supervised);
        Ok(())
    }

    /// Follows the instance's changes and the parent's orders. The standing request for the next
    /// change also tells of the instance's death.
    async fn serve(&mut self, driver: &Registration, management: AgentSender) -> Outcome<Removal> {
        loop {
            let mut change = management.enumerate_req(EnumerateCb::default(), EnumerateLevel::New);
            let ack = loop {
                let order = match select(std::pin::pin!(self.next_order()), &mut change).await {
                    Either::Left((order, _)) => order,
                    Either::Right((ack, _)) => break ack,
                };
                match order {
                    None => return Ok(None),
                    Some(Order::Remove(asker)) => return Ok(Some(asker)),
                    Some(Order::Manage(op, asker)) => {
                        let managed = self.manage(&management, op).await;
                        let _ = asker.send(managed.clone().flatten());
                        drop(managed?);
                    }
                    Some(Order::Rebind(parent)) => {
                        self.parent = Some(parent);
                        self.bind(driver).await?;
                    }
                }
            };
            match self.read(ack.map_err(|error: Error| Fault::new(&self.path, format!("died: {error}")))?)? {
                (EnumerateResult::RemovedSelf, _) => return Ok(None),
                (EnumerateResult::Removed, child) => self.unplug(&management, child.id).await?,
                (EnumerateResult::Ok, child) => {
                    self.unplug(&management, child.id).await?;
                    self.adopt(child)?;
                }
                _ => self.enumerate(&management).await?,
            }
        }
    }

    async fn unplug(&mut self, management: &AgentSender, child_id: u32) -> Outcome {
        let Some(child) = self.children.remove(&child_id) else { return Ok(()) };
        // The child's own faults are events of its own.
        let _ = child.remove().await;
        self.release(management, child_id).await
    }

    async fn release(&self, management: &AgentSender, child_id: u32) -> Outcome {
        let cb = EnumerateCb { child_id, ..EnumerateCb::default() };
        self.step("to release a child", management.enumerate_req(cb, EnumerateLevel::Release)).await.map(drop)
    }

    /// The outer error is the instance's failure, and the inner one its refusal.
    async fn tell(&self, management: &AgentSender, op: MgmtOp) -> Outcome<Outcome> {
        let ack = self.step(&format!("at {op:?}"), management.devmgmt_req(MgmtCb, op, PARENT_ID)).await?;
        Ok(ack.status.into_result().map_err(|status| Fault::new(&self.path, format!("refused {op:?}: {status}"))))
    }

    async fn manage_children(&self, op: MgmtOp) -> Outcome {
        join_all(self.children.values().map(|child| child.manage(op))).await.into_iter().collect()
    }

    async fn manage(&mut self, management: &AgentSender, op: MgmtOp) -> Outcome<Outcome> {
        if op == MgmtOp::Resume {
            self.is_suspended = false;
            let own = self.tell(management, op).await;
            self.set_state(State::Running);
            let below = self.manage_children(op).await;
            return Ok(own?.and(below));
        }
        if let Err(refusal) = self.manage_children(op).await {
            return Ok(Err(refusal));
        }
        let own = self.tell(management, op).await?;
        if own.is_ok() && op == MgmtOp::Suspend {
            self.is_suspended = true;
            self.set_state(State::Suspended);
        }
        Ok(own)
    }

    /// Ends an instance that has failed. If that is for good, its children go too.
    async fn bury(&mut self, fault: Fault, restarts: bool) {
        self.shared.emit(&Event::Failed { fault: fault.clone(), restarts });
        if let Some(instance) = self.instance.take() {
            // One that has just failed to answer in time is unlikely to end in time.
            instance.end(self.shared.agent.timeout.min(Duration::from_millis(250))).await;
        }
        if !restarts {
            join_all(std::mem::take(&mut self.children).into_values().map(Supervised::remove)).await;
            self.edit(|record| (record.node.state, record.node.pid) = (State::Failed(fault), None));
        }
    }

    /// Removes the children, and then unbinds and cleans up the instance.
    async fn shut_down(&mut self) -> Outcome {
        self.set_state(State::Stopping);
        let (ids, children): (Vec<_>, Vec<_>) = std::mem::take(&mut self.children).into_iter().unzip();
        let below: Outcome = join_all(children.into_iter().map(Supervised::remove)).await.into_iter().collect();
        let Some(instance) = self.instance.take() else { return below };
        let management = instance.management.sender();
        let mut own = async {
            for id in ids {
                self.release(&management, id).await?;
            }
            if self.parent.is_some() {
                self.tell(&management, MgmtOp::Unbind).await??;
            }
            self.step("to clean up", management.final_cleanup_req(MgmtCb)).await.map(drop)
        }
        .await;
        if !instance.end(if own.is_ok() { self.shared.agent.timeout } else { Duration::from_millis(250) }).await {
            own = own.and(Err(Fault::new(&self.path, "did not end, so its thread is left behind")));
        }
        if let Err(fault) = &own {
            self.shared.emit(&Event::Failed { fault: fault.clone(), restarts: false });
        }
        below.and(own)
    }
}
