//! The owner of a channel end.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use udi_core::frame::{FrameError, Reader, Size, Writer};
use udi_core::layout::{Code, Cursor, LayoutBuf};
use udi_core::wire::Wire;

use crate::call::{CallStream, Recv, RecvBatch, put_handle, take_handle};
use crate::ops::Typed;
use crate::port::{Port, Schema, flag};
use crate::{Channel, Config, Error, Handle, OpsVector};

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
    let (first, second) = LooseEnd::pair_of(Schema::of::<V>(), config, 0)?;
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
        Self { sender: Typed(loose.0.clone()).into(), loose }
    }

    /// A handle that sends on this end.
    pub fn sender(&self) -> V::Sender {
        self.sender.clone()
    }

    /// The end without its ops: for closing, spawning and counters.
    #[inline(always)]
    pub fn channel(&self) -> &Channel {
        &self.loose.0
    }

    /// Receives one call, and lends it to `handler` in its slot.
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
    #[inline(always)]
    pub fn recv<R, F: FnOnce(V::Call<'_>) -> R>(&mut self, handler: F) -> Recv<'_, V, F> {
        Recv::new(self.channel(), handler)
    }

    /// Receives at least one call, and as many more as have arrived, up to `limit`. Gives their number.
    #[inline(always)]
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

    #[inline(always)]
    fn deref(&self) -> &V::Sender {
        &self.sender
    }
}

impl<V: OpsVector> fmt::Debug for End<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("End").field(self.channel()).finish()
    }
}

/// An end whose type is not known to the compiler. It can be sent in a call, like an [`End`].
#[derive(Debug)]
pub struct LooseEnd(Channel);

impl LooseEnd {
    pub(crate) fn new(port: Arc<Port>) -> Self {
        Self(Channel::new(port))
    }

    /// Makes a channel in this process whose ends get their types later, perhaps elsewhere. If
    /// those do not match, it closes with the cause.
    ///
    /// # Errors
    /// A setting is out of range, or memory has run out.
    pub fn pair(config: Config) -> Result<(Self, Self), Error> {
        Port::pair(config, 0).map(|(first, second)| (Self::new(first), Self::new(second)))
    }

    /// Two ends that know each other's types, and so need no handshake.
    pub(crate) fn pair_of(schema: Schema, config: Config, position: u64) -> Result<(Self, Self), Error> {
        let (first, second) = Port::pair(config, position)?;
        let _ = (first.side.schema.set(schema), second.side.schema.set(schema.peer()?));
        Ok((Self::new(first), Self::new(second)))
    }

    /// Gives the end its type.
    ///
    /// # Errors
    /// [`Error::Mismatch`] if it already has another, or if the peer is known to be of another
    /// metalanguage. The end is closed then.
    pub fn typed<V: OpsVector>(self) -> Result<End<V>, Error> {
        self.bind(Schema::of::<V>()).map(End::new)
    }

    pub(crate) fn bind(self, schema: Schema) -> Result<Self, Error> {
        self.0.port().bind(schema).inspect_err(|error| self.0.port().close_with(error.clone()))?;
        Ok(self)
    }

    /// The end without its ops: for closing and counters.
    pub fn channel(&self) -> &Channel {
        &self.0
    }

    /// Makes the end give answers to its reader, and sets the flags `also`.
    pub(crate) fn make_raw(&self, also: u32) -> Result<(), Error> {
        if self.is_busy(0) {
            return Err(Error::Invalid("the end still has senders or unanswered requests"));
        }
        self.0.port().make_raw(also);
        Ok(())
    }

    /// Whether it has more than `expected` other handles, or requests in flight.
    pub(crate) fn is_busy(&self, expected: usize) -> bool {
        self.0.handles() > expected + 1 || self.0.stats().in_flight > 0
    }
}

impl Drop for LooseEnd {
    fn drop(&mut self) {
        let port = self.0.port();
        if self.0.handles() > 1 && port.side.schema.get().is_some_and(|schema| schema.takes_calls()) {
            port.set(flag::REFUSING);
            port.poke();
        }
    }
}

impl<V: OpsVector> From<End<V>> for LooseEnd {
    fn from(end: End<V>) -> Self {
        end.loose
    }
}

impl Wire for LooseEnd {
    type View<'a> = Self;
    type Owned = Self;
    const LAYOUT: LayoutBuf = LayoutBuf::of(Code::Channel);
    const NULLABLE: bool = true;

    fn own(view: Self) -> Self {
        view
    }

    fn measure(view: &Self, size: &mut Size) -> Result<(), FrameError> {
        size.has_busy_end |= view.is_busy(0);
        size.handle()
    }

    fn put(view: Self, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        put_handle(Handle::End(view), writer, cursor)
    }

    fn get(reader: &mut Reader<'_>, cursor: &mut Cursor) -> Result<Self, FrameError> {
        take_handle(reader, cursor, |handle| if let Handle::End(end) = handle { Some(end) } else { None })
    }
}

impl<V: OpsVector> Wire for End<V> {
    type View<'a> = Self;
    type Owned = Self;
    const LAYOUT: LayoutBuf = LooseEnd::LAYOUT;
    const NULLABLE: bool = true;

    fn own(view: Self) -> Self {
        view
    }

    fn measure(view: &Self, size: &mut Size) -> Result<(), FrameError> {
        size.has_busy_end |= view.loose.is_busy(1);
        size.handle()
    }

    fn put(view: Self, writer: &mut Writer<'_>, cursor: &mut Cursor) -> Result<(), FrameError> {
        LooseEnd::put(view.into(), writer, cursor)
    }

    fn get(reader: &mut Reader<'_>, cursor: &mut Cursor) -> Result<Self, FrameError> {
        take_handle(reader, cursor, |handle| if let Handle::End(end) = handle { end.typed().ok() } else { None })
    }
}
