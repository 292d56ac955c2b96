//! The caller's side of a call that goes straight to its handler, with nothing marshalled.

use udi_core::frame::Size;

use super::ops::{Op, View};
use crate::endpoint::{Endpoint, Host, Packet};

/// What a region puts in its table for the op `O`, as an erased `Stub`.
pub(crate) struct DirectEntry<O: Op> {
    /// Takes the arguments and runs the handler, or leaves them if the region cannot be entered.
    pub(crate) enter: fn(&dyn Host, &Endpoint, &mut DirectCall<'_, '_, O>),
    /// Whether the handler answers by returning, so that its request is never in flight.
    pub(crate) answers_at_once: bool,
}

impl<O: Op> Clone for DirectEntry<O> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<O: Op> Copy for DirectEntry<O> {}

pub(crate) struct DirectCall<'c, 'a, O: Op> {
    pub(crate) args: &'c mut Option<View<'a, O>>,
    /// The request's tag. With none, the answer goes to `answer` instead of the channel.
    pub(crate) tag: Option<u32>,
    pub(crate) answer: Option<Packet>,
}

/// A region that a call of `O` may be able to enter.
pub(super) struct Way<'e, O: Op> {
    endpoint: &'e Endpoint,
    host: &'e dyn Host,
    entry: DirectEntry<O>,
}

impl<'e, O: Op> Way<'e, O> {
    #[inline]
    pub(super) fn find(endpoint: &'e Endpoint, size: &Size) -> Option<Self> {
        let host = endpoint.direct_host(size)?;
        Some(Self { endpoint, host, entry: host.direct_stub(O::VEC_IDX)?.get()? })
    }

    /// Whether a request can do without a tag.
    #[inline]
    pub(super) fn returns_answer(&self) -> bool {
        self.entry.answers_at_once && self.endpoint.takes_direct_answers()
    }

    /// Tries the call. It has been made if `args` is empty afterwards.
    #[inline]
    pub(super) fn call(&self, args: &mut Option<View<'_, O>>, tag: Option<u32>) -> Option<Packet> {
        let mut call = DirectCall { args, tag, answer: None };
        (self.entry.enter)(self.host, self.endpoint, &mut call);
        call.answer
    }
}
