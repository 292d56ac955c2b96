//! Ends that are held on someone else's behalf, and pass every frame on.

use udi_core::frame::{Header, Kind};

use crate::port::{Frame, Packet, Port, Reading, Step, flag};
use crate::{Channel, Error, LooseEnd};

/// An end that has left the process. Its frames go to and from whoever has it now.
pub(crate) struct Conduit {
    end: LooseEnd,
    /// Frames that the end had already taken in, and that its new holder must get first.
    backlog: Vec<Packet>,
    /// Whether the end had a type, and so checks its new holder's hello itself.
    checks_hello: bool,
}

impl Conduit {
    /// `greets` is false if the new holder has had its handshake by other means.
    pub(crate) fn new(end: LooseEnd, greets: bool) -> Result<Self, Error> {
        end.make_raw(flag::CONDUIT)?;
        let port = end.channel().port();
        let mut backlog = port.unjoined();
        if greets && let Some(hello) = port.hello_for_peer()? {
            backlog.push(Packet::control(Header::new(Kind::Hello, 0, 0, 0), &hello));
        }
        Ok(Self { checks_hello: port.side.schema.get().is_some(), end, backlog })
    }

    pub(crate) fn channel(&self) -> &Channel {
        self.end.channel()
    }

    pub(crate) fn port(&self) -> &Port {
        self.end.channel().port()
    }

    /// The next frame that is owed from before the end became a conduit. Only a hello comes
    /// while new work is not `welcome`.
    pub(crate) fn backlog(&mut self, welcome: bool) -> Option<Packet> {
        self.backlog.pop_if(|packet| welcome || packet.header.kind == Kind::Hello)
    }

    /// Passes a frame from the end's holder to its peer. It is queued if there is no room, so the
    /// caller stops while [`Port::room`] says so.
    pub(crate) fn pass(&self, frame: Frame<'_>) -> Result<(), Error> {
        let sent = match frame.header.kind {
            Kind::Hello if self.checks_hello => self.port().check_holder(frame.payload()),
            _ => self.port().send_raw(frame, true),
        };
        match sent {
            Err(Error::Full) => Err(Error::Protocol("the peer has too many requests in flight")),
            Err(Error::Invalid(why)) => Err(Error::Protocol(why)),
            // The close is on its way to the holder, behind the frames that came before it.
            Err(error) if error.is_disconnect() => Ok(()),
            sent => sent,
        }
    }
}

/// Lends the next frame of a conduit's port to `take`. If new work is not `welcome`, calls are set
/// aside, and only what answers or ends them comes through.
pub(crate) fn next_frame<R>(
    rx: &mut Reading<'_>,
    welcome: bool,
    take: impl FnOnce(Frame<'_>) -> Result<R, Error>,
) -> Result<Step<R>, Error> {
    if welcome || rx.is_over() {
        return rx.next_call(take);
    }
    let port = rx.port();
    let passes = |kind| matches!(kind, Kind::Reply | Kind::Refusal | Kind::Hello) && port.is_for_receiver(kind);
    match rx.step(|header| passes(header.kind), take) {
        Step::Taken(taken) => taken.map(Step::Taken),
        Step::Other => Ok(Step::Other),
        Step::Empty => Ok(Step::Empty),
    }
}
