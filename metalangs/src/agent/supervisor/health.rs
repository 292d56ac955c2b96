//! Noticing that an instance hangs, or that its binding has broken.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join, pending};
use udi_channels::Error;
use udi_channels::runtime::{sleep, timeout};

use super::Supervisor;
use crate::agent::Fault;
use crate::agent::bindings::EndReport;
use crate::agent::hosting::HostSender;

/// A binding also breaks when either driver dies, which is better reported as that.
const TIME_TO_DIE: Duration = Duration::from_millis(20);

impl Supervisor {
    /// Ready once the instance has left a ping unanswered for `limit`. It gets so many `pings` in that time.
    pub(super) fn hang(&self, limit: Option<Duration>, pings: u32) -> BoxFuture<'static, Fault> {
        let (Some(limit), Some(instance)) = (limit, &self.instance) else { return pending().boxed() };
        let fault = Fault::new(&self.path, format!("hangs: it gave no sign of life within {limit:?}"));
        silence(instance.host.sender(), limit, limit / pings).map(|()| fault).boxed()
    }

    /// Asks both drivers about the present binding, since a report can be about an earlier one.
    /// Ready only if it has broken while both live.
    pub(super) fn breakage(&self) -> BoxFuture<'static, Fault> {
        let (Some(parent), Some(instance)) = (&self.parent, &self.instance) else { return pending().boxed() };
        let own = instance.host.sender();
        let parent = parent.host.clone();
        let child_id = self.device.id;
        let was_in_use = self.binding.is_in_use;
        let pause = TIME_TO_DIE + self.binding.back_off.pause();
        let path = self.path.clone();
        Box::pin(async move {
            sleep(pause).await;
            let (Ok(own), Ok(parents)) = join(examine(&own, None), examine(&parent, Some(child_id))).await else {
                return pending().await;
            };
            // Drivers that have closed the channel and let go of it are done with it.
            let is_missed = was_in_use && (own.is_held || parents.is_held);
            let cause = match own.failure.or(parents.failure) {
                Some(failure) => failure,
                None if is_missed && own.has_closed => "it closed the channel".into(),
                None if is_missed && parents.has_closed => "its parent closed the channel".into(),
                None => return pending().await,
            };
            Fault::new(&path, format!("its binding broke: {cause}"))
        })
    }
}

async fn examine(host: &HostSender, child_id: Option<u32>) -> Result<EndReport, Error> {
    match host.examine(child_id).await {
        // A child process of the first release lives, and watches nothing.
        Err(Error::NotSupported) => Ok(EndReport::default()),
        answer => answer,
    }
}

async fn silence(host: HostSender, limit: Duration, pause: Duration) {
    let half = limit / 2;
    loop {
        let mut ping = host.ping();
        // If the agent itself is stopped for a while, that uses up only one of the two waits.
        if timeout(half, &mut ping).await.is_err() && timeout(half, &mut ping).await.is_err() {
            return;
        }
        sleep(pause).await;
    }
}
