//! Streams that are stalled, or at a limit, between processes and over links.

use std::os::unix::net::UnixStream;

use futures::future::try_join;
use udi_channels::runtime::{block_on, timeout};
use udi_channels::{Buf, End, Error, Streaming, channel, metalanguage, network, process};

use crate::store::Store;
use crate::transports::stream_pair;
use crate::{LONG, SHORT};

#[metalanguage]
pub trait Sluice {
    fn lists(stream: Streaming<Vec<u8>>);
    fn buffers(stream: Streaming<Buf>);
    fn ends(stream: Streaming<End<Store>>);
    fn with_bytes(stream: Streaming<u8>, bytes: &[u8]);
    fn get() -> Streaming<u8>;
}

type Ends = (End<Sluice>, End<SluiceServer>);

fn between_processes(options: process::Options) -> Ends {
    let (first, second) = UnixStream::pair().unwrap();
    block_on(try_join(options.adopt(first), options.adopt(second))).unwrap()
}

fn over_a_link(options: network::Options) -> Ends {
    let (first, second) = stream_pair();
    let ((client, there), (server, back)) = block_on(try_join(options.link(first), options.link(second))).unwrap();
    there.spawn();
    back.spawn();
    (client, server)
}

/// Sends `$stream` in the op `$op`, and gives it as it arrives.
macro_rules! pass {
    ($ends:expr, $op:ident, $call:ident, $stream:expr) => {{
        $ends.0.$op($stream).wait().unwrap();
        let take = |call: SluiceCall<'_>| if let SluiceCall::$call { stream } = call { Some(stream) } else { None };
        $ends.1.recv(take).wait_timeout(LONG).unwrap().unwrap()
    }};
}

#[test]
fn a_stalled_stream_of_buffers_stops_no_other() {
    let mut ends = between_processes(process::Options::new().untrusted().max_buffer(1 << 16).max_buffered(1 << 18));
    let (mut heavy, stalled) = Streaming::channel();
    let _stalled = pass!(ends, buffers, Buffers, stalled);
    for _ in 0..16 {
        heavy.send(Buf::zeroed(1 << 15)).wait().unwrap();
        // Too slow to be given a lane.
        std::thread::sleep(2 * SHORT);
    }
    let (mut light, other) = Streaming::channel();
    let mut other = pass!(ends, lists, Lists, other);
    light.send(vec![2]).wait().unwrap();
    assert_eq!(other.recv().wait_timeout(LONG / 4).unwrap(), Some(vec![2]));
}

#[test]
fn ends_that_wait_for_a_slow_reader_take_no_places() {
    let mut ends = between_processes(process::Options::new().untrusted().max_channels(4));
    let (mut sender, stream) = Streaming::channel();
    let mut stream = pass!(ends, ends, Ends, stream);
    let _servers = [(); 8].map(|()| {
        let (client, server) = channel::<Store>();
        sender.send(client).wait().unwrap();
        server
    });
    // Longer than an end waits for a place.
    std::thread::sleep(75 * SHORT);
    for _ in 0..8 {
        assert!(!stream.recv().wait_timeout(LONG).unwrap().unwrap().channel().is_closed());
    }
}

#[test]
fn a_link_does_not_wait_for_streams_that_nobody_has_taken() {
    let (client, mut server) = over_a_link(network::Options::new().max_streams(2));
    let mut calls = [(); 3].map(|()| client.get());
    for _ in 0..3 {
        let (mut sender, stream) = Streaming::channel();
        sender.send(1).try_send().unwrap();
        sender.finish().unwrap();
        let answer = |call: SluiceCall<'_>| {
            if let SluiceCall::Get { reply } = call {
                reply.send(stream)
            }
        };
        server.recv(answer).wait_timeout(LONG).unwrap();
    }
    let refusal = calls[2].wait_timeout(LONG / 4).unwrap().recv().wait().unwrap_err();
    assert!(refusal.to_string().contains("limit of 2 streams"), "{refusal}");
    assert_eq!(calls[0].wait().unwrap().recv().wait_timeout(LONG).unwrap(), Some(1));
}

#[test]
fn a_stream_that_is_sent_as_its_channel_closes_ends() {
    let mut ends = between_processes(process::Options::new());
    let (_first, keeps_the_carrier) = Streaming::channel();
    let _kept = pass!(ends, lists, Lists, keeps_the_carrier);
    let (sender, stream) = Streaming::channel();
    let close = |_: &mut [u8]| {
        std::thread::scope(|scope| _ = scope.spawn(|| ends.1.channel().close()));
        std::thread::sleep(5 * SHORT);
    };
    let _ = ends.0.with_bytes_with(stream, 4, close).wait();
    assert!(matches!(block_on(timeout(LONG / 4, sender.closed())), Ok(Error::Closed)));
}

#[test]
fn a_busy_stream_that_has_been_passed_on_takes_one_place() {
    let mut first = between_processes(process::Options::new());
    let mut second = over_a_link(network::Options::new().max_streams(1));
    let (sender, stream) = Streaming::channel();
    let stream = pass!(first, lists, Lists, stream);
    let mut stream = pass!(second, lists, Lists, stream);
    std::thread::spawn(|| block_on(sender.send_all(futures::stream::repeat(vec![1; 8000]))));
    for _ in 0..1000 {
        assert_eq!(stream.recv().wait_timeout(LONG).unwrap().unwrap().len(), 8000);
    }
}

#[test]
fn the_end_is_heard_behind_a_handle_that_has_been_read() {
    let mut ends = between_processes(process::Options::new());
    let (mut sender, stream) = Streaming::channel();
    let mut stream = pass!(ends, ends, Ends, stream);
    sender.send(channel::<Store>().0).wait().unwrap();
    sender.finish().unwrap();
    std::thread::sleep(5 * SHORT);
    assert!(stream.recv().wait_timeout(LONG).unwrap().is_some());
    block_on(timeout(LONG / 4, stream.closed())).unwrap();
}
