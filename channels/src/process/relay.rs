//! Joins an end that was sent to another process with the new channel that stands for it there.
//!
//! It has no thread: whoever commits a frame on one side copies it to the other.

use std::future::poll_fn;
use std::task::{Poll, Waker};

use crate::conduit::{Conduit, next_frame};
use crate::port::Step;
use crate::runtime::{defer, run_inline};
use crate::sync::Ticket;
use crate::{Error, LooseEnd};

/// How many frames go one way before other work gets a turn.
const BUDGET: usize = 256;

pub(super) fn start(sent: LooseEnd, stand_in: LooseEnd) -> Result<(), Error> {
    let (mut first, mut second) = (Conduit::new(sent, true)?, Conduit::new(stand_in, true)?);
    let [mut there, mut back] = <[Ticket; 2]>::default();
    run_inline(poll_fn(move |cx| {
        let forwarded = forward(&mut first, &second, &mut there, cx.waker())
            .and_then(|()| forward(&mut second, &first, &mut back, cx.waker()));
        let Err(cause) = forwarded else { return Poll::Pending };
        first.port().close_with(cause.clone());
        second.port().close_with(cause);
        Poll::Ready(())
    }));
    Ok(())
}

/// Copies what can be copied now. Gives the cause once `from` has ended.
fn forward(from: &mut Conduit, to: &Conduit, ticket: &mut Ticket, waker: &Waker) -> Result<(), Error> {
    while let Some(mut packet) = from.backlog(true) {
        to.pass(packet.frame())?;
    }
    let mut armed_for = None;
    if let Some(mut rx) = from.port().read() {
        for _ in 0..BUDGET {
            let welcome = !matches!(to.port().room(), Err(Error::Full));
            match next_frame(&mut rx, welcome, |frame| to.pass(frame))? {
                Step::Empty if armed_for == Some(welcome) => return Ok(()),
                Step::Empty => {
                    rx.arm(waker);
                    if !welcome {
                        to.port().listen_for_room(ticket, waker);
                    }
                    armed_for = Some(welcome);
                }
                Step::Taken(()) | Step::Other => armed_for = None,
            }
        }
    }
    defer(waker.clone());
    Ok(())
}
