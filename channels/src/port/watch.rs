//! Reading on behalf of those who sleep.

use std::sync::Arc;
use std::task::{Wake, Waker};

use super::receive::{Reading, SettleAfter};
use super::{Port, flag};
use crate::ring::{Cause, Listener, Signal};

/// How many frames one settling reads from another process before it lets other channels go on.
const BUDGET: usize = 1024;

impl Port {
    /// Arms `signal`. The port then lives at least until the signal fires.
    pub(super) fn listen(&self, signal: &Signal) {
        if let Some(this) = self.this.upgrade() {
            signal.arm(this);
        }
    }

    /// Arms the ring for `waker` alone, if this thread can watch its doorbell.
    pub(super) fn watch(&self, waker: &Waker) -> bool {
        let can = self.carrier.as_ref().is_some_and(|carrier| carrier.watch(waker));
        if can {
            self.inward.frames.watch();
        }
        can
    }

    pub(super) fn wake_receiver(&self) {
        let receiver = self.rare.lock().receiver.take();
        if let Some(waker) = receiver {
            waker.wake();
        }
    }

    /// Has the ring read now if anyone relies on that, by this thread or by the one reading it.
    pub(crate) fn poke(&self) {
        // A served port is read by its region, until it closes.
        if !self.has(flag::SERVED) || self.has(flag::CLOSED) {
            self.set(flag::POKED);
            self.settle();
        }
    }

    /// Has the ring read to its present end, even if nobody waits.
    pub(crate) fn drain(&self) {
        self.set(flag::DRAIN);
        self.poke();
    }

    fn needs_reading(&self) -> bool {
        match (self.has(flag::ENDED), self.has(flag::CLOSED)) {
            (true, _) => false,
            // Handles that are still arriving must be dropped, or whoever awaits them would hang.
            (_, true) => true,
            _ => self.has(flag::REFUSING | flag::GREETING) && !self.has(flag::RAW) || self.calls().needs_reading(),
        }
    }

    #[cold]
    pub(super) fn settle(&self) {
        while self.has(flag::POKED) {
            let Some(rx) = self.rx.try_lock() else { return };
            self.clear(flag::POKED);
            Reading { rx, after: SettleAfter { port: self, is_armed: false } }.catch_up(self.clear(flag::DRAIN));
        }
    }

    /// Fires the port's signals, as the doorbell of another process asks.
    #[cfg(udi_linux)]
    pub(crate) fn fire(&self) {
        self.inward.frames.fire();
        self.out.room.fire();
    }
}

impl Reading<'_> {
    fn catch_up(&mut self, drain: bool) {
        let port = self.after.port;
        while port.has(flag::CLOSED | flag::REFUSING)
            && let Some(packet) = self.unstore()
        {
            port.turn_away(packet.header);
        }
        if port.has(flag::SERVED) && !port.has(flag::CLOSED) {
            return;
        }
        let mut is_armed = false;
        for round in 0.. {
            if !drain && !port.needs_reading() {
                return;
            }
            if round == BUDGET && port.carrier.is_some() {
                port.set(if drain { flag::DRAIN } else { 0 });
                return port.this.upgrade().into_iter().for_each(|port| crate::runtime::defer(port.into()));
            }
            if self.pass() {
                is_armed = false;
            } else if is_armed || !port.needs_reading() {
                return;
            } else {
                port.listen(&port.inward.frames);
                is_armed = true;
            }
        }
    }
}

impl Listener for Port {
    fn hear(&self, cause: Cause) {
        match cause {
            Cause::Frame => {
                self.wake_receiver();
                self.poke();
            }
            Cause::Room if self.has(flag::SPILLED) => self.flush(),
            Cause::Room => self.wake_senders(),
        }
    }
}

impl Wake for Port {
    fn wake(self: Arc<Self>) {
        self.poke();
    }
}
