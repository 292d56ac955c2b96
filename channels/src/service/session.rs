//! One client of a server, from its arrival to its end.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Identity;
use super::combine::{both, race, when_woken};
use crate::endpoint::Channel;
use crate::error::Error;
use crate::network::Link;
use crate::region::{Local, Region};
use crate::runtime::sleep;
use crate::runtime::watch::Watch;

/// How long a link is kept, once its channels have been closed, so that its peer gets their last frames.
pub(super) const LINGER: Duration = Duration::from_secs(1);

pub(super) type Report = Arc<dyn Fn(Option<&Identity>, &Error) + Send + Sync>;

#[derive(Clone, Copy)]
pub(super) enum Phase {
    Serving,
    /// Since then, with this much time in all.
    Draining(Instant, Duration),
    /// The server's future has been dropped.
    Stopped,
}

/// One of a number that the server keeps track of.
pub(super) struct Counted(Watch<usize>);

impl Counted {
    pub(super) fn new(count: &Watch<usize>) -> Self {
        count.update(|count| count + 1);
        Self(count.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.update(|count| count - 1);
    }
}

pub(super) struct Session {
    pub(super) channel: Channel,
    pub(super) link: Option<Link>,
    pub(super) identity: Identity,
    /// Its place among the clients, which it keeps for as long as it has a link or a driver.
    pub(super) place: Counted,
    pub(super) phase: Watch<Phase>,
    pub(super) report: Report,
}

impl Session {
    /// Runs the client's link, and its region if it has its own.
    pub(super) async fn run<D: Send + 'static>(self, region: Option<Region<D>>) {
        let Self { channel, link, identity, place, phase, report } = self;
        let local = region.as_ref().map(|region| region.local().clone());
        let connection = async {
            let closed = async {
                channel.closed().await;
                drop(channel);
                // Its streams and handlers may go on, but a task that never ends must not keep its driver.
                local.iter().for_each(Local::drain_quietly);
            };
            let link = async {
                if let Some(link) = link
                    && let Err(error) = link.await
                    && !error.is_disconnect()
                {
                    report(Some(&identity), &error);
                }
            };
            both(link, when_woken(closed)).await;
        };
        let driver = async {
            if let Some(region) = region
                && let Err(error) = region.await
            {
                report(Some(&identity), &error);
            }
        };
        let shutdown = async {
            let draining = phase.until(|phase| match phase {
                Phase::Serving => None,
                Phase::Draining(since, limit) => Some(limit.saturating_sub(since.elapsed())),
                Phase::Stopped => Some(Duration::ZERO),
            });
            let left = draining.await;
            local.iter().for_each(|local| local.drain(left));
            let stopped = phase.until(|phase| matches!(phase, Phase::Stopped).then_some(()));
            race(stopped, sleep(left.saturating_add(LINGER))).await;
        };
        race(when_woken(shutdown), both(connection, driver)).await;
        drop(place);
    }
}
