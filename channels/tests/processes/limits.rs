//! Under ordinary limits an honest peer waits, or one call fails. Its channel lives.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use futures::future::{join_all, try_join};
use rustix::process::{Resource, WaitOptions};
use udi_channels::process::{self, Options};
use udi_channels::runtime::{block_on, timeout};
use udi_channels::{Buf, Chain, Descriptor, Error, Pool, Region, Wire, metalanguage};

use crate::depot::{
    Actor, Clerk, Depot, DepotCall, DepotServer, Trust, Usage, as_ordinary_user, connect_all, inverted, pair, pattern,
    set_limit,
};
use crate::{LONG, Scratch, alone, eventually, rerun};

pub fn null() -> Descriptor {
    Descriptor(File::open("/dev/null").unwrap().into())
}

/// Opens files until there can be no more.
fn use_up_descriptors() -> Vec<OwnedFd> {
    std::iter::from_fn(|| File::open("/dev/null").ok().map(Into::into)).collect()
}

#[test]
fn many_clients_that_connect_at_once_meet_no_pause() {
    as_ordinary_user(4096, || {
        let Scratch(path) = &Scratch::new("crowd");
        let mut listener = process::listen::<DepotServer>(path).unwrap();
        let mut connecting = join_all((0..500).map(|_| process::connect::<Depot>(path)));
        let mut accepted = Vec::new();
        // Nothing here sleeps, so a listener that paused would use up these rounds in no time.
        for _ in 0..200 {
            let _ = futures::FutureExt::now_or_never(&mut connecting);
            accepted.extend(std::iter::from_fn(|| futures::FutureExt::now_or_never(listener.accept())));
            if accepted.len() == 500 {
                return assert!(accepted.iter().all(Result::is_ok));
            }
        }
        panic!("only {} were accepted", accepted.len());
    });
}

#[test]
fn buffers_add_no_descriptors_to_a_connection() {
    as_ordinary_user(1024, || {
        let cases = [(200, 1, 100), (20, 96, 8 << 10), (20, 40, 200_000)];
        for (trust, (clients, depth, len)) in Trust::BOTH.into_iter().flat_map(|it| cases.map(|case| (it, case))) {
            let Scratch(path) = &Scratch::new("busy");
            let server = Actor::server(path, trust);
            let before = server.usage().descriptors;
            let clients = connect_all(path, clients);
            let _busy = clients[0].invert(Buf::new(), 100_000);
            let calls = clients.iter().flat_map(|client| (0..depth).map(|seed| client.invert(pattern(len, seed), 0)));
            for (seed, mut call) in (0..depth).cycle().zip(Vec::from_iter(calls)) {
                assert!(call.wait_timeout(LONG).unwrap() == inverted(len, seed));
            }
            // A thread makes its reactor, which has two, only when it first has to wait.
            let after = server.usage().descriptors;
            assert!(after <= before + 2 + 4 * clients.len(), "{trust:?}, {len} bytes: {before} and then {after}");
        }
    });
}

#[test]
fn holes_among_the_descriptors_do_not_hide_that_they_are_scarce() {
    as_ordinary_user(1024, || {
        let mut taken = use_up_descriptors();
        taken.drain(..64);
        let _first = pair(Options::new());
        let before = Usage::of(std::process::id()).descriptors;
        let _second = pair(Options::new());
        assert!(Usage::of(std::process::id()).descriptors <= before + 4, "each side has a socket and a pidfd");
    });
}

#[test]
fn clients_that_are_stopped_leave_the_others_their_share_of_descriptors_in_flight() {
    as_ordinary_user(1024, || {
        let Scratch(path) = &Scratch::new("stopped");
        let _server = Actor::server(path, Trust::Trusted);
        let mut command = rerun("depot::sleepers");
        command.env("TEST_PATH", path);
        let sleepers = Actor::start(command);
        rustix::process::waitpid(Some(rustix::process::Pid::from_child(&sleepers.0)), WaitOptions::UNTRACED).unwrap();

        let client = block_on(process::connect::<Depot>(path)).unwrap();
        // Each of these gives every other client at least one call.
        (0..120).for_each(|_| assert_eq!(client.kept().wait().unwrap(), 0));
        for len in [100, 200_000, 10 << 20] {
            assert!(client.make(len as u32).wait_timeout(LONG).unwrap() == pattern(len, 0));
        }
        client.swap(null()).wait_timeout(LONG).unwrap();
    });
}

/// The KiB in this process's memfds, whichever process has touched them.
fn committed_kib() -> u64 {
    let pages = |range: std::ops::Range<usize>| {
        let mut present = vec![0u8; range.len() / rustix::param::page_size()];
        // SAFETY: the range is mapped, and there is a byte for each of its pages.
        #[allow(unsafe_code)]
        let done = unsafe { libc::mincore(range.start as *mut _, range.len(), present.as_mut_ptr()) };
        assert_eq!(done, 0);
        present.iter().filter(|page| *page & 1 != 0).count()
    };
    let pages: usize = crate::peer::mappings().into_iter().map(|(range, _)| pages(range)).sum();
    (pages * rustix::param::page_size() / 1024) as u64
}

#[test]
fn a_connections_memory_follows_its_use() {
    alone(|| {
        for trust in Trust::BOTH {
            let Scratch(path) = &Scratch::new("memory");
            let _server = Actor::server(path, trust);
            let client = block_on(process::connect::<Depot>(path)).unwrap();
            for len in [100, 5000] {
                assert!(client.invert(pattern(len, 1), 0).wait().unwrap() == inverted(len, 1));
            }
            assert!(committed_kib() < 200, "{} KiB", committed_kib());
            let burst = block_on(join_all((0..100).map(|seed| client.invert(pattern(100_000, seed), 1000))));
            assert!(burst.into_iter().zip(0..).all(|(buf, seed)| buf.unwrap() == inverted(100_000, seed)));
            eventually(|| committed_kib() <= 400);
            assert!(client.invert(pattern(1 << 20, 1), 0).wait().unwrap() == inverted(1 << 20, 1));
            drop(client);
            eventually(|| crate::peer::mappings().is_empty());
        }
    });
}

#[test]
fn a_shared_pool_commits_a_buffer_when_it_is_first_taken() {
    alone(|| {
        let pool = Pool::builder(64, 1 << 20).shared().build().unwrap();
        let memfd = std::fs::read_dir("/proc/self/fd").unwrap().map(|entry| entry.unwrap().path());
        let memfd = memfd.filter(|path| path.read_link().is_ok_and(|it| it.to_string_lossy().contains("memfd")));
        let memfd = memfd.last().unwrap();
        let allocated_mib = || std::fs::metadata(&memfd).unwrap().blocks() * 512 / (1 << 20);
        assert_eq!(allocated_mib(), 0);
        // All of it is allocated before it is touched, so touching it cannot fail.
        let held = [pool.try_take(1).unwrap(), pool.take(1).wait().unwrap()];
        assert_eq!(allocated_mib(), 2);
        drop(held);
        (0..100).for_each(|_| pool.try_take(1 << 20).unwrap().fill(1));
        assert_eq!((allocated_mib(), pool.available()), (2, 64));
    });
}

#[test]
fn small_buffers_that_are_kept_take_about_their_size() {
    for trust in Trust::BOTH {
        let Scratch(path) = &Scratch::new("kept");
        let server = Actor::server(path, trust);
        let client = block_on(process::connect::<Depot>(path)).unwrap();
        let before = server.usage();
        (0..70_000).for_each(|_| client.keep(Buf::zeroed(16)).wait_timeout(LONG).unwrap());
        assert_eq!(client.kept().wait().unwrap(), 70_000);
        let after = server.usage();
        assert!(after.mappings <= before.mappings + 1, "{before:?} {after:?}");
        assert!((after.private_kib - before.private_kib) * 1024 / 70_000 < 400, "{before:?} {after:?}");
    }
}

#[derive(Wire, Debug)]
#[udi(control_block = 1)]
pub struct FileCb {
    pub file: Descriptor,
}

#[metalanguage]
pub mod files {
    use super::*;

    #[ops(1, peer = Giver, external)]
    pub trait Taker {
        fn files_ind(cb: Chain<FileCb>);
    }

    #[ops(2, peer = Taker, initiator, external)]
    pub trait Giver {}
}

#[test]
fn a_long_chain_of_descriptors_is_delivered_after_many_others() {
    as_ordinary_user(4096, || {
        let limits = [Options::new(), Options::new().untrusted(), Options::new().untrusted().max_descriptors(8)];
        for options in limits.into_iter().cycle().take(30) {
            let (first, second) = std::os::unix::net::UnixStream::pair().unwrap();
            let (giver, mut taker) =
                block_on(try_join(process::adopt::<files::Giver>(first), options.adopt::<files::Taker>(second)))
                    .unwrap();
            let lens = Vec::from_iter(std::iter::repeat_n(1, 60).chain([255, 255, 1]));
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    for &len in &lens {
                        giver.files_ind(Chain::from_iter((0..len).map(|_| FileCb { file: null() }))).wait().unwrap();
                    }
                });
                std::thread::sleep(Duration::from_millis(5));
                for &len in &lens {
                    let count = |files::TakerCall::FilesInd { cb }| cb.len();
                    assert_eq!(taker.recv(count).wait_timeout(LONG).unwrap(), len);
                }
            });
        }
    });
}

#[track_caller]
fn assert_ran_short<T>(outcome: Result<T, Error>) {
    let error = outcome.map(drop).unwrap_err();
    assert!(!error.is_disconnect() && error.to_string().contains("descriptors"), "{error}");
}

#[test]
fn with_no_descriptor_left_a_request_fails_and_a_one_way_call_waits() {
    as_ordinary_user(256, || {
        for trust in Trust::BOTH {
            let Scratch(path) = &Scratch::new("short");
            let _server = Actor::server(path, trust);
            let client = block_on(process::connect::<Depot>(path)).unwrap();
            client.kept().wait().unwrap();
            let taken = use_up_descriptors();
            assert!(client.invert(pattern(1 << 20, 1), 0).wait_timeout(LONG).unwrap() == inverted(1 << 20, 1));
            // These need a descriptor each: to be sent, and to be received.
            assert_ran_short(client.invert(pattern(10 << 20, 1), 0).wait_timeout(LONG));
            assert_ran_short(client.make(10 << 20).wait_timeout(LONG));
            assert_eq!(client.kept().wait_timeout(LONG).unwrap(), 0);
            client.keep(pattern(10 << 20, 1)).wait_timeout(LONG).unwrap();
            let mut behind = client.kept();
            assert!(matches!(behind.wait_timeout(Duration::from_millis(1500)), Err(Error::TimedOut)));
            drop(taken);
            assert_eq!(behind.wait_timeout(LONG).unwrap(), 1);
            assert!(client.invert(pattern(10 << 20, 1), 0).wait_timeout(LONG).unwrap() == inverted(10 << 20, 1));
        }
    });
}

#[test]
fn a_server_with_no_descriptor_left_loses_no_call() {
    as_ordinary_user(256, || {
        for trust in Trust::BOTH {
            let Scratch(path) = &Scratch::new("full");
            let server = Actor::server(path, trust);
            let client = block_on(process::connect::<Depot>(path)).unwrap();
            let limit = |current| {
                let limit = rustix::process::Rlimit { current, ..rustix::process::getrlimit(Resource::Nofile) };
                rustix::process::prlimit(Some(rustix::process::Pid::from_child(&server.0)), Resource::Nofile, limit)
            };
            client.kept().wait().unwrap();
            limit(Some(3)).unwrap();
            assert_ran_short(client.swap(null()).wait_timeout(LONG));
            let spawned = client.channel().spawn::<Depot>(0).unwrap();
            client.open(0).wait().unwrap();
            assert!(spawned.kept().wait_timeout(LONG).unwrap_err().is_disconnect());
            assert_eq!(client.kept().wait_timeout(LONG).unwrap(), 0);
            (0..3).for_each(|_| client.hold(null()).wait().unwrap());
            let mut behind = client.kept();
            assert!(matches!(behind.wait_timeout(Duration::from_millis(1500)), Err(Error::TimedOut)));
            limit(Some(256)).unwrap();
            assert_eq!(behind.wait_timeout(LONG).unwrap(), 3);
            client.swap(null()).wait_timeout(LONG).unwrap();
        }
    });
}

#[test]
fn a_channel_beyond_the_limit_fails_alone() {
    let (client, server) = pair(Options::new().untrusted().max_channels(3));
    Region::new(Clerk::default()).serve(server).spawn();
    let open = |index| {
        let spawned = client.channel().spawn::<Depot>(index).unwrap();
        client.open(index).wait().unwrap();
        spawned
    };
    let mut spawned: Vec<_> = (0..4).map(open).collect();
    let error = spawned.pop().unwrap().kept().wait_timeout(LONG).unwrap_err();
    assert!(error.to_string().contains("limit of 3 channels"), "{error}");
    assert!(spawned.iter().all(|end| end.kept().wait().is_ok()));
    drop(spawned);
    // These are within the limit, though the server may not have seen the earlier ones close.
    for _ in 0..200 {
        open(0).keep(Buf::zeroed(1)).wait().unwrap();
    }
    eventually(|| client.kept().wait().unwrap() == 200);
}

#[test]
fn a_peer_whose_buffers_fill_their_limit_waits() {
    let (client, mut server) = pair(Options::new().untrusted().max_buffered(1 << 20));
    (0..6).for_each(|_| client.keep(Buf::zeroed(400_000)).wait().unwrap());
    let mut next = |limit| {
        let take = |call: DepotCall<'_>| if let DepotCall::Keep { buf } = call { buf } else { panic!() };
        block_on(timeout(limit, server.recv(take))).flatten()
    };
    for _ in 0..3 {
        let _held = [next(LONG).unwrap(), next(LONG).unwrap()];
        assert!(matches!(next(Duration::from_millis(50)), Err(Error::TimedOut)));
    }
    // One that is over the limit by itself could wait for ever.
    client.keep(Buf::zeroed(2 << 20)).wait().unwrap();
    assert_eq!(next(LONG).unwrap().len(), 2 << 20);
}

#[test]
fn buffers_that_nobody_reads_yet_are_taken_up_to_the_rings_size() {
    for (count, len) in [(300, 4096), (90, 100_000), (60, 1 << 20)] {
        let (client, mut server) = pair(Options::new());
        (0..count).for_each(|seed| client.keep(pattern(len, seed)).try_send().unwrap());
        drop(client);
        for seed in 0..count {
            let is_right = |call: DepotCall<'_>| matches!(call, DepotCall::Keep { buf } if buf == pattern(len, seed));
            assert!(server.recv(is_right).wait().unwrap());
        }
    }
}

#[test]
fn a_spawned_channel_that_is_never_joined_ends_in_good_order() {
    for trust in Trust::BOTH {
        let (client, server) = pair(trust.options());
        let spawned = client.channel().spawn::<Depot>(0).unwrap();
        let mut call = spawned.kept();
        drop(server);
        assert!(matches!(call.wait_timeout(LONG), Err(Error::Closed)));
    }
}

#[test]
fn a_small_limit_on_files_gives_errors_that_name_it() {
    alone(|| {
        let names_it = |error: Error| assert!(error.to_string().contains("RLIMIT_FSIZE"), "{error}");
        set_limit(Resource::Fsize, 1 << 20);
        names_it(Pool::builder(2, 1 << 20).shared().build().unwrap_err());
        let (client, server) = pair(Options::new());
        Region::new(Clerk::default()).serve(server).spawn();
        names_it(client.invert(Buf::zeroed(2 << 20), 0).wait().unwrap_err());
        assert!(client.invert(pattern(900_000, 1), 0).wait().unwrap() == inverted(900_000, 1));

        set_limit(Resource::Fsize, 4096);
        let (first, second) = std::os::unix::net::UnixStream::pair().unwrap();
        names_it(
            block_on(try_join(process::adopt::<DepotServer>(first), process::adopt::<Depot>(second))).unwrap_err(),
        );
        assert!(Usage::of(std::process::id()).mappings <= 2);
    });
}
