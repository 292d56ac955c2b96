//! In a user namespace, every user that it does not map reads as `nobody`.

use std::os::unix::process::CommandExt;

use rustix::fs::{Mode, OFlags};
use udi_channels::process::{Child, Options};
use udi_channels::runtime::block_on;
use udi_channels::{End, Error, Pool};

use crate::peer::{self, Peer};

/// Starts a child that runs as `user`, in a new namespace where that is `nobody` and no other is mapped.
#[allow(unsafe_code)]
fn start_as_nobody(user: u32, group: u32) -> Option<Result<(End<Peer>, Child), Error>> {
    let files = [
        (c"/proc/self/uid_map", format!("65534 {user} 1")),
        (c"/proc/self/setgroups", "deny".to_owned()),
        (c"/proc/self/gid_map", format!("65534 {group} 1")),
    ];
    let enter = move || {
        // A process that has changed its user cannot otherwise open its own files in /proc.
        rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::Dumpable)?;
        // SAFETY: the new process has one thread, and shares no descriptors that could change their meaning.
        unsafe { rustix::thread::unshare_unsafe(rustix::thread::UnshareFlags::NEWUSER)? };
        for (path, text) in &files {
            rustix::io::write(rustix::fs::open(*path, OFlags::WRONLY, Mode::empty())?, text.as_bytes())?;
        }
        Ok(())
    };
    let mut command = peer::command("");
    // SAFETY: the closure only makes system calls.
    unsafe { command.uid(user).gid(group).pre_exec(enter) };
    match block_on(Options::new().allow(|_| true).spawn(command)) {
        Err(error) if error.to_string().starts_with("cannot start") => {
            eprintln!("skipped: this user cannot make such a namespace: {error}");
            None
        }
        started => Some(started),
    }
}

#[test]
fn an_unmapped_user_is_not_taken_for_a_server_that_runs_as_nobody() {
    let Some(started) = start_as_nobody(4242, 4242) else { return };
    let error = started.unwrap_err().to_string();
    assert!(error.contains("the peer does not let user"), "{error}");
}

#[test]
fn the_same_user_is_still_trusted_as_nobody() {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let version: Vec<u32> = release.split(['.', '-']).take(2).map(|number| number.parse().unwrap()).collect();
    if version < vec![6, 5] {
        return eprintln!("skipped: before Linux 6.5 there is no way to tell");
    }
    let Some(started) = start_as_nobody(rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw())
    else {
        return;
    };
    let (client, _child) = started.unwrap();
    let buf = Pool::builder(1, 8).shared().build().unwrap().try_take(8).unwrap();
    let inode = peer::inode_of(&buf);
    assert_eq!(client.stamp(buf, 1).wait().unwrap().1, inode);
}
