//! Requests between two threads that each run a single-threaded tokio runtime.

use futures::{StreamExt, stream};
use tokio::runtime::Runtime;
use tokio::sync::{mpsc, oneshot};
use udi_channels::{Wait, channel};

use crate::harness::{both, time_range};
use crate::protocol::{self, Bench, BenchSender, Words, answer, check, words};

/// Requests that a peer's queue holds: about as many bytes as our ring.
const QUEUE: usize = 900;

pub(super) fn runtime() -> Runtime {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap()
}

/// Keeps `in_flight` calls going through `buffer_unordered`, the same way for every contender.
pub(super) fn drive<F: Future<Output = Words>>(
    runtime: &Runtime,
    calls: u64,
    in_flight: usize,
    call: impl Fn(Words) -> F,
) -> f64 {
    let call = |number| {
        let reply = call(words(number));
        async move { check(number, &reply.await) }
    };
    time_range(calls, |range| runtime.block_on(stream::iter(range).map(call).buffer_unordered(in_flight).collect()))
}

pub(super) fn drive_ours(runtime: &Runtime, calls: u64, in_flight: usize, client: &BenchSender) -> f64 {
    drive(runtime, calls, in_flight, |words| futures::FutureExt::map(client.echo(words), Result::unwrap))
}

pub(super) fn ours(in_flight: usize) -> f64 {
    let (client, server) = channel::<Bench>();
    both(
        move || drive_ours(&runtime(), 1 << 16, in_flight, &client),
        || runtime().block_on(protocol::region(server, Wait::Adaptive)).unwrap(),
    )
    .0
}

pub(super) fn tokio(in_flight: usize) -> f64 {
    let (tx, mut rx) = mpsc::channel::<(Words, oneshot::Sender<Words>)>(QUEUE);
    let client = move || {
        let tx = &tx;
        drive(&runtime(), if in_flight == 1 { 1 << 11 } else { 1 << 15 }, in_flight, |words| async move {
            let (reply, replied) = oneshot::channel();
            tx.send((words, reply)).await.unwrap();
            replied.await.unwrap()
        })
    };
    let server = async move {
        while let Some((words, reply)) = rx.recv().await {
            reply.send(answer(&words)).unwrap();
        }
    };
    both(client, || runtime().block_on(server)).0
}

pub(super) fn crossfire(in_flight: usize) -> f64 {
    let (tx, rx) = crossfire::mpsc::bounded_async::<(Words, crossfire::oneshot::TxOneshot<Words>)>(QUEUE);
    let client = move || {
        let tx = &tx;
        drive(&runtime(), 1 << 15, in_flight, |words| async move {
            let (reply, replied) = crossfire::oneshot::oneshot();
            assert!(tx.send((words, reply)).await.is_ok());
            replied.await.unwrap()
        })
    };
    let server = async move {
        while let Ok((words, reply)) = rx.recv().await {
            reply.send(answer(&words));
        }
    };
    both(client, || runtime().block_on(server)).0
}
