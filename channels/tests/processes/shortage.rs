//! A shortage that lasts, or that one peer brings about, harms as little as it can.

use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use futures::StreamExt;
use futures::future::try_join;
use rustix::net::SendFlags;
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
use udi_channels::process::{self, Options};
use udi_channels::runtime::{block_on, sleep};
use udi_channels::{Buf, Chain, End, Error, Local, Pool, Region, async_trait, metalanguage};

use crate::depot::{Actor, Clerk, Depot, Trust, exit_with_the_test, inverted, pair, pattern, set_limit};
use crate::limits::{FileCb, files, null};
use crate::{LONG, Scratch, alone, eventually, rerun};

#[metalanguage]
trait Disk {
    fn write(buf: Buf) -> ();
    fn post(buf: Buf);
    #[op(abortable)]
    fn hold(buf: Buf) -> ();
}

struct Slow;

#[async_trait]
impl AsyncDiskHandler for Slow {
    async fn write(_: Local<Self>, buf: Buf) {
        sleep(Duration::from_millis(20)).await;
        drop(buf);
    }

    async fn post(_: Local<Self>, _buf: Buf) {}

    async fn hold(_: Local<Self>, buf: Buf) {
        std::future::pending::<()>().await;
        drop(buf);
    }
}

/// A client of a server that distrusts it, and allows it 1 MiB of buffers.
fn slow_disk((first, second): (UnixStream, UnixStream)) -> End<Disk> {
    let options = Options::new().untrusted().max_buffered(1 << 20);
    let (client, server) = block_on(try_join(process::adopt(first), options.adopt::<DiskServer>(second))).unwrap();
    Region::new(Slow).serve(server).spawn();
    client
}

#[test]
fn short_waits_for_memory_do_not_add_up_to_a_failure() {
    let client = slow_disk(UnixStream::pair().unwrap());
    let calls = futures::stream::iter(0..150).map(|_| client.write(Buf::zeroed(400_000)));
    block_on(calls.buffered(4).for_each(async |answer| answer.unwrap()));
}

#[test]
fn an_abort_passes_a_call_that_waits_for_the_memory_that_it_frees() {
    let client = slow_disk(UnixStream::pair().unwrap());
    for _ in 0..3 {
        let mut held = client.hold(Buf::zeroed(800_000));
        assert!(matches!(held.wait_timeout(Duration::from_millis(50)), Err(Error::TimedOut)));
        client.post(Buf::zeroed(400_000)).wait().unwrap();
        held.abort();
        assert!(matches!(held.wait_timeout(LONG), Err(Error::Aborted)));
    }
    client.write(Buf::zeroed(1)).wait_timeout(LONG).unwrap();
}

/// Either would leave the socket ready for good, with nothing to read.
#[test]
#[allow(unsafe_code)]
fn a_peer_that_tampers_with_the_socket_is_cut_off() {
    for is_out_of_band in [true, false] {
        let sockets = UnixStream::pair().unwrap();
        let [near, far] = [&sockets.0, &sockets.1].map(|socket| socket.try_clone().unwrap());
        let client = slow_disk(sockets);
        if !is_out_of_band {
            let offset: libc::c_int = 1000;
            // SAFETY: the option's value is an `int`.
            unsafe {
                libc::setsockopt(far.as_raw_fd(), libc::SOL_SOCKET, libc::SO_PEEK_OFF, (&raw const offset).cast(), 4)
            };
        }
        // Not every kernel has out-of-band data on Unix sockets.
        if rustix::net::send(near.as_fd(), &[1], if is_out_of_band { SendFlags::OOB } else { SendFlags::empty() })
            .is_ok()
        {
            eventually(|| client.channel().is_closed());
        }
    }
}

fn leave_address_space(server: &Actor, spare: u64) {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.0.id())).unwrap();
    let size = status.lines().find_map(|line| line.strip_prefix("VmSize:")).unwrap();
    let kib: u64 = size.trim().trim_end_matches(" kB").parse().unwrap();
    let limit = Rlimit { current: Some((kib << 10) + spare), ..getrlimit(Resource::As) };
    prlimit(Some(Pid::from_child(&server.0)), Resource::As, limit).unwrap();
}

#[test]
fn a_server_that_is_short_of_address_space_fails_one_request_and_takes_no_pool() {
    let Scratch(path) = &Scratch::new("space");
    let server = Actor::server(path, Trust::Trusted);
    let first = block_on(process::connect::<Depot>(path)).unwrap();
    first.kept().wait().unwrap();
    leave_address_space(&server, 16 << 20);
    let client = block_on(process::connect::<Depot>(path)).unwrap();
    let error = client.invert(pattern(40 << 20, 1), 0).wait_timeout(LONG).unwrap_err();
    assert!(!error.is_disconnect() && error.to_string().contains("memory"), "{error}");
    let pool = Pool::builder(256, 1 << 20).shared().build().unwrap();
    assert_eq!(client.invert(pool.try_take(100).unwrap(), 0).wait_timeout(LONG).unwrap().len(), 100);
}

#[test]
fn buffers_of_a_pool_that_cannot_be_mapped_are_copied() {
    let Scratch(path) = &Scratch::new("unmapped");
    let server = Actor::server(path, Trust::Trusted);
    let client = block_on(process::connect::<Depot>(path)).unwrap();
    client.kept().wait().unwrap();
    leave_address_space(&server, 16 << 20);
    let pool = Pool::builder(4, 40 << 20).shared().build().unwrap();
    let take = |len| {
        let mut buf = pool.take(len).wait().unwrap();
        buf.copy_from_slice(&pattern(len, 1));
        buf
    };
    let error = client.invert(take(40 << 20), 0).wait_timeout(LONG).unwrap_err();
    assert!(!error.is_disconnect() && error.to_string().contains("memory"), "{error}");
    for len in [0, 1, 100, 5000, 600_000] {
        assert!(client.invert(take(len), 0).wait_timeout(LONG).unwrap() == inverted(len, 1));
        client.keep(take(len)).wait_timeout(LONG).unwrap();
    }
    assert_eq!(client.kept().wait_timeout(LONG).unwrap(), 5);
    eventually(|| pool.available() == 4);
}

#[test]
fn a_one_way_call_beyond_the_limit_on_files_is_refused_before_it_is_queued() {
    alone(|| {
        set_limit(Resource::Fsize, 1 << 20);
        let (client, server) = pair(Options::new());
        while client.keep(Buf::new()).try_send().is_ok() {}
        let error = client.keep(Buf::zeroed(2 << 20)).post().unwrap_err();
        assert!(error.to_string().contains("RLIMIT_FSIZE"), "{error}");
        Region::new(Clerk::default()).serve(server).spawn();
        client.kept().wait_timeout(LONG).unwrap();
    });
}

#[test]
#[ignore = "the entry point of a server"]
fn taker() {
    let Some(path) = std::env::var_os("TEST_PATH") else { return };
    exit_with_the_test();
    set_limit(Resource::Nofile, 256);
    let mut listener = Options::new().untrusted().listen::<files::Taker>(path).unwrap();
    loop {
        if let Ok(mut end) = block_on(listener.accept()) {
            std::thread::spawn(move || while end.recv(|_| ()).wait().is_ok() {});
        }
    }
}

#[test]
fn a_call_that_waits_for_descriptors_does_not_take_all_that_are_left() {
    let Scratch(path) = &Scratch::new("hog");
    let mut command = rerun("shortage::taker");
    command.env("TEST_PATH", path);
    let _server = Actor::start(command);
    let connect = || block_on(process::connect::<files::Giver>(path));
    eventually(|| connect().is_ok());
    let giver = connect().unwrap();
    let link = || FileCb { file: null() };
    giver.files_ind(Chain::from_iter(std::iter::repeat_with(link).take(255))).wait().unwrap();
    std::thread::sleep(Duration::from_millis(300));
    connect().unwrap();
}
