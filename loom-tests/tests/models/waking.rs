//! Sleeping against whatever should end the sleep. A lost wake-up shows as a deadlock.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use loom::sync::atomic::AtomicU8;
use udi_channels::Pool;
use udi_channels::model_parts::{Idle, Returns, ring};
use udi_channels::runtime::block_on;

use crate::{model, spawn};

fn sleep_against_publish(polling: bool) {
    let (mut writer, mut reader) = ring(256, 0);
    if polling {
        reader.start_polling();
    }
    let thread = spawn(move || assert!(writer.push(64, 7)));
    let frame = block_on(poll_fn(|cx| {
        reader.arm(cx.waker());
        reader.pop().map_or(Poll::Pending, Poll::Ready)
    }));
    assert_eq!(frame, [7; 56]);
    thread.join().unwrap();
}

#[test]
fn sleep_against_publish_with_fences() {
    model(4, || sleep_against_publish(false));
}

#[test]
fn sleep_against_publish_after_polling() {
    model(4, || sleep_against_publish(true));
}

#[test]
fn sleep_against_release() {
    model(4, || {
        let (mut writer, mut reader) = ring(256, 0);
        assert!(writer.push(128, 1) && writer.push(128, 2));
        let thread = spawn(move || assert_eq!(reader.pop().unwrap()[0], 1));
        block_on(poll_fn(|cx| {
            writer.arm(cx.waker());
            if writer.push(128, 3) { Poll::Ready(()) } else { Poll::Pending }
        }));
        thread.join().unwrap();
    });
}

#[test]
fn pool_sleeps_against_return() {
    model(4, || {
        let pool = Pool::new(1, 8).unwrap();
        let buf = pool.try_take(8).unwrap();
        let thread = spawn(move || drop(buf));
        assert_eq!(pool.take(4).wait().unwrap().len(), 4);
        thread.join().unwrap();
    });
}

#[test]
fn lender_sleeps_against_returned_lease() {
    model(4, || {
        let (returns, contents) = (Arc::new(Returns::new()), Arc::new(AtomicU8::new(0)));
        let (borrower, written) = (returns.clone(), contents.clone());
        let thread = spawn(move || {
            written.store(1, Relaxed);
            borrower.give(5);
        });
        let mut back = None;
        let lease = block_on(poll_fn(|cx| {
            returns.collect(cx.waker(), |lease| back = Some(lease));
            back.map_or(Poll::Pending, Poll::Ready)
        }));
        assert_eq!((lease, contents.load(Relaxed)), (5, 1));
        thread.join().unwrap();
    });
}

#[test]
fn worker_sleeps_against_new_work() {
    model(4, || {
        let idle = Arc::new(Idle::new(1));
        let jobs = Arc::new(AtomicU8::new(0));
        let worker = spawn({
            let idle = idle.clone();
            let jobs = jobs.clone();
            move || idle.sleep(0, || jobs.load(Relaxed) > 0)
        });
        jobs.store(1, Relaxed);
        idle.wake_one();
        worker.join().unwrap();
    });
}
