//! A link's limits, and its handshake.

use std::future::poll_fn;
use std::io;
use std::time::Duration;

use futures_io::{AsyncRead, AsyncWrite};
use udi_core::Abi;
use udi_core::handshake::Hello;

use super::link::{Link, Stream};
use super::session::{Session, Terms};
use crate::config::Config;
use crate::endpoint::LooseEnd;
use crate::error::Error;
use crate::protocol::{EXTENDED, FULL, Schema, check_hellos, check_room};
use crate::runtime::timeout;
use crate::typed::{End, OpsVector, schema_of};

/// How to set up links.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Options {
    pub(super) config: Config,
    pub(super) handshake_timeout: Duration,
    pub(super) idle_limit: Option<Duration>,
    pub(super) max_channels: usize,
    pub(super) max_streams: usize,
    pub(super) max_buffer: usize,
    pub(super) max_buffered: usize,
    /// Set for the handshake with a client that a server will turn away.
    pub(super) is_full: bool,
    #[cfg(udi_linux)]
    pub(super) allows_plaintext: bool,
}

impl Options {
    /// The defaults, which each method states.
    pub const fn new() -> Self {
        Self {
            config: Config::new(),
            handshake_timeout: Duration::from_secs(10),
            idle_limit: Some(Duration::from_secs(30)),
            max_channels: 64,
            max_streams: 16_384,
            max_buffer: 64 << 20,
            max_buffered: 64 << 20,
            is_full: false,
            #[cfg(udi_linux)]
            allows_plaintext: false,
        }
    }

    /// The settings of each channel. Of the two sides' sizes, the smaller is used. They limit the
    /// size of a frame and the requests in flight.
    pub const fn config(self, config: Config) -> Self {
        Self { config, ..self }
    }

    /// How long connecting and the handshake may take: 10 s.
    pub const fn handshake_timeout(self, handshake_timeout: Duration) -> Self {
        Self { handshake_timeout, ..self }
    }

    /// How long the peer may be silent before the link counts as cut: 30 s, and at least 40 ms. An
    /// idle peer sends pings to stay within it. With `None` it may be silent for ever.
    pub const fn idle_limit(self, idle_limit: Option<Duration>) -> Self {
        Self { idle_limit, ..self }
    }

    /// How many channels the peer may have open beside the first: 64. One more waits for any that
    /// are closing, or else ends with the cause.
    pub const fn max_channels(self, max_channels: usize) -> Self {
        Self { max_channels, ..self }
    }

    /// How many [streams](crate::Streaming) the peer may have sent that are still open: 16,384. One
    /// more waits for any that are closing, or else fails with the cause.
    pub const fn max_streams(self, max_streams: usize) -> Self {
        Self { max_streams, ..self }
    }

    /// The most bytes of buffers in one call to this side: 64 MiB, and at most 1 GiB. A call that
    /// does not fit the ring counts as a buffer too.
    pub fn max_buffer(self, max_buffer: usize) -> Self {
        Self { max_buffer: max_buffer.clamp(1, 1 << 30), ..self }
    }

    /// How many bytes of buffers from one channel's calls may be alive here before the peer is made
    /// to wait: 64 MiB. It also bounds the credit that a channel gets on a long path.
    pub const fn max_buffered(self, max_buffered: usize) -> Self {
        Self { max_buffered, ..self }
    }

    /// Lets [`listen_tcp`](Self::listen_tcp) use an address other than loopback. Anyone who can
    /// reach it can then call, and read or change the traffic.
    #[cfg(udi_linux)]
    pub const fn allow_plaintext(self) -> Self {
        Self { allows_plaintext: true, ..self }
    }

    /// Makes a channel over `stream`. The end receives the ops of `V`, and the other side does the
    /// same with its peer. Nothing moves until the link is run.
    ///
    /// Dropping the future drops the stream.
    ///
    /// # Errors
    /// [`Error::Mismatch`] if the peer's format or metalanguage differs. [`Error::TimedOut`] if it
    /// is silent, and [`Error::Terminated`] or [`Error::Io`] if the stream ends or fails.
    pub async fn link<V: OpsVector>(
        &self,
        stream: impl AsyncRead + AsyncWrite + Send + 'static,
    ) -> Result<(End<V>, Link), Error> {
        let (end, link) = timeout(self.handshake_timeout, self.negotiate(Box::pin(stream), schema_of::<V>())).await??;
        Ok((End::new(end), link))
    }

    pub(super) async fn negotiate(&self, mut stream: Stream, schema: Schema) -> Result<(LooseEnd, Link), Error> {
        const SHORTEST_IDLE: Duration = Duration::from_millis(40);
        let (mut ours, config) = (schema.hello()?, self.config.check()?);
        let idle_limit =
            self.idle_limit.map(|limit| limit.clamp(SHORTEST_IDLE, Duration::from_millis(u32::MAX.into())));
        (ours.capacity, ours.max_in_flight, ours.max_buffer) =
            (config.capacity as u32, config.max_in_flight as u32, self.max_buffer as u32);
        ours.flags = Hello::CONVERTS | EXTENDED | if self.is_full { FULL } else { 0 };
        ours.idle_limit_ms = idle_limit.map_or(0, |limit| limit.as_millis() as u32);
        let theirs = exchange(&mut stream, &ours.to_bytes()).await?;
        check_hellos(&ours, &theirs, schema.meta)?;
        check_room(&theirs)?;
        let is_first = ours.ops_num < theirs.ops_num;
        let terms = Terms {
            options: Self { config: config.agree(theirs.capacity, theirs.max_in_flight)?, ..*self },
            abi: if is_first && theirs.flags & Hello::CONVERTS != 0 { Abi::HOST } else { theirs.abi },
            is_first,
            is_extended: theirs.flags & EXTENDED != 0,
            peer_max_buffer: theirs.max_buffer.max(1) as usize,
        };
        let (end, far) = LooseEnd::pair_of(schema, terms.options.config)?;
        end.endpoint().meet(schema, Some(&theirs));
        let peer_limit =
            (theirs.idle_limit_ms != 0).then(|| SHORTEST_IDLE.max(Duration::from_millis(theirs.idle_limit_ms.into())));
        Ok((end, Link::new(stream, Session::new(terms, far)?, idle_limit, peer_limit)))
    }
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}

/// Writes our hello while it reads theirs, so that a stream with little room cannot deadlock.
async fn exchange(stream: &mut Stream, mut ours: &[u8]) -> Result<Hello, Error> {
    use std::task::Poll;

    let (mut theirs, mut read, mut is_flushed) = (vec![0; Hello::PREFIX], 0, false);
    poll_fn(|cx| {
        while !ours.is_empty()
            && let Poll::Ready(written) = stream.as_mut().poll_write(cx, ours)?
        {
            ours = ours.get(written..).filter(|_| written > 0).ok_or(io::Error::from(io::ErrorKind::WriteZero))?;
        }
        is_flushed = is_flushed || ours.is_empty() && stream.as_mut().poll_flush(cx)?.is_ready();
        while read < theirs.len() {
            match std::task::ready!(stream.as_mut().poll_read(cx, &mut theirs[read..]))? {
                0 => return Poll::Ready(Err(Error::terminated("it closed the connection during the handshake"))),
                count => read += count,
            }
            if let (Hello::PREFIX, Some(prefix)) = (read, theirs.first_chunk()) {
                theirs.resize(Hello::len(prefix)?, 0);
            }
        }
        if is_flushed { Poll::Ready(Hello::parse(&theirs).map_err(Error::from)) } else { Poll::Pending }
    })
    .await
}
