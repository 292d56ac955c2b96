//! Ends that send and receive whole frames, and keep no table of requests.

use udi_core::frame::Kind;

use super::packet::measured;
use super::{CallContext, Endpoint, Frame, IfFull, Packet, Payload, Reading};
use crate::error::Error;
use crate::protocol::{Accepted, Credit, Receiver};
use crate::ring::slot_len;

impl Endpoint {
    /// Gives answers to the end's reader from now on, who keeps track of requests itself.
    pub(crate) fn make_raw(&self, receiver: Receiver) {
        let reading = self.read_patiently();
        // A stream has no requests, and counting them would keep its items off the fast paths.
        if !self.is_stream() {
            let stored = reading.iter().flat_map(Reading::stored);
            self.start_counting(stored.filter(|packet| packet.header().kind == Kind::Request).count());
        }
        self.change(|state| state.life.hand_to(receiver));
    }

    /// Sends a frame as it is. After an error its handles are still in it.
    pub(crate) fn send_frame(&self, mut frame: Frame<'_>, if_full: IfFull) -> Result<(), Error> {
        let header = frame.header;
        if self.is_stream() {
            if !matches!(header.kind, Kind::OneWay | Kind::Spawn | Kind::Hello) {
                return Err(Error::Protocol("a frame does not belong in a stream"));
            }
            if header.kind == Kind::OneWay
                && frame.handles.is_empty()
                && let Some(sent) = self.send_fast(header, &mut frame)
            {
                return sent;
            }
        }
        if CallContext::of(frame.handles).is_some()
            && !self.has_room_for_context(frame.bytes.len(), frame.handles.len() - 1)
        {
            CallContext::take_from(frame.handles);
        }
        if frame.is_envelope() && !self.limits.takes_envelopes() {
            return Err(Error::TooLarge { size: frame.whole().len(), limit: self.out.max_slot() });
        }
        if slot_len(frame.bytes.len(), frame.handles.len()) > self.out.max_slot() {
            return self.send_out_of_line(frame, if_full);
        }
        let mut send_work = |kind| self.send_work(header, &mut frame, kind, if_full).map(drop);
        match header.kind {
            Kind::OneWay => send_work(Accepted::Post),
            Kind::Spawn => send_work(Accepted::Spawn),
            Kind::Request => {
                self.count(Credit::send_request).inspect_err(|_| self.break_batch())?;
                send_work(Accepted::Request(header.tag)).inspect_err(|_| _ = self.count(Credit::receive_answer))
            }
            Kind::Reply | Kind::Refusal => {
                self.count(Credit::send_answer)?;
                self.send_answer(header, &mut frame).inspect_err(|_| _ = self.count(Credit::answer_not_sent))
            }
            _ => self.send_urgent(header, &mut frame),
        }
    }

    #[cold]
    fn send_out_of_line(&self, mut frame: Frame<'_>, if_full: IfFull) -> Result<(), Error> {
        if self.is_closed() {
            return Err(self.cause());
        }
        self.check_out_of_line(frame.header, &measured(&frame)?)?;
        let mut envelope = Packet::envelope(frame.header, frame.bytes.len(), &mut frame)?;
        self.send_frame(envelope.frame(), if_full).inspect_err(|_| {
            envelope.handles_mut().pop();
            frame.unpack(envelope);
        })
    }
}
