//! Frames whose handles cannot cross to another process yet, for lack of descriptors or memory.
//!
//! An outgoing one is *stuck*: it counts as sent, keeps its slot, and goes on from the handle at
//! which it stopped. An incoming one is put back in the ring, which is then *stalled*: it reads as
//! empty. Either way a timer brings the next try. The transport decides when a frame that can fail
//! alone has waited long enough.
//!
//! A one-way call that would stall its receiver's ring is *held back* instead, if the transport can
//! tell. It stays in the queue, where answers pass it, and a timer has it tried again.
//!
//! Nothing passes a stuck or stalled frame but aborts in a stalled ring, which may free what it lacks.
//! Those are read again in their turn, which is harmless: a later request with the same tag comes after them.

use std::cell::LazyCell;
use std::sync::Arc;
use std::task::Wake;
use std::time::{Duration, Instant};

use udi_core::Abi;
use udi_core::frame::{Header, Kind, Size};

use super::transport::{Export, Unexported};
use super::{Endpoint, Handle, Handles, Status, Transport, WeakEndpoint, contents};
use crate::error::Error;
use crate::protocol::Schema;
use crate::ring::{LINE, Priority, Producer, Reservation, Shortage};

/// Whether the sender of a frame is still there to be given an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Caller {
    Waiting,
    /// The frame has been through the queue.
    Gone,
}

/// A frame of which only some handles have been exported.
pub(super) struct Stuck {
    header: Header,
    /// The frame from its ninth byte on.
    body: Vec<u8>,
    lines: Vec<[u8; LINE]>,
    /// `None` for those that have their line.
    handles: Handles,
    /// When the timer fires. Other flushes may come before that.
    retry_at: Instant,
}

/// What the writer knows of a call that is held back.
#[derive(Default)]
pub(super) struct HeldBack {
    /// Set when the last call that was tried has to wait.
    pub(super) pause: Option<Duration>,
    /// When the latest timer fires.
    retry_at: Option<Instant>,
}

impl Endpoint {
    /// Exports a frame's handles and commits it, or else keeps it as stuck. `handles` is left empty.
    pub(super) fn export_and_commit(
        &self,
        transport: &dyn Transport,
        mut slot: Reservation<'_, Option<Handle>>,
        header: Header,
        handles: &mut Handles,
        caller: Caller,
    ) -> Result<(), Error> {
        if caller == Caller::Waiting && handles.len() > 1 {
            self.check_one_way(header, handles)?;
        }
        match self.export(transport, &mut slot, header, handles, caller)? {
            None => slot.commit([header.vec_idx, header.kind as u8]),
            Some(pause) => {
                let (body, lines) = slot.split();
                let retry_at = self.retry(Retry::Writing, pause);
                let handles = std::mem::take(handles);
                self.keep_stuck(Box::new(Stuck { header, body: body.into(), lines: lines.into(), handles, retry_at }));
            }
        }
        Ok(())
    }

    /// A one-way call can fail alone only until it is queued, or its first handle has gone.
    pub(super) fn check_one_way(&self, header: Header, handles: &[Option<Handle>]) -> Result<(), Error> {
        match &self.transport {
            Some(transport) if header.kind == Kind::OneWay => transport.check(handles),
            _ => Ok(()),
        }
    }

    /// Exports the handles that are left. Gives the pause before the next try, if one has to wait.
    fn export(
        &self,
        transport: &dyn Transport,
        slot: &mut Reservation<'_, Option<Handle>>,
        header: Header,
        handles: &mut Handles,
        caller: Caller,
    ) -> Result<Option<Duration>, Error> {
        let position = slot.position();
        let (body, lines) = slot.split();
        let in_envelope = contents(handles)
            .filter(|_| header.kind.is_op() && body.len() + 8 == Header::size(Abi::HOST))
            .map(|whole| self.preserved(header, whole.get(8..).unwrap_or_default()));
        // Buffers that are lent need no rule, so it is worked out only on demand.
        let preserved = LazyCell::new(|| in_envelope.unwrap_or_else(|| self.preserved(header, body)));
        for (index, (place, line)) in handles.iter_mut().zip(lines).enumerate() {
            let Some(handle) = place.take() else { continue };
            let export = Export {
                kind: header.kind,
                slot: position,
                is_preserved: &|| preserved.contains(index),
                can_be_refused: index == 0 && caller == Caller::Waiting,
            };
            match transport.export(handle, &export, line) {
                Ok(()) => {}
                Err(Unexported::Later(handle, pause)) => {
                    *place = Some(handle);
                    return Ok(Some(pause));
                }
                Err(Unexported::Never(error)) if export.can_be_refused => return Err(error),
                // Its sender has been told that it is sent, or earlier handles are on their way.
                Err(Unexported::Never(error)) => return Err(self.fail(error)),
            }
        }
        Ok(None)
    }

    fn keep_stuck(&self, stuck: Box<Stuck>) {
        self.change(|state| {
            state.stuck = Some(stuck);
            state.is_queued = true;
        });
    }

    /// Tries a stuck frame again, and says whether it is out of the way.
    #[cold]
    pub(super) fn unstick(&self, producer: &mut Producer<Option<Handle>>, mut stuck: Box<Stuck>) -> bool {
        let Some(transport) = &self.transport else { return true };
        // Nothing has been committed since, so this is the same slot.
        let mut slot = match producer.reserve(stuck.body.len() + 8, stuck.lines.len() as u8, Priority::Urgent) {
            Ok(slot) => slot,
            Err(shortage) => {
                self.close_with(if let Shortage::Failed(error) = shortage { error } else { Error::HEAD_MOVED_BACK });
                return true;
            }
        };
        slot.body().copy_from_slice(&stuck.body);
        slot.split().1.copy_from_slice(&stuck.lines);
        match self.export(&**transport, &mut slot, stuck.header, &mut stuck.handles, Caller::Gone) {
            Ok(None) => slot.commit([stuck.header.vec_idx, stuck.header.kind as u8]),
            Ok(Some(pause)) => {
                stuck.lines.copy_from_slice(slot.split().1);
                if Instant::now() >= stuck.retry_at {
                    stuck.retry_at = self.retry(Retry::Writing, pause);
                }
                self.keep_stuck(stuck);
                return false;
            }
            // The channel has closed with it.
            Err(_) => {}
        }
        true
    }

    /// Gives the pause before the next try, if a frame is held back. An end that never answers has
    /// no need of that, and can use all of its ring.
    pub(super) fn holds_back(&self, header: Header, size: &Size) -> Option<Duration> {
        let transport = self.transport.as_ref().filter(|_| header.kind == Kind::OneWay)?;
        transport.holds_back(size.buffer_bytes).filter(|_| self.schema().is_none_or(Schema::receives_requests))
    }

    /// Has the queue tried again, if its first call was held back and no timer is running for that.
    pub(super) fn retry_held(&self, held: &mut HeldBack) {
        if let Some(pause) = held.pause.take()
            && held.retry_at.is_none_or(|time| Instant::now() >= time)
        {
            held.retry_at = Some(self.retry(Retry::Writing, pause)); // weaken: held-back
        }
    }

    /// Makes the incoming ring read as empty for `pause`.
    #[cold]
    pub(super) fn stall(&self, pause: Duration) {
        self.change(|state| state.is_stalled = true);
        self.retry(Retry::Reading, pause);
    }

    /// Ends a stall, and has the ring read.
    fn resume_reading(&self) {
        self.change(|state| state.is_stalled = false);
        self.on_frames(); // weaken: stall
        if self.is(Status::CUT) {
            self.drain();
        }
    }

    /// Gives the time at which it will be done.
    fn retry(&self, what: Retry, pause: Duration) -> Instant {
        let time = Instant::now() + pause;
        let timer = Arc::new(RetryTimer(self.downgrade(), what));
        // In a model the timer can fire at any moment.
        #[cfg(loom)]
        let _ = crate::sys::thread::Builder::new().stack_size(1 << 15).spawn(move || timer.wake());
        // The background thread is running, since it watches this channel's socket.
        #[cfg(not(loom))]
        let _ = crate::runtime::wake_at(time, timer.into());
        time
    }
}

#[derive(Clone, Copy)]
enum Retry {
    Writing,
    Reading,
}

struct RetryTimer(WeakEndpoint, Retry);

impl Wake for RetryTimer {
    fn wake(self: Arc<Self>) {
        let Some(endpoint) = self.0.upgrade() else { return };
        match self.1 {
            Retry::Writing => endpoint.flush(), // weaken: stuck
            Retry::Reading => endpoint.resume_reading(),
        }
    }
}
