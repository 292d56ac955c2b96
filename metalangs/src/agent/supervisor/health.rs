//! Noticing that an instance hangs, or that its binding has broken.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join, pending};
use udi_channels::Error;
use udi_channels::runtime::{sleep, timeout};

use super::Supervisor;
use crate::agent::Fault;
use crate::agent::hosting::HostSender;

/// A binding also breaks when either driver dies, which is better reported as that.
const TIME_TO_DIE: Duration = Duration::from_millis(20);

impl Supervisor {
    /// Ready once the instance has left a ping unanswered for `limit`.
    pub(super) fn hang(&self, limit: Option<Duration>) -> BoxFuture<'static, Fault> {
        let (Some(limit), Some(instance)) = (limit, &self.instance) else { return pending().boxed() };
        let fault = Fault::new(&self.path, format!("hangs: it gave no sign of life within {limit:?}"));
        silence(instance.host.sender(), limit).map(|()| fault).boxed()
    }

    /// Asks both drivers about the present binding, since a report can be about an earlier one.
    /// Ready only if it has broken while both live.
    pub(super) fn breakage(&self) -> BoxFuture<'static, Fault> {
        let (Some(parent), Some(instance)) = (&self.parent, &self.instance) else { return pending().boxed() };
        let own = instance.host.sender();
        let parent = parent.host.clone();
        let child_id = self.device.id;
        let counts_close = self.binding.is_in_use;
        let pause = TIME_TO_DIE + self.binding.back_off.pause();
        let path = self.path.clone();
        Box::pin(async move {
            sleep(pause).await;
            match join(failure(&own, None, counts_close), failure(&parent, Some(child_id), counts_close)).await {
                (Ok(Some(cause)), Ok(_)) => Fault::new(&path, format!("its binding broke: {cause}")),
                (Ok(None), Ok(Some(cause))) => Fault::new(&path, format!("its binding broke at its parent: {cause}")),
                _ => pending().await,
            }
        })
    }
}

async fn failure(host: &HostSender, child_id: Option<u32>, counts_close: bool) -> Result<Option<String>, Error> {
    match host.failure(child_id, counts_close).await {
        // A child process of the first release lives, and watches nothing.
        Err(Error::NotSupported) => Ok(None),
        answer => answer,
    }
}

async fn silence(host: HostSender, limit: Duration) {
    let half = limit / 2;
    loop {
        let mut ping = host.ping();
        // If the agent itself is stopped for a while, that uses up only one of the two waits.
        if timeout(half, &mut ping).await.is_err() && timeout(half, &mut ping).await.is_err() {
            return;
        }
        sleep(half).await;
    }
}
