//! A valid hello and then any bytes, into a link whose end is served. The link must end when the stream does.
//!
//! The first byte picks the peer's ABI, how many bytes each read gives, and whether the peer is extended.

#![no_main]

use std::io;
use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll};

use futures_io::{AsyncRead, AsyncWrite};
use udi_channels::network::Options;
use udi_channels::runtime::block_on;
use udi_channels::{Config, Region, channel_with};
use udi_fuzz::every::relay::Relay;
use udi_fuzz::every::{Client, Server};
use udi_fuzz::{ABIS, CAPACITY, EXTENDED, client_hello, poll};

static HELLOS: LazyLock<[[Vec<u8>; 4]; 2]> =
    LazyLock::new(|| [false, true].map(|is_extended| ABIS.map(|abi| client_hello(abi, is_extended))));

/// Gives its input in pieces, and throws away what is written.
struct Script {
    input: io::Cursor<Vec<u8>>,
    piece: usize,
}

impl AsyncRead for Script {
    fn poll_read(mut self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &mut [u8]) -> Poll<io::Result<usize>> {
        let len = bytes.len().min(self.piece);
        Poll::Ready(io::Read::read(&mut self.input, &mut bytes[..len]))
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

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [choice, records @ ..] = bytes else { return };
    let input = [&HELLOS[usize::from(choice & EXTENDED != 0)][usize::from(choice & 3)], records].concat();
    let (polls, piece) = (input.len() + 16, [usize::MAX, 200, 44, 7][usize::from(choice >> 2 & 3)]);
    let config = Config::new().capacity(CAPACITY).max_in_flight(4);
    let options = Options::new()
        .config(config)
        .idle_limit(None)
        .max_channels(3)
        .max_streams(3)
        .max_buffer(1024)
        .max_buffered(2048);
    let (server, mut link) = block_on(options.link::<Server>(Script { input: io::Cursor::new(input), piece })).unwrap();

    let (onward, mut sink) = channel_with::<Client>(config).unwrap();
    let mut region = Region::new(Relay(onward)).serve(server);
    let (mut link_ended, mut region_ended) = (false, false);
    for _ in 0..polls {
        link_ended = link_ended || poll(&mut link).is_ready();
        if !region_ended && let Poll::Ready(outcome) = poll(&mut region) {
            region_ended = true;
            outcome.expect("the region died");
        }
        while let Ok(Some(())) = sink.recv(|_| ()).try_recv() {}
        if link_ended && region_ended {
            return;
        }
    }
    panic!("the stream has ended, but the link has: {link_ended}, and the region: {region_ended}");
});
