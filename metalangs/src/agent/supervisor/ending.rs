//! Ending an instance, after a failure or in order.

use std::pin::pin;
use std::time::Duration;

use futures_util::future::{Either, join_all, select};

use super::{Outcome, Supervised, Supervisor};
use crate::agent::launch::{Ending, Launched, Place};
use crate::agent::{Event, Fault, State};
use crate::management::{AgentSender, MgmtCb, MgmtOp};

/// How long an instance that has failed is given to end. One that did not answer in time is
/// unlikely to end in time.
const SHORT_WAIT: Duration = Duration::from_millis(250);
/// Enough that a hang is found before the children's time is up, even if it starts just after a ping.
const PINGS: u32 = 40;

impl Supervisor {
    /// Ends an instance that has failed, and reports that. If it is for good, its children go too.
    pub(super) async fn end_failed(&mut self, mut fault: Fault, restarts: bool) {
        if let Some(instance) = self.instance.take() {
            match instance.end(self.shared.agent.timeout.min(SHORT_WAIT)).await {
                Ending::Exited(status) => fault.cause += &format!("; its process ended with {status}"),
                Ending::Dying(gone) => {
                    fault.cause += "; its process was killed, and has yet to end";
                    self.dying = Some(gone);
                }
                Ending::Gone | Ending::Stuck => {}
            }
        }
        self.edit(|record| record.node.pid = None);
        self.shared.emit(&Event::Failed { fault: fault.clone(), restarts });
        if !restarts {
            join_all(std::mem::take(&mut self.children).into_values().map(Supervised::remove)).await;
            self.set_state(State::Failed(fault));
        }
    }

    /// Removes the children, and then unbinds and cleans up the instance.
    pub(super) async fn shut_down(&mut self) -> Outcome {
        self.set_state(State::Stopping);
        let (ids, children): (Vec<_>, Vec<_>) = std::mem::take(&mut self.children).into_iter().unzip();
        let removals = join_all(children.into_iter().map(Supervised::remove));
        let below: Outcome = match select(pin!(removals), self.hang(self.limit_while_children_go(), PINGS)).await {
            Either::Left((outcomes, _)) => outcomes.into_iter().collect(),
            Either::Right((fault, removals)) => {
                self.end_failed(fault.clone(), false).await;
                removals.await;
                Err(fault)
            }
        };
        let Some(instance) = self.instance.take() else { return below };
        let own = self.end_in_order(instance, ids).await;
        if let Err(fault) = &own {
            self.shared.emit(&Event::Failed { fault: fault.clone(), restarts: false });
        }
        below.and(own)
    }

    /// Children may wait for their parent as they unbind. A process that hangs is killed just before
    /// their time is up, which frees them, so that the fault is its own and not theirs.
    fn limit_while_children_go(&self) -> Option<Duration> {
        let limit = self.shared.agent.timeout / 10 * 9;
        let heartbeat = self.driver.as_ref()?.heartbeat.unwrap_or(limit);
        matches!(self.instance.as_ref()?.place, Place::Process(_)).then_some(limit.min(heartbeat))
    }

    async fn end_in_order(&self, instance: Launched, child_ids: Vec<u32>) -> Outcome {
        let steps = self.last_steps(&instance.management.sender(), child_ids).await;
        match instance.end(if steps.is_ok() { self.shared.agent.timeout } else { SHORT_WAIT }).await {
            Ending::Stuck => steps.and(Err(Fault::new(&self.path, "did not end, so its thread is left behind"))),
            Ending::Dying(_) => steps.and(Err(Fault::new(&self.path, "was killed, and its process has yet to end"))),
            Ending::Gone | Ending::Exited(_) => steps,
        }
    }

    async fn last_steps(&self, management: &AgentSender, child_ids: Vec<u32>) -> Outcome {
        for id in child_ids {
            self.release(management, id).await?;
        }
        if self.parent.is_some() {
            self.tell(management, MgmtOp::Unbind).await??;
        }
        self.step("to clean up", management.final_cleanup_req(MgmtCb)).await.map(drop)
    }
}
