//! Buffers on their way to another process.
//!
//! A buffer of a shared pool is *lent*: it stays in a table here until the peer sends it back, says
//! that it has dropped it, or loses its mapping of the pool. Any other buffer is copied: to the
//! channel's area, or else to a sealed memfd. A peer of format version 1 knows of no area, and is
//! lent a buffer of a transit pool instead.

use std::future::poll_fn;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, OnceLock, Weak};
use std::task::{Poll, Waker};

use rustix::io::Errno;
use rustix::pipe::{PipeFlags, pipe_with};
use slab::Slab;

use super::line::{Line, Loan, Span};
use super::socket::{MAX_BUNDLE, Socket};
use super::terms::Peer;
use super::transit::Transit;
use crate::buf::{Arena, Block, Buf, Pool};
use crate::endpoint::{Export, WeakEndpoint};
use crate::error::Error;
use crate::ring::returns::{LEASES, Returns};
use crate::runtime::{Interest, run_inline};
use crate::sys::Ordering::Relaxed;
use crate::sys::limits::are_descriptors_scarce;
use crate::sys::memfd::sealed_copy;
use crate::sys::{AtomicBool, Mutex, acquire_dropped_clones, unique};

/// The count and size of the buffers in each transit pool. A pool is made when first needed.
const TRANSIT: [(usize, usize); 2] = [(256, 4 << 10), (32, 128 << 10)];
/// The most that a peer who copies will map of one pool, and how many pools.
pub(super) const TRANSIT_LIMITS: (usize, usize) = (4 << 20, TRANSIT.len());

pub(super) struct Exports {
    peer: Arc<Peer>,
    socket: Arc<Socket>,
    returns: Returns,
    pub(super) transit: Arc<Transit>,
    is_listening: AtomicBool,
    state: Mutex<State>,
    /// The channel, to have it read.
    pub(super) endpoint: OnceLock<WeakEndpoint>,
    this: Weak<Self>,
}

#[derive(Default)]
struct State {
    /// Each buffer on loan, and its pool's number.
    leases: Slab<(Buf, usize)>,
    /// The pools that the peer has, by number.
    pools: Slab<Weak<Arena>>,
    transit: [Option<Pool>; TRANSIT.len()],
    /// Whether no call that hands a block back will be read any more.
    is_stopped: bool,
    /// Those who wait for that.
    awaiting_stop: Vec<Waker>,
}

impl Exports {
    pub(super) fn new(peer: Arc<Peer>, socket: Arc<Socket>, returns: Returns, transit: Arc<Transit>) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            peer,
            socket,
            returns,
            transit,
            is_listening: AtomicBool::new(false),
            state: Mutex::default(),
            endpoint: OnceLock::new(),
            this: this.clone(),
        })
    }

    /// Acts on the doorbell.
    pub(super) fn on_doorbell(&self) {
        if self.returns.signal.answer_bell() {
            self.listen();
        }
    }

    /// Notes that the channel's ring will not be read again.
    pub(super) fn stop(&self) {
        let mut state = self.state.lock();
        state.is_stopped = true;
        let waiting = std::mem::take(&mut state.awaiting_stop);
        drop(state);
        waiting.into_iter().for_each(Waker::wake);
    }

    /// Has the peer ring for each buffer that it drops, since a user may be waiting for that one.
    fn start_listening(&self) {
        if !self.is_listening.load(Relaxed) && !self.is_listening.swap(true, Relaxed) {
            self.listen();
        }
    }

    fn listen(&self) {
        self.returns.signal.arm();
        self.collect();
    }

    fn collect(&self) {
        // A number that is not on loan is ignored: only a peer that copies can be lying.
        self.returns.collect(|lease| drop(self.recall(lease)));
    }

    fn recall(&self, lease: usize) -> Option<Buf> {
        self.state.lock().leases.try_remove(lease).map(|(buf, _)| buf)
    }

    /// Takes back a block that the peer has sent in a call.
    pub(super) fn take_back(&self, lease: usize, span: Span) -> Result<Buf, Error> {
        let block = if self.peer.copies { None } else { self.recall(lease).and_then(Buf::into_block) };
        let block = block
            .filter(|block| span.fits(block.capacity()))
            .ok_or(Error::Protocol("the peer returns a buffer that it was not lent"))?;
        Ok(Buf::over(block, span.start, span.len))
    }

    /// After an error nothing has been sent.
    pub(super) fn export(&self, buf: Buf, export: &Export<'_>) -> Result<Line, (Buf, Error)> {
        let buf = match if self.peer.copies { Err(buf) } else { self.lend(buf) } {
            Ok(line) => {
                self.start_listening();
                return Ok(line);
            }
            Err(buf) => buf,
        };
        let len = buf.len();
        if len == 0 || !(export.is_preserved)() {
            return Ok(Line::Blank { len });
        }
        let copied = if self.peer.is_extended {
            self.transit.copy_in(&buf, export.slot).map(|start| Line::Copied(Span { start, len }))
        } else {
            self.stage(&buf).and_then(|copy| self.lend(copy).ok())
        };
        copied.map_or_else(|| self.seal(&buf, export.slot), Ok).map_err(|error| (buf, error))
    }

    /// Whether a buffer can only go as a memfd of its own.
    pub(super) fn must_seal(&self, buf: &Buf) -> bool {
        buf.len() > self.transit.area_len && !buf.is_in_shared_memory()
    }

    fn seal(&self, bytes: &[u8], slot: u64) -> Result<Line, Error> {
        self.socket.pass(&[sealed_copy(bytes)?.as_fd()])?;
        self.transit.note_sealed(slot);
        Ok(Line::Sealed { len: bytes.len() })
    }

    /// Copies bytes into a transit buffer, if one is free.
    fn stage(&self, bytes: &[u8]) -> Option<Buf> {
        let class = TRANSIT.iter().position(|&(_, size)| bytes.len() <= size)?;
        let mut state = self.state.lock();
        if state.transit[class].is_none() {
            state.transit[class] = Pool::builder(TRANSIT[class].0, TRANSIT[class].1).shared().build().ok();
        }
        let pool = state.transit[class].clone()?;
        drop(state);
        // Nobody waits for a transit buffer, so looking here spares the peer the doorbell.
        self.collect();
        let mut copy = pool.try_take(bytes.len()).ok()?;
        if self.peer.copies {
            Block::copy_in(copy.parts()?.0, bytes)?;
        } else {
            copy.copy_from_slice(bytes);
        }
        Some(copy)
    }

    /// Lends a buffer, or gives it back if that cannot be done.
    fn lend(&self, mut buf: Buf) -> Result<Line, Buf> {
        let len = buf.len();
        let is_frozen = buf.is_shared();
        let can_be_lent = |block: &Block| block.arena().shared.is_some() && !block.is_inherited();
        let Some((block, start)) = buf.parts().filter(|(block, _)| can_be_lent(block)) else { return Err(buf) };
        // The peer may write to the block, so the reads of clones that were dropped must be over.
        acquire_dropped_clones();
        let arena = block.arena();
        let mut state = self.state.lock();
        if state.leases.len() == LEASES {
            return Err(buf);
        }
        let mut loan = Loan {
            lease: 0,
            pool: 0,
            offset: block.offset(),
            capacity: block.capacity(),
            span: Span { start, len },
            is_frozen,
            pool_len: 0,
            pipes: 0,
        };
        let known = state.pools.iter().find(|(_, pool)| pool.as_ptr() == Arc::as_ptr(arena)).map(|(number, _)| number);
        let mut liveness_pipe = None;
        loan.pool = match known {
            Some(number) => number,
            None if state.pools.len() >= self.peer.max_pools => return Err(buf),
            None => {
                let Ok(pipe) = self.share(arena, &mut loan) else { return Err(buf) };
                liveness_pipe = pipe.map(|read| (read, Arc::downgrade(arena)));
                state.pools.insert(Arc::downgrade(arena))
            }
        };
        loan.lease = state.leases.insert((buf, loan.pool));
        drop(state);
        if let (Some((read, arena)), Some(this)) = (liveness_pipe, self.this.upgrade()) {
            run_inline(this.follow_pool(loan.pool, read, arena));
        }
        Ok(Line::Lent(loan))
    }

    /// Sends a pool's descriptors, and notes them in `loan`. Gives the read end of its liveness pipe, if it needs one.
    fn share(&self, arena: &Arena, loan: &mut Loan) -> Result<Option<OwnedFd>, Error> {
        let shared = arena.shared.as_ref().filter(|shared| shared.liveness_pipes.len() + 2 <= MAX_BUNDLE);
        let shared = shared.ok_or(Error::Invalid("the pool has been forwarded too often"))?;
        let new_pipe = || pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK).map_err(io::Error::from);
        let (read, write) = (!self.peer.copies).then(new_pipe).transpose()?.unzip();
        // A copy is slower than a loan, but leaves the descriptors to work that cannot do without them.
        if read.as_ref().is_some_and(|read| are_descriptors_scarce(read.as_fd())) {
            return Err(io::Error::from(Errno::MFILE).into());
        }
        let pipes = shared.liveness_pipes.iter().chain(&write).map(AsFd::as_fd);
        let descriptors: Vec<_> = [shared.file.as_fd()].into_iter().chain(pipes).collect();
        self.socket.pass(&descriptors)?;
        loan.pool_len = arena.len();
        loan.pipes = descriptors.len() - 1;
        Ok(read)
    }

    /// Follows one shared pool until no process downstream has it mapped, and then takes back all
    /// its buffers. If the pool goes from this process first, the peer is told to unmap it.
    async fn follow_pool(self: Arc<Self>, pool: usize, liveness_pipe: OwnedFd, arena: Weak<Arena>) {
        let (id, mut interest, mut is_forgotten) = (unique(), Interest::read(), false);
        let await_drop = |waker: Option<&Waker>| {
            let arena = arena.upgrade()?;
            let mut waiters = arena.shared.as_ref()?.drop_waiters.lock();
            waiters.retain(|(other, _)| *other != id);
            waiters.extend(waker.map(|waker| (id, waker.clone())));
            Some(())
        };
        let is_cut = poll_fn(|cx| {
            if self.socket.is_inherited() {
                return Poll::Ready(false);
            }
            if await_drop(Some(cx.waker())).is_none() && !std::mem::replace(&mut is_forgotten, true) {
                self.socket.forget_pool(pool);
            }
            match rustix::io::read(&liveness_pipe, &mut [0; 64]) {
                Ok(0) => Poll::Ready(true),
                _ if interest.arm(liveness_pipe.as_fd(), cx.waker()).is_ok() => Poll::Pending,
                _ => Poll::Ready(false),
            }
        })
        .await;
        await_drop(None);
        if !is_cut {
            // With no way to learn when the buffers are free, they must never be used again.
            return std::mem::forget(self);
        }
        poll_fn(|cx| self.reclaim(pool, cx.waker())).await;
    }

    /// Takes back the buffers of a pool that nobody downstream has mapped. Calls that hand some of
    /// them back may still be in the ring, and must be read first.
    fn reclaim(&self, pool: usize, waker: &Waker) -> Poll<()> {
        let mut state = self.state.lock();
        let leases: Vec<_> = state.leases.iter().filter(|(_, (_, of))| *of == pool).map(|(lease, _)| lease).collect();
        if !leases.is_empty() && !state.is_stopped {
            state.awaiting_stop.push(waker.clone());
            drop(state);
            if let Some(endpoint) = self.endpoint.get().and_then(WeakEndpoint::upgrade) {
                endpoint.drain();
            }
            return Poll::Pending;
        }
        let lent: Vec<_> = leases.into_iter().map(|lease| state.leases.remove(lease)).collect();
        state.pools.remove(pool);
        drop(state);
        for block in lent.into_iter().filter_map(|(buf, _)| buf.into_block()) {
            Block::reclaim(block);
        }
        Poll::Ready(())
    }
}
