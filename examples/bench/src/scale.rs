//! Memory for each channel, region and request, and how it and time grow with their number.

use std::time::Instant;

use udi_channels::{Config, Region, Wait, Workers, channel_with, runtime};

use crate::harness::{both, quartiles};
use crate::heap;
use crate::protocol::{self, Bench, Server, check, words};

/// The smallest rings that take the calls, so that what is measured is not just rings.
const SMALL: Config = Config::new().capacity(256).wait(Wait::Sleep);

/// Gives the nanoseconds that `work` takes, and the heap bytes that it leaves in use.
fn cost<K>(work: impl FnOnce() -> K) -> [f64; 2] {
    let (before, start) = (heap::in_use(), Instant::now());
    let _kept = work();
    [start.elapsed().as_nanos() as f64, (heap::in_use() - before) as f64]
}

/// Makes channels to one region, and calls once on each.
fn channels(count: usize, config: Config) -> [f64; 2] {
    let region = Region::new(Server::default()).keep_alive();
    let local = region.local().clone();
    let open = |_| {
        let (client, server) = channel_with::<Bench>(config).unwrap();
        local.serve(server);
        client
    };
    let work = || {
        let clients: Vec<_> = (0..count).map(open).collect();
        let calls: Vec<_> = clients.iter().map(|client| client.echo(words(0))).collect();
        calls.into_iter().for_each(|mut call| check(0, &call.wait().unwrap()));
        clients
    };
    both(|| (cost(work), local.stop()).0, || runtime::block_on(region).unwrap()).0
}

/// Starts idle regions on a pool.
fn regions(count: usize) -> [f64; 2] {
    let workers = Workers::new(1).unwrap();
    cost(|| (0..count).map(|_| Region::new(Server::default()).keep_alive().spawn_on(&workers)).collect::<Vec<_>>())
}

/// Has all the requests in flight at once, and then collects them, the last one first.
fn requests(count: usize) -> [f64; 2] {
    let (client, server) = channel_with::<Bench>(Config::new().capacity(1 << 23).max_in_flight(count)).unwrap();
    let work = move || {
        cost(|| {
            let mut calls: Vec<_> = (0..count as u64).map(|number| client.echo(words(number))).collect();
            calls.iter_mut().enumerate().rev().for_each(|(number, call)| check(number as u64, &call.wait().unwrap()));
            calls
        })
    };
    both(work, || protocol::serve(server, Wait::Adaptive)).0
}

pub(crate) fn report() {
    heap::start_counting();
    type Row = (&'static str, usize, fn(usize) -> [f64; 2]);
    let rows: [Row; 4] = [
        ("channels, default rings", 1000, |count| channels(count, Config::new())),
        ("channels, 256-byte rings", 1000, |count| channels(count, SMALL)),
        ("regions", 1000, regions),
        ("requests in flight", 5000, requests),
    ];
    println!("{:<26} {:>7} {:>9} {:>11}", "what", "count", "ns each", "bytes each");
    for (name, count, run) in rows {
        let rounds: Vec<_> = (0..9).map(|_| [run(count), run(10 * count)]).collect();
        for (index, count) in [count, 10 * count].into_iter().enumerate() {
            let [time, bytes] =
                [0, 1].map(|part| quartiles(rounds.iter().map(|round| round[index][part]))[1] / count as f64);
            println!("{name:<26} {count:>7} {time:>9.0} {bytes:>11.0}");
        }
    }
}
