//! The owner of a channel end.

use std::fmt;
use std::ops::Deref;

use super::adapters::CallStream;
use super::ops::{OpsVector, Typed, schema_of};
use super::recv::{Recv, RecvBatch};
use crate::config::Config;
use crate::endpoint::{Channel, LooseEnd};
use crate::error::Error;

/// Makes a channel in this process, with the default [`Config`].
///
/// The first end receives the ops of `V` and sends those of its peer. For a short-form
/// metalanguage it is the client.
///
/// # Panics
/// If there is no memory for the rings. [`channel_with`] gives an error instead.
pub fn channel<V: OpsVector>() -> (End<V>, End<V::Peer>) {
    channel_with(Config::new()).expect("out of memory for a channel")
}

/// Makes a channel in this process.
///
/// # Errors
/// A setting is out of range, or memory has run out.
pub fn channel_with<V: OpsVector>(config: Config) -> Result<(End<V>, End<V::Peer>), Error> {
    let (first, second) = LooseEnd::pair_of(schema_of::<V>(), config)?;
    Ok((End::new(first), End::new(second)))
}

/// An end that receives the ops of `V`, and is not anchored to a region.
///
/// It dereferences to its [`Sender`](crate::Sender), which has a method for each op it sends. Give it
/// to a [`Region`](crate::Region), [`recv`](Self::recv) from it by hand, or send it in a call. If it
/// is dropped while senders live on, calls to it are refused with [`Error::NotSupported`].
pub struct End<V: OpsVector> {
    /// Dropped first, so that `loose` can tell whether other handles exist.
    sender: V::Sender,
    loose: LooseEnd,
}

impl<V: OpsVector> End<V> {
    /// `loose` is already bound to `V`.
    pub(crate) fn new(loose: LooseEnd) -> Self {
        Self { sender: Typed(loose.channel().clone()).into(), loose }
    }

    /// Whether it has senders beside its own, or requests in flight.
    pub(super) fn is_busy(&self) -> bool {
        self.loose.is_busy(1)
    }

    /// A handle that sends on this end.
    pub fn sender(&self) -> V::Sender {
        self.sender.clone()
    }

    /// The end without its ops: for closing, spawning and counters.
    #[inline]
    pub fn channel(&self) -> &Channel {
        self.loose.channel()
    }

    /// Receives one call, and lends it to `handler` in its slot.
    ///
    /// While the end has other senders that can make requests, `handler` gets a copy instead, so
    /// that it never keeps their answers out of the ring.
    ///
    /// ```
    /// # use udi_channels::{channel, metalanguage};
    /// #[metalanguage]
    /// pub trait Log {
    ///     fn line(text: &str);
    /// }
    ///
    /// let (client, mut server) = channel::<Log>();
    /// client.line("started").wait()?;
    /// let length = server.recv(|LogCall::Line { text }| text.len()).wait()?;
    /// assert_eq!(length, 7);
    /// # Ok::<(), udi_channels::Error>(())
    /// ```
    #[inline]
    pub fn recv<R, F: FnOnce(V::Call<'_>) -> R>(&mut self, handler: F) -> Recv<'_, V, F> {
        Recv::new(self.channel(), handler)
    }

    /// Receives at least one call, and as many more as have arrived, up to `limit`. Gives their number.
    #[inline]
    pub fn recv_batch<F: FnMut(V::Call<'_>)>(&mut self, limit: usize, handler: F) -> RecvBatch<'_, V, F> {
        RecvBatch::new(self.channel(), limit, handler)
    }

    /// A `Stream` of what `convert` makes of each call.
    pub fn into_stream<T, F: FnMut(V::Call<'_>) -> T>(self, convert: F) -> CallStream<V, F> {
        CallStream::new(self, convert)
    }
}

impl<V: OpsVector> Deref for End<V> {
    type Target = V::Sender;

    #[inline]
    fn deref(&self) -> &V::Sender {
        &self.sender
    }
}

impl<V: OpsVector> fmt::Debug for End<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("End").field(self.channel()).finish()
    }
}

impl LooseEnd {
    /// Gives the end its type.
    ///
    /// # Errors
    /// [`Error::Mismatch`] if it already has another, or if the peer is known to be of another
    /// metalanguage. The end is closed then.
    pub fn typed<V: OpsVector>(self) -> Result<End<V>, Error> {
        self.bind(schema_of::<V>()).map(End::new)
    }
}

impl Channel {
    /// Makes a new channel with this one's transport and settings, and offers its other end to the
    /// peer, which takes it with [`join`](Self::join). The new end is usable at once.
    ///
    /// A second offer under the same `index` withdraws one that has not been joined.
    ///
    /// # Errors
    /// The channel has ended, or memory or descriptors have run out. [`Error::Full`] if the ring is
    /// full and 256 spawns are already waiting for room.
    #[doc(alias = "udi_channel_spawn")]
    pub fn spawn<V: OpsVector>(&self, index: u8) -> Result<End<V>, Error> {
        self.spawn_loose(index)?.typed()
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
}

impl<V: OpsVector> From<End<V>> for LooseEnd {
    fn from(end: End<V>) -> Self {
        end.loose
    }
}
