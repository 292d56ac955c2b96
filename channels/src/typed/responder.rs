//! The duty to answer a request.

use std::mem::ManuallyDrop;

use udi_core::frame::Kind;
use udi_core::wire::Wire;

use super::ops::{Op, is_light};
use super::outgoing::{Args, Arguments, Facts, Fresh, NoFill, Outgoing};
use crate::endpoint::{Channel, Endpoint, Owed, Packet, RequestId, is_expiring};
use crate::error::Error;
use crate::protocol::Refusal;

/// What each generated `…Reply` wraps. Dropping it tells the caller that there is no answer.
#[derive(Debug)]
pub struct Responder {
    /// `None` if no answer is owed through this: it has been given, or the region gives it. No
    /// handler sees a responder in that state.
    channel: ManuallyDrop<Option<Owed>>,
    tag: u32,
}

/// Where the answer to a request goes.
pub struct AnswerTo<'a> {
    pub(crate) endpoint: &'a Endpoint,
    pub(crate) tag: u32,
    /// For a direct call that has no tag, the place from which its future gets the answer.
    pub(crate) kept: Option<&'a mut Option<Packet>>,
}

impl AnswerTo<'_> {
    /// Answers with `O`, whose arguments are given as `W`: its own, or others of the same layout.
    #[inline]
    pub fn send<O: Op, W: Wire + 'static>(self, args: W::View<'_>) {
        let facts = const { &Facts::of::<O, NoFill>() };
        if const { is_light::<W>() } { self.send_light::<W>(facts, args) } else { self.send_args::<W>(facts, args) }
    }

    #[inline(never)]
    fn send_args<W: Wire + 'static>(self, facts: &'static Facts, args: W::View<'_>) {
        self.send_erased(&mut Args::<W, _>::new(args, NoFill).erase(facts, &mut None));
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn send_light<W: Wire + 'static>(mut self, facts: &'static Facts, args: W::View<'_>) {
        let mut args = Args::<W, _>::new(args, NoFill);
        if !self.send_fast(&mut Fresh { facts, args: &mut args }) {
            self.send_slow(&mut args.take().erase(facts, &mut None));
        }
    }

    /// Sends the answer by a fast path if it can, and says whether it has.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn send_fast<'a, A: Arguments<'a> + ?Sized>(&mut self, answer: &mut Fresh<'_, A>) -> bool {
        let header = answer.facts.tagged(self.tag);
        let Some(kept) = &mut self.kept else { return self.endpoint.reply_fast(header, answer) };
        let Some(len) = self.endpoint.plain_len(answer) else { return false };
        **kept = self.endpoint.direct_answer(Packet::marshal(header, len, answer).map_err(Error::from));
        true
    }

    fn send_erased(mut self, answer: &mut Outgoing<'_, '_>) {
        if !answer.fresh().is_some_and(|mut fresh| self.send_fast(&mut fresh)) {
            self.send_slow(answer);
        }
    }

    fn send_slow(self, answer: &mut Outgoing<'_, '_>) {
        let header = answer.facts.tagged(self.tag);
        match self.kept {
            Some(kept) => *kept = self.endpoint.direct_answer(self.endpoint.pack_checked(header, answer)),
            None => self.endpoint.reply(header, answer),
        }
    }
}

impl Responder {
    /// Takes on the request `tag`, if it is given its channel.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn new(channel: Option<&Channel>, tag: u32) -> Self {
        Self { channel: ManuallyDrop::new(channel.map(Owed::new)), tag }
    }

    /// The request's name.
    pub fn id(&self) -> RequestId {
        RequestId { channel: self.channel().id(), tag: self.tag }
    }

    /// The end on which it arrived.
    pub fn channel(&self) -> &Channel {
        self.channel.as_ref().expect("a handler's responder has its channel").channel()
    }

    /// As [`AnswerTo::send`].
    #[inline]
    pub fn send<O: Op, W: Wire + 'static>(self, args: W::View<'_>) {
        self.send_args::<W>(const { &Facts::of::<O, NoFill>() }, args);
    }

    fn send_args<W: Wire + 'static>(mut self, facts: &'static Facts, args: W::View<'_>) {
        if let Some(owed) = self.channel.take() {
            let to = AnswerTo { endpoint: owed.channel().endpoint(), tag: self.tag, kept: None };
            if const { is_light::<W>() } { to.send_light::<W>(facts, args) } else { to.send_args::<W>(facts, args) }
        }
    }

    /// Answers that there is no handler.
    pub fn not_supported(mut self) {
        if let Some(owed) = self.channel.take() {
            owed.channel().endpoint().turn_away(Kind::Request, self.tag);
        }
    }
}

/// It is all inline, so that nothing is left of a responder that is known to have no channel.
impl Drop for Responder {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn drop(&mut self) {
        if let Some(owed) = self.channel.take() {
            leave_unanswered(owed, self.tag);
        }
    }
}

#[cold]
fn leave_unanswered(owed: Owed, tag: u32) {
    let why = if std::thread::panicking() {
        Refusal::Panicked
    } else if is_expiring(RequestId { channel: owed.channel().id(), tag }) {
        Refusal::Expired
    } else {
        Refusal::Dropped
    };
    owed.channel().endpoint().refuse(tag, why);
}
