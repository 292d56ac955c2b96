//! After a fork, new channels work and inherited values are inert.

#![allow(unsafe_code)]

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use futures::future::try_join;
use rustix::process::{Pid, WaitOptions, waitpid};
use udi_channels::runtime::{block_on, sleep};
use udi_channels::{Buf, Error, Pool, Region, Workers, network, process};

use crate::depot::{Actor, Clerk, Depot, DepotCall, DepotServer, Trust, inverted, pair, pattern};
use crate::{LONG, Scratch, alone, eventually, peer};

/// Runs `code` on `inherited` in a child that has not run `exec`. The parent keeps its own copy.
fn fork<T>(inherited: T, code: impl FnOnce(T)) -> (T, Pid) {
    // SAFETY: the test has its process to itself, and the child never returns from here.
    let child = unsafe { libc::fork() };
    if child != 0 {
        return (inherited, Pid::from_raw(child).unwrap());
    }
    // SAFETY: neither takes a pointer. The alarm ends a child that hangs.
    unsafe {
        libc::alarm(LONG.as_secs() as u32 / 2);
        libc::_exit(catch_unwind(AssertUnwindSafe(|| code(inherited))).is_err().into())
    }
}

#[track_caller]
fn assert_succeeds(child: Pid) {
    let (_, status) = waitpid(Some(child), WaitOptions::empty()).unwrap().unwrap();
    assert_eq!(status.exit_status(), Some(0), "{status:?}");
}

#[track_caller]
fn in_a_child<T>(inherited: T, code: impl FnOnce(T)) -> T {
    let (kept, child) = fork(inherited, code);
    assert_succeeds(child);
    kept
}

#[test]
fn dropping_inherited_values_leaves_the_parents_alone() {
    alone(|| {
        let Scratch(path) = &Scratch::new("fork");
        let listener = process::listen::<DepotServer>(path).unwrap();
        let (client, server) = peer::start();
        let pool = Pool::builder(2, 8).shared().build().unwrap();
        client.keep(pool.try_take(8).unwrap()).wait().unwrap();
        let (lender, mut borrower) = pair(process::Options::new());
        lender.keep(pool.try_take(8).unwrap()).wait().unwrap();
        let take = |call: DepotCall<'_>| if let DepotCall::Keep { buf } = call { buf } else { panic!() };
        let borrowed = borrower.recv(take).wait().unwrap();
        let workers = Workers::new(1).unwrap();
        let regions = [Region::new(()).keep_alive().spawn(), Region::new(()).keep_alive().spawn_on(&workers)];
        std::thread::sleep(Duration::from_millis(50));

        let all = (listener, client, server, borrowed, lender, borrower, pool, regions, workers);
        let (mut listener, client, _server, _borrowed, lender, _borrower, pool, ..) = in_a_child(all, drop);

        std::thread::sleep(Duration::from_millis(50));
        assert_eq!(pool.available(), 0);
        assert!(!lender.channel().is_closed());
        client.drop_kept().wait_timeout(LONG).unwrap();
        eventually(|| pool.available() == 1);
        block_on(try_join(process::connect::<Depot>(path), listener.accept())).unwrap();
    });
}

#[test]
fn using_inherited_values_is_an_error_that_says_so() {
    alone(|| {
        let names_fork = |error: Error| assert!(error.to_string().contains("fork"), "{error}");
        let (client, server) = peer::start();
        let (sender, receiver) = pair(process::Options::new());
        sender.keep(Buf::zeroed(1)).wait().unwrap();
        let in_flight = sender.kept();
        let pool = Pool::builder(2, 8).shared().build().unwrap();
        let buf = pool.try_take(8).unwrap();

        let mut tcp = network::Options::new().listen_tcp::<DepotServer>("127.0.0.1:0".parse().unwrap()).unwrap();
        let connecting = network::Options::new();
        let ((linked, there), (served, back)) =
            block_on(try_join(connecting.connect_tcp::<Depot>(tcp.local_addr()), tcp.accept())).unwrap();
        there.spawn();
        back.spawn();
        let region = Region::new(Clerk::default()).serve(served).spawn();
        linked.kept().wait().unwrap();
        std::thread::sleep(Duration::from_millis(50));

        let (mut in_flight, mut receiver, _server, buf, _region) = in_a_child(
            (in_flight, receiver, server, buf, region),
            |(mut call, mut end, mut server, mut buf, region)| {
                names_fork(client.inodes().wait().unwrap_err());
                names_fork(client.note("", &[]).wait().unwrap_err());
                names_fork(client.channel().spawn_loose(0).unwrap_err());
                names_fork(linked.kept().wait().unwrap_err());
                names_fork(call.wait().unwrap_err());
                names_fork(end.recv(|_| ()).wait().unwrap_err());
                names_fork(server.kill().unwrap_err());
                names_fork(region.wait().map(drop).unwrap_err());
                client.channel().close();
                buf.fill(1);
                pool.try_take(8).unwrap().fill(1);
            },
        );

        assert_eq!((&buf[..], &pool.try_take(8).unwrap()[..]), (&[0; 8][..], &[0; 8][..]));
        assert!(receiver.recv(|call| matches!(call, DepotCall::Keep { .. })).wait().unwrap());
        Region::new(Clerk::default()).serve(receiver).spawn();
        assert_eq!(in_flight.wait_timeout(LONG).unwrap(), 0);
        client.inodes().wait_timeout(LONG).unwrap();
        linked.kept().wait_timeout(LONG).unwrap();
    });
}

#[test]
fn workers_that_are_forked_open_channels_of_their_own() {
    alone(|| {
        let Scratch(path) = &Scratch::new("workers");
        let _server = Actor::server(path, Trust::Trusted);
        // Both this thread's reactor and the background one get used.
        let work = |()| {
            let client = block_on(process::connect::<Depot>(path)).unwrap();
            for seed in 0..30 {
                assert!(client.invert(pattern(99, seed), 200).wait().unwrap() == inverted(99, seed));
                assert!(futures::executor::block_on(client.invert(pattern(9, seed), 200)).is_ok());
            }
            // A long stream makes its reader rely on `membarrier` when it next sleeps.
            let (sender, receiver) = pair(process::Options::new());
            Region::new(Clerk::default()).serve(receiver).spawn();
            (0..3000).for_each(|_| sender.keep(Buf::new()).wait().unwrap());
            futures::executor::block_on(sleep(Duration::from_millis(5)));
            assert_eq!(sender.kept().wait().unwrap(), 3000);
        };
        work(());
        // Some are forked while the background thread is running, and some after it has ended.
        let children: Vec<_> =
            (0..6).map(|_| (fork((), work).1, std::thread::sleep(Duration::from_millis(10))).0).collect();
        work(());
        children.into_iter().for_each(assert_succeeds);
    });
}

#[test]
fn workers_can_accept_on_their_parents_listener() {
    alone(|| {
        let Scratch(path) = &Scratch::new("prefork");
        let mut listener = process::listen::<DepotServer>(path).unwrap();
        assert!(futures::FutureExt::now_or_never(listener.accept()).is_none());
        let (_listener, worker) = fork(listener, |mut listener| {
            block_on(Region::new(Clerk::default()).serve(block_on(listener.accept()).unwrap())).unwrap();
        });
        std::thread::sleep(Duration::from_millis(50));
        assert_eq!(block_on(process::connect::<Depot>(path)).unwrap().kept().wait().unwrap(), 0);
        assert_succeeds(worker);
        assert!(path.exists());
    });
}
