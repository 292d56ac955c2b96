//! Links under load: many channels, a long path, and bulk data beside small calls.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures::future::{join_all, try_join};
use futures::{AsyncRead, AsyncWrite};
use udi_channels::network::{Link, Options};
use udi_channels::{Buf, Config, End, Error, Local, Region, Wait, async_trait, metalanguage};

use crate::transports::Transport;
use crate::{LONG, eventually, poll_once};

#[metalanguage]
pub trait Upload {
    fn chunk(data: Buf);
    fn pair(first: Buf, empty: Buf, second: Buf) -> (Buf, Buf);
    /// The bytes of the chunks so far.
    fn total() -> u64;
    #[op(context)]
    fn open(index: u8);
}

#[derive(Default)]
struct Counter(u64);

impl UploadHandler for Counter {
    fn chunk(&mut self, data: Buf) {
        self.0 += data.len() as u64;
    }

    fn pair(&mut self, first: Buf, _empty: Buf, second: Buf) -> (Buf, Buf) {
        (second, first)
    }

    fn total(&mut self) -> u64 {
        self.0
    }

    fn open(&mut self, cx: &mut udi_channels::Context<Self, UploadServer>, index: u8) {
        cx.serve(cx.channel().join::<UploadServer>(index).unwrap());
    }
}

/// One direction of a path that the test moves bytes along.
#[derive(Default)]
struct Pipe {
    sent: Vec<u8>,
    arrived: VecDeque<u8>,
    /// How many bytes may be under way.
    room: usize,
    total: usize,
}

struct Side {
    out: Arc<Mutex<Pipe>>,
    inward: Arc<Mutex<Pipe>>,
}

impl AsyncRead for Side {
    fn poll_read(self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &mut [u8]) -> Poll<io::Result<usize>> {
        match io::Read::read(&mut self.inward.lock().unwrap().arrived, bytes) {
            Ok(0) => Poll::Pending,
            read => Poll::Ready(read),
        }
    }
}

impl AsyncWrite for Side {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let mut pipe = self.out.lock().unwrap();
        let count = bytes.len().min(pipe.room - pipe.sent.len());
        pipe.sent.extend(&bytes[..count]);
        pipe.total += count;
        if count == 0 { Poll::Pending } else { Poll::Ready(Ok(count)) }
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// Both links and the server, all run by hand.
struct Path {
    pipes: [Arc<Mutex<Pipe>>; 2],
    links: [Link; 2],
    server: Region<Counter>,
}

#[derive(Clone, Copy, PartialEq)]
enum Format {
    Extended,
    /// Each side is told that the other knows no extensions.
    Version1,
}

fn carry(pipes: &[Arc<Mutex<Pipe>>; 2]) {
    for pipe in pipes {
        let pipe = &mut *pipe.lock().unwrap();
        pipe.arrived.extend(&std::mem::take(&mut pipe.sent));
    }
}

impl Path {
    fn new(room: usize, format: Format) -> (End<Upload>, Self) {
        let pipes = [(); 2].map(|()| Arc::new(Mutex::new(Pipe { room, ..Pipe::default() })));
        let side = |out: usize| Side { out: pipes[out].clone(), inward: pipes[1 - out].clone() };
        let options = Options::new().idle_limit(None).config(Config::new().wait(Wait::Sleep));
        let mut linking = Box::pin(try_join(options.link::<Upload>(side(0)), options.link::<UploadServer>(side(1))));
        assert!(poll_once(&mut linking).is_pending());
        if format == Format::Version1 {
            pipes.iter().for_each(|pipe| pipe.lock().unwrap().sent[5] = 1);
        }
        carry(&pipes);
        let Poll::Ready(Ok(((client, there), (served, back)))) = poll_once(&mut linking) else { panic!() };
        let server = Region::new(Counter::default()).wait(Wait::Sleep).serve(served);
        (client, Self { pipes: pipes.clone(), links: [there, back], server })
    }

    /// Runs both sides until neither has more to read or write.
    fn run(&mut self) {
        let state = |pipes: &[Arc<Mutex<Pipe>>; 2]| {
            pipes.each_ref().map(|pipe| pipe.lock().map(|pipe| (pipe.total, pipe.arrived.len())).unwrap())
        };
        let mut quiet = 0;
        while quiet < 4 {
            let before = state(&self.pipes);
            self.links.iter_mut().for_each(|link| assert!(poll_once(link).is_pending()));
            assert!(poll_once(&mut self.server).is_pending());
            quiet = if state(&self.pipes) == before { quiet + 1 } else { 0 };
        }
    }

    /// Carries bytes, which take `delay` each way, until `future` is ready. Gives the number of crossings too.
    fn finish<F: Future + Unpin>(&mut self, delay: Duration, mut future: F) -> (F::Output, usize) {
        for crossings in 0..100_000 {
            self.run();
            if let Some(output) = (0..4).find_map(|_| futures::FutureExt::now_or_never(&mut future)) {
                return (output, crossings);
            }
            std::thread::sleep(delay);
            carry(&self.pipes);
        }
        panic!("it never finishes");
    }

    /// Carries bytes so many times, with no delay.
    fn cross(&mut self, times: usize) {
        for _ in 0..times {
            self.run();
            carry(&self.pipes);
        }
    }

    fn sent_up(&self) -> usize {
        self.pipes[0].lock().unwrap().total
    }
}

fn open(client: &End<Upload>, index: u8) -> End<Upload> {
    let spawned = client.channel().spawn(index).unwrap();
    client.open(index).wait().unwrap();
    spawned
}

#[test]
fn the_window_grows_to_a_long_path() {
    for len in [256 << 10, 1 << 20] {
        let (client, mut path) = Path::new(usize::MAX, Format::Extended);
        let start = Instant::now();
        (0..(32 << 20) / len).for_each(|_| client.chunk(Buf::zeroed(len)).post().unwrap());
        let (total, crossings) = path.finish(Duration::from_millis(50), client.total());
        eprintln!("32 MiB in chunks of {len}: {crossings} crossings, {:?}", start.elapsed());
        assert_eq!(total.unwrap(), 32 << 20);
        // A window that stayed at 1 MiB would take 64.
        assert!(crossings <= 10, "{crossings}");
    }
}

#[test]
fn a_sender_that_pauses_on_a_short_path_gets_no_more_credit() {
    for format in [Format::Extended, Format::Version1] {
        let (client, mut path) = Path::new(usize::MAX, format);
        for _ in 0..2 {
            client.chunk(Buf::zeroed(2 << 20)).post().unwrap();
            path.cross(8);
            std::thread::sleep(Duration::from_millis(200));
        }
        (0..256).for_each(|_| client.chunk(Buf::zeroed(256 << 10)).post().unwrap());
        path.cross(3);
        assert!(path.sent_up() < 60 << 20, "{} bytes", path.sent_up());
    }
}

#[test]
fn a_small_call_waits_for_little_of_the_bulk_data_on_other_channels() {
    let (client, mut path) = Path::new(4096, Format::Extended);
    let bulk = [0, 1, 2].map(|index| open(&client, index));
    path.finish(Duration::ZERO, join_all(bulk.iter().map(|end| end.total())));
    bulk.iter().for_each(|end| end.chunk(Buf::zeroed(16 << 20)).post().unwrap());
    for _ in 0..20 {
        path.run();
        let before = path.sent_up();
        assert_eq!(path.finish(Duration::ZERO, client.total()).0.unwrap(), 0);
        assert!(path.sent_up() - before <= 256 << 10, "it waited for {} bytes", path.sent_up() - before);
    }
    path.pipes[0].lock().unwrap().room = usize::MAX;
    path.finish(Duration::ZERO, join_all(bulk.iter().map(|end| end.total())));
    assert_eq!(path.finish(Duration::ZERO, client.total()).0.unwrap(), 48 << 20);
}

#[test]
fn buffers_arrive_whole_however_they_are_cut() {
    let bytes = |len: usize, seed: usize| Buf::from(&Vec::from_iter((0..len).map(|at| (at % 251 + seed) as u8))[..]);
    for (room, format) in [(997, Format::Extended), (usize::MAX, Format::Extended), (997, Format::Version1)] {
        let (client, mut path) = Path::new(room, format);
        let other = open(&client, 0);
        for (first, second) in [(1, 16_383), (1, 16_384), (0, 70_000), (200_001, 3)] {
            let calls = [&client, &other].map(|end| end.pair(bytes(first, 1), Buf::new(), bytes(second, 2)));
            for answer in path.finish(Duration::ZERO, join_all(calls)).0 {
                assert!(answer.unwrap() == (bytes(second, 2), bytes(first, 1)));
            }
        }
    }
}

#[test]
fn a_channel_that_its_receiver_closes_sends_no_more_pieces() {
    let (client, mut path) = Path::new(4096, Format::Extended);
    let bulk = client.channel().spawn::<Upload>(0).unwrap();
    let call = bulk.pair(Buf::zeroed(16 << 20), Buf::new(), Buf::new());
    (0..3).for_each(|_| drop(path.finish(Duration::ZERO, client.total())));
    // This withdraws the first offer, which closes its channel.
    let _second = client.channel().spawn::<Upload>(0).unwrap();
    assert!(matches!(path.finish(Duration::ZERO, call).0, Err(Error::Closed)));
    path.pipes[0].lock().unwrap().room = usize::MAX;
    path.finish(Duration::ZERO, client.total()).0.unwrap();
    assert!((16 << 10..1 << 20).contains(&path.sent_up()), "{}", path.sent_up());
}

#[test]
fn channels_that_are_dropped_at_once_never_add_up_to_the_limit() {
    for format in [Format::Extended, Format::Version1] {
        let (client, mut path) = Path::new(usize::MAX, format);
        for _ in 0..5 {
            (0..200).for_each(|_| open(&client, 0).chunk(Buf::zeroed(1)).wait().unwrap());
            path.finish(Duration::ZERO, client.total()).0.unwrap();
        }
        eventually(|| path.finish(Duration::ZERO, client.total()).0.unwrap() == 1000);
    }
}

#[test]
fn a_channel_beyond_the_limit_fails_alone() {
    let (client, server) = Transport::Link.join::<Upload>(Config::new());
    Region::new(Counter::default()).serve(server).spawn();
    let mut spawned: Vec<_> = (0..65).map(|index| open(&client, index)).collect();
    let error = spawned.pop().unwrap().total().wait_timeout(LONG).unwrap_err();
    assert!(error.to_string().contains("limit of 64 channels"), "{error}");
    assert!(spawned.iter().chain([&client]).all(|end| end.total().wait_timeout(LONG).is_ok()));
    spawned.pop();
    open(&client, 0).total().wait_timeout(LONG).unwrap();
}

#[metalanguage]
pub trait Stall {
    fn linger(padding: &[u8]);
    #[op(abortable)]
    fn hold() -> ();
}

struct Staller;

#[async_trait]
impl AsyncStallHandler for Staller {
    async fn linger(_: Local<Self>, _padding: Vec<u8>) {
        std::future::pending().await
    }

    async fn hold(_: Local<Self>) {
        std::future::pending().await
    }
}

#[test]
fn an_abort_needs_no_credit() {
    let (client, server) = Transport::Link.join::<Stall>(Config::new().max_in_flight(2));
    let region = Region::new(Staller).serve(server).spawn();
    let mut call = client.hold();
    while client.linger(&[0; 20_000]).wait_timeout(Duration::from_millis(300)).is_ok() {}
    call.abort();
    assert!(matches!(call.wait_timeout(LONG), Err(Error::Aborted)));
    region.local().stop();
}

#[test]
fn many_clients_connect_while_the_listener_is_busy() {
    let listener = Options::new().listen_tcp::<UploadServer>(crate::links::LOOPBACK).unwrap();
    // Beyond the backlog a client gets no answer, however long it waits.
    let connect = |_| std::net::TcpStream::connect_timeout(&listener.local_addr(), Duration::from_secs(5)).map(drop);
    (0..500).try_for_each(connect).unwrap();
}

#[test]
fn a_health_check_is_passed_over() {
    let mut listener = Options::new().listen_tcp::<UploadServer>(crate::links::LOOPBACK).unwrap();
    let address = listener.local_addr();
    for resets in [false, true, false] {
        let check = std::net::TcpStream::connect(address).unwrap();
        rustix::net::sockopt::set_socket_linger(&check, resets.then_some(Duration::ZERO)).unwrap();
    }
    let options = Options::new();
    let _linked =
        udi_channels::runtime::block_on(try_join(options.connect_tcp::<Upload>(address), listener.accept())).unwrap();
}
