//! The management agent: it starts a root driver, and builds and keeps the tree that grows from it.
//!
//! A driver reports its children with attributes. The agent starts the registered driver that
//! matches the most of them, joins the two with a channel, and does the same for its children.
//! Where each driver runs is part of its [`Registration`], not of its code.
//!
//! ```
#![doc = include_str!("../../examples/agent.rs")]
//! ```

mod bindings;
mod driver;
mod hosting;
mod hotplug;
mod launch;
#[cfg(target_os = "linux")]
mod process;
mod registration;
mod report;
mod supervisor;
mod tree;

use std::sync::Arc;
use std::time::Duration;

pub use driver::{Child, Driver, Failure, Instance};
pub use hotplug::Hotplug;
pub use registration::{Placement, Registration};
pub use report::{ChannelReport, Event, Fault, Node, State};
pub use tree::Tree;

type Observer = Arc<dyn Fn(&Event) + Send + Sync>;

/// The drivers that an application has, and how to run them.
#[must_use]
pub struct Agent {
    drivers: Vec<Arc<Registration>>,
    timeout: Duration,
    pool_threads: usize,
    observer: Option<Observer>,
    #[cfg(target_os = "linux")]
    process: process::ProcessSettings,
}

impl Agent {
    /// An agent with no drivers.
    pub fn new() -> Self {
        Self {
            drivers: Vec::new(),
            timeout: Duration::from_secs(10),
            pool_threads: std::thread::available_parallelism().map_or(1, usize::from),
            observer: None,
            #[cfg(target_os = "linux")]
            process: process::ProcessSettings::default(),
        }
    }

    /// Adds a driver. Among equal matches, the first one added wins.
    pub fn register(mut self, driver: Registration) -> Self {
        self.drivers.push(Arc::new(driver));
        self
    }

    /// How long a driver may take over one step, such as binding, before it counts as dead: 10 s.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// The threads for [`Placement::Pool`]: one for each processor. They start when first needed.
    pub fn pool_threads(self, pool_threads: usize) -> Self {
        Self { pool_threads, ..self }
    }

    /// Has `observer` told of each event. It runs on the agent's thread, so it must not wait for the tree.
    pub fn on_event(self, observer: impl Fn(&Event) + Send + Sync + 'static) -> Self {
        Self { observer: Some(Arc::new(observer)), ..self }
    }

    /// The command for [`Placement::Process`]. By default it is this program with the same arguments.
    /// It must register the same drivers, and call [`serve_if_child`](Self::serve_if_child).
    #[cfg(target_os = "linux")]
    pub fn child_command(mut self, command: impl Fn() -> std::process::Command + Send + Sync + 'static) -> Self {
        self.process.command = Some(Box::new(command));
        self
    }

    /// The limits and trust of the channels to child processes. To run them as another user, allow
    /// that user here.
    #[cfg(target_os = "linux")]
    pub fn process_options(mut self, options: udi_channels::process::Options) -> Self {
        self.process.options = options;
        self
    }

    /// In a process that an agent has started for a driver, runs that driver and exits. Anywhere
    /// else it returns at once.
    ///
    /// [`start`](Self::start) does this too. Call it earlier if `main` does things first that a
    /// child must not, such as binding a socket.
    pub fn serve_if_child(&self) {
        #[cfg(target_os = "linux")]
        process::serve_if_child(self);
    }

    /// Starts the driver named `root` on a thread of the agent's, and blocks until the tree below it
    /// has settled. A driver further down that fails shows in the tree and in the events.
    ///
    /// # Errors
    /// A registration is invalid, there is no such driver, or the root itself fails.
    pub fn start(self, root: &str) -> Result<Tree, Fault> {
        self.serve_if_child();
        Tree::grow(self, root)
    }

    fn named(&self, name: &str) -> Option<&Arc<Registration>> {
        self.drivers.iter().find(|driver| driver.name == name)
    }

    /// The driver that asks for the most attributes, all of which the child has.
    fn best_for(&self, child: &Child) -> Option<&Arc<Registration>> {
        let candidates = self.drivers.iter().filter(|driver| driver.fits(child));
        candidates.rev().max_by_key(|driver| driver.wanted.attributes.len())
    }
}

impl Default for Agent {
    fn default() -> Self {
        Self::new()
    }
}

impl std::fmt::Debug for Agent {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Agent").field("drivers", &self.drivers).finish_non_exhaustive()
    }
}

fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
