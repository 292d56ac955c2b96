//! Whoever reads a ring, and however much is behind it, everybody else gets what is theirs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Poll, Wake, Waker};
use std::thread;

use udi_channels::runtime::block_on;
use udi_channels::{Config, Context, End, Error, Event, Region, Wait, channel, channel_with};

use crate::services::{
    Cb, Journal, JournalHandler, JournalServer, Listener, Recorder, answer_query, drain, handle, news, sleepy,
};
use crate::{eventually, poll_once, start_waiting, watched};

#[test]
fn a_polling_request_that_waits_in_line_learns_of_a_close() {
    watched(|| {
        let (client, server) = channel_with::<Journal>(Config::new().max_in_flight(1).wait(Wait::Poll)).unwrap();
        let _first = client.ask(1, &[]);
        let mut second = client.ask(2, &[]);
        start_waiting(&mut second, Waker::noop());
        drop(server);
        assert!(matches!(block_on(second), Err(Error::Closed)));
    });
}

#[test]
fn a_receive_closure_can_wait_for_an_answer_that_is_behind_a_full_ring() {
    watched(|| {
        let (mut listener, mut source) = sleepy::<Listener>(Config::new().capacity(256));
        let sender = listener.sender();
        while source.news_ind(Cb, 1).try_send().is_ok() {}
        thread::scope(|scope| {
            scope.spawn(|| {
                // With calls waiting in line, the answer has to go through the ring.
                source.news_ind(Cb, 2).post().unwrap();
                source.recv(answer_query).wait().unwrap();
            });
            let answer = listener.recv(|call| sender.query_req(Cb, news(call)).wait()).wait().unwrap();
            assert_eq!(answer.unwrap().number, 1);
        });
    });
}

#[test]
fn blocking_on_the_same_end_while_an_answer_is_read_in_place_is_an_error() {
    watched(|| {
        let (client, mut server) = sleepy::<Journal>(Config::new());
        let first = client.ask(1, &[]);
        assert_eq!(drain(&mut server), [1]);
        // The slot that is being read could be all that keeps the next answer out of the ring.
        let nested = first.read(|_| client.ask(2, &[]).wait()).wait().unwrap();
        assert!(matches!(nested, Err(Error::Invalid(_))), "{nested:?}");
        Region::new(Recorder::default()).serve(server).spawn();
        assert_eq!(client.ask(3, &[]).wait().unwrap(), 3);
    });
}

#[test]
fn a_call_from_inside_the_closure_that_fills_another_is_refused_at_the_limit_too() {
    watched(|| {
        let (client, _server) = sleepy::<Journal>(Config::new().max_in_flight(1));
        let _in_flight = client.ask(1, &[]);
        let mut nested = None;
        client.note_with(2, 8, |_| nested = Some(client.ask(3, &[]).wait())).wait().unwrap();
        assert!(matches!(nested, Some(Err(Error::Invalid(_)))), "{nested:?}");
    });
}

/// Far too small for a few frames of the stack for each of thousands of calls, in any build.
fn on_a_small_stack(code: impl FnOnce() + Send + 'static) {
    watched(|| thread::Builder::new().stack_size(256 << 10).spawn(code).unwrap().join().unwrap());
}

#[test]
fn thousands_of_queued_answers_are_read_without_overflowing_the_stack() {
    on_a_small_stack(|| {
        let (client, mut server) = sleepy::<Journal>(Config::new().capacity(256).max_in_flight(1 << 16));
        let mut calls = Vec::new();
        for number in 0..20_000 {
            calls.push(client.ask(number, &[]));
            server.recv(handle).wait().unwrap();
        }
        // To free this one's place, the end has to read every answer.
        drop(calls.pop());
        eventually(|| client.channel().stats().in_flight == 0);
    });
}

#[test]
fn thousands_of_queued_requests_are_refused_without_overflowing_the_stack() {
    on_a_small_stack(|| {
        for max_in_flight in [1, 1 << 16] {
            let (client, server) = sleepy::<Journal>(Config::new().capacity(256).max_in_flight(max_in_flight));
            let calls: Vec<_> = (0..10_000).map(|number| client.ask(number, &[])).collect();
            let _keeps_it_open = server.channel().clone();
            drop(server);
            for mut call in calls {
                assert!(matches!(call.wait(), Err(Error::NotSupported)));
            }
        }
    });
}

/// Receives on an end when it is woken, as a task does whose executor polls it on the waker's thread.
struct InlineReceiver {
    end: std::sync::Mutex<End<Listener>>,
    has_received: AtomicBool,
}

impl Wake for InlineReceiver {
    fn wake(self: Arc<Self>) {
        let received = self.end.lock().unwrap().recv(news).try_recv();
        self.has_received.store(received.is_ok(), SeqCst);
    }
}

#[test]
fn a_sender_that_an_answer_lets_go_is_woken_after_the_ring_is_read() {
    watched(|| {
        let (listener, mut source) = sleepy::<Listener>(Config::new().max_in_flight(1));
        let sender = listener.sender();
        let receiver = Arc::new(InlineReceiver { end: listener.into(), has_received: false.into() });
        let _requests = [sender.query_req(Cb, 1), sender.query_req(Cb, 2)];
        let mut behind = sender.poke_ind(Cb, 3);
        start_waiting(&mut behind, &receiver.clone().into());
        // A refusal always takes the ring.
        source.recv(drop).wait().unwrap();
        assert!(receiver.has_received.load(SeqCst));
    });
}

/// Counts the ends that it has been told of.
#[derive(Default)]
struct Greeter(usize);

impl JournalHandler for Greeter {
    fn note(&mut self, _number: u32, _padding: &[u8]) {}

    fn ask(&mut self, number: u32, _padding: &[u8]) -> u32 {
        number
    }

    fn channel_event(&mut self, _: &mut Context<Self, JournalServer>, event: Event) {
        self.0 += usize::from(matches!(event, Event::Bound));
    }
}

#[test]
fn an_end_that_is_anchored_in_the_middle_of_a_round_is_announced() {
    watched(|| {
        let (client, first) = channel::<Journal>();
        let (_other_client, second) = channel::<Journal>();
        let mut region = Region::new(Greeter::default()).wait(Wait::Sleep).direct(false).serve(first);
        let local = region.local().clone();
        start_waiting(&mut region, Waker::noop());
        client.note(1, &[]).wait().unwrap();
        local.with(|_| {
            // The round stops here, since its handler cannot have the driver.
            assert!(matches!(poll_once(&mut region), Poll::Pending));
            local.serve(second);
        });
        start_waiting(&mut region, Waker::noop());
        assert_eq!(local.with(|greeter| greeter.0), 2);
    });
}
