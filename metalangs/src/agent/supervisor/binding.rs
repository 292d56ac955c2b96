//! Starting an instance, and joining it to its parent.

use std::time::Instant;

use udi_channels::LooseEnd;
use udi_channels::runtime::timeout;

use super::pace::BackOff;
use super::{Outcome, Supervisor};
use crate::agent::hosting::{TO_CHILD, TO_PARENT};
use crate::agent::launch::{Place, launch};
use crate::agent::tree::Shared;
use crate::agent::{Event, Failure, Registration, State};
use crate::management::{AgentSender, MgmtOp, ResourceLevel, UsageCb};

/// The instance's latest binding to its parent.
pub(super) struct Binding {
    pub(super) since: Instant,
    /// False if the drivers have always been done with the channel by the end of the bind. To close it is no fault then.
    pub(super) is_in_use: bool,
    /// Over all that have broken.
    pub(super) back_off: BackOff,
}

impl Binding {
    pub(super) fn new() -> Self {
        Self { since: Instant::now(), is_in_use: false, back_off: BackOff::default() }
    }
}

impl Supervisor {
    /// Starts, binds and enumerates the instance.
    pub(super) async fn bring_up(&mut self, driver: &Registration) -> Outcome<AgentSender> {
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
    pub(super) async fn bind(&mut self, driver: &Registration) -> Outcome<bool> {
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
            self.edit(|record| record.parent = watched.clone());
            parent
                .host
                .attach(self.device.id, theirs)
                .await
                .map_err(|error| format!("its parent did not attach it: {error}"))?;
            instance.host.bind(ours).await?;
            Ok::<_, Failure>(watched.is_some_and(|(monitor, _)| monitor.__is_open()))
        };
        match self.step("to bind", bind).await {
            Err(_) if matches!(timeout(self.shared.agent.timeout, parent.host.ping()).await, Ok(Err(_))) => Ok(false),
            bound => {
                self.binding.is_in_use |= bound?;
                self.binding.since = Instant::now();
                Ok(true)
            }
        }
    }
}
