//! Every case, and the peers that it is held against.

mod iceoryx;
mod kv;
mod ordinary;
mod process;
mod round_trip;
mod socket;
mod stream;
mod tarpc;
mod tasks;
mod tcp;
mod tonic;

use udi_channels::Wait::{Adaptive, Poll, Sleep};

use self::kv::Work::{Feed, Get, Scan};
use crate::harness::Contender::{Pinned, Unpinned};
use crate::harness::{self, Pair};

pub(crate) fn all() -> Vec<Pair> {
    ordinary_programs().into_iter().chain(pinned()).collect()
}

fn ordinary_programs() -> Vec<Pair> {
    use ordinary::Place::{Task, Thread};
    use ordinary::{
        crossbeam_threads, ours_hops, ours_open, ours_tasks, ours_threads, tokio_hops, tokio_open, tokio_tasks,
    };

    let pair = |case, peer, ours, theirs| Pair { case, peer, ours: Unpinned(ours), theirs: Unpinned(theirs) };
    vec![
        pair("tasks-64", "tokio", || ours_tasks(64, 1, Task), || tokio_tasks(64, 1, Task)),
        pair("tasks-1000", "tokio", || ours_tasks(1000, 1, Task), || tokio_tasks(1000, 1, Task)),
        pair("tasks-thread", "tokio", || ours_tasks(64, 1, Thread), || tokio_tasks(64, 1, Task)),
        pair("tasks-thread", "tokio-thread", || ours_tasks(64, 1, Thread), || tokio_tasks(64, 1, Thread)),
        pair("regions-200", "tokio", || ours_tasks(64, 200, Task), || tokio_tasks(64, 200, Task)),
        pair("hops-1", "tokio", || ours_hops(1), || tokio_hops(1)),
        pair("hops-64", "tokio", || ours_hops(64), || tokio_hops(64)),
        pair("open", "tokio", ours_open, tokio_open),
        pair("threads-8", "crossbeam", || ours_threads(8), || crossbeam_threads(8)),
    ]
}

fn pinned() -> Vec<Pair> {
    let pair = |case, peer, ours, theirs| Pair { case, peer, ours: Pinned(ours), theirs: Pinned(theirs) };
    vec![
        pair("stream-64", "rtrb", stream::ours_64, stream::rtrb_64),
        pair("stream-64", "crossbeam", stream::ours_64, stream::crossbeam_64),
        pair("stream-64", "crossfire", stream::ours_64, stream::crossfire_64),
        pair("items-64", "own-stream-64", stream::ours_items, stream::ours_64),
        pair("items-async-64", "own-stream-64", stream::ours_items_async, stream::ours_64),
        pair("batch-64", "rtrb-chunks", stream::ours_batched, stream::rtrb_chunks),
        pair("stream-4k", "rtrb", stream::ours_4k, stream::rtrb_4k),
        pair("stream-4k", "rtrb-chunks", stream::ours_4k, || stream::rtrb_bytes(stream::BLOCKS, |_| 4096)),
        pair("stream-mixed", "rtrb-chunks", stream::ours_mixed, || stream::rtrb_bytes(stream::BLOCKS, stream::mixed)),
        pair("stream-mixed", "crossbeam", stream::ours_mixed, stream::crossbeam_mixed),
        pair("rtt-poll", "floor", || round_trip::ours(Poll, 1), round_trip::floor),
        pair("channels-100", "own-1", || round_trip::ours(Adaptive, 100), || round_trip::ours(Adaptive, 1)),
        pair("channels-10000", "own-1", || round_trip::ours(Adaptive, 10_000), || round_trip::ours(Adaptive, 1)),
        pair("direct", "dyn-call", round_trip::direct, round_trip::dyn_call),
        pair("async-1", "tokio", || tasks::ours(1), || tasks::tokio(1)),
        pair("async-64", "tokio", || tasks::ours(64), || tasks::tokio(64)),
        pair("async-64", "crossfire", || tasks::ours(64), || tasks::crossfire(64)),
        pair("ipc-stream-64", "iceoryx2", || process::stream_64(true), iceoryx::stream_64),
        pair("ipc-stream-4k", "iceoryx2", || process::stream_4k(true), iceoryx::stream_4k),
        pair("ipc-rtt-poll", "iceoryx2", || process::round_trip(true, Poll), iceoryx::round_trip),
        pair("ipc-rtt", "unix-socket", || process::round_trip(true, Adaptive), socket::unix),
        pair("ipc-rtt-sleep", "unix-socket", || process::round_trip(true, Sleep), socket::unix),
        pair("ipc-async-64", "tarpc", || process::tasks(true), tarpc::unix),
        pair("ipc-buf-1m", "own-4k", || process::buffer(true, 1 << 20), || process::buffer(true, 4096)),
        pair("untrusted-stream-64", "own-trusted", || process::stream_64(false), || process::stream_64(true)),
        pair("untrusted-stream-4k", "own-trusted", || process::stream_4k(false), || process::stream_4k(true)),
        pair(
            "untrusted-rtt-poll",
            "own-trusted",
            || process::round_trip(false, Poll),
            || process::round_trip(true, Poll),
        ),
        pair(
            "untrusted-rtt-sleep",
            "own-trusted",
            || process::round_trip(false, Sleep),
            || process::round_trip(true, Sleep),
        ),
        pair("untrusted-async-64", "own-trusted", || process::tasks(false), || process::tasks(true)),
        pair("untrusted-buf-4k", "own-trusted", || process::buffer(false, 4096), || process::buffer(true, 4096)),
        pair("untrusted-buf-1m", "own-trusted", || process::buffer(false, 1 << 20), || process::buffer(true, 1 << 20)),
        pair("tcp-async-64", "tarpc", || tcp::calls(64), tarpc::tcp),
        pair("tcp-rtt", "tcp-socket", || tcp::calls(1), socket::tcp),
        pair("kv-scan-unix", "tonic", || kv::ours("unix", Scan), || tonic::run("unix", Scan)),
        pair("kv-scan-unix", "tonic-iter", || kv::ours("unix", Scan), || tonic::run("unix iter", Scan)),
        pair("kv-scan-tcp", "tonic", || kv::ours("tcp", Scan), || tonic::run("tcp", Scan)),
        pair("kv-scan-tcp", "tonic-iter", || kv::ours("tcp", Scan), || tonic::run("tcp iter", Scan)),
        pair("feed-unix", "tonic", || kv::ours("unix", Feed), || tonic::run("unix", Feed)),
        pair("feed-unix", "tonic-iter", || kv::ours("unix", Feed), || tonic::run("unix iter", Feed)),
        pair("feed-tcp", "tonic", || kv::ours("tcp", Feed), || tonic::run("tcp", Feed)),
        pair("feed-tcp", "tonic-iter", || kv::ours("tcp", Feed), || tonic::run("tcp iter", Feed)),
        pair("kv-get-1-unix", "tonic", || kv::ours("unix", Get(1)), || tonic::run("unix", Get(1))),
        pair("kv-get-1-tcp", "tonic", || kv::ours("tcp", Get(1)), || tonic::run("tcp", Get(1))),
        pair("kv-get-64-unix", "tonic", || kv::ours("unix", Get(64)), || tonic::run("unix", Get(64))),
        pair("kv-get-64-tcp", "tonic", || kv::ours("tcp", Get(64)), || tonic::run("tcp", Get(64))),
    ]
}

/// In a child process, runs its server and gives true.
pub(crate) fn serve_if_child() -> bool {
    let Some((role, place)) = harness::role() else { return false };
    match &*role {
        "udi" => process::serve(&place),
        "udi-tcp" => tcp::serve(&place),
        "udi-kv" => kv::serve(&place),
        "udi-feed" => kv::serve_feed(&place),
        "tonic" => tonic::serve(&place),
        "socket" => socket::serve(&place),
        "tarpc" => tarpc::serve(&place),
        _ => iceoryx::serve(&role, &place),
    }
    true
}
