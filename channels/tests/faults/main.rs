//! What an end promises when things go badly: a full channel, a busy region, a future that is left
//! lying, or a user's code that blocks or panics.
//!
//! The tests count rather than time where they can, so that a loaded machine does not fail them.

#![allow(missing_docs)]

mod deadlocks;
mod direct;
mod fairness;
mod lifecycle;
mod locks;
mod memory;
mod order;
mod panics;
mod reading;
mod services;
#[cfg(udi_linux)]
mod shared_memory;
mod waiting;
mod yielding;

use std::panic::resume_unwind;
use std::pin::Pin;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::{Duration, Instant};

/// Longer than anything should take, so that a hang fails its test.
const LONG: Duration = Duration::from_secs(30);
const SHORT: Duration = Duration::from_millis(20);

/// Runs a test on a thread of its own, and fails it if it hangs. A thread that hangs is left behind.
#[track_caller]
fn watched(test: impl FnOnce() + Send + 'static) {
    let (running, has_ended) = mpsc::channel::<()>();
    let name = thread::current().name().unwrap_or("test").to_owned();
    let body = move || {
        // It is dropped whether the test returns or panics.
        let _running = running;
        test();
    };
    let thread = thread::Builder::new().name(name).spawn(body).unwrap();
    assert_eq!(has_ended.recv_timeout(LONG), Err(RecvTimeoutError::Disconnected), "the test hangs");
    if let Err(panic) = thread.join() {
        resume_unwind(panic);
    }
}

fn poll_once<F: Future + Unpin>(future: &mut F) -> Poll<F::Output> {
    poll_with(future, Waker::noop())
}

fn poll_with<F: Future + Unpin>(future: &mut F, waker: &Waker) -> Poll<F::Output> {
    Pin::new(future).poll(&mut Context::from_waker(waker))
}

/// Polls a future until it waits in earnest. Its first polls may only yield.
#[track_caller]
fn start_waiting<F: Future + Unpin>(future: &mut F, waker: &Waker) {
    for _ in 0..4 {
        assert!(poll_with(future, waker).is_pending(), "it did not have to wait");
    }
}

#[track_caller]
fn eventually(mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        // Sooner than the watchdog, so that the failure names the condition's line.
        assert!(start.elapsed() < LONG / 2, "the condition never came true");
        thread::sleep(Duration::from_millis(1));
    }
}

fn on_one_tokio_thread<F: Future>(future: F) -> F::Output {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(future)
}
