//! One channel of a link: its local end, its credit, and its closing.

use std::borrow::Cow;
use std::sync::Arc;
use std::task::Waker;

use udi_core::frame::{Header, Kind};
use udi_core::{Abi, mei};

use super::encoder::Encoder;
use super::session::Terms;
use crate::buf::Budget;
use crate::endpoint::{Channel, Endpoint, Frame, Handle, Handles, LooseEnd};
use crate::error::Error;
use crate::forward::{Appetite, Forwarder, Outlet, Pumped};
use crate::protocol::{cause_of_close, close_reason};
use crate::runtime::ready::{PartWaker, ReadyQueue};

/// The credit that a channel starts with, in bytes.
const WINDOW: usize = 1 << 20;

/// Whether a frame takes credit. Answers never do, so they can always be sent.
fn is_new_work(kind: Kind) -> bool {
    matches!(kind, Kind::OneWay | Kind::Request | Kind::Abort | Kind::Spawn)
}

pub(super) struct LinkChannel {
    id: u32,
    forwarder: Forwarder,
    part: Arc<PartWaker<u32>>,
    waker: Waker,
    /// What this side may still send. New work goes while it is above 0.
    credit: i64,
    /// What the peer may still send.
    allowance: i64,
    /// Credit that the peer gets once the local end has caught up.
    owed: usize,
    budget: Arc<Budget>,
    has_hello: bool,
    has_sent_close: bool,
    has_received_close: bool,
}

/// A frame in the ABI `to`.
fn translate<'a>(
    endpoint: &Endpoint,
    header: Header,
    frame: &'a [u8],
    from: Abi,
    to: Abi,
) -> Result<Cow<'a, [u8]>, Error> {
    if from == to {
        return Ok(frame.into());
    }
    if !header.kind.is_op() {
        return Ok(Encoder::control_frame(to, header, &frame[Header::size(from)..]).into());
    }
    let schema = endpoint
        .any_schema()
        .ok_or(Error::Invalid("a channel needs a type in this process to cross to another ABI"))?;
    Ok(mei::convert(schema.meta, frame, from, to)?)
}

impl LinkChannel {
    /// Every channel but the first has a handshake of its own.
    pub(super) fn new(id: u32, end: LooseEnd, terms: &Terms, ready: &Arc<ReadyQueue<u32>>) -> Result<Self, Error> {
        let forwarder = Forwarder::new(end, id != 0)?;
        forwarder.limit_peer(terms.peer_max_buffer, true);
        let (part, waker) = PartWaker::new(id, ready);
        waker.wake_by_ref();
        Ok(Self {
            id,
            forwarder,
            part,
            waker,
            credit: 0,
            allowance: 0,
            owed: WINDOW,
            budget: Budget::new(terms.options.max_buffered),
            has_hello: id == 0,
            has_sent_close: false,
            has_received_close: false,
        })
    }

    pub(super) fn close(&self, cause: Error) {
        self.forwarder.endpoint().close_with(cause);
        self.waker.wake_by_ref();
    }

    pub(super) fn channel(&self) -> &Channel {
        self.forwarder.channel()
    }

    /// Whether the channel's number is free again.
    pub(super) fn is_done(&self) -> bool {
        self.has_sent_close && self.has_received_close
    }

    /// Takes a record from the peer. An error breaks the link; a fault in the call closes only this channel.
    pub(super) fn receive(
        &mut self,
        header: Header,
        frame: &[u8],
        handles: &mut Handles,
        cost: usize,
        abi: Abi,
    ) -> Result<(), Error> {
        if self.has_received_close {
            return Err(Error::Protocol("a frame follows its channel's close"));
        }
        match header.kind {
            Kind::Credit => {
                self.credit = self.credit.saturating_add(header.tag.into());
                self.waker.wake_by_ref();
                return Ok(());
            }
            Kind::Hello if std::mem::replace(&mut self.has_hello, true) => {
                return Err(Error::Protocol("a channel has a second handshake"));
            }
            kind if is_new_work(kind) => self.admit(cost, handles)?,
            _ => {}
        }
        let delivered = translate(self.forwarder.endpoint(), header, frame, abi, Abi::HOST).and_then(|bytes| {
            let frame = Frame { header, bytes: &bytes, handles };
            self.has_received_close = header.kind == Kind::Close;
            if self.has_received_close {
                return Err(cause_of_close(header.vec_idx, frame.payload()));
            }
            self.forwarder.pass(frame)
        });
        delivered.unwrap_or_else(|cause| self.close(cause));
        Ok(())
    }

    fn admit(&mut self, cost: usize, handles: &mut Handles) -> Result<(), Error> {
        if self.allowance <= 0 {
            return Err(Error::Protocol("the peer sends without credit"));
        }
        self.allowance -= cost as i64;
        self.owed += cost;
        if self.owed >= WINDOW / 2 {
            self.waker.wake_by_ref();
        }
        for handle in handles {
            if let Some(Handle::Buf(buf)) = handle {
                self.budget.charge(buf);
            }
        }
        Ok(())
    }

    /// Encodes what is due: frames, credit and the close. `open` numbers the ends that are sent.
    pub(super) fn send(
        &mut self,
        encoder: &mut Encoder,
        abi: Abi,
        open: &mut impl FnMut(LooseEnd) -> Result<u32, Error>,
    ) {
        self.part.is_queued.reset();
        if self.has_sent_close {
            return;
        }
        let mut wire = Wire { id: self.id, credit: &mut self.credit, encoder, abi, open };
        match self.forwarder.pump(&mut wire, &self.waker) {
            Ok(pumped) => {
                if pumped == Pumped::Unfinished {
                    self.waker.wake_by_ref();
                }
                self.grant(encoder, abi);
            }
            Err(cause) => {
                let (detail, text) = close_reason(&cause, 128);
                encoder.control(self.id, Kind::Close, detail, 0, text.as_bytes());
                self.has_sent_close = true;
                self.forwarder.endpoint().close_with(cause);
            }
        }
    }

    /// Gives credit back once the local end has room, and its buffers are within their limit.
    fn grant(&mut self, encoder: &mut Encoder, abi: Abi) {
        // Frames cannot be converted until the local end has a type. Its hello then wakes this channel.
        if self.owed < WINDOW / 2
            || abi != Abi::HOST && self.forwarder.endpoint().any_schema().is_none()
            || !self.budget.allows(0, Some(&self.waker))
            || !self.forwarder.has_room(&self.waker)
        {
            return;
        }
        let granted = std::mem::take(&mut self.owed);
        self.allowance += granted as i64;
        encoder.control(self.id, Kind::Credit, 0, granted as u32, &[]);
    }
}

/// One channel's share of the link's output.
struct Wire<'a, F> {
    id: u32,
    credit: &'a mut i64,
    encoder: &'a mut Encoder,
    abi: Abi,
    open: &'a mut F,
}

impl<F: FnMut(LooseEnd) -> Result<u32, Error>> Outlet for Wire<'_, F> {
    fn appetite(&mut self, _from: &Endpoint) -> Appetite {
        if !self.encoder.has_room() {
            return Appetite::Nothing;
        }
        if *self.credit > 0 { Appetite::Everything } else { Appetite::Answers }
    }

    fn take(&mut self, from: &Endpoint, frame: Frame<'_>) -> Result<(), Error> {
        let preserved = (!frame.handles.is_empty()).then(|| from.preserved(frame.header, &frame.bytes[8..]));
        let bytes = translate(from, frame.header, frame.bytes, Abi::HOST, self.abi)?;
        let cost = self.encoder.record(self.id, &bytes, frame.handles, preserved, &mut *self.open)?;
        if is_new_work(frame.header.kind) {
            *self.credit -= cost as i64;
        }
        Ok(())
    }
}
