//! A one-way call that is made to yield keeps its order, and can still be cancelled.

use std::sync::Arc;
use std::task::{Wake, Waker};

use futures::StreamExt;
use udi_channels::{Config, End, channel_with};

use crate::services::{Journal, JournalServer, drain};
use crate::{on_one_tokio_thread, poll_with, watched};

/// Many times the budget of a task.
const CALLS: u32 = 3000;

fn never_full() -> (End<Journal>, End<JournalServer>) {
    channel_with(Config::new().capacity(1 << 22)).unwrap()
}

struct Task;

impl Wake for Task {
    fn wake(self: Arc<Self>) {}
}

#[test]
fn a_call_that_is_dropped_as_it_yields_is_not_sent_whatever_other_tasks_send() {
    watched(|| {
        let (client, mut server) = never_full();
        let this_task = Waker::from(Arc::new(Task));
        let other_task = Waker::from(Arc::new(Task));
        let mut sent = Vec::new();
        let mut yields = 0;
        for number in 1..CALLS {
            let mut call = client.note(number, &[]);
            if poll_with(&mut call, &this_task).is_ready() {
                sent.push(number);
                continue;
            }
            yields += 1;
            let mut other_call = client.note(0, &[]);
            while poll_with(&mut other_call, &other_task).is_pending() {}
            client.note(0, &[]).try_send().unwrap();
            std::thread::scope(|scope| scope.spawn(|| client.note(0, &[]).wait()).join().unwrap().unwrap());
            sent.extend([0; 3]);
        }
        assert!(yields > 10, "it yielded {yields} times");
        assert_eq!(drain(&mut server), sent);
    });
}

#[test]
fn joined_calls_keep_their_order_though_they_are_polled_again_in_another() {
    watched(|| {
        let (client, mut server) = never_full();
        let (bystander, _server) = never_full();
        on_one_tokio_thread(async {
            for first in (0..CALLS).step_by(3) {
                // Each time, this macro starts its polling one branch further on.
                let _ = tokio::join!(
                    client.note(first, &[]),
                    bystander.note(0, &[]),
                    client.note(first + 1, &[]),
                    client.note(first + 2, &[]),
                );
            }
        });
        assert_eq!(drain(&mut server), Vec::from_iter(0..CALLS));
    });
}

#[test]
fn joined_calls_and_requests_keep_their_order() {
    watched(|| {
        let (client, mut server) = never_full();
        let server = std::thread::spawn(move || {
            Vec::from_iter((0..CALLS).map(|_| server.recv(crate::services::handle).wait().unwrap()))
        });
        let client = &client;
        let call = async |number: u32| match number % 5 {
            4 => drop(client.ask(number, &[]).await),
            _ => client.note(number, &[]).await.unwrap(),
        };
        on_one_tokio_thread(async {
            for first in (0..CALLS / 2).step_by(10) {
                futures::future::join_all((first..first + 10).map(call)).await;
            }
            futures::future::join_all((CALLS / 2..CALLS).map(call)).await;
        });
        assert_eq!(server.join().unwrap(), Vec::from_iter(0..CALLS));
    });
}

#[test]
fn no_kind_of_call_passes_one_that_has_yielded_in_the_same_poll() {
    let later_calls: [fn(&End<Journal>, u32); 4] = [
        |client, number| client.note(number, &[]).post().unwrap(),
        |client, number| client.note(number, &[]).try_send().unwrap(),
        |client, number| client.note(number, &[]).wait().unwrap(),
        |client, number| drop(client.ask(number, &[])),
    ];
    for later_call in later_calls {
        watched(move || {
            let (client, mut server) = never_full();
            let task = Waker::from(Arc::new(Task));
            let mut count = 0;
            let mut yields = 0;
            while yields < 10 {
                let mut call = client.note(count, &[]);
                count += 1;
                if poll_with(&mut call, &task).is_pending() {
                    yields += 1;
                    later_call(&client, count);
                    count += 1;
                    assert!(poll_with(&mut call, &task).is_ready());
                }
            }
            assert_eq!(drain(&mut server), Vec::from_iter(0..count));
        });
    }
}

#[test]
fn a_spawn_does_not_pass_a_call_that_has_yielded_in_the_same_poll() {
    watched(|| {
        let (client, mut server) = never_full();
        let task = Waker::from(Arc::new(Task));
        let mut count = 1;
        let mut call = client.note(0, &[]);
        while poll_with(&mut call, &task).is_ready() {
            call = client.note(count, &[]);
            count += 1;
        }
        let _spawned = client.as_ref().spawn::<Journal>(0).unwrap();
        assert_eq!(drain(&mut server), Vec::from_iter(0..count));
    });
}

#[test]
fn a_stream_of_calls_with_a_waker_each_yields_and_keeps_its_order() {
    watched(|| {
        let (client, mut server) = never_full();
        let calls = futures::stream::iter(0..CALLS).map(|number| client.note(number, &[])).buffer_unordered(8);
        let mut all = calls.count();
        let task = Waker::from(Arc::new(Task));
        let mut yields = 0;
        while poll_with(&mut all, &task).is_pending() {
            yields += 1;
        }
        assert!(yields > 0);
        assert_eq!(drain(&mut server), Vec::from_iter(0..CALLS));
    });
}
