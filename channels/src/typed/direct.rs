//! The caller's side of a call that goes straight to its handler, with nothing marshalled.

use udi_core::frame::Size;
use udi_core::template::Stub;
use udi_core::wire::Wire;

use crate::endpoint::{DirectRow, Endpoint, Host, Packet};

/// What a region puts in its table for an op whose arguments are `W`, as an erased `Stub`. It takes
/// them and runs the handler, or leaves them if the region cannot be entered. It gives the answer.
pub(crate) struct DirectEntry<W: Wire>(pub(crate) fn(DirectCall<'_>, &mut Option<W::View<'_>>) -> Option<Packet>);

impl<W: Wire> Clone for DirectEntry<W> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<W: Wire> Copy for DirectEntry<W> {}

#[derive(Clone, Copy)]
pub(crate) struct DirectCall<'a> {
    pub(crate) way: &'a Way<'a>,
    /// The request's tag. With none, the answer is given back instead of being sent.
    pub(crate) tag: Option<u32>,
}

/// Whether a direct call was made, and any answer that it gave back.
pub(super) enum Entered {
    No,
    Yes(Option<Packet>),
}

/// A region that a call may be able to enter.
pub(crate) struct Way<'e> {
    pub(crate) caller: &'e Endpoint,
    pub(crate) host: &'e dyn Host,
    pub(crate) vec_idx: u8,
    pub(super) stub: Stub,
    answers_at_once: bool,
}

impl<'e> Way<'e> {
    #[inline]
    pub(super) fn find(caller: &'e Endpoint, vec_idx: u8, size: &Size) -> Option<Self> {
        let host = caller.direct_host(size)?;
        let DirectRow { stub, answers_at_once } = host.direct_row(vec_idx)?;
        Some(Self { caller, host, vec_idx, stub, answers_at_once })
    }

    /// Whether a request can do without a tag.
    #[inline]
    pub(super) fn returns_answer(&self) -> bool {
        self.answers_at_once && self.caller.takes_direct_answers()
    }
}
