//! Reading on behalf of those who sleep.

use std::sync::Arc;
use std::task::Wake;

use udi_core::frame::Kind;

use super::{Endpoint, EndpointRef, Reading, Status};
use crate::runtime;
use crate::sys::{Wakers, wake};

/// How many frames a thread reads for others before it leaves the rest to the background thread.
const MOST_FRAMES: usize = 1024;

impl Endpoint {
    /// The incoming ring's signal was armed, and a frame has been committed.
    pub(super) fn on_frames(&self) {
        self.note_sender_thread();
        if let Some(host) = self.host.get().filter(|_| !self.is(Status::CLOSED)) {
            return host.notify();
        }
        let mut state = self.state.lock();
        let receiver = state.receiver.take();
        let is_listening = state.is_listening;
        drop(state);
        wake(receiver);
        if is_listening {
            self.request_read(); // weaken: on-frames
        }
    }

    /// Acts on the doorbell of another process.
    #[cfg(any(udi_linux, loom))]
    pub(crate) fn on_doorbell(&self) {
        if self.inward.frames.answer_bell() {
            self.on_frames();
        }
        if self.out.room.answer_bell() {
            self.flush();
        }
        if self.is_abandoned() {
            self.wake_close_waiters();
        }
    }

    /// Gathers the waker of whoever waits for a call by hand.
    pub(super) fn gather_receiver(&self, wakers: &mut Wakers) {
        let receiver = self.state.lock().receiver.take();
        wakers.push(receiver);
    }

    /// Has the ring read if anybody has come to rely on that.
    pub(super) fn listen(&self) {
        let must_read = self.state.lock().start_listening();
        if must_read {
            self.request_read();
        }
    }

    /// Says whether anybody still relies on the ring being read, and stops listening if not.
    ///
    /// A drain that was asked for passes to `is_draining`, so that one asked for later is not lost.
    fn keeps_listening(&self, is_draining: &mut bool) -> bool {
        let mut state = self.state.lock();
        state.wants_drain |= *is_draining;
        state.is_listening = state.needs_reading();
        *is_draining = std::mem::take(&mut state.wants_drain);
        state.is_listening
    }
}

impl Reading<'_> {
    /// Reads while anybody relies on that, and then arms the ring if they still do. `frames` counts
    /// what this thread has read for others in one go.
    pub(super) fn catch_up(mut self, frames: &mut usize) {
        let endpoint = self.endpoint();
        if endpoint.is_inherited() {
            return;
        }
        self.collect_loan();
        while endpoint.is(Status::CLOSED | Status::REFUSING)
            && let Some(mut packet) = self.unstore(|_| true)
        {
            match packet.header() {
                header if header.kind != Kind::Spawn => endpoint.turn_away(header.kind, header.tag),
                // A spawn that carries no channel is merely dropped here.
                _ => drop(endpoint.keep_offer(packet.frame())),
            }
        }
        let mut is_armed = false;
        let mut is_draining = false;
        while self.has_freed_places() || endpoint.keeps_listening(&mut is_draining) {
            if *frames < MOST_FRAMES && !self.has_many_to_wake() && self.pass() {
                *frames += 1;
                is_armed = false;
            } else if *frames >= MOST_FRAMES || self.has_freed_room() || self.has_freed_places() {
                // The role is given up with the ring unarmed, and taken again. Otherwise each frame
                // that this brings would start a read inside the last, until the stack overflowed.
                endpoint.state.lock().wants_drain |= is_draining;
                if *frames < MOST_FRAMES {
                    return endpoint.read_again(); // weaken: read-again
                }
                return runtime::defer(Arc::new(ReadLater(endpoint.to_ref())).into());
            } else if is_armed {
                return;
            } else {
                endpoint.inward.frames.arm();
                is_armed = true; // weaken: look-again
            }
        }
    }
}

struct ReadLater(EndpointRef);

impl Wake for ReadLater {
    fn wake(self: Arc<Self>) {
        self.0.request_read();
    }
}
