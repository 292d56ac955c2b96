//! Making a channel from another, and joining it on the other side.

use udi_core::frame::Kind;

use super::{Channel, Endpoint, EndpointRef, Frame, Handle, IfFull, LooseEnd, Monitor, Packet, Status};
use crate::config::Config;
use crate::error::Error;
use crate::protocol::Accepted;

#[derive(Default)]
pub(super) struct Offers {
    /// Channels that the peer has spawned and this end has not joined.
    unjoined: Vec<Offer>,
    /// The latest end spawned or joined under each index.
    latest: Vec<(u8, Monitor)>,
}

pub(super) struct Offer {
    index: u8,
    end: LooseEnd,
    /// How many calls had been read when it came.
    calls_before: u64,
}

impl Offers {
    fn take(&mut self, index: u8) -> Option<Offer> {
        let at = self.unjoined.iter().position(|offer| offer.index == index)?;
        Some(self.unjoined.swap_remove(at))
    }

    pub(super) fn take_all(&mut self) -> Vec<Offer> {
        std::mem::take(&mut self.unjoined)
    }
}

impl Packet {
    /// The frame that offers `end` under `index`.
    pub(crate) fn spawn(index: u8, end: LooseEnd) -> Self {
        let mut packet = Self::control(Kind::Spawn, index, 0, &[]);
        packet.handles_mut().push(Some(Handle::End(end)));
        packet.seal();
        packet
    }
}

fn offered_end(frame: Frame<'_>) -> Result<LooseEnd, Error> {
    match frame.handles.pop() {
        Some(Some(Handle::End(end))) => Ok(end),
        _ => Err(Error::Protocol("a spawn carries no channel")),
    }
}

impl Endpoint {
    /// Makes a channel with this one's transport, whose second end is for the peer.
    pub(crate) fn sibling_pair(&self, config: Config) -> Result<(LooseEnd, LooseEnd), Error> {
        if let Some(transport) = &self.transport {
            return transport.pair(config);
        }
        let (near, far) = EndpointRef::pair(config)?;
        near.limits.copy_from(&self.limits);
        Ok((LooseEnd::new(near), LooseEnd::new(far)))
    }

    /// Makes a channel, and offers its other end to the peer under `index`.
    pub(crate) fn spawn(&self, index: u8) -> Result<LooseEnd, Error> {
        let (near, far) = self.sibling_pair(self.config)?;
        let mut packet = Packet::spawn(index, far);
        self.line_up_aside();
        self.send_work(packet.header(), &mut packet.frame(), Accepted::Spawn, IfFull::Accept)?;
        Ok(self.adopt(index, near))
    }

    /// Remembers an end that was spawned or joined here, for monitors.
    fn adopt(&self, index: u8, end: LooseEnd) -> LooseEnd {
        let monitor = end.channel().monitor();
        let mut state = self.state.lock();
        state.offers.latest.retain(|(other, _)| *other != index);
        state.offers.latest.push((index, monitor));
        end
    }

    pub(super) fn spawned(&self) -> Vec<(u8, Monitor)> {
        self.state.lock().offers.latest.clone()
    }

    /// Whether a spawn that is read ahead of the receiver may take effect at once. It may not pass a
    /// stored call, nor withdraw an offer that a call which is being handled may be about to join.
    pub(super) fn takes_offer_early(&self, index: u8, is_inbox_empty: bool) -> bool {
        if self.is(Status::REFUSING | Status::FORWARDING) {
            return self.is(Status::REFUSING);
        }
        let is_due = |offer: &Offer| offer.index == index && offer.calls_before != self.receiving.calls();
        is_inbox_empty && !self.state.lock().offers.unjoined.iter().any(is_due) // weaken: offer
    }

    pub(super) fn keep_offer(&self, frame: Frame<'_>) -> Result<(), Error> {
        let index = frame.header.vec_idx;
        let offer = Offer { index, end: offered_end(frame)?, calls_before: self.receiving.calls() };
        let mut state = self.state.lock();
        if state.life.is_closed() {
            drop(state);
            return Ok(());
        }
        // An earlier offer under the same index is withdrawn, which closes its channel.
        let _earlier = state.offers.take(index);
        state.offers.unjoined.push(offer);
        drop(state);
        Ok(())
    }

    /// Takes the end that the peer offered under `index`.
    pub(crate) fn join(&self, index: u8) -> Result<LooseEnd, Error> {
        if self.is_inherited() {
            return Err(Error::INHERITED);
        }
        let end = match self.take_offer(index) {
            Some(end) => end,
            None => self.find_offer(index)?,
        };
        Ok(self.adopt(index, end))
    }

    pub(crate) fn take_offer(&self, index: u8) -> Option<LooseEnd> {
        let offer = self.state.lock().offers.take(index);
        offer.map(|offer| offer.end)
    }

    /// Whether all that the peer will ever send has been written, given that the channel has closed. Another
    /// thread may still be doing that.
    pub(crate) fn has_last_frames(&self) -> bool {
        self.has_ended() || self.peer().is_none_or(|peer| !peer.is(Status::QUEUED))
    }

    /// The lane of a stream whose sender has closed this channel, if it has gone on in one. The
    /// items before that are set aside to get at it.
    pub(crate) fn peek_lane(&self) -> Option<Channel> {
        let mut reading = self.read_patiently()?;
        while reading.pass() {
            reading.notify_room();
        }
        let end_in = |packet: &Packet| match packet.handles().first() {
            Some(Some(Handle::End(end))) if packet.header().kind == Kind::Spawn => Some(end.channel().clone()),
            _ => None,
        };
        let stored = reading.stored().find_map(end_in);
        stored.or_else(|| self.state.lock().offers.unjoined.first().map(|offer| offer.end.channel().clone()))
    }

    /// Looks for a spawn that the receiver has not come to. The news of it may have come by an answer,
    /// or by another channel.
    fn find_offer(&self, index: u8) -> Result<LooseEnd, Error> {
        const NONE: Error = Error::Invalid("the peer has spawned no channel under this index");
        let mut reading = self.read_patiently().ok_or(NONE)?;
        // Reading frees room, and what the peer has queued for it comes with the next round.
        loop {
            let mut has_read = false;
            while reading.pass() {
                has_read = true;
            }
            if let Some(end) = self.take_offer(index) {
                return Ok(end);
            }
            if let Some(mut packet) = reading.unstore(|header| header.kind == Kind::Spawn && header.vec_idx == index) {
                return offered_end(packet.frame());
            }
            if !has_read {
                return Err(NONE);
            }
            reading.notify_room();
        }
    }

    /// The offers that have not been joined, as the frames that made them.
    pub(crate) fn unjoined(&self) -> Vec<Packet> {
        let offers = self.state.lock().offers.take_all();
        offers.into_iter().map(|offer| Packet::spawn(offer.index, offer.end)).collect()
    }
}
