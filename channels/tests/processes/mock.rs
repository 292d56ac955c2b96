//! A peer written from the format page, which can break any rule.

use std::fs::File;
use std::io::{IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;

use rustix::fs::{MemfdFlags, SealFlags};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags, UCred,
};
use udi_channels::handshake::Hello;
use udi_channels::mei::{Cb, Value, mei_call};
use udi_channels::process::Options;
use udi_channels::runtime::block_on;
use udi_channels::{Abi, End, OpsVector};

use crate::peer::{Peer, PeerServer};

pub const CAPACITY: u64 = 4096;
/// The control bytes of the ring that the mock reads, and of the one that it writes.
pub const INWARD: u64 = 0;
pub const OUTWARD: u64 = 512 + CAPACITY;
pub const MEMORY: u64 = 2 * (512 + CAPACITY + 512);

pub fn hello<V: OpsVector>() -> Vec<u8> {
    let mut hello = Hello::new(V::meta_info(), V::OPS_NUM).unwrap();
    (hello.capacity, hello.max_in_flight, hello.max_buffer) = (CAPACITY as u32, 8, 1 << 20);
    hello.to_bytes()
}

fn send(socket: &UnixStream, bytes: &[u8], extra: SendAncillaryMessage<'_, '_>) {
    let mut room = [MaybeUninit::uninit(); 256];
    let mut control = SendAncillaryBuffer::new(&mut room);
    assert!(control.push(extra));
    let _ =
        rustix::net::sendmsg(socket, &[IoSlice::new(bytes)], &mut control, SendFlags::NOSIGNAL | SendFlags::DONTWAIT);
}

pub fn greet(socket: &UnixStream, bytes: &[u8]) {
    use rustix::process::{getegid, geteuid, getpid};
    send(socket, bytes, SendAncillaryMessage::ScmCredentials(UCred { pid: getpid(), uid: geteuid(), gid: getegid() }));
}

pub fn pass(socket: &UnixStream, byte: u8, fd: BorrowedFd<'_>) {
    send(socket, &[byte], SendAncillaryMessage::ScmRights(&[fd]));
}

pub fn memfd(len: u64, seals: SealFlags) -> File {
    let file = File::from(rustix::fs::memfd_create("mock", MemfdFlags::ALLOW_SEALING | MemfdFlags::CLOEXEC).unwrap());
    file.set_len(len).unwrap();
    rustix::fs::fcntl_add_seals(&file, seals).unwrap();
    file
}

pub fn frame(vec_idx: u8, args: Vec<Value>) -> Vec<u8> {
    mei_call(Cb::new(Abi::HOST, vec![]), Peer::meta_info(), PeerServer::OPS_NUM, vec_idx, args).unwrap()
}

pub struct Mock {
    pub socket: UnixStream,
    pub memory: File,
    tail: u64,
}

impl Mock {
    /// Connects to a server that distrusts it.
    pub fn connect(options: Options) -> (Self, End<PeerServer>) {
        let (mut socket, theirs) = UnixStream::pair().unwrap();
        greet(&socket, &hello::<Peer>());
        socket.write_all(&[1]).unwrap();
        let end = block_on(options.untrusted().adopt(theirs)).unwrap();
        socket.read_exact(&mut hello::<PeerServer>()).unwrap();
        let (mut room, mut verdict) = ([MaybeUninit::uninit(); 256], [0]);
        let mut control = RecvAncillaryBuffer::new(&mut room);
        rustix::net::recvmsg(
            socket.as_fd(),
            &mut [IoSliceMut::new(&mut verdict)],
            &mut control,
            RecvFlags::CMSG_CLOEXEC,
        )
        .unwrap();
        let Some(RecvAncillaryMessage::ScmRights(mut passed)) = control.drain().next() else { panic!("no memory") };
        assert_eq!((verdict, passed.len()), ([2], 1));
        socket.set_nonblocking(true).unwrap();
        (Self { socket, memory: passed.next().unwrap().into(), tail: 0 }, end)
    }

    pub fn poke(&self, at: u64, bytes: &[u8]) {
        self.memory.write_all_at(bytes, at).unwrap();
    }

    pub fn ring(&self) {
        let _ = rustix::net::send(&self.socket, &[1], SendFlags::NOSIGNAL);
    }

    pub fn is_drained(&self) -> bool {
        let mut head = [0; 8];
        self.memory.read_exact_at(&mut head, OUTWARD).unwrap();
        u64::from_ne_bytes(head) & !1 == self.tail
    }

    /// Commits a slot, with no look at the head. Gives where it is.
    pub fn commit(&mut self, frame: &[u8], handles: &[[u64; 8]]) -> u64 {
        let mut slot = frame.to_vec();
        slot.resize(frame.len().next_multiple_of(64), 0);
        slot.extend(handles.as_flattened().iter().flat_map(|word| word.to_ne_bytes()));
        let place = |position: u64| {
            (OUTWARD + 512 + position % CAPACITY, [if (position / CAPACITY).is_multiple_of(2) { 0xa5 } else { 0xb6 }])
        };
        let skipped = (self.tail % CAPACITY + slot.len() as u64 > CAPACITY).then(|| place(self.tail));
        self.tail = if skipped.is_some() { self.tail.next_multiple_of(CAPACITY) } else { self.tail };
        let (at, mark) = place(self.tail);
        self.tail += slot.len() as u64;
        self.poke(place(self.tail).0 + 7, &[0]);
        self.poke(at, &slot);
        self.poke(at + 7, &mark);
        if let Some((at, mark)) = skipped {
            self.poke(at, &[0; 7]);
            self.poke(at + 7, &mark);
        }
        self.ring();
        at
    }
}
