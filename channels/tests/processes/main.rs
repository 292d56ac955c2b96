//! Channels between real processes. Each child is this test program, run again.

#![cfg(udi_linux)]
#![allow(missing_docs)]

mod allowance;
mod buffers;
mod death;
mod depot;
mod fork;
mod hostile;
mod limits;
mod mock;
mod namespaces;
mod peer;
mod sandbox;
mod services;
mod setup;
mod shortage;
mod soak;

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

/// Longer than anything should take, so that a hang fails its test.
const LONG: Duration = Duration::from_secs(60);

fn rerun(test: &str) -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.args(["--exact", test, "--include-ignored", "--nocapture"]).stdout(Stdio::null());
    command
}

/// Runs `test` in a process of its own, for tests that count or limit what a process has.
fn alone(test: impl FnOnce()) {
    if std::env::var_os("TEST_ALONE").is_some() {
        return test();
    }
    run_alone(rerun(std::thread::current().name().unwrap()));
}

fn run_alone(mut test: Command) {
    let output = test.env("TEST_ALONE", "1").stdout(Stdio::piped()).stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success() && String::from_utf8_lossy(&output.stdout).contains("1 passed"));
}

#[track_caller]
fn eventually(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < LONG, "the condition never came true");
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// This process's descriptors, shared mappings and threads.
fn resources() -> [usize; 3] {
    let count = |path| std::fs::read_dir(path).unwrap().count();
    [count("/proc/self/fd"), peer::mappings().len(), count("/proc/self/task")]
}

/// What the process has when it has no channel, once the library's reactors exist.
fn baseline() -> [usize; 3] {
    let threads = resources()[2];
    peer::start().0.inodes().wait().unwrap();
    eventually(|| resources()[2] == threads);
    resources()
}

/// A path in a new directory, which goes when this is dropped.
struct Scratch(PathBuf);

impl Scratch {
    fn new(name: &str) -> Self {
        let directory = std::env::temp_dir().join(format!("udi-test-{}-{name}", std::process::id()));
        std::fs::create_dir(&directory).unwrap();
        Self(directory.join("socket"))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(self.0.parent().unwrap());
    }
}

/// xorshift64*.
struct Random(u64);

impl Random {
    fn below(&mut self, bound: u64) -> u64 {
        self.0 ^= self.0 >> 12;
        self.0 ^= self.0 << 25;
        self.0 ^= self.0 >> 27;
        (self.0.wrapping_mul(0x2545_f491_4f6c_dd1d) >> 11) % bound
    }
}
