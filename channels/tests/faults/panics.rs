//! A user's closure, waker or destructor that misbehaves harms nobody else.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Wake, Waker};
use std::time::Instant;

use udi_channels::runtime::{sleep, sleep_until};
use udi_channels::{Buf, Config, End, Pool, Region, Workers, channel, metalanguage};

use crate::services::{Journal, JournalHandler, Recorder, fill, sleepy};
use crate::{SHORT, eventually, poll_once, poll_with, start_waiting, watched};

#[metalanguage]
pub trait Upload {
    fn store(buf: Buf, trailer: &[u8]);
    fn commit(buf: Buf, trailer: &[u8]) -> ();
}

fn broken_fill(_: &mut [u8]) {
    panic!("the closure broke");
}

/// Checks that the buffer of a `call` that panics goes back to its pool while the channel lives on.
fn assert_buffer_returns(call: impl FnOnce(&End<Upload>, Buf)) {
    let (client, mut server) = channel::<Upload>();
    let pool = Pool::new(1, 8).unwrap();
    let buf = pool.try_take(8).unwrap();
    assert!(catch_unwind(AssertUnwindSafe(|| call(&client, buf))).is_err());
    assert_eq!(pool.available(), 1);

    client.store(pool.try_take(3).unwrap(), b"whole").wait().unwrap();
    let is_whole =
        |call: UploadCall<'_>| matches!(call, UploadCall::Store { buf, trailer: b"whole" } if buf.len() == 3);
    assert!(server.recv(is_whole).wait().unwrap());
}

#[test]
fn a_panic_while_filling_a_one_way_call_returns_its_buffer() {
    watched(|| assert_buffer_returns(|client, buf| drop(client.store_with(buf, 8, broken_fill).wait())));
}

#[test]
fn a_panic_while_filling_a_request_returns_its_buffer() {
    watched(|| assert_buffer_returns(|client, buf| drop(client.commit_with(buf, 8, broken_fill).wait())));
}

/// A waker that panics.
#[derive(Default)]
struct Bomb {
    /// Not at first, since a future may wake itself to yield.
    is_armed: AtomicBool,
    has_gone_off: AtomicBool,
}

impl Wake for Bomb {
    fn wake(self: Arc<Self>) {
        if self.is_armed.load(SeqCst) {
            self.has_gone_off.store(true, SeqCst);
            panic!("the waker broke");
        }
    }
}

impl Bomb {
    /// Leaves `future` waiting with a waker that panics.
    fn plant(future: &mut (impl Future + Unpin)) -> Arc<Self> {
        let bomb = Arc::<Self>::default();
        start_waiting(future, &bomb.clone().into());
        bomb.is_armed.store(true, SeqCst);
        bomb
    }
}

#[test]
fn a_waker_that_panics_at_an_answer_does_not_kill_the_server() {
    watched(|| {
        let (careless, first) = sleepy::<Journal>(Config::new());
        let (bystander, second) = channel::<Journal>();
        let mut call = careless.ask(1, &[]);
        let bomb = Bomb::plant(&mut call);
        Region::new(Recorder::default()).serve(first).serve(second).spawn();
        eventually(|| bomb.has_gone_off.load(SeqCst));
        assert_eq!(bystander.ask(2, &[]).wait().unwrap(), 2);
        assert_eq!(call.wait().unwrap(), 1);
    });
}

#[test]
fn a_waker_that_panics_at_free_room_does_not_kill_the_server() {
    watched(|| {
        let (careless, first) = sleepy::<Journal>(Config::new().capacity(256));
        let (bystander, second) = channel::<Journal>();
        fill(&careless);
        let mut sending = careless.note(1, &[]);
        let bomb = Bomb::plant(&mut sending);
        Region::new(Recorder::default()).serve(first).serve(second).spawn();
        eventually(|| bomb.has_gone_off.load(SeqCst));
        assert_eq!(bystander.ask(2, &[]).wait().unwrap(), 2);
        sending.wait().unwrap();
    });
}

#[test]
fn a_waker_that_panics_at_a_timer_loses_no_other_timer() {
    watched(|| {
        // With one deadline, they are all woken in one go. It is far enough off to set them up first.
        let deadline = Instant::now() + 25 * SHORT;
        let mut careless = sleep_until(deadline);
        let bomb = Arc::new(Bomb::default());
        let is_waiting = poll_with(&mut careless, &bomb.clone().into()).is_pending();
        bomb.is_armed.store(true, SeqCst);
        // Under this executor the background thread serves them, as it does the first.
        futures::executor::block_on(futures::future::join_all((0..10).map(|_| sleep_until(deadline))));
        futures::executor::block_on(sleep(SHORT));
        assert_eq!(bomb.has_gone_off.load(SeqCst), is_waiting);
    });
}

/// A waker that owns a buffer, as the waker of a task that holds one does.
struct Owner {
    _buf: Buf,
}

impl Wake for Owner {
    fn wake(self: Arc<Self>) {}
}

#[test]
fn a_pool_can_drop_a_waker_that_owns_one_of_its_buffers() {
    enum Cause {
        AnotherWaker,
        Cancellation,
        FreeBuffer,
    }
    watched(|| {
        for cause in [Cause::AnotherWaker, Cause::Cancellation, Cause::FreeBuffer] {
            let pool = Pool::new(2, 8).unwrap();
            let other = pool.try_take(8).unwrap();
            let waker = Waker::from(Arc::new(Owner { _buf: pool.try_take(8).unwrap() }));
            let mut take = pool.take(8);
            start_waiting(&mut take, &waker);
            // Now the pool has the only handle on it.
            drop(waker);
            match cause {
                Cause::AnotherWaker => drop(poll_once(&mut take)),
                Cause::Cancellation => {}
                Cause::FreeBuffer => {
                    drop(other);
                    assert_eq!(pool.available(), 2);
                    continue;
                }
            }
            drop(take);
            assert_eq!(pool.available(), 1);
        }
    });
}

/// A driver whose destructor panics.
struct Brittle(Arc<AtomicBool>);

impl JournalHandler for Brittle {
    fn note(&mut self, _number: u32, _padding: &[u8]) {}

    fn ask(&mut self, number: u32, _padding: &[u8]) -> u32 {
        number
    }
}

impl Drop for Brittle {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
        panic!("the destructor broke");
    }
}

#[test]
fn a_driver_that_panics_as_it_is_dropped_ends_only_its_own_region() {
    watched(|| {
        let workers = Workers::new(1).unwrap();
        let (doomed, first) = channel::<Journal>();
        let (bystander, second) = channel::<Journal>();
        let is_dropped = Arc::new(AtomicBool::new(false));
        // With no `Join` to take the driver, the worker drops it.
        drop(Region::new(Brittle(is_dropped.clone())).serve(first).spawn_on(&workers));
        Region::new(Recorder::default()).serve(second).spawn_on(&workers);
        drop(doomed);
        eventually(|| is_dropped.load(SeqCst));
        assert_eq!(bystander.ask(1, &[]).wait().unwrap(), 1);
        drop(workers);
        assert!(bystander.channel().is_closed());
    });
}

#[test]
fn dropping_workers_survives_a_driver_that_panics_as_it_is_dropped() {
    watched(|| {
        let workers = Workers::new(1).unwrap();
        let (client, server) = channel::<Journal>();
        let is_dropped = Arc::new(AtomicBool::new(false));
        Region::new(Brittle(is_dropped.clone())).serve(server).spawn_on(&workers);
        client.ask(1, &[]).wait().unwrap();
        drop(workers);
        assert!(is_dropped.load(SeqCst));
    });
}
