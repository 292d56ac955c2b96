//! Puts an instance in its place, and takes it away again.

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
    body: Body,
}

enum Body {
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
        (Placement::Process, _) => return in_process(agent, driver, path, device).await,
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

impl Launched {
    /// Ends the instance, and waits up to `limit` for it to go. Says whether it has.
    pub(super) async fn end(self, limit: Duration) -> bool {
        self.management.channel().close();
        self.host.channel().close();
        match self.body {
            Body::Local(ended, carrier) => {
                let has_ended = timeout(limit, ended).await.is_ok();
                if let (true, Some(carrier)) = (has_ended, carrier) {
                    carrier.release(limit).await;
                }
                has_ended
            }
            // Dropping the child kills it.
            #[cfg(target_os = "linux")]
            Body::Process(mut child) => {
                let _ = timeout(limit, child.wait()).await;
                true
            }
        }
    }
}

#[cfg(target_os = "linux")]
pub(super) use process::{ProcessSettings, in_process, serve_if_child};

#[cfg(target_os = "linux")]
mod process {
    use std::os::unix::process::CommandExt;
    use std::process::Command;

    use udi_channels::Error;
    use udi_channels::process::{Options, is_child};
    use udi_channels::runtime::block_on;

    use super::{Agent, Body, Child, Ends, Host, Hotplug, Instance, Launched, Place, Registration};
    use crate::agent::Failure;
    use crate::agent::hosting::{HostCall, HostServer, MANAGEMENT};

    /// Tells an agent's children from those that the application starts itself.
    const MARK: &str = "UDI_AGENT_CHILD";

    #[derive(Default)]
    pub(in crate::agent) struct ProcessSettings {
        pub(in crate::agent) command: Option<Box<dyn Fn() -> Command + Send + Sync>>,
        pub(in crate::agent) options: Options,
    }

    /// This very program, even if its file has been replaced since it started.
    fn this_program() -> Command {
        let (mut command, mut arguments) = (Command::new("/proc/self/exe"), std::env::args_os());
        command.arg0(arguments.next().unwrap_or_default()).args(arguments);
        command
    }

    pub(in crate::agent) async fn in_process(
        agent: &Agent,
        driver: &Registration,
        path: &str,
        device: &Child,
    ) -> Result<Launched, String> {
        let mut command = agent.process.command.as_ref().map_or_else(this_program, |command| command());
        // In a group of its own, it is spared the terminal's Ctrl-C and can be shut down in order.
        command.env(MARK, "1").process_group(0);
        let start = async {
            let (host, child) = agent.process.options.clone().config(driver.config).spawn::<Host>(command).await?;
            let management = host.channel().spawn(MANAGEMENT)?;
            host.start(&driver.name, path, device.id, &device.attributes, &device.data).await?;
            Ok::<_, Failure>(Launched {
                host,
                management,
                place: Place::Process(child.id()),
                body: Body::Process(child),
            })
        };
        start.await.map_err(|failure| failure.to_string())
    }

    pub(in crate::agent) fn serve_if_child(agent: &Agent) {
        if std::env::var_os(MARK).is_none() || !is_child() {
            return;
        }
        // The parent hears of a failure through the channels, and reports it.
        std::process::exit(block_on(serve(agent)).is_err().into());
    }

    async fn serve(agent: &Agent) -> Result<(), Error> {
        // The parent's smaller settings are the ones that count.
        let largest =
            udi_channels::Config::new().capacity(1 << 30).max_in_flight(1 << 16).wait(udi_channels::Wait::Sleep);
        let mut host = Options::new().config(largest).max_buffer(usize::MAX).parent::<HostServer>().await?;
        let started = host.recv(|call| match call {
            HostCall::Start { driver, path, id, attributes, data, reply } => {
                let device = Child { id, attributes: attributes.into(), data: data.into(), mistake: None };
                Some((agent.named(driver), Instance { path: path.into(), device, hotplug: Hotplug::default() }, reply))
            }
            _ => None,
        });
        let (driver, instance, reply) =
            started.await?.ok_or(Error::Protocol("the agent did not begin by starting a driver"))?;
        let management = host.channel().join(MANAGEMENT)?;
        let driver = driver.ok_or("the child process has not registered it".to_owned());
        let built = driver.and_then(|driver| driver.build(&instance, Ends(host, management), driver.wait));
        reply.send(built.as_ref().map(drop).map_err(String::clone));
        built.map_err(|_| Error::Closed)?.await
    }
}
