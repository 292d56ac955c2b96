//! What streams cost a process, and what is left of streams and answers when one exits.

use std::os::unix::net::UnixStream;
use std::time::Duration;

use futures::future::try_join;
use udi_channels::runtime::{block_on, sleep};
use udi_channels::service::Server;
use udi_channels::{
    Descriptor, End, Local, Region, StreamSender, Streaming, async_trait, metalanguage, network, process,
};

use crate::{LONG, Scratch, alone, baseline, eventually, rerun, resources};

const IDLE_STREAMS: usize = 10_000;
const REQUESTS: usize = 200;

#[metalanguage]
pub trait Source {
    fn open() -> Streaming<Vec<u8>>;
    fn files() -> Streaming<Descriptor>;
    /// Is answered once the server drains.
    fn page() -> Vec<u8>;
    fn take(numbers: Streaming<u32>);
}

#[derive(Default)]
struct Spring {
    senders: Vec<StreamSender<Vec<u8>>>,
    pages: usize,
}

#[async_trait]
impl AsyncSourceHandler for Spring {
    async fn open(this: Local<Self>) -> Streaming<Vec<u8>> {
        let (sender, stream) = Streaming::channel();
        this.with(|spring| spring.senders.push(sender));
        stream
    }

    async fn files(this: Local<Self>) -> Streaming<Descriptor> {
        let (mut sender, stream) = Streaming::channel();
        this.spawn(async move {
            let file = || Descriptor(std::fs::File::open("/dev/null").unwrap().into());
            for _ in 0..100 {
                sender.send(file()).await.unwrap();
            }
            sender.finish().unwrap();
        });
        stream
    }

    async fn page(this: Local<Self>) -> Vec<u8> {
        this.with(|spring| spring.pages += 1);
        this.draining().await;
        vec![1; 4000]
    }

    async fn take(_: Local<Self>, _: Streaming<u32>) {}
}

fn between_processes(options: process::Options) -> (End<Source>, End<SourceServer>) {
    let (first, second) = UnixStream::pair().unwrap();
    block_on(try_join(options.adopt(first), options.adopt(second))).unwrap()
}

fn resident_kib() -> usize {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    line.trim_end_matches("kB").trim().parse().unwrap()
}

/// Both sides are in this process.
fn hold_idle_streams(client: End<Source>, server: End<SourceServer>) {
    let region = Region::new(Spring::default()).serve(server).spawn();
    let mut streams = vec![client.open().wait().unwrap()];
    let (descriptors, before) = (resources()[0], resident_kib());
    streams.extend((1..IDLE_STREAMS).map(|_| client.open().wait().unwrap()));
    region.local().with(|spring| spring.senders.iter_mut().for_each(|sender| sender.send(vec![1]).try_send().unwrap()));
    for stream in &mut streams {
        assert_eq!(stream.recv().wait_timeout(LONG).unwrap(), Some(vec![1]));
    }
    let each = (resident_kib() - before) as f64 / (2 * IDLE_STREAMS) as f64;
    eprintln!("{each:.1} KiB for each stream and side");
    // Threads come and go, each with a reactor.
    assert!(resources()[0] <= descriptors + 4 && each < 10.0);
    drop(streams);
    eventually(|| region.local().with(|spring| spring.senders.iter().all(StreamSender::is_closed)));
}

#[test]
fn idle_streams_between_processes_are_cheap() {
    alone(|| {
        let (client, server) = between_processes(process::Options::new().untrusted());
        hold_idle_streams(client, server);
    });
}

#[test]
fn idle_streams_on_a_link_are_cheap() {
    alone(|| {
        let (first, second) = smol::Async::<UnixStream>::pair().unwrap();
        let options = network::Options::new();
        let ((client, there), (server, back)) = block_on(try_join(options.link(first), options.link(second))).unwrap();
        there.spawn();
        back.spawn();
        hold_idle_streams(client, server);
    });
}

#[test]
fn a_busy_stream_gets_a_lane_and_gives_it_back() {
    alone(|| {
        let at_first = baseline();
        let (client, server) = between_processes(process::Options::new());
        let region = Region::new(Spring::default()).serve(server).spawn();
        let mut stream = client.open().wait().unwrap();
        let mut sender = region.local().with(|spring| spring.senders.remove(0));
        let mappings = resources()[1];
        eventually(|| {
            sender.send(vec![1; 30_000]).wait().unwrap();
            assert_eq!(stream.recv().wait_timeout(LONG).unwrap().unwrap().len(), 30_000);
            resources()[1] > mappings
        });
        drop((stream, sender));
        eventually(|| resources()[1] == mappings);
        drop(client);
        region.wait().unwrap();
        eventually(|| resources() == at_first);
    });
}

#[test]
fn descriptors_wait_at_the_sender_until_they_are_read() {
    let (client, server) = between_processes(process::Options::new().untrusted().max_descriptors(8));
    let _region = Region::new(Spring::default()).serve(server).spawn();
    let files = futures::executor::block_on_stream(client.files().wait().unwrap());
    assert_eq!(files.map(Result::unwrap).count(), 100);
}

fn start(role: &str, socket: &Scratch) -> std::process::Child {
    rerun("services::main").env("TEST_ROLE", role).env("TEST_SOCKET", &socket.0).spawn().unwrap()
}

#[test]
#[ignore = "the entry point of child processes"]
fn main() {
    let (Ok(role), Ok(socket)) = (std::env::var("TEST_ROLE"), std::env::var("TEST_SOCKET")) else { return };
    if role == "server" {
        let region = Region::new(Spring::default());
        let local = region.local().clone();
        let all_have_come = async move {
            while local.with(|spring| spring.pages) < REQUESTS {
                sleep(Duration::from_millis(1)).await;
            }
        };
        let server = Server::new(process::listen::<SourceServer>(socket).unwrap()).shutdown_on(all_have_come, LONG);
        block_on(server.serve(region)).unwrap();
    } else {
        let client = block_on(process::connect::<Source>(socket)).unwrap();
        let (mut sender, numbers) = Streaming::channel();
        client.take(numbers).wait().unwrap();
        sender.send(7).wait().unwrap();
        block_on(sender.finish_and_wait()).unwrap();
    }
    std::process::exit(0);
}

#[test]
fn a_server_that_exits_after_its_drain_has_handed_every_answer_over() {
    let socket = Scratch::new("drained");
    let mut server = start("server", &socket);
    let mut client = None;
    eventually(|| {
        client = block_on(process::connect::<Source>(&socket.0)).ok();
        client.is_some()
    });
    let calls: Vec<_> = (0..REQUESTS).map(|_| client.as_ref().unwrap().page()).collect();
    // They are more than the ring holds.
    std::thread::sleep(Duration::from_millis(300));
    assert!(calls.into_iter().all(|mut call| call.wait_timeout(LONG).unwrap().len() == 4000));
    assert!(server.wait().unwrap().success());
}

#[test]
fn a_sender_that_waits_for_the_end_can_exit() {
    let socket = Scratch::new("finished");
    let mut listener = process::listen::<SourceServer>(&socket.0).unwrap();
    let mut client = start("client", &socket);
    let mut server = block_on(listener.accept()).unwrap();
    std::thread::sleep(Duration::from_millis(100));
    let take = |call: SourceCall| if let SourceCall::Take { numbers } = call { Some(numbers) } else { None };
    let mut numbers = server.recv(take).wait_timeout(LONG).unwrap().unwrap();
    assert_eq!([(); 2].map(|()| numbers.recv().wait_timeout(LONG).unwrap()), [Some(7), None]);
    assert!(client.wait().unwrap().success());
}
