//! Buffers that cross without a copy, and come back whatever happens to their holder.

use std::io::{PipeReader, Read};

use rustix::pipe::{IoSliceRaw, SpliceFlags, vmsplice};
use rustix::process::{Pid, Signal, kill_process};
use udi_channels::{Buf, Pool};

use crate::eventually;
use crate::peer::{inode_of, start};

fn shared(count: usize) -> Pool {
    Pool::builder(count, 1 << 20).shared().build().unwrap()
}

#[test]
fn a_shared_buffer_is_the_same_memory_in_a_second_and_a_third_process() {
    let ((client, _child), pool) = (start(), shared(2));
    let buf = pool.try_take(1 << 20).unwrap();
    let (address, inode) = (buf.as_ptr(), inode_of(&buf));
    let (buf, in_second) = client.stamp(buf, 2).wait().unwrap();
    assert_eq!((buf.as_ptr(), in_second, buf[99]), (address, inode, 2));
    let (buf, in_third) = client.pass_stamp(buf, 3).wait().unwrap();
    assert_eq!((buf.as_ptr(), in_third, buf[99], inode != 0), (address, inode, 3, true));
}

#[test]
fn a_peer_maps_only_the_pools_that_are_sent_to_it_and_lets_go_with_them() {
    let ((client, _child), sent, unsent) = (start(), shared(1), shared(1));
    let [sent_inode, unsent_inode] = [&sent, &unsent].map(|pool| inode_of(&pool.try_take(1).unwrap()));
    assert_eq!(client.inodes().wait().unwrap().len(), 1);
    client.stamp(sent.try_take(1).unwrap(), 1).wait().unwrap();
    let mapped = client.inodes().wait().unwrap();
    assert!(mapped.len() == 2 && mapped.contains(&sent_inode) && !mapped.contains(&unsent_inode));
    drop(sent);
    eventually(|| client.inodes().wait().unwrap().len() == 1);
    for byte in 0..100 {
        assert_eq!(client.stamp(shared(1).try_take(9).unwrap(), byte).wait().unwrap().0[8], byte);
    }
}

#[test]
fn a_buffer_that_the_sender_still_shares_is_not_written() {
    let ((client, _child), pool) = (start(), shared(1));
    let buf = pool.try_take(4).unwrap();
    assert_eq!((&client.stamp(buf.clone(), 7).wait().unwrap().0[..], &buf[..]), (&[7; 4][..], &[0; 4][..]));
    drop(buf);
    eventually(|| pool.available() == 1);
}

#[test]
fn buffers_return_when_dropped_and_when_their_holder_dies() {
    let ((client, mut child), pool) = (start(), shared(4));
    let give_all = || (0..4).for_each(|_| client.keep(pool.take(8).wait_timeout(crate::LONG).unwrap()).wait().unwrap());
    give_all();
    assert_eq!(pool.available(), 0);
    client.drop_kept().wait().unwrap();
    give_all();
    client.keep(Buf::zeroed(8)).wait().unwrap();
    child.kill().unwrap();
    eventually(|| pool.available() == 4);
}

#[test]
fn a_buffer_stays_out_while_a_third_process_that_outlived_the_second_has_it() {
    let ((client, mut second), pool) = (start(), shared(1));
    let third = client.pass_keep(pool.try_take(8).unwrap()).wait().unwrap();
    second.kill().unwrap();
    eventually(|| client.channel().is_closed());
    assert!(pool.take(8).wait_timeout(std::time::Duration::from_millis(200)).is_err());
    kill_process(Pid::from_raw(third as i32).unwrap(), Signal::KILL).unwrap();
    eventually(|| pool.available() == 1);
}

/// Has the kernel hold on to the pages of `bytes`, as it does for direct I/O. The pipe shows what they then hold.
#[allow(unsafe_code)]
fn pin_pages(bytes: &[u8]) -> PipeReader {
    let (reader, writer) = std::io::pipe().unwrap();
    // SAFETY: the bytes are only read, since it is the pipe's write end.
    let pinned = unsafe { vmsplice(&writer, &[IoSliceRaw::from_slice(bytes)], SpliceFlags::empty()) };
    assert_eq!(pinned.unwrap(), bytes.len());
    reader
}

/// Checks that a buffer which `lose` gives to a process that dies comes back in other pages.
fn assert_comes_back_in_fresh_pages(lose: impl FnOnce(Buf)) {
    let pool = shared(2);
    let mut neighbour = pool.try_take(1 << 20).unwrap();
    neighbour.fill(5);
    let mut buf = pool.try_take(8192).unwrap();
    buf.fill(1);
    let mut old_pages = pin_pages(&buf);
    lose(buf);

    let mut buf = pool.take(8192).wait_timeout(crate::LONG).unwrap();
    buf.fill(2);
    let mut seen = [0; 8192];
    old_pages.read_exact(&mut seen).unwrap();
    assert!(!seen.contains(&2), "I/O that the dead process had started would land in the buffer");
    assert!(neighbour.iter().all(|&byte| byte == 5));
    assert_eq!(start().0.stamp(buf, 3).wait().unwrap().0[..], [3; 8192]);
}

#[test]
fn a_buffer_whose_holder_dies_comes_back_in_fresh_pages() {
    assert_comes_back_in_fresh_pages(|buf| {
        let (client, mut child) = start();
        client.keep(buf).wait().unwrap();
        child.kill().unwrap();
    });
}

#[test]
fn so_does_one_that_was_forwarded_to_its_holder() {
    let (client, _second) = start();
    assert_comes_back_in_fresh_pages(|buf| {
        let third = client.pass_keep(buf).wait().unwrap();
        kill_process(Pid::from_raw(third as i32).unwrap(), Signal::KILL).unwrap();
    });
}
