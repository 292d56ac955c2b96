//! This library between two processes, over TCP on loopback. Each side's link shares its thread.

use std::io::{BufRead, BufReader};
use std::net::Ipv4Addr;
use std::process::Stdio;

use udi_channels::Wait;
use udi_channels::network::Options;

use super::tasks;
use crate::harness::child;
use crate::protocol::{self, Bench, BenchServer};

/// Starts a server that prints where it listens, and runs `client` with that.
pub(super) fn with_listener(role: &str, place: &str, client: impl FnOnce(&str) -> f64) -> f64 {
    let mut server = child(role, place).stdout(Stdio::piped()).spawn().unwrap();
    let address = BufReader::new(server.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let time = client(&address);
    server.kill().unwrap();
    server.wait().unwrap();
    time
}

pub(super) fn calls(in_flight: usize) -> f64 {
    with_listener("udi-tcp", "", |address| {
        let runtime = tasks::runtime();
        let (client, link) = runtime.block_on(Options::new().connect_tcp::<Bench>(address.parse().unwrap())).unwrap();
        runtime.spawn(link);
        tasks::drive_ours(&runtime, if in_flight == 1 { 1 << 11 } else { 1 << 15 }, in_flight, &client)
    })
}

pub(super) fn serve(_place: &str) {
    let mut listener = Options::new().listen_tcp::<BenchServer>((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
    println!("{}", listener.local_addr());
    tasks::runtime().block_on(async {
        let (end, link) = listener.accept().await.unwrap();
        tokio::spawn(link);
        tokio::spawn(protocol::region(end, Wait::Adaptive)).await.unwrap().unwrap();
    });
}
