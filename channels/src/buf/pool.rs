//! A fixed set of buffers.
//!
//! A buffer that comes back wakes the first waiter, but is not set aside for it: whoever asks first
//! gets it. That waiter's future may never be polled again, and nothing tells the pool so. So if
//! others wait behind it, the pool looks again after [`GRACE`], and wakes them for what is still free.

use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};
use std::{fmt, io};

use super::Buf;
use super::block::{Arena, Block, Home};
use crate::error::Error;
use crate::runtime;
use crate::runtime::budget::Charge;
use crate::runtime::waiters::{Ticket, Waiters};
use crate::sys::memory::Memory;
use crate::sys::{Lock, Wakers, wake};

/// How long a waiter that has been woken may take to come for its buffer, before others are woken too.
const GRACE: Duration = Duration::from_millis(5);

/// Buffers of one size. Each gets its memory when it is first used, and keeps it. Clones are handles on the same pool.
///
/// A buffer from a pool holds whatever its last user left in it, or zeros if that was a process which died.
#[derive(Clone)]
pub struct Pool(Arc<Stock>);

struct Stock {
    count: usize,
    size: usize,
    headroom: usize,
    state: Lock<State>,
    this: Weak<Self>,
}

struct State {
    /// The last one is taken first, so that few are ever used.
    free: Vec<Arc<Block>>,
    /// How many of the first of them have never been taken, and so may have no memory yet.
    untouched: usize,
    waiters: Waiters,
    /// Whether a second look is due.
    is_watched: bool,
    /// How many waiters that look wakes. It doubles each time that no buffer has been taken since the last.
    to_wake: usize,
}

struct Taken {
    block: Arc<Block>,
    is_untouched: bool,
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
        Ok(Pool(Arc::new_cyclic(|stock: &Weak<Stock>| {
            let housed = |mut block: Block| {
                block.home = Some((stock.clone() as Weak<dyn Home>, 0));
                Arc::new(block)
            };
            let free = blocks.into_iter().rev().map(housed).collect();
            let state =
                State { free, untouched: self.count, waiters: Waiters::default(), is_watched: false, to_wake: 0 };
            Stock { count: self.count, size: self.size, headroom, state: Lock::new(state), this: stock.clone() }
        })))
    }

    fn arena(&self, len: usize) -> Result<Arena, Error> {
        #[cfg(udi_linux)]
        if self.is_shared {
            return Arena::shareable(len);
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
    /// [`Error::Full`] if none is, and [`Error::TooLarge`] beyond the pool's size. [`Error::Io`] if
    /// there is no memory for a shared buffer's first use.
    #[inline]
    pub fn try_take(&self, len: usize) -> Result<Buf, Error> {
        if len > self.0.size {
            return Err(Error::TooLarge { size: len, limit: self.0.size });
        }
        let taken = self.0.state.lock().take();
        self.0.hand_out(taken.ok_or(Error::Full)?, len)
    }

    /// Waits for a buffer of `len` bytes.
    pub fn take(&self, len: usize) -> Take<'_> {
        Take { pool: self, len, ticket: Ticket::default(), charge: Charge::Due }
    }
}

impl State {
    #[inline]
    fn take(&mut self) -> Option<Taken> {
        let block = self.free.pop()?;
        let is_untouched = self.free.len() < self.untouched;
        self.untouched -= usize::from(is_untouched);
        self.to_wake = 0;
        Some(Taken { block, is_untouched })
    }

    /// Says whether the caller must arrange a second look, because a buffer is free while some sleep.
    fn starts_watch(&mut self) -> bool {
        let is_due = !self.is_watched && !self.free.is_empty() && !self.waiters.is_empty();
        self.is_watched |= is_due;
        is_due
    }
}

impl Stock {
    #[inline]
    fn hand_out(&self, Taken { block, is_untouched }: Taken, len: usize) -> Result<Buf, Error> {
        let block = if is_untouched { self.commit(block)? } else { block };
        Ok(Buf::over(block, self.headroom, len))
    }

    #[cold]
    fn commit(&self, block: Arc<Block>) -> Result<Arc<Block>, Error> {
        let Err(error) = block.commit() else { return Ok(block) };
        self.offer(|state| {
            state.free.insert(state.untouched, block);
            state.untouched += 1;
        });
        Err(error.into())
    }

    /// Runs `change`, and then wakes the first waiter if a buffer is free.
    fn offer<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let output = change(&mut state);
        let first = if state.free.is_empty() { None } else { state.waiters.next() };
        let starts_watch = state.starts_watch();
        drop(state);
        wake(first); // weaken: pool
        if starts_watch {
            self.look_again_later();
        }
        output
    }

    #[cold]
    fn look_again_later(&self) {
        let look = Waker::from(Arc::new(SecondLook(self.this.clone())));
        // Loom has no timers. With none, the looks follow at once until everybody is awake.
        wake(if cfg!(loom) { Some(look) } else { runtime::wake_at(Instant::now() + GRACE, look).err() });
    }
}

struct SecondLook(Weak<Stock>);

impl Wake for SecondLook {
    fn wake(self: Arc<Self>) {
        let Some(stock) = self.0.upgrade() else { return };
        let mut wakers = Wakers::default();
        let mut state = stock.state.lock();
        if !state.free.is_empty() {
            let count = state.to_wake;
            wakers.extend(std::iter::from_fn(|| state.waiters.next()).take(count));
            state.to_wake = count.saturating_mul(2).max(state.free.len());
        }
        state.is_watched = false;
        let starts_watch = state.starts_watch();
        drop(state);
        if starts_watch {
            stock.look_again_later();
        }
    }
}

impl Home for Stock {
    fn take_back(&self, block: Arc<Block>) {
        self.offer(|state| state.free.push(block));
    }

    /// The new block is private, so it reaches other processes as a copy.
    #[cfg(udi_linux)]
    fn make_up_for(&self, capacity: usize) {
        if let Ok(mut block) = Block::on_heap(capacity, Buf::ALIGN) {
            block.home = Some((self.this.clone() as Weak<dyn Home>, 0));
            self.take_back(Arc::new(block));
        }
    }
}

/// The wait for a buffer, from [`Pool::take`]. Await it, or use one of its methods.
///
/// # Errors
/// [`Error::TooLarge`] beyond the pool's size. [`Error::Io`] if there is no memory for a shared buffer's first use.
///
/// # Cancel safety
/// Dropping it takes no buffer, and passes its turn on.
#[must_use = "no buffer is taken until this is awaited, or `wait` is called"]
#[derive(Debug)]
pub struct Take<'a> {
    pool: &'a Pool,
    len: usize,
    ticket: Ticket,
    charge: Charge,
}

impl Take<'_> {
    /// Blocks this thread until a buffer is free.
    ///
    /// # Errors
    /// See [`Take`].
    pub fn wait(self) -> Result<Buf, Error> {
        self.block(None)
    }

    /// As [`wait`](Self::wait), for at most `limit`.
    ///
    /// # Errors
    /// [`Error::TimedOut`] after that.
    pub fn wait_timeout(self, limit: Duration) -> Result<Buf, Error> {
        self.block(Some(limit))
    }

    fn block(mut self, limit: Option<Duration>) -> Result<Buf, Error> {
        runtime::block_until(limit, |waker| self.poll_take(waker)).unwrap_or(Err(Error::TimedOut))
    }

    fn poll_take(&mut self, waker: &Waker) -> Poll<Result<Buf, Error>> {
        let taken = match self.pool.try_take(self.len) {
            Err(Error::Full) => {
                let taken = std::task::ready!(self.take_or_queue(waker));
                self.pool.0.hand_out(taken, self.len)
            }
            taken => taken,
        };
        self.leave();
        Poll::Ready(taken)
    }

    fn take_or_queue(&mut self, waker: &Waker) -> Poll<Taken> {
        let stock = &self.pool.0;
        let waker = waker.clone();
        let mut state = stock.state.lock();
        if let Some(taken) = state.take() {
            return Poll::Ready(taken);
        }
        let _earlier = state.waiters.join(&mut self.ticket, waker);
        drop(state);
        Poll::Pending
    }

    /// Gives up the place in the queue. This future may have been woken for a buffer that it does not take.
    fn leave(&mut self) {
        if self.ticket.is_issued() {
            let _own_waker = self.pool.0.offer(|state| state.waiters.leave(&mut self.ticket));
        }
    }
}

impl Future for Take<'_> {
    type Output = Result<Buf, Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        std::task::ready!(this.charge.poll(cx.waker()));
        this.poll_take(cx.waker())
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

#[cfg(all(test, udi_linux))]
mod tests {
    use super::*;

    #[test]
    fn a_block_whose_pages_cannot_be_renewed_is_replaced() {
        let pool = Pool::new(1, 8).unwrap();
        let own = pool.try_take(8).unwrap().into_block().unwrap();
        // Half a page stands for a block in a huge one.
        let mut half = Arena::shareable(4096).unwrap().divide(2, 2048).remove(0);
        half.home.clone_from(&own.home);
        Block::retire(own);
        let mut buf = Buf::over(Arc::new(half), 0, 8);
        buf.fill(1);
        Block::reclaim(buf.into_block().unwrap());
        assert!(pool.try_take(8).unwrap().into_block().unwrap().arena().shared.is_none());
    }
}
