//! The block stack under limits and signals, and beside other programs.
#![cfg(target_os = "linux")]

mod nbd_support;

use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use nbd_support::client::{Client, READ, WRITE};
use nbd_support::{Scratch, eventually, has_ended, on_every_stack, pattern, signal, with_image};
use rustix::process::Signal;

const MIB: usize = 1 << 20;
const ENOSPC: u64 = 28;

#[test]
fn clients_are_served_with_few_descriptors() {
    let scratch = Scratch::new();
    let _server = scratch.serve_after("ulimit -n 64", "--size 64M --isolate");
    let mut clients = Vec::new();
    for seed in 0..24 {
        clients.push(Client::open(&scratch));
        for client in &mut clients {
            let bytes = pattern(seed, 300_000);
            client.write(0, &bytes);
            assert!(client.read(0, bytes.len()) == bytes);
        }
    }
    assert_eq!(scratch.warnings(), "");
}

#[test]
fn a_driver_comes_back_though_clients_want_every_descriptor() {
    let scratch = Scratch::new();
    let mut server = scratch.serve_after("ulimit -n 64", "--size 64M --isolate");
    let mut client = Client::open(&scratch);
    client.write(0, b"kept");
    let _crowd: Vec<_> = (0..80).map(|_| UnixStream::connect(scratch.socket()).unwrap()).collect();
    eventually("it has taken all that it will", || !scratch.warnings().is_empty());
    server.kill_disk();
    assert_eq!(client.read(0, 4), b"kept");
}

#[test]
fn a_write_beyond_the_limit_on_files_fails_alone() {
    for arguments in ["--file image", "--file image --isolate"] {
        let scratch = with_image();
        // In blocks of 512 or 1,024 bytes, depending on the shell.
        let _server = scratch.serve_after("ulimit -c 0 && ulimit -f 8192", arguments);
        let mut client = Client::open(&scratch);
        let requests = [(0, 4096), (32 * MIB, 4 * MIB), (4096, 4096)];
        for (cookie, (offset, len)) in (0..).zip(requests) {
            client.send(WRITE, cookie, offset as u64, len);
            client.put(&vec![7; len]);
        }
        let mut replies = requests.map(|_| client.reply());
        replies.sort_by_key(|(_, cookie)| *cookie);
        assert_eq!(replies, [(0, 0), (ENOSPC, 1), (0, 2)]);
        assert_eq!(client.read(0, 8192), [7; 8192]);
        let warnings = scratch.warnings();
        assert!(warnings.contains("SIGXFSZ") && warnings.lines().count() == 1, "{warnings}");
    }
}

#[test]
fn a_heartbeat_replaces_a_stopped_driver() {
    let scratch = Scratch::new();
    let server = scratch.serve("--size 1M --isolate --heartbeat 500ms");
    let mut client = Client::open(&scratch);
    client.write(0, b"kept");
    signal(server.disk.unwrap(), Signal::STOP);
    assert_eq!(client.read(0, 4), b"kept");
    assert!(scratch.warnings().starts_with("driver store/disk.0: hangs"));
}

#[test]
fn idle_connections_commit_no_pool() {
    let scratch = Scratch::new();
    let server = scratch.serve("--size 64M --isolate");
    let mut clients: Vec<_> = (0..32).map(|_| Client::open(&scratch)).collect();
    clients.iter_mut().for_each(|client| client.write(0, b"hello"));
    let committed = server.shared_memory();
    assert!((1..16 << 20).contains(&committed), "{committed}");
}

#[test]
fn a_signal_to_every_process_lets_requests_finish() {
    for stop in [Signal::INT, Signal::TERM] {
        on_every_stack(|scratch, mut server| {
            let _idle = [Client::open(scratch), Client::greet(scratch, 3)];
            let mut client = Client::open(scratch);
            (0..100).for_each(|cookie| client.send(READ, cookie, 0, MIB));
            server.disk.into_iter().chain([server.pid()]).for_each(|pid| signal(pid, stop));
            for _ in 0..100 {
                assert_eq!(client.reply().0, 0);
                client.take(MIB);
            }
            assert!(client.is_dropped() && server.exit().success());
            assert!(server.line().starts_with("store: running"));
            assert!(!scratch.socket().exists() && server.disk.is_none_or(has_ended));
            assert_eq!(scratch.warnings(), "");
        });
    }
}

#[test]
fn a_client_that_reads_nothing_does_not_prevent_a_stop() {
    let scratch = Scratch::new();
    let mut server = scratch.serve("--size 64M");
    let mut client = Client::open(&scratch);
    (0..100).for_each(|cookie| client.send(READ, cookie, 0, MIB));
    signal(server.pid(), Signal::TERM);
    assert!(server.exit().success());
    assert!(scratch.warnings().contains("unfinished"));
}

#[test]
fn sizes_are_written_in_the_usual_ways() {
    let sizes =
        [("1GiB", 1 << 30), ("1GB", 1_000_000_000), ("1.5G", 3 << 29), ("2kib", 2048), ("1Mi", 1 << 20), ("512B", 512)];
    for (text, bytes) in sizes {
        let scratch = Scratch::new();
        let _server = scratch.serve(&format!("--size {text}"));
        let mut client = Client::greet(&scratch, 3);
        client.send_option(1, b"");
        assert_eq!(client.number(8), bytes, "{text}");
    }
}

/// Locks one byte as qemu does, or with `F_OFD_GETLK` says whether anyone else has.
#[allow(unsafe_code)]
fn lock_byte(file: &std::fs::File, command: i32, kind: i32, byte: i64) -> bool {
    // SAFETY: zeros are a valid `flock`, and both commands take a pointer to one.
    unsafe {
        let mut lock = libc::flock { l_type: kind as _, l_start: byte as _, l_len: 1, ..std::mem::zeroed() };
        assert_eq!(libc::fcntl(file.as_raw_fd(), command, &raw mut lock), 0);
        i32::from(lock.l_type) != libc::F_UNLCK
    }
}

#[test]
fn a_read_only_image_is_shared_with_readers_alone() {
    let (scratch, other) = (with_image(), Scratch::new());
    let path = scratch.0.join("image");
    let image = std::fs::File::open(&path).unwrap();
    for byte in [101, 200] {
        lock_byte(&image, libc::F_OFD_SETLK, libc::F_RDLCK, byte);
        assert!(scratch.refusal("--file image --read-only").contains("locked"));
        lock_byte(&image, libc::F_OFD_SETLK, libc::F_UNLCK, byte);
    }
    let _server = scratch.serve("--file image --read-only");
    assert!(other.refusal(&format!("--file {}", path.display())).contains("locked"));
    let _second = other.serve(&format!("--file {} --read-only --isolate", path.display()));
    let locks = [100, 101, 201].map(|byte| lock_byte(&image, libc::F_OFD_GETLK, libc::F_WRLCK, byte));
    assert_eq!(locks, [true, false, true]);
    assert!(Scratch::new().refusal("--file . --read-only").contains("directory"));
}

#[test]
fn an_image_is_locked_as_qemu_locks_it() {
    let scratch = with_image();
    let image = std::fs::File::open(scratch.0.join("image")).unwrap();
    lock_byte(&image, libc::F_OFD_SETLK, libc::F_RDLCK, 101);
    assert!(scratch.refusal("--file image").contains("locked"));
    lock_byte(&image, libc::F_OFD_SETLK, libc::F_UNLCK, 101);
    let _server = scratch.serve("--file image --isolate");
    assert!([101, 201].iter().all(|byte| lock_byte(&image, libc::F_OFD_GETLK, libc::F_WRLCK, *byte)));
}
