//! Processes that may not make every system call, or see every file.

#![allow(unsafe_code)]

use std::os::unix::process::CommandExt;
use std::time::Duration;

use rustix::thread::{CpuSet, UnshareFlags, sched_getaffinity};
use udi_channels::mei::Value;
use udi_channels::process::{self, Options};
use udi_channels::runtime::{self, block_on};
use udi_channels::{Buf, Region, channel};

use crate::depot::{Clerk, Depot, inverted, pair, pattern};
use crate::mock::{Mock, OUTWARD, frame};
use crate::peer::{self, Peer};
use crate::{LONG, alone, eventually};

/// Has a system call give `action` from now on, in every thread and child.
fn deny(call: libc::c_long, action: u32) {
    let instruction = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = [
        instruction(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        instruction(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, call as u32),
        instruction(libc::BPF_RET | libc::BPF_K, 0, action),
        instruction(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    rustix::thread::set_no_new_privs(true).unwrap();
    let flags = libc::SECCOMP_FILTER_FLAG_TSYNC;
    // SAFETY: the program and its instructions outlive the call.
    assert_eq!(unsafe { libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &program) }, 0);
}

#[test]
fn a_child_is_waited_for_without_a_pidfd() {
    alone(|| {
        deny(libc::SYS_pidfd_open, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32);
        let (client, mut child) = peer::start();
        let closer = std::thread::spawn(move || (std::thread::sleep(Duration::from_millis(50)), drop(client)));
        assert!(block_on(child.wait()).unwrap().success());
        closer.join().unwrap();
    });
}

#[test]
fn buffers_cross_on_a_kernel_that_cannot_populate_pages() {
    alone(|| {
        deny(libc::SYS_madvise, libc::SECCOMP_RET_ERRNO | libc::EINVAL as u32);
        let (client, server) = pair(Options::new());
        Region::new(Clerk::default()).serve(server).spawn();
        // With no memfd to be had, they can take only the connection's own memory.
        deny(libc::SYS_memfd_create, libc::SECCOMP_RET_KILL_PROCESS);
        assert!(client.invert(pattern(300_000, 1), 0).wait().unwrap() == inverted(300_000, 1));
    });
}

/// Streams calls from two threads in turn, with pauses, so that barriers would be used.
fn stream_and_pause() {
    for (client, server) in [channel::<Depot>(), pair(Options::new())] {
        Region::new(Clerk::default()).serve(server).spawn();
        for _ in 0..4 {
            let stream = || (0..5000).for_each(|_| client.keep(Buf::new()).wait().unwrap());
            std::thread::scope(|scope| drop(scope.spawn(stream)));
            std::thread::sleep(Duration::from_millis(20));
        }
        assert_eq!(client.kept().wait().unwrap(), 20_000);
    }
}

#[test]
fn membarrier_can_be_turned_off_before_it_is_used() {
    alone(|| {
        runtime::disable_membarrier().unwrap();
        stream_and_pause();
        deny(libc::SYS_membarrier, libc::SECCOMP_RET_KILL_PROCESS);
        stream_and_pause();
    });
}

#[test]
fn it_is_too_late_for_that_after_the_first_channel() {
    let _ends = channel::<Depot>();
    assert!(runtime::disable_membarrier().unwrap_err().to_string().contains("before the first channel"));
}

#[test]
fn the_environment_can_turn_membarrier_off() {
    alone(|| {
        runtime::disable_membarrier().unwrap();
        deny(libc::SYS_membarrier, libc::SECCOMP_RET_KILL_PROCESS);
        let start = |name: &str| {
            let mut command = peer::command("");
            command.env(name, "1");
            block_on(process::spawn::<Peer>(command)).and_then(|(client, _child)| {
                std::thread::sleep(Duration::from_millis(200));
                client.inodes().wait()
            })
        };
        assert!(start("UDI_NO_MEMBARRIER").is_ok() && start("UNRELATED").is_err());
    });
}

#[test]
fn an_untrusted_peer_cannot_make_us_run_a_barrier() {
    alone(|| {
        let (mut mock, mut end) = Mock::connect(Options::new());
        // The threads that register for barriers have ended by then.
        eventually(|| !thread_names().any(|(_, name)| name == "udi-barrier"));
        std::thread::sleep(Duration::from_millis(100));
        deny(libc::SYS_membarrier, libc::SECCOMP_RET_KILL_PROCESS);
        for _ in 0..10 {
            mock.poke(OUTWARD + 128, &1u32.to_ne_bytes());
            assert!(end.recv(|_| ()).wait_timeout(Duration::from_millis(5)).is_err());
            // Nor by keeping us busy for a while.
            for _ in 0..40 {
                mock.commit(&frame(1, vec![Value::Text("x".repeat(1900)), Value::List(vec![])]), &[]);
                end.recv(|_| ()).wait_timeout(LONG).unwrap();
            }
        }
    });
}

fn thread_names() -> impl Iterator<Item = (rustix::process::Pid, String)> {
    std::fs::read_dir("/proc/self/task").unwrap().filter_map(|task| {
        let task = task.ok()?;
        let name = std::fs::read_to_string(task.path().join("comm")).ok()?;
        Some((rustix::process::Pid::from_raw(task.file_name().to_str()?.parse().ok()?)?, name.trim().into()))
    })
}

#[test]
fn threads_that_a_pinned_region_starts_are_not_pinned() {
    alone(|| {
        let all = sched_getaffinity(None).unwrap();
        let first = (0..CpuSet::MAX_CPU).find(|core| all.is_set(*core)).unwrap();
        let region = Region::new(Vec::new()).pin_to(first).keep_alive();
        let this = region.local().clone();
        region.local().spawn(async move {
            let other = Region::new(()).name("other").keep_alive().spawn();
            this.with(|kept| kept.push((pair(Options::new()), other)));
        });
        let _region = region.spawn();
        for wanted in ["udi-reactor", "other"] {
            eventually(|| thread_names().any(|(id, name)| name == wanted && sched_getaffinity(Some(id)) == Ok(all)));
        }
    });
}

/// What a child says that calls `parent` in new namespaces, after `prepare`.
fn complaint_of_a_child(flags: UnshareFlags, prepare: fn() -> std::io::Result<()>) -> Option<String> {
    let (mut said, writer) = std::io::pipe().unwrap();
    let mut command = peer::command("complain");
    command.stderr(writer);
    // SAFETY: the closure only makes system calls, in a process that has one thread.
    unsafe {
        command.pre_exec(move || rustix::thread::unshare_unsafe(flags).map_err(Into::into).and_then(|()| prepare()))
    };
    let (ours, theirs) = std::os::unix::net::UnixStream::pair().unwrap();
    let started = command.env("UDI_CHILD", "1").stdin(std::os::fd::OwnedFd::from(theirs)).spawn();
    drop(command);
    let Ok(mut child) = started else {
        eprintln!("skipped: this user cannot make such a namespace");
        return None;
    };
    assert!(block_on(process::adopt::<Peer>(ours)).is_err());
    child.wait().unwrap();
    Some(std::io::read_to_string(&mut said).unwrap())
}

#[test]
fn a_user_that_is_not_mapped_is_told_so() {
    let Some(said) = complaint_of_a_child(UnshareFlags::NEWUSER, || Ok(())) else { return };
    assert!(said.contains("user namespace does not map"), "{said}");
}

#[test]
fn a_missing_dev_null_is_named() {
    let hide_devices = || {
        let none = std::ptr::null();
        // SAFETY: the strings end with NULs. The first call keeps the second inside the new namespace.
        let is_done = unsafe {
            libc::mount(none, c"/".as_ptr(), none, libc::MS_REC | libc::MS_PRIVATE, none.cast()) == 0
                && libc::mount(c"none".as_ptr(), c"/dev".as_ptr(), c"tmpfs".as_ptr(), 0, none.cast()) == 0
        };
        if is_done { Ok(()) } else { Err(std::io::Error::last_os_error()) }
    };
    let Some(said) = complaint_of_a_child(UnshareFlags::NEWNS, hide_devices) else { return };
    assert!(said.contains("cannot open /dev/null"), "{said}");
}
