//! Calls and answers that do not fit the ring.

use std::os::unix::net::UnixStream;
use std::sync::mpsc;

use futures::future::try_join;
use udi_channels::mei::{Cb, Value, mei_call};
use udi_channels::runtime::block_on;
use udi_channels::{
    Buf, Config, Context, End, Error, Event, Local, OpsVector, RawEnd, Region, async_trait, channel, channel_with,
    metalanguage, network, process,
};

use crate::LONG;
use crate::transports::{Transport, stream_pair};

const LIMIT: usize = 64 << 20;

#[metalanguage]
pub trait Shelf {
    fn put(number: u32, bytes: &[u8]);
    /// The number and length of each that was put.
    fn seen() -> Vec<(u32, usize)>;
    fn keys(count: u32) -> Vec<String>;
    fn make(len: usize) -> Vec<u8>;
    fn join(before: Buf, text: &str, after: Buf) -> Result<Buf, String>;
    #[op(context)]
    fn serve(end: End<ShelfServer>) -> ();
}

struct Server {
    seen: Vec<(u32, usize)>,
    failures: mpsc::Sender<Error>,
}

impl ShelfHandler for Server {
    fn put(&mut self, number: u32, bytes: &[u8]) {
        assert!(bytes.iter().step_by(999).chain(bytes.last()).all(|byte| *byte == number as u8));
        self.seen.push((number, bytes.len()));
    }

    fn seen(&mut self) -> Vec<(u32, usize)> {
        std::mem::take(&mut self.seen)
    }

    fn keys(&mut self, count: u32) -> Vec<String> {
        (0..count).map(|number| format!("key {number}")).collect()
    }

    fn make(&mut self, len: usize) -> Vec<u8> {
        vec![3; len]
    }

    fn join(&mut self, before: Buf, text: &str, after: Buf) -> Result<Buf, String> {
        if before.is_empty() { Err(text.into()) } else { Ok([&before, text.as_bytes(), &after].concat().into()) }
    }

    fn serve(&mut self, cx: &mut Context<Self, ShelfServer>, end: End<ShelfServer>) {
        cx.serve(end);
    }

    fn channel_event(&mut self, _: &mut Context<Self, ShelfServer>, event: Event) {
        if let Event::Failed(error) = event {
            self.failures.send(error).unwrap();
        }
    }
}

fn serve(end: End<ShelfServer>) -> mpsc::Receiver<Error> {
    let (failures, heard) = mpsc::channel();
    Region::new(Server { seen: Vec::new(), failures }).serve(end).spawn();
    heard
}

fn mixed_sizes(client: &End<Shelf>) {
    let lens = [10, 40_000, 0, 32_700, 5 << 20, 1, 100_000, 100_000, 7];
    let bytes = Vec::from_iter((0..).zip(lens).map(|(number, len)| vec![number; len]));
    let calls = (0..).zip(&bytes).map(|(number, bytes)| client.put(number, bytes));
    assert!(block_on(futures::future::join_all(calls)).iter().all(Result::is_ok));
    client.put_with(9, 70_000, |bytes| bytes.fill(9)).wait_timeout(LONG).unwrap();
    assert_eq!(client.seen().wait_timeout(LONG).unwrap(), Vec::from_iter((0..).zip(lens).chain([(9, 70_000)])));

    let keys = client.keys(5000).wait_timeout(LONG).unwrap();
    assert_eq!((keys.len(), &*keys[4999]), (5000, "key 4999"));
    let text = "t".repeat(200_000);
    let joined = client.join(vec![b'<'].into(), &text, vec![b'>'].into()).wait_timeout(LONG).unwrap();
    assert!(joined[..] == *format!("<{text}>").as_bytes());
    assert!(client.join(Buf::new(), &text, Buf::new()).wait_timeout(LONG).unwrap_err().to_string() == text);
}

pub fn large_calls(transport: Transport) {
    let (client, server) = transport.join::<Shelf>(Config::new());
    let failures = serve(server);
    mixed_sizes(&client);
    // It is relayed if it leaves the process, and its own slots are larger than the connection's.
    let (sent, far) =
        channel_with::<Shelf>(Config::new().capacity(if transport.is_link() { 1 << 20 } else { 4096 })).unwrap();
    client.serve(far).wait_timeout(LONG).unwrap();
    mixed_sizes(&sent);

    let nearly = LIMIT - 100;
    assert_eq!(client.make(nearly).read(|bytes| bytes.len()).wait_timeout(LONG).unwrap(), nearly);
    let beyond =
        |error| matches!(error, Error::TooLarge { size, limit: LIMIT } if (LIMIT..LIMIT + 100).contains(&size));
    assert!(beyond(client.put(0, &vec![0; LIMIT]).wait_timeout(LONG).unwrap_err()));
    assert!(beyond(client.make(LIMIT).wait_timeout(LONG).unwrap_err()));
    assert!(beyond(failures.recv_timeout(LONG).unwrap()));
    assert_eq!(client.keys(1).wait_timeout(LONG).unwrap(), ["key 0"]);
}

#[test]
fn the_smallest_ring_carries_them() {
    let (client, server) = channel_with::<Shelf>(Config::new().capacity(256)).unwrap();
    let _failures = serve(server);
    assert_eq!(client.keys(1000).wait_timeout(LONG).unwrap().len(), 1000);
    // Its slots have no room for the handles.
    let error = client.join(Buf::new(), "", Buf::new()).wait().unwrap_err();
    assert!(error.to_string().contains("limit of 128"), "{error}");
}

#[test]
fn the_limit_is_the_receivers_max_buffer() {
    let (first, second) = UnixStream::pair().unwrap();
    let options = process::Options::new().max_buffer(1 << 20);
    let between_processes = block_on(try_join(options.adopt::<Shelf>(first), process::adopt(second))).unwrap();
    let (first, second) = stream_pair();
    let options = [network::Options::new().max_buffer(1 << 20), network::Options::new()];
    let ((client, there), (server, back)) =
        block_on(try_join(options[0].link(first), options[1].link(second))).unwrap();
    there.spawn();
    back.spawn();
    for (client, server) in [between_processes, (client, server)] {
        let failures = serve(server);
        client.put(0, &vec![0; 2 << 20]).wait_timeout(LONG).unwrap();
        for error in [client.make(2 << 20).wait_timeout(LONG).unwrap_err(), failures.recv_timeout(LONG).unwrap()] {
            assert!(matches!(error, Error::TooLarge { size: 0x20_0000.., limit: 0x10_0000 }), "{error}");
        }
    }
}

#[test]
fn a_request_that_was_made_before_its_limit_was_known_fails_alone() {
    let (first, second) = stream_pair();
    let options = network::Options::new().max_buffer(1 << 20);
    let ((client, there), (server, back)) =
        block_on(try_join(options.link::<Shelf>(first), options.link(second))).unwrap();
    there.spawn();
    back.spawn();
    let _failures = serve(server);
    let (sent, far) = channel::<Shelf>();
    let text = "t".repeat(2 << 20);
    let mut early = sent.join(Buf::new(), &text, Buf::new());
    client.serve(far).wait_timeout(LONG).unwrap();
    assert!(early.wait_timeout(LONG).unwrap_err().to_string().contains("limit of 1048576"));
    assert_eq!(sent.keys(1).wait_timeout(LONG).unwrap(), ["key 0"]);
}

#[test]
fn a_sender_waits_once_a_limits_worth_is_unread() {
    let (client, mut server) = channel::<Shelf>();
    let bytes = vec![1; LIMIT / 4];
    (0..4).for_each(|_| client.put(1, &bytes).try_send().unwrap());
    let mut fifth = client.put(1, &bytes);
    assert!(matches!(fifth.try_send(), Err(Error::Full)));
    assert!(fifth.into_args().unwrap().1.as_ptr() == bytes.as_ptr());
    std::thread::scope(|scope| {
        let sender = client.sender();
        scope.spawn(move || (0..6).for_each(|_| sender.put(1, &bytes).wait_timeout(LONG).unwrap()));
        let len = |call: ShelfCall<'_>| if let ShelfCall::Put { bytes, .. } = call { bytes.len() } else { 0 };
        (0..10).for_each(|_| assert_eq!(server.recv(len).wait_timeout(LONG).unwrap(), LIMIT / 4));
    });
}

#[test]
fn calls_that_have_been_read_do_not_count_as_unread() {
    let (client, mut server) = channel::<Shelf>();
    let bytes = vec![1; LIMIT / 16];
    client.put(1, &bytes).try_send().unwrap();
    for _ in 0..40 {
        client.put(1, &bytes).try_send().unwrap();
        server.recv(|_| ()).wait_timeout(LONG).unwrap();
    }
}

#[test]
fn a_call_that_no_frame_could_hold_gives_its_size_too() {
    let (client, server) = channel::<Shelf>();
    let _failures = serve(server);
    let error = client.put(1, &vec![0; 600 << 20]).wait().unwrap_err();
    assert!(matches!(error, Error::TooLarge { size: 0x2580_0000.., limit: LIMIT }), "{error}");
}

#[metalanguage]
pub trait Sink {
    fn take(bytes: &[u8]) -> ();
}

/// Its handlers go on until the gate is dropped.
struct Hoarder(smol::channel::Receiver<()>);

#[async_trait]
impl AsyncSinkHandler for Hoarder {
    async fn take(this: Local<Self>, _bytes: Vec<u8>) {
        let _ = this.with(|hoarder| hoarder.0.clone()).recv().await;
    }
}

#[test]
fn a_call_counts_against_max_buffered_until_its_async_handler_ends() {
    let (first, second) = UnixStream::pair().unwrap();
    let options = process::Options::new().untrusted().max_buffered(3 << 20);
    let (client, server) =
        block_on(try_join(process::adopt::<Sink>(first), options.adopt::<SinkServer>(second))).unwrap();
    let (gate, closed) = smol::channel::bounded(1);
    Region::new(Hoarder(closed)).serve(server).spawn();
    let bytes = vec![1; 2 << 20];
    let mut held = client.take(&bytes);
    assert!(matches!(client.take(&bytes).wait_timeout(LONG), Err(Error::Io(_))));
    drop(gate);
    held.wait_timeout(LONG).unwrap();
    client.take(&bytes).wait_timeout(LONG).unwrap();
}

#[test]
fn raw_ends_send_and_receive_them_whole() {
    let meta = Shelf::meta_info();
    let (client, mut server) = RawEnd::pair(meta, Shelf::OPS_NUM, Config::new()).unwrap();
    let args = vec![Value::Handle(0), Value::Text("t".repeat(100_000)), Value::Null];
    let mut handles = vec![udi_channels::Handle::Buf(Buf::zeroed(3))];
    mei_call(Cb::new(client.with_handles(&mut handles), vec![]).tagged(7), meta, ShelfServer::OPS_NUM, 5, args.clone())
        .unwrap();
    let frame = server.try_recv().unwrap().unwrap();
    assert_eq!((frame.header.tag, frame.header.len as usize, frame.handles.len()), (7, frame.bytes.len(), 1));
    assert!(frame.call.unwrap().args == args);
}

#[test]
fn the_answer_to_a_direct_call_can_be_large_or_too_large() {
    let (client, server) = channel::<Shelf>();
    let (failures, heard) = mpsc::channel();
    let mut region = Region::new(Server { seen: Vec::new(), failures }).serve(server);
    assert!(crate::poll_once(&mut region).is_pending());
    assert_eq!(client.make(1 << 20).wait_timeout(LONG).unwrap().len(), 1 << 20);
    assert!(matches!(client.make(LIMIT).wait_timeout(LONG), Err(Error::TooLarge { .. })));
    assert_eq!(client.channel().stats().direct, 2);
    assert!(crate::poll_once(&mut region).is_pending());
    assert!(matches!(heard.try_recv(), Ok(Error::TooLarge { .. })));
}
