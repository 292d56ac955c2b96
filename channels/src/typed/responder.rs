//! The duty to answer a request.

use std::mem::ManuallyDrop;

use udi_core::frame::Kind;

use super::ops::{Op, View};
use super::outgoing::{Args, NoFill, Outgoing};
use crate::endpoint::{Channel, Endpoint, Packet, RequestId};
use crate::protocol::Refusal;

/// What each generated `…Reply` wraps. Dropping it tells the caller that there is no answer.
#[derive(Debug)]
pub struct Responder {
    /// `None` if no answer is owed through this: it has been given, or the region gives it. No
    /// handler sees a responder in that state.
    channel: ManuallyDrop<Option<Channel>>,
    tag: u32,
}

/// Sends the answer `O` to the request `tag`.
#[inline(always)]
pub(crate) fn answer<O: Op>(endpoint: &Endpoint, tag: u32, args: View<'_, O>) {
    let mut answer = Args::<O, _>::new(args, NoFill);
    if !endpoint.reply_fast(O::header(tag), &mut answer) {
        endpoint.reply(O::header(tag), &mut Outgoing::Fresh(answer));
    }
}

/// Marshals the answer `O` to a direct call.
#[inline(always)]
pub(crate) fn pack_answer<O: Op>(endpoint: &Endpoint, args: View<'_, O>) -> Option<Packet> {
    let mut answer = Args::<O, _>::new(args, NoFill);
    let packet = match endpoint.plain_len(&answer) {
        Some(len) => Packet::marshal(O::header(0), len, &mut answer).ok(),
        None => endpoint.pack_checked(O::header(0), &mut Outgoing::Fresh(answer)),
    };
    endpoint.finish_direct_answer(packet)
}

impl Responder {
    /// Takes on the request `tag`, if it is given its channel.
    #[inline(always)]
    pub fn new(channel: Option<&Channel>, tag: u32) -> Self {
        Self { channel: ManuallyDrop::new(channel.cloned()), tag }
    }

    /// The request's name.
    pub fn id(&self) -> RequestId {
        RequestId { channel: self.channel().id(), tag: self.tag }
    }

    /// The end on which it arrived.
    pub fn channel(&self) -> &Channel {
        self.channel.as_ref().expect("a handler's responder has its channel")
    }

    /// Answers with `O`.
    #[inline(always)]
    pub fn send<O: Op>(mut self, args: View<'_, O>) {
        if let Some(channel) = self.channel.take() {
            answer::<O>(channel.endpoint(), self.tag, args);
        }
    }

    /// Answers that there is no handler.
    pub fn not_supported(mut self) {
        if let Some(channel) = self.channel.take() {
            channel.endpoint().turn_away(Kind::Request, self.tag);
        }
    }
}

/// It is all inline, so that nothing is left of a responder that is known to have no channel.
impl Drop for Responder {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(channel) = self.channel.take() {
            leave_unanswered(channel, self.tag);
        }
    }
}

#[cold]
fn leave_unanswered(channel: Channel, tag: u32) {
    channel.endpoint().refuse(tag, if std::thread::panicking() { Refusal::Panicked } else { Refusal::Dropped });
}
