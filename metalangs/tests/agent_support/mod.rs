//! One driver that can stand anywhere in a tree, log what the agent asks of it, and misbehave.
#![allow(dead_code, reason = "each test binary uses a part")]

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::thread::ThreadId;
use std::time::Duration;

use udi_channels::{Buf, Context, Local, LooseEnd, Pool, Region, Sender, Status, metalanguage};
use udi_metalangs::agent::{Agent, Child, Driver, Event, Failure, Hotplug, Node, Placement, Registration, State, Tree};
use udi_metalangs::management::{MgmtOp, ResourceLevel};

/// How long anything may take before it counts as hung.
pub const PATIENCE: Duration = Duration::from_secs(30);

#[metalanguage]
pub trait Upward {
    fn pid() -> u32;
    fn bounce(buf: Buf) -> Buf;
    fn crash() -> ();
    #[op(context)]
    fn hang_up() -> ();
}

/// What a driver does, in place of one step's work.
#[derive(Clone, Copy)]
pub enum Trouble {
    Refuse,
    Panic,
    /// Awaits for ever.
    Hang,
    /// Holds its thread while the world's gate is locked.
    Block,
    /// Serves the child in a region of its own.
    Delegate,
    /// Waits for an answer from the parent.
    CallParent,
    /// Reports its own failure, and awaits for ever if it can.
    Fail,
    CloseChannel,
    DropChannel,
}

/// The latest instance of a driver in this process.
#[derive(Clone)]
pub struct Seen {
    pub hotplug: Hotplug,
    pub thread: Option<ThreadId>,
    pub parent: Option<Sender<Upward>>,
}

/// What a test shares with its drivers. Steps are named as in `disk bind`.
#[derive(Default)]
pub struct World {
    log: Mutex<Vec<String>>,
    troubles: Mutex<HashMap<String, Trouble>>,
    seen: Mutex<HashMap<String, Seen>>,
    faults: Mutex<Vec<String>>,
    pub gate: Mutex<()>,
    /// If set, each bound driver keeps bouncing these buffers off its parent.
    pub traffic: Option<Pool>,
}

impl World {
    pub fn with_traffic(pool: Pool) -> Arc<Self> {
        Arc::new(Self { traffic: Some(pool), ..Self::default() })
    }

    /// A driver for the class of its own name, with children of the given classes.
    pub fn driver(self: &Arc<Self>, name: &str, children: &[&str]) -> Registration {
        self.reporting(name, (0..).zip(children).map(|(id, class)| device(id, class)).collect()).matches("class", name)
    }

    pub fn reporting(self: &Arc<Self>, name: &str, children: Vec<Child>) -> Registration {
        let (world, own) = (self.clone(), name.to_owned());
        Registration::new(name, move |instance| {
            let seen = Seen { hotplug: instance.hotplug(), thread: None, parent: None };
            world.seen.lock().unwrap().insert(own.clone(), seen);
            let probe = Probe { world: world.clone(), name: own.clone(), children: children.clone() };
            if matches!(probe.step("new"), Some(Trouble::Refuse)) {
                Err("it was told to refuse".into())
            } else {
                Ok(probe)
            }
        })
    }

    /// An agent whose child processes run the calling test again, up to its `start`.
    pub fn agent(self: &Arc<Self>, drivers: impl IntoIterator<Item = Registration>) -> Agent {
        let world = self.clone();
        let agent = drivers.into_iter().fold(Agent::new().timeout(PATIENCE), Agent::register).on_event(move |event| {
            if let Event::Failed { fault, .. } = event {
                world.faults.lock().unwrap().push(fault.to_string());
            }
        });
        #[cfg(target_os = "linux")]
        let agent = {
            let test = std::thread::current().name().unwrap().to_owned();
            agent.child_command(move || {
                let mut command = std::process::Command::new(std::env::current_exe().unwrap());
                command.args(["--exact", &test]).stdout(std::process::Stdio::null());
                command
            })
        };
        agent
    }

    pub fn trouble(&self, step: &str, trouble: Trouble) {
        self.troubles.lock().unwrap().insert(step.into(), trouble);
    }

    pub fn calm(&self) {
        self.troubles.lock().unwrap().clear();
    }

    /// The steps since the last call.
    pub fn steps(&self) -> Vec<String> {
        std::mem::take(&mut self.log.lock().unwrap())
    }

    pub fn count(&self, step: &str) -> usize {
        self.log.lock().unwrap().iter().filter(|done| *done == step).count()
    }

    pub fn faults(&self) -> Vec<String> {
        self.faults.lock().unwrap().clone()
    }

    pub fn seen(&self, driver: &str) -> Seen {
        self.seen.lock().unwrap()[driver].clone()
    }

    /// Calls a driver's parent through the driver's own channel.
    pub fn parent_of(&self, driver: &str) -> Sender<Upward> {
        self.seen(driver).parent.unwrap()
    }

    pub fn take_parent_of(&self, driver: &str) -> Sender<Upward> {
        self.seen.lock().unwrap().get_mut(driver).unwrap().parent.take().unwrap()
    }
}

pub fn device(id: u32, class: &str) -> Child {
    Child::new(id).with("class", class)
}

pub fn placements() -> Vec<Placement> {
    vec![
        Placement::Thread,
        Placement::Parent,
        Placement::Pool,
        #[cfg(target_os = "linux")]
        Placement::Process,
    ]
}

pub fn is_running(root: &Node, driver: &str) -> bool {
    root.find(driver).is_some_and(|node| node.state == State::Running)
}

#[track_caller]
pub fn settle(tree: &Tree, holds: impl FnMut(&Node) -> bool) {
    assert!(tree.wait_until(PATIENCE, holds), "the tree stayed as\n{tree}");
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = std::time::Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_micros(200));
    }
}

struct Probe {
    world: Arc<World>,
    name: String,
    children: Vec<Child>,
}

impl Probe {
    /// Logs a step. Gives the trouble that its caller has to make.
    fn step(&self, step: &str) -> Option<Trouble> {
        let step = format!("{} {step}", self.name);
        let trouble = self.world.troubles.lock().unwrap().get(&step).copied();
        self.world.log.lock().unwrap().push(step);
        match trouble? {
            Trouble::Panic => panic!("it was told to panic"),
            Trouble::Block => drop(self.world.gate.lock()),
            Trouble::Fail => {
                self.world.seen(&self.name).hotplug.fail("it was told to fail");
                return Some(Trouble::Fail);
            }
            other => return Some(other),
        }
        None
    }

    async fn slow_step(this: &Local<Self>, step: &str) -> Result<(), Status> {
        match this.with(|probe| probe.step(step)) {
            Some(Trouble::Fail) if step == "cleanup" => Ok(()),
            Some(Trouble::Hang | Trouble::Fail) => std::future::pending().await,
            Some(Trouble::CallParent) => {
                let _ = this.with(|probe| probe.world.parent_of(&probe.name)).pid().await;
                Ok(())
            }
            Some(_) => Err(Status::BUSY),
            None => Ok(()),
        }
    }

    fn show(&self, change: impl FnOnce(&mut Seen)) {
        change(self.world.seen.lock().unwrap().get_mut(&self.name).unwrap());
    }
}

impl Driver for Probe {
    fn usage(&mut self, _: ResourceLevel) {
        self.show(|seen| seen.thread = Some(std::thread::current().id()));
        self.step("usage");
    }

    async fn bind(this: Local<Self>, parent: LooseEnd) -> Result<(), Failure> {
        Self::slow_step(&this, "bind").await?;
        let parent = parent.typed::<Upward>()?.sender();
        parent.pid().await?;
        this.with(|probe| probe.show(|seen| seen.parent = Some(parent.clone())));
        if let Some(pool) = this.with(|probe| probe.world.traffic.clone()) {
            this.spawn(async move {
                while let Ok(buf) = pool.take(64).await
                    && parent.bounce(buf).await.is_ok()
                {}
            });
        }
        this.with(|probe| match probe.step("bound") {
            Some(Trouble::CloseChannel) => probe.world.parent_of(&probe.name).as_ref().close(),
            Some(Trouble::DropChannel) => probe.show(|seen| seen.parent = None),
            _ => {}
        });
        Ok(())
    }

    fn enumerate(&mut self, index: usize) -> Option<Child> {
        self.children.get(index).cloned().inspect(|_| _ = self.step(&format!("enumerate {index}")))
    }

    fn attach(&mut self, this: &Local<Self>, child_id: u32, child: LooseEnd) -> Result<(), Failure> {
        let child = child.typed::<UpwardServer>()?;
        match self.step(&format!("attach {child_id}")) {
            None => this.serve(child),
            Some(Trouble::Delegate) => {
                let deputy = Probe { world: self.world.clone(), name: "deputy".into(), children: Vec::new() };
                Region::new(deputy).serve(child).spawn();
            }
            Some(_) => return Err("it was told to refuse".into()),
        }
        Ok(())
    }

    async fn manage(this: Local<Self>, op: MgmtOp) -> Result<(), Status> {
        Self::slow_step(&this, &format!("{op:?}")).await
    }

    fn release(&mut self, child_id: u32) {
        self.step(&format!("release {child_id}"));
    }

    async fn unbind(this: Local<Self>) {
        let _ = Self::slow_step(&this, "unbind").await;
    }

    async fn cleanup(this: Local<Self>) {
        let _ = Self::slow_step(&this, "cleanup").await;
    }
}

impl UpwardHandler for Probe {
    fn pid(&mut self) -> u32 {
        // Most tests compare the log, and are not about this.
        if self.world.troubles.lock().unwrap().contains_key(&format!("{} pid", self.name)) {
            self.step("pid");
        }
        std::process::id()
    }

    fn bounce(&mut self, buf: Buf) -> Buf {
        if buf.is_empty() {
            self.step("bounce");
        }
        buf
    }

    fn hang_up(&mut self, cx: &mut Context<Self, UpwardServer>) {
        cx.channel().close();
    }

    fn crash(&mut self) {
        panic!("it was told to crash");
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        self.world.log.lock().unwrap().push(format!("{} drop", self.name));
    }
}
