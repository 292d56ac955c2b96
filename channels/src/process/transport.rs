//! How a frame's handles cross to another process, and what happens when they cannot.
//!
//! In a shortage the frame waits, and after [`PATIENCE`] an extended peer's request or answer fails,
//! or a channel arrives as one that has ended. Nobody could be told of a one-way call's failure, so
//! that goes on waiting. The channel ends only after [`LAST_PATIENCE`].

use std::os::fd::AsFd;
use std::task::Waker;
use std::time::{Duration, Instant};

use udi_core::frame::Kind;

use super::connection::{Bells, Connection, dead_end};
use super::imports::Imports;
use super::line::{Line, wall_clock};
use super::parts::Parts;
use crate::buf::Buf;
use crate::config::Config;
use crate::endpoint::{CallContext, Export, Handle, Handles, Import, Imported, LooseEnd, Transport, Unexported};
use crate::error::Error;
use crate::protocol::{PATIENCE, retry_after};
use crate::ring::{Doorbell, LINE};
use crate::sys::limits::{self, is_shortage};
use crate::sys::memfd::check_len;

/// How long a frame of a peer that has gone may keep its channel from ending.
const LAST_PATIENCE: Duration = Duration::from_secs(10);
/// From this size on, it is worth a system call to ask whether a frame's buffers will fit.
const LARGE: usize = 512 << 10;
const TOO_MUCH_MEMORY: Error = Error::Protocol("the peer's buffers take more memory than allowed");

/// Whether somebody awaits an answer, and so can be told that a handle was left out.
fn has_caller(kind: Kind) -> bool {
    matches!(kind, Kind::Request | Kind::Reply)
}

/// What importing a frame's handles will take.
#[derive(Default)]
struct Needs {
    buffer_bytes: usize,
    /// Of those, the ones that are not in a pool that is mapped.
    new_bytes: usize,
    descriptors: usize,
    channels: usize,
    /// Whether any descriptors are not a channel's.
    has_files: bool,
    /// Later frames rely on a pool, so it cannot be left out.
    has_new_pool: bool,
    has_missing: bool,
}

impl Needs {
    fn of(lines: &[[u8; LINE]], copies: bool, imports: &Imports) -> Result<Self, Error> {
        let mut needs = Self::default();
        // Only the first loan of a new pool says how long that is, so later ones are taken to be like it.
        let mut copies_loans = copies;
        for line in lines {
            let line = Line::read(line)?;
            needs.buffer_bytes = needs.buffer_bytes.saturating_add(line.buffer_len());
            copies_loans = copies_loans || matches!(line, Line::Lent(loan) if imports.lacks_mapping(&loan));
            if copies_loans || !matches!(line, Line::Lent(_) | Line::Returned { .. }) {
                needs.new_bytes = needs.new_bytes.saturating_add(line.buffer_len());
            }
            match line {
                Line::Sealed { .. } | Line::Descriptor => {
                    needs.descriptors += 1;
                    needs.has_files = true;
                }
                Line::Lent(loan) if loan.pool_len != 0 => {
                    needs.descriptors += 1 + loan.pipes;
                    needs.has_new_pool = true;
                }
                Line::Channel(_) | Line::Stream { new_carrier: Some(_), .. } => {
                    needs.descriptors += 1 + Parts::count(copies);
                    needs.channels += 1;
                }
                Line::Missing => needs.has_missing = true,
                _ => {}
            }
        }
        Ok(needs)
    }
}

impl Connection {
    fn try_export(&self, handle: Handle, export: &Export<'_>) -> Result<Line, (Handle, Error)> {
        match handle {
            Handle::Buf(buf) => {
                let exported = self.imports.give_back(buf).or_else(|buf| self.exports.export(buf, export));
                exported.map_err(|(buf, error)| (Handle::Buf(buf), error))
            }
            Handle::End(end) => self.export_end(end).map_err(|(end, error)| (Handle::End(end), error)),
            Handle::Context(context) => Ok(Line::Context { bytes: context.to_bytes(), written: wall_clock() }),
            Handle::Descriptor(fd) => match self.socket.pass(&[fd.as_fd()]) {
                Ok(()) => Ok(Line::Descriptor),
                Err(error) => Err((Handle::Descriptor(fd), error)),
            },
        }
    }

    /// Decides what becomes of a handle whose export has failed.
    #[cold]
    fn after_failure(&self, handle: Handle, error: Error, export: &Export<'_>) -> Result<Line, Unexported> {
        let can_leave_out = self.peer.is_extended && (has_caller(export.kind) || matches!(handle, Handle::End(_)));
        match &error {
            Error::Io(cause) if is_shortage(cause) => {
                let now = Instant::now();
                let lasted = self.export_shortage.lock().note(now);
                // A full socket is only a peer that is slow to read.
                if !can_leave_out || lasted < PATIENCE || cause.kind() == std::io::ErrorKind::WouldBlock {
                    return Err(Unexported::Later(handle, retry_after(lasted)));
                }
            }
            _ if export.can_be_refused || !can_leave_out => return Err(Unexported::Never(error)),
            _ => {}
        }
        let Handle::End(end) = handle else { return Ok(Line::Missing) };
        end.endpoint().close_with(Error::terminated(format_args!("it could not be sent to another process: {error}")));
        Ok(Line::MissingChannel)
    }

    /// Whether the peer's buffers stay within their limit with `len` more bytes. Those of one call always may.
    fn has_memory_for(&self, len: usize) -> bool {
        self.peer.budget.allows(len, None) || self.peer.is_extended && self.peer.budget.is_unused()
    }

    /// Gives the pause before the next try, if the frame has to wait. Otherwise what it lacks is left out.
    fn must_wait(&self, needs: &Needs, import: Import, lacks_memory: bool) -> Result<Option<Duration>, Error> {
        let lacks_descriptors = !self.socket.fetch(needs.descriptors);
        let lacks_places = self.peer.is_extended && needs.channels > self.peer.channels_left();
        if !lacks_descriptors && !lacks_places && !lacks_memory {
            self.import_shortage.lock().end();
            return Ok(None);
        }
        let now = Instant::now();
        let lasted = self.import_shortage.lock().note(now);
        let lacks_only_channels = !(lacks_memory || lacks_descriptors && needs.has_files);
        let can_do_without =
            (has_caller(import.kind) || lacks_only_channels) && !(lacks_descriptors && needs.has_new_pool);
        if can_do_without && lasted >= PATIENCE && !import.is_fast {
            if lacks_places {
                // A peer that is refused a channel may close others and try again, before those are seen to end.
                self.import_shortage.lock().relent(now);
            }
            return Ok(None);
        }
        if import.is_cut && lasted >= LAST_PATIENCE {
            let why = "the peer has gone, and this process lacks the descriptors or memory for its last calls";
            return Err(std::io::Error::new(std::io::ErrorKind::QuotaExceeded, why).into());
        }
        Ok(Some(retry_after(lasted)))
    }

    /// Gives `None` for a handle that is left out. A buffer that needs memory is, unless `has_memory`.
    fn import_one(&self, line: Line, has_memory: bool) -> Result<Option<Handle>, Error> {
        let buf = match line {
            Line::Descriptor => return Ok(self.socket.claim_one()?.map(Handle::Descriptor)),
            Line::Channel(size) => return Ok(Some(Handle::End(self.import_end(size, Bells::Kept)?))),
            Line::Stream { number, new_carrier } => {
                return Ok(Some(Handle::End(self.import_stream(number, new_carrier)?)));
            }
            Line::Context { bytes, written } => {
                // Both times were rounded down.
                let waited = Duration::from_micros(wall_clock().saturating_sub(written).saturating_sub(1));
                return Ok(Some(Handle::Context(CallContext::from_bytes(&bytes, waited))));
            }
            Line::MissingChannel => return Ok(Some(Handle::End(dead_end("it could not send this channel")?))),
            Line::Sealed { len } => {
                let file = self.socket.claim_one()?.filter(|_| has_memory);
                file.map(|file| self.imports.sealed(&file, len)).transpose()?
            }
            Line::Lent(loan) => self.imports.borrow(loan, has_memory)?,
            Line::Returned { lease, span } => Some(self.exports.take_back(lease, span)?),
            Line::Blank { len } if has_memory => Some(Buf::try_zeroed(len)?),
            Line::Copied(span) if has_memory => Some(self.imports.copy_out(span)?),
            Line::Blank { .. } | Line::Copied(_) | Line::Missing => None,
        };
        Ok(buf.map(Handle::Buf))
    }
}

impl Transport for Connection {
    fn is_congested(&self, buffer_bytes: usize, is_drained: &dyn Fn() -> bool) -> bool {
        self.socket.is_congested(is_drained) || self.exports.transit.is_crowded(buffer_bytes)
    }

    fn holds_back(&self, buffer_bytes: usize) -> Option<Duration> {
        self.holding.as_ref().filter(|_| buffer_bytes > 0)?.pause(buffer_bytes)
    }

    fn check(&self, handles: &[Option<Handle>]) -> Result<(), Error> {
        for handle in handles {
            if let Some(Handle::Buf(buf)) = handle
                && self.exports.must_seal(buf)
            {
                check_len(buf.len())?;
            }
        }
        Ok(())
    }

    fn export(&self, handle: Handle, export: &Export<'_>, line: &mut [u8; LINE]) -> Result<(), Unexported> {
        match self.try_export(handle, export) {
            Ok(described) => {
                if matches!(
                    described,
                    Line::Sealed { .. }
                        | Line::Descriptor
                        | Line::Channel(_)
                        | Line::Stream { new_carrier: Some(_), .. }
                ) {
                    self.export_shortage.lock().end();
                }
                if let Some(holding) = self.holding.as_ref().filter(|_| export.kind != Kind::Reply) {
                    holding.share.note_sent(export.slot, described.buffer_len());
                }
                described.write(line);
            }
            Err((handle, error)) => self.after_failure(handle, error, export)?.write(line),
        }
        Ok(())
    }

    fn import(&self, lines: &[[u8; LINE]], import: Import, handles: &mut Handles) -> Result<Imported, Error> {
        let peer = &self.peer;
        let needs = Needs::of(lines, peer.copies, &self.imports)?;
        if needs.buffer_bytes > peer.options.max_buffer {
            return Err(Error::Protocol("a call carries more bytes of buffers than allowed"));
        }
        // Answers are bounded by this side's own requests.
        let is_charged = !peer.is_trusted && import.kind != Kind::Reply && needs.buffer_bytes > 0;
        let has_memory = !is_charged || self.has_memory_for(needs.buffer_bytes);
        if !has_memory && !peer.is_extended {
            return Err(TOO_MUCH_MEMORY);
        }
        if import.is_fast && (needs.has_missing || needs.descriptors > 0) {
            return Ok(Imported::Later(Duration::ZERO));
        }
        let is_large = needs.new_bytes >= LARGE;
        let has_memory = has_memory && (!is_large || limits::has_address_space(needs.new_bytes as u64));
        if (is_charged || is_large || needs.descriptors > 0)
            && let Some(pause) = self.must_wait(&needs, import, !has_memory)?
        {
            return Ok(Imported::Later(pause));
        }
        for line in lines {
            let mut handle = self.import_one(Line::read(line)?, has_memory)?;
            if let (true, Some(Handle::Buf(buf))) = (is_charged, &mut handle) {
                peer.budget.charge(buf);
            }
            handles.push(handle);
        }
        match import.kind {
            _ if handles.iter().all(Option::is_some) => Ok(Imported::Whole),
            kind if has_caller(kind) => Ok(Imported::Partly),
            _ => Err(Error::Protocol("a handle is left out of a frame that cannot fail alone")),
        }
    }

    fn stop_importing(&self) {
        self.stop();
    }

    fn pair(&self, config: Config) -> Result<(LooseEnd, LooseEnd), Error> {
        let (near, far) = self.make(config, Bells::Kept)?;
        let (stand_in, _) = LooseEnd::pair(Config::new().capacity(256))?;
        let _ = stand_in.endpoint().stands_for.set(Box::new(far));
        Ok((near, stand_in))
    }

    fn watch(&self, waker: &Waker) -> bool {
        self.bell.as_ref().is_some_and(|bell| bell.watch(waker))
    }

    fn announce_close(&self) {
        self.socket.ring();
    }

    fn hang_up(&self) {
        self.socket.hang_up();
    }
}
