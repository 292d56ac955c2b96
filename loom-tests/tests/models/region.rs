//! A region's scheduling.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use loom::sync::atomic::AtomicBool;
use loom::thread::JoinHandle;
use udi_channels::runtime::block_on;
use udi_channels::{Buf, Config, Context, Error, Event, Region, channel, channel_with, metalanguage};

use crate::services::{Cb, Listener, ListenerHandler, Log, Notes, TINY, answer_query};
use crate::{model, spawn};

#[test]
fn calls_against_going_idle() {
    model(2, || {
        let (client, server) = channel::<Log>();
        let thread = spawn(move || {
            client.note(1).wait().unwrap();
            assert_eq!(client.ask(2).wait().unwrap(), 2);
        });
        assert_eq!(block_on(Region::new(Notes::default()).serve(server)).unwrap().0, [1, 2]);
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
fn with_against_a_handler() {
    model(2, || {
        let (client, server) = channel::<Log>();
        let region = Region::new(Notes::default()).serve(server);
        let local = region.local().clone();
        let mut call = client.ask(1);
        let thread = spawn(move || block_on(region).unwrap().0.len());
        local.with(|notes| notes.0.push(2));
        assert_eq!(call.wait().unwrap(), 1);
        local.stop();
        assert_eq!(thread.join().unwrap(), 2);
    });
}

#[test]
fn a_region_sends_the_request_that_its_answer_has_made_room_for() {
    model(2, || {
        let (client, server) = channel_with::<Log>(Config::new().max_in_flight(1)).unwrap();
        let _first = client.ask(1);
        let mut second = client.ask(2);
        let region = Region::new(Notes::default()).serve(server).spawn();
        assert_eq!(second.wait().unwrap(), 2);
        region.local().stop();
        assert_eq!(region.wait().unwrap().0, [1, 2]);
    });
}

struct LatestNews(u8);

impl ListenerHandler for LatestNews {
    fn news_ind(&mut self, _: &mut Context<Self, Listener>, _: Cb, number: u8) {
        self.0 = number;
    }
}

#[test]
fn an_answer_does_not_pass_an_earlier_call_to_the_region() {
    model(2, || {
        let (listener, mut source) = channel_with::<Listener>(Config::new().max_in_flight(1)).unwrap();
        let sender = listener.sender();
        let region = Region::new(LatestNews(0)).serve(listener);
        let this = region.local().clone();
        region.local().spawn(async move {
            let first = sender.query_req(Cb);
            // The region has to send this one, when it reads the first answer.
            let second = sender.query_req(Cb);
            first.await.unwrap();
            let news = this.with(|latest| latest.0);
            second.await.unwrap();
            this.with(|latest| latest.0 = news);
            this.stop();
        });
        let thread = spawn(move || {
            source.news_ind(Cb, 1).try_send().unwrap();
            answer_query(&mut source);
            answer_query(&mut source);
            source
        });
        assert_eq!(block_on(region).unwrap().0, 1);
        thread.join().unwrap();
    });
}

#[metalanguage]
trait Shelf {
    #[op(later)]
    fn fetch() -> [Buf; 2];
}

/// Answers from another thread, with more handles than a slot holds.
struct Clerk(Option<JoinHandle<()>>);

impl ShelfHandler for Clerk {
    fn fetch(&mut self, _: &mut Context<Self, ShelfServer>, reply: ShelfFetchReply) {
        self.0 = Some(spawn(move || reply.send([Buf::default(), Buf::default()])));
    }

    fn channel_event(&mut self, cx: &mut Context<Self, ShelfServer>, event: Event) {
        if let Event::Failed(Error::TooLarge { .. }) = event {
            cx.local().stop();
        }
    }
}

#[test]
fn an_answer_that_fails_on_another_thread_wakes_the_region() {
    model(2, || {
        let (client, server) = channel_with::<Shelf>(TINY).unwrap();
        let _call = client.fetch();
        let clerk = block_on(Region::new(Clerk(None)).serve(server)).unwrap();
        clerk.0.unwrap().join().unwrap();
    });
}
