//! Puts an instance in its place, and takes it away again.

use std::process::ExitStatus;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_channel::oneshot;
use udi_channels::runtime::timeout;
use udi_channels::{Config, End, Join, Region, Wait, Workers, channel_with};

use super::hosting::{Ends, Host};
use super::{Agent, Child, Hotplug, Instance, Placement, Registration, lock};
use crate::management;

/// Enough for the largest child.
const CONTROL: Config = Config::new().capacity(32 << 10).wait(Wait::Sleep);

/// A thread that runs instances, as the tasks of an otherwise empty region.
pub(super) struct Carrier(Option<Join<()>>);

impl Carrier {
    /// Ends the thread, unless other instances use it. A stuck one is left behind.
    async fn release(self: Arc<Self>, limit: Duration) {
        if let Some(join) = Arc::into_inner(self).and_then(|mut last| last.0.take()) {
            join.local().stop();
            let _ = timeout(limit, join).await;
        }
    }
}

impl Drop for Carrier {
    fn drop(&mut self) {
        self.0.iter().for_each(|join| join.local().stop());
    }
}

/// Where an instance is, as its children need to know.
#[derive(Clone)]
pub(super) enum Place {
    Thread(std::sync::Weak<Carrier>),
    Pool,
    #[cfg_attr(not(target_os = "linux"), allow(dead_code))]
    Process(u32),
}

/// The agent's hold on one running instance.
pub(super) struct Launched {
    pub(super) host: End<Host>,
    pub(super) management: End<management::Agent>,
    pub(super) place: Place,
    pub(super) body: Body,
}

pub(super) enum Body {
    /// The receiver hears when the region has ended.
    Local(oneshot::Receiver<()>, Option<Arc<Carrier>>),
    #[cfg(target_os = "linux")]
    Process(udi_channels::process::Child),
}

/// The pool, once a driver has needed it.
pub(super) type Pool = Mutex<Option<Workers>>;

pub(super) async fn launch(
    agent: &Agent,
    pool: &Pool,
    driver: &Registration,
    path: &str,
    device: &Child,
    parent: Option<&Place>,
) -> Result<Launched, String> {
    let new_thread = || Arc::new(Carrier(Some(Region::new(()).keep_alive().name(&driver.name).spawn())));
    let (carrier, wait) = match (driver.placement, parent) {
        #[cfg(target_os = "linux")]
        (Placement::Process, _) => {
            return super::process::launch(agent, driver, path, device).await.map_err(|failure| failure.to_string());
        }
        (Placement::Pool, _) | (Placement::Parent, Some(Place::Pool)) => (None, Wait::Sleep),
        (Placement::Parent, Some(Place::Thread(carrier))) => {
            (Some(carrier.upgrade().unwrap_or_else(new_thread)), Wait::Sleep)
        }
        _ => (Some(new_thread()), driver.wait),
    };
    let (host, host_server) = channel_with::<Host>(CONTROL).map_err(|error| error.to_string())?;
    let (management, managed) = channel_with::<management::Agent>(CONTROL).map_err(|error| error.to_string())?;
    let instance = Instance { path: path.into(), device: device.clone(), hotplug: Hotplug::default() };
    let (region, (ending, ended)) = (driver.build(&instance, Ends(host_server, managed), wait)?, oneshot::channel());
    // The agent learns of a death, and its cause, from the channels.
    let task = async move {
        let _ = region.await;
        drop(ending);
    };
    let place = match &carrier {
        Some(carrier) => {
            carrier.0.as_ref().ok_or("its thread has ended")?.local().spawn(task);
            Place::Thread(Arc::downgrade(carrier))
        }
        None => {
            let mut pool = lock(pool);
            let workers =
                pool.take().map_or_else(|| Workers::new(agent.pool_threads), Ok).map_err(|error| error.to_string())?;
            let region = Region::new(());
            region.local().spawn(task);
            region.spawn_on(pool.insert(workers));
            Place::Pool
        }
    };
    Ok(Launched { host, management, place, body: Body::Local(ended, carrier) })
}

/// How an instance has gone.
pub(super) enum Ending {
    /// It ended when it was told to, or was killed for not doing so.
    Gone,
    /// Its process has failed.
    #[cfg_attr(not(target_os = "linux"), allow(dead_code))]
    Exited(ExitStatus),
    /// Its process has been killed, and is still there. The receiver hears when it has gone.
    #[cfg_attr(not(target_os = "linux"), allow(dead_code))]
    Dying(oneshot::Receiver<()>),
    /// Its thread is left behind.
    Stuck,
}

impl Launched {
    /// Ends the instance, and waits up to `limit` for it to go.
    pub(super) async fn end(self, limit: Duration) -> Ending {
        self.management.channel().close();
        self.host.channel().close();
        match self.body {
            Body::Local(ended, carrier) => {
                if timeout(limit, ended).await.is_err() {
                    return Ending::Stuck;
                }
                if let Some(carrier) = carrier {
                    carrier.release(limit).await;
                }
                Ending::Gone
            }
            #[cfg(target_os = "linux")]
            Body::Process(child) => super::process::end(child, limit).await,
        }
    }
}
