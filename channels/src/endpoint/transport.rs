//! What an endpoint needs from whatever carries its handles out of the process.

use std::task::Waker;
use std::time::Duration;

use udi_core::frame::{Header, Kind, Size};

use super::{Endpoint, Handle, Handles, LooseEnd};
use crate::config::Config;
use crate::error::Error;
use crate::protocol::Credit;
use crate::ring::LINE;
use crate::sys::Hint;
use crate::sys::fork::OnFork;

/// Carries handles to another process, which cannot take them as they are.
#[cfg_attr(not(udi_linux), allow(dead_code))]
pub(crate) trait Transport: Send + Sync {
    /// Whether the peer has to read on before handles are sent, with `buffer_bytes` in their buffers.
    fn is_congested(&self, buffer_bytes: usize, is_drained: &dyn Fn() -> bool) -> bool;
    /// Gives the pause before the next try, if the peer has no memory for a one-way call with `buffer_bytes`.
    fn holds_back(&self, buffer_bytes: usize) -> Option<Duration>;
    /// Refuses handles that could never be exported, while their sender can still be told.
    fn check(&self, handles: &[Option<Handle>]) -> Result<(), Error>;
    fn export(&self, handle: Handle, export: &Export<'_>, line: &mut [u8; LINE]) -> Result<(), Unexported>;
    /// An error ends the channel.
    fn import(&self, lines: &[[u8; LINE]], import: Import, handles: &mut Handles) -> Result<Imported, Error>;
    /// Lets go of all that the peer has passed and no call has claimed.
    fn stop_importing(&self);
    /// Makes a channel of the same kind. The second end can only be exported.
    fn pair(&self, config: Config) -> Result<(LooseEnd, LooseEnd), Error>;
    /// Has this thread's reactor wake `waker` at the doorbell, if it can.
    fn watch(&self, waker: &Waker) -> bool;
    /// Rings the doorbell, so that the peer sees that this end has closed even if it reads nothing.
    fn announce_close(&self);
    /// Ends the connection at once.
    fn hang_up(&self);
}

/// What a transport needs to know of the frame whose handle it exports.
#[cfg_attr(not(udi_linux), allow(dead_code))]
pub(crate) struct Export<'a> {
    pub(crate) kind: Kind,
    /// The position of its slot.
    pub(crate) slot: u64,
    /// Whether a buffer's contents have to arrive.
    pub(crate) is_preserved: &'a dyn Fn() -> bool,
    /// Whether its sender can still be given an error, with nothing sent.
    pub(crate) can_be_refused: bool,
}

/// Why a handle has not been exported.
#[cfg_attr(not(udi_linux), allow(dead_code))]
pub(crate) enum Unexported {
    /// Try it again after this pause.
    Later(Handle, Duration),
    Never(Error),
}

/// What a transport needs to know of the frame whose handles it imports.
#[derive(Clone, Copy)]
#[cfg_attr(not(udi_linux), allow(dead_code))]
pub(crate) struct Import {
    pub(crate) kind: Kind,
    /// If set, anything but `Whole` is `Later`.
    pub(crate) is_fast: bool,
    /// Whether the peer has gone, so that the frame must not keep the channel from ending for good.
    pub(crate) is_cut: bool,
}

/// What has come of a frame's handles.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(not(udi_linux), allow(dead_code))]
pub(crate) enum Imported {
    Whole,
    /// None has been touched. Try again after this pause.
    Later(Duration),
    /// Some are missing, and the frame is a request or an answer.
    Partly,
}

/// What may be sent from an end whose calls leave the process, by its own transport or by a
/// forwarder that holds its peer. A call that races with a change is checked again on its way out.
#[derive(Default)]
pub(super) struct Limits {
    /// The most bytes of buffers in one call, or 0 while calls stay in this process.
    max_buffer: Hint,
    /// 1 if they go to another machine.
    is_link: Hint,
    /// 1 if that side is of format version 1.
    lacks_envelopes: Hint,
}

/// What the far side of a transport takes.
#[derive(Clone, Copy)]
pub(crate) struct Destination {
    /// The most bytes of buffers in one call.
    pub(crate) max_buffer: usize,
    pub(crate) is_link: bool,
    /// Whether it knows the extensions to format version 1.
    pub(crate) is_extended: bool,
}

impl Limits {
    pub(super) fn check(&self, size: &Size) -> Result<(), Error> {
        let limit = self.max_buffer.get() as usize;
        if limit != 0 && size.buffer_bytes > limit {
            return Err(Error::TooLarge { size: size.buffer_bytes, limit });
        }
        if limit != 0 && size.has_busy_end {
            return Err(Error::Invalid("an end that has senders or unanswered requests cannot leave the process"));
        }
        if size.has_descriptor && self.is_link.get() != 0 {
            return Err(Error::Invalid("a file descriptor cannot be sent to another machine"));
        }
        Ok(())
    }

    /// It is `None` while calls stay in this process.
    pub(super) fn max_buffer(&self) -> Option<usize> {
        Some(self.max_buffer.get() as usize).filter(|limit| *limit != 0)
    }

    pub(super) fn takes_envelopes(&self) -> bool {
        self.lacks_envelopes.get() == 0
    }

    pub(super) fn copy_from(&self, other: &Self) {
        self.max_buffer.set(other.max_buffer.get());
        self.is_link.set(other.is_link.get());
        self.lacks_envelopes.set(other.lacks_envelopes.get());
    }
}

/// A set of handle numbers.
pub(crate) struct Preserved([u64; 4]);

impl Preserved {
    pub(crate) fn contains(&self, handle: usize) -> bool {
        self.0[handle / 64] >> (handle % 64) & 1 != 0
    }
}

impl Endpoint {
    /// Notes that this end's calls leave the process.
    pub(crate) fn set_destination(&self, destination: Destination) {
        self.limits.max_buffer.set(destination.max_buffer as u64);
        self.limits.is_link.set(destination.is_link.into());
        self.limits.lacks_envelopes.set((!destination.is_extended).into());
    }

    /// For an end whose calls are passed on through `other`.
    pub(crate) fn take_limits_of(&self, other: &Self) {
        self.limits.copy_from(&other.limits);
    }

    /// Has the end act as closed in a forked child, until the result is dropped.
    pub(crate) fn disown_on_fork(&self) -> OnFork {
        let this = self.downgrade();
        OnFork::new(move || {
            if let Some(endpoint) = this.upgrade() {
                endpoint.disown();
            }
        })
    }

    /// Holds the peer to the limit on requests in flight, rather than trust it to keep that.
    #[cfg(udi_linux)]
    pub(crate) fn distrust(&self) {
        self.change(|state| state.credit = Some(Credit::new(self.config.max_in_flight)));
    }

    /// Counts requests from now on, of which `owed` have been received already.
    pub(super) fn start_counting(&self, owed: usize) {
        let mut credit = Credit::new(self.config.max_in_flight);
        credit.start(owed);
        self.change(|state| _ = state.credit.get_or_insert(credit));
    }

    /// Which of a frame's buffers must keep their contents.
    pub(crate) fn preserved(&self, header: Header, body: &[u8]) -> Preserved {
        let mut preserved = Preserved([u64::MAX; 4]);
        if let Some(op) = self.any_schema().and_then(|schema| schema.meta.op(header.ops_num, header.vec_idx).ok()) {
            // In a malformed frame the remaining buffers are kept, and its receiver reports it.
            let _ = udi_core::mei::unpreserved(op, body, |handle| {
                if let Some(word) = preserved.0.get_mut(handle / 64) {
                    *word &= !(1 << (handle % 64));
                }
            });
        }
        preserved
    }
}
