//! Suspending and resuming an instance and all below it.

use futures_util::future::join_all;

use super::{Outcome, Supervisor};
use crate::agent::{Fault, State};
use crate::management::{AgentSender, MgmtCb, MgmtOp};

/// An instance has one parent, and this is its number.
const PARENT_ID: u8 = 1;

impl Supervisor {
    /// The outer error is the instance's failure, and the inner one its refusal.
    pub(super) async fn tell(&self, management: &AgentSender, op: MgmtOp) -> Outcome<Outcome> {
        let ack = self.step(&format!("at {op:?}"), management.devmgmt_req(MgmtCb, op, PARENT_ID)).await?;
        Ok(ack.status.into_result().map_err(|status| Fault::new(&self.path, format!("refused {op:?}: {status}"))))
    }

    async fn manage_children(&self, op: MgmtOp) -> Outcome {
        join_all(self.children.values().map(|child| child.manage(op))).await.into_iter().collect()
    }

    pub(super) async fn manage(&mut self, management: &AgentSender, op: MgmtOp) -> Outcome<Outcome> {
        if op == MgmtOp::Resume {
            let own = self.tell(management, op).await;
            if !matches!(own, Ok(Err(_))) {
                self.is_suspended = false;
                self.set_state(State::Running);
            }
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
}
