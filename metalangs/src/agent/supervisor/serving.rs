//! Following an instance that is up: its changes, its health, and its parent's orders.

use std::future::poll_fn;
use std::task::{Context, Poll};

use futures_util::future::{BoxFuture, pending};
use futures_util::{FutureExt, StreamExt};
use udi_channels::Error;

use super::{Order, Outcome, Removal, Supervisor};
use crate::agent::hotplug::Change;
use crate::agent::{Event, Fault, Registration};
use crate::management::{AgentSender, EnumerateAck, EnumerateCb, EnumerateLevel};

/// What a supervisor waits for, beside orders.
struct Watches {
    /// The standing request for the next change, which also tells of the instance's death.
    change: BoxFuture<'static, Result<EnumerateAck, Error>>,
    hang: BoxFuture<'static, Fault>,
    breakage: BoxFuture<'static, Fault>,
}

enum Input {
    Order(Order),
    /// Nobody is left to give orders.
    Orphaned,
    Change(Result<EnumerateAck, Error>),
    Hang(Fault),
    Breakage(Fault),
}

fn next_change(management: &AgentSender) -> BoxFuture<'static, Result<EnumerateAck, Error>> {
    let management = management.clone();
    Box::pin(async move { management.enumerate_req(EnumerateCb::default(), EnumerateLevel::New).await })
}

impl Supervisor {
    pub(super) async fn serve(&mut self, driver: &Registration, management: AgentSender) -> Outcome<Removal> {
        let mut watches = Watches {
            change: next_change(&management),
            hang: self.hang(driver.heartbeat, 2),
            breakage: pending().boxed(),
        };
        loop {
            match poll_fn(|cx| self.poll_input(&mut watches, cx)).await {
                Input::Orphaned => return Ok(None),
                Input::Hang(fault) => return Err(fault),
                Input::Breakage(fault) => {
                    watches.breakage = pending().boxed();
                    self.shared.emit(&Event::Failed { fault, restarts: true });
                    self.binding.back_off.fail(self.binding.since.elapsed());
                    self.bind(driver).await?;
                }
                Input::Order(Order::Rebind(parent)) => {
                    watches.breakage = pending().boxed();
                    self.parent = Some(parent);
                    self.bind(driver).await?;
                }
                Input::Order(Order::CheckBinding) => watches.breakage = self.breakage(),
                Input::Order(Order::Remove(asker)) => return Ok(Some(asker)),
                Input::Order(Order::Manage(op, asker)) => {
                    let managed = self.manage(&management, op).await;
                    let _ = asker.send(managed.clone().flatten());
                    drop(managed?);
                }
                // Its id may have passed to a new child by now.
                Input::Order(Order::Release(id)) => {
                    if self.children.get(&id).is_some_and(|child| child.orders.is_closed()) {
                        self.unplug(&management, id).await?;
                    }
                }
                Input::Change(ack) => {
                    let ack = ack.map_err(|error| Fault::new(&self.path, format!("died: {error}")))?;
                    match Change::read(ack) {
                        Change::Failed(cause) => return Err(Fault::new(&self.path, cause)),
                        Change::RemovedSelf => return Ok(None),
                        Change::Removed(id) => self.unplug(&management, id).await?,
                        Change::Added(child) => {
                            self.unplug(&management, child.id).await?;
                            self.adopt(child)?;
                        }
                        Change::Binding(None) => watches.breakage = self.breakage(),
                        Change::Binding(Some(id)) => self.check_binding_of(id),
                        Change::Rescan => self.enumerate(&management).await?,
                    }
                    watches.change = next_change(&management);
                }
            }
        }
    }

    fn poll_input(&mut self, watches: &mut Watches, cx: &mut Context<'_>) -> Poll<Input> {
        if let Some(order) = self.held.take() {
            return Poll::Ready(Input::Order(order));
        }
        if let Poll::Ready(order) = self.orders.poll_next_unpin(cx) {
            return Poll::Ready(order.map_or(Input::Orphaned, Input::Order));
        }
        if let Poll::Ready(Some(id)) = self.departures.1.poll_next_unpin(cx) {
            return Poll::Ready(Input::Order(Order::Release(id)));
        }
        if let Poll::Ready(ack) = watches.change.poll_unpin(cx) {
            return Poll::Ready(Input::Change(ack));
        }
        if let Poll::Ready(fault) = watches.hang.poll_unpin(cx) {
            return Poll::Ready(Input::Hang(fault));
        }
        watches.breakage.poll_unpin(cx).map(Input::Breakage)
    }

    /// A binding belongs to the child's supervisor.
    fn check_binding_of(&self, child_id: u32) {
        if let Some(child) = self.children.get(&child_id) {
            let _ = child.orders.unbounded_send(Order::CheckBinding);
        }
    }
}
