//! How a channel ends, and how it spawns others.

use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use udi_core::Abi;
use udi_core::frame::{Header, Kind};

use super::{Frame, Handle, Packet, Port, flag};
use crate::sync::Ordering::{AcqRel, Acquire, Release};
use crate::{Error, LooseEnd};

/// The detail of a `Close` frame, and one less than the ring's `abandoned` word.
const ORDERLY: u8 = 0;
const FAILED: u8 = 1;
const MAX_CAUSE: usize = 512;

/// The detail and text of the `Close` frame that reports `cause`, in at most `room` bytes.
pub(crate) fn farewell(cause: &Error, room: usize) -> (u8, String) {
    let mut text = match cause {
        Error::Closed => return (ORDERLY, String::new()),
        Error::Terminated(text) => text.to_string(),
        _ => format!("it closed the channel: {cause}"),
    };
    text.truncate(text.floor_char_boundary(MAX_CAUSE.min(room)));
    (FAILED, text)
}

/// What a `Close` frame says. The text is the peer's, so it is cut short and kept on one line.
pub(crate) fn cause_in(frame: &Frame<'_>) -> Error {
    if frame.header.vec_idx == ORDERLY {
        return Error::Closed;
    }
    let text = frame.payload();
    Error::terminated(String::from_utf8_lossy(&text[..text.len().min(MAX_CAUSE)]).replace(char::is_control, " "))
}

impl Port {
    /// Closes this end. What it has sent is still delivered; what it has not read is dropped.
    #[cold]
    pub(crate) fn close_with(&self, cause: Error) {
        let (detail, text) = farewell(&cause, self.out.max_slot() - Header::size(Abi::HOST));
        let is_violation = matches!(cause, Error::Protocol(_) | Error::Frame(_));
        if cause.is_disconnect() && !self.is_closed() {
            self.set(flag::HUNG_UP);
        }
        // The cause is in place before the flag, for whoever sees the flag.
        let callers = self.calls().end(cause);
        // Another process's ring is not read again, since it may be what is broken.
        let ended = if self.carrier.is_some() { flag::ENDED } else { 0 };
        if self.flags.fetch_or(flag::CLOSED | ended, AcqRel) & flag::CLOSED == 0 {
            // This fails only if the ring is broken, and then the transport reports the end.
            let _ = self.force_control(Kind::Close, detail, 0, text.as_bytes());
            self.inward.abandoned.store(u32::from(detail) + 1, Release);
            self.inward.room.notify();
        }
        callers.into_iter().for_each(Waker::wake);
        self.wake_everyone();
        let _offers = std::mem::take(&mut self.rare.lock().offers);
        self.poke();
        if let Some(carrier) = &self.carrier {
            // Nothing more is read from another process, so its signal must not keep the port alive.
            let _listener = self.inward.frames.forget();
            carrier.stop_importing();
            if is_violation {
                carrier.hang_up();
            } else if !self.has(flag::SPILLED) {
                let _listener = self.out.room.forget();
            }
        }
    }

    /// Notes that the peer's last frame has been read.
    #[cold]
    pub(super) fn end(&self, cause: Error) {
        let callers = self.calls().end(cause);
        self.set(flag::ENDED);
        callers.into_iter().for_each(Waker::wake);
        self.wake_everyone();
        self.carrier.iter().for_each(|carrier| carrier.stop_importing());
        // Neither signal will be notified again, unless frames still have to leave the spill.
        let _listener = self.inward.frames.forget();
        if !self.has(flag::SPILLED) {
            self.out.room.fire();
        }
    }

    fn wake_everyone(&self) {
        self.wake_receiver();
        self.wake_senders();
    }

    /// Notes that the peer will commit no more frames. Those in the ring are still delivered.
    #[cfg(udi_linux)]
    pub(crate) fn cut(&self, cause: Error) {
        self.rare.lock().cut.get_or_insert(cause);
        self.set(flag::CUT | flag::DRAIN);
        self.flush();
        self.wake_everyone();
        self.poke();
        let _listeners = (self.inward.frames.forget(), self.out.room.forget());
    }

    pub(super) fn cut_cause(&self) -> Error {
        match self.out.abandoned.load(Acquire) {
            1 => Error::Closed,
            _ => self.rare.lock().cut.clone().unwrap_or(Error::terminated("it failed")),
        }
    }

    /// Notes, under the writing lock, a failure that must close the channel once that is released.
    #[cfg(udi_linux)]
    pub(super) fn doom(&self, cause: &Error) {
        self.rare.lock().cut.get_or_insert(cause.clone());
    }

    pub(super) fn is_doomed(&self) -> bool {
        !self.has(flag::CUT) && self.rare.lock().cut.is_some()
    }

    /// Why the channel has ended, reading ahead to the peer's last frame if need be.
    #[cold]
    pub(crate) fn cause(&self) -> Error {
        if !self.has(flag::CLOSED | flag::ENDED | flag::RAW) {
            self.drain();
        }
        let ended = self.calls().ended.clone();
        ended.unwrap_or_else(|| self.cut_cause())
    }

    /// Whether this end closed of its own accord, before the peer did.
    pub(crate) fn has_hung_up(&self) -> bool {
        self.has(flag::HUNG_UP)
    }

    #[inline(always)]
    pub(crate) fn is_closed_here(&self) -> bool {
        self.has(flag::CLOSED)
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.has(flag::CLOSED | flag::ENDED | flag::CUT) || self.out.abandoned.load(Acquire) != 0
    }

    /// Makes a channel, and offers its other end to the peer under `index`.
    pub(crate) fn spawn(&self, index: u8) -> Result<LooseEnd, Error> {
        let (near, far) = self.sibling_pair()?;
        let mut packet = Packet::control(Header::new(Kind::Spawn, 0, index, 0), &[]);
        packet.handles.push(Some(Handle::End(far)));
        self.force(packet.header, &mut packet.frame()).map(|()| self.adopt(index, near))
    }

    /// Remembers an end that was spawned or joined here, for monitors.
    fn adopt(&self, index: u8, end: LooseEnd) -> LooseEnd {
        let mut rare = self.rare.lock();
        rare.spawned.retain(|(other, _)| *other != index);
        rare.spawned.push((index, end.channel().monitor()));
        end
    }

    pub(crate) fn spawned(&self) -> Vec<(u8, crate::Monitor)> {
        self.rare.lock().spawned.clone()
    }

    pub(super) fn keep_offer(&self, frame: Frame<'_>) -> Result<(), Error> {
        let Some(Some(Handle::End(end))) = frame.handles.pop() else {
            return Err(Error::Protocol("a spawn carries no channel"));
        };
        // An earlier offer under the same index is withdrawn, which closes its channel.
        let _earlier = self.take_offer(frame.header.vec_idx);
        self.rare.lock().offers.push((frame.header.vec_idx, end));
        Ok(())
    }

    fn take_offer(&self, index: u8) -> Option<LooseEnd> {
        let mut rare = self.rare.lock();
        let at = rare.offers.iter().position(|(offered, _)| *offered == index)?;
        Some(rare.offers.swap_remove(at).1)
    }

    /// Takes the end that the peer offered under `index`.
    pub(crate) fn join(&self, index: u8) -> Result<LooseEnd, Error> {
        let offer = self.take_offer(index).or_else(|| {
            self.drain();
            self.take_offer(index)
        });
        offer
            .map(|end| self.adopt(index, end))
            .ok_or(Error::Invalid("the peer has spawned no channel under this index"))
    }

    /// Makes the port give answers to its reader, who keeps track of requests itself.
    pub(crate) fn make_raw(&self, also: u32) {
        let Some(rx) = self.read() else { return };
        if !self.set(flag::COUNTED) {
            self.owed.store(rx.stored_requests(), Relaxed);
        }
        self.set(flag::RAW | also);
    }

    /// Sends a whole frame from a raw port. New work is refused when full, unless it is `urgent`.
    pub(crate) fn send_raw(&self, mut frame: Frame<'_>, urgent: bool) -> Result<(), Error> {
        let header = frame.header;
        let is_request = header.kind == Kind::Request;
        if matches!(header.kind, Kind::Reply | Kind::Refusal) && !self.repay() {
            return Err(Error::Invalid("an answer matches no request"));
        }
        let result = if is_request && self.awaited.fetch_add(1, Relaxed) >= self.config.max_in_flight {
            Err(Error::Full)
        } else if urgent || !matches!(header.kind, Kind::OneWay | Kind::Request) {
            self.force(header, &mut frame)
        } else {
            self.offer(header, &mut frame)
        };
        match (&result, header.kind) {
            (Err(_), Kind::Request) => self.awaited.fetch_sub(1, Relaxed),
            (Err(_), Kind::Reply | Kind::Refusal) => self.owed.fetch_add(1, Relaxed),
            _ => 0,
        };
        result
    }

    /// The offers that have not been joined, as the frames that made them.
    pub(crate) fn unjoined(&self) -> Vec<Packet> {
        let offers = std::mem::take(&mut self.rare.lock().offers);
        let packet = |(index, end)| {
            let mut packet = Packet::control(Header::new(Kind::Spawn, 0, index, 0), &[]);
            packet.handles.push(Some(Handle::End(end)));
            packet.seal();
            packet
        };
        offers.into_iter().map(packet).collect()
    }
}
