//! Calls and takes that wait in line: who is woken, who is held up, and how to leave.

use std::cell::Cell;
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::{Arc, mpsc};
use std::task::{Wake, Waker};

use futures::executor::LocalPool;
use futures::task::LocalSpawnExt;
use futures::{StreamExt, stream};
use udi_channels::runtime::block_on;
use udi_channels::{Buf, Config, End, Error, Pool, Region, Sender, channel, metalanguage};

use crate::services::{Journal, JournalHandler, JournalServer, Recorder, drain, fill, handle, sleepy};
use crate::{SHORT, poll_with, start_waiting, watched};

/// Blocks 2,000 tasks in `send`, frees one slot, and checks that only a few of them are polled.
fn assert_few_are_polled(send: impl AsyncFn(Sender<Journal>, u32) + Copy + 'static) {
    let (client, mut server) = sleepy::<Journal>(Config::new().capacity(256));
    let earlier = fill(&client);
    let polls = Rc::new(Cell::new(0));
    let mut executor = LocalPool::new();
    for number in 1..=2000 {
        let sender = client.sender();
        let mut sending = Box::pin(async move { send(sender, number).await });
        let polls = polls.clone();
        let counted = poll_fn(move |cx| {
            polls.set(polls.get() + 1);
            sending.as_mut().poll(cx)
        });
        executor.spawner().spawn_local(counted).unwrap();
    }
    executor.run_until_stalled();

    polls.set(0);
    server.recv(handle).wait().unwrap();
    executor.run_until_stalled();
    assert!(polls.get() <= 10, "{} polls for one slot", polls.get());

    // Waking few must not mean forgetting the rest.
    for _ in 1..earlier + 2000 {
        server.recv(handle).wait().unwrap();
        executor.run_until_stalled();
    }
    executor.run();
    assert!(polls.get() <= 10 * 2000, "{} polls in all", polls.get());
}

#[test]
fn one_free_slot_wakes_few_of_many_one_way_senders() {
    watched(|| assert_few_are_polled(async |sender, number| sender.note(number, &[]).await.unwrap()));
}

#[test]
fn one_free_slot_wakes_few_of_many_requesters() {
    watched(|| {
        assert_few_are_polled(async |sender, number| assert_eq!(sender.ask(number, &[]).await.unwrap(), number))
    });
}

#[test]
fn requests_that_are_no_longer_polled_hold_up_no_other() {
    watched(|| {
        let (client, server) = channel::<Journal>();
        let mut neglected = stream::iter(0..1000).map(|number| client.ask(number, &[])).buffer_unordered(1000);
        start_waiting(&mut neglected.next(), Waker::noop());
        Region::new(Recorder::default()).serve(server).spawn();
        assert_eq!(block_on(client.ask(1000, &[])).unwrap(), 1000);
        assert_eq!(client.ask(1001, &[]).wait().unwrap(), 1001);

        // They have lost nothing by it.
        let answers: Vec<_> = block_on(neglected.map(Result::unwrap).collect());
        assert_eq!(answers.len(), 1000);
    });
}

#[test]
fn one_way_calls_that_are_no_longer_polled_hold_up_no_other() {
    watched(|| {
        let (client, server) = sleepy::<Journal>(Config::new().capacity(256));
        let earlier = fill(&client);
        let mut neglected: Vec<_> = (1..=100).map(|number| client.note(number, &[])).collect();
        for sending in &mut neglected {
            start_waiting(sending, Waker::noop());
        }
        let region = Region::new(Recorder::default()).serve(server).spawn();
        block_on(client.note(101, &[])).unwrap();
        client.ask(102, &[]).wait().unwrap();
        let seen = region.local().with(|recorder| recorder.seen.split_off(earlier));
        assert_eq!(seen, Vec::from_iter(1..=102));
    });
}

/// Each one-way call keeps its handler until the test lets go.
struct Gated(mpsc::Receiver<()>);

impl JournalHandler for Gated {
    fn note(&mut self, _number: u32, _padding: &[u8]) {
        let _ = self.0.recv();
    }

    fn ask(&mut self, number: u32, _padding: &[u8]) -> u32 {
        number
    }
}

#[test]
fn an_answer_moves_the_queue_though_the_next_handler_blocks() {
    watched(|| {
        // A turn that ends between the two handlers would hide a fault.
        for _ in 0..20 {
            let (client, server) = sleepy::<Journal>(Config::new().max_in_flight(1));
            let mut first = client.ask(1, &[]);
            client.note(2, &[]).wait().unwrap();
            let _queued = client.ask(3, &[]);
            let (_keeps_it_shut, gate) = mpsc::channel();
            Region::new(Gated(gate)).serve(server).spawn();
            first.wait().unwrap();
            client.note(4, &[]).wait().unwrap();
        }
    });
}

#[test]
fn a_take_that_is_no_longer_polled_holds_up_no_later_one() {
    watched(|| {
        let pool = Pool::new(1, 8).unwrap();
        let only = pool.try_take(8).unwrap();
        let mut neglected = pool.take(8);
        start_waiting(&mut neglected, Waker::noop());
        drop(only);
        assert_eq!(block_on(pool.take(1)).unwrap().len(), 1);
        assert_eq!(pool.take(2).wait().unwrap().len(), 2);
        assert_eq!(pool.try_take(3).unwrap().len(), 3);
        assert_eq!(neglected.wait().unwrap().len(), 8);
    });
}

struct Bell(mpsc::Sender<()>);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        let _ = self.0.send(());
    }
}

#[test]
fn takes_that_are_no_longer_polled_hold_up_none_that_was_already_waiting() {
    watched(|| {
        for ahead in [1, 100] {
            let pool = Pool::new(1, 8).unwrap();
            let only = pool.try_take(8).unwrap();
            let mut neglected: Vec<_> = (0..ahead).map(|_| pool.take(8)).collect();
            for take in &mut neglected {
                start_waiting(take, Waker::noop());
            }
            let (bell, rings) = mpsc::channel();
            let waker = Waker::from(Arc::new(Bell(bell)));
            let mut wanted = pool.take(8);
            start_waiting(&mut wanted, &waker);
            // Only a wake-up that comes after the buffer is free counts.
            while rings.try_recv().is_ok() {}
            drop(only);
            rings.recv().unwrap();
            assert!(poll_with(&mut wanted, &waker).is_ready());
        }
    });
}

#[test]
fn a_lone_one_way_call_that_is_dropped_after_room_was_freed_is_not_sent() {
    watched(|| {
        let (client, mut server) = sleepy::<Journal>(Config::new().capacity(256));
        let earlier = fill(&client);
        let mut sending = client.note(1, &[]);
        start_waiting(&mut sending, Waker::noop());
        assert_eq!(drain(&mut server), vec![0; earlier]);
        // As when another branch of a `select!` wins.
        drop(sending);
        client.note(2, &[]).wait().unwrap();
        assert_eq!(drain(&mut server), [2]);
    });
}

#[test]
fn a_one_way_call_that_has_timed_out_is_not_sent_until_it_is_tried_again() {
    watched(|| {
        let (client, mut server) = sleepy::<Journal>(Config::new().capacity(256));
        let earlier = fill(&client);
        let mut sending = client.note(1, &[]);
        assert!(matches!(sending.wait_timeout(SHORT), Err(Error::TimedOut)));
        assert_eq!(drain(&mut server), vec![0; earlier]);
        // A later call would push it out, if it had kept its place in line.
        client.note(2, &[]).wait().unwrap();
        assert_eq!(drain(&mut server), [2]);
        sending.wait().unwrap();
        assert_eq!(drain(&mut server), [1]);
    });
}

#[metalanguage]
pub trait Freight {
    fn filler();
    fn ship(label: &str, bytes: &[u8], buf: Buf, end: End<JournalServer>);
    fn deliver(label: &str, bytes: &[u8], buf: Buf, end: End<JournalServer>) -> ();
}

type Cargo<'a> = (&'a str, &'a [u8], Buf, End<JournalServer>);

/// Checks that `queue_and_take_back` gives the very arguments that it got, and sends nothing.
fn assert_arguments_come_back(queue_and_take_back: impl for<'a> FnOnce(&'a End<Freight>, Cargo<'a>) -> Cargo<'a>) {
    let (client, mut server) = sleepy::<Freight>(Config::new().capacity(1024));
    while client.filler().try_send().is_ok() {}
    let label = String::from("fragile");
    let bytes = vec![1, 2, 3];
    let pool = Pool::new(1, 8).unwrap();
    let mut buf = pool.try_take(4).unwrap();
    buf.copy_from_slice(b"data");
    let (journal, end) = channel::<Journal>();

    let (label_back, bytes_back, buf, mut end) = queue_and_take_back(&client, (&label, &bytes, buf, end));
    // A copy would be gone with the queue's memory, so they must be the caller's own.
    assert!(std::ptr::eq(label_back, label.as_str()));
    assert!(std::ptr::eq(bytes_back, bytes.as_slice()));
    assert_eq!(&buf[..], b"data");
    assert_eq!(pool.available(), 0);
    drop(buf);
    assert_eq!(pool.available(), 1);
    journal.note(5, &[]).wait().unwrap();
    assert_eq!(drain(&mut end), [5]);

    while let Some(is_filler) = server.recv(|call| matches!(call, FreightCall::Filler { .. })).try_recv().unwrap() {
        assert!(is_filler, "the call was sent all the same");
    }
}

#[test]
fn a_waiting_one_way_call_gives_its_arguments_back() {
    watched(|| {
        assert_arguments_come_back(|client, (label, bytes, buf, end)| {
            let mut sending = client.ship(label, bytes, buf, end);
            start_waiting(&mut sending, Waker::noop());
            sending.into_args().unwrap()
        });
    });
}

#[test]
fn a_waiting_request_gives_its_arguments_back() {
    watched(|| {
        assert_arguments_come_back(|client, (label, bytes, buf, end)| {
            let mut call = client.deliver(label, bytes, buf, end);
            start_waiting(&mut call, Waker::noop());
            call.into_args().unwrap()
        });
    });
}
