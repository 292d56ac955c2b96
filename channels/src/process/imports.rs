//! Buffers that come from another process.

use std::io::ErrorKind;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Weak};

use super::exports::TRANSIT_LIMITS;
use super::line::{Line, Loan, Span};
use super::socket::{MAX_BUNDLE, POOLS, Socket};
use crate::buf::Buf;
use crate::buf::{Arena, Block, Foreign, Home};
use crate::error::Error;
use crate::ring::InwardArea;
use crate::ring::returns::{LEASES, Returns};
use crate::sys::memfd::Shareable;
use crate::sys::memory::Memory;
use crate::sys::{Hint, limits};

const OUTSIDE: Error = Error::Protocol("a buffer lies outside its pool, or in a pool that was not shared");
/// Shorter buffers do not stay mapped. Keeping many would use up the mappings that a process may have.
const MIN_MAPPED: usize = 128 << 10;

pub(super) struct Imports {
    socket: Arc<Socket>,
    returns: Returns,
    area: InwardArea,
    /// Whether either side distrusts the other, so that each buffer is copied and handed back at once.
    copies: bool,
    /// 1 once a pool could not be mapped. It changes under the endpoint's reader role.
    has_unmapped_pool: Hint,
}

impl Imports {
    pub(super) fn new(socket: Arc<Socket>, returns: Returns, area: InwardArea, copies: bool) -> Arc<Self> {
        Arc::new(Self { socket, returns, area, copies, has_unmapped_pool: Hint::new(0) })
    }

    /// Copies a buffer out of the channel's area, which its sender uses again once the slot is freed.
    pub(super) fn copy_out(&self, span: Span) -> Result<Buf, Error> {
        const OUTSIDE_AREA: Error = Error::Protocol("a buffer lies outside the channel's area");
        if !self.area.contains(span.start, span.len) {
            return Err(OUTSIDE_AREA);
        }
        let mut copy = Buf::try_zeroed(span.len)?;
        self.area.read(span.start, &mut copy).ok_or(OUTSIDE_AREA)?;
        Ok(copy)
    }

    /// Whether a loan's pool is not mapped, or will not be.
    pub(super) fn lacks_mapping(&self, loan: &Loan) -> bool {
        if loan.pool_len != 0 {
            return !limits::has_address_space(loan.pool_len as u64);
        }
        self.has_unmapped_pool.get() != 0
            && matches!(self.socket.inbound().pools.get(loan.pool), Some(Some(Foreign::Unmapped(_))))
    }

    /// Gives `None` if the buffer has to be copied, unless this process `has_memory` for that.
    pub(super) fn borrow(self: &Arc<Self>, loan: Loan, has_memory: bool) -> Result<Option<Buf>, Error> {
        if loan.pool >= if self.copies { TRANSIT_LIMITS.1 } else { POOLS }
            || loan.lease >= LEASES
            || !loan.span.fits(loan.capacity)
        {
            return Err(OUTSIDE);
        }
        let arrived = if loan.pool_len == 0 { None } else { Some(self.map(loan)?) };
        let mut inbound = self.socket.inbound();
        if inbound.is_stopped() {
            return Err(Error::Closed);
        }
        if arrived.is_some() && inbound.pools[loan.pool].is_some() {
            return Err(Error::Protocol("the peer shares a pool under a number that is in use"));
        }
        let slot = &mut inbound.pools[loan.pool];
        *slot = slot.take().or(arrived);
        let pool = slot.as_ref().ok_or(OUTSIDE)?;
        if !matches!(pool, Foreign::Trusted(_)) {
            let mut copy = has_memory.then(|| Buf::try_zeroed(loan.span.len)).transpose()?;
            if let Some(copy) = &mut copy {
                pool.copy_out(loan.offset.saturating_add(loan.span.start), copy).ok_or(OUTSIDE)?;
            }
            self.returns.give(loan.lease);
            return Ok(copy);
        }
        let mut block = pool.block(loan.offset, loan.capacity, !loan.is_frozen).ok_or(OUTSIDE)?;
        block.home = Some((Arc::downgrade(self) as Weak<dyn Home>, loan.lease as u32));
        Ok(Some(Buf::over(Arc::new(block), loan.span.start, loan.span.len)))
    }

    fn map(&self, loan: Loan) -> Result<Foreign, Error> {
        if loan.pipes >= MAX_BUNDLE || self.copies && (loan.pool_len > TRANSIT_LIMITS.0 || loan.pipes != 0) {
            return Err(Error::Protocol("the peer shares more memory than it may"));
        }
        // The frame has waited until they were all off the socket.
        let mut pipes = self.socket.claim(1 + loan.pipes)?.ok_or(OUTSIDE)?;
        let file = pipes.remove(0);
        let memory = match Memory::map(file.as_fd(), loan.pool_len, false) {
            // The file has passed its checks by then.
            Err(Error::Io(cause)) if cause.kind() == ErrorKind::OutOfMemory => {
                self.has_unmapped_pool.set(1);
                return Ok(Foreign::Unmapped(Shareable::new(file, pipes)));
            }
            mapped => mapped?,
        };
        Ok(if self.copies {
            Foreign::Untrusted(memory)
        } else {
            Foreign::Trusted(Arc::new(Arena::shared(memory, Shareable::new(file, pipes))))
        })
    }

    /// Maps a buffer that came as a sealed memfd. A write to it copies only the pages it touches.
    pub(super) fn sealed(&self, file: &OwnedFd, len: usize) -> Result<Buf, Error> {
        let memory = Memory::map(file.as_fd(), len, true)?;
        let mapped = Buf::over(Arc::new(Block::whole(memory, len)), 0, len);
        if len >= MIN_MAPPED {
            return Ok(mapped);
        }
        let mut copy = Buf::try_zeroed(len)?;
        copy.copy_from_slice(&mapped);
        Ok(copy)
    }

    /// Describes a buffer as going back to the peer, if the peer lent it and nothing else shares it.
    pub(super) fn give_back(self: &Arc<Self>, mut buf: Buf) -> Result<Line, Buf> {
        let len = buf.len();
        let is_ours = |block: &Arc<Block>| {
            block.home.as_ref().is_some_and(|(home, _)| std::ptr::addr_eq(home.as_ptr(), Arc::as_ptr(self)))
        };
        let Some((_, start)) = buf.parts().filter(|(block, _)| Arc::strong_count(block) == 1 && is_ours(block)) else {
            return Err(buf);
        };
        let lease = buf.into_block().and_then(Block::retire).map_or(usize::MAX, |lease| lease as usize);
        Ok(Line::Returned { lease, span: Span { start, len } })
    }
}

impl Home for Imports {
    fn take_back(&self, block: Arc<Block>) {
        if let Some(lease) = Block::retire(block).filter(|_| !self.socket.is_inherited()) {
            self.returns.give(lease as usize);
        }
    }
}
