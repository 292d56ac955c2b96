//! The task that listens to a channel's socket, on the background thread.

use std::future::poll_fn;
use std::os::fd::AsFd;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Instant;

use rustix::event::PollFlags;

use super::exports::Exports;
use super::socket::{Socket, has_event};
use super::terms::Peer;
use crate::endpoint::WeakEndpoint;
use crate::error::Error;
use crate::protocol::{Shortage, retry_after};
use crate::ring::Ring;
use crate::runtime::{Bell, Interest, Sleep, sleep};
use crate::sys::AtomicU32;
use crate::sys::Ordering::Acquire;
use crate::sys::memory::Atom;

pub(super) struct Watcher {
    pub(super) peer: Arc<Peer>,
    pub(super) socket: Arc<Socket>,
    pub(super) endpoint: WeakEndpoint,
    pub(super) exports: Weak<Exports>,
    pub(super) bell: Weak<Bell>,
    pub(super) spawned: Option<Spawned>,
}

/// What tells whether the peer ever took a channel that this side has made from another.
pub(super) struct Spawned {
    pub(super) taken: Atom<AtomicU32>,
    /// The ring in which it was sent.
    pub(super) sent_in: Weak<Ring>,
}

struct Waits {
    socket: Interest,
    exit: Interest,
    /// Stands in for the socket's events while that is not read.
    tick: Option<Sleep>,
    paused: Shortage,
}

impl Watcher {
    /// Passes the doorbell on, until the socket closes or the peer's process ends.
    pub(super) async fn run(self) {
        let mut waits =
            Waits { socket: Interest::read(), exit: Interest::read(), tick: None, paused: Shortage::default() };
        let cause = poll_fn(|cx| self.step(&mut waits, cx).err().map_or(Poll::Pending, Poll::Ready)).await;
        self.socket.hang_up();
        self.socket.forget_watcher();
        if let Some(endpoint) = self.endpoint.upgrade() {
            endpoint.cut(self.cause_if_never_taken().unwrap_or(cause));
        }
    }

    fn step(&self, waits: &mut Waits, cx: &mut Context<'_>) -> Result<(), Error> {
        let events = self.socket.poll_events(cx.waker());
        // While the socket is not read, any bell may be waiting in it.
        if (events.has_rung_watchers || events.is_paused)
            && let Some(bell) = self.bell.upgrade()
        {
            bell.ring();
        }
        if events.has_rung || events.is_paused {
            self.pass_bell_on();
        }
        events.ended.map_or(Ok(()), Err)?;
        if let Some(pidfd) = &self.peer.pidfd
            && waits.exit.poll(pidfd.as_fd(), cx.waker())?.is_ready()
        {
            if has_event(pidfd.as_fd(), PollFlags::IN) {
                return Err(Error::terminated("its process ended"));
            }
            waits.exit.arm(pidfd.as_fd(), cx.waker())?;
        }
        if !events.is_paused {
            waits.tick = None;
            waits.paused.end();
            return Ok(waits.socket.arm(self.socket.as_fd(), cx.waker())?);
        }
        if has_event(self.socket.as_fd(), PollFlags::RDHUP) {
            return Err(Socket::hung_up());
        }
        let tick = waits.tick.insert(sleep(retry_after(waits.paused.note(Instant::now()))));
        if Pin::new(tick).poll(cx).is_ready() {
            cx.waker().wake_by_ref();
        }
        Ok(())
    }

    fn pass_bell_on(&self) {
        if let Some(endpoint) = self.endpoint.upgrade() {
            endpoint.on_doorbell();
        }
        if let Some(exports) = self.exports.upgrade() {
            exports.on_doorbell();
        }
    }

    /// A channel that the peer never took has no `Close` of its own to say why it has ended.
    fn cause_if_never_taken(&self) -> Option<Error> {
        let spawned = self.spawned.as_ref().filter(|spawned| spawned.taken.load(Acquire) == 0)?;
        // The word is 1 once the ring's reader has closed in good order.
        let has_closed = spawned.sent_in.upgrade().is_some_and(|ring| ring.abandoned.load(Acquire) == 1);
        let otherwise = || Error::terminated("its process ended, or had no descriptors left to take this channel");
        Some(if has_closed { Error::Closed } else { otherwise() })
    }
}
