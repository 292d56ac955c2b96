//! What only links have: batching, credit, limits, and streams that fail.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use futures::future::{join, join_all, try_join};
use futures::{AsyncRead, AsyncWrite, FutureExt};
use udi_channels::frame::{Header, Kind};
use udi_channels::handshake::Hello;
use udi_channels::network::{Options, Tokio};
use udi_channels::runtime::block_on;
use udi_channels::{Abi, Buf, CallError, Config, End, Error, OpsVector, Region, Status};

use crate::store::{Memory, Store, StoreCall, StoreServer};
use crate::transports::{Transport, stream_pair};
use crate::work::{Boss, HOLD, READ, Shop, WRITE, Worker, WorkerCall, job};
use crate::{LONG, SHORT};

pub const LOOPBACK: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

type Writes = Arc<Mutex<Vec<Vec<u8>>>>;

/// Records each write to a stream.
struct Recorded<S>(S, Writes);

/// Plays bytes back, `.1` at a time, and then ends, or else stays silent. It swallows writes.
struct Script(io::Cursor<Vec<u8>>, usize, bool);

impl<S: AsyncRead + Unpin> AsyncRead for Recorded<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &mut [u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_read(cx, bytes)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Recorded<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0)
            .poll_write(cx, bytes)
            .map_ok(|count| (self.1.lock().unwrap().push(bytes[..count].into()), count).1)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_close(cx)
    }
}

impl AsyncRead for Script {
    fn poll_read(mut self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &mut [u8]) -> Poll<io::Result<usize>> {
        let len = bytes.len().min(self.1);
        match io::Read::read(&mut self.0, &mut bytes[..len]) {
            Ok(0) if !self.2 => Poll::Pending,
            read => Poll::Ready(read),
        }
    }
}

impl AsyncWrite for Script {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// Runs `client` and both links on one thread, and gives what each side wrote.
fn recorded(client: impl AsyncFnOnce(End<Boss>, &[Writes; 2])) -> [Writes; 2] {
    let (writes, (first, second), options) =
        (<[Writes; 2]>::default(), stream_pair(), Options::new().config(Config::new().wait(udi_channels::Wait::Sleep)));
    block_on(async {
        let linked = try_join(
            options.link::<Boss>(Recorded(first, writes[0].clone())),
            options.link::<Worker>(Recorded(second, writes[1].clone())),
        );
        let ((end, there), (served, back)) = linked.await.unwrap();
        join(client(end, &writes), try_join(try_join(there, back), Region::new(Shop::default()).serve(served)))
            .await
            .1
            .unwrap();
    });
    writes
}

#[test]
fn calls_share_writes_and_only_needed_contents_travel() {
    recorded(async |client, writes| {
        let take = |side: usize| std::mem::take(&mut *writes[side].lock().unwrap());
        for (how, side) in [(READ, 1), (WRITE, 0)] {
            client.job_req(job(how, Buf::zeroed(100_000))).await.unwrap();
            let (data, bare) = (take(side).concat().len(), take(1 - side).concat().len());
            assert!(data > 100_000 && bare < 1000, "{data} {bare}");
        }
        assert!(join_all((0..64).map(|_| client.job_req(job(0, Buf::new())))).await.iter().all(Result::is_ok));
        // The answers share a write for each of the region's turns, and time decides how many those are.
        assert!(take(0).len() <= 2);
    });
}

#[test]
fn a_stream_cut_at_any_byte_gives_an_error_and_only_whole_calls() {
    let sent = recorded(async |client, _| {
        for len in [3, 40] {
            client.job_req(job(WRITE, &vec![7; len][..])).await.unwrap();
        }
    });
    let sent = sent[0].lock().unwrap().concat();
    let mut delivered = 0;
    for (cut, step) in (0..=sent.len()).zip([1, 7, 4096].into_iter().cycle()) {
        let script = Script(io::Cursor::new(sent[..cut].into()), step, true);
        let Ok((mut end, link)) = block_on(Options::new().link::<Worker>(script)) else { continue };
        let (outcome, mut lens) = (block_on(link), Vec::new());
        let check = |call| {
            if let WorkerCall::JobReq { cb, .. } = call {
                lens.push(cb.data.iter().filter(|&&byte| byte == 7).count())
            }
        };
        let _ = end.recv_batch(9, check).try_recv();
        let cause = end.recv(|_| ()).wait().unwrap_err();
        assert!([3, 40].starts_with(&lens) && lens.len() >= delivered);
        assert_eq!(
            (outcome.is_ok(), matches!(cause, Error::Closed)),
            (cut == sent.len(), cut == sent.len()),
            "{cut}: {cause}"
        );
        delivered = lens.len();
    }
    assert_eq!(delivered, 2);
}

fn hello<V: OpsVector>() -> Vec<u8> {
    let mut hello = Hello::new(V::meta_info(), V::OPS_NUM).unwrap();
    (hello.capacity, hello.max_in_flight, hello.max_buffer) = (4096, 4, 1000);
    hello.to_bytes()
}

fn record(channel: u32, kind: Kind, vec_idx: u8, len: usize, handles: &[[u32; 4]]) -> Vec<u8> {
    let (mut header, mut frame) = (Header::new(kind, StoreServer::OPS_NUM, vec_idx, 0), vec![0; len.clamp(64, 4096)]);
    (header.len, header.handles) = (len as u32, handles.len() as u8);
    header.write(&mut frame, Abi::HOST).unwrap();
    [
        channel.to_ne_bytes().into(),
        frame,
        handles.as_flattened().iter().flat_map(|number| number.to_ne_bytes()).collect(),
    ]
    .concat()
}

#[test]
fn each_limit_is_refused_with_its_cause() {
    let (touch, double) =
        (|handles: &[[u32; 4]]| record(0, Kind::OneWay, 4, 64, handles), record(0, Kind::Request, 5, 64, &[]));
    let spawns = (1..=3).flat_map(|id| record(0, Kind::Spawn, id, 64, &[[3, 2 * u32::from(id), 4096, 4]])).collect();
    for (records, cause) in [
        (record(0, Kind::OneWay, 4, u32::MAX as usize, &[]), "longer than the agreed capacity"),
        (record(0, Kind::OneWay, 4, 3, &[]), "shorter than its header"),
        (record(0, Kind::Spawn, 4, 4096, &[]), "more than this channel's limit"),
        (record(9, Kind::OneWay, 4, 64, &[]), "channel that is not open"),
        (touch(&[[2, u32::MAX, 0, 0]]), "more bytes of buffers than allowed"),
        (touch(&[[1, 600_000, 0, 0], [1, 600_000, 0, 0]]), "more bytes of buffers than allowed"),
        (touch(&[[9, 0, 0, 0]]), "no known kind"),
        (touch(&[[3, 1, 4096, 4]]), "number that it may not use"),
        (touch(&[[3, 2, 5, 4]]), "impossible capacity"),
        (touch(&[[1, 600_000, 0, 0]]).repeat(3), "without credit"),
        (spawns, "more channels than it may"),
        (double.repeat(5), "too many requests in flight"),
        (record(0, Kind::Reply, 1, 64, &[]), "matches no request"),
        (record(0, Kind::Hello, 0, 64, &[]), "second handshake"),
        (
            [record(0, Kind::Spawn, 1, 64, &[[3, 2, 4096, 4]]), record(2, Kind::Hello, 0, 64, &[[1, 9, 0, 0]])]
                .concat(),
            "has handles",
        ),
    ] {
        let script = Script(io::Cursor::new([hello::<Store>(), records].concat()), usize::MAX, false);
        let (mut end, link) =
            block_on(Options::new().max_channels(2).max_buffer(1 << 20).link::<StoreServer>(script)).unwrap();
        let (mut link, mut held) = (Box::pin(link), Vec::new());
        (0..4).for_each(|_| drop(link.as_mut().now_or_never()));
        let mut hold = |call: StoreCall<'_>| {
            if let StoreCall::Double { reply, .. } = call {
                held.push(reply)
            }
        };
        let error = std::iter::repeat_with(|| end.recv(&mut hold).wait_timeout(LONG)).find_map(Result::err).unwrap();
        assert!(error.to_string().contains(cause), "{cause}: {error}");
    }
}

#[test]
fn a_wrong_or_missing_hello_is_refused_with_its_cause() {
    let mut newer = hello::<Store>();
    newer[4] = 2;
    let mut other_rkyv = hello::<Store>();
    other_rkyv[11] = 0x18;
    for (bytes, cause) in [
        (b"GET / HTTP/1.1\r\n".into(), "does not speak"),
        (newer, "format version 2"),
        (other_rkyv, "rkyv format"),
        (vec![], "timed out"),
    ] {
        let script = Script(io::Cursor::new(bytes), usize::MAX, false);
        let error = block_on(Options::new().handshake_timeout(10 * SHORT).link::<StoreServer>(script)).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn silence_ends_every_request_and_pings_keep_an_idle_link() {
    let options = Options::new().idle_limit(Some(Duration::from_millis(500)));
    let (client, link) =
        block_on(options.link::<Boss>(Script(io::Cursor::new(hello::<Worker>()), usize::MAX, false))).unwrap();
    link.spawn();
    let (mut write, mut other) =
        (client.job_req(job(HOLD | WRITE, &[1][..])), client.unhandled_req(crate::work::PlainCb));
    assert!(matches!(
        client.job_req(job(WRITE, Buf::zeroed(1001))).wait(),
        Err(CallError::Channel(Error::TooLarge { limit: 1000, .. }))
    ));
    assert!(
        matches!(write.wait_timeout(LONG), Err(CallError::Exception(nak)) if nak.status == Status::TERMINATED && nak.cb.data[0] == 1)
    );
    assert_eq!(other.wait().unwrap_err().to_string(), "the peer is gone: it was silent for 500ms");

    let (patient, (first, second)) = (Options::new().idle_limit(None), stream_pair());
    let ((client, there), (server, back)) =
        block_on(try_join(options.link::<Store>(first), patient.link::<StoreServer>(second))).unwrap();
    std::thread::spawn(|| {
        block_on(try_join(try_join(there, back), Region::new(Memory::default()).serve(server))).map(drop)
    });
    std::thread::sleep(Duration::from_millis(1500));
    assert_eq!(client.double(2).wait().unwrap(), 4);
}

#[test]
fn a_stalled_channel_stops_no_other() {
    let (client, server) = Transport::Link.join::<Store>(Config::new());
    let stalled = client.channel().spawn::<Store>(1).unwrap();
    let served = server.channel().clone();
    Region::new(Memory::default()).serve(server).spawn();
    let key = "k".repeat(10_000);
    let accepted =
        std::iter::repeat_with(|| stalled.touch(&key).wait_timeout(25 * SHORT)).take_while(Result::is_ok).count();
    assert!(accepted < 200, "more than the credit and the rings: {accepted}");
    (0..1000).for_each(|number| assert_eq!(client.double(number).wait_timeout(LONG).unwrap(), 2 * number));
    drop(stalled);
    assert_eq!(
        Region::new(Memory::default()).serve(served.join::<StoreServer>(1).unwrap()).spawn().wait().unwrap().touches,
        accepted as u64
    );
}

#[test]
fn a_listener_takes_many_clients_past_a_silent_one() {
    assert!(
        Options::new()
            .listen_tcp::<StoreServer>("0.0.0.0:0".parse().unwrap())
            .unwrap_err()
            .to_string()
            .contains("allow_plaintext")
    );
    let mut listener = Options::new().handshake_timeout(LONG).listen_tcp::<StoreServer>(LOOPBACK).unwrap();
    let address = listener.local_addr();
    let _silent = std::net::TcpStream::connect(address).unwrap();
    let region = Region::new(Memory::default()).keep_alive().spawn();
    for count in 1..=5 {
        let ((client, there), (server, back)) =
            block_on(try_join(Options::new().connect_tcp::<Store>(address), listener.accept())).unwrap();
        region.local().spawn(try_join(there, back).map(drop));
        region.local().serve(server);
        client.put(&count.to_string(), b"").wait().unwrap();
        assert_eq!(client.len().wait().unwrap(), count);
    }
    drop(listener);
    assert!(
        block_on(Options::new().connect_tcp::<Store>(address))
            .unwrap_err()
            .to_string()
            .starts_with("cannot connect to 127.0.0.1")
    );
}

#[tokio::test]
async fn tokios_streams_carry_a_link_however_little_they_hold() {
    let (first, second) = tokio::io::duplex(3);
    let (client, server) =
        try_join(udi_channels::network::connect::<Store>(Tokio(first)), udi_channels::network::connect(Tokio(second)))
            .await
            .unwrap();
    tokio::spawn(Region::new(Memory::default()).serve::<StoreServer, _>(server));
    assert_eq!(client.double(21).await.unwrap(), 42);
}

#[test]
fn a_peer_of_version_1_is_sent_nothing_out_of_line() {
    let script = Script(io::Cursor::new(hello::<StoreServer>()), usize::MAX, false);
    let (client, _link) = block_on(Options::new().link::<Store>(script)).unwrap();
    let error = client.touch(&"k".repeat(2100)).try_send().unwrap_err();
    assert!(matches!(error, Error::TooLarge { size: 2100.., limit: 2048 }), "{error}");
    client.touch("key").try_send().unwrap();
}
