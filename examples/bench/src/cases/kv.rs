//! The key-value example between two processes, from a `Server` to a client that reconnects.
//!
//! Each side is one tokio thread. A key has 8 bytes, and a value 64.

use std::net::Ipv4Addr;
use std::ops::Range;

use futures::StreamExt;
use tokio::runtime::Runtime;
use udi_channels::service::{Client, Reconnect, Server};
use udi_channels::{Region, network, process};
use udi_examples::kv::{Kv, KvServer, Store};

use super::tasks::runtime;
use super::tcp::with_listener;
use crate::harness::time_range;
use crate::protocol::{fill, sum_bytes};

/// How many entries the store has, all of which a scan gives.
const ENTRIES: u64 = 1 << 15;

#[derive(Clone, Copy)]
pub(super) enum Work {
    Scan,
    /// With this many in flight.
    Get(usize),
}

pub(super) fn key(number: u64) -> String {
    format!("{:08}", number % ENTRIES)
}

pub(super) fn entries() -> impl Iterator<Item = (String, Vec<u8>)> {
    (0..ENTRIES).map(|number| {
        let mut value = vec![0; 64];
        fill(&mut value, number);
        (key(number), value)
    })
}

/// Reads a whole entry.
pub(super) fn weigh(key: &str, value: &[u8]) -> u64 {
    u64::from(key.len() == 8) + sum_bytes(value)
}

/// Gives the time for each entry or each call. `scan` gives the weight of all entries, and `get` the sum of one value.
pub(super) fn time(
    runtime: &Runtime,
    work: Work,
    scan: impl AsyncFn() -> u64,
    get: impl AsyncFn(String) -> u64,
) -> f64 {
    match work {
        Work::Scan => time_range(4 * ENTRIES, |range| {
            for _ in range.step_by(ENTRIES as usize) {
                assert_eq!(runtime.block_on(scan()), ENTRIES + 4 * ENTRIES * (ENTRIES - 1));
            }
        }),
        Work::Get(in_flight) => time_range(if in_flight == 1 { 1 << 10 } else { 1 << 12 }, |range: Range<u64>| {
            let call = async |number| assert_eq!(get(key(number)).await, 8 * (number % ENTRIES));
            runtime.block_on(futures::stream::iter(range).map(call).buffer_unordered(in_flight).count());
        }),
    }
}

fn connect(runtime: &Runtime, address: &str) -> Client<Kv> {
    let path = format!("\0{address}");
    let builder = match address.parse() {
        Ok(address) => Reconnect::new(move || async move { network::Options::new().connect_tcp(address).await }),
        Err(_) => Reconnect::new(move || process::connect(path.clone())),
    };
    let (client, task) = builder.build();
    runtime.spawn(task);
    client
}

/// `transport` is `unix` or `tcp`.
pub(super) fn ours(transport: &str, work: Work) -> f64 {
    with_listener("udi-kv", transport, |address| {
        let runtime = runtime();
        let client = connect(&runtime, address);
        let scan = async || {
            let mut entries = client.scan("").await.unwrap();
            let mut sum = 0;
            while let Some(weight) = entries.read(|entry| weigh(entry.key, entry.value)).await.unwrap() {
                sum += weight;
            }
            sum
        };
        time(&runtime, work, scan, async |key| sum_bytes(&client.get(&key).await.unwrap().unwrap()))
    })
}

pub(super) fn serve(transport: &str) {
    let mut store = Store::new(|_| true);
    entries().for_each(|(key, value)| store.set(key, value));
    let region = Region::new(store);
    let served = if transport == "unix" {
        let name = format!("udi-bench-{}", std::process::id());
        let listener = process::listen::<KvServer>(format!("\0{name}")).unwrap();
        println!("{name}");
        runtime().block_on(Server::new(listener).serve(region))
    } else {
        let listener = network::Options::new().listen_tcp::<KvServer>((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
        println!("{}", listener.local_addr());
        runtime().block_on(Server::new(listener).serve(region))
    };
    served.unwrap();
}
