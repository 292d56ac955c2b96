//! A link on which each side believes that the other has another ABI, and cannot convert.
//!
//! Both then convert every frame, each with its own tables.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::{AsyncRead, AsyncWrite};
use udi_channels::Abi;
use udi_channels::handshake::Hello;

/// Where a hello has its flags, and its ABI.
const FLAGS: usize = 5;
const ABI: usize = 8;

pub struct Disguised<S> {
    stream: S,
    abi: [u8; 3],
    read: usize,
}

impl<S> Disguised<S> {
    pub fn new(stream: S, abi: Abi) -> Self {
        Self { stream, abi: [abi.pointer_size() as u8, abi.align64() as u8, abi.is_big_endian().into()], read: 0 }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Disguised<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &mut [u8]) -> Poll<io::Result<usize>> {
        let count = ready!(Pin::new(&mut self.stream).poll_read(cx, bytes))?;
        for (at, byte) in (self.read..ABI + 3).zip(&mut bytes[..count]) {
            match at {
                FLAGS => *byte &= !Hello::CONVERTS,
                ABI.. => *byte = self.abi[at - ABI],
                _ => {}
            }
        }
        self.read += count;
        Poll::Ready(Ok(count))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Disguised<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_close(cx)
    }
}
