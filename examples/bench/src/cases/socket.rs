//! A bare blocking echo between two processes.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;

use super::tcp::with_listener;
use crate::harness::{child, time_each};
use crate::protocol::{Words, answer, check, words};

const CALLS: u64 = 1 << 11;

fn write(stream: &mut impl Write, words: Words) {
    stream.write_all(words.map(u64::to_ne_bytes).as_flattened()).unwrap();
}

fn read(stream: &mut impl Read) -> Option<Words> {
    let mut bytes = [[0; 8]; 8];
    stream.read_exact(bytes.as_flattened_mut()).ok().map(|()| bytes.map(u64::from_ne_bytes))
}

fn call(mut stream: impl Read + Write) -> f64 {
    time_each(CALLS, |number| {
        write(&mut stream, words(number));
        check(number, &read(&mut stream).unwrap());
    })
}

fn echo(mut stream: impl Read + Write) {
    while let Some(request) = read(&mut stream) {
        write(&mut stream, answer(&request));
    }
}

pub(super) fn unix() -> f64 {
    let (ours, theirs) = UnixStream::pair().unwrap();
    let mut server = child("socket", "unix").stdin(OwnedFd::from(theirs)).spawn().unwrap();
    let time = call(ours);
    server.wait().unwrap();
    time
}

fn no_delay(stream: TcpStream) -> TcpStream {
    stream.set_nodelay(true).unwrap();
    stream
}

pub(super) fn tcp() -> f64 {
    with_listener("socket", "tcp", |address| call(no_delay(TcpStream::connect(address).unwrap())))
}

pub(super) fn serve(place: &str) {
    if place == "unix" {
        return echo(UnixStream::from(std::io::stdin().as_fd().try_clone_to_owned().unwrap()));
    }
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    println!("{}", listener.local_addr().unwrap());
    echo(no_delay(listener.accept().unwrap().0));
}
