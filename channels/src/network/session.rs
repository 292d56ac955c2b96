//! A link's protocol, with no I/O: bytes in, bytes out, and the channels between.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::task::Waker;
use std::time::Instant;

use udi_core::Abi;
use udi_core::frame::{Header, Kind};

use super::Options;
use super::channel::{Arrival, LinkChannel, Turn};
use super::decoder::{Attachment, CONTEXT, Contents, Decoder, Item, LIMITS, Record, STARVED, STREAM_LIMIT};
use super::encoder::Encoder;
use super::places::{Numbering, Opener, Sort, Tally};
use crate::endpoint::{CallContext, Handle, Handles, LooseEnd};
use crate::error::Error;
use crate::protocol::{cause_of_close, close_reason};
use crate::runtime::ready::ReadyQueue;

/// The channel number of frames that concern the whole link.
const WHOLE: u32 = u32::MAX;

/// The ring of a stream from the peer grows to this if it has to. Items that do not fit take a slower way.
const STREAM_RING: usize = 1 << 20;

/// What the handshake has settled.
pub(super) struct Terms {
    /// With the agreed sizes.
    pub(super) options: Options,
    /// The ABI of the frames on the link.
    pub(super) abi: Abi,
    /// Whether this side has the lower vector number, and so gives its channels odd numbers.
    pub(super) is_first: bool,
    /// Whether the peer knows the extensions to format version 1.
    pub(super) is_extended: bool,
    pub(super) peer_max_buffer: usize,
}

pub(super) struct Session {
    pub(super) decoder: Decoder,
    pub(super) encoder: Encoder,
    channels: Channels,
    /// Channels that have been woken. They go first, so that a small call does not wait for bulk data.
    due: VecDeque<u32>,
    /// Channels that have had a turn and need more.
    unfinished: VecDeque<u32>,
    /// Whether those got no turn last time.
    were_passed_over: bool,
    latest: u32,
    woken: Vec<u32>,
    handles: Handles,
}

struct Channels {
    terms: Terms,
    open: BTreeMap<u32, Box<LinkChannel>>,
    /// How many of them the peer has opened.
    theirs: Tally,
    numbering: Numbering,
    /// The channels whose next frame waits for one of this side's to close.
    parked: Vec<u32>,
    ready: Arc<ReadyQueue<u32>>,
}

impl Channels {
    fn is_theirs(&self, id: u32) -> bool {
        id != 0 && (id % 2 == 1) != self.terms.is_first
    }

    fn is_ours(&self, id: u32) -> bool {
        id != 0 && !self.is_theirs(id)
    }

    /// Opens a channel for an end that the peer has sent, and gives that end.
    fn accept(&mut self, sort: Sort, id: u32, capacity: u32, max_in_flight: u32) -> Result<LooseEnd, Error> {
        if !self.is_theirs(id) || id == WHOLE || self.open.contains_key(&id) {
            return Err(Error::Protocol("the peer opens a channel under a number that it may not use"));
        }
        if self.theirs[sort] >= sort.limit(&self.terms.options) {
            return Err(Error::Protocol("the peer has opened more channels than it may"));
        }
        let config = self.terms.options.config.agree(capacity, max_in_flight)?;
        let (end, far) = LooseEnd::pair(if sort == Sort::Stream { config.capacity(STREAM_RING) } else { config })?;
        if sort == Sort::Stream {
            end.endpoint().mark_as_stream();
            far.endpoint().mark_as_stream();
        }
        self.open.insert(id, LinkChannel::new(id, far, &self.terms, &self.ready)?);
        self.theirs[sort] += 1;
        Ok(end)
    }

    fn remove_if_done(&mut self, id: u32) {
        if let Some(sort) = self.open.get(&id).filter(|channel| channel.is_done()).map(|channel| channel.sort) {
            self.open.remove(&id);
            self.theirs[sort] -= usize::from(self.is_theirs(id));
            self.numbering.open[sort] -= usize::from(self.is_ours(id));
            self.wake_parked();
        }
    }

    fn wake_parked(&mut self) {
        for channel in self.parked.drain(..).filter_map(|id| self.open.get(&id)) {
            channel.wake();
        }
    }

    fn channel(&mut self, id: u32) -> Result<(&mut LinkChannel, &Terms), Error> {
        let channel = self.open.get_mut(&id).ok_or(Error::Protocol("a frame is for a channel that is not open"))?;
        Ok((channel, &self.terms))
    }

    fn receive(&mut self, record: Record<'_>, handles: &mut Handles, time: Instant) -> Result<(), Error> {
        let Record { channel: id, header, frame, attachments, cost } = record;
        match (id, header.kind) {
            (WHOLE, Kind::Ping) if self.terms.is_extended && header.vec_idx == LIMITS => {
                self.numbering.most[Sort::Channel] = header.tag as usize;
                return Ok(());
            }
            (WHOLE, Kind::Ping) if self.terms.is_extended && header.vec_idx == STREAM_LIMIT => {
                self.numbering.most[Sort::Stream] = header.tag as usize;
                return Ok(());
            }
            (_, Kind::Ping) if self.terms.is_extended && header.vec_idx == STARVED => {
                self.channel(id)?.0.note_starved(time);
                return Ok(());
            }
            (_, Kind::Ping) if self.terms.is_extended && header.vec_idx == CONTEXT => {
                let bytes = frame[Header::size(self.terms.abi)..].first_chunk();
                self.channel(id)?.0.context =
                    bytes.map(|bytes| Box::new(CallContext::from_bytes(bytes, time.elapsed())));
                return Ok(());
            }
            (_, Kind::Ping) => return Ok(()),
            (WHOLE, Kind::Close) => {
                return Err(cause_of_close(header.vec_idx, &frame[Header::size(self.terms.abi)..]));
            }
            _ => {}
        }
        let mut unfilled = VecDeque::new();
        for attachment in attachments.drain(..) {
            if matches!(&attachment, Attachment::Buf(buf, Contents::InPieces) if !buf.is_empty()) {
                unfilled.push_back(handles.len());
            }
            handles.push(Some(match attachment {
                Attachment::Buf(buf, _) => Handle::Buf(buf),
                Attachment::Channel { sort, id, capacity, max_in_flight } => {
                    Handle::End(self.accept(sort, id, capacity, max_in_flight)?)
                }
                Attachment::Refused(sort) => {
                    Handle::End(LooseEnd::ended(sort.beyond(sort.limit(&self.terms.options)))?)
                }
            }));
        }
        let (channel, terms) = self.channel(id)?;
        channel.receive(Arrival { header, frame, cost, unfilled, time }, handles, terms)?;
        if header.kind == Kind::Close {
            self.remove_if_done(id);
        }
        Ok(())
    }

    /// Gives a channel a turn, and says whether it needs another.
    fn send(&mut self, id: u32, encoder: &mut Encoder) -> Result<bool, Error> {
        let mut turn = self.take_turn(id, encoder, false)?;
        let may_get_places = || self.open.iter().any(|(id, channel)| self.is_ours(*id) && channel.is_closing());
        if turn == Turn::Parked && !may_get_places() {
            turn = self.take_turn(id, encoder, true)?;
        }
        if turn != Turn::Parked && self.is_ours(id) {
            // The channel that they wait for may have run out of credit.
            self.wake_parked();
        } else if turn == Turn::Parked && !self.parked.contains(&id) {
            self.parked.push(id);
        }
        self.remove_if_done(id);
        Ok(turn == Turn::Unfinished)
    }

    fn take_turn(&mut self, id: u32, encoder: &mut Encoder, is_hopeless: bool) -> Result<Turn, Error> {
        let Self { terms, open, numbering, ready, .. } = self;
        let Some(channel) = open.get_mut(&id) else { return Ok(Turn::Done) };
        let mut opener = Opener { terms, numbering, ready, is_hopeless, opened: Vec::new(), failure: None };
        let turn = channel.send(encoder, terms, &mut opener);
        channel.is_unfinished = turn == Turn::Unfinished;
        open.extend(opener.opened);
        opener.failure.map_or(Ok(turn), Err)
    }
}

impl Session {
    /// `far` is the end that faces the link's first channel.
    pub(super) fn new(terms: Terms, far: LooseEnd) -> Result<Self, Error> {
        let ready = ReadyQueue::new();
        let open = BTreeMap::from([(0, LinkChannel::new(0, far, &terms, &ready)?)]);
        let mut encoder = Encoder::new(terms.abi);
        if terms.is_extended {
            // They come before any credit, so the peer has them before it can open a channel.
            for (detail, sort) in [(LIMITS, Sort::Channel), (STREAM_LIMIT, Sort::Stream)] {
                encoder.control(
                    WHOLE,
                    Kind::Ping,
                    detail,
                    sort.limit(&terms.options).try_into().unwrap_or(u32::MAX),
                    &[],
                );
            }
        }
        let numbering = Numbering::new(&terms);
        Ok(Self {
            decoder: Decoder::new(&terms),
            encoder,
            channels: Channels { terms, open, theirs: Tally::default(), numbering, parked: Vec::new(), ready },
            due: VecDeque::new(),
            unfinished: VecDeque::new(),
            were_passed_over: false,
            latest: 0,
            woken: Vec::new(),
            handles: Vec::new(),
        })
    }

    /// Delivers every whole record that the decoder holds. They arrived at `time`.
    pub(super) fn deliver(&mut self, time: Instant) -> Result<(), Error> {
        // The channel that got the last frame probably gets the next ones, and is woken once for all.
        match self.channels.open.get(&self.latest).map(|channel| channel.channel().clone()) {
            Some(channel) => channel.batch(|| self.deliver_each(time)),
            None => self.deliver_each(time),
        }
    }

    fn deliver_each(&mut self, time: Instant) -> Result<(), Error> {
        while let Some(item) = self.decoder.next()? {
            match item {
                Item::Record(record) => {
                    self.latest = record.channel;
                    let delivered = self.channels.receive(record, &mut self.handles, time);
                    self.handles.clear();
                    delivered?;
                    if let Some(channel) = self.channels.open.get_mut(&self.latest) {
                        channel.receive_items(&mut self.decoder, time)?;
                    }
                }
                Item::Piece { channel, bytes } => {
                    let (channel, terms) = self.channels.channel(channel)?;
                    channel.receive_piece(bytes, time, terms.abi)?;
                }
            }
        }
        Ok(())
    }

    /// Gives each channel that has something to send a turn, while the encoder has room.
    pub(super) fn collect(&mut self) -> Result<(), Error> {
        if !self.encoder.has_room() {
            return Ok(());
        }
        if self.channels.ready.has_keys() {
            self.channels.ready.collect(&mut self.woken);
            let is_fresh = |id: &u32| self.channels.open.get(id).is_some_and(|channel| !channel.is_unfinished);
            self.due.extend(self.woken.drain(..).filter(is_fresh));
        }
        if self.were_passed_over {
            self.continue_unfinished(1)?;
        }
        while self.encoder.has_room()
            && let Some(id) = self.due.pop_front()
        {
            self.give_turn(id)?;
        }
        self.were_passed_over = !self.were_passed_over && !self.unfinished.is_empty() && !self.encoder.has_room();
        self.continue_unfinished(self.unfinished.len())
    }

    fn continue_unfinished(&mut self, turns: usize) -> Result<(), Error> {
        for _ in 0..turns {
            let has_room = self.encoder.has_room();
            let Some(id) = self.unfinished.pop_front_if(|_| has_room) else { break };
            self.give_turn(id)?;
        }
        Ok(())
    }

    fn give_turn(&mut self, id: u32) -> Result<(), Error> {
        if self.channels.send(id, &mut self.encoder)? {
            self.unfinished.push_back(id);
        }
        Ok(())
    }

    /// Leaves `waker` for the channels to wake, unless there is work that could be done now.
    pub(super) fn sleep(&self, waker: &Waker) -> bool {
        let is_idle = self.due.is_empty() && self.unfinished.is_empty();
        !self.encoder.has_room() || is_idle && self.channels.ready.sleep(waker)
    }

    /// Whether both sides have closed every channel.
    pub(super) fn is_done(&self) -> bool {
        self.channels.open.is_empty()
    }

    pub(super) fn ping(&mut self) {
        self.encoder.control(WHOLE, Kind::Ping, 0, 0, &[]);
    }

    /// Closes every channel with what `explain` makes of the cause, and puts the cause in the encoder for the peer.
    pub(super) fn fail(&mut self, cause: &Error, explain: impl FnOnce(Error) -> Error) {
        let local = explain(if cause.is_disconnect() {
            cause.clone()
        } else {
            Error::terminated(format_args!("the link failed: {cause}"))
        });
        std::mem::take(&mut self.channels.open).into_values().for_each(|channel| channel.close(local.clone()));
        self.channels.ready.wake_owner();
        let (detail, text) = close_reason(cause, 128);
        self.encoder.control(WHOLE, Kind::Close, detail, 0, text.as_bytes());
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.fail(&Error::terminated("the link was dropped"), |cause| cause);
    }
}
