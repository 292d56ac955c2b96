//! `Server`, over Unix sockets and TCP.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use futures::channel::oneshot;
use udi_channels::runtime::{block_on, timeout};
use udi_channels::service::{Accept, Identity, Server};
use udi_channels::{Context, End, Error, OpsVector, Region, Streaming, metalanguage, network, process};

use crate::tasks::{Clerk, ClerkServer, Journal, Office};
use crate::{LONG, SHORT, eventually};

/// Where a server listens, and can listen again.
#[derive(Clone)]
pub enum Place {
    Unix(String),
    Tcp(SocketAddr),
}

impl Place {
    pub fn each() -> [Self; 2] {
        static MADE: AtomicU32 = AtomicU32::new(0);
        let number = MADE.fetch_add(1, Ordering::Relaxed);
        let pid = std::process::id();
        // Each has its own loopback address, so no other test can take its port while it is closed.
        let host = std::net::Ipv4Addr::new(127, 1 + number as u8, (pid >> 8) as u8, pid as u8);
        let free = std::net::TcpListener::bind((host, 0)).unwrap().local_addr().unwrap();
        [Self::Unix(format!("\0udi-test-{pid}-{number}")), Self::Tcp(free)]
    }

    pub fn connect<V: OpsVector>(&self) -> Result<End<V>, Error> {
        match self {
            Self::Unix(name) => block_on(process::connect(name)),
            Self::Tcp(address) => {
                let (end, link) = block_on(network::Options::new().connect_tcp(*address))?;
                link.spawn();
                Ok(end)
            }
        }
    }
}

/// Runs `$serve` on a thread, with `$server` a server at `$place` that drains for `$limit`.
macro_rules! start {
    ($place:expr, $vector:ty, $limit:expr, |$server:ident| $serve:expr) => {
        match &$place {
            Place::Unix(name) => run(process::listen::<$vector>(name).unwrap(), $limit, move |$server| $serve),
            Place::Tcp(address) => {
                run(network::Options::new().listen_tcp::<$vector>(*address).unwrap(), $limit, move |$server| $serve)
            }
        }
    };
}

pub struct Running<T> {
    shutdown: Option<oneshot::Sender<()>>,
    kill: oneshot::Sender<()>,
    thread: JoinHandle<Option<T>>,
}

fn run<L: Accept, F: Future<Output: Send> + Send + 'static>(
    listener: L,
    limit: Duration,
    serve: impl FnOnce(Server<L>) -> F,
) -> Running<F::Output> {
    let ((shutdown, signal), (kill, killed)) = (oneshot::channel(), oneshot::channel());
    let serving = Box::pin(serve(Server::new(listener).shutdown_on(signal, limit)));
    let thread = std::thread::spawn(|| match block_on(futures::future::select(serving, killed)) {
        futures::future::Either::Left((output, _)) => Some(output),
        futures::future::Either::Right(_) => None,
    });
    Running { shutdown: Some(shutdown), kill, thread }
}

impl<T> Running<T> {
    pub fn begin_shutdown(&mut self) {
        self.shutdown = None;
    }

    pub fn finish(mut self) -> T {
        self.begin_shutdown();
        eventually(|| self.thread.is_finished());
        self.thread.join().unwrap().unwrap()
    }

    pub fn kill(self) {
        drop(self.kill);
        self.thread.join().unwrap();
    }
}

pub fn shared_office(place: &Place, office: Office, max_clients: usize) -> Running<Result<Office, Error>> {
    start!(place, ClerkServer, LONG, |server| server.max_clients(max_clients).serve(Region::new(office)))
}

#[test]
fn one_driver_for_all_loses_only_the_request_to_a_panic() {
    for place in Place::each() {
        let server = shared_office(&place, Office::default(), 9);
        let [first, second] = [(); 2].map(|()| place.connect::<Clerk>().unwrap());
        assert!(first.explode().wait().unwrap_err().to_string().contains("panicked"));
        assert_eq!([&first, &second].map(|client| client.work("", 0).wait().unwrap()), [1, 2]);
        assert_eq!(place.connect::<Clerk>().unwrap().work("", 0).wait().unwrap(), 3);
        assert_eq!(server.finish().unwrap().calls, 3);
        assert!(place.connect::<Clerk>().is_err() && first.work("", 0).wait().unwrap_err().is_disconnect());
    }
}

#[test]
fn a_driver_for_each_loses_only_its_client_to_a_panic() {
    for place in Place::each() {
        let errors = Journal::default();
        let noted = errors.clone();
        let mut made = 0;
        let make = move |_: &Identity| {
            made += 1;
            assert_ne!(made, 3, "no driver for the third");
            Region::new(Office::default())
        };
        let report = move |client: Option<&Identity>, error: &Error| noted.add(format!("{}: {error}", client.unwrap()));
        let server = start!(place, ClerkServer, LONG, |server| server.on_error(report).serve_each(make));
        let [first, second, third, fourth] = [(); 4].map(|()| place.connect::<Clerk>().unwrap());
        assert_eq!([&first, &second].map(|client| client.work("", 0).wait().unwrap()), [1, 1]);
        assert!(first.explode().wait().is_err() && first.work("", 0).wait().is_err());
        assert!(matches!(third.work("", 0).wait(), Err(Error::Unavailable(_))));
        assert_eq!([&second, &fourth].map(|client| client.work("", 0).wait().unwrap()), [2, 1]);
        server.finish();
        let errors = errors.entries();
        assert!(errors.len() == 2 && errors[1].contains("the clerk broke"), "{errors:?}");
    }
}

#[test]
fn a_client_beyond_the_limit_is_told_so() {
    for place in Place::each() {
        let server = shared_office(&place, Office::default(), 1);
        let first = place.connect::<Clerk>().unwrap();
        first.work("", 0).wait().unwrap();
        let refused = place.connect::<Clerk>().unwrap_err();
        assert!(matches!(&refused, Error::Unavailable(why) if why.contains("limit of clients")), "{refused}");
        drop(first);
        eventually(|| place.connect::<Clerk>().is_ok_and(|client| client.work("", 0).wait().is_ok()));
        assert_eq!(server.finish().unwrap().calls, 2);
    }
}

#[test]
fn a_client_keeps_its_place_for_as_long_as_its_driver() {
    for place in Place::each() {
        let make = |_: &Identity| Region::new(Office::default());
        let report = |_: Option<&Identity>, _: &Error| panic!("the report broke");
        let server =
            start!(place, ClerkServer, SHORT, |server| server.max_clients(1).on_error(report).serve_each(make));
        let mut watch = place.connect::<Clerk>().unwrap().watch().wait().unwrap();
        assert!(matches!(watch.recv().wait_timeout(5 * SHORT), Err(Error::TimedOut)));
        assert!(matches!(place.connect::<Clerk>(), Err(Error::Unavailable(_))));
        drop(watch);
        eventually(|| place.connect::<Clerk>().is_ok());
        server.finish();
    }
}

#[test]
fn an_upload_goes_on_after_its_channel_has_closed() {
    for (place, is_on_thread) in [false, true].into_iter().flat_map(|how| Place::each().map(|place| (place, how))) {
        let journal = Journal::default();
        let noted = journal.clone();
        let server =
            start!(place, ClerkServer, LONG, |server| server.serve_each(move |_| Region::new(Office::with(&noted))));
        let (mut sender, items) = Streaming::channel();
        place.connect::<Clerk>().unwrap().file(items, 50, is_on_thread).wait().unwrap();
        std::thread::sleep(10 * SHORT);
        sender.send(1).wait().unwrap();
        block_on(timeout(LONG, sender.finish_and_wait())).unwrap().unwrap();
        assert_eq!(journal.entries(), ["1"]);
        server.finish();
    }
}

#[test]
fn a_stream_whose_channel_has_closed_hears_only_of_the_shutdown() {
    for place in Place::each() {
        let make = |_: &Identity| Region::new(Office { finishes_watchers: true, ..Office::default() });
        let server = start!(place, ClerkServer, LONG, |server| server.serve_each(make));
        let mut watch = place.connect::<Clerk>().unwrap().watch().wait().unwrap();
        assert!(matches!(watch.recv().wait_timeout(5 * SHORT), Err(Error::TimedOut)));
        server.finish();
        assert_eq!(watch.recv().wait_timeout(LONG).unwrap(), None);
    }
}

#[test]
fn a_shutdown_finishes_what_is_in_flight() {
    for place in Place::each() {
        let journal = Journal::default();
        let office = {
            let journal = journal.clone();
            move |_: &Identity| Region::new(Office { finishes_watchers: true, ..Office::with(&journal) })
        };
        let mut server = start!(place, ClerkServer, LONG, |server| server.serve_each(office));
        let [busy, idle] = [(); 2].map(|()| place.connect::<Clerk>().unwrap());
        let mut watch = busy.watch().wait().unwrap();
        let mut call = busy.work("slow", 300);
        eventually(|| journal.count("start slow") == 1);
        server.begin_shutdown();
        assert!(block_on(timeout(LONG, idle.channel().closed())).unwrap().is_disconnect());
        assert_eq!(watch.recv().wait_timeout(LONG).unwrap(), None);
        server.finish();
        assert_eq!(call.wait().unwrap(), 1);
    }
}

#[test]
fn a_shutdown_keeps_to_its_limit() {
    for place in Place::each() {
        let server = start!(place, ClerkServer, SHORT, |server| server.serve(Region::new(Office::default())));
        let client = place.connect::<Clerk>().unwrap();
        let mut stuck = client.work("stuck", 1 << 40);
        let mut endless = client.watch().wait().unwrap();
        drop(server.finish().unwrap());
        assert!(stuck.wait_timeout(LONG).unwrap_err().is_disconnect());
        assert!(endless.recv().wait_timeout(LONG).unwrap_err().is_disconnect());
    }
}

#[test]
fn a_server_ends_with_its_region() {
    for place in Place::each() {
        let region = Region::new(Office::default());
        let local = region.local().clone();
        let server = start!(place, ClerkServer, LONG, |server| server.serve(region));
        let client = place.connect::<Clerk>().unwrap();
        client.work("", 0).wait().unwrap();
        local.stop();
        eventually(|| server.thread.is_finished());
        assert!(place.connect::<Clerk>().is_err());
    }
}

#[test]
fn a_clients_own_driver_goes_when_it_does_whatever_its_tasks() {
    for place in Place::each() {
        let (made, regions) = std::sync::mpsc::channel();
        let make = move |_: &Identity| {
            let region = Region::new(Office::default());
            region.local().spawn(std::future::pending());
            made.send(region.local().clone()).unwrap();
            region
        };
        let server = start!(place, ClerkServer, LONG, |server| server.serve_each(make));
        let mut stream = place.connect::<Clerk>().unwrap().watch().wait().unwrap();
        let local = regions.recv().unwrap();
        std::thread::sleep(SHORT);
        local.with(|office| office.watchers[0].send(8).try_send()).unwrap();
        assert_eq!(stream.recv().wait_timeout(LONG).unwrap(), Some(8));
        drop(stream);
        eventually(|| local.is_finished());
        server.finish();
    }
}

#[metalanguage]
pub trait Mirror {
    #[op(context)]
    fn who() -> String;
}

pub struct Glass;

impl MirrorHandler<Identity> for Glass {
    fn who(&mut self, cx: &mut Context<'_, Self, MirrorServer, Identity>) -> String {
        cx.context().to_string()
    }
}

#[test]
fn a_handler_knows_its_client_on_any_executor() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    for place in Place::each() {
        let handle = runtime.handle().clone();
        let spawn = move |task| drop(handle.spawn(task));
        let server =
            start!(place, MirrorServer, LONG, |server| server.spawn_with(spawn).serve_each(|_| Region::new(Glass)));
        let client = place.connect::<Mirror>().unwrap();
        let who = client.who().wait().unwrap();
        assert!(who.starts_with(&format!("process {} ", std::process::id())) || who.starts_with("127."), "{who}");
        // Its clients' tasks end with it, though they are another executor's.
        server.kill();
        block_on(timeout(LONG, client.channel().closed())).unwrap();
    }
}
