//! Sleeping against whatever should end the sleep. A lost wake-up shows as a deadlock.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use udi_channels::model_parts::{Returns, ring};
use udi_channels::runtime::block_on;
use udi_channels::{Config, Error, Pool, channel_with, metalanguage};

use crate::{model, spawn};

#[metalanguage]
pub trait Feed {
    fn item(bytes: [u8; 80]);
}

/// Rings that hold two items.
const TINY: Config = Config::new().capacity(256);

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
fn receiver_sleeps_against_close() {
    model(2, || {
        let (client, mut server) = channel_with::<Feed>(TINY).unwrap();
        let thread = spawn(move || client.item([1; 80]).wait().unwrap());
        assert_eq!(server.recv(|FeedCall::Item { bytes }| bytes[79]).wait().unwrap(), 1);
        assert!(matches!(server.recv(|_| ()).wait(), Err(Error::Closed)));
        thread.join().unwrap();
    });
}

#[test]
fn sender_sleeps_against_close() {
    model(2, || {
        let (client, server) = channel_with::<Feed>(TINY).unwrap();
        (0..2).for_each(|_| client.item([1; 80]).try_send().unwrap());
        let thread = spawn(move || drop(server));
        // The closed end throws calls away, so one that slips in before the close may find room.
        let refusal = std::iter::repeat_with(|| client.item([2; 80]).wait()).find_map(Result::err);
        assert!(matches!(refusal, Some(Error::Closed)));
        thread.join().unwrap();
    });
}

#[test]
fn spill_against_release() {
    model(2, || {
        let (client, mut server) = channel_with::<Feed>(TINY).unwrap();
        (0..2).for_each(|number| client.item([number; 80]).try_send().unwrap());
        let thread = spawn(move || client.item([2; 80]).post().unwrap());
        (0..3).for_each(|number| assert_eq!(server.recv(|FeedCall::Item { bytes }| bytes[0]).wait().unwrap(), number));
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
        let (returns, contents) = (Arc::new(Returns::new()), Arc::new(loom::sync::atomic::AtomicU8::new(0)));
        let (borrower, written) = (returns.clone(), contents.clone());
        let thread = spawn(move || {
            written.store(1, std::sync::atomic::Ordering::Relaxed);
            borrower.give(5);
        });
        let mut back = None;
        let lease = block_on(poll_fn(|cx| {
            returns.collect(cx.waker(), |lease| back = Some(lease));
            back.map_or(Poll::Pending, Poll::Ready)
        }));
        assert_eq!((lease, contents.load(std::sync::atomic::Ordering::Relaxed)), (5, 1));
        thread.join().unwrap();
    });
}
