//! A driver as the application registers it.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use udi_channels::{Config, Wait};

use super::hosting::{self, Ends, Hosted};
use super::{Child, Driver, Failure, Instance};
use crate::management::Value;

/// Where a driver's instances run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Placement {
    /// Each on a thread of its own.
    #[default]
    Thread,
    /// On the parent's thread, where calls between the two go straight to the handler. If the parent
    /// is on the pool, on the pool; if it is in a child process, or there is none, on a new thread.
    Parent,
    /// On the agent's pool of threads.
    Pool,
    /// Each in a child process of its own. Linux only.
    #[cfg(target_os = "linux")]
    Process,
}

type Factory = Box<dyn Fn(&Instance, Ends, Wait) -> Result<Hosted, Failure> + Send + Sync>;

/// A driver, the devices that it is for, and how it is run.
#[must_use]
pub struct Registration {
    pub(super) name: String,
    /// The attributes that a child must have.
    pub(super) wanted: Child,
    pub(super) placement: Placement,
    pub(super) config: Config,
    pub(super) wait: Wait,
    pub(super) restarts: u32,
    pub(super) restart_decay: Duration,
    pub(super) heartbeat: Option<Duration>,
    factory: Factory,
}

impl Registration {
    /// Registers the driver that `make` builds, for each instance and each restart. In this process
    /// `make` runs on the agent's thread, so leave slow work to [`Driver::bind`].
    pub fn new<D: Driver>(name: &str, make: impl Fn(&Instance) -> Result<D, Failure> + Send + Sync + 'static) -> Self {
        let factory =
            Box::new(move |instance: &Instance, ends, wait| Ok(hosting::host(make(instance)?, instance, ends, wait)));
        Self {
            name: name.into(),
            wanted: Child::default(),
            placement: Placement::default(),
            config: Config::new(),
            wait: Wait::default(),
            restarts: 0,
            restart_decay: Duration::from_secs(60),
            heartbeat: None,
            factory,
        }
    }

    /// Asks for an attribute. A driver that asks for none can only be a root.
    pub fn matches<'a>(self, name: &str, value: impl Into<Value<'a>>) -> Self {
        Self { wanted: self.wanted.with(name, value), ..self }
    }

    /// Where its instances run.
    pub fn placement(self, placement: Placement) -> Self {
        Self { placement, ..self }
    }

    /// The settings of the channel to its parent. If only the parent is in a child process, the
    /// parent's are used.
    pub fn config(self, config: Config) -> Self {
        Self { config, ..self }
    }

    /// How its region waits for calls, on a thread or in a process of its own.
    pub fn wait(self, wait: Wait) -> Self {
        Self { wait, ..self }
    }

    /// How often each instance is started again after it fails: never, by default. Its children keep
    /// running and are bound anew. Once the limit is reached they are shut down.
    ///
    /// An instance that keeps failing within a second waits longer each time, up to 5 s.
    pub fn restarts(self, restarts: u32) -> Self {
        Self { restarts, ..self }
    }

    /// How long an instance must run for half of its restarts to count no longer: a minute.
    /// With `Duration::MAX` they always count.
    pub fn restart_decay(self, restart_decay: Duration) -> Self {
        Self { restart_decay, ..self }
    }

    /// Has the agent ping each instance, twice in `limit`, and fail one that leaves a ping
    /// unanswered for that long. It must be longer than the driver's slowest handler. A restart
    /// helps only a driver that has a process or a thread of its own.
    ///
    /// By default there are no pings, so that an idle tree sleeps and a pause is no fault.
    pub fn heartbeat(self, limit: Duration) -> Self {
        Self { heartbeat: Some(limit), ..self }
    }

    pub(super) fn fits(&self, child: &Child) -> bool {
        let wanted = &self.wanted.attributes;
        !wanted.is_empty() && wanted.iter().all(|wanted| child.attribute(wanted.name()) == Some(wanted.value()))
    }

    pub(super) fn build(&self, instance: &Instance, ends: Ends, wait: Wait) -> Result<Hosted, String> {
        let built = match catch_unwind(AssertUnwindSafe(|| (self.factory)(instance, ends, wait))) {
            Ok(built) => built.map_err(|failure| failure.to_string()),
            Err(panic) => {
                let message =
                    panic.downcast_ref::<&str>().copied().or(panic.downcast_ref::<String>().map(String::as_str));
                Err(format!("it panicked: {}", message.unwrap_or("no message")))
            }
        };
        // The factory may have spawned regions already.
        built.inspect_err(|_| instance.hotplug.end())
    }
}

impl fmt::Debug for Registration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, wanted, placement, .. } = self;
        f.debug_struct("Registration")
            .field("name", name)
            .field("matches", &wanted.attributes)
            .field("placement", placement)
            .finish_non_exhaustive()
    }
}
