//! What the network stack says when it cannot start. `.ci/net` tests it at work.
#![cfg(target_os = "linux")]

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Duration;

const NOBODY: u32 = 65534;

/// Runs the program without privilege, and gives its exit code and message.
fn refusal(tap: &str, address: &str) -> (Option<i32>, String) {
    // Through a descriptor, since another user may have no way into the build directory.
    let program = File::open(env!("CARGO_BIN_EXE_net")).unwrap();
    let mut command = Command::new(format!("/proc/self/fd/{}", program.as_raw_fd()));
    if rustix::process::geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    let mut child = command.args(["--tap", tap, "--address", address]).stderr(Stdio::piped()).spawn().unwrap();
    for _ in 0..3000 {
        if child.try_wait().unwrap().is_none() {
            std::thread::sleep(Duration::from_millis(10));
        }
    }
    child.kill().unwrap();
    let output = child.wait_with_output().unwrap();
    (output.status.code(), String::from_utf8(output.stderr).unwrap())
}

#[test]
fn without_privilege_it_says_what_it_needs() {
    let (code, message) = refusal("udi-test0", "10.7.0.2/24");
    let need = if std::fs::exists("/dev/net/tun").unwrap_or(true) { "CAP_NET_ADMIN" } else { "`tun` module" };
    assert!(message.contains("cannot open the TAP interface udi-test0") && message.contains(need), "{message}");
    assert_eq!((code, message.lines().count()), (Some(1), 1));
}

#[test]
fn bad_arguments_name_their_cause() {
    let addresses = ["10.7.0.2", "10.7.0.2/33", "fd00::1/64"].map(|address| ("tap0", address, "prefix length"));
    let hosts = ["224.0.0.1/8", "10.7.0.255/24", "0.0.0.0/0"].map(|address| ("tap0", address, "a host cannot"));
    let names = ["", "sixteen-letters0", "tap%d"].map(|name| (name, "10.7.0.2/24", "1 to 15"));
    for (tap, address, cause) in [addresses, hosts, names].concat() {
        let (code, message) = refusal(tap, address);
        assert!(code == Some(2) && message.contains(cause), "{tap} {address}: {message}");
    }
}
