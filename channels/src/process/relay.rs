//! Joins an end that was sent to another process with the new channel that stands for it there.
//!
//! It has no thread: whoever commits a frame on one side copies it to the other.

use std::future::poll_fn;
use std::task::{Poll, Waker};

use crate::endpoint::{Destination, Endpoint, Frame, LooseEnd};
use crate::error::Error;
use crate::forward::{Appetite, Forwarder, Outlet, Pumped};
use crate::runtime::{defer, run_inline};

/// `destination` is what the other process takes.
pub(super) fn start(sent: LooseEnd, stand_in: LooseEnd, destination: Destination) {
    // An end that cannot be forwarded closes with the cause, and its stand-in is then dropped.
    let (Ok(mut first), Ok(mut second)) = (Forwarder::new(sent, true), Forwarder::new(stand_in, true)) else { return };
    first.limit_peer(destination, second.endpoint().config.max_in_flight);
    run_inline(poll_fn(move |cx| {
        let forwarded =
            forward(&mut first, &mut second, cx.waker()).and_then(|()| forward(&mut second, &mut first, cx.waker()));
        let Err(cause) = forwarded else { return Poll::Pending };
        first.endpoint().close_with(cause.clone());
        second.endpoint().close_with(cause);
        Poll::Ready(())
    }));
}

/// Copies what can be copied now. Gives the cause once `from` has ended.
fn forward(from: &mut Forwarder, to: &mut Forwarder, waker: &Waker) -> Result<(), Error> {
    if from.pump(&mut OtherSide { to, waker }, waker)? == Pumped::Unfinished {
        defer(waker.clone());
    }
    Ok(())
}

struct OtherSide<'a> {
    to: &'a mut Forwarder,
    waker: &'a Waker,
}

impl Outlet for OtherSide<'_> {
    fn appetite(&mut self, from: &Endpoint) -> Appetite {
        // What is left of a channel that has ended is in memory already, and must not keep the close waiting.
        if from.has_ended() || self.to.has_room(self.waker) { Appetite::Everything } else { Appetite::NoNewWork }
    }

    fn take(&mut self, _from: &Endpoint, frame: Frame<'_>) -> Result<(), Error> {
        self.to.pass(frame)
    }
}
