//! Ordinary programs: nothing pinned, default settings, and more tasks or threads than processors.
//!
//! The peer is tokio's bounded mpsc with a oneshot for each answer, on the same kind of runtime.

use std::sync::Barrier;

use tokio::runtime::{Builder, Runtime};
use tokio::sync::{mpsc, oneshot};
use udi_channels::{Local, Region, async_trait, channel, metalanguage};

use crate::harness::{Cost, cost_of};
use crate::protocol::{Bench, BenchSender, Server, Words, answer, check, words};

/// Requests that a peer's queue holds: as many as ours may have in flight.
const QUEUE: usize = 256;
const CALLS: u64 = 128_000;
const HOPS: usize = 4;
const OPENINGS: u64 = 8_000;

type Request = (Words, oneshot::Sender<Words>);

/// Where a server runs.
#[derive(Clone, Copy)]
pub(super) enum Place {
    Task,
    Thread,
}

/// A handle that tasks clone to call one server.
trait Client: Clone + Send + Sync + 'static {
    fn call(&self, words: Words) -> impl Future<Output = Words> + Send;
}

impl Client for BenchSender {
    async fn call(&self, words: Words) -> Words {
        self.echo(words).await.unwrap()
    }
}

impl Client for HopSender {
    async fn call(&self, words: Words) -> Words {
        self.pass(words).await.unwrap()
    }
}

impl Client for mpsc::Sender<Request> {
    async fn call(&self, words: Words) -> Words {
        let (reply, replied) = oneshot::channel();
        self.send((words, reply)).await.unwrap();
        replied.await.unwrap()
    }
}

fn two_workers() -> Runtime {
    Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap()
}

/// Shares `calls` among `tasks` tasks, each of which calls the `servers` in a scattered order.
fn call_from_tasks(runtime: &Runtime, tasks: u64, calls: u64, servers: &[impl Client]) -> Cost {
    let run = |calls: u64| {
        let each = calls / tasks;
        let start = |task: u64| {
            let servers = servers.to_vec();
            runtime.spawn(async move {
                for number in task * each..(task + 1) * each {
                    let scattered = number.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
                    let server = &servers[scattered as usize % servers.len()];
                    check(number, &server.call(words(number)).await);
                }
            })
        };
        let tasks: Vec<_> = (0..tasks).map(start).collect();
        runtime.block_on(futures::future::try_join_all(tasks)).unwrap();
    };
    run(calls / 4);
    cost_of(calls, || run(calls))
}

pub(super) fn ours_tasks(tasks: u64, regions: usize, place: Place) -> Cost {
    let runtime = two_workers();
    let start = |_| {
        let (client, server) = channel::<Bench>();
        let region = Region::new(Server::default()).serve(server);
        match place {
            Place::Task => drop(runtime.spawn(region)),
            Place::Thread => drop(region.spawn()),
        }
        client.sender()
    };
    call_from_tasks(&runtime, tasks, CALLS, &Vec::from_iter((0..regions).map(start)))
}

async fn serve(mut requests: mpsc::Receiver<Request>) {
    while let Some((words, reply)) = requests.recv().await {
        reply.send(answer(&words)).unwrap();
    }
}

fn serve_blocking(mut requests: mpsc::Receiver<Request>) {
    while let Some((words, reply)) = requests.blocking_recv() {
        reply.send(answer(&words)).unwrap();
    }
}

pub(super) fn tokio_tasks(tasks: u64, servers: usize, place: Place) -> Cost {
    let runtime = two_workers();
    let start = |_| {
        let (client, requests) = mpsc::channel(QUEUE);
        match place {
            Place::Task => drop(runtime.spawn(serve(requests))),
            Place::Thread => drop(std::thread::spawn(|| serve_blocking(requests))),
        }
        client
    };
    call_from_tasks(&runtime, tasks, CALLS, &Vec::from_iter((0..servers).map(start)))
}

#[metalanguage]
pub(crate) trait Hop {
    fn pass(words: [u64; 8]) -> [u64; 8];
}

/// Passes each request to the next stage. The last one answers it.
struct Stage(Option<HopSender>);

#[async_trait]
impl AsyncHopHandler for Stage {
    async fn pass(this: Local<Self>, words: Words) -> Words {
        match this.with(|stage| stage.0.clone()) {
            Some(next) => next.call(words).await,
            None => answer(&words),
        }
    }
}

pub(super) fn ours_hops(tasks: u64) -> Cost {
    let runtime = two_workers();
    let mut next = None;
    for _ in 0..HOPS {
        let (client, server) = channel::<Hop>();
        runtime.spawn(Region::new(Stage(next)).serve(server));
        next = Some(client.sender());
    }
    call_from_tasks(&runtime, tasks, CALLS / HOPS as u64, next.as_slice())
}

/// A stage that awaits the next needs a task for each request, or it would take one at a time.
async fn pass_on(mut requests: mpsc::Receiver<Request>, next: mpsc::Sender<Request>) {
    while let Some((words, reply)) = requests.recv().await {
        let next = next.clone();
        tokio::spawn(async move { reply.send(next.call(words).await).unwrap() });
    }
}

pub(super) fn tokio_hops(tasks: u64) -> Cost {
    let runtime = two_workers();
    let (mut next, requests) = mpsc::channel(QUEUE);
    runtime.spawn(serve(requests));
    for _ in 1..HOPS {
        let (client, requests) = mpsc::channel(QUEUE);
        runtime.spawn(pass_on(requests, next));
        next = client;
    }
    call_from_tasks(&runtime, tasks, CALLS / HOPS as u64, &[next])
}

/// Times `open`, which makes a channel and its server, calls once, and sees the server end.
fn openings(open: impl AsyncFn(u64)) -> Cost {
    let runtime = Builder::new_current_thread().enable_all().build().unwrap();
    let run = |count| {
        runtime.block_on(async {
            for number in 0..count {
                open(number).await;
            }
        });
    };
    run(OPENINGS / 4);
    cost_of(OPENINGS, || run(OPENINGS))
}

pub(super) fn ours_open() -> Cost {
    openings(async |number| {
        let (client, server) = channel::<Bench>();
        let region = tokio::spawn(Region::new(Server::default()).serve(server));
        check(number, &client.call(words(number)).await);
        drop(client);
        region.await.unwrap().unwrap();
    })
}

pub(super) fn tokio_open() -> Cost {
    openings(async |number| {
        let (client, requests) = mpsc::channel(QUEUE);
        let server = tokio::spawn(serve(requests));
        check(number, &client.call(words(number)).await);
        drop(client);
        server.await.unwrap();
    })
}

/// Shares the calls among `threads` threads. Each gets its way of calling from `connect`.
fn call_from_threads<C: FnMut(Words) -> Words>(threads: u64, connect: impl Fn() -> C + Sync) -> Cost {
    let each = CALLS / threads;
    let barrier = Barrier::new(threads as usize + 1);
    let work = || {
        let mut call = connect();
        for numbers in [0..each / 4, 0..each] {
            barrier.wait();
            numbers.for_each(|number| check(number, &call(words(number))));
            barrier.wait();
        }
    };
    let run = || {
        barrier.wait();
        barrier.wait();
    };
    std::thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(work);
        }
        run();
        cost_of(CALLS, run)
    })
}

pub(super) fn ours_threads(threads: u64) -> Cost {
    let (client, server) = channel::<Bench>();
    Region::new(Server::default()).serve(server).spawn();
    call_from_threads(threads, || |words| client.echo(words).wait().unwrap())
}

/// Each thread keeps one channel for its answers, which is cheaper than one for each call.
pub(super) fn crossbeam_threads(threads: u64) -> Cost {
    let (client, requests) = crossbeam_channel::bounded::<(Words, crossbeam_channel::Sender<Words>)>(QUEUE);
    std::thread::spawn(move || {
        for (words, reply) in requests {
            reply.send(answer(&words)).unwrap();
        }
    });
    let client = &client;
    call_from_threads(threads, || {
        let (reply, replies) = crossbeam_channel::bounded(1);
        move |words| {
            client.send((words, reply.clone())).unwrap();
            replies.recv().unwrap()
        }
    })
}
