//! Large buffers, whose contents follow their record in pieces. Other channels' records go between
//! those, and a channel has at most one such record under way in each direction.

use std::collections::VecDeque;

use udi_core::frame::Header;

use super::encoder::Encoder;
use crate::buf::Buf;
use crate::endpoint::{Handle, Handles};
use crate::error::Error;

/// What has yet to be sent of a record's buffers. None is empty.
#[derive(Default)]
pub(super) struct Unsent(VecDeque<Buf>);

impl Unsent {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn push(&mut self, buf: Buf) {
        self.0.push_back(buf);
    }

    /// Encodes pieces while there is room.
    pub(super) fn send(&mut self, channel: u32, encoder: &mut Encoder) {
        while encoder.has_room()
            && let Some(buf) = self.0.front_mut()
        {
            buf.advance(encoder.piece(channel, buf));
            self.0.pop_front_if(|buf| buf.is_empty());
        }
    }
}

/// A record whose buffers are being filled.
pub(super) struct Assembly {
    pub(super) header: Header,
    pub(super) frame: Vec<u8>,
    pub(super) handles: Handles,
    /// The numbers of the handles that lack contents.
    unfilled: VecDeque<usize>,
    /// How much has come of the first of them.
    filled: usize,
}

impl Assembly {
    pub(super) fn new(header: Header, frame: &[u8], handles: Handles, unfilled: VecDeque<usize>) -> Self {
        Self { header, frame: frame.into(), handles, unfilled, filled: 0 }
    }

    /// Takes the next bytes, which all belong to one buffer. Says whether the record is now whole.
    pub(super) fn fill(&mut self, bytes: &[u8]) -> Result<bool, Error> {
        const TOO_LONG: Error = Error::Protocol("a piece reaches beyond its buffer");
        let Some(Some(Handle::Buf(buf))) = self.unfilled.front().map(|&number| &mut self.handles[number]) else {
            return Err(TOO_LONG);
        };
        let end = self.filled + bytes.len();
        buf.get_mut(self.filled..end).ok_or(TOO_LONG)?.copy_from_slice(bytes);
        self.filled = end;
        if end == buf.len() {
            self.unfilled.pop_front();
            self.filled = 0;
        }
        Ok(self.unfilled.is_empty())
    }
}
