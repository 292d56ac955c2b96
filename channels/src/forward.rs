//! Ends that are held on someone else's behalf, and the one loop that passes their frames on.

use std::task::Waker;

use udi_core::frame::{Header, Kind};

use crate::endpoint::{Channel, Destination, Endpoint, Frame, IfFull, LooseEnd, Packet, Reading, Step};
use crate::error::Error;
use crate::protocol::{Passage, Receiver};
use crate::runtime::waiters::Ticket;
use crate::sys::wake;

/// How many frames are passed on before other work gets a turn.
const BATCH: usize = 256;
const TOO_MANY: Error = Error::Protocol("the peer has too many requests in flight");

/// An end that has left the process. Its frames go to and from whoever has it now.
pub(crate) struct Forwarder {
    end: LooseEnd,
    /// Frames that the end had already taken in, and that its new holder must get first, the last one first.
    backlog: Vec<Packet>,
    /// Whether the end had a type, and so checks its new holder's hello itself.
    checks_hello: bool,
    /// Its place among those who wait for its queue to empty.
    ticket: Ticket,
    to_holder: Passage,
    from_holder: Passage,
    /// For the holder's requests that could go no further.
    refusals: Vec<Packet>,
    /// The pump's, while it waits for an answer to free a place.
    waiter: Option<Waker>,
}

/// What an [`Outlet`] takes at present.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Appetite {
    Everything,
    /// Only answers and aborts. The outlet wakes the task when that changes.
    NoNewWork,
    /// Likewise, only answers.
    Answers,
    /// Nothing, until the task has done something else.
    Nothing,
}

/// Where a forwarder's frames go.
pub(crate) trait Outlet {
    fn appetite(&mut self, from: &Endpoint) -> Appetite;
    /// Takes a frame that was read from `from`. An error ends the channel, unless it
    /// [concerns only that frame](fails_alone) and somebody awaits an answer.
    fn take(&mut self, from: &Endpoint, frame: Frame<'_>) -> Result<(), Error>;
}

/// How [`Forwarder::pump`] has left things.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pumped {
    /// The waker is woken when there is more.
    Armed,
    /// There may be more, and the caller must come back.
    Unfinished,
}

impl Forwarder {
    /// `greets` is false if the new holder has had its handshake by other means.
    pub(crate) fn new(end: LooseEnd, greets: bool) -> Result<Self, Error> {
        let endpoint = end.endpoint();
        end.make_raw(Receiver::Forwarder).map_err(|error| endpoint.fail(error))?;
        let mut backlog = endpoint.unjoined();
        if greets && let Some(hello) = endpoint.hello_for_peer()? {
            backlog.push(Packet::control(Kind::Hello, 0, 0, &hello));
        }
        Ok(Self {
            checks_hello: endpoint.schema().is_some(),
            to_holder: Passage::new(endpoint.config.max_in_flight),
            from_holder: Passage::new(endpoint.config.max_in_flight),
            end,
            backlog,
            ticket: Ticket::default(),
            refusals: Vec::new(),
            waiter: None,
        })
    }

    pub(crate) fn channel(&self) -> &Channel {
        self.end.channel()
    }

    pub(crate) fn endpoint(&self) -> &Endpoint {
        self.end.endpoint()
    }

    /// Notes what the holder takes, so that the peer's senders learn of a call that is too large before it is sent.
    pub(crate) fn limit_peer(&mut self, destination: Destination, max_in_flight: usize) {
        if max_in_flight < self.endpoint().config.max_in_flight {
            self.to_holder.narrow_to(max_in_flight);
        }
        if let Some(peer) = self.endpoint().peer() {
            peer.set_destination(destination);
        }
    }

    /// Passes a frame from the end's holder to its peer. It is queued if there is no room, so the
    /// caller sends no new work unless the end [`has_room`](Self::has_room).
    pub(crate) fn pass(&mut self, frame: Frame<'_>) -> Result<(), Error> {
        let is_answer = matches!(frame.header.kind, Kind::Reply | Kind::Refusal);
        let sent = match frame.header.kind {
            Kind::Hello if self.checks_hello => self.endpoint().check_holder(frame.payload()),
            _ => self.endpoint().send_frame(frame, IfFull::Force),
        };
        if is_answer && sent.is_ok() {
            self.to_holder.note_answered();
            wake(self.waiter.take());
        }
        match sent {
            Err(Error::Full) => Err(TOO_MANY),
            Err(Error::Invalid(why)) => Err(Error::Protocol(why)),
            // The close is on its way to the holder, behind the frames that came before it.
            Err(error) if error.is_disconnect() => Ok(()),
            sent => sent,
        }
    }

    /// As [`pass`](Self::pass), for a frame that no other forwarder could refuse. `waker` is the pump's.
    pub(crate) fn pass_or_refuse(&mut self, frame: Frame<'_>, waker: &Waker) -> Result<(), Error> {
        let Header { kind, tag, .. } = frame.header;
        if self.from_holder.swallows(frame.header) {
            return Ok(());
        }
        match (self.pass(frame), kind) {
            (Err(error), Kind::Request) if fails_alone(&error) => {
                if self.refusals.len() >= self.endpoint().config.max_in_flight {
                    return Err(TOO_MANY);
                }
                self.from_holder.note_refused(tag);
                self.refusals.push(Packet::undeliverable(tag, &error));
                waker.wake_by_ref();
                Ok(())
            }
            (Err(error), Kind::Reply) if fails_alone(&error) => self.pass(Packet::undeliverable(tag, &error).frame()),
            (passed, _) => passed,
        }
    }

    /// Whether all that was passed has gone into the ring. If not, `waker` is woken when it has.
    pub(crate) fn has_room(&mut self, waker: &Waker) -> bool {
        let has_room = self.end.endpoint().is_flushed();
        if !has_room {
            self.end.endpoint().await_flushed(&mut self.ticket, waker);
        }
        has_room
    }

    /// Gives `outlet` what the peer has sent. Gives the cause once the channel has ended.
    #[cfg(udi_linux)]
    pub(crate) fn pump(&mut self, outlet: &mut dyn Outlet, waker: &Waker) -> Result<Pumped, Error> {
        self.pump_into(outlet, waker)
    }

    /// The same with a copy of the loop for this outlet, which is some 10 KB.
    pub(crate) fn pump_into(&mut self, outlet: &mut (impl Outlet + ?Sized), waker: &Waker) -> Result<Pumped, Error> {
        let endpoint = self.end.endpoint();
        while let Some(mut packet) = self
            .backlog
            .pop_if(|packet| packet.header().kind == Kind::Hello || outlet.appetite(endpoint) == Appetite::Everything)
        {
            outlet.take(endpoint, packet.frame())?;
        }
        while let Some(mut refusal) = self.refusals.pop_if(|_| outlet.appetite(endpoint) != Appetite::Nothing) {
            outlet.take(endpoint, refusal.frame())?;
        }
        endpoint.note_reader_thread();
        let Some(mut reading) = endpoint.read() else { return Ok(Pumped::Unfinished) };
        let mut is_armed = false;
        for _ in 0..BATCH {
            let mut appetite = outlet.appetite(endpoint);
            if appetite == Appetite::Nothing {
                break;
            }
            if appetite == Appetite::Everything && self.to_holder.is_full() && !endpoint.has_ended() {
                self.waiter = Some(waker.clone());
                appetite = Appetite::NoNewWork;
            }
            if appetite == Appetite::Everything && !self.backlog.is_empty() {
                // The outlet has got its appetite back meanwhile, and the backlog comes first.
                break;
            }
            match next_frame(&mut reading, appetite, |frame| offer(outlet, &mut self.to_holder, endpoint, frame))? {
                Step::Taken(()) | Step::Other => is_armed = false,
                Step::Empty if is_armed => {
                    drop(reading);
                    endpoint.wake_feeder();
                    return Ok(Pumped::Armed);
                }
                Step::Empty => {
                    reading.arm(waker);
                    is_armed = true;
                }
            }
        }
        Ok(Pumped::Unfinished)
    }
}

/// Whether an error concerns only one frame, whose sender may not have known the limits further on.
fn fails_alone(error: &Error) -> bool {
    matches!(error, Error::TooLarge { .. } | Error::Io(_))
}

/// Gives `outlet` a frame. A request or an answer that it cannot take fails alone.
fn offer(
    outlet: &mut (impl Outlet + ?Sized),
    passage: &mut Passage,
    from: &Endpoint,
    frame: Frame<'_>,
) -> Result<(), Error> {
    let Header { kind, tag, .. } = frame.header;
    // A request finds the passage full only once its caller has closed, and the close must not wait for a place.
    if passage.swallows(frame.header) || kind == Kind::Request && passage.is_full() {
        return Ok(());
    }
    match (outlet.take(from, frame), kind) {
        (Ok(()), Kind::Request) => passage.note_passed(),
        (Err(error), Kind::Request) if fails_alone(&error) => {
            passage.note_refused(tag);
            from.refuse_undeliverable(tag, &error);
        }
        (Err(error), Kind::Reply) if fails_alone(&error) => {
            outlet.take(from, Packet::undeliverable(tag, &error).frame())?
        }
        (taken, _) => taken?,
    }
    Ok(())
}

/// What has become of a frame while the reader had it.
enum Found {
    Taken(Result<(), Error>),
    /// An abort of this tag. It must not pass its request, which may be among those set aside.
    Abort(u32),
}

/// Lends the next frame to `take`. Those that there is no `appetite` for are set aside.
fn next_frame(
    reading: &mut Reading<'_>,
    appetite: Appetite,
    mut take: impl FnMut(Frame<'_>) -> Result<(), Error>,
) -> Result<Step<()>, Error> {
    let endpoint = reading.endpoint();
    let passes = |header: &Header| match header.kind {
        Kind::Reply | Kind::Refusal | Kind::Hello => endpoint.is_for_receiver(header.kind),
        Kind::Abort => appetite == Appetite::NoNewWork,
        _ => false,
    };
    if appetite == Appetite::Everything
        && let Some(taken) = reading.call_fast::<false, _>(&mut take)
    {
        return taken.map(Step::Taken);
    }
    let step = if appetite == Appetite::Everything || reading.is_over() {
        reading.next_call(|mut arrival| Found::Taken(take(arrival.frame())))?
    } else {
        reading.step(passes, |mut arrival| match arrival.frame() {
            frame if frame.header.kind == Kind::Abort => Found::Abort(frame.header.tag),
            frame => Found::Taken(take(frame)),
        })
    };
    match step {
        Step::Taken(Found::Taken(taken)) => taken.map(Step::Taken),
        Step::Taken(Found::Abort(tag)) if reading.refuse_stored(tag) => Ok(Step::Taken(())),
        Step::Taken(Found::Abort(tag)) => take(Packet::control(Kind::Abort, 0, tag, &[]).frame()).map(Step::Taken),
        Step::Other => Ok(Step::Other),
        Step::Empty => Ok(Step::Empty),
    }
}
