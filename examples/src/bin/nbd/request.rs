//! A request of NBD's transmission phase, and the rules that it must keep.

use udi_examples::block::{Extent, Run};

use crate::export::Export;

/// The most bytes in one read or write. Clients that negotiate no limit assume this one.
pub(crate) const MAX_PAYLOAD: usize = 32 << 20;

const REQUEST_MAGIC: u32 = 0x2560_9513;
/// The most runs in a reply. A client asks again for the rest.
const MOST_RUNS: usize = 1024;

const FUA: u16 = 1;
const NO_HOLE: u16 = 2;
const DONT_FRAGMENT: u16 = 4;
const REQ_ONE: u16 = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Command {
    Read,
    Write,
    Disconnect,
    Flush,
    Trim,
    WriteZeroes,
    BlockStatus,
    Unknown,
}

impl Command {
    /// Whether its reply has data.
    pub(crate) fn fetches(self) -> bool {
        matches!(self, Self::Read | Self::BlockStatus)
    }
}

/// The protocol's error numbers.
#[derive(Clone, Copy)]
pub(crate) enum Refusal {
    ReadOnly = 1,
    Io = 5,
    Invalid = 22,
    NoSpace = 28,
}

#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub(crate) command: Command,
    pub(crate) extent: Extent,
    flags: u16,
    pub(crate) cookie: u64,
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
            7 => Command::BlockStatus,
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

    /// The bytes that follow the request, or at most its reply.
    pub(crate) fn payload(&self) -> usize {
        match self.command {
            Command::Read | Command::Write => self.extent.len as usize,
            Command::BlockStatus if self.flags & REQ_ONE != 0 => Run::LEN,
            Command::BlockStatus => MOST_RUNS * Run::LEN,
            _ => 0,
        }
    }

    /// Whether the disk must be flushed before the reply.
    pub(crate) fn flushes(&self) -> bool {
        self.command == Command::Flush || !self.command.fetches() && self.flags & FUA != 0
    }

    /// Whether zeroed bytes must stay allocated.
    pub(crate) fn forbids_holes(&self) -> bool {
        self.flags & NO_HOLE != 0
    }

    /// Checks it against what its client may do.
    pub(crate) fn check(&self, export: &Export) -> Result<(), Refusal> {
        let known_flags = match self.command {
            Command::WriteZeroes => FUA | NO_HOLE,
            Command::Read if export.has_structured_replies => FUA | DONT_FRAGMENT,
            Command::BlockStatus => FUA | REQ_ONE,
            _ => FUA,
        };
        let fits = self.extent.fits(export.size);
        match self.command {
            _ if self.flags & !known_flags != 0 || self.payload() > MAX_PAYLOAD => Err(Refusal::Invalid),
            Command::Unknown => Err(Refusal::Invalid),
            Command::Write | Command::WriteZeroes | Command::Trim if export.is_read_only => Err(Refusal::ReadOnly),
            // The reply would need a run, and none can be empty.
            Command::BlockStatus if !export.has_block_status || self.extent.len == 0 => Err(Refusal::Invalid),
            Command::Read | Command::Trim | Command::BlockStatus if !fits => Err(Refusal::Invalid),
            Command::Write | Command::WriteZeroes if !fits => Err(Refusal::NoSpace),
            _ => Ok(()),
        }
    }
}
