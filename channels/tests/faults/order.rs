//! Calls are handled in the order made, whatever their sizes and however full the channel is.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::task::Waker;
use std::thread;
use std::time::Duration;

use futures::future::join_all;
use udi_channels::runtime::block_on;
use udi_channels::{Config, Context, Local, Region, Wait, async_trait, channel, channel_with};

use crate::services::{
    Announcer, AsyncJournalHandler, Cb, Journal, JournalServer, LARGE, Listener, ListenerHandler, Recorder,
    answer_query, drain, fill, handle, news,
};
use crate::{eventually, on_one_tokio_thread, poll_once, start_waiting, watched};

/// Every seventh call is large, so that small ones would fit where it has to wait.
fn mixed_padding(number: u32) -> &'static [u8] {
    if number.is_multiple_of(7) { &LARGE } else { &[] }
}

#[track_caller]
fn assert_in_order(seen: &[u32], count: u32) {
    let first_misplaced = (0..).zip(seen).find(|(place, number)| place != *number);
    assert_eq!(first_misplaced, None);
    assert_eq!(seen.len(), count as usize);
}

#[test]
fn requests_that_are_joined_are_handled_in_the_order_made() {
    watched(|| {
        // Whether one passes another depends on timing, so once is not enough.
        for _ in 0..10 {
            let (client, server) = channel::<Journal>();
            let region = Region::new(Recorder::default()).serve(server).spawn();
            let answers = block_on(join_all((0..2000).map(|number| client.ask(number, &[]))));
            let answers: Vec<_> = answers.into_iter().map(Result::unwrap).collect();
            assert_in_order(&answers, 2000);
            drop(client);
            assert_in_order(&region.wait().unwrap().seen, 2000);
        }
    });
}

#[test]
fn one_way_calls_that_are_joined_are_handled_in_the_order_made() {
    watched(|| {
        let (client, server) = channel::<Journal>();
        let region = Region::new(Recorder::default()).serve(server).spawn();
        let sent = block_on(join_all((0..2000).map(|number| client.note(number, mixed_padding(number)))));
        assert!(sent.iter().all(Result::is_ok));
        drop(client);
        assert_in_order(&region.wait().unwrap().seen, 2000);
    });
}

#[test]
fn requests_that_are_waited_for_last_first_are_handled_in_the_order_made() {
    watched(|| {
        let (client, server) = channel_with::<Journal>(Config::new().max_in_flight(4)).unwrap();
        let calls: Vec<_> = (0..100).map(|number| client.ask(number, mixed_padding(number))).collect();
        let region = Region::new(Recorder::default()).serve(server).spawn();
        for mut call in calls.into_iter().rev() {
            call.wait().unwrap();
        }
        drop(client);
        assert_in_order(&region.wait().unwrap().seen, 100);
    });
}

#[test]
fn a_small_request_does_not_pass_a_large_one_that_waits_for_room() {
    watched(|| {
        let (client, server) = channel::<Journal>();
        let calls = [client.ask(1, &LARGE), client.ask(2, &LARGE), client.ask(3, &LARGE), client.ask(4, &[])];
        let region = Region::new(Recorder::default()).serve(server).spawn();
        block_on(async {
            for call in calls {
                call.await.unwrap();
            }
        });
        drop(client);
        assert_eq!(region.wait().unwrap().seen, [1, 2, 3, 4]);
    });
}

#[test]
fn a_posted_call_does_not_pass_a_request_that_waits_for_room() {
    watched(|| {
        let (client, server) = channel::<Journal>();
        let calls = [client.ask(1, &LARGE), client.ask(2, &LARGE), client.ask(3, &LARGE)];
        client.note(4, &[]).post().unwrap();
        let region = Region::new(Recorder::default()).serve(server).spawn();
        for mut call in calls {
            call.wait().unwrap();
        }
        drop(client);
        assert_eq!(region.wait().unwrap().seen, [1, 2, 3, 4]);
    });
}

#[test]
fn a_large_one_way_call_keeps_its_place_as_room_is_freed_slot_by_slot() {
    watched(|| {
        let (client, mut server) = channel::<Journal>();
        let earlier = fill(&client);
        let mut large = client.note(1, &LARGE);
        start_waiting(&mut large, Waker::noop());
        let mut is_sent = false;
        for _ in 0..earlier {
            assert_eq!(server.recv(handle).wait().unwrap(), 0);
            is_sent = is_sent || poll_once(&mut large).is_ready();
            // It may be refused. What matters is that it does not take the large call's room.
            let _ = client.note(2, &[]).try_send();
        }
        assert_eq!(drain(&mut server).first(), Some(&1));
    });
}

#[test]
fn a_blocked_sender_of_a_large_call_is_not_starved_by_a_sender_of_small_ones() {
    // This many take the handler most of a second. The large call needs the room of about 500.
    const TOO_MANY: usize = 3000;
    watched(|| {
        let (client, server) = channel::<Journal>();
        let region = Region::new(Recorder::slow(Duration::from_micros(200))).serve(server).spawn();
        let is_done = AtomicBool::new(false);
        let small_calls = AtomicUsize::new(0);
        fill(&client);
        let passed = thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(SeqCst) && small_calls.fetch_add(1, SeqCst) < 2 * TOO_MANY {
                    client.note(0, &[]).wait().unwrap();
                }
            });
            eventually(|| small_calls.load(SeqCst) > 100);
            let before = small_calls.load(SeqCst);
            client.note(1, &LARGE).wait().unwrap();
            is_done.store(true, SeqCst);
            small_calls.load(SeqCst) - before
        });
        region.local().stop();
        assert!(passed < TOO_MANY, "{passed} calls passed it");
    });
}

#[derive(Default)]
struct Reader {
    latest_news: u32,
    /// The requests whose answer came before their news.
    early_answers: Vec<u32>,
}

impl ListenerHandler for Reader {
    fn news_ind(&mut self, _: &mut Context<Self, Listener>, _: Cb, number: u32) {
        self.latest_news = number;
    }
}

/// A region whose task makes requests, and the region that sends news before each answer.
fn reader_and_announcer() -> (Region<Reader>, Region<Announcer>) {
    let (listener, source) = channel::<Listener>();
    let sender = listener.sender();
    let reader = Region::new(Reader::default()).serve(listener);
    let this = reader.local().clone();
    reader.local().spawn(async move {
        for number in 1..=2000 {
            sender.query_req(Cb, number).await.unwrap();
            this.with(|reader| {
                if reader.latest_news != number {
                    reader.early_answers.push(number);
                }
            });
        }
        this.stop();
    });
    (reader, Region::new(Announcer).serve(source))
}

#[test]
fn a_task_gets_no_answer_before_its_region_has_handled_an_earlier_call_from_another_thread() {
    watched(|| {
        for wait in [Wait::Adaptive, Wait::Sleep] {
            let (reader, announcer) = reader_and_announcer();
            announcer.wait(wait).spawn();
            assert_eq!(reader.wait(wait).spawn().wait().unwrap().early_answers, [0; 0]);
        }
    });
}

#[test]
fn a_task_gets_no_answer_before_its_region_has_handled_an_earlier_call_from_the_same_thread() {
    watched(|| {
        let (reader, announcer) = reader_and_announcer();
        let (reader, _) = block_on(futures::future::join(reader, announcer));
        assert_eq!(reader.unwrap().early_answers, [0; 0]);
    });
}

#[test]
fn each_call_joins_the_channel_spawned_before_it_though_a_request_has_read_ahead() {
    watched(|| {
        let (mut listener, mut source) = channel::<Listener>();
        let mut spawned = Vec::new();
        for number in [1, 2] {
            let end = source.channel().spawn::<Journal>(0).unwrap();
            end.note(number, &[]).wait().unwrap();
            source.news_ind(Cb, number).wait().unwrap();
            spawned.push(end);
        }

        // The answer lies behind both spawns and both calls.
        let mut query = listener.query_req(Cb, 0);
        source.recv(answer_query).wait().unwrap();
        query.wait().unwrap();
        drop(query);

        let own_end = listener.channel().clone();
        for expected in [1, 2] {
            let (number, joined) = listener.recv(|call| (news(call), own_end.join::<JournalServer>(0))).wait().unwrap();
            assert_eq!(number, expected);
            assert_eq!(drain(&mut joined.unwrap()), [expected]);
        }
    });
}

/// Records the order in which its handlers begin.
#[derive(Default)]
struct AsyncRecorder(Vec<u32>);

#[async_trait]
impl AsyncJournalHandler for AsyncRecorder {
    async fn note(this: Local<Self>, number: u32, _padding: Vec<u8>) {
        this.with(|recorder| recorder.0.push(number));
    }

    async fn ask(this: Local<Self>, number: u32, _padding: Vec<u8>) -> u32 {
        this.with(|recorder| recorder.0.push(number));
        // Some finish within the direct call, and some in the region.
        if number.is_multiple_of(2) {
            tokio::task::yield_now().await;
        }
        number
    }
}

#[test]
fn requests_that_go_straight_to_async_handlers_keep_their_order_among_other_calls() {
    watched(|| {
        on_one_tokio_thread(async {
            let (client, server) = channel::<Journal>();
            let region = tokio::spawn(Region::new(AsyncRecorder::default()).serve(server));
            for first in (0..1000).step_by(5) {
                let before = [client.ask(first, &[]), client.ask(first + 1, &[])];
                // This one takes the ring, and the requests after it must not go round it.
                client.note(first + 2, &[]).await.unwrap();
                let after = [client.ask(first + 3, &[]), client.ask(first + 4, &[])];
                let answers = join_all(before.into_iter().chain(after)).await;
                let answers: Vec<_> = answers.into_iter().map(Result::unwrap).collect();
                assert_eq!(answers, [first, first + 1, first + 3, first + 4]);
            }
            assert!(client.channel().stats().direct > 0, "no call went direct");
            drop(client);
            assert_in_order(&region.await.unwrap().unwrap().0, 1000);
        });
    });
}
