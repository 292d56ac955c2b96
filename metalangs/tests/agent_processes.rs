//! Drivers in child processes, as the system and its operator treat them.
#![cfg(target_os = "linux")]

mod agent_support;

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use agent_support::{PATIENCE, Trouble, World, eventually};
use rustix::process::{Pid, Signal, geteuid, kill_process};
use udi_channels::process::Options;
use udi_channels::runtime::block_on;
use udi_metalangs::agent::{Agent, Placement, Registration};

fn agent(world: &Arc<World>, disk: impl FnOnce(Registration) -> Registration) -> Agent {
    let disk = disk(world.driver("disk", &["fs"]).placement(Placement::Process));
    world.agent([world.driver("bus", &["disk"]), disk, world.driver("fs", &[])])
}

fn disk_pid(world: &World) -> u32 {
    world.parent_of("fs").pid().wait_timeout(PATIENCE).unwrap()
}

fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

fn has_ended(pid: u32) -> bool {
    std::fs::read_to_string(format!("/proc/{pid}/stat")).map_or(true, |stat| stat.contains(") Z "))
}

/// Runs one test of this program.
fn run_again(test: &str) -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.args(["--exact", test, "--nocapture"]).stdout(Stdio::null());
    command
}

#[test]
fn the_signal_that_killed_a_driver_is_named() {
    let world = Arc::<World>::default();
    let _tree = agent(&world, |disk| disk.restarts(1)).start("bus").unwrap();
    signal(disk_pid(&world), Signal::USR1);
    eventually("it is restarted", || world.count("fs bound") == 2);
    assert!(matches!(&world.faults()[..], [fault] if fault.contains("SIGUSR1")), "{:?}", world.faults());
}

#[test]
fn a_pause_is_no_fault() {
    let world = Arc::<World>::default();
    let tree = agent(&world, |disk| disk).timeout(Duration::from_secs(2)).start("bus").unwrap();
    let pid = disk_pid(&world);
    signal(pid, Signal::STOP);
    std::thread::sleep(Duration::from_secs(3));
    signal(pid, Signal::CONT);
    assert_eq!(disk_pid(&world), pid);
    tree.shutdown().unwrap();
}

#[test]
fn a_heartbeat_restarts_a_driver_that_is_stopped() {
    let world = Arc::<World>::default();
    let _tree = agent(&world, |disk| disk.restarts(1).heartbeat(Duration::from_secs(1))).start("bus").unwrap();
    let pid = disk_pid(&world);
    signal(pid, Signal::STOP);
    eventually("it is restarted", || world.count("fs bound") == 2);
    assert!(has_ended(pid) && disk_pid(&world) != pid);
    assert_eq!(world.faults(), ["driver bus/disk.0: hangs: it gave no sign of life within 1s"]);
}

/// A process that is traced cannot be reaped before its tracer has let go, as one in the middle of I/O cannot.
#[test]
#[allow(unsafe_code)]
fn a_driver_that_is_slow_to_die_is_reported_and_then_restarted() {
    const TEST: &str = "a_driver_that_is_slow_to_die_is_reported_and_then_restarted";
    if let Ok(pid) = std::env::var("PID_TO_TRACE") {
        // SAFETY: it takes no pointers.
        let refusal = unsafe { libc::ptrace(libc::PTRACE_ATTACH, pid.parse::<i32>().unwrap(), 0usize, 0usize) };
        println!("\ntracing {}", refusal == 0);
        return std::thread::sleep(PATIENCE);
    }
    let world = Arc::<World>::default();
    let _tree = agent(&world, |disk| disk.restarts(1).heartbeat(Duration::from_secs(1))).start("bus").unwrap();
    let pid = disk_pid(&world);
    signal(pid, Signal::STOP);
    // Any sooner, the tracer would get the signal in its place.
    eventually("it has stopped", || std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap().contains(") T "));
    let mut tracer = run_again(TEST).env("PID_TO_TRACE", pid.to_string()).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(tracer.stdout.take().unwrap()).lines().map(Result::unwrap);
    // Some systems forbid tracing.
    let is_traced = lines.find(|line| line.starts_with("tracing")).unwrap() == "tracing true";
    if is_traced {
        eventually("it is reported", || !world.faults().is_empty());
        std::thread::sleep(Duration::from_millis(200));
        assert!(world.faults()[0].contains("has yet to end") && world.count("fs bound") == 1);
    }
    tracer.kill().unwrap();
    tracer.wait().unwrap();
    eventually("it is restarted", || !is_traced || world.count("fs bound") == 2);
}

#[test]
fn a_shutdown_blames_the_driver_that_is_stopped() {
    let world = Arc::<World>::default();
    world.trouble("fs unbind", Trouble::CallParent);
    let tree = agent(&world, |disk| disk).timeout(Duration::from_secs(5)).start("bus").unwrap();
    signal(disk_pid(&world), Signal::STOP);
    assert_eq!(tree.shutdown().unwrap_err().path, "bus/disk.0");
    assert_eq!((world.faults().len(), world.count("fs cleanup")), (1, 1), "{:?}", world.faults());
}

#[test]
fn a_driver_runs_as_another_user() {
    const NOBODY: u32 = 65534;
    let world = Arc::<World>::default();
    let as_nobody = || {
        let mut command = run_again("a_driver_runs_as_another_user");
        command.uid(NOBODY).gid(NOBODY);
        command
    };
    let agent = agent(&world, |disk| disk).child_command(as_nobody);
    let agent = agent.process_options(Options::new().allow(|peer| peer.uid == NOBODY));
    agent.serve_if_child();
    if !geteuid().is_root() {
        return eprintln!("skipped: only root can change users");
    }
    let tree = agent.start("bus").unwrap();
    assert_eq!(world.faults(), [""; 0]);
    let status = std::fs::read_to_string(format!("/proc/{}/status", disk_pid(&world))).unwrap();
    assert!(status.contains(&format!("Uid:\t{NOBODY}")));
    tree.shutdown().unwrap();
}

#[test]
fn a_driver_has_children_of_its_own() {
    const TEST: &str = "a_driver_has_children_of_its_own";
    let world = Arc::<World>::default();
    let helped = Registration::new("helped", |_| {
        let (helper, _child) = block_on(udi_channels::process::spawn::<agent_support::Upward>(run_again(TEST)))?;
        let is_marked = helper.pid().wait_timeout(PATIENCE)? != 0;
        if is_marked { Err("its child has the agent's mark".into()) } else { Ok(Idle) }
    });
    let agent = world.agent([helped.placement(Placement::Process)]);
    agent.serve_if_child();
    if udi_channels::process::is_child() {
        let mut end = block_on(udi_channels::process::parent::<agent_support::UpwardServer>()).unwrap();
        let is_marked = std::env::var_os("UDI_AGENT_CHILD").is_some();
        let answer = end.recv(|call| match call {
            agent_support::UpwardCall::Pid { reply } => reply.send(is_marked.into()),
            _ => unreachable!(),
        });
        return block_on(answer).unwrap();
    }
    agent.start("helped").unwrap().shutdown().unwrap();
}

struct Idle;

impl udi_metalangs::agent::Driver for Idle {}

#[test]
fn a_stuck_driver_does_not_outlive_its_agent() {
    const ROLE: &str = "AGENT_TO_KILL";
    if std::env::var_os(ROLE).is_some() {
        let world = Arc::<World>::default();
        let _gate = world.gate.lock().unwrap();
        world.trouble("disk bounce", Trouble::Block);
        let _tree = agent(&world, |disk| disk).start("bus").unwrap();
        let pid = disk_pid(&world);
        let _ = world.parent_of("fs").bounce(Default::default()).wait_timeout(Duration::from_millis(200));
        println!("\npid {pid}");
        return std::thread::sleep(PATIENCE);
    }
    for is_stopped in [false, true] {
        let mut command = run_again("a_stuck_driver_does_not_outlive_its_agent");
        // The system sends SIGHUP to some stopped processes that lose their parent, and that is not relied on.
        // SAFETY: `signal` may be called between fork and exec.
        #[allow(unsafe_code)]
        let command = unsafe {
            command.pre_exec(|| {
                libc::signal(libc::SIGHUP, libc::SIG_IGN);
                Ok(())
            })
        };
        let mut agent = command.env(ROLE, "1").stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(agent.stdout.take().unwrap()).lines();
        let pid = lines.find_map(|line| line.unwrap().strip_prefix("pid ")?.parse().ok()).unwrap();
        if is_stopped {
            signal(pid, Signal::STOP);
        }
        agent.kill().unwrap();
        agent.wait().unwrap();
        eventually("the driver has ended", || has_ended(pid));
    }
}
