//! The fast paths: a frame with no handles, on a healthy channel, away from the ring's edges.
//!
//! Each gives `None` and does nothing if any of that does not hold. The general path then does the
//! same work, so nothing here decides what happens to a call, only how soon.

use udi_core::Abi;
use udi_core::frame::{FrameError, Header, Kind};

use super::reply::Opened;
use super::send::FlushAfter;
use super::{Frame, Payload, Port, Reading, Rx, count, flag};
use crate::sync::Ordering::{Acquire, Relaxed};

/// Any of these sends a writer down the general path.
pub(super) const UNUSUAL: u32 =
    flag::CLOSED | flag::ENDED | flag::CUT | flag::SPILLED | flag::PEER_OLDER | flag::TAPPED;
/// And any of these a reader.
const UNUSUAL_TO_READ: u32 = flag::CLOSED | flag::ENDED | flag::CUT | flag::TAPPED | flag::COUNTED | flag::STORED;

/// What a quick look for an answer found.
pub(crate) enum Look<R> {
    Found(R),
    /// The ring stayed empty for as long as spinning was worth it.
    Spun,
    Other,
}

impl Port {
    #[inline(always)]
    pub(crate) fn send_quickly(&self, header: Header, payload: &mut impl Payload) -> Option<Result<(), FrameError>> {
        let size = payload.size().ok().filter(|size| size.handles == 0)?;
        let _flush = FlushAfter(self);
        let mut tx = self.tx.lock()?;
        if self.flags.load(Acquire) & (UNUSUAL | flag::COUNTED) | self.out.abandoned.load(Relaxed) != 0 {
            return None;
        }
        let mut slot = tx.producer.reserve_quickly(size.bytes)?;
        if let Err(error) = payload.write(header, slot.body(), &mut ()) {
            return Some(Err(error));
        }
        slot.commit([header.vec_idx, header.kind as u8]);
        count(&self.counters.sent, 1);
        count(&self.counters.sent_bytes, size.bytes);
        drop(tx);
        self.out.frames.notify();
        Some(Ok(()))
    }

    /// Lends the answer to `tag` to `read`, if it is the op `vec_idx` and the next frame to come.
    #[inline(always)]
    pub(crate) fn answer_quickly<R>(&self, tag: u32, vec_idx: u8, read: impl FnOnce(Frame<'_>) -> R) -> Look<R> {
        let Some(mut rx) = (!self.has(flag::SERVED)).then(|| self.read()).flatten() else { return Look::Other };
        if self.calls().is_settled(tag) {
            return Look::Other;
        }
        if !rx.is_ready() && !rx.spin() {
            return Look::Spun;
        }
        let is_mine = |header: &Header| (header.kind, header.vec_idx, header.tag) == (Kind::Reply, vec_idx, tag);
        let answer = rx.take_quickly(is_mine, |frame| {
            let _entry = Opened { port: self, tag };
            read(frame)
        });
        answer.map_or(Look::Other, Look::Found)
    }
}

impl Reading<'_> {
    /// Lends the next frame to `take`, if it is a call for a handler.
    #[inline(always)]
    pub(crate) fn call_quickly<R>(&mut self, take: impl FnOnce(Frame<'_>) -> R) -> Option<R> {
        self.take_quickly(|header| matches!(header.kind, Kind::OneWay | Kind::Request), take)
    }

    #[inline(always)]
    fn take_quickly<R>(
        &mut self,
        wanted: impl FnOnce(&Header) -> bool,
        take: impl FnOnce(Frame<'_>) -> R,
    ) -> Option<R> {
        let (port, Rx { consumer, handles, .. }) = (self.after.port, &mut *self.rx);
        if port.has(UNUSUAL_TO_READ) {
            return None;
        }
        let (slot, header) = consumer.pop_quickly(|bytes| Header::read(bytes, Abi::HOST).ok().filter(wanted))?;
        let bytes = slot.frame();
        count(&port.counters.received, 1);
        count(&port.counters.received_bytes, bytes.len());
        Some(take(Frame { header, bytes, handles }))
    }
}
