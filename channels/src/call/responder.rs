//! The duty to answer a request.

use super::outgoing::{NoFill, Outgoing};
use crate::ops::{Op, View};
use crate::port::Refusal;
use crate::{Channel, ChannelId};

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

/// What each generated `…Reply` wraps. Dropping it tells the caller that there is no answer.
#[derive(Debug)]
pub struct Responder {
    channel: Channel,
    tag: u32,
    is_owed: bool,
}

/// Sends the answer `O` to the request `tag`.
#[inline(always)]
pub(crate) fn answer<O: Op>(channel: &Channel, tag: u32, args: View<'_, O>) {
    let (port, mut answer) = (channel.port(), Outgoing::<O, _>::new(args, NoFill));
    if !port.reply_quickly(O::header(tag), &mut answer) {
        answer.aside(|answer| port.reply(O::header(tag), answer));
    }
}

impl Responder {
    /// Takes on the request `tag`.
    #[inline(always)]
    pub fn new(channel: &Channel, tag: u32) -> Self {
        Self { channel: channel.clone(), tag, is_owed: true }
    }

    /// The request's name.
    pub fn id(&self) -> RequestId {
        RequestId { channel: self.channel.id(), tag: self.tag }
    }

    /// The end on which it arrived.
    pub fn channel(&self) -> &Channel {
        &self.channel
    }

    /// Answers with `O`.
    #[inline(always)]
    pub fn send<O: Op>(mut self, args: View<'_, O>) {
        self.is_owed = false;
        answer::<O>(&self.channel, self.tag, args);
    }

    /// Answers that there is no handler.
    pub fn not_supported(mut self) {
        self.is_owed = false;
        self.channel.port().turn_away(udi_core::frame::Header::new(udi_core::frame::Kind::Request, 0, 0, self.tag));
    }
}

impl Drop for Responder {
    #[inline(always)]
    fn drop(&mut self) {
        if self.is_owed {
            self.channel
                .port()
                .refuse(self.tag, if std::thread::panicking() { Refusal::Panicked } else { Refusal::Dropped });
        }
    }
}
