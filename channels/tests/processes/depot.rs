//! A server of many clients, and the means to run it as an ordinary user under ordinary limits.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, setrlimit};
use udi_channels::process::{self, Options};
use udi_channels::runtime::block_on;
use udi_channels::{Buf, Context, Descriptor, End, Region, metalanguage};

use crate::{LONG, eventually, rerun};

#[metalanguage]
pub trait Depot {
    /// Gives the buffer back after `micros`, with every byte inverted.
    fn invert(buf: Buf, micros: u32) -> Buf;
    fn length(bytes: &[u8]) -> u64;
    fn make(len: u32) -> Buf;
    fn keep(buf: Buf);
    fn hold(file: Descriptor);
    fn swap(file: Descriptor) -> Descriptor;
    /// How many buffers and descriptors it has kept.
    fn kept() -> u64;
    /// Has the allocator give back what is free, so that what is resident is really held.
    /// Gives the KiB of its heap that are in use, where the C library tells.
    fn trim() -> u64;
    /// Serves the channel that was spawned under `index`.
    #[op(context)]
    fn open(index: u8);
}

#[derive(Default)]
pub struct Clerk {
    pub bufs: Vec<Buf>,
    pub files: Vec<Descriptor>,
}

impl DepotHandler for Clerk {
    fn invert(&mut self, mut buf: Buf, micros: u32) -> Buf {
        std::thread::sleep(Duration::from_micros(micros.into()));
        // Every 509th byte shows one that is out of place, and is quick enough without optimisation.
        buf.iter_mut().step_by(509).for_each(|byte| *byte = !*byte);
        buf
    }

    fn length(&mut self, bytes: &[u8]) -> u64 {
        bytes.len() as u64
    }

    fn make(&mut self, len: u32) -> Buf {
        pattern(len as usize, 0)
    }

    fn keep(&mut self, buf: Buf) {
        self.bufs.push(buf);
    }

    fn hold(&mut self, file: Descriptor) {
        self.files.push(file);
    }

    fn swap(&mut self, file: Descriptor) -> Descriptor {
        file
    }

    fn kept(&mut self) -> u64 {
        (self.bufs.len() + self.files.len()) as u64
    }

    #[allow(unsafe_code)]
    fn trim(&mut self) -> u64 {
        #[cfg(target_env = "gnu")]
        // SAFETY: they touch only memory that is free, and the allocator's own.
        return unsafe {
            libc::malloc_trim(0);
            let heap = libc::mallinfo2();
            (heap.uordblks + heap.hblkhd) as u64 / 1024
        };
        #[cfg(not(target_env = "gnu"))]
        0
    }

    fn open(&mut self, cx: &mut Context<Self, DepotServer>, index: u8) {
        if let Ok(end) = cx.channel().join::<DepotServer>(index) {
            cx.serve(end);
        }
    }
}

/// Bytes that depend on their place and on `seed`.
pub fn pattern(len: usize, seed: u64) -> Buf {
    let period: Vec<u8> = (0..251).map(|at| (at * 7 + seed) as u8).collect();
    let mut buf = Buf::zeroed(len);
    buf.chunks_mut(period.len()).for_each(|chunk| chunk.copy_from_slice(&period[..chunk.len()]));
    buf
}

/// What `invert` makes of a pattern.
pub fn inverted(len: usize, seed: u64) -> Buf {
    Clerk::default().invert(pattern(len, seed), 0)
}

pub fn set_limit(resource: Resource, current: u64) {
    setrlimit(resource, Rlimit { current: Some(current), ..getrlimit(resource) }).unwrap();
}

/// Runs `test` in a process of its own that may have `descriptors` open. If this one is root's,
/// that belongs to a user of its own, since some limits are shared by all of a user's processes.
pub fn as_ordinary_user(descriptors: u64, test: impl FnOnce()) {
    if std::env::var_os("TEST_ALONE").is_some() {
        set_limit(Resource::Nofile, descriptors);
        return test();
    }
    let name = std::thread::current().name().unwrap().to_owned();
    let mut command = rerun(&name);
    if rustix::process::geteuid().is_root() {
        let user = 40_000 + name.bytes().fold(0, |hash, byte| (hash * 31 + u32::from(byte)) % 20_000);
        command.uid(user).gid(user);
    }
    crate::run_alone(command);
}

/// A process that plays a part in a test. Dropping it kills it.
pub struct Actor(pub Child);

impl Actor {
    pub fn start(mut command: Command) -> Self {
        Self(command.stdin(Stdio::piped()).spawn().unwrap())
    }

    /// A server at `path`, which is listening once this returns.
    pub fn server(path: &Path, trust: Trust) -> Self {
        let mut command = rerun("depot::server");
        command.env("TEST_PATH", path).env("TEST_TRUST", format!("{trust:?}"));
        let server = Self::start(command);
        eventually(|| block_on(process::connect::<Depot>(path)).is_ok_and(|client| client.kept().wait().is_ok()));
        server
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    pub fn usage(&self) -> Usage {
        Usage::of(self.0.id())
    }
}

impl Drop for Actor {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trust {
    Trusted,
    Untrusted,
}

impl Trust {
    pub const BOTH: [Self; 2] = [Self::Trusted, Self::Untrusted];

    pub fn options(self) -> Options {
        if self == Self::Trusted { Options::new() } else { Options::new().untrusted() }
    }
}

/// What a process has.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub descriptors: usize,
    /// The mappings of memfds.
    pub mappings: usize,
    pub shared_kib: u64,
    pub private_kib: u64,
}

impl Usage {
    pub fn of(process: u32) -> Self {
        let read = |name| std::fs::read_to_string(format!("/proc/{process}/{name}")).unwrap();
        let status = read("status");
        let kib = |name| {
            let value = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
            value.trim().trim_end_matches(" kB").parse().unwrap()
        };
        Self {
            descriptors: std::fs::read_dir(format!("/proc/{process}/fd")).unwrap().count(),
            mappings: read("maps").lines().filter(|line| line.contains("/memfd:")).count(),
            shared_kib: kib("RssShmem:"),
            private_kib: kib("RssAnon:"),
        }
    }
}

/// Connects `count` clients at once.
pub fn connect_all(path: &Path, count: usize) -> Vec<End<Depot>> {
    let options = Options::new().handshake_timeout(LONG);
    block_on(futures::future::try_join_all((0..count).map(|_| options.connect(path)))).unwrap()
}

/// Two ends that meet as those of two processes do.
pub fn pair(options: Options) -> (End<Depot>, End<DepotServer>) {
    let (first, second) = std::os::unix::net::UnixStream::pair().unwrap();
    block_on(futures::future::try_join(process::adopt(first), options.adopt(second))).unwrap()
}

/// Ends this process when the test's does, which closes its standard input.
pub fn exit_with_the_test() {
    std::thread::spawn(|| {
        let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
        std::process::exit(0);
    });
}

#[test]
#[ignore = "the entry point of a server"]
fn server() {
    let Some(path) = std::env::var_os("TEST_PATH") else { return };
    exit_with_the_test();
    let trust = if std::env::var("TEST_TRUST").unwrap() == "Trusted" { Trust::Trusted } else { Trust::Untrusted };
    let mut listener = trust.options().handshake_timeout(LONG).listen::<DepotServer>(path).unwrap();
    let region = Region::new(Clerk::default()).keep_alive().spawn();
    loop {
        // A client that is killed in its handshake is an error here.
        match block_on(listener.accept()) {
            Ok(end) => region.local().serve(end),
            Err(error) if error.is_disconnect() => {}
            Err(error) => eprintln!("a client was refused: {error}"),
        }
    }
}

#[test]
#[ignore = "the entry point of clients that ask for buffers, and are stopped before those come"]
fn sleepers() {
    let Some(path) = std::env::var_os("TEST_PATH") else { return };
    exit_with_the_test();
    let clients = connect_all(path.as_ref(), 17);
    // The server is busy with this until the process has stopped.
    let _busy = clients[0].invert(Buf::new(), 500_000);
    let _calls: Vec<_> = clients.iter().flat_map(|client| (0..100).map(|_| client.make(200_000))).collect();
    kill_process(rustix::process::getpid(), Signal::STOP).unwrap();
    std::thread::sleep(LONG);
}
