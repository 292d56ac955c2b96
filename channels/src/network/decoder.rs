//! From a link's bytes to records. Every limit is checked before memory is allocated for it.

use udi_core::Abi;
use udi_core::frame::{Header, Kind, MAX_HANDLES};

use super::places::Sort;
use super::session::Terms;
use crate::buf::Buf;
use crate::error::Error;

/// The bytes before a record's frame: its channel's number.
pub(super) const PREFIX: usize = 4;
/// The bytes that describe one handle: its kind and three numbers.
pub(super) const HANDLE: usize = 16;
pub(super) const BLANK: u32 = 1;
pub(super) const FILLED: u32 = 2;
pub(super) const CHANNEL: u32 = 3;
/// The extensions' kinds of handle.
pub(super) const IN_PIECES: u32 = 4;
pub(super) const REFUSED: u32 = 5;
pub(super) const STREAM: u32 = 6;
/// The credit that a stream or a refused end takes beyond its description. Each takes memory as a channel
/// does, and the limit on channels does not bound them.
pub(super) const END_COST: usize = 8 << 10;
/// The details of the extensions' pings.
pub(super) const LIMITS: u8 = 1;
pub(super) const PIECE: u8 = 2;
pub(super) const STARVED: u8 = 3;
pub(super) const STREAM_LIMIT: u8 = 4;
pub(super) const CONTEXT: u8 = 5;
const READ_SIZE: usize = 64 << 10;

/// Where a buffer's bytes are.
#[derive(Clone, Copy)]
pub(super) enum Contents {
    Nowhere,
    InRecord,
    InPieces,
}

pub(super) enum Item<'a> {
    Record(Record<'a>),
    /// As much of a piece as has come.
    Piece {
        channel: u32,
        bytes: &'a [u8],
    },
}

pub(super) enum Attachment {
    Buf(Buf, Contents),
    /// An end for which this side had no place.
    Refused(Sort),
    Channel {
        sort: Sort,
        id: u32,
        capacity: u32,
        max_in_flight: u32,
    },
}

pub(super) struct Record<'a> {
    pub(super) channel: u32,
    pub(super) header: Header,
    pub(super) frame: &'a [u8],
    pub(super) attachments: &'a mut Vec<Attachment>,
    /// The credit that it takes, if it is new work.
    pub(super) cost: usize,
}

/// A record whose buffers' contents are still coming.
struct Partial {
    channel: u32,
    header: Header,
    cost: usize,
    /// The attachment being filled, and how many bytes of it have come.
    at: (usize, usize),
}

pub(super) struct Decoder {
    abi: Abi,
    max_frame: usize,
    max_buffer: usize,
    is_extended: bool,
    /// The channel of the piece that is coming, and how many of its bytes are still to come.
    piece_channel: u32,
    piece_left: usize,
    input: Vec<u8>,
    /// The part of `input` that has been read and not used.
    unused: std::ops::Range<usize>,
    partial: Option<Partial>,
    frame: Vec<u8>,
    attachments: Vec<Attachment>,
}

impl Decoder {
    pub(super) fn new(terms: &Terms) -> Self {
        Self {
            abi: terms.abi,
            // A frame may double in size between ABIs.
            max_frame: terms.options.config.capacity,
            max_buffer: terms.options.max_buffer,
            is_extended: terms.is_extended,
            piece_channel: 0,
            piece_left: 0,
            input: vec![0; READ_SIZE],
            unused: 0..0,
            partial: None,
            frame: Vec::new(),
            attachments: Vec::new(),
        }
    }

    /// Whether the stream could end here without cutting a record.
    pub(super) fn is_between_records(&self) -> bool {
        self.unused.is_empty() && self.partial.is_none() && self.piece_left == 0
    }

    /// The rest of the buffer being filled, if it is large enough to be read into directly.
    fn large_rest(&mut self) -> Option<&mut [u8]> {
        let (index, filled) = self.partial.as_ref().filter(|_| self.unused.is_empty())?.at;
        let Attachment::Buf(buf, Contents::InRecord) = self.attachments.get_mut(index)? else { return None };
        Some(&mut buf[filled..]).filter(|rest| rest.len() >= READ_SIZE)
    }

    /// Where to read to, once [`next`](Self::next) has given `None`. It is never empty.
    pub(super) fn space(&mut self) -> &mut [u8] {
        if self.large_rest().is_some() {
            return self.large_rest().unwrap_or_default();
        }
        self.input.copy_within(self.unused.clone(), 0);
        self.unused = 0..self.unused.len();
        if self.unused.end == self.input.len() {
            self.input.resize((2 * self.input.len()).min(PREFIX + self.max_frame + HANDLE * MAX_HANDLES), 0);
        }
        &mut self.input[self.unused.end..]
    }

    /// Notes that `count` bytes were read to [`space`](Self::space).
    pub(super) fn advance(&mut self, count: usize) {
        match (self.large_rest().is_some(), &mut self.partial) {
            (true, Some(partial)) => partial.at.1 += count,
            _ => self.unused.end += count,
        }
    }

    pub(super) fn next(&mut self) -> Result<Option<Item<'_>>, Error> {
        if self.piece_left > 0 {
            return Ok(self.next_of_piece());
        }
        let Some(mut partial) = self.partial.take().map_or_else(|| self.begin(), |partial| Ok(Some(partial)))? else {
            return Ok(None);
        };
        while let Some(attachment) = self.attachments.get_mut(partial.at.0) {
            if let Attachment::Buf(buf, Contents::InRecord) = attachment {
                let count = self.unused.len().min(buf.len() - partial.at.1);
                buf[partial.at.1..][..count].copy_from_slice(&self.input[self.unused.start..][..count]);
                (self.unused.start, partial.at.1) = (self.unused.start + count, partial.at.1 + count);
                if partial.at.1 < buf.len() {
                    self.partial = Some(partial);
                    return Ok(None);
                }
            }
            partial.at = (partial.at.0 + 1, 0);
        }
        let Partial { channel, header, cost, .. } = partial;
        if self.is_extended && header.kind == Kind::Ping && header.vec_idx == PIECE && header.tag > 0 {
            self.piece_channel = channel;
            self.piece_left = header.tag as usize;
            return Ok(self.next_of_piece());
        }
        Ok(Some(Item::Record(Record { channel, header, frame: &self.frame, attachments: &mut self.attachments, cost })))
    }

    /// The next record's frame, if it has all come and is a one-way call for `channel` in the host's ABI with no handles.
    #[inline]
    pub(super) fn peek_plain_call(&self, channel: u32) -> Option<(Header, &[u8])> {
        let (number, rest) = self.input[self.unused.clone()].split_first_chunk::<PREFIX>()?;
        let is_next = self.abi == Abi::HOST && self.partial.is_none() && self.piece_left == 0;
        let header = Header::read(rest, Abi::HOST).ok().filter(|_| is_next && *number == channel.to_ne_bytes())?;
        let len = header.len as usize;
        let is_plain = header.kind == Kind::OneWay && header.handles == 0;
        (is_plain && (Header::size(Abi::HOST)..=self.max_frame).contains(&len)).then_some((header, rest.get(..len)?))
    }

    /// Takes that record, and gives its cost.
    #[inline]
    pub(super) fn skip_record(&mut self, header: Header) -> usize {
        let len = PREFIX + header.len as usize;
        self.unused.start += len;
        len
    }

    fn next_of_piece(&mut self) -> Option<Item<'_>> {
        let count = self.piece_left.min(self.unused.len());
        let bytes = &self.input[self.unused.start..][..count];
        self.unused.start += count;
        self.piece_left -= count;
        (count > 0).then_some(Item::Piece { channel: self.piece_channel, bytes })
    }

    /// Takes a record's frame and the descriptions of its handles, if all of them have come.
    fn begin(&mut self) -> Result<Option<Partial>, Error> {
        let (abi, bytes) = (self.abi, &self.input[self.unused.clone()]);
        if bytes.len() < PREFIX + Header::size(abi) {
            return Ok(None);
        }
        let header = Header::read(&bytes[PREFIX..], abi)?;
        let len = header.len as usize;
        if !(Header::size(abi)..=self.max_frame).contains(&len) {
            return Err(Error::Protocol("a frame is shorter than its header, or longer than the agreed capacity"));
        }
        let Some(bytes) = bytes.get(..PREFIX + len + HANDLE * usize::from(header.handles)) else { return Ok(None) };
        let numbers = |handle: &[u8; HANDLE]| -> [u32; 4] {
            std::array::from_fn(|index| abi.load(&handle[4 * index..][..4]) as u32)
        };
        let handles = bytes[PREFIX + len..].as_chunks().0.iter().map(numbers);
        let buffer_bytes: u64 = handles
            .clone()
            .filter(|handle| matches!(handle[0], BLANK | FILLED | IN_PIECES))
            .map(|handle| u64::from(handle[1]))
            .sum();
        if buffer_bytes > self.max_buffer as u64 {
            return Err(Error::Protocol("a call carries more bytes of buffers than allowed"));
        }
        self.attachments.clear();
        let buffer = |len: u32, contents| Buf::try_zeroed(len as usize).map(|buf| Attachment::Buf(buf, contents));
        for handle in handles {
            self.attachments.push(match handle {
                [BLANK, len, ..] => buffer(len, Contents::Nowhere)?,
                [FILLED, len, ..] => buffer(len, Contents::InRecord)?,
                [IN_PIECES, len, ..] if self.is_extended => buffer(len, Contents::InPieces)?,
                [REFUSED, 0, ..] if self.is_extended => Attachment::Refused(Sort::Channel),
                [REFUSED, ..] if self.is_extended => Attachment::Refused(Sort::Stream),
                [CHANNEL, id, capacity, max_in_flight] => {
                    Attachment::Channel { sort: Sort::Channel, id, capacity, max_in_flight }
                }
                [STREAM, id, capacity, max_in_flight] if self.is_extended => {
                    Attachment::Channel { sort: Sort::Stream, id, capacity, max_in_flight }
                }
                _ => return Err(Error::Protocol("a handle is of no known kind")),
            });
        }
        self.frame.clear();
        self.frame.extend_from_slice(&bytes[PREFIX..][..len]);
        let channel = abi.load(&bytes[..PREFIX]) as u32;
        let is_dear =
            |end: &&Attachment| matches!(end, Attachment::Refused(_) | Attachment::Channel { sort: Sort::Stream, .. });
        let cost = bytes.len() + buffer_bytes as usize + self.attachments.iter().filter(is_dear).count() * END_COST;
        self.unused.start += bytes.len();
        Ok(Some(Partial { channel, header, cost, at: (0, 0) }))
    }
}
