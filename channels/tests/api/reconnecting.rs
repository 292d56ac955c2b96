//! The client that reconnects.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use udi_channels::runtime::{block_on, timeout};
use udi_channels::service::{Client, Reconnect};
use udi_channels::{Config, End, Error, Region, WithTimeout, channel_with, network, process};

use crate::servers::{Place, shared_office};
use crate::tasks::{Clerk, Desk, Journal, Office};
use crate::{LONG, SHORT, eventually};

fn builder<V: udi_channels::OpsVector>(place: &Place) -> Reconnect<V> {
    let builder = match place.clone() {
        Place::Unix(name) => Reconnect::new(move || process::connect(name.clone())),
        Place::Tcp(address) => {
            Reconnect::new(move || async move { network::Options::new().connect_tcp(address).await })
        }
    };
    builder.backoff(Duration::from_millis(1), SHORT).patience(LONG)
}

fn client(place: &Place) -> Client<Clerk> {
    fn shareable<T: Clone + Send + Sync>(client: T) -> T {
        client.clone()
    }
    shareable(builder(place).spawn())
}

#[test]
fn calls_wait_for_a_server_and_keep_their_order() {
    for place in Place::each() {
        let (client, journal) = (client(&place), Journal::default());
        client.note("first", 0).wait().unwrap();
        let calls: Vec<_> = (0..1000).map(|_| client.work("", 0)).collect();
        assert!(!client.is_connected() && block_on(timeout(SHORT, client.connected())).is_err());
        let server = shared_office(&place, Office::with(&journal), 9);
        assert!(calls.into_iter().map(|mut call| call.wait_timeout(LONG).unwrap()).eq(2..1002));
        assert!(client.is_connected());
        assert_eq!(client.size(&vec![0; 1 << 20]).wait().unwrap().0, 1 << 20);
        server.finish().unwrap();
        block_on(timeout(LONG, client.disconnected())).unwrap();
        let _server = shared_office(&place, Office::default(), 9);
        block_on(timeout(LONG, client.connected())).unwrap().unwrap();
    }
}

#[test]
fn only_an_idempotent_call_is_repeated_after_a_crash() {
    for place in Place::each() {
        let (client, journal) = (client(&place), Journal::default());
        let server = shared_office(&place, Office::with(&journal), 9);
        let (mut write, mut read) = (client.work("write", 1 << 40), client.look("read", 500));
        client.note("note", 1 << 40).wait().unwrap();
        let mut watch = client.watch().wait().unwrap();
        server.kill();
        assert!(matches!(write.wait_timeout(LONG), Err(Error::Terminated(_))));
        assert!(watch.recv().wait_timeout(LONG).is_err());
        let _server = shared_office(&place, Office::with(&journal), 9);
        read.wait_timeout(LONG).unwrap();
        assert_eq!(["start write", "start note"].map(|entry| journal.count(entry)), [1, 1]);
        assert_eq!(journal.count("start read"), 1 + journal.count("drop read"));
    }
}

#[test]
fn restarts_under_load_run_every_call_once_and_in_order() {
    for place in Place::each() {
        let (client, journal) = (client(&place), Journal::default());
        let mut server = shared_office(&place, Office::with(&journal), 9);
        let (stop, stopped) = std::sync::mpsc::channel::<()>();
        let made = std::thread::scope(|scope| {
            let client = &client;
            let caller = scope.spawn(move || {
                let mut names = Vec::new();
                while stopped.try_recv().is_err() {
                    let first = names.len();
                    names.extend((first..first + 40).map(|number| number.to_string()));
                    let calls: Vec<_> = names[first..].iter().map(|name| client.work(name, 1)).collect();
                    calls.into_iter().for_each(|mut call| _ = call.wait_timeout(LONG).unwrap());
                }
                names
            });
            for _ in 0..10 {
                let before = journal.entries().len();
                eventually(|| journal.entries().len() > before + 100);
                server.finish().unwrap();
                server = shared_office(&place, Office::with(&journal), 9);
            }
            stop.send(()).unwrap();
            (caller.join().unwrap(), server).0
        });
        assert!(journal.entries().iter().filter_map(|entry| entry.strip_prefix("start ")).eq(&made));
    }
}

#[test]
fn a_new_server_is_used_while_the_old_one_drains() {
    for place in Place::each() {
        let (client, journal) = (client(&place), Journal::default());
        let mut old = shared_office(&place, Office::with(&journal), 9);
        let watch = client.watch().wait().unwrap();
        old.begin_shutdown();
        eventually(|| place.connect::<Clerk>().is_err());
        let _new = shared_office(&place, Office { calls: 1000, ..Office::default() }, 9);
        eventually(|| client.work("", 0).wait_timeout(LONG).unwrap() > 1000);
        assert!(block_on(timeout(SHORT, watch.closed())).is_err());
        drop(watch);
        old.finish().unwrap();
    }
}

#[test]
fn calls_fail_with_the_cause_once_patience_is_over() {
    for place in Place::each() {
        let client: Client<Clerk> = builder(&place).patience(10 * SHORT).spawn();
        client.note("kept", 0).wait().unwrap();
        assert!(matches!(client.with_timeout(SHORT).work("", 0).wait(), Err(Error::TimedOut | Error::Unavailable(_))));
        let calls: Vec<_> = (0..600).map(|_| client.work("", 0)).collect();
        for mut call in calls {
            assert!(matches!(call.wait_timeout(LONG), Err(Error::Unavailable(why)) if why.contains("cannot connect")));
        }
        assert!(matches!(client.note("refused", 0).wait(), Err(Error::Unavailable(_))));
        let _server = shared_office(&place, Office::default(), 9);
        block_on(timeout(LONG, client.connected())).unwrap().unwrap();
        assert_eq!(client.work("", 0).wait().unwrap(), 2);
    }
}

#[test]
fn a_mismatch_or_a_full_server_is_reported() {
    for place in Place::each() {
        let _server = shared_office(&place, Office::default(), 0);
        let error = builder::<Desk>(&place).spawn().block(0).wait_timeout(LONG / 2).unwrap_err();
        assert!(error.to_string().contains("metalanguage"), "{error}");
        let error = builder::<Clerk>(&place).patience(25 * SHORT).spawn().work("", 0).wait_timeout(LONG).unwrap_err();
        assert!(error.to_string().contains("limit of clients"), "{error}");
    }
}

#[test]
fn one_way_calls_wait_for_a_place_at_a_full_server() {
    for place in Place::each() {
        let _server = shared_office(&place, Office::default(), 1);
        let first = place.connect::<Clerk>().unwrap();
        first.time_left().wait().unwrap();
        let client = client(&place);
        client.note("", 0).wait().unwrap();
        assert!(block_on(timeout(5 * SHORT, client.connected())).is_err());
        drop(first);
        assert_eq!(client.work("", 0).wait_timeout(LONG).unwrap(), 2);
    }
}

#[test]
fn a_request_that_may_have_run_never_counts_as_unstarted() {
    let journal = Journal::default();
    let (end, server) = udi_channels::channel::<Clerk>();
    let region = Region::new(Office::with(&journal)).serve(server).spawn();
    let mut only = Some(end);
    let client = Reconnect::new(move || std::future::ready(only.take().ok_or(Error::Closed))).patience(SHORT).spawn();
    block_on(client.connected()).unwrap();
    let mut call = client.look("read", 1 << 40);
    eventually(|| journal.count("start read") == 1);
    region.local().stop();
    assert!(matches!(call.wait_timeout(LONG), Err(Error::Terminated(_))));
}

#[test]
fn a_call_that_kills_every_server_is_given_up() {
    let journal = Journal::default();
    let noted = journal.clone();
    let connect = move || {
        let (client, mut server) = udi_channels::channel::<Clerk>();
        let noted = noted.clone();
        std::thread::spawn(move || {
            let channel = server.channel().clone();
            let _ = server.recv(|_call| (noted.add("call".into()), channel.close())).wait();
        });
        async { Ok(client) }
    };
    let client = Reconnect::new(connect).backoff(Duration::ZERO, Duration::ZERO).spawn();
    assert!(matches!(client.look("", 0).wait_timeout(LONG), Err(Error::Terminated(_))));
    assert_eq!(journal.count("call"), 4);
}

#[test]
fn it_keeps_to_a_narrow_server_and_passes_deadlines_on() {
    let connect = || async {
        let (client, server) = channel_with::<Clerk>(Config::new().capacity(512).max_in_flight(2))?;
        Region::new(Office::default()).serve(server).spawn();
        Ok(client)
    };
    let (client, task) = Reconnect::new(connect).build();
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let task = runtime.spawn(task);
    runtime.block_on(async {
        let calls = futures::future::try_join_all((0..500).map(|_| client.work("", 0))).await.unwrap();
        assert!(calls.into_iter().eq(1..=500));
        assert_eq!(client.with_timeout(LONG).size(&[0; 5000]).await.unwrap(), (5000, true));
        drop(client);
        timeout(LONG, task).await.unwrap().unwrap();
    });
}

#[test]
fn pauses_grow() {
    let tries = Arc::new(Mutex::new(Vec::new()));
    let noted = tries.clone();
    let connect = move || {
        noted.lock().unwrap().push(Instant::now());
        async { Err::<End<Clerk>, _>(Error::Closed) }
    };
    let _client = Reconnect::new(connect).backoff(Duration::from_millis(4), Duration::from_millis(64)).spawn();
    eventually(|| tries.lock().unwrap().len() > 8);
    let tries = tries.lock().unwrap();
    // A timer is never early, so only the lower bounds are sure.
    for (pair, least) in tries.windows(2).zip([2, 4, 8, 16, 32, 32, 32, 32]) {
        assert!(pair[1] - pair[0] >= Duration::from_millis(least));
    }
}

#[test]
fn dropping_its_future_ends_it() {
    let (client, task) = Reconnect::new(std::future::pending::<Result<End<Clerk>, Error>>).build();
    let mut call = client.work("", 0);
    drop(task);
    assert!(call.wait().is_err() && block_on(client.connected()).is_err());
}
