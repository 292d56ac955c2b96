//! From records to a link's bytes.

use udi_core::Abi;
use udi_core::frame::{Header, Kind};

use super::decoder::{BLANK, CHANNEL, END_COST, FILLED, IN_PIECES, PIECE, PREFIX, REFUSED, STREAM};
use super::pieces::Unsent;
use super::places::Sort;
use crate::endpoint::{Handle, Handles, LooseEnd, Preserved, buffer_bytes};
use crate::error::Error;

/// No more records are made while this many bytes wait to be written. A new call waits behind them.
const HIGH_WATER: usize = 64 << 10;
/// The most bytes of buffers that go in a record, if the peer takes pieces. No piece is cut shorter than this.
const SMALL: usize = 16 << 10;

pub(super) struct Encoder {
    abi: Abi,
    output: Vec<u8>,
    written: usize,
}

impl Encoder {
    pub(super) fn new(abi: Abi) -> Self {
        Self { abi, output: Vec::new(), written: 0 }
    }

    pub(super) fn unwritten(&self) -> &[u8] {
        &self.output[self.written..]
    }

    pub(super) fn advance(&mut self, count: usize) {
        self.written += count;
        if self.written == self.output.len() {
            self.written = 0;
            self.output.clear();
            self.output.shrink_to(32 * HIGH_WATER);
        }
    }

    /// It only grows until all is written.
    pub(super) fn len(&self) -> usize {
        self.output.len()
    }

    pub(super) fn has_room(&self) -> bool {
        self.output.len() < HIGH_WATER
    }

    fn number(&mut self, number: u32) {
        self.output.extend(if self.abi.is_big_endian() { number.to_be_bytes() } else { number.to_le_bytes() });
    }

    /// A frame of the environment, in the link's ABI.
    pub(super) fn control_frame(abi: Abi, mut header: Header, payload: &[u8]) -> Vec<u8> {
        let mut frame = vec![0; Header::size(abi)];
        frame.extend_from_slice(payload);
        header.len = frame.len() as u32;
        // There is room for the header.
        let _ = header.write(&mut frame, abi);
        frame
    }

    pub(super) fn control(&mut self, channel: u32, kind: Kind, detail: u8, tag: u32, payload: &[u8]) {
        self.number(channel);
        self.output.extend(Self::control_frame(self.abi, Header::new(kind, 0, detail, tag), payload));
    }

    /// Adds a piece with the first of `bytes`, and gives how many.
    pub(super) fn piece(&mut self, channel: u32, bytes: &[u8]) -> usize {
        let len = bytes.len().min(HIGH_WATER.saturating_sub(self.output.len()).max(SMALL));
        self.control(channel, Kind::Ping, PIECE, len as u32, &[]);
        self.output.extend_from_slice(&bytes[..len]);
        len
    }

    /// Adds a record as far as the descriptions of its `handles`, and gives the length of that.
    #[inline]
    pub(super) fn frame(&mut self, channel: u32, frame: &[u8], handles: u8) -> usize {
        self.number(channel);
        let at = self.output.len();
        self.output.extend_from_slice(frame);
        // The frame has counted any context among its handles, and has its ring's mark.
        self.output[at + 6..at + 8].copy_from_slice(&[handles, 0]);
        PREFIX + frame.len()
    }

    /// Adds a frame, already in the link's ABI, with its handles. Large buffers go to `unsent`, if
    /// there is that. `open` gives each end its number. Gives the credit that the record takes.
    pub(super) fn record(
        &mut self,
        channel: u32,
        frame: &[u8],
        handles: &mut Handles,
        preserved: Option<Preserved>,
        unsent: Option<&mut Unsent>,
        mut open: impl FnMut(LooseEnd) -> Result<(Sort, Option<u32>), Error>,
    ) -> Result<usize, Error> {
        let start = self.output.len();
        self.frame(channel, frame, handles.len() as u8);
        let keeps = |index| preserved.as_ref().is_none_or(|preserved| preserved.contains(index));
        let mut extra_cost = buffer_bytes(handles);
        let mut unsent = unsent.filter(|_| extra_cost > SMALL);
        let filled = if unsent.is_some() { IN_PIECES } else { FILLED };
        for (index, handle) in handles.iter_mut().enumerate() {
            let numbers = match handle.take() {
                Some(Handle::Buf(buf)) => {
                    let numbers = [if keeps(index) { filled } else { BLANK }, buf.len() as u32, 0, 0];
                    *handle = (keeps(index) && !buf.is_empty()).then_some(Handle::Buf(buf));
                    Ok(numbers)
                }
                Some(Handle::End(end)) => {
                    let config = end.endpoint().config;
                    open(end).map(|(sort, id)| {
                        let kind = if sort == Sort::Stream { STREAM } else { CHANNEL };
                        let describe = |id| [kind, id, config.capacity as u32, config.max_in_flight as u32];
                        id.map_or([REFUSED, sort as u32, 0, 0], describe)
                    })
                }
                _ => Err(Error::Invalid("a file descriptor cannot be sent to another machine")),
            };
            let numbers = numbers.inspect_err(|_| self.output.truncate(start))?;
            extra_cost += if matches!(numbers[0], REFUSED | STREAM) { END_COST } else { 0 };
            numbers.into_iter().for_each(|number| self.number(number));
        }
        let cost = self.output.len() - start + extra_cost;
        for handle in handles.drain(..) {
            match (handle, &mut unsent) {
                (Some(Handle::Buf(buf)), Some(unsent)) => unsent.push(buf),
                (Some(Handle::Buf(buf)), None) => self.output.extend_from_slice(&buf),
                _ => {}
            }
        }
        Ok(cost)
    }
}
