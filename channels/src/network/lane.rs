//! One channel of a link: its local end, its credit, and its closing.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use udi_core::frame::{Header, Kind};
use udi_core::{Abi, mei};

use super::encoder::Encoder;
use super::session::Terms;
use crate::buf::Budget;
use crate::conduit::{Conduit, next_frame};
use crate::port::{Frame, Handles, Port, Step, cause_in, farewell};
use crate::sync::Ticket;
use crate::sync::mailbox::{Alarm, Key, Mailbox};
use crate::{Channel, Error, Handle, LooseEnd};

/// The credit that a channel starts with, in bytes.
const WINDOW: usize = 1 << 20;
/// How many frames a channel sends before the others get a turn.
const BATCH: usize = 256;

/// Whether a frame takes credit. Answers never do, so they can always be sent.
fn is_new_work(kind: Kind) -> bool {
    matches!(kind, Kind::OneWay | Kind::Request | Kind::Abort | Kind::Spawn)
}

pub(super) struct Lane {
    id: u32,
    conduit: Conduit,
    alarm: Arc<Alarm>,
    waker: Waker,
    /// What this side may still send. New work goes while it is above 0.
    credit: i64,
    /// What the peer may still send.
    allowance: i64,
    /// Credit that the peer gets once the local end has caught up.
    owed: usize,
    budget: Arc<Budget>,
    ticket: Ticket,
    has_hello: bool,
    has_sent_close: bool,
    has_received_close: bool,
}

/// A frame in the ABI `to`.
fn translate<'a>(port: &Port, header: Header, frame: &'a [u8], from: Abi, to: Abi) -> Result<Cow<'a, [u8]>, Error> {
    if from == to {
        return Ok(frame.into());
    }
    if !header.kind.is_op() {
        return Ok(Encoder::control_frame(to, header, &frame[Header::size(from)..]).into());
    }
    let schema =
        port.any_schema().ok_or(Error::Invalid("a channel needs a type in this process to cross to another ABI"))?;
    Ok(mei::convert(schema.meta, frame, from, to)?)
}

impl Lane {
    /// Every channel but the first has a handshake of its own.
    pub(super) fn new(id: u32, end: LooseEnd, terms: &Terms, mailbox: &Arc<Mailbox>) -> Result<Self, Error> {
        let conduit = Conduit::new(end, id != 0)?;
        conduit.port().side.max_buffer.store(terms.peer_max_buffer, Relaxed);
        conduit.port().side.is_link.store(true, Relaxed);
        let (alarm, waker) = Alarm::new(Key::End(id as usize), mailbox);
        waker.wake_by_ref();
        let (budget, ticket) = (Budget::new(terms.options.max_buffered), Ticket::default());
        let [has_sent_close, has_received_close] = [false; 2];
        Ok(Self {
            id,
            conduit,
            alarm,
            waker,
            credit: 0,
            allowance: 0,
            owed: WINDOW,
            budget,
            ticket,
            has_hello: id == 0,
            has_sent_close,
            has_received_close,
        })
    }

    pub(super) fn close(&self, cause: Error) {
        self.conduit.port().close_with(cause);
        self.waker.wake_by_ref();
    }

    pub(super) fn channel(&self) -> &Channel {
        self.conduit.channel()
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
        let delivered = translate(self.conduit.port(), header, frame, abi, Abi::HOST).and_then(|bytes| {
            let frame = Frame { header, bytes: &bytes, handles };
            self.has_received_close = header.kind == Kind::Close;
            if self.has_received_close { Err(cause_in(&frame)) } else { self.conduit.pass(frame) }
        });
        delivered.unwrap_or_else(|cause| self.close(cause));
        Ok(())
    }

    fn admit(&mut self, cost: usize, handles: &mut Handles) -> Result<(), Error> {
        if self.allowance <= 0 {
            return Err(Error::Protocol("the peer sends without credit"));
        }
        (self.allowance, self.owed) = (self.allowance - cost as i64, self.owed + cost);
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
        self.alarm.reset();
        self.conduit.port().side.link_thread.store(crate::sync::thread_id(), Relaxed);
        if self.has_sent_close {
            return;
        }
        match self.send_frames(encoder, abi, open) {
            Ok(()) => self.grant(encoder, abi),
            Err(cause) => {
                let (detail, text) = farewell(&cause, 128);
                encoder.control(self.id, Kind::Close, detail, 0, text.as_bytes());
                self.has_sent_close = true;
                self.conduit.port().close_with(cause);
            }
        }
    }

    fn send_frames(
        &mut self,
        encoder: &mut Encoder,
        abi: Abi,
        open: &mut impl FnMut(LooseEnd) -> Result<u32, Error>,
    ) -> Result<(), Error> {
        let mut encode = |port: &Port, frame: Frame<'_>, encoder: &mut Encoder| {
            let preserved = (!frame.handles.is_empty()).then(|| port.preserved(frame.header, &frame.bytes[8..]));
            let bytes = translate(port, frame.header, frame.bytes, Abi::HOST, abi)?;
            let cost = encoder.record(self.id, &bytes, frame.handles, preserved, &mut *open)?;
            Ok(if is_new_work(frame.header.kind) { cost as i64 } else { 0 })
        };
        while let Some(mut packet) = self.conduit.backlog(self.credit > 0) {
            self.credit -= encode(self.conduit.port(), packet.frame(), encoder)?;
        }
        let (port, mut is_armed) = (self.conduit.port(), false);
        let mut rx = port.read().ok_or(Error::REENTERED)?;
        for _ in 0..BATCH {
            if !encoder.has_room() {
                break;
            }
            match next_frame(&mut rx, self.credit > 0, |frame| encode(port, frame, encoder))? {
                Step::Taken(cost) => (self.credit, is_armed) = (self.credit - cost, false),
                Step::Other => is_armed = false,
                Step::Empty if is_armed => return Ok(()),
                Step::Empty => {
                    rx.arm(&self.waker);
                    is_armed = true;
                }
            }
        }
        self.waker.wake_by_ref();
        Ok(())
    }

    /// Gives credit back once the local end has room, and its buffers are within their limit.
    fn grant(&mut self, encoder: &mut Encoder, abi: Abi) {
        let port = self.conduit.port();
        // Frames cannot be converted until the local end has a type. Its hello then wakes this lane.
        if self.owed < WINDOW / 2
            || abi != Abi::HOST && port.any_schema().is_none()
            || !self.budget.allows(0, Some(&self.waker))
        {
            return;
        }
        let is_full = || matches!(port.room(), Err(Error::Full));
        if is_full() {
            port.listen_for_room(&mut self.ticket, &self.waker);
            if is_full() {
                return;
            }
        }
        let granted = std::mem::take(&mut self.owed);
        self.allowance += granted as i64;
        encoder.control(self.id, Kind::Credit, 0, granted as u32, &[]);
    }
}
