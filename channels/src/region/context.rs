//! What a handler knows of its channel and its region.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use udi_core::frame::{Header, Kind};

use super::Local;
use super::anchor::Quota;
use super::local::{Boxed, Command};
use crate::ops::{Op, View};
use crate::{Channel, End, Error, OpsVector, RequestId};

/// What the environment tells a handler about its channel: UDI's op at `vec_idx` 0.
#[doc(alias = "udi_channel_event_cb_t")]
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// The end has been anchored. This comes before any call.
    Bound,
    /// The caller wants a request given up. It is still owed an answer, unless it already has one.
    /// An async handler that is running for it is dropped.
    Aborted(RequestId),
    /// The channel has ended, for this cause. Nothing follows. An end that closed first is not told.
    Closed(Error),
}

/// A plain handler's view of its channel. It dereferences to its region's [`Local`].
pub struct Context<'a, D, V: OpsVector, C = ()> {
    pub(super) end: &'a End<V>,
    pub(super) context: &'a mut C,
    pub(super) region: &'a Local<D>,
    pub(super) quota: Option<&'a Arc<Quota>>,
}

impl<'a, D: Send + 'static, V: OpsVector, C> Context<'a, D, V, C> {
    /// Sends ops on the channel that the call came from.
    #[inline(always)]
    pub fn sender(&self) -> &'a V::Sender {
        self.end
    }

    /// That channel's end, for closing, spawning and counters.
    #[inline(always)]
    pub fn channel(&self) -> &'a Channel {
        self.end.channel()
    }

    /// The context that the end was anchored with.
    #[doc(alias = "udi_channel_set_context")]
    #[inline(always)]
    pub fn context(&mut self) -> &mut C {
        self.context
    }

    /// The region.
    pub fn local(&self) -> &'a Local<D> {
        self.region
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn __answer<O: Op>(&self, tag: u32, args: View<'_, O>) {
        crate::call::answer::<O>(self.channel(), tag, args);
    }

    #[doc(hidden)]
    pub fn __start(&self, handler: Boxed, abortable: Option<u32>) {
        let request = abortable.map(|tag| RequestId { channel: self.channel().id(), tag });
        self.region.command(Command::Spawn(handler, self.quota.cloned(), request));
    }

    #[doc(hidden)]
    pub fn __detach(&self) -> AsyncContext<D, V, C>
    where
        C: Clone,
    {
        AsyncContext { sender: self.end.sender(), context: self.context.clone(), region: self.region.clone() }
    }
}

impl Channel {
    /// Counts a one-way call that has no handler.
    #[doc(hidden)]
    pub fn __ignore(&self) {
        self.port().turn_away(Header::new(Kind::OneWay, 0, 0, 0));
    }
}

impl<D, V: OpsVector, C> Deref for Context<'_, D, V, C> {
    type Target = Local<D>;

    fn deref(&self) -> &Local<D> {
        self.region
    }
}

/// An async handler's view of its channel. It dereferences to its region's [`Local`], whose
/// [`with`](Local::with) reaches the driver between awaits.
pub struct AsyncContext<D, V: OpsVector, C = ()> {
    sender: V::Sender,
    context: C,
    region: Local<D>,
}

impl<D, V: OpsVector, C> AsyncContext<D, V, C> {
    /// Sends ops on the channel that the call came from.
    pub fn sender(&self) -> &V::Sender {
        &self.sender
    }

    /// That channel's end, for closing, spawning and counters.
    pub fn channel(&self) -> &Channel {
        self.sender.as_ref()
    }

    /// A clone of the context that the end was anchored with.
    pub fn context(&self) -> &C {
        &self.context
    }

    /// The region.
    pub fn local(&self) -> &Local<D> {
        &self.region
    }
}

impl<D, V: OpsVector, C> Deref for AsyncContext<D, V, C> {
    type Target = Local<D>;

    fn deref(&self) -> &Local<D> {
        &self.region
    }
}

impl<D, V: OpsVector, C> fmt::Debug for Context<'_, D, V, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Context").field(self.end.channel()).finish()
    }
}

impl<D, V: OpsVector, C> fmt::Debug for AsyncContext<D, V, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("AsyncContext").field(self.channel()).finish()
    }
}
