//! What every handle on an end can do, whatever its metalanguage.

use std::fmt;
use std::sync::{Arc, Weak};

use crate::port::Port;
use crate::{End, Error, OpsVector};

/// One end of a channel, without its ops. Every sender gives one through `as_ref()`.
///
/// The end closes when its [`End`], its senders and its unanswered requests have all been dropped.
#[doc(alias = "udi_channel_t")]
#[derive(Clone)]
pub struct Channel(Arc<Owner>);

struct Owner(Arc<Port>);

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.close_with(Error::Closed);
    }
}

/// Tells the ends in one process apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChannelId(pub(crate) u64);

/// One end's counters. Replies count as calls; bytes are those of frames, without buffers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Calls sent.
    pub sent: u64,
    /// Bytes sent.
    pub sent_bytes: u64,
    /// Calls received.
    pub received: u64,
    /// Bytes received.
    pub received_bytes: u64,
    /// Of the calls sent and received, those that went straight to a handler.
    pub direct: u64,
    /// Calls received for which there was no handler.
    pub refused: u64,
    /// Requests sent and not yet answered.
    pub in_flight: usize,
}

/// Reads an end's counters without keeping it open.
#[derive(Clone, Debug)]
pub struct Monitor(Weak<Port>);

impl Monitor {
    /// The counters, or `None` once the end is gone.
    pub fn stats(&self) -> Option<Stats> {
        self.0.upgrade().map(|port| port.stats())
    }

    /// The latest end that was spawned from this one, or joined, under each index.
    pub fn spawned(&self) -> Vec<(u8, Self)> {
        self.0.upgrade().map_or(Vec::new(), |port| port.spawned())
    }
}

impl Channel {
    pub(crate) fn new(port: Arc<Port>) -> Self {
        Self(Arc::new(Owner(port)))
    }

    #[inline(always)]
    pub(crate) fn port(&self) -> &Arc<Port> {
        &self.0.0
    }

    /// How many handles keep the end open.
    pub(crate) fn handles(&self) -> usize {
        Arc::strong_count(&self.0)
    }

    /// This end's identity.
    pub fn id(&self) -> ChannelId {
        ChannelId(self.port().id)
    }

    /// Closes this end now. Calls already sent are delivered; calls not yet received are dropped;
    /// requests in flight fail with [`Error::Closed`].
    #[doc(alias = "udi_channel_close")]
    pub fn close(&self) {
        self.port().close_with(Error::Closed);
    }

    /// Whether either end has closed, or the peer has died.
    pub fn is_closed(&self) -> bool {
        self.port().is_closed()
    }

    /// This end's counters.
    pub fn stats(&self) -> Stats {
        self.port().stats()
    }

    /// A handle on the counters alone.
    pub fn monitor(&self) -> Monitor {
        Monitor(Arc::downgrade(self.port()))
    }

    /// Runs `calls`, and wakes the peer once for all that it sends on this end.
    ///
    /// A busy peer sees each call at once, as ever. Waiting on this end inside the batch is fine;
    /// do not wait there for anything else that needs the peer awake.
    pub fn batch<T>(&self, calls: impl FnOnce() -> T) -> T {
        self.port().batch(calls)
    }

    /// Makes a new channel with this one's transport and settings, and offers its other end to the
    /// peer, which takes it with [`join`](Self::join). The new end is usable at once.
    ///
    /// A second offer under the same `index` withdraws one that has not been joined.
    ///
    /// # Errors
    /// The channel has ended, or memory or descriptors have run out.
    #[doc(alias = "udi_channel_spawn")]
    pub fn spawn<V: OpsVector>(&self, index: u8) -> Result<End<V>, Error> {
        self.spawn_loose(index)?.typed()
    }

    /// As [`spawn`](Self::spawn), for an end whose type is chosen later.
    ///
    /// # Errors
    /// As for `spawn`.
    pub fn spawn_loose(&self, index: u8) -> Result<crate::LooseEnd, Error> {
        self.port().spawn(index)
    }

    /// Takes the end that the peer has spawned under `index`. An offer arrives in order with calls,
    /// so call this when handling one that the peer sent after spawning.
    ///
    /// If the two sides choose types that do not match, the new channel closes with the cause.
    ///
    /// # Errors
    /// [`Error::Invalid`] if there is no such offer.
    pub fn join<V: OpsVector>(&self, index: u8) -> Result<End<V>, Error> {
        self.join_loose(index)?.typed()
    }

    /// As [`join`](Self::join), for an end whose type is chosen later.
    ///
    /// # Errors
    /// As for `join`.
    pub fn join_loose(&self, index: u8) -> Result<crate::LooseEnd, Error> {
        self.port().join(index)
    }

    /// Turns the tap on or off. While it is on, each call that this end sends or receives is a
    /// `DEBUG` event with target `udi::tap`, and none of them takes the direct path.
    #[cfg(feature = "tracing")]
    pub fn set_tap(&self, on: bool) {
        use crate::port::flag::TAPPED;
        let _ = if on { self.port().set(TAPPED) } else { self.port().clear(TAPPED) };
    }
}

impl fmt::Debug for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.port().side.schema.get().map(|schema| schema.meta.name);
        f.debug_struct("Channel").field("id", &self.id().0).field("metalanguage", &name).finish()
    }
}
