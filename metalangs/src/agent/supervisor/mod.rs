//! One task for each instance, which takes it through its life.
//!
//! A supervisor takes orders only from its parent's, and waits only for its own driver, with a time
//! limit, or for its children's supervisors. So a driver that hangs holds up nothing beside it.

mod binding;
mod children;
mod power;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use futures_channel::{mpsc, oneshot};
use futures_util::future::{BoxFuture, Either, join_all, select};
use futures_util::{FutureExt, StreamExt};
use udi_channels::Error;
use udi_channels::runtime::{sleep, timeout};

use super::hosting::HostSender;
use super::launch::{Launched, Place};
use super::tree::{Address, Record, Shared};
use super::{Child, Event, Fault, Node, Registration, State};
use crate::management::{AgentSender, EnumerateCb, EnumerateLevel, EnumerateResult, MgmtCb, MgmtOp};

/// The pause before starting an instance again that did not even come up the last time.
const BACK_OFF: Duration = Duration::from_millis(20);

type Outcome<T = ()> = Result<T, Fault>;

/// One life of a parent.
#[derive(Clone)]
pub(super) struct Parent {
    host: HostSender,
    place: Place,
    /// Takes the id of a child that has removed itself.
    departures: mpsc::UnboundedSender<u32>,
}

enum Order {
    Rebind(Parent),
    Manage(MgmtOp, oneshot::Sender<Outcome>),
    Remove(oneshot::Sender<Outcome>),
    /// The only one that comes from below: this child has removed itself.
    Release(u32),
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
        departures: mpsc::unbounded(),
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
    departures: (mpsc::UnboundedSender<u32>, mpsc::UnboundedReceiver<u32>),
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
            self.orders.close();
            match (asker, self.parent) {
                (Some(asker), _) => drop(asker.send(removed)),
                (None, Some(parent)) => drop(parent.departures.unbounded_send(self.device.id)),
                (None, None) => {}
            }
        })
    }

    async fn next_order(&mut self) -> Option<Order> {
        if self.held.is_some() {
            return self.held.take();
        }
        select(self.orders.next(), self.departures.1.next().map(|id| id.map(Order::Release))).await.factor_first().0
    }

    /// Obeys an order while the instance is not bound. An order to remove it is held for later.
    /// Says whether the parent has a new life.
    fn note(&mut self, order: Order) -> bool {
        match order {
            Order::Rebind(parent) => return self.parent.replace(parent).is_some(),
            Order::Remove(_) => self.held = Some(order),
            Order::Release(_) => {}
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
                    // Its id may have passed to a new child by now.
                    Some(Order::Release(id)) => {
                        if self.children.get(&id).is_some_and(|child| child.orders.is_closed()) {
                            self.unplug(&management, id).await?;
                        }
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
