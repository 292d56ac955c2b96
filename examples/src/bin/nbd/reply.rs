//! What a request is answered with.

use udi_channels::Buf;
use udi_examples::block::Run;

use crate::export::Export;
use crate::request::{Command, Refusal, Request};

const SIMPLE_MAGIC: u32 = 0x6744_6698;
const STRUCTURED_MAGIC: u32 = 0x668e_33ef;
/// Marks the last chunk of a structured reply. Each of ours has only one.
const DONE: u16 = 1;

/// The id of the one kind of status that there is.
pub(crate) const ALLOCATION_ID: u32 = 1;
/// `STATE_HOLE` and `STATE_ZERO`.
const HOLE_OF_ZEROS: u32 = 1 | 2;

#[derive(Clone, Copy)]
enum Chunk {
    None = 0,
    Data = 1,
    BlockStatus = 5,
    Error = 1 << 15 | 1,
}

/// All of a reply but the data that follows it.
#[derive(Default)]
pub(crate) struct Header {
    bytes: [u8; 28],
    len: usize,
}

impl Header {
    pub(crate) fn new(export: &Export, request: &Request, outcome: Result<(), Refusal>, data: &[Buf]) -> Self {
        let error = outcome.err().map_or(0, |refusal| refusal as u32).to_be_bytes();
        // A request that is answered with no data may get a simple reply in any case.
        if !export.has_structured_replies || !request.command.fetches() {
            return Self::default().with(&SIMPLE_MAGIC.to_be_bytes()).with(&error).with(&request.cookie.to_be_bytes());
        }
        let data_len: usize = data.iter().map(Buf::len).sum();
        let chunk = |kind: Chunk, fields: &[u8]| {
            Self::default()
                .with(&STRUCTURED_MAGIC.to_be_bytes())
                .with(&DONE.to_be_bytes())
                .with(&(kind as u16).to_be_bytes())
                .with(&request.cookie.to_be_bytes())
                .with(&((fields.len() + data_len) as u32).to_be_bytes())
                .with(fields)
        };
        match request.command {
            // The zeros are the length of a message.
            _ if outcome.is_err() => chunk(Chunk::Error, &[&error[..], &[0; 2]].concat()),
            Command::BlockStatus => chunk(Chunk::BlockStatus, &ALLOCATION_ID.to_be_bytes()),
            _ if data_len == 0 => chunk(Chunk::None, &[]),
            _ => chunk(Chunk::Data, &request.extent.offset.to_be_bytes()),
        }
    }

    fn with(mut self, field: &[u8]) -> Self {
        self.bytes[self.len..][..field.len()].copy_from_slice(field);
        self.len += field.len();
        self
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// Turns the disk's runs into the protocol's descriptors, which are as long.
pub(crate) fn describe_runs(buffer: &mut Buf) {
    let mut len = 0;
    for record in buffer.as_chunks_mut().0 {
        let Some(run) = Run::from_bytes(*record) else { break };
        let flags = if run.is_hole { HOLE_OF_ZEROS } else { 0 };
        // No run is longer than its request, whose length has 32 bits.
        *record = (run.len << 32 | u64::from(flags)).to_be_bytes();
        len += Run::LEN;
    }
    buffer.truncate(len);
}
