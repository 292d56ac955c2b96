//! Streams as arguments and answers, on every transport.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures::future::try_join;
use futures::{StreamExt, TryStreamExt};
use udi_channels::runtime::{block_on, timeout};
use udi_channels::{
    Buf, CallError, Config, End, Error, Join, Local, Region, StreamSender, Streaming, Wire, async_trait, metalanguage,
    network, process,
};

use crate::transports::{Transport, stream_pair};
use crate::{LONG, SHORT, eventually};

#[derive(Wire, Debug, PartialEq)]
pub enum Trouble {
    Dry(u32),
}

#[derive(Wire)]
pub struct Pair {
    left: Streaming<u8>,
    right: Option<Streaming<u8>>,
}

#[metalanguage]
pub trait Well {
    fn count(to: u64) -> Streaming<u64>;
    fn troubled(how: u8) -> Streaming<u64, Trouble>;
    fn sum(numbers: Streaming<u64>) -> Result<u64, String>;
    fn shout(words: Streaming<&str>) -> Streaming<String>;
    fn same(stream: Streaming<Buf>) -> Streaming<Buf>;
    fn lengths(lists: Streaming<Vec<u8>>) -> Vec<u64>;
    fn swap(pair: Pair) -> Pair;
    fn idle() -> Streaming<u64>;
}

const FAIL: u8 = 0;
const PANIC: u8 = 1;
const DROP: u8 = 2;

#[derive(Default)]
pub struct Pump {
    sent: Arc<AtomicU64>,
    idle: Vec<StreamSender<u64>>,
}

#[async_trait]
impl AsyncWellHandler for Pump {
    async fn count(this: Local<Self>, to: u64) -> Streaming<u64> {
        let (mut sender, stream) = Streaming::channel();
        let sent = this.with(|pump| pump.sent.clone());
        this.spawn(async move {
            for number in 0..to {
                if sender.send(number).await.is_err() {
                    return sent.store(u64::MAX, Ordering::Relaxed);
                }
                sent.fetch_add(1, Ordering::Relaxed);
            }
            let _ = sender.finish();
        });
        stream
    }

    async fn troubled(_: Local<Self>, how: u8) -> Streaming<u64, Trouble> {
        let (mut sender, stream) = Streaming::channel();
        std::thread::spawn(move || {
            (0..3).for_each(|number| sender.send(number).wait().unwrap());
            match how {
                FAIL => sender.fail(Trouble::Dry(7)).unwrap(),
                PANIC => panic!("the producer broke"),
                _ => drop(sender),
            }
        });
        stream
    }

    async fn sum(_: Local<Self>, numbers: Streaming<u64>) -> Result<u64, String> {
        numbers.try_fold(0, async |sum, number| Ok(sum + number)).await.map_err(|error| error.to_string())
    }

    async fn shout(this: Local<Self>, mut words: Streaming<&'static str>) -> Streaming<String> {
        let (mut sender, stream) = Streaming::channel();
        this.spawn(async move {
            while let Some(loud) = words.read(|word| word.to_uppercase()).await.unwrap() {
                sender.send(loud).await.unwrap();
            }
            sender.finish().unwrap();
        });
        stream
    }

    async fn same(_: Local<Self>, stream: Streaming<Buf>) -> Streaming<Buf> {
        stream
    }

    async fn lengths(_: Local<Self>, lists: Streaming<Vec<u8>>) -> Vec<u64> {
        lists.map(|list| list.unwrap().iter().map(|byte| u64::from(*byte)).sum::<u64>()).collect().await
    }

    async fn swap(_: Local<Self>, pair: Pair) -> Pair {
        Pair { left: pair.right.unwrap(), right: Some(pair.left) }
    }

    async fn idle(this: Local<Self>) -> Streaming<u64> {
        let (sender, stream) = Streaming::channel();
        this.with(|pump| pump.idle.push(sender));
        stream
    }
}

fn start(transport: Transport) -> (End<Well>, Join<Pump>) {
    let (client, server) = transport.join::<Well>(Config::new());
    (client, Region::new(Pump::default()).serve(server).spawn())
}

fn sent(region: &Join<Pump>) -> u64 {
    region.local().with(|pump| pump.sent.load(Ordering::Relaxed))
}

fn items_come_in_order_and_then_the_end(transport: Transport) {
    let (client, _region) = start(transport);
    for count in [0, 1, 60_000] {
        let mut stream = client.count(count).wait().unwrap();
        for number in 0..count {
            assert_eq!(stream.recv().wait_timeout(LONG).unwrap(), Some(number));
        }
        assert_eq!(stream.recv().wait_timeout(LONG).unwrap(), None);
        assert_eq!(stream.recv().wait().unwrap(), None);
    }
}

fn a_failure_never_looks_like_the_end(transport: Transport) {
    let (client, _region) = start(transport);
    for (how, text) in [(FAIL, ""), (PANIC, "sender panicked"), (DROP, "dropped before `finish`")] {
        let mut stream = client.troubled(how).wait().unwrap();
        (0..3).for_each(|number| assert_eq!(stream.recv().wait_timeout(LONG).unwrap(), Some(number)));
        match stream.recv().wait_timeout(LONG).unwrap_err() {
            CallError::Exception(trouble) => assert_eq!((how, trouble), (FAIL, Trouble::Dry(7))),
            CallError::Channel(error) => assert!(how != FAIL && error.to_string().contains(text), "{error}"),
        }
        assert!(stream.recv().wait().is_err());
        assert!(block_on(stream.next()).is_none());
    }
}

fn an_upload_is_answered_after_its_last_item(transport: Transport) {
    let (client, _region) = start(transport);
    let (sender, numbers) = Streaming::channel();
    let mut sum = client.sum(numbers);
    block_on(sender.send_all(futures::stream::iter(0..50_000))).unwrap();
    assert_eq!(sum.wait_timeout(LONG).unwrap(), (0..50_000).sum::<u64>());

    let (mut sender, numbers) = Streaming::channel();
    sender.send(1).wait().unwrap();
    drop(sender);
    assert!(matches!(client.sum(numbers).wait(), Err(CallError::Exception(why)) if why.contains("dropped")));
}

fn a_sender_can_pass_an_error_on_or_wait_for_the_end(transport: Transport) {
    let (sender, mut stream) = Streaming::<u64, Trouble>::channel();
    block_on(sender.try_send_all(futures::stream::iter([Ok(1), Err(Trouble::Dry(2)), Ok(3)]))).unwrap();
    assert_eq!(stream.recv().wait().unwrap(), Some(1));
    assert!(matches!(stream.recv().wait(), Err(CallError::Exception(Trouble::Dry(2)))));

    let (client, region) = start(transport);
    let mut stream = client.idle().wait().unwrap();
    let mut finishing = Box::pin(region.local().with(|pump| pump.idle.remove(0)).finish_and_wait());
    assert!(block_on(timeout(SHORT, &mut finishing)).is_err());
    assert_eq!(stream.recv().wait_timeout(LONG).unwrap(), None);
    block_on(timeout(LONG, finishing)).unwrap().unwrap();
}

fn both_ways_at_once(transport: Transport) {
    let (client, _region) = start(transport);
    let (mut words, stream) = Streaming::channel();
    let mut loud = client.shout(stream).wait().unwrap();
    for word in [String::from("a"), String::new(), "b".repeat(100_000)] {
        words.send(word.as_str()).wait().unwrap();
        assert_eq!(loud.recv().wait_timeout(LONG).unwrap(), Some(word.to_uppercase()));
    }
    assert!(matches!(loud.recv().wait_timeout(SHORT), Err(Error::TimedOut)));
    words.finish().unwrap();
    block_on(timeout(LONG, loud.closed())).unwrap();
    assert_eq!(loud.recv().wait_timeout(LONG).unwrap(), None);
}

fn a_sender_waits_for_its_receiver_and_hears_it_leave(transport: Transport) {
    let (client, region) = start(transport);
    let mut stalled = client.count(u64::MAX).wait().unwrap();
    assert_eq!(stalled.recv().wait().unwrap(), Some(0));
    eventually(|| {
        let before = sent(&region);
        std::thread::sleep(5 * SHORT);
        sent(&region) == before
    });
    // A few rings, or a link's window that has grown.
    assert!(sent(&region) < if transport.is_link() { 1_500_000 } else { 10_000 }, "{}", sent(&region));
    let (sender, numbers) = Streaming::channel();
    sender.finish().unwrap();
    assert_eq!(client.sum(numbers).wait_timeout(LONG).unwrap(), 0);
    drop(stalled);
    eventually(|| sent(&region) == u64::MAX);
}

fn an_idle_sender_hears_its_receiver_leave(transport: Transport) {
    let (client, region) = start(transport);
    let stream = client.idle().wait().unwrap();
    let mut sender = region.local().with(|pump| pump.idle.remove(0));
    assert!(block_on(timeout(SHORT, sender.closed())).is_err() && !sender.is_closed());
    drop(stream);
    assert!(matches!(block_on(timeout(LONG, sender.closed())).unwrap(), Error::Closed));
    assert!(matches!(sender.send(1).wait(), Err(Error::Closed)));

    // An answer that nobody waits for is dropped with its stream.
    drop(client.idle());
    eventually(|| region.local().with(|pump| pump.idle.first().is_some_and(StreamSender::is_closed)));
}

fn a_stream_outlives_its_channel(transport: Transport) {
    let (client, region) = start(transport);
    let mut stream = client.idle().wait().unwrap();
    drop(client);
    let mut sender = region.wait().unwrap().idle.remove(0);
    sender.send(5).wait().unwrap();
    sender.finish().unwrap();
    assert_eq!(stream.recv().wait_timeout(LONG).unwrap(), Some(5));
    assert_eq!(stream.recv().wait_timeout(LONG).unwrap(), None);
}

fn a_stream_can_be_passed_on_at_any_point(transport: Transport) {
    let (client, _region) = start(transport);
    for taken in [0, 10, 20_000] {
        let mut stream = client.count(40_000).wait().unwrap();
        (0..taken).for_each(|_| _ = stream.recv().wait_timeout(LONG).unwrap());
        assert_eq!(client.sum(stream).wait_timeout(LONG).unwrap(), (taken..40_000).sum::<u64>());
    }
}

fn items_of_any_size_and_buffers(transport: Transport) {
    let (client, _region) = start(transport);
    let lengths = [0, 1, 20_000, 40_000, 3_000_000, 5];
    let (sender, lists) = Streaming::channel();
    let mut call = client.lengths(lists);
    block_on(sender.send_all(futures::stream::iter(lengths.map(|len| vec![1; len])))).unwrap();
    assert_eq!(call.wait_timeout(LONG).unwrap(), lengths.map(|len| len as u64));

    let (mut sender, buffers) = Streaming::channel();
    let mut back = client.same(buffers).wait().unwrap();
    for len in lengths {
        sender.send(Buf::from(vec![3; len])).wait().unwrap();
        assert!(back.recv().wait_timeout(LONG).unwrap().unwrap()[..] == vec![3; len]);
    }
}

fn streams_as_fields(transport: Transport) {
    let (client, _region) = start(transport);
    let [left, right] = [1, 2].map(|byte| {
        let (mut sender, stream) = Streaming::channel();
        sender.send(byte).try_send().unwrap();
        sender.finish().unwrap();
        stream
    });
    let pair = client.swap(Pair { left, right: Some(right) }).wait().unwrap();
    let all: Vec<_> = block_on(pair.left.chain(pair.right.unwrap()).try_collect()).unwrap();
    assert_eq!(all, [2, 1]);
}

fn many_busy_streams_at_once(transport: Transport) {
    let (client, _region) = start(transport);
    let sums =
        (0..100).map(|_| async { client.count(3000).await?.try_fold(0, async |sum, item| Ok(sum + item)).await });
    let sums = block_on(timeout(LONG, futures::future::try_join_all(sums))).unwrap().unwrap();
    assert_eq!(sums, [(0..3000).sum::<u64>(); 100]);
}

fn an_end_hears_of_the_close_without_being_read(transport: Transport) {
    let (client, server) = transport.join::<Well>(Config::new());
    let _unread = client.idle();
    assert!(block_on(timeout(SHORT, server.channel().closed())).is_err());
    std::thread::scope(|scope| {
        let waiters = [(); 3].map(|()| scope.spawn(|| block_on(timeout(LONG, server.channel().closed())).unwrap()));
        std::thread::sleep(SHORT);
        client.channel().close();
        assert!(waiters.into_iter().all(|waiter| matches!(waiter.join().unwrap(), Error::Closed)));
    });
}

mod other {
    #[udi_channels::metalanguage]
    pub trait Well {
        fn count(to: u64) -> udi_channels::Streaming<i64>;
    }
}

fn another_type_of_item_is_refused_with_the_op(transport: Transport) {
    let joined = transport.try_join::<other::Well, WellServer>(Config::new());
    let error = joined.and_then(|(client, _server)| client.count(1).wait_timeout(LONG)).unwrap_err().to_string();
    assert!(error.contains("`count`"), "{error}");
}

on_transports! {
    items_come_in_order_and_then_the_end a_failure_never_looks_like_the_end an_upload_is_answered_after_its_last_item
    both_ways_at_once a_sender_waits_for_its_receiver_and_hears_it_leave an_idle_sender_hears_its_receiver_leave
    a_stream_outlives_its_channel a_stream_can_be_passed_on_at_any_point items_of_any_size_and_buffers streams_as_fields
    many_busy_streams_at_once an_end_hears_of_the_close_without_being_read another_type_of_item_is_refused_with_the_op
    a_sender_can_pass_an_error_on_or_wait_for_the_end
}

#[test]
fn small_rings_carry_streams() {
    for transport in [Transport::Untrusted(true, true), Transport::Link] {
        let (client, server) = transport.join::<Well>(Config::new().capacity(256));
        let _region = Region::new(Pump::default()).serve(server).spawn();
        let (sender, lists) = Streaming::channel();
        let mut call = client.lengths(lists);
        block_on(sender.send_all(futures::stream::iter([vec![1; 5000], vec![1; 2]]))).unwrap();
        assert_eq!(call.wait_timeout(LONG).unwrap(), [5000, 2]);
    }
}

#[test]
fn one_stream_too_many_fails_alone() {
    let over_link = || {
        let options = network::Options::new().max_streams(2);
        let (first, second) = stream_pair();
        let ((client, there), (server, back)) = block_on(try_join(options.link(first), options.link(second))).unwrap();
        there.spawn();
        back.spawn();
        (client, server)
    };
    let between_processes = || {
        let options = process::Options::new().untrusted().max_streams(2);
        let (first, second) = std::os::unix::net::UnixStream::pair().unwrap();
        block_on(try_join(options.adopt::<Well>(first), options.adopt::<WellServer>(second))).unwrap()
    };
    for (client, server) in [over_link(), between_processes()] {
        let region = Region::new(Pump::default()).serve(server).spawn();
        let [first, _second, mut third] = [(); 3].map(|()| client.idle().wait().unwrap());
        assert!(third.recv().wait_timeout(LONG).unwrap_err().to_string().contains("limit of 2 streams"));
        eventually(|| region.local().with(|pump| pump.idle[2].is_closed()));
        drop(first);
        eventually(|| region.local().with(|pump| pump.idle[0].is_closed()));
        assert_eq!(client.count(1).wait().unwrap().recv().wait_timeout(LONG).unwrap(), Some(0));
    }
}

#[test]
fn a_stream_in_an_answer_that_is_never_read_ends() {
    let (client, region) = start(Transport::Trusted);
    let mut kept = client.idle().wait().unwrap();
    let unread = client.idle();
    eventually(|| region.local().with(|pump| pump.idle.len() == 2));
    client.channel().close();
    let mut senders = region.wait().unwrap().idle;
    block_on(timeout(LONG, senders[1].closed())).unwrap();
    senders[0].send(1).wait().unwrap();
    assert_eq!(kept.recv().wait_timeout(LONG).unwrap(), Some(1));
    drop(unread);
}

/// The compiler forgets the `'static` in these types when it checks a future for `Send`.
#[tokio::test]
async fn streams_of_borrowed_items_can_be_used_in_tasks() {
    let (mut sender, mut stream) = Streaming::<&str, &str>::channel();
    tokio::spawn(async move {
        for word in ["a", "b", "c", "d"] {
            sender.send(word).await.unwrap();
        }
        sender.closed().await
    });
    let words = tokio::spawn(async move {
        let first = [stream.recv().await.unwrap(), stream.read(|word| word.to_owned()).await.unwrap()];
        let third = stream.try_next().await.unwrap();
        let rest: Vec<_> = stream.take(1).try_collect().await.unwrap();
        first.into_iter().chain([third]).flatten().chain(rest).collect::<String>()
    });
    assert_eq!(words.await.unwrap(), "abcd");
}
