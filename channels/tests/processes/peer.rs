//! What runs in a child process.

use std::os::fd::AsFd;
use std::process::Command;

use udi_channels::process::{self, Child, Options};
use udi_channels::runtime::block_on;
use udi_channels::{Buf, Context, End, Region, Status, Wire, metalanguage};

#[metalanguage]
pub trait Peer {
    fn note(text: &str, words: &[u32]);
    /// The inodes of the memfds that it has mapped.
    fn inodes() -> Vec<u64>;
    /// Writes `byte` over the buffer, and gives the inode of the memory that it lies in.
    fn stamp(buf: Buf, byte: u8) -> (Buf, u64);
    /// Has a child of its own do that.
    fn pass_stamp(buf: Buf, byte: u8) -> (Buf, u64);
    fn keep(buf: Buf) -> ();
    /// Gives the buffer to a child of its own, which outlives it, and gives that child's id.
    fn pass_keep(buf: Buf) -> u32;
    fn drop_kept() -> ();
    /// Stops reading.
    fn hang();
    /// Serves the disk that was spawned under `index`.
    #[op(context)]
    fn open(index: u8);
}

#[derive(Wire, Clone, Debug)]
#[udi(control_block = 1)]
pub struct WriteCb {
    pub number: u64,
    pub data: Buf,
}

#[metalanguage]
pub mod disk {
    use super::*;

    #[ops(1, peer = User, external)]
    pub trait Disk {
        #[op(recoverable, completion = write_ack, exception = write_nak)]
        fn write_req(cb: WriteCb);
    }

    #[ops(2, peer = Disk, initiator, external)]
    pub trait User {
        fn write_ack(cb: WriteCb);
        fn write_nak(cb: WriteCb, status: Status);
    }
}

/// The addresses and inodes of this process's memfds.
pub fn mappings() -> Vec<(std::ops::Range<usize>, u64)> {
    let mapping = |line: &str| {
        let words: Vec<_> = line.split_whitespace().collect();
        let [start, end] =
            <[_; 2]>::from(words[0].split_once('-').unwrap()).map(|hex| usize::from_str_radix(hex, 16).unwrap());
        (start..end, words[4].parse().unwrap())
    };
    std::fs::read_to_string("/proc/self/maps")
        .unwrap()
        .lines()
        .filter(|line| line.contains("/memfd:"))
        .map(mapping)
        .collect()
}

pub fn inode_of(buf: &Buf) -> u64 {
    mappings().into_iter().find(|(range, _)| range.contains(&buf.as_ptr().addr())).map_or(0, |(_, inode)| inode)
}

#[derive(Default)]
pub struct Driver {
    pub notes: u64,
    kept: Vec<Buf>,
    next: Option<(End<Peer>, Child)>,
}

impl Driver {
    fn next(&mut self) -> &(End<Peer>, Child) {
        self.next.get_or_insert_with(|| block_on(process::spawn(command("linger"))).unwrap())
    }
}

impl PeerHandler for Driver {
    fn note(&mut self, text: &str, words: &[u32]) {
        // What was checked stays as it was, whatever the peer does meanwhile.
        let before = (text.to_owned(), words.to_vec());
        std::thread::yield_now();
        assert!(
            str::from_utf8(std::hint::black_box(text.as_bytes())) == Ok(&before.0)
                && std::hint::black_box(words) == before.1
        );
        self.notes += 1;
    }

    fn inodes(&mut self) -> Vec<u64> {
        mappings().into_iter().map(|(_, inode)| inode).collect()
    }

    fn stamp(&mut self, mut buf: Buf, byte: u8) -> (Buf, u64) {
        buf.fill(byte);
        let inode = inode_of(&buf);
        (buf, inode)
    }

    fn pass_stamp(&mut self, buf: Buf, byte: u8) -> (Buf, u64) {
        self.next().0.stamp(buf, byte).wait().unwrap()
    }

    fn keep(&mut self, buf: Buf) {
        self.kept.push(buf);
    }

    fn pass_keep(&mut self, buf: Buf) -> u32 {
        self.next().0.keep(buf).wait().unwrap();
        self.next().1.id()
    }

    fn drop_kept(&mut self) {
        self.kept.clear();
    }

    fn hang(&mut self) {
        std::thread::sleep(crate::LONG);
    }

    fn open(&mut self, cx: &mut Context<Self, PeerServer>, index: u8) {
        cx.channel().join::<disk::Disk>(index).into_iter().for_each(|end| cx.serve(end));
    }
}

impl disk::DiskHandler for Driver {
    fn write_req(&mut self, _: &mut Context<Self, disk::Disk>, mut cb: WriteCb, reply: disk::WriteReply) {
        cb.data.iter_mut().step_by(64).for_each(|byte| *byte = !*byte);
        reply.write_ack(cb);
    }
}

pub fn command(role: &str) -> Command {
    let mut command = crate::rerun("peer::main");
    command.env("TEST_ROLE", role);
    command
}

pub fn start() -> (End<Peer>, Child) {
    block_on(process::spawn(command(""))).unwrap()
}

#[test]
#[ignore = "the entry point of child processes"]
fn main() {
    let Ok(role) = std::env::var("TEST_ROLE") else { return };
    if let Some(path) = role.strip_prefix("listen ") {
        let mut listener = process::listen::<PeerServer>(path).unwrap();
        loop {
            block_on(listener.accept())
                .into_iter()
                .for_each(|end| drop(Region::new(Driver::default()).serve(end).spawn()));
        }
    }
    // This grandchild holds the socket open for as long as its standard error is read.
    let _heir = (role == "heir").then(|| {
        Command::new("yes")
            .stdin(std::io::stdin().as_fd().try_clone_to_owned().unwrap())
            .stdout(std::io::stderr())
            .spawn()
    });
    let end = match block_on(Options::new().allow(|parent| parent.uid == 0).parent::<PeerServer>()) {
        Ok(end) => end,
        Err(error) if role == "complain" => return eprintln!("{error}"),
        Err(_) => return,
    };
    let driver = block_on(Region::new(Driver::default()).serve(end));
    if role == "linger" && driver.as_ref().is_ok_and(|it| !it.kept.is_empty()) {
        std::thread::sleep(crate::LONG);
    }
}
