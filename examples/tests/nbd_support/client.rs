//! A blocking NBD client, which shares no code with the server.

use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;

use super::{PATIENCE, Scratch};

pub const READ: u32 = 0;
pub const WRITE: u32 = 1;
pub const DISCONNECT: u32 = 2;
pub const FLUSH: u32 = 3;
pub const TRIM: u32 = 4;
pub const WRITE_ZEROES: u32 = 6;
pub const BLOCK_STATUS: u32 = 7;
/// Flags, in their place beside the command.
pub const FUA: u32 = 1 << 16;
pub const NO_HOLE: u32 = 2 << 16;
pub const DONT_FRAGMENT: u32 = 4 << 16;
pub const REQ_ONE: u32 = 8 << 16;

pub struct Client(UnixStream);

impl Client {
    /// Connects, and answers the greeting with `flags`.
    pub fn greet(scratch: &Scratch, flags: u32) -> Self {
        let mut client = Self(UnixStream::connect(scratch.socket()).unwrap());
        client.0.set_read_timeout(Some(PATIENCE)).unwrap();
        client.0.set_write_timeout(Some(PATIENCE)).unwrap();
        assert_eq!(client.take(18), b"NBDMAGICIHAVEOPT\0\x03");
        client.put(&flags.to_be_bytes());
        client
    }

    /// A client in the transmission phase.
    pub fn open(scratch: &Scratch) -> Self {
        let mut client = Self::greet(scratch, 3);
        assert_eq!(client.option(7, &[0; 6]).last().unwrap().0, 1);
        client
    }

    pub fn put(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).unwrap();
    }

    pub fn take(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.0.read_exact(&mut bytes).unwrap();
        bytes
    }

    pub fn number(&mut self, len: usize) -> u64 {
        self.take(len).into_iter().fold(0, |value, byte| value << 8 | u64::from(byte))
    }

    pub fn is_dropped(&mut self) -> bool {
        matches!(self.0.read(&mut [0]).map_err(|error| error.kind()), Ok(0) | Err(ErrorKind::ConnectionReset))
    }

    pub fn send_option(&mut self, option: u32, data: &[u8]) {
        self.put(&[b"IHAVEOPT", &option.to_be_bytes()[..], &(data.len() as u32).to_be_bytes(), data].concat());
    }

    /// The type and data of each reply, up to the final one.
    pub fn option(&mut self, option: u32, data: &[u8]) -> Vec<(u64, Vec<u8>)> {
        self.send_option(option, data);
        let mut replies = Vec::new();
        while matches!(replies.last(), None | Some((2..=4, _))) {
            assert_eq!((self.number(8), self.number(4)), (0x3e889045565a9, option.into()));
            let (kind, len) = (self.number(4), self.number(4));
            replies.push((kind, self.take(len as usize)));
        }
        replies
    }

    pub fn send(&mut self, command: u32, cookie: u64, offset: u64, len: usize) {
        let start = 0x2560_9513 << 32 | u64::from(command);
        self.put(&[[start, cookie, offset].map(u64::to_be_bytes).as_flattened(), &(len as u32).to_be_bytes()].concat());
    }

    /// The next reply's error and cookie.
    pub fn reply(&mut self) -> (u64, u64) {
        assert_eq!(self.number(4), 0x6744_6698);
        (self.number(4), self.number(8))
    }

    /// The error of one request, which `payload` follows.
    pub fn request(&mut self, command: u32, offset: u64, len: usize, payload: &[u8]) -> u64 {
        self.send(command, !offset, offset, len);
        self.put(payload);
        let (error, cookie) = self.reply();
        assert_eq!(cookie, !offset);
        error
    }

    /// The type and payload of a request's structured reply, which must have one chunk.
    pub fn chunk(&mut self, command: u32, offset: u64, len: usize) -> (u64, Vec<u8>) {
        self.send(command, !offset, offset, len);
        assert_eq!((self.number(4), self.number(2)), (0x668e_33ef, 1));
        let (kind, cookie, len) = (self.number(2), self.number(8), self.number(4));
        assert_eq!(cookie, !offset);
        (kind, self.take(len as usize))
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) {
        assert_eq!(self.request(WRITE, offset, bytes.len(), bytes), 0);
    }

    pub fn read(&mut self, offset: u64, len: usize) -> Vec<u8> {
        assert_eq!(self.request(READ, offset, len, &[]), 0);
        self.take(len)
    }
}
