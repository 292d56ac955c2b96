//! Finding an instance's children, and letting them go.

use std::collections::BTreeMap;

use futures_util::future::join_all;

use super::{Order, Outcome, Parent, Supervisor, start};
use crate::agent::hotplug::Change;
use crate::agent::{Child, Fault};
use crate::management::{AgentSender, EnumerateCb, EnumerateLevel, MgmtOp};

const MAX_CHILDREN: usize = 4096;
const MAX_DEPTH: usize = 32;

impl Supervisor {
    pub(super) async fn enumerate(&mut self, management: &AgentSender) -> Outcome {
        let (mut found, mut level) = (BTreeMap::new(), EnumerateLevel::Start);
        loop {
            let ack = self.step("to enumerate", management.enumerate_req(EnumerateCb::default(), level)).await?;
            let child = match Change::read(ack) {
                Change::Added(child) => child,
                Change::Failed(cause) => return Err(Fault::new(&self.path, cause)),
                _ => break,
            };
            if found.len() == MAX_CHILDREN || found.insert(child.id, child).is_some() {
                return Err(Fault::new(&self.path, "reported a child id twice, or more than 4,096 children"));
            }
            level = EnumerateLevel::Next;
        }
        let gone: Vec<_> = self.children.extract_if(.., |id, known| found.get(id) != Some(&known.device)).collect();
        join_all(gone.into_iter().map(|(_, child)| child.remove())).await;
        found.into_values().try_for_each(|child| self.adopt(child))
    }

    /// Starts a child's supervisor, or has the one that it has bind to this life of the instance.
    pub(super) fn adopt(&mut self, child: Child) -> Outcome {
        let Some(instance) = &self.instance else { return Ok(()) };
        let parent = Parent {
            host: instance.host.sender(),
            place: instance.place.clone(),
            departures: self.departures.0.clone(),
        };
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

    pub(super) async fn unplug(&mut self, management: &AgentSender, child_id: u32) -> Outcome {
        let Some(child) = self.children.remove(&child_id) else { return Ok(()) };
        // The child's own faults are events of its own.
        let _ = child.remove().await;
        self.release(management, child_id).await
    }

    pub(super) async fn release(&self, management: &AgentSender, child_id: u32) -> Outcome {
        let cb = EnumerateCb { child_id, ..EnumerateCb::default() };
        self.step("to release a child", management.enumerate_req(cb, EnumerateLevel::Release)).await.map(drop)
    }
}
