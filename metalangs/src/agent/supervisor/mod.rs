//! One task for each instance, which takes it through its life.
//!
//! A supervisor takes orders only from its parent's, and waits only for its own driver, with a time
//! limit, or for its children's supervisors. So a driver that hangs holds up nothing beside it.

mod binding;
mod children;
mod ending;
mod health;
mod pace;
mod power;
mod serving;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_channel::{mpsc, oneshot};
use futures_util::StreamExt;
use futures_util::future::{BoxFuture, Either, OptionFuture, join, select};
use udi_channels::runtime::{sleep, timeout};

use self::binding::Binding;
use self::pace::{Allowance, BackOff};
use super::hosting::HostSender;
use super::launch::{Launched, Place};
use super::tree::{Address, Record, Shared};
use super::{Child, Event, Fault, Node, Registration, State};
use crate::management::MgmtOp;

/// The least pause before starting an instance again that did not even come up the last time.
const PAUSE_AFTER_BAD_START: Duration = Duration::from_millis(20);
/// The longest pause while `Agent::start` waits for the outcome.
const PAUSE_WHILE_SETTLING: Duration = Duration::from_millis(50);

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
    /// The parent's end of the binding may have failed.
    CheckBinding,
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
        children: BTreeMap::new(),
        instance: None,
        dying: None,
        binding: Binding::new(),
        allowance: Allowance::default(),
        back_off: BackOff::default(),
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
    /// Ready once the last instance's process has gone. Until then it may still write to the device.
    dying: Option<oneshot::Receiver<()>>,
    binding: Binding,
    allowance: Allowance,
    back_off: BackOff,
    is_suspended: bool,
}

/// Why an instance's life ends in good order: who asked, if anyone.
type Removal = Option<oneshot::Sender<Outcome>>;

/// What comes after one life of an instance.
enum Life {
    Removed(Removal),
    Restarting,
    /// It stays down, until it is removed or its parent is restarted.
    Failed,
}

impl Supervisor {
    fn run(mut self) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let asker = loop {
                if let Some(driver) = self.driver.clone() {
                    match self.live(&driver).await {
                        Life::Removed(asker) => break asker,
                        Life::Restarting => continue,
                        Life::Failed => {}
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

    async fn live(&mut self, driver: &Registration) -> Life {
        let (fault, lasted) = match self.bring_up(driver).await {
            Err(fault) => (fault, None),
            Ok(management) => {
                let since = Instant::now();
                match self.serve(driver, management).await {
                    Ok(asker) => return Life::Removed(asker),
                    Err(fault) => (fault, Some(since.elapsed())),
                }
            }
        };
        self.back_off.fail(lasted.unwrap_or_default());
        self.allowance.decay(lasted.unwrap_or_default(), driver.restart_decay);
        let restarts = self.allowance.take(driver.restarts);
        self.edit(|record| {
            record.node.state = State::Starting;
            record.node.restarts = record.node.restarts.saturating_add(restarts.into());
        });
        self.end_failed(fault, restarts).await;
        let mut pause = self.back_off.pause();
        if lasted.is_none() {
            pause = pause.max(PAUSE_AFTER_BAD_START);
        }
        if self.shared.has_settled.get().is_none() {
            pause = pause.min(PAUSE_WHILE_SETTLING);
        }
        if restarts && self.pause(pause).await { Life::Restarting } else { Life::Failed }
    }

    /// Obeys an order while the instance is not bound. An order to remove it is held for later.
    /// Says whether the parent has a new life.
    fn note(&mut self, order: Order) -> bool {
        match order {
            Order::Rebind(parent) => return self.parent.replace(parent).is_some(),
            Order::Remove(_) => self.held = Some(order),
            Order::Release(_) | Order::CheckBinding => {}
            Order::Manage(op, asker) => {
                self.is_suspended = op == MgmtOp::Suspend;
                self.children.values().for_each(|child| drop(child.ask(|done| Order::Manage(op, done))));
                let _ = asker.send(Ok(()));
            }
        }
        false
    }

    /// Takes orders for `pause`, and until the last instance has gone. Gives false, at once, if the
    /// instance is to be removed.
    async fn pause(&mut self, pause: Duration) -> bool {
        let over = join(sleep(pause), OptionFuture::from(self.dying.take()));
        let removal = async { while self.await_parent().await {} };
        matches!(select(pin!(removal), pin!(over)).await, Either::Right(_))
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
}
