//! Async handlers: their limit, and aborts.

use std::future::{pending, poll_fn};
use std::task::{Poll, Waker};

use udi_channels::runtime::block_on;
use udi_channels::{Config, Error, Local, Region, async_trait, channel, channel_with, metalanguage};

use crate::{model, spawn};

#[metalanguage]
pub trait Jobs {
    /// Ends once the next job has started, unless it is the last.
    fn job(is_last: bool);
    #[op(abortable)]
    fn stall() -> ();
}

#[derive(Default)]
struct Worker {
    started: usize,
    running: usize,
    most_running: usize,
    waiting: Option<Waker>,
}

#[async_trait]
impl AsyncJobsHandler for Worker {
    async fn job(this: Local<Self>, is_last: bool) {
        let number = this.with(|worker| {
            worker.started += 1;
            worker.running += 1;
            worker.most_running = worker.most_running.max(worker.running);
            if let Some(earlier) = worker.waiting.take() {
                earlier.wake();
            }
            worker.started
        });
        let has_successor = |worker: &mut Worker, waker: &Waker| {
            if worker.started > number {
                return Poll::Ready(());
            }
            worker.waiting = Some(waker.clone());
            Poll::Pending
        };
        if is_last {
            this.stop();
        } else {
            poll_fn(|cx| this.with(|worker| has_successor(worker, cx.waker()))).await;
        }
        this.with(|worker| worker.running -= 1);
    }

    async fn stall(_this: Local<Self>) {
        pending().await
    }
}

#[test]
fn calls_beyond_the_limit_of_handlers_wait_for_one_to_end() {
    model(2, || {
        // That allows two handlers.
        let (client, server) = channel_with::<Jobs>(Config::new().max_in_flight(1)).unwrap();
        let thread = spawn(move || {
            for is_last in [false, false, true] {
                client.job(is_last).try_send().unwrap();
            }
            client
        });
        let worker = block_on(Region::new(Worker::default()).serve(server)).unwrap();
        assert_eq!((worker.started, worker.most_running), (3, 2));
        thread.join().unwrap();
    });
}

#[test]
fn an_abort_against_the_start_of_its_handler() {
    model(2, || {
        let (client, server) = channel::<Jobs>();
        let region = Region::new(Worker::default()).serve(server).spawn();
        let mut call = client.stall();
        call.abort();
        assert!(matches!(call.wait(), Err(Error::Aborted)));
        region.local().stop();
        region.wait().unwrap();
    });
}
