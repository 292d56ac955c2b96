//! A link's protocol, with no I/O: bytes in, bytes out, and the channels between.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::task::Waker;

use udi_core::Abi;
use udi_core::frame::{Header, Kind};

use super::Options;
use super::channel::LinkChannel;
use super::decoder::{Attachment, Decoder, Record};
use super::encoder::Encoder;
use crate::endpoint::{Handle, Handles, LooseEnd};
use crate::error::Error;
use crate::protocol::{cause_of_close, close_reason};
use crate::runtime::ready::ReadyQueue;

/// The channel number of frames that concern the whole link.
const WHOLE: u32 = u32::MAX;

/// What the handshake has settled.
pub(super) struct Terms {
    /// With the agreed sizes.
    pub(super) options: Options,
    /// The ABI of the frames on the link.
    pub(super) abi: Abi,
    /// Whether this side has the lower vector number, and so gives its channels odd numbers.
    pub(super) is_first: bool,
    pub(super) peer_max_buffer: usize,
}

pub(super) struct Session {
    pub(super) decoder: Decoder,
    pub(super) encoder: Encoder,
    channels: Channels,
    /// Channels that have something to send, in turn.
    due: VecDeque<u32>,
    latest: u32,
    woken: Vec<u32>,
    handles: Handles,
}

struct Channels {
    terms: Terms,
    open: HashMap<u32, LinkChannel>,
    /// How many of them the peer has opened.
    theirs: usize,
    next_id: u32,
    ready: Arc<ReadyQueue<u32>>,
}

impl Channels {
    fn is_theirs(&self, id: u32) -> bool {
        id != 0 && (id % 2 == 1) != self.terms.is_first
    }

    /// Opens a channel for an end that the peer has sent, and gives that end.
    fn accept(&mut self, id: u32, capacity: u32, max_in_flight: u32) -> Result<LooseEnd, Error> {
        if !self.is_theirs(id) || id == WHOLE || self.open.contains_key(&id) {
            return Err(Error::Protocol("the peer opens a channel under a number that it may not use"));
        }
        if self.theirs >= self.terms.options.max_channels {
            return Err(Error::Protocol("the peer has opened more channels than it may"));
        }
        let (end, far) = LooseEnd::pair(self.terms.options.config.agree(capacity, max_in_flight)?)?;
        self.open.insert(id, LinkChannel::new(id, far, &self.terms, &self.ready)?);
        self.theirs += 1;
        Ok(end)
    }

    fn remove_if_done(&mut self, id: u32) {
        if self.open.get(&id).is_some_and(LinkChannel::is_done) {
            self.open.remove(&id);
            self.theirs -= usize::from(self.is_theirs(id));
        }
    }

    fn receive(&mut self, record: Record<'_>, handles: &mut Handles) -> Result<(), Error> {
        let Record { channel: id, header, frame, attachments, cost } = record;
        match (id, header.kind) {
            (_, Kind::Ping) => return Ok(()),
            (WHOLE, Kind::Close) => {
                return Err(cause_of_close(header.vec_idx, &frame[Header::size(self.terms.abi)..]));
            }
            _ => {}
        }
        for attachment in attachments.drain(..) {
            handles.push(Some(match attachment {
                Attachment::Buf(buf, _) => Handle::Buf(buf),
                Attachment::Channel { id, capacity, max_in_flight } => {
                    Handle::End(self.accept(id, capacity, max_in_flight)?)
                }
            }));
        }
        let channel = self.open.get_mut(&id).ok_or(Error::Protocol("a frame is for a channel that is not open"))?;
        channel.receive(header, frame, handles, cost, self.terms.abi)?;
        if header.kind == Kind::Close {
            self.remove_if_done(id);
        }
        Ok(())
    }

    fn send(&mut self, id: u32, encoder: &mut Encoder) -> Result<(), Error> {
        let Some(channel) = self.open.get_mut(&id) else { return Ok(()) };
        let (mut opened, mut failure) = (Vec::new(), None);
        channel.send(encoder, self.terms.abi, &mut |end| {
            let id = self.next_id;
            self.next_id = id.checked_add(2).ok_or(Error::Invalid("the link has run out of channel numbers"))?;
            opened.push((
                id,
                LinkChannel::new(id, end, &self.terms, &self.ready)
                    .inspect_err(|error| failure = Some(error.clone()))?,
            ));
            Ok(id)
        });
        self.open.extend(opened);
        self.remove_if_done(id);
        failure.map_or(Ok(()), Err)
    }
}

impl Session {
    /// `far` is the end that faces the link's first channel.
    pub(super) fn new(terms: Terms, far: LooseEnd) -> Result<Self, Error> {
        let ready = ReadyQueue::new();
        let open = HashMap::from([(0, LinkChannel::new(0, far, &terms, &ready)?)]);
        Ok(Self {
            // A frame may double in size between ABIs.
            decoder: Decoder::new(terms.abi, terms.options.config.capacity, terms.options.max_buffer),
            encoder: Encoder::new(terms.abi),
            channels: Channels { next_id: if terms.is_first { 1 } else { 2 }, terms, open, theirs: 0, ready },
            due: VecDeque::new(),
            latest: 0,
            woken: Vec::new(),
            handles: Vec::new(),
        })
    }

    /// Delivers every whole record that the decoder holds.
    pub(super) fn deliver(&mut self) -> Result<(), Error> {
        // The channel that got the last frame probably gets the next ones, and is woken once for all.
        match self.channels.open.get(&self.latest).map(|channel| channel.channel().clone()) {
            Some(channel) => channel.batch(|| self.deliver_each()),
            None => self.deliver_each(),
        }
    }

    fn deliver_each(&mut self) -> Result<(), Error> {
        while let Some(record) = self.decoder.next()? {
            self.latest = record.channel;
            let delivered = self.channels.receive(record, &mut self.handles);
            self.handles.clear();
            delivered?;
        }
        Ok(())
    }

    /// Gives each channel that has something to send a turn, while the encoder has room.
    pub(super) fn collect(&mut self) -> Result<(), Error> {
        if self.channels.ready.has_keys() {
            self.channels.ready.collect(&mut self.woken);
            self.due.extend(self.woken.drain(..));
        }
        while self.encoder.has_room()
            && let Some(id) = self.due.pop_front()
        {
            self.channels.send(id, &mut self.encoder)?;
        }
        Ok(())
    }

    /// Leaves `waker` for the channels to wake, unless there is work that could be done now.
    pub(super) fn sleep(&self, waker: &Waker) -> bool {
        !self.encoder.has_room() || self.due.is_empty() && self.channels.ready.sleep(waker)
    }

    /// Whether both sides have closed every channel.
    pub(super) fn is_done(&self) -> bool {
        self.channels.open.is_empty()
    }

    pub(super) fn ping(&mut self) {
        self.encoder.control(WHOLE, Kind::Ping, 0, 0, &[]);
    }

    /// Closes every channel, and puts the cause in the encoder for the peer.
    pub(super) fn fail(&mut self, cause: &Error) {
        let local = if cause.is_disconnect() {
            cause.clone()
        } else {
            Error::terminated(format_args!("the link failed: {cause}"))
        };
        self.channels.open.drain().for_each(|(_, channel)| channel.close(local.clone()));
        self.channels.ready.wake_owner();
        let (detail, text) = close_reason(cause, 128);
        self.encoder.control(WHOLE, Kind::Close, detail, 0, text.as_bytes());
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.fail(&Error::terminated("the link was dropped"));
    }
}
