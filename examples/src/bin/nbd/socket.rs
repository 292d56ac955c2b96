//! Reading and writing a client's non-blocking stream, in few system calls.

use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read, Write};
use std::ops::Range;
use std::os::unix::net::UnixStream;
use std::task::Poll;
use std::time::{Duration, Instant};

use udi_channels::runtime::{readable, writable};

/// The furthest that a [`Reader`] reads ahead.
pub(crate) const MAX_AHEAD: usize = 1024;
/// How long a [`Reader`] polls for a client that was this quick the last time. To wake a sleeping
/// thread costs the client more than a small request does.
const BRISK: Duration = Duration::from_micros(50);

/// Reads straight into the caller's memory, and in the same system call a little beyond it.
pub(crate) struct Reader<'a> {
    stream: &'a UnixStream,
    ahead: [u8; MAX_AHEAD],
    unread: Range<usize>,
    /// The last read emptied the socket, so the next had better wait first.
    is_dry: bool,
    /// The last wait was shorter than [`BRISK`].
    is_brisk: bool,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(stream: &'a UnixStream) -> Self {
        Self { stream, ahead: [0; MAX_AHEAD], unread: 0..0, is_dry: false, is_brisk: false }
    }

    /// Fills `to`, and keeps up to `ahead` further bytes if they have come.
    pub(crate) async fn fill(&mut self, to: &mut [u8], ahead: usize) -> io::Result<()> {
        let mut done = to.len().min(self.unread.len());
        to[..done].copy_from_slice(&self.ahead[self.unread.start..][..done]);
        self.unread.start += done;
        while done < to.len() {
            let wanted = to.len() - done;
            let count = self.read(&mut to[done..], ahead).await?;
            done += count;
            (self.unread, self.is_dry) = (0..count.saturating_sub(wanted), count < wanted + ahead);
        }
        Ok(())
    }

    /// Waits for at least one byte.
    async fn read(&mut self, to: &mut [u8], ahead: usize) -> io::Result<usize> {
        let (start, mut tries) = (Instant::now(), 0);
        loop {
            if self.is_dry && self.is_brisk && start.elapsed() < BRISK {
                // The client or the disk driver may be waiting for this very processor.
                if tries > 0 {
                    std::thread::yield_now();
                }
                yield_to_tasks().await;
                tries += 1;
            } else if self.is_dry {
                readable(self.stream).await?;
            }
            match self.stream.read_vectored(&mut [IoSliceMut::new(to), IoSliceMut::new(&mut self.ahead[..ahead])]) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.is_dry = true,
                read => {
                    self.is_brisk = start.elapsed() < BRISK;
                    return read;
                }
            }
        }
    }

    /// The next `N` bytes.
    pub(crate) async fn array<const N: usize>(&mut self, ahead: usize) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fill(&mut bytes, ahead).await.map(|()| bytes)
    }

    /// Throws `len` bytes away.
    pub(crate) async fn skip(&mut self, len: usize) -> io::Result<()> {
        let mut bin = vec![0; len.min(64 << 10)];
        for done in (0..len).step_by(64 << 10) {
            let count = bin.len().min(len - done);
            self.fill(&mut bin[..count], 0).await?;
        }
        Ok(())
    }
}

/// Lets the other tasks and regions on this thread run.
async fn yield_to_tasks() {
    let mut has_yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Writes all of `parts`.
pub(crate) async fn send(mut stream: &UnixStream, mut parts: &mut [IoSlice<'_>]) -> io::Result<()> {
    while !parts.is_empty() {
        match stream.write_vectored(parts) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => writable(stream).await?,
            written => IoSlice::advance_slices(&mut parts, written?),
        }
    }
    Ok(())
}

/// The error for a client that does not speak the protocol.
pub(crate) fn violation(what: &'static str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, what)
}
