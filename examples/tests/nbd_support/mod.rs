//! The `nbd` program as a child process, and a small client for it.
#![allow(dead_code, reason = "each test binary uses a part")]

pub mod client;

use std::io::{BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

/// How long anything may take before it counts as hung.
pub const PATIENCE: Duration = Duration::from_secs(30);

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

pub fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}

/// A directory that goes when it is dropped.
pub struct Scratch(pub PathBuf);

impl Scratch {
    pub fn new() -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let path = std::env::temp_dir().join(format!("nbd-{}-{}", std::process::id(), COUNT.fetch_add(1, Relaxed)));
        std::fs::create_dir_all(&path).unwrap();
        Self(path)
    }

    pub fn socket(&self) -> PathBuf {
        self.0.join("socket")
    }

    /// `setup` is a line for the shell that becomes the server.
    fn command(&self, setup: &str, arguments: &str) -> Command {
        let mut command = Command::new("sh");
        command.args(["-c", &format!("{setup} && exec \"$@\""), "sh", env!("CARGO_BIN_EXE_nbd")]);
        command.current_dir(&self.0).args(["--socket", "socket"]).args(arguments.split_whitespace());
        command
    }

    /// What the latest server has printed on standard error.
    pub fn warnings(&self) -> String {
        std::fs::read_to_string(self.0.join("warnings")).unwrap()
    }

    pub fn serve(&self, arguments: &str) -> Server {
        self.serve_after("true", arguments)
    }

    pub fn serve_after(&self, setup: &str, arguments: &str) -> Server {
        let warnings = std::fs::File::create(self.0.join("warnings")).unwrap();
        let mut process = self.command(setup, arguments).stdout(Stdio::piped()).stderr(warnings).spawn().unwrap();
        let (output, (sender, lines)) = (BufReader::new(process.stdout.take().unwrap()), mpsc::channel());
        std::thread::spawn(move || output.lines().map_while(Result::ok).try_for_each(|line| sender.send(line)));
        let mut server = Server { process, lines, disk: None };
        if arguments.contains("--isolate") {
            server.await_disk();
        }
        assert_eq!(server.line(), "listening on socket");
        server
    }

    /// The message of a server that must fail to start.
    pub fn refusal(&self, arguments: &str) -> String {
        let mut process = self.command("true", arguments).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let errors = process.stderr.take().unwrap();
        let code = Server { process, lines: mpsc::channel().1, disk: None }.exit().code();
        assert!(matches!(code, Some(1 | 2)), "{arguments}: {code:?}");
        std::io::read_to_string(errors).unwrap()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.0);
    }
}

/// Dropping it kills the process.
pub struct Server {
    process: Child,
    lines: mpsc::Receiver<String>,
    /// The disk driver's latest process.
    pub disk: Option<u32>,
}

impl Server {
    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    pub fn line(&self) -> String {
        self.lines.recv_timeout(PATIENCE).unwrap()
    }

    pub fn await_disk(&mut self) {
        self.disk = Some(self.line().strip_prefix("disk driver pid ").unwrap().parse().unwrap());
    }

    /// Kills the disk driver, and waits for the next to start.
    pub fn kill_disk(&mut self) {
        signal(self.disk.unwrap(), Signal::KILL);
        self.await_disk();
    }

    pub fn exit(&mut self) -> ExitStatus {
        eventually("the server exits", || self.process.try_wait().unwrap().is_some());
        self.process.wait().unwrap()
    }

    pub fn descriptors(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/fd", self.pid())).unwrap().count()
    }

    /// The bytes that are committed in its memfds.
    pub fn shared_memory(&self) -> u64 {
        let links = std::fs::read_dir(format!("/proc/{}/fd", self.pid())).unwrap().flatten().map(|fd| fd.path());
        let memfds = links.filter(|link| link.read_link().is_ok_and(|to| to.to_string_lossy().contains("memfd")));
        memfds.filter_map(|link| Some(link.metadata().ok()?.blocks() * 512)).sum()
    }

    /// The scheduler's counts for each thread. Any time on a processor changes them.
    pub fn activity(&self) -> Vec<String> {
        let tasks = |pid| std::fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
        let status = |task: std::fs::DirEntry| std::fs::read_to_string(task.path().join("status")).unwrap_or_default();
        let statuses: String = [self.pid()].into_iter().chain(self.disk).flat_map(tasks).map(status).collect();
        statuses.lines().filter(|line| line.contains("ctxt") || line.starts_with("State:")).map(Into::into).collect()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// Whether a process has ended, reaped or not.
pub fn has_ended(pid: u32) -> bool {
    std::fs::read_to_string(Path::new("/proc").join(format!("{pid}/stat"))).map_or(true, |stat| stat.contains(") Z "))
}

/// The size of each stack's disk.
pub const SIZE: u64 = 64 << 20;

/// Bytes that differ with the seed and, to a period of 4,099, with their place.
pub fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let step = |state: &u64| Some(state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
    let period: Vec<u8> = std::iter::successors(Some(seed), step).skip(2).take(4099).map(|n| (n >> 56) as u8).collect();
    let mut bytes = period.repeat(len.div_ceil(period.len()));
    bytes.truncate(len);
    bytes
}

pub fn with_image() -> Scratch {
    let scratch = Scratch::new();
    std::fs::File::create(scratch.0.join("image")).unwrap().set_len(SIZE).unwrap();
    scratch
}

pub fn on_every_stack(test: impl Fn(&Scratch, Server)) {
    for arguments in ["--size 64M", "--size 64M --isolate", "--file image", "--file image --isolate"] {
        println!("nbd {arguments}");
        let scratch = with_image();
        test(&scratch, scratch.serve(arguments));
    }
}
