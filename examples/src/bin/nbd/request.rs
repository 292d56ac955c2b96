//! The headers of NBD's transmission phase, and the rules that a request must keep.

use udi_examples::block::Extent;

/// The most bytes in one read or write. Clients that negotiate no limit assume this one.
pub(crate) const MAX_PAYLOAD: usize = 32 << 20;

const REQUEST_MAGIC: u32 = 0x2560_9513;
const REPLY_MAGIC: u32 = 0x6744_6698;

const FUA: u16 = 1;
const NO_HOLE: u16 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Command {
    Read,
    Write,
    Disconnect,
    Flush,
    Trim,
    WriteZeroes,
    Unknown,
}

/// The protocol's error numbers.
#[derive(Clone, Copy)]
pub(crate) enum Refusal {
    Io = 5,
    Invalid = 22,
    NoSpace = 28,
}

#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub(crate) command: Command,
    pub(crate) extent: Extent,
    flags: u16,
    cookie: u64,
}

impl Request {
    /// The length of a header.
    pub(crate) const LEN: usize = 28;

    /// Gives `None` if the magic number is wrong.
    pub(crate) fn parse(header: [u8; Self::LEN]) -> Option<Self> {
        let field = |at, len| header[at..at + len].iter().fold(0, |value, &byte| value << 8 | u64::from(byte));
        let command = match field(6, 2) {
            0 => Command::Read,
            1 => Command::Write,
            2 => Command::Disconnect,
            3 => Command::Flush,
            4 => Command::Trim,
            6 => Command::WriteZeroes,
            _ => Command::Unknown,
        };
        let extent = Extent { offset: field(16, 8), len: field(24, 4) };
        (field(0, 4) == u64::from(REQUEST_MAGIC)).then(|| Self {
            command,
            extent,
            flags: field(4, 2) as u16,
            cookie: field(8, 8),
        })
    }

    /// The bytes that follow the request or its reply.
    pub(crate) fn payload(&self) -> usize {
        if matches!(self.command, Command::Read | Command::Write) { self.extent.len as usize } else { 0 }
    }

    /// Whether the disk must be flushed before the reply.
    pub(crate) fn flushes(&self) -> bool {
        self.command == Command::Flush || self.command != Command::Read && self.flags & FUA != 0
    }

    /// Whether zeroed bytes must stay allocated.
    pub(crate) fn forbids_holes(&self) -> bool {
        self.flags & NO_HOLE != 0
    }

    /// Checks the request against a disk of `size` bytes.
    pub(crate) fn check(&self, size: u64) -> Result<(), Refusal> {
        let known_flags = if self.command == Command::WriteZeroes { FUA | NO_HOLE } else { FUA };
        match self.command {
            _ if self.flags & !known_flags != 0 || self.payload() > MAX_PAYLOAD => Err(Refusal::Invalid),
            Command::Unknown => Err(Refusal::Invalid),
            Command::Read | Command::Trim if !self.extent.fits(size) => Err(Refusal::Invalid),
            Command::Write | Command::WriteZeroes if !self.extent.fits(size) => Err(Refusal::NoSpace),
            _ => Ok(()),
        }
    }

    /// The header of the simple reply.
    pub(crate) fn reply(&self, outcome: Result<(), Refusal>) -> [u8; 16] {
        let error = outcome.err().map_or(0, |refusal| refusal as u128);
        (u128::from(REPLY_MAGIC) << 96 | error << 64 | u128::from(self.cookie)).to_be_bytes()
    }
}
