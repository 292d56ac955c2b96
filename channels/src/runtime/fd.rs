//! Waiting for file descriptors.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};

use rustix::event::epoll::EventFlags;

use super::reactor::Reactor;
use super::threads;
use crate::sys::{Mutex, unique, wake};

/// Waits until `fd` may have something to read, or has hung up. Linux only.
///
/// The wait can end early, so make the descriptor non-blocking, and wait again after `WouldBlock`.
///
/// ```
/// use std::io::{Read, Write};
/// use udi_channels::runtime::{block_on, readable};
///
/// let (mut near, mut far) = std::os::unix::net::UnixStream::pair()?;
/// far.write_all(b"!")?;
/// block_on(readable(&near))?;
/// assert_eq!(near.read(&mut [0])?, 1);
/// # Ok::<(), std::io::Error>(())
/// ```
pub fn readable(fd: &impl AsFd) -> Ready<'_> {
    Ready { fd: fd.as_fd(), interest: Interest::read() }
}

/// Waits until `fd` may take more bytes, or has hung up. As for [`readable`], it can end early.
pub fn writable(fd: &impl AsFd) -> Ready<'_> {
    Ready { fd: fd.as_fd(), interest: Interest::write() }
}

/// The future of [`readable`] and [`writable`]. It is cancel safe.
///
/// It gives an error if the descriptor cannot be waited on, as with a regular file.
#[must_use = "a wait does nothing unless it is awaited"]
pub struct Ready<'a> {
    fd: BorrowedFd<'a>,
    interest: Interest,
}

impl Future for Ready<'_> {
    type Output = io::Result<()>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        this.interest.poll(this.fd, cx.waker())
    }
}

impl std::fmt::Debug for Ready<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Ready").field(&self.fd).finish()
    }
}

/// One direction of one descriptor. It can be waited on again and again.
pub(crate) struct Interest {
    flags: EventFlags,
    waiting: Option<(Arc<Reactor>, RawFd, u64)>,
}

impl Interest {
    pub(crate) fn read() -> Self {
        Self { flags: EventFlags::IN, waiting: None }
    }

    pub(crate) fn write() -> Self {
        Self { flags: EventFlags::OUT, waiting: None }
    }

    fn forget_if_inherited(&mut self) {
        self.waiting.take_if(|(reactor, ..)| reactor.is_inherited());
    }

    /// Is ready once for each event since the wait began.
    pub(crate) fn poll(&mut self, fd: BorrowedFd<'_>, waker: &Waker) -> Poll<io::Result<()>> {
        self.forget_if_inherited();
        let reactor = threads::current(waker);
        let mut waker = waker.clone();
        if let Some((waiting_in, number, id)) = &self.waiting {
            if !waiting_in.lock().watches.update(*number, *id, &mut waker) {
                self.waiting = None;
                return Poll::Ready(Ok(()));
            }
            if Arc::ptr_eq(waiting_in, &reactor) {
                return Poll::Pending;
            }
            // The future has moved to another executor, under which the old reactor may not run.
            self.disarm(fd);
            return Poll::Ready(Ok(()));
        }
        let id = unique();
        let epoll = reactor.epoll()?;
        let mut state = reactor.lock();
        epoll.add(&mut state.watches, fd, (id, self.flags, waker))?;
        reactor.rouse_for_epoll(state);
        self.waiting = Some((reactor.clone(), fd.as_raw_fd(), id));
        threads::keep_running(&reactor)?;
        Poll::Pending
    }

    /// Makes sure that `waker` is woken when the descriptor is next ready.
    pub(crate) fn arm(&mut self, fd: BorrowedFd<'_>, waker: &Waker) -> io::Result<()> {
        while self.poll(fd, waker)?.is_ready() {}
        Ok(())
    }

    /// Ends the wait, so that the descriptor's next event does not even wake the reactor.
    pub(crate) fn disarm(&mut self, fd: BorrowedFd<'_>) {
        self.forget_if_inherited();
        let Some((reactor, number, id)) = self.waiting.take() else { return };
        let epoll = reactor.epoll();
        let mut state = reactor.lock();
        let waker = state.watches.remove(number, id);
        if let (Ok(epoll), Some(_)) = (epoll, &waker) {
            epoll.mute(&state.watches, fd);
        }
        threads::release(&reactor, state);
    }
}

impl Drop for Interest {
    fn drop(&mut self) {
        self.forget_if_inherited();
        if let Some((reactor, fd, id)) = self.waiting.take() {
            let mut state = reactor.lock();
            let _waker = state.watches.remove(fd, id);
            threads::release(&reactor, state);
        }
    }
}

/// An eventfd that threads watch in their own reactors, at no system call for each wait.
pub(crate) struct Bell {
    fd: OwnedFd,
    id: u64,
    /// The reactors whose epoll has it.
    known: Mutex<Vec<Weak<Reactor>>>,
}

impl Bell {
    pub(crate) fn new(fd: OwnedFd) -> Self {
        Self { fd, id: unique(), known: Mutex::default() }
    }

    /// Wakes the threads that watch it.
    pub(crate) fn ring(&self) {
        // The counter cannot fill up: that would take 2^64 writes.
        let _ = rustix::io::write(&self.fd, &1u64.to_ne_bytes());
    }

    /// Has `waker` woken at the next write, if this thread's own reactor drives it.
    pub(crate) fn watch(&self, waker: &Waker) -> bool {
        let Some(reactor) = threads::own(waker) else { return false };
        let mut known = self.known.lock();
        if !known.iter().any(|other| other.as_ptr() == Arc::as_ptr(&reactor)) {
            if reactor.epoll().and_then(|epoll| epoll.add_bell(self.fd.as_fd(), self.id)).is_err() {
                return false;
            }
            known.retain(|other| other.strong_count() > 0);
            known.push(Arc::downgrade(&reactor));
        }
        drop(known);
        let clone = waker.clone();
        let earlier = reactor.lock().watches.set_bell(self.id, Some(clone));
        wake(earlier.filter(|earlier| !earlier.will_wake(waker)));
        true
    }
}

impl Drop for Bell {
    fn drop(&mut self) {
        for reactor in std::mem::take(&mut *self.known.lock()).iter().filter_map(Weak::upgrade) {
            let _waker = reactor.lock().watches.set_bell(self.id, None);
        }
    }
}
