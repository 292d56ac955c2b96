//! Links over tokio's streams.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_io::{AsyncRead, AsyncWrite};

/// Gives one of tokio's streams the `futures` I/O traits, for [`Options::link`](super::Options::link).
///
/// On a TCP stream, set `nodelay` first.
#[derive(Debug)]
pub struct Tokio<S>(pub S);

impl<S: tokio::io::AsyncRead + Unpin> AsyncRead for Tokio<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &mut [u8]) -> Poll<io::Result<usize>> {
        let mut bytes = tokio::io::ReadBuf::new(bytes);
        Pin::new(&mut self.0).poll_read(cx, &mut bytes).map_ok(|()| bytes.filled().len())
    }
}

impl<S: tokio::io::AsyncWrite + Unpin> AsyncWrite for Tokio<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
