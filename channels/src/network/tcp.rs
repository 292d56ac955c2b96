//! Links over TCP, on any executor. Linux only.

use std::io::{self, IoSlice, Read};
use std::marker::PhantomData;
use std::net::{Shutdown, SocketAddr};
use std::os::fd::AsFd;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_io::{AsyncRead, AsyncWrite};
use rustix::io::Errno;
use rustix::net::{AddressFamily, SendAncillaryBuffer, SendFlags, SocketFlags, SocketType, sockopt};

use super::link::Stream;
use super::{Link, Options};
use crate::endpoint::LooseEnd;
use crate::error::Error;
use crate::runtime::accepting::{Accepting, Handshake};
use crate::runtime::spin::{Spin, Spinner, Verdict, Waiter};
use crate::runtime::{Interest, is_own, timeout, writable};
use crate::typed::{End, OpsVector, schema_of};

pub(super) struct TcpStream {
    /// Dropped before the socket, whose number they hold.
    readable: Interest,
    writable: Interest,
    socket: std::net::TcpStream,
    spinner: Spinner,
    /// Reads are retried instead of waited for until this is over.
    spin: Spin,
}

impl TcpStream {
    fn new(socket: std::net::TcpStream, options: &Options) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        socket.set_nodelay(true)?;
        Ok(Self {
            readable: Interest::read(),
            writable: Interest::write(),
            socket,
            spinner: Spinner::new(options.config.wait),
            spin: Spin::Over,
        })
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

/// Wraps an accepted connection, in TLS or in nothing.
pub(super) type Wrap = Box<dyn Fn(TcpStream) -> Pin<Box<dyn Future<Output = io::Result<Stream>> + Send>> + Send + Sync>;

/// Takes clients over TCP. Each gives an end that receives the ops of `V`, and its link. Linux only.
pub struct TcpListener<V> {
    accepting: Accepting<(LooseEnd, Link)>,
    socket: std::net::TcpListener,
    address: SocketAddr,
    options: Options,
    wrap: Wrap,
    vector: PhantomData<fn() -> V>,
}

impl Options {
    /// Connects to a [`TcpListener`], with no encryption. Linux only.
    ///
    /// # Errors
    /// Nobody listens there, or as for [`link`](Self::link).
    pub async fn connect_tcp<V: OpsVector>(&self, address: SocketAddr) -> Result<(End<V>, Link), Error> {
        self.link(timeout(self.handshake_timeout, TcpStream::connect(address, self)).await??).await
    }

    /// Listens with no encryption and no check of who connects. Linux only.
    ///
    /// # Errors
    /// [`Error::Invalid`] for an address other than loopback, without
    /// [`allow_plaintext`](Self::allow_plaintext). [`Error::Io`] if it cannot be bound.
    pub fn listen_tcp<V: OpsVector>(&self, address: SocketAddr) -> Result<TcpListener<V>, Error> {
        if !address.ip().to_canonical().is_loopback() && !self.allows_plaintext {
            return Err(Error::Invalid("listening beyond loopback needs TLS (`listen_tls`), or `allow_plaintext`"));
        }
        self.listen_wrapped(address, Box::new(|stream| Box::pin(async { Ok(Box::pin(stream) as Stream) })))
    }

    pub(super) fn listen_wrapped<V>(&self, address: SocketAddr, wrap: Wrap) -> Result<TcpListener<V>, Error> {
        self.config.check()?;
        let socket = std::net::TcpListener::bind(address)
            .map_err(|error| io::Error::new(error.kind(), format!("cannot listen on {address}: {error}")))?;
        socket.set_nonblocking(true)?;
        Ok(TcpListener {
            accepting: Accepting::new(),
            address: socket.local_addr()?,
            socket,
            options: *self,
            wrap,
            vector: PhantomData,
        })
    }
}

impl<V: OpsVector> TcpListener<V> {
    /// The address that it listens on, with the port that was chosen.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// Waits for the next client. Handshakes run side by side while this is awaited. It is cancel safe.
    ///
    /// # Errors
    /// One client was refused or failed, as for [`Options::link`]. The listener goes on working.
    pub async fn accept(&mut self) -> Result<(End<V>, Link), Error> {
        let Self { accepting, socket, options, wrap, .. } = self;
        let accept = || {
            let (options, stream) = (*options, wrap(TcpStream::new(socket.accept()?.0, options)?));
            let handshake = async move { options.negotiate(stream.await?, schema_of::<V>()).await };
            Ok(Box::pin(async move { Some(timeout(options.handshake_timeout, handshake).await.flatten()) })
                as Handshake<_>)
        };
        let (end, link) = std::future::poll_fn(|cx| accepting.poll(cx, socket.as_fd(), accept)).await?;
        Ok((End::new(end), link))
    }
}

impl<V> std::fmt::Debug for TcpListener<V> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("TcpListener").field(&self.address).finish()
    }
}
