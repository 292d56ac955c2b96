//! A TCP stream for any executor. Linux only.

use std::io::{self, IoSlice, Read};
use std::net::{Shutdown, SocketAddr};
use std::os::fd::AsFd;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_io::{AsyncRead, AsyncWrite};
use rustix::io::Errno;
use rustix::net::{AddressFamily, SendAncillaryBuffer, SendFlags, SocketFlags, SocketType, sockopt};

use super::Options;
use crate::error::Error;
use crate::runtime::spin::{Spin, Spinner, Verdict, Waiter};
use crate::runtime::{Interest, is_own, writable};
use crate::sys::Hint;
use crate::sys::socket::limit_unsent;

/// A small call waits behind what the kernel has taken, which could otherwise be megabytes.
const MOST_UNSENT: i32 = 64 << 10;

pub(super) struct TcpStream {
    /// Dropped before the socket, whose number they hold.
    readable: Interest,
    writable: Interest,
    socket: std::net::TcpStream,
    spinner: Spinner,
    /// Reads are retried instead of waited for until this is over.
    spin: Spin,
    /// 1 once a byte has come.
    has_read: Arc<Hint>,
}

impl TcpStream {
    pub(super) fn new(socket: std::net::TcpStream, options: &Options) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        socket.set_nodelay(true)?;
        // Without it, small calls only wait longer.
        let _ = limit_unsent(socket.as_fd(), MOST_UNSENT);
        Ok(Self {
            readable: Interest::read(),
            writable: Interest::write(),
            socket,
            spinner: Spinner::new(options.config.wait),
            spin: Spin::Over,
            has_read: Arc::default(),
        })
    }

    /// Tells whether the peer has sent anything, also once the stream has gone.
    pub(super) fn has_spoken(&self) -> impl Fn() -> bool + use<> {
        let has_read = self.has_read.clone();
        move || has_read.get() != 0
    }

    fn after_write(&mut self, cx: &Context<'_>, written: Result<usize, Errno>) -> Poll<io::Result<usize>> {
        if written == Err(Errno::AGAIN) {
            self.writable.arm(self.socket.as_fd(), cx.waker())?;
            return Poll::Pending;
        }
        // An answer may be on its way.
        if self.spin == Spin::Over {
            self.spin = Spin::Unstarted;
        }
        Poll::Ready(Ok(written?))
    }

    pub(super) async fn connect(address: SocketAddr, options: &Options) -> Result<Self, Error> {
        let connect = async {
            let family = if address.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
            let socket = rustix::net::socket_with(
                family,
                SocketType::STREAM,
                SocketFlags::CLOEXEC | SocketFlags::NONBLOCK,
                None,
            )?;
            loop {
                match rustix::net::connect(&socket, &address) {
                    Err(Errno::INPROGRESS | Errno::ALREADY) => writable(&socket).await?,
                    Ok(()) | Err(Errno::ISCONN) => return Self::new(socket.into(), options),
                    Err(error) => return Err(error.into()),
                }
                sockopt::socket_error(&socket)??;
            }
        };
        connect
            .await
            .map_err(|error| io::Error::new(error.kind(), format!("cannot connect to {address}: {error}")).into())
    }
}

impl AsyncRead for TcpStream {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &mut [u8]) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        match this.socket.read(bytes) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            read => {
                if let Ok(1..) = read {
                    this.has_read.update(1);
                }
                this.spinner.finish(&mut this.spin);
                // Whoever this read wakes must run next, and tokio polls a task that wakes itself up to
                // 61 times before it returns to `block_on`'s future. So spinning waits for a write.
                if !is_own(cx.waker()) && this.spinner.sleeps() {
                    this.spin = Spin::Over;
                }
                return Poll::Ready(read);
            }
        }
        if this.spin != Spin::Over && this.spinner.look_later(&mut this.spin, Waiter::Task) == Verdict::Yield {
            this.readable.disarm(this.socket.as_fd());
            cx.waker().wake_by_ref();
        } else {
            this.readable.arm(this.socket.as_fd(), cx.waker())?;
        }
        Poll::Pending
    }
}

impl AsyncWrite for TcpStream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let written = rustix::net::send(&self.socket, bytes, SendFlags::NOSIGNAL);
        self.get_mut().after_write(cx, written)
    }

    /// A TLS handshake that fails gets one last write, and its alert may not be the first record in that.
    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written =
            rustix::net::sendmsg(&self.socket, parts, &mut SendAncillaryBuffer::default(), SendFlags::NOSIGNAL);
        self.get_mut().after_write(cx, written)
    }

    fn poll_flush(self: Pin<&mut Self>, _cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(self.socket.shutdown(Shutdown::Write))
    }
}
