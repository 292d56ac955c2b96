//! What every handle on an end can do, whatever its metalanguage.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use udi_core::frame::Kind;

use super::{Endpoint, EndpointRef, Status, WeakEndpoint};
use crate::config::Config;
use crate::error::Error;
use crate::protocol::{Receiver, Schema};

/// One end of a channel, without its ops. Every sender gives one through `as_ref()`.
///
/// The end closes when its [`End`](crate::End), its senders and its unanswered requests have all been dropped.
#[doc(alias = "udi_channel_t")]
#[derive(Clone)]
pub struct Channel(Arc<Owner>);

struct Owner {
    endpoint: EndpointRef,
    /// Set for the handles of a sender that has a timeout.
    timed: Option<Timed>,
}

struct Timed {
    /// An ordinary handle, which keeps the end open.
    plain: Channel,
    timeout: Duration,
}

impl Drop for Owner {
    fn drop(&mut self) {
        if self.timed.is_none() {
            self.endpoint.release();
        }
    }
}

/// Tells the ends in one process apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChannelId(pub(crate) u64);

/// Names one request while it is unanswered, as an [`Event::Aborted`](crate::Event) does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RequestId {
    pub(crate) channel: ChannelId,
    pub(crate) tag: u32,
}

impl RequestId {
    /// The end on which the request arrived.
    pub fn channel(self) -> ChannelId {
        self.channel
    }
}

/// One end's counters. Replies count as calls; bytes are those of frames in the ring, without buffers.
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
    /// Calls received for which there was no handler, or that were [unreadable](Error::Unreadable).
    pub refused: u64,
    /// Requests sent and not yet answered.
    pub in_flight: usize,
}

/// Reads an end's counters without keeping it open.
#[derive(Clone)]
pub struct Monitor(WeakEndpoint);

impl Monitor {
    /// The counters, or `None` once the end is gone.
    pub fn stats(&self) -> Option<Stats> {
        self.endpoint().map(|endpoint| endpoint.stats())
    }

    /// The latest end that was spawned from this one, or joined, under each index.
    pub fn spawned(&self) -> Vec<(u8, Self)> {
        self.endpoint().map_or(Vec::new(), |endpoint| endpoint.spawned())
    }

    pub(crate) fn endpoint(&self) -> Option<EndpointRef> {
        self.0.upgrade().filter(|endpoint| !endpoint.is_gone())
    }
}

impl fmt::Debug for Monitor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Monitor").field(&self.stats()).finish()
    }
}

impl Channel {
    #[inline(always)]
    pub(crate) fn endpoint(&self) -> &Endpoint {
        &self.0.endpoint
    }

    pub(crate) fn with_timeout(&self, timeout: Duration) -> Self {
        let plain = self.0.timed.as_ref().map_or(self, |timed| &timed.plain).clone();
        Self(Arc::new(Owner { endpoint: self.0.endpoint.clone(), timed: Some(Timed { plain, timeout }) }))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn timeout(&self) -> Option<Duration> {
        self.0.timed.as_ref().map(|timed| timed.timeout)
    }

    /// How many handles keep the end open.
    pub(crate) fn handles(&self) -> usize {
        Arc::strong_count(&self.0)
    }

    /// This end's identity.
    pub fn id(&self) -> ChannelId {
        ChannelId(self.endpoint().id)
    }

    /// Closes this end now. Calls already sent are delivered; calls not yet received are dropped;
    /// requests in flight fail with [`Error::Closed`].
    #[doc(alias = "udi_channel_close")]
    pub fn close(&self) {
        self.endpoint().close_by_hand();
    }

    /// Whether either end has closed, or the peer has died.
    pub fn is_closed(&self) -> bool {
        self.endpoint().is_closed()
    }

    /// This end's counters.
    pub fn stats(&self) -> Stats {
        self.endpoint().stats()
    }

    /// A handle on the counters alone.
    pub fn monitor(&self) -> Monitor {
        Monitor(self.endpoint().downgrade())
    }

    /// Runs `calls`, and wakes the peer once for all that it sends on this end.
    ///
    /// A busy peer sees each call at once, as ever. Waiting on this end inside the batch is fine;
    /// do not wait there for anything else that needs the peer awake. Inside a batch on another end,
    /// this one saves no wake-ups.
    pub fn batch<T>(&self, calls: impl FnOnce() -> T) -> T {
        self.endpoint().batch(calls)
    }

    /// As [`spawn`](Self::spawn), for an end whose type is chosen later.
    ///
    /// # Errors
    /// As for `spawn`.
    pub fn spawn_loose(&self, index: u8) -> Result<LooseEnd, Error> {
        self.endpoint().spawn(index)
    }

    /// As [`join`](Self::join), for an end whose type is chosen later.
    ///
    /// # Errors
    /// As for `join`.
    pub fn join_loose(&self, index: u8) -> Result<LooseEnd, Error> {
        self.endpoint().join(index)
    }

    /// Turns the tap on or off. While it is on, each call that this end sends or receives is a
    /// `DEBUG` event with target `udi::tap`, and none of them takes the direct path.
    #[cfg(feature = "tracing")]
    pub fn set_tap(&self, on: bool) {
        self.endpoint().change(|state| state.is_tapped = on);
    }

    /// Counts a one-way call that has no handler.
    #[doc(hidden)]
    pub fn __ignore(&self) {
        self.endpoint().turn_away(Kind::OneWay, 0);
    }
}

impl fmt::Debug for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.endpoint().schema().map(|schema| schema.meta.name);
        f.debug_struct("Channel").field("id", &self.id().0).field("metalanguage", &name).finish()
    }
}

/// An end whose type is not known to the compiler. It can be sent in a call, like an [`End`](crate::End).
#[derive(Debug)]
pub struct LooseEnd(Channel);

impl LooseEnd {
    pub(crate) fn new(endpoint: EndpointRef) -> Self {
        Self(Channel(Arc::new(Owner { endpoint, timed: None })))
    }

    /// Makes a channel in this process whose ends get their types later, perhaps elsewhere. If
    /// those do not match, it closes with the cause.
    ///
    /// # Errors
    /// A setting is out of range, or memory has run out.
    pub fn pair(config: Config) -> Result<(Self, Self), Error> {
        EndpointRef::pair(config).map(|(first, second)| (Self::new(first), Self::new(second)))
    }

    /// An end whose channel has ended with `cause`. It stands in for one that could not cross.
    pub(crate) fn ended(cause: Error) -> Result<Self, Error> {
        let (near, far) = Self::pair(Config::new())?;
        far.endpoint().close_with(cause);
        Ok(near)
    }

    /// Two ends that know each other's types, and so need no handshake.
    pub(crate) fn pair_of(schema: Schema, config: Config) -> Result<(Self, Self), Error> {
        let (first, second) = Self::pair(config)?;
        first.endpoint().meet(schema, None);
        second.endpoint().meet(schema.peer()?, None);
        Ok((first, second))
    }

    pub(crate) fn bind(self, schema: Schema) -> Result<Self, Error> {
        self.endpoint().bind_or_close(schema)?;
        Ok(self)
    }

    /// The end without its ops: for closing and counters.
    #[inline]
    pub fn channel(&self) -> &Channel {
        &self.0
    }

    #[inline]
    pub(crate) fn endpoint(&self) -> &Endpoint {
        self.0.endpoint()
    }

    /// Makes the end give answers to its reader, who is a raw end or a forwarder.
    pub(crate) fn make_raw(&self, receiver: Receiver) -> Result<(), Error> {
        if self.is_busy(0) {
            return Err(Error::Invalid("the end still has senders or unanswered requests"));
        }
        self.endpoint().make_raw(receiver);
        Ok(())
    }

    /// Whether it has more than `expected` other handles, or requests in flight.
    pub(crate) fn is_busy(&self, expected: usize) -> bool {
        self.0.handles() > expected + 1 || self.endpoint().state.lock().calls.in_flight() > 0
    }
}

impl Drop for LooseEnd {
    fn drop(&mut self) {
        let endpoint = self.endpoint();
        if self.0.handles() > 1 && !endpoint.is(Status::CLOSED) && endpoint.schema().is_some_and(Schema::takes_calls) {
            endpoint.refuse_calls();
        }
    }
}
