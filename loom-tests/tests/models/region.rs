//! A region's scheduling.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};

use loom::sync::atomic::AtomicBool;
use udi_channels::runtime::block_on;
use udi_channels::{Region, channel, metalanguage};

use crate::{model, spawn};

#[metalanguage]
pub trait Log {
    fn note(number: u8);
    fn count() -> usize;
}

#[derive(Default)]
struct Notes(Vec<u8>);

impl LogHandler for Notes {
    fn note(&mut self, number: u8) {
        self.0.push(number);
    }

    fn count(&mut self) -> usize {
        self.0.len()
    }
}

#[test]
fn calls_against_going_idle() {
    model(2, || {
        let (client, server) = channel::<Log>();
        let thread = spawn(move || {
            client.note(1).wait().unwrap();
            assert_eq!(client.count().wait().unwrap(), 1);
        });
        assert_eq!(block_on(Region::new(Notes::default()).serve(server)).unwrap().0, [1]);
        thread.join().unwrap();
    });
}

#[test]
fn command_against_going_idle() {
    model(3, || {
        let region = Region::new(()).keep_alive();
        let local = region.local().clone();
        let thread = spawn(move || local.stop());
        block_on(region).unwrap();
        thread.join().unwrap();
    });
}

#[test]
fn a_wake_during_a_task_is_kept() {
    model(3, || {
        let (region, flags) = (Region::new(()), Arc::new([AtomicBool::new(false), AtomicBool::new(false)]));
        let mut thread = None;
        region.local().spawn(poll_fn(move |cx| {
            let (waker, theirs) = (cx.waker().clone(), flags.clone());
            thread.get_or_insert_with(|| {
                spawn(move || theirs.iter().for_each(|flag| (flag.store(true, Relaxed), waker.wake_by_ref()).1))
            });
            if flags.iter().all(|flag| flag.load(Relaxed)) { Poll::Ready(()) } else { Poll::Pending }
        }));
        block_on(region).unwrap();
    });
}

#[test]
fn a_direct_call_against_the_region_moving_thread() {
    model(2, || {
        let (client, server) = channel::<Log>();
        let mut region = Box::pin(Region::new(Notes::default()).serve(server));
        assert!(region.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
        let local = region.local().clone();
        let thread = spawn(move || block_on(region).unwrap().0);
        // A call inside a `with` must queue, and the next may not overtake it.
        local.with(|_| client.note(1).wait().unwrap());
        client.note(2).wait().unwrap();
        drop(client);
        assert_eq!(thread.join().unwrap(), [1, 2]);
    });
}
