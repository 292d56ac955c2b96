//! A fixed set of buffers.

use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;
use std::{fmt, io};

use super::Buf;
use super::block::{Arena, Block, Home};
use crate::memory::Memory;
use crate::sync::{Mutex, Ticket, Waiters};
use crate::{Error, runtime};

/// Buffers of one size, allocated once. Clones are handles on the same pool.
///
/// A buffer from a pool holds whatever its last user left in it.
#[derive(Clone)]
pub struct Pool(Arc<Shelf>);

struct Shelf {
    count: usize,
    size: usize,
    headroom: usize,
    state: Mutex<State>,
}

struct State {
    free: Vec<Arc<Block>>,
    waiters: Waiters,
}

/// The settings of a [`Pool`].
#[derive(Clone, Debug)]
#[must_use]
pub struct PoolBuilder {
    count: usize,
    size: usize,
    headroom: usize,
    #[cfg(udi_linux)]
    is_shared: bool,
}

impl PoolBuilder {
    /// Leaves room to prepend at least this many bytes.
    pub fn headroom(self, headroom: usize) -> Self {
        Self { headroom, ..self }
    }

    /// Puts the pool in shared memory, so that its buffers reach other processes with no copy.
    ///
    /// The whole pool is then shared with each trusted process that one of its buffers is sent or
    /// forwarded to. An untrusted one only ever gets copies. Linux only.
    #[cfg(udi_linux)]
    pub fn shared(self) -> Self {
        Self { is_shared: true, ..self }
    }

    /// Allocates the pool. Size and headroom are each rounded up to [`Buf::ALIGN`] in memory.
    ///
    /// # Errors
    /// The count or the size is 0, or memory or descriptors have run out.
    pub fn build(self) -> Result<Pool, Error> {
        if self.count == 0 || self.size == 0 {
            return Err(Error::Invalid("a pool needs at least one buffer of at least one byte"));
        }
        let round = |bytes: usize| bytes.checked_next_multiple_of(Buf::ALIGN);
        let measure = || {
            let headroom = round(self.headroom)?;
            let stride = round(self.size)?.checked_add(headroom)?;
            Some((headroom, stride, stride.checked_mul(self.count)?))
        };
        let (headroom, stride, total) = measure().ok_or(io::Error::from(io::ErrorKind::OutOfMemory))?;
        let blocks = self.arena(total)?.divide(self.count, stride);
        Ok(Pool(Arc::new_cyclic(|shelf: &Weak<Shelf>| {
            let housed = |mut block: Block| {
                block.home = Some((shelf.clone() as Weak<dyn Home>, 0));
                Arc::new(block)
            };
            let state = State { free: blocks.into_iter().rev().map(housed).collect(), waiters: Waiters::default() };
            Shelf { count: self.count, size: self.size, headroom, state: Mutex::new(state) }
        })))
    }

    fn arena(&self, len: usize) -> Result<Arena, Error> {
        #[cfg(udi_linux)]
        if self.is_shared {
            return crate::process::shared_arena(len);
        }
        Ok(Arena::private(Memory::heap(len, Buf::ALIGN)?))
    }
}

impl Pool {
    /// A private pool of `count` buffers of up to `size` bytes.
    ///
    /// # Errors
    /// As for [`PoolBuilder::build`].
    pub fn new(count: usize, size: usize) -> Result<Self, Error> {
        Self::builder(count, size).build()
    }

    /// The settings for `count` buffers of up to `size` bytes.
    pub fn builder(count: usize, size: usize) -> PoolBuilder {
        PoolBuilder {
            count,
            size,
            headroom: 0,
            #[cfg(udi_linux)]
            is_shared: false,
        }
    }

    /// How many buffers the pool has in all.
    pub fn count(&self) -> usize {
        self.0.count
    }

    /// The longest buffer it gives.
    pub fn buffer_size(&self) -> usize {
        self.0.size
    }

    /// How many buffers are free.
    pub fn available(&self) -> usize {
        self.0.state.lock().free.len()
    }

    /// A buffer of `len` bytes, if one is free.
    ///
    /// # Errors
    /// [`Error::Full`] if none is, and [`Error::TooLarge`] beyond the pool's size.
    #[inline]
    pub fn try_take(&self, len: usize) -> Result<Buf, Error> {
        self.take_or(len, |_| ())
    }

    /// Waits for a buffer of `len` bytes.
    pub fn take(&self, len: usize) -> Take<'_> {
        Take { pool: self, len, ticket: Ticket::default() }
    }

    #[inline]
    fn take_or(&self, len: usize, when_empty: impl FnOnce(&mut Waiters)) -> Result<Buf, Error> {
        if len > self.0.size {
            return Err(Error::TooLarge { size: len, limit: self.0.size });
        }
        let mut state = self.0.state.lock();
        let Some(block) = state.free.pop() else {
            when_empty(&mut state.waiters);
            return Err(Error::Full);
        };
        Ok(Buf::over(block, self.0.headroom, len))
    }
}

impl Home for Shelf {
    fn take_back(&self, block: Arc<Block>) {
        let mut state = self.state.lock();
        state.free.push(block);
        let next = state.waiters.next();
        drop(state);
        next.into_iter().for_each(Waker::wake); // weaken: pool
    }
}

/// The wait for a buffer, from [`Pool::take`]. Await it, or use one of its methods.
///
/// # Errors
/// [`Error::TooLarge`] beyond the pool's size.
///
/// # Cancel safety
/// Dropping it takes no buffer, and passes its turn on.
#[must_use = "no buffer is taken until this is awaited, or `wait` is called"]
#[derive(Debug)]
pub struct Take<'a> {
    pool: &'a Pool,
    len: usize,
    ticket: Ticket,
}

impl Take<'_> {
    /// Blocks this thread until a buffer is free.
    ///
    /// # Errors
    /// See [`Take`].
    pub fn wait(self) -> Result<Buf, Error> {
        runtime::block_on(self)
    }

    /// As [`wait`](Self::wait), for at most `limit`.
    ///
    /// # Errors
    /// [`Error::TimedOut`] after that.
    pub fn wait_timeout(mut self, limit: Duration) -> Result<Buf, Error> {
        runtime::block_until(Some(limit), |waker| self.poll_take(waker)).unwrap_or(Err(Error::TimedOut))
    }

    fn poll_take(&mut self, waker: &Waker) -> Poll<Result<Buf, Error>> {
        match self.pool.take_or(self.len, |waiters| waiters.join(&mut self.ticket, waker)) {
            Err(Error::Full) => Poll::Pending,
            taken => {
                self.leave();
                Poll::Ready(taken)
            }
        }
    }

    fn leave(&mut self) {
        if self.ticket.is_issued() {
            let mut state = self.pool.0.state.lock();
            state.waiters.leave(&mut self.ticket);
            let next = if state.free.is_empty() { None } else { state.waiters.next() };
            drop(state);
            next.into_iter().for_each(Waker::wake);
        }
    }
}

impl Future for Take<'_> {
    type Output = Result<Buf, Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.get_mut().poll_take(cx.waker())
    }
}

impl Drop for Take<'_> {
    fn drop(&mut self) {
        self.leave();
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Pool({} of {} buffers free, {} bytes each)", self.available(), self.0.count, self.0.size)
    }
}
