//! The key-value example between two processes, from a `Server` to a client that reconnects.
//!
//! Each side is one tokio thread. A key has 8 bytes, and a value 64.

use std::net::Ipv4Addr;
use std::ops::Range;

use futures::StreamExt;
use tokio::runtime::Runtime;
use udi_channels::service::{Client, Reconnect, Server};
use udi_channels::{Local, OpsVector, Region, Serves, Streaming, async_trait, metalanguage, network, process};
use udi_examples::kv::{Entry, Kv, KvServer, Store};

use super::tasks::runtime;
use super::tcp::with_listener;
use crate::harness::time_range;
use crate::protocol::{fill, sum_bytes};

/// How many entries the store has, all of which a scan gives.
pub(super) const ENTRIES: u64 = 1 << 16;
pub(super) const FEED_KEY: &str = "00000000";

/// That of every key. With an empty one, most of the time would go to glibc's `memcmp` on a dangling pointer.
pub(super) const PREFIX: &str = "0";

#[derive(Clone, Copy)]
pub(super) enum Work {
    Scan,
    /// The same entries, made as they are sent. Most of a scan's time is the map's, whoever carries it.
    Feed,
    /// With this many in flight.
    Get(usize),
}

#[metalanguage]
trait Feed {
    fn feed() -> Streaming<Entry<'_>>;
}

struct Feeder;

#[async_trait]
impl AsyncFeedHandler for Feeder {
    async fn feed(this: Local<Self>) -> Streaming<Entry<'static>> {
        let (mut sender, entries) = Streaming::channel();
        this.spawn(async move {
            let mut value = [0; 64];
            for number in 0..ENTRIES {
                fill(&mut value, number);
                sender.send(Entry { key: FEED_KEY, value: &value }).await.unwrap();
            }
            sender.finish().unwrap();
        });
        entries
    }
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
        Work::Scan | Work::Feed => time_range(4 * ENTRIES, |range| {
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

fn connect<V: OpsVector>(runtime: &Runtime, address: &str) -> Client<V> {
    let path = format!("\0{address}");
    let builder = match address.parse() {
        Ok(address) => Reconnect::new(move || async move { network::Options::new().connect_tcp(address).await }),
        Err(_) => Reconnect::new(move || process::connect(path.clone())),
    };
    let (client, task) = builder.build();
    runtime.spawn(task);
    client
}

async fn weigh_all(mut entries: Streaming<Entry<'static>>) -> u64 {
    let mut sum = 0;
    while let Some(weight) = entries.read(|entry| weigh(entry.key, entry.value)).await.unwrap() {
        sum += weight;
    }
    sum
}

/// `transport` is `unix` or `tcp`.
pub(super) fn ours(transport: &str, work: Work) -> f64 {
    with_listener(if let Work::Feed = work { "udi-feed" } else { "udi-kv" }, transport, |address| {
        let runtime = runtime();
        if let Work::Feed = work {
            let client = connect::<Feed>(&runtime, address);
            return time(&runtime, work, async || weigh_all(client.feed().await.unwrap()).await, async |_| 0);
        }
        let client = connect::<Kv>(&runtime, address);
        let scan = async || weigh_all(client.scan(PREFIX).await.unwrap()).await;
        time(&runtime, work, scan, async |key| sum_bytes(&client.get(&key).await.unwrap().unwrap()))
    })
}

fn listen<V: Serves<D, (), M>, D: Send + 'static, M: 'static>(transport: &str, driver: D) {
    let region = Region::new(driver);
    let served = if transport == "unix" {
        let name = format!("udi-bench-{}", std::process::id());
        let listener = process::listen::<V>(format!("\0{name}")).unwrap();
        println!("{name}");
        runtime().block_on(Server::new(listener).serve(region))
    } else {
        let listener = network::Options::new().listen_tcp::<V>((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
        println!("{}", listener.local_addr());
        runtime().block_on(Server::new(listener).serve(region))
    };
    served.unwrap();
}

pub(super) fn serve(transport: &str) {
    let mut store = Store::new(|_| true);
    entries().for_each(|(key, value)| store.set(key, value));
    listen::<KvServer, _, _>(transport, store);
}

pub(super) fn serve_feed(transport: &str) {
    listen::<FeedServer, _, _>(transport, Feeder);
}
