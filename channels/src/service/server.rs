//! The loop that takes clients, and its shutdown.

use std::fmt;
use std::future::pending;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::accept::Accepted;
use super::combine::{both, race, when_woken};
use super::session::{Counted, LINGER, Phase, Report, Session};
use super::{Accept, Identity, Task};
use crate::endpoint::Channel;
use crate::error::Error;
use crate::network::Link;
use crate::region::{Local, Region, Serves};
use crate::runtime::timeout;
use crate::runtime::watch::Watch;

/// Serves the clients of a listener. Linux only.
///
/// Its future runs on any executor, and by default does all the work itself. Dropping that cuts every
/// client off. A handler that needs to know its client takes an [`Identity`] as its context, or any type
/// that is made `From` one.
#[must_use = "a server does nothing until `serve` or `serve_each` is awaited"]
pub struct Server<L> {
    door: Door<L>,
    /// Gives the time that calls in flight then have.
    shutdown: Pin<Box<dyn Future<Output = Duration> + Send>>,
}

/// How clients come in.
struct Door<L> {
    listener: L,
    max_clients: usize,
    spawner: Option<Spawner>,
    report: Report,
}

type Spawner = Box<dyn Fn(Task) + Send + Sync>;

impl<L: Accept> Server<L> {
    /// A server with the defaults, which each method states.
    pub fn new(listener: L) -> Self {
        let report = Arc::new(|_client: Option<&Identity>, _error: &Error| {
            #[cfg(feature = "tracing")]
            tracing::warn!(target: "udi", client = _client.map(tracing::field::display), "{_error}");
        });
        Self { door: Door { listener, max_clients: usize::MAX, spawner: None, report }, shutdown: Box::pin(pending()) }
    }

    /// How many clients may be connected at once: any number. One more gets [`Error::Unavailable`], when
    /// it connects or, if it has raced for the last place, at its first request.
    pub fn max_clients(mut self, max_clients: usize) -> Self {
        self.door.max_clients = max_clients;
        self
    }

    /// Shuts the server down once `signal` is ready: it stops listening, and its regions
    /// [drain](crate::Local::drain) for at most `limit`. A link whose client does not read its last frames is
    /// kept for one second more.
    pub fn shutdown_on(self, signal: impl Future + Send + 'static, limit: Duration) -> Self {
        let shutdown = Box::pin(async move {
            signal.await;
            limit
        });
        Self { shutdown, ..self }
    }

    /// Gives each client's link and driver to `spawn` as one task, so that they can use several threads:
    /// `.spawn_with(|task| drop(tokio::spawn(task)))`.
    pub fn spawn_with(
        mut self,
        spawn: impl Fn(Pin<Box<dyn Future<Output = ()> + Send>>) + Send + Sync + 'static,
    ) -> Self {
        self.door.spawner = Some(Box::new(spawn));
        self
    }

    /// Tells `report` of each client that is refused, breaks the protocol, or loses its driver to a
    /// panic. By default that is a warning to `tracing`, if that feature is on.
    pub fn on_error(mut self, report: impl Fn(Option<&Identity>, &Error) + Send + Sync + 'static) -> Self {
        // Any client can have it called, so its panic must not end the server.
        self.door.report = Arc::new(move |client, error| _ = catch_unwind(AssertUnwindSafe(|| report(client, error))));
        self
    }

    /// Serves all clients with the driver of `region`, and gives that back after the shutdown. A panic
    /// [costs only its call](Region::survive_panics). The server also ends if the region does.
    ///
    /// # Errors
    /// As for [`Region`].
    pub async fn serve<D, C, M>(self, region: Region<D>) -> Result<D, Error>
    where
        D: Send + 'static,
        C: From<Identity> + Send + 'static,
        M: 'static,
        L::Vector: Serves<D, C, M>,
    {
        let region = region.keep_alive().survive_panics();
        let local = region.local().clone();
        let has_ended = Watch::new(false);
        let mut outcome = Err(Error::Closed);
        let driver = async {
            outcome = region.await;
            has_ended.update(|_| true);
        };
        let signal = self.shutdown;
        let shutdown = async {
            let limit = race(signal, has_ended.until(|has_ended| has_ended.then_some(Duration::ZERO))).await;
            local.drain(limit);
            limit
        };
        both(self.door.run(shutdown, |_| Home::Shared(local.clone())), driver).await;
        outcome
    }

    /// Serves each client with a region of its own, which `make` gives. A panic costs only that client.
    ///
    /// The region outlasts the client's channel until its handlers and streams have ended, and keeps the
    /// client's place. So by [`Event::Closed`](crate::Event), drop any stream that nobody will read to its end.
    pub async fn serve_each<D, C, M>(self, mut make: impl FnMut(&Identity) -> Region<D>)
    where
        D: Send + 'static,
        C: From<Identity> + Send + 'static,
        M: 'static,
        L::Vector: Serves<D, C, M>,
    {
        self.door.run(self.shutdown, |identity| Home::Own(make(identity))).await;
    }
}

/// Where a client is served.
enum Home<D: Send + 'static> {
    Shared(Local<D>),
    Own(Region<D>),
}

impl<L: Accept> Door<L> {
    /// Takes clients until `shutdown` gives their time limit, and then waits for them to go.
    async fn run<D: Send + 'static, C: From<Identity> + Send + 'static, M: 'static>(
        self,
        shutdown: impl Future<Output = Duration>,
        mut home_for: impl FnMut(&Identity) -> Home<D>,
    ) where
        L::Vector: Serves<D, C, M>,
    {
        let Self { mut listener, max_clients, spawner, report } = self;
        let executor = Region::new(()).keep_alive().survive_panics();
        let own_tasks = executor.local().clone();
        let spawner = spawner.unwrap_or_else(|| Box::new(move |task| own_tasks.spawn(task)));
        let clients = Clients {
            max_clients,
            spawner,
            report,
            phase: Watch::new(Phase::Serving),
            connected: Watch::new(0),
            tasks: Watch::new(0),
        };
        let main = async {
            let accepting = async {
                loop {
                    match listener.next(&|| clients.is_full()).await {
                        Ok(accepted) => clients.admit(accepted, &mut home_for),
                        Err(error) => (clients.report)(None, &error),
                    }
                }
            };
            let limit = race(shutdown, accepting).await;
            drop(listener);
            let now = Instant::now();
            clients.phase.update(|_| Phase::Draining(now, limit));
            clients.tasks.until(|tasks| (tasks == 0).then_some(())).await;
        };
        race(async { drop(executor.await) }, when_woken(main)).await;
    }
}

/// A running server's clients. Dropping it cuts them off.
struct Clients {
    max_clients: usize,
    spawner: Spawner,
    report: Report,
    phase: Watch<Phase>,
    connected: Watch<usize>,
    /// A client's task can outlast its connection, and one that is turned away has a task too.
    tasks: Watch<usize>,
}

impl Clients {
    fn is_full(&self) -> bool {
        self.connected.get() >= self.max_clients
    }

    fn admit<V: Serves<D, C, M>, D: Send + 'static, C: From<Identity> + Send + 'static, M: 'static>(
        &self,
        Accepted { end, link, identity, is_turned_away }: Accepted<V>,
        home_for: &mut impl FnMut(&Identity) -> Home<D>,
    ) {
        let channel = end.channel().clone();
        if is_turned_away || self.is_full() {
            return self.turn_away(
                &channel,
                link,
                &identity,
                &format!("it is at its limit of {} clients", self.max_clients),
            );
        }
        let prepare = || (home_for(&identity), C::from(identity.clone()));
        let region = match catch_unwind(AssertUnwindSafe(prepare)) {
            Ok((Home::Own(region), context)) => Some(region.keep_alive().serve_with(end, context)),
            Ok((Home::Shared(local), context)) => {
                local.serve_with(end, context);
                None
            }
            Err(_) => return self.turn_away(&channel, link, &identity, "it panicked while it took the client"),
        };
        let place = Counted::new(&self.connected);
        let session =
            Session { channel, link, identity, place, phase: self.phase.clone(), report: self.report.clone() };
        self.spawn(session.run(region));
    }

    fn turn_away(&self, channel: &Channel, link: Option<Link>, identity: &Identity, why: &str) {
        channel.endpoint().close_as_unavailable(why);
        (self.report)(Some(identity), &Error::Unavailable(why.into()));
        if let Some(link) = link {
            self.spawn(async { drop(timeout(LINGER, link).await) });
        }
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let counted = Counted::new(&self.tasks);
        (self.spawner)(Box::pin(async move {
            task.await;
            drop(counted);
        }));
    }
}

impl Drop for Clients {
    fn drop(&mut self) {
        self.phase.update(|_| Phase::Stopped);
    }
}

impl<L> fmt::Debug for Server<L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server").field("max_clients", &self.door.max_clients).finish_non_exhaustive()
    }
}
