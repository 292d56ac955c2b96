//! What a handler knows of its channel and its region.

use std::fmt;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::sync::{Mutex, PoisonError};

use super::local::Local;
use super::tasks::{Boxed, Task};
use crate::endpoint::{Channel, Packet, RequestId};
use crate::error::Error;
use crate::typed::{AnswerTo, End, OpsVector};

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
    /// The async handlers of its abortable requests are then dropped, and other ones run on.
    Closed(Error),
    /// One call has failed here, and the channel lives: an answer could not be sent, as when it is
    /// [too large](Error::TooLarge), or a call was [unreadable](Error::Unreadable). Its caller is told too, if it waits.
    Failed(Error),
}

/// A plain handler's view of its channel. It dereferences to its region's [`Local`].
pub struct Context<'a, D, V: OpsVector, C = ()> {
    end: &'a End<V>,
    context: &'a mut C,
    region: &'a Local<D>,
    /// The region takes what is in these two, so they need no drop code.
    answer_to: ManuallyDrop<Destination>,
    /// The async handler that the last call has made. The mutex is never locked; it keeps this type `Sync`.
    started: ManuallyDrop<Mutex<Option<Task>>>,
    /// Set once a request has been answered, or has a responder. A region that survives panics resets and reads it.
    pub(super) has_answered: bool,
}

/// Where a handler's return value goes.
enum Destination {
    Channel,
    /// To the future of a direct call.
    Caller(Option<Packet>),
}

impl<'a, D, V: OpsVector, C> Context<'a, D, V, C> {
    #[inline]
    pub(super) fn new(end: &'a End<V>, context: &'a mut C, region: &'a Local<D>) -> Self {
        Self {
            end,
            context,
            region,
            answer_to: ManuallyDrop::new(Destination::Channel),
            started: ManuallyDrop::new(Mutex::new(None)),
            has_answered: false,
        }
    }

    /// Has the handler's return value kept for [`take_answer`](Self::take_answer).
    pub(super) fn keep_answer(&mut self) {
        self.answer_to = ManuallyDrop::new(Destination::Caller(None));
    }

    pub(super) fn take_answer(&mut self) -> Option<Packet> {
        if let Destination::Caller(answer) = &mut *self.answer_to { answer.take() } else { None }
    }

    pub(super) fn take_started(&mut self) -> Option<Task> {
        self.started().take()
    }

    pub(super) fn started(&mut self) -> &mut Option<Task> {
        self.started.get_mut().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<'a, D: Send + 'static, V: OpsVector, C> Context<'a, D, V, C> {
    /// Sends ops on the channel that the call came from.
    #[inline]
    pub fn sender(&self) -> &'a V::Sender {
        self.end
    }

    /// That channel's end, for closing, spawning and counters.
    #[inline]
    pub fn channel(&self) -> &'a Channel {
        self.end.channel()
    }

    /// The context that the end was anchored with.
    #[doc(alias = "udi_channel_set_context")]
    #[inline]
    pub fn context(&mut self) -> &mut C {
        self.context
    }

    /// The region.
    pub fn local(&self) -> &'a Local<D> {
        self.region
    }

    #[doc(hidden)]
    #[inline]
    pub fn __answer(&mut self, tag: u32) -> AnswerTo<'_> {
        let endpoint = self.channel().endpoint();
        self.has_answered = true;
        let kept = if let Destination::Caller(kept) = &mut *self.answer_to { Some(kept) } else { None };
        AnswerTo { endpoint, tag, kept }
    }

    #[doc(hidden)]
    pub fn __start(&mut self, future: Boxed, abortable: Option<u32>) {
        let abortable = abortable.map(|tag| RequestId { channel: self.channel().id(), tag });
        *self.started() = Some(Task { future, abortable, debit: None });
    }

    #[doc(hidden)]
    pub fn __detach(&self) -> AsyncContext<D, V, C>
    where
        C: Clone,
    {
        AsyncContext { sender: self.end.sender(), context: self.context.clone(), region: self.region.clone() }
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
