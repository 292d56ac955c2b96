//! An instance in a child process: how the agent starts it, and what that process does.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use futures_channel::oneshot;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};
use rustix::process::{self as os, DumpableBehavior, Signal};
use udi_channels::handshake::Hello;
use udi_channels::process::{Credentials, Options, is_child};
use udi_channels::runtime::{block_on, timeout};
use udi_channels::{Config, Error, Wait};

use super::hosting::{Ends, Host, HostCall, HostServer, MANAGEMENT, NAME};
use super::launch::{Body, Ending, Launched, Place};
use super::{Agent, Child, Failure, Hotplug, Instance, Registration};

const THIS_PROGRAM: &str = "/proc/self/exe";
/// By this a build of the first release knows that an agent has started it. Later ones look at the
/// hello, since a driver's own children would inherit a variable.
const MARK: &str = "UDI_AGENT_CHILD";
/// The pause between looks at something that gives no event.
const LOOK_AGAIN: Duration = Duration::from_millis(2);
/// How long a process may take to go after `SIGKILL`, before that is worth a report.
const TIME_TO_DIE: Duration = Duration::from_secs(1);
/// How long a driver may take to end once its agent has died.
const ORPHAN_LIMIT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct ProcessSettings {
    pub(super) command: Option<Box<dyn Fn() -> Command + Send + Sync>>,
    pub(super) options: Options,
}

/// This very program, even if its file has been replaced since it started.
fn this_program() -> Command {
    let mut arguments = std::env::args_os();
    let mut command = Command::new(THIS_PROGRAM);
    command.arg0(arguments.next().unwrap_or_default()).args(arguments);
    command
}

fn is_this_program(command: &Command) -> bool {
    let identity = |path: &Path| path.metadata().map(|file| (file.dev(), file.ino())).ok();
    identity(command.get_program().as_ref()).is_some_and(|file| Some(file) == identity(THIS_PROGRAM.as_ref()))
}

pub(super) async fn launch(
    agent: &Agent,
    driver: &Registration,
    path: &str,
    device: &Child,
) -> Result<Launched, Failure> {
    let mut command = agent.process.command.as_ref().map_or_else(this_program, |command| command());
    if !is_this_program(&command) {
        command.env(MARK, "1");
    }
    // In a group of its own, it is spared the terminal's Ctrl-C and can be shut down in order.
    command.process_group(0);
    let (host, child) = agent.process.options.clone().config(driver.config).spawn::<Host>(command).await?;
    let management = host.channel().spawn(MANAGEMENT)?;
    host.start(&driver.name, path, device.id, &device.attributes, &device.data).await?;
    Ok(Launched { host, management, place: Place::Process(child.id()), body: Body::Process(child) })
}

/// Waits up to `limit` for a child to exit, and then kills it.
pub(super) async fn end(mut child: udi_channels::process::Child, limit: Duration) -> Ending {
    if let Ok(exit) = timeout(limit, child.wait()).await {
        return exit.ok().filter(|status| !status.success()).map_or(Ending::Gone, Ending::Exited);
    }
    let _ = child.kill();
    if timeout(TIME_TO_DIE, child.wait()).await.is_ok() {
        return Ending::Gone;
    }
    // It is in the middle of I/O, or a debugger holds it. Dropping it blocks until that is over.
    let (reaping, reaped) = oneshot::channel();
    let _ = std::thread::Builder::new().name("udi-reaper".into()).spawn(move || drop((child, reaping)));
    Ending::Dying(reaped)
}

pub(super) fn serve_if_child(agent: &Agent) {
    if !is_child() || peek_at_hello(agent.timeout).is_none_or(|hello| hello.name != NAME.as_bytes()) {
        return;
    }
    // The parent hears of a failure through the channels, and reports it.
    std::process::exit(block_on(serve(agent)).is_err().into());
}

/// The hello that the parent sends as it starts this process. It stays in the socket.
fn peek_at_hello(limit: Duration) -> Option<Hello> {
    let start = Instant::now();
    let mut bytes = [0; Hello::MAX_LEN];
    while start.elapsed() < limit {
        let len = match recv(io::stdin(), &mut bytes, RecvFlags::PEEK | RecvFlags::DONTWAIT) {
            Err(Errno::AGAIN | Errno::INTR) => 0,
            Ok((0, _)) | Err(_) => return None,
            Ok((len, _)) => len,
        };
        if let Some(prefix) = bytes[..len].first_chunk()
            && let Some(hello) = bytes[..len].get(..Hello::len(prefix).ok()?)
        {
            return Hello::parse(hello).ok();
        }
        std::thread::sleep(LOOK_AGAIN);
    }
    None
}

/// Whoever started this process may run drivers in it, unless it gained privileges by starting, as
/// a setuid program does. The kernel marks such a process as not dumpable.
fn may_be_agent(parent: &Credentials) -> bool {
    let has_own_ids = os::getuid() == os::geteuid() && os::getgid() == os::getegid();
    parent.uid == 0 || has_own_ids && os::dumpable_behavior() == Ok(DumpableBehavior::Dumpable)
}

async fn serve(agent: &Agent) -> Result<(), Error> {
    end_with_agent(io::stdin().as_fd().try_clone_to_owned()?, agent.timeout)?;
    // The parent's smaller settings are the ones that count.
    let largest = Config::new().capacity(1 << 30).max_in_flight(1 << 16).wait(Wait::Sleep);
    let options = Options::new().config(largest).max_buffer(usize::MAX).max_buffered(usize::MAX);
    let mut host = options.max_channels(usize::MAX).allow(may_be_agent).parent::<HostServer>().await?;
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

/// Starts a thread that kills this process if it is still there after the agent has hung up. A
/// driver that is stuck would otherwise keep its device for good.
fn end_with_agent(socket: OwnedFd, limit: Duration) -> io::Result<()> {
    let parent = os::getppid();
    // The thread could do nothing in a process that is stopped. To a running one the signal means nothing.
    let _ = os::set_parent_process_death_signal(Some(Signal::CONT));
    let watch = move || {
        // With no flags, only a hang-up ends the wait.
        while poll(&mut [PollFd::new(&socket, PollFlags::empty())], None).is_err() {
            std::thread::sleep(LOOK_AGAIN);
        }
        // An agent that lives gives the driver its full time to end.
        let hung_up = Instant::now();
        std::thread::sleep(ORPHAN_LIMIT);
        while os::getppid() == parent && hung_up.elapsed() < limit {
            std::thread::sleep(ORPHAN_LIMIT);
        }
        let _ = os::kill_process(os::getpid(), Signal::KILL);
        // The first process of a PID namespace is spared that signal.
        std::process::abort()
    };
    std::thread::Builder::new().name("udi-watchdog".into()).spawn(watch).map(drop)
}
