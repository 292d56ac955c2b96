//! How an end closes, who takes its calls, and how each side tells the other why.

use crate::error::Error;

/// The detail of a `Close` frame. The ring's `abandoned` word is one more.
const ORDERLY: u8 = 0;
const FAILED: u8 = 1;
/// What starts the text of an orderly `Close` whose sender has started on no request that it has not answered.
const UNAVAILABLE: &str = "unavailable: ";
/// The most bytes of text in a `Close` frame.
const MAX_CAUSE: usize = 512;

/// Whether this end has closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Local {
    Open,
    /// It closed first, and for no fault of the peer's.
    HungUp,
    Closed,
}

/// Whether more frames can come.
#[derive(Clone, Debug)]
enum Inbound {
    Open,
    /// The transport says that no more will be committed. Those in the ring are still read.
    Cut(Error),
    /// The last frame that will be read has been.
    Ended,
}

/// Who takes an end's calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Receiver {
    /// Whoever has the `End`.
    ByHand,
    Region,
    /// A `RawEnd`, which takes answers too.
    Raw,
    /// A link or a relay, which passes everything on, even spawns and hellos.
    Forwarder,
    /// The `End` was dropped while senders live on, so calls are refused.
    Nobody,
}

pub(crate) struct Lifecycle {
    local: Local,
    inbound: Inbound,
    receiver: Receiver,
    /// Why the channel ended, once this end has closed or has read the last frame. The first cause stays.
    cause: Option<Error>,
}

impl Lifecycle {
    pub(crate) fn new() -> Self {
        Self { local: Local::Open, inbound: Inbound::Open, receiver: Receiver::ByHand, cause: None }
    }

    /// Closes this end, and says whether it was open. `has_peer_closed` may be known before the
    /// peer's last frame is read.
    pub(crate) fn close(&mut self, cause: &Error, has_peer_closed: bool) -> bool {
        if self.local != Local::Open {
            return false;
        }
        let is_first = !has_peer_closed && matches!(self.inbound, Inbound::Open);
        self.local = if is_first && cause.is_disconnect() { Local::HungUp } else { Local::Closed };
        self.cause.get_or_insert_with(|| cause.clone());
        true
    }

    #[cfg_attr(not(udi_linux), allow(dead_code))]
    pub(crate) fn cut(&mut self, cause: Error) {
        if let Inbound::Open = self.inbound {
            self.inbound = Inbound::Cut(cause);
        }
    }

    /// Notes that no more frames will be read.
    pub(crate) fn end(&mut self, cause: Error) {
        self.inbound = Inbound::Ended;
        self.cause.get_or_insert(cause);
    }

    /// An end leaves its first receiver once, and never comes back.
    pub(crate) fn hand_to(&mut self, receiver: Receiver) {
        debug_assert!(receiver != Receiver::ByHand);
        if self.receiver == Receiver::ByHand {
            self.receiver = receiver;
        }
    }

    pub(crate) fn receiver(&self) -> Receiver {
        self.receiver
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.local != Local::Open
    }

    pub(crate) fn has_hung_up(&self) -> bool {
        self.local == Local::HungUp
    }

    pub(crate) fn has_ended(&self) -> bool {
        matches!(self.inbound, Inbound::Ended)
    }

    /// What the transport has reported, until the ring has been read to its end.
    pub(crate) fn cut_cause(&self) -> Option<&Error> {
        if let Inbound::Cut(cause) = &self.inbound { Some(cause) } else { None }
    }

    pub(crate) fn cause(&self) -> Option<&Error> {
        self.cause.as_ref()
    }

    /// Whether the ring must be read on behalf of others. `is_awaited` says whether a caller or a
    /// handshake depends on it.
    pub(crate) fn needs_reading(&self, is_awaited: bool) -> bool {
        match self.receiver {
            _ if self.has_ended() => false,
            // Handles that are still arriving must be dropped, or whoever awaits them would hang.
            _ if self.is_closed() => true,
            Receiver::ByHand => is_awaited,
            Receiver::Nobody => true,
            Receiver::Region | Receiver::Raw | Receiver::Forwarder => false,
        }
    }
}

/// The detail and text of the `Close` frame that reports `cause`, in at most `room` bytes.
pub(crate) fn close_reason(cause: &Error, room: usize) -> (u8, String) {
    let mut text = match cause {
        Error::Closed => return (ORDERLY, String::new()),
        Error::Unavailable(text) => format!("{UNAVAILABLE}{text}"),
        Error::Terminated(text) => text.to_string(),
        _ => format!("it closed the channel: {cause}"),
    };
    text.truncate(text.floor_char_boundary(MAX_CAUSE.min(room)));
    (if let Error::Unavailable(_) = cause { ORDERLY } else { FAILED }, text)
}

/// What a `Close` frame says.
pub(crate) fn cause_of_close(detail: u8, text: &[u8]) -> Error {
    if detail == ORDERLY {
        let why = text.strip_prefix(UNAVAILABLE.as_bytes());
        return why.map_or(Error::Closed, |why| Error::Unavailable(one_line(why).into()));
    }
    Error::terminated(one_line(text))
}

/// Text of the peer's, cut short and with no control characters.
pub(crate) fn one_line(text: &[u8]) -> String {
    String::from_utf8_lossy(&text[..text.len().min(MAX_CAUSE)]).replace(char::is_control, " ")
}
