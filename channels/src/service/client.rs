//! A client that reconnects, and when it tries to.

use std::future::poll_fn;
use std::hash::{BuildHasher, RandomState};
use std::marker::PhantomData;
use std::ops::Deref;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};
use std::{fmt, io};

use super::Task;
use super::proxy::{Proxy, Upstream};
use crate::error::Error;
use crate::network::Link;
use crate::runtime::watch::Watch;
use crate::runtime::{Sleep, block_on, sleep};
use crate::sys::OnDrop;
use crate::sys::surroundings::Surroundings;
use crate::typed::{End, OpsVector, Sender, channel};

/// A connection that has lasted this long was good, so the next try need not wait.
const PROVEN_AFTER: Duration = Duration::from_secs(1);

/// What connecting gives: an [`End`], or one with its [`Link`]. Only the library implements it.
pub trait Connection {
    /// The ops that the end receives.
    type Vector: OpsVector;

    #[doc(hidden)]
    fn into_upstream(self) -> Result<Upstream, Error>;
}

impl<V: OpsVector> Connection for End<V> {
    type Vector = V;

    fn into_upstream(self) -> Result<Upstream, Error> {
        Upstream::new(self.into(), None)
    }
}

impl<V: OpsVector> Connection for (End<V>, Link) {
    type Vector = V;

    fn into_upstream(self) -> Result<Upstream, Error> {
        Upstream::new(self.0.into(), Some(self.1))
    }
}

type Attempt = Pin<Box<dyn Future<Output = Result<Upstream, Error>> + Send>>;

/// Makes a [`Client`].
#[must_use = "nothing connects until `spawn` or `build` is called"]
pub struct Reconnect<V> {
    dialer: Dialer,
    vector: PhantomData<fn() -> V>,
}

struct Dialer {
    connect: Box<dyn FnMut() -> Attempt + Send>,
    shortest: Duration,
    longest: Duration,
    patience: Duration,
    /// The upper bound of the next pause.
    backoff: Duration,
}

/// How far connecting has come.
enum Stage {
    Pausing(Sleep),
    Connecting(Attempt),
    Connected(Instant),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Status {
    Connecting,
    Connected,
    /// The client's task has ended.
    Gone,
}

impl<V: OpsVector> Reconnect<V> {
    /// `connect` is called for each try: `move || process::connect::<Store>(path.clone())`.
    pub fn new<F, C>(mut connect: impl FnMut() -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<C, Error>> + Send + 'static,
        C: Connection<Vector = V>,
    {
        let connect = Box::new(move || -> Attempt {
            let connecting = connect();
            Box::pin(async move { connecting.await?.into_upstream() })
        });
        let shortest = Duration::from_millis(20);
        let dialer = Dialer {
            connect,
            shortest,
            longest: Duration::from_secs(2),
            patience: Duration::from_secs(10),
            backoff: shortest,
        };
        Self { dialer, vector: PhantomData }
    }

    /// The pause after a try that fails starts at `shortest`, and doubles up to `longest`: 20 ms and 2 s.
    /// Each is cut by up to half at random, so that clients do not all come back at once. `shortest` is at least 1 ms.
    pub fn backoff(mut self, shortest: Duration, longest: Duration) -> Self {
        self.dialer.shortest = shortest.max(Duration::from_millis(1));
        self.dialer.longest = longest.max(self.dialer.shortest);
        self.dialer.backoff = self.dialer.shortest;
        self
    }

    /// How long calls wait for a connection: 10 s. They then fail with [`Error::Unavailable`] and the
    /// last try's error, as new ones do until there is a connection.
    pub fn patience(mut self, patience: Duration) -> Self {
        self.dialer.patience = patience;
        self
    }

    /// Gives the client, and the future that connects and carries its calls. Run that on any executor; it is
    /// fastest on the callers' thread. It ends once every clone of the client, and every stream, has gone.
    pub fn build(self) -> (Client<V>, impl Future<Output = ()> + Send + use<V>) {
        let (near, far) = channel::<V>();
        let client = Client { sender: near.sender(), status: Watch::new(Status::Connecting) };
        let status = client.status.clone();
        // It is made here, so that it also runs if the future is dropped unpolled.
        let gone = OnDrop(move || status.update(|_| Status::Gone));
        let task = self.dialer.run(Proxy::new(far.into()), client.status.clone());
        let task: Task = Box::pin(async move {
            let _gone = gone;
            task.await;
        });
        (client, task)
    }

    /// As [`build`](Self::build), with the future on a new thread. If none can be started, calls fail.
    pub fn spawn(self) -> Client<V> {
        let (client, task) = self.build();
        let surroundings = Surroundings::here();
        let _ = std::thread::Builder::new().name("udi-client".into()).spawn(|| surroundings.run(|| block_on(task)));
        client
    }
}

impl Dialer {
    fn pause(&mut self) -> Stage {
        let share = RandomState::new().hash_one(()) as u16;
        let pause = self.backoff - self.backoff / 2 / u32::from(u16::MAX) * u32::from(share);
        self.backoff = self.backoff.saturating_mul(2).min(self.longest);
        Stage::Pausing(sleep(pause))
    }

    async fn run(mut self, mut proxy: Proxy, status: Watch<Status>) {
        let mut stage = Stage::Connecting((self.connect)());
        let mut outage = Outage { timer: Some(sleep(self.patience)), last_error: None };
        let channel = proxy.channel().clone();
        let mut dropped = pin!(channel.closed());
        let mut is_dropped = false;
        poll_fn(|cx| {
            is_dropped = is_dropped || dropped.as_mut().poll(cx).is_ready();
            // The client's last one-way calls are still worth a connection, for as long as any call is.
            let is_done = |proxy: &Proxy| is_dropped && (proxy.has_sent_all() || proxy.is_failing());
            loop {
                if let (Stage::Connected(since), Some(cause)) = (&stage, proxy.poll(cx)) {
                    if since.elapsed() >= PROVEN_AFTER || proxy.take_was_answered() {
                        self.backoff = self.shortest;
                        outage.timer = None;
                    }
                    outage.timer.get_or_insert_with(|| sleep(self.patience));
                    outage.last_error = Some(cause);
                    status.update(|_| Status::Connecting);
                    stage = self.pause();
                }
                if is_done(&proxy) {
                    return Poll::Ready(());
                }
                if matches!(stage, Stage::Connected(_)) {
                    return Poll::Pending;
                }
                if !self.advance(&mut stage, &mut proxy, &mut outage, cx) && !outage.poll(&mut proxy, cx) {
                    return Poll::Pending;
                }
                if matches!(stage, Stage::Connected(_)) {
                    status.update(|_| Status::Connected);
                }
            }
        })
        .await;
        proxy.finish().await;
    }

    /// Says whether the stage has changed.
    fn advance(&mut self, stage: &mut Stage, proxy: &mut Proxy, outage: &mut Outage, cx: &mut Context<'_>) -> bool {
        *stage = match stage {
            Stage::Pausing(pause) => match Pin::new(pause).poll(cx) {
                Poll::Ready(()) => Stage::Connecting((self.connect)()),
                Poll::Pending => return false,
            },
            Stage::Connecting(attempt) => match attempt.as_mut().poll(cx) {
                Poll::Ready(Ok(upstream)) => {
                    proxy.connect(upstream);
                    Stage::Connected(Instant::now())
                }
                Poll::Ready(Err(error)) => {
                    outage.note(error, proxy);
                    self.pause()
                }
                Poll::Pending => return false,
            },
            Stage::Connected(_) => return false,
        };
        true
    }
}

/// The time since the last good connection.
struct Outage {
    /// Until calls fail.
    timer: Option<Sleep>,
    last_error: Option<Error>,
}

impl Outage {
    fn note(&mut self, error: Error, proxy: &mut Proxy) {
        let is_denied = matches!(&error, Error::Io(cause) if cause.kind() == io::ErrorKind::PermissionDenied);
        // Waiting is unlikely to mend these, and would hide them from whoever has made the mistake.
        let is_lasting = is_denied || matches!(error, Error::Mismatch(_) | Error::Invalid(_));
        self.last_error = Some(error);
        if is_lasting || proxy.is_failing() {
            proxy.fail_calls(self.cause());
        }
    }

    /// Says whether calls have just begun to fail.
    fn poll(&mut self, proxy: &mut Proxy, cx: &mut Context<'_>) -> bool {
        let begins =
            !proxy.is_failing() && self.timer.as_mut().is_some_and(|timer| Pin::new(timer).poll(cx).is_ready());
        if begins {
            proxy.fail_calls(self.cause());
        }
        begins
    }

    fn cause(&self) -> Error {
        match &self.last_error {
            Some(error @ Error::Unavailable(_)) => error.clone(),
            Some(error) => Error::Unavailable(error.to_string().into()),
            None => Error::Unavailable("no connection has been made yet".into()),
        }
    }
}

/// A client that reconnects, from [`Reconnect`]. It dereferences to a [`Sender`], and its clones share one connection.
///
/// Calls wait while there is no connection. If one is lost, each request that was in flight on it is:
///
/// | If | Then |
/// |---|---|
/// | the server says that it has not started it, and it owns no handle | sent again |
/// | its op is `#[op(idempotent)]`, and it owns no handle but buffers | sent again, up to three times |
/// | otherwise | failed with [`Error::Terminated`] if it may have run, or else [`Error::Unavailable`] |
///
/// A one-way call is never sent twice. Streams and spawned channels end with their connection. The
/// server cannot call this client back.
pub struct Client<V: OpsVector> {
    sender: Sender<V>,
    status: Watch<Status>,
}

impl<V: OpsVector> Client<V> {
    /// Whether it has a connection, as far as it knows.
    pub fn is_connected(&self) -> bool {
        self.status.get() == Status::Connected
    }

    /// Waits until it has one. It is cancel safe.
    ///
    /// # Errors
    /// [`Error::Closed`] if its future has been dropped, or its channel closed.
    pub async fn connected(&self) -> Result<(), Error> {
        let status = self.status.until(|status| (status != Status::Connecting).then_some(status)).await;
        if status == Status::Connected { Ok(()) } else { Err(Error::Closed) }
    }

    /// Waits until it has none. It is cancel safe.
    pub async fn disconnected(&self) {
        self.status.until(|status| (status != Status::Connected).then_some(())).await;
    }
}

impl<V: OpsVector> Clone for Client<V> {
    fn clone(&self) -> Self {
        Self { sender: self.sender.clone(), status: self.status.clone() }
    }
}

impl<V: OpsVector> Deref for Client<V> {
    type Target = Sender<V>;

    #[inline]
    fn deref(&self) -> &Sender<V> {
        &self.sender
    }
}

impl<V: OpsVector> fmt::Debug for Client<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("is_connected", &self.is_connected()).finish_non_exhaustive()
    }
}

impl<V> fmt::Debug for Reconnect<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reconnect").finish_non_exhaustive()
    }
}
