//! Moves a session's bytes over a stream, and keeps its time.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};
use std::{fmt, io};

use futures_io::{AsyncRead, AsyncWrite};

use super::Peer;
use super::session::Session;
use crate::error::Error;
use crate::runtime::{Sleep, block_on, sleep};
use crate::sys::fork::Origin;
use crate::sys::surroundings::Surroundings;

/// How many rounds of reading and writing a link does before it yields to its executor.
const ROUNDS: usize = 16;

pub(super) trait Duplex: AsyncRead + AsyncWrite + Send {}
impl<S: AsyncRead + AsyncWrite + Send> Duplex for S {}
pub(super) type Stream = Pin<Box<dyn Duplex>>;

/// The future that carries a link's channels. It is ready once both sides have closed all of them.
///
/// It writes whatever has been sent since its last write, so calls share writes under load and a
/// lone call goes at once. It is fastest on the thread whose tasks use its channels.
///
/// # Errors
/// The stream failed or was cut, the peer was silent for too long, or it broke the protocol. Every
/// channel then ends with [`Error::Terminated`], as it does if the link is dropped.
#[must_use = "no call crosses a link until it is spawned or awaited"]
pub struct Link {
    stream: Stream,
    session: Session,
    clock: Option<Clock>,
    needs_flush: bool,
    outcome: Option<Result<(), Error>>,
    peer: Option<Peer>,
    /// The process that first ran it.
    origin: Option<Origin>,
}

struct Clock {
    period: Duration,
    timer: Sleep,
    limit: Option<Duration>,
    pings: bool,
    /// The last tick by which something had been read.
    heard: Instant,
    has_read: bool,
    has_written: bool,
}

impl Link {
    pub(super) fn new(stream: Stream, session: Session, limit: Option<Duration>, peer_limit: Option<Duration>) -> Self {
        let clock = [limit, peer_limit].into_iter().flatten().min().map(|shortest| {
            let (period, pings) = (shortest / 4, peer_limit.is_some());
            Clock {
                period,
                timer: sleep(period),
                limit,
                pings,
                heard: Instant::now(),
                has_read: false,
                has_written: false,
            }
        });
        Self { stream, session, clock, needs_flush: false, outcome: None, peer: None, origin: None }
    }

    #[cfg(udi_linux)]
    pub(super) fn with_peer(self, peer: Peer) -> Self {
        Self { peer: Some(peer), ..self }
    }

    /// Who is at the other end, if the library made the connection. The link's errors name it too.
    pub fn peer(&self) -> Option<&Peer> {
        self.peer.as_ref()
    }

    /// Runs the link on a new thread, which ends with it. If none can be started, its channels end.
    pub fn spawn(self) {
        let surroundings = Surroundings::here();
        let _ = std::thread::Builder::new().name("udi-link".into()).spawn(|| surroundings.run(|| block_on(self)));
    }

    /// Says whether more may be waiting.
    fn read(&mut self, cx: &mut Context<'_>) -> Result<bool, Error> {
        let space = self.session.decoder.space();
        let room = space.len();
        match self.stream.as_mut().poll_read(cx, space)? {
            Poll::Pending => return Ok(false),
            Poll::Ready(0) if self.session.decoder.is_between_records() => {
                return Err(Error::terminated("the connection was closed"));
            }
            Poll::Ready(0) => return Err(Error::terminated("the connection was cut in the middle of a call")),
            Poll::Ready(count) => self.session.decoder.advance(count.min(room)),
        }
        self.clock.iter_mut().for_each(|clock| clock.has_read = true);
        self.session.deliver(Instant::now()).map(|()| true)
    }

    /// Is ready once all is written and flushed.
    fn write(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while let unwritten @ [_, ..] = self.session.encoder.unwritten() {
            match std::task::ready!(self.stream.as_mut().poll_write(cx, unwritten))?.min(unwritten.len()) {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.session.encoder.advance(count),
            }
            self.needs_flush = true;
            self.clock.iter_mut().for_each(|clock| clock.has_written = true);
        }
        if self.needs_flush {
            std::task::ready!(self.stream.as_mut().poll_flush(cx))?;
            self.needs_flush = false;
        }
        Poll::Ready(Ok(()))
    }

    fn tick(&mut self, cx: &mut Context<'_>) -> Result<(), Error> {
        let Some(clock) = &mut self.clock else { return Ok(()) };
        if Pin::new(&mut clock.timer).poll(cx).is_pending() {
            return Ok(());
        }
        if std::mem::take(&mut clock.has_read) {
            clock.heard = Instant::now();
        }
        if let Some(limit) = clock.limit.filter(|limit| clock.heard.elapsed() >= *limit) {
            return Err(Error::terminated(format_args!("it was silent for {limit:?}")));
        }
        if !std::mem::take(&mut clock.has_written) && clock.pings && self.session.encoder.unwritten().is_empty() {
            self.session.ping();
        }
        clock.timer = sleep(clock.period);
        cx.waker().wake_by_ref();
        Ok(())
    }

    fn run(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        for _ in 0..ROUNDS {
            self.session.collect()?;
            let written = self.write(cx);
            if self.session.is_done() {
                // The peer has closed everything too, so it no longer matters if it has hung up.
                if written.is_ready() && self.stream.as_mut().poll_close(cx).is_ready() {
                    return Poll::Ready(Ok(()));
                }
                return self.tick(cx).map_or_else(|error| Poll::Ready(Err(error)), |()| Poll::Pending);
            }
            let has_read = self.read(cx)?;
            match written {
                // What the peer sent before it went is still delivered, and may say why it went.
                Poll::Ready(Err(error)) if !has_read => return Poll::Ready(Err(error.into())),
                _ if has_read && self.session.is_done() => continue,
                // Let this thread's other tasks answer before the stream is asked again.
                _ if has_read => break,
                _ => {}
            }
            if self.session.sleep(cx.waker()) {
                self.tick(cx)?;
                return Poll::Pending;
            }
        }
        self.tick(cx)?;
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}

impl Future for Link {
    type Output = Result<(), Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        if let Some(outcome) = &this.outcome {
            return Poll::Ready(outcome.clone());
        }
        if this.origin.get_or_insert_with(Origin::here).is_inherited() {
            return Poll::Ready(Err(Error::INHERITED));
        }
        let mut outcome = std::task::ready!(this.run(cx));
        if let Err(cause) = &mut outcome {
            let explain = |error| if let Some(peer) = &this.peer { peer.name_in(error) } else { error };
            this.session.fail(cause, explain);
            *cause = explain(cause.clone());
            // One try to tell the peer why. It may well not be listening.
            let _ = this.write(cx);
            let _ = this.stream.as_mut().poll_close(cx);
        }
        this.clock = None;
        Poll::Ready(this.outcome.insert(outcome).clone())
    }
}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Link").field("peer", &self.peer).field("outcome", &self.outcome).finish_non_exhaustive()
    }
}
