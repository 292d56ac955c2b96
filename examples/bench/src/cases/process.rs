//! This library between two processes.

use udi_channels::process::Options;
use udi_channels::runtime::block_on;
use udi_channels::{Config, Pool, Wait};

use super::{round_trip, stream, tasks};
use crate::harness::{child, time_each};
use crate::protocol::{self, BLOCK, Bench, BenchSender, BenchServer};

const WAITS: [Wait; 3] = [Wait::Adaptive, Wait::Sleep, Wait::Poll];

fn options(is_trusted: bool, wait: Wait) -> Options {
    Options::new().config(Config::new().wait(wait)).distrust(move |_| !is_trusted)
}

fn with_server(is_trusted: bool, wait: Wait, on_tokio: bool, run: impl FnOnce(&BenchSender) -> f64) -> f64 {
    let command = child("udi", &format!("{is_trusted} {on_tokio} {wait:?}"));
    let (client, _child) = block_on(options(is_trusted, wait).spawn::<Bench>(command)).unwrap();
    // A process pays once, for some milliseconds, to register for `membarrier`. That is set-up.
    round_trip::call_each(&client, 1024);
    run(&client)
}

pub(super) fn serve(settings: &str) {
    let [is_trusted, on_tokio, wait] = settings.split(' ').collect::<Vec<_>>()[..] else { panic!("bad settings") };
    let wait = WAITS.into_iter().find(|known| format!("{known:?}") == wait).unwrap();
    let end = block_on(options(is_trusted == "true", wait).parent::<BenchServer>()).unwrap();
    if on_tokio == "true" {
        tasks::runtime().block_on(protocol::region(end, wait)).unwrap();
    } else {
        protocol::serve(end, wait);
    }
}

pub(super) fn stream_64(is_trusted: bool) -> f64 {
    with_server(is_trusted, Wait::Adaptive, false, stream::send_words)
}

pub(super) fn stream_4k(is_trusted: bool) -> f64 {
    with_server(is_trusted, Wait::Adaptive, false, |client| stream::send_blocks(client, |_| BLOCK))
}

pub(super) fn round_trip(is_trusted: bool, wait: Wait) -> f64 {
    with_server(is_trusted, wait, false, |client| {
        round_trip::call_each(client, if wait == Wait::Sleep { 1 << 11 } else { 1 << 15 })
    })
}

pub(super) fn tasks(is_trusted: bool) -> f64 {
    with_server(is_trusted, Wait::Adaptive, true, |client| tasks::drive_ours(&tasks::runtime(), 1 << 16, 64, client))
}

pub(super) fn buffer(is_trusted: bool, len: usize) -> f64 {
    let pool = Pool::builder(2, len).shared().build().unwrap();
    let calls = if is_trusted || len <= BLOCK { 1 << 14 } else { 32 };
    with_server(is_trusted, Wait::Adaptive, false, |client| {
        time_each(calls, |_| assert_eq!(client.bounce(pool.try_take(len).unwrap()).wait().unwrap().len(), len))
    })
}
