//! A wait that can end does, and one that cannot is an error.

use std::sync::mpsc;
use std::thread;

use udi_channels::runtime::{block_on, sleep};
use udi_channels::{Config, Context, End, Error, Local, Region, Sender, Wait, Workers, channel, metalanguage};

use crate::services::{
    Announcer, Cb, Journal, JournalHandler, Listener, ListenerHandler, Recorder, SourceCall, news, sleepy,
};
use crate::{SHORT, watched};

#[metalanguage]
pub trait Errand {
    #[op(context)]
    fn run();
}

type Code = Box<dyn FnOnce(&Local<Runner>) + Send>;

/// Runs a test's code as a plain handler.
struct Runner(Option<Code>);

impl ErrandHandler for Runner {
    fn run(&mut self, cx: &mut Context<Self, ErrandServer>) {
        self.0.take().unwrap()(cx.local());
    }
}

impl JournalHandler for Runner {
    fn note(&mut self, _number: u32, _padding: &[u8]) {}

    fn ask(&mut self, number: u32, _padding: &[u8]) -> u32 {
        number
    }
}

impl ListenerHandler for Runner {}

/// A region on a thread of its own.
struct Stage {
    errands: End<Errand>,
    region: Local<Runner>,
}

impl Stage {
    fn new() -> Self {
        let (errands, server) = channel::<Errand>();
        let region = Region::new(Runner(None)).serve(server).spawn().local().clone();
        Self { errands, region }
    }

    /// Starts `code` in a handler. Its result comes through the receiver.
    fn start<T: Send + 'static>(&self, code: impl FnOnce(&Local<Runner>) -> T + Send + 'static) -> mpsc::Receiver<T> {
        let (done, result) = mpsc::channel();
        self.region.with(|runner| runner.0 = Some(Box::new(move |region| done.send(code(region)).unwrap())));
        self.errands.run().wait().unwrap();
        result
    }

    fn run<T: Send + 'static>(&self, code: impl FnOnce(&Local<Runner>) -> T + Send + 'static) -> T {
        self.start(code).recv().unwrap()
    }
}

/// Gives a region that has just answered the time to go to sleep. If it has not, the test only proves less.
fn let_it_fall_asleep() {
    thread::sleep(SHORT);
}

#[test]
fn a_receive_inside_a_batch_wakes_the_peer_for_what_was_sent() {
    watched(|| {
        let (mut listener, source) = channel::<Listener>();
        Region::new(Announcer).wait(Wait::Sleep).serve(source).spawn();
        let own_end = listener.channel().clone();
        for number in 0..3 {
            let_it_fall_asleep();
            let echoed = own_end.batch(|| {
                listener.poke_ind(Cb, number).wait().unwrap();
                listener.recv(news).wait()
            });
            assert_eq!(echoed.unwrap(), number);
        }
    });
}

#[test]
fn retrying_try_send_inside_a_batch_wakes_the_peer_to_make_room() {
    watched(|| {
        let (client, server) = sleepy::<Journal>(Config::new().capacity(256));
        let region = Region::new(Recorder::default()).wait(Wait::Sleep).serve(server).spawn();
        client.ask(0, &[]).wait().unwrap();
        let_it_fall_asleep();
        client.channel().batch(|| {
            for number in 1..100 {
                while let Err(error) = client.note(number, &[]).try_send() {
                    assert!(matches!(error, Error::Full), "{error}");
                    thread::sleep(SHORT / 100);
                }
            }
        });
        drop(client);
        assert_eq!(region.wait().unwrap().seen, Vec::from_iter(0..100));
    });
}

/// Sleeps under an executor that knows nothing of our timers, and says whether it slept long enough.
fn sleep_under_another_executor() -> bool {
    let start = std::time::Instant::now();
    futures::executor::block_on(sleep(SHORT));
    start.elapsed() >= SHORT
}

#[test]
fn a_timer_wakes_another_executor_that_blocks_inside_ours() {
    watched(|| assert!(block_on(async { sleep_under_another_executor() })));
}

#[test]
fn a_timer_wakes_another_executor_that_blocks_in_a_handler() {
    watched(|| assert!(Stage::new().run(|_| sleep_under_another_executor())));
}

/// Posts each one-way call on, and answers requests itself.
struct Poster(Sender<Journal>);

impl JournalHandler for Poster {
    fn note(&mut self, number: u32, _padding: &[u8]) {
        self.0.note(number, &[]).post().unwrap();
    }

    fn ask(&mut self, number: u32, _padding: &[u8]) -> u32 {
        number
    }
}

/// Blocks on a request for each one-way call, and reports the outcome.
struct CallsBack {
    poster: Sender<Journal>,
    outcomes: mpsc::Sender<Result<u32, Error>>,
}

impl JournalHandler for CallsBack {
    fn note(&mut self, number: u32, _padding: &[u8]) {
        self.outcomes.send(self.poster.ask(number, &[]).wait()).unwrap();
    }

    fn ask(&mut self, number: u32, _padding: &[u8]) -> u32 {
        number
    }
}

#[test]
fn a_handler_on_workers_can_block_on_the_region_that_posted_to_it() {
    watched(|| {
        let workers = Workers::new(2).unwrap();
        let (client, from_client) = channel::<Journal>();
        let (forth, from_poster) = channel::<Journal>();
        let (back, from_callee) = channel::<Journal>();
        let (outcomes, reported) = mpsc::channel();
        Region::new(Poster(forth.sender())).serve(from_client).serve(from_callee).spawn_on(&workers);
        Region::new(CallsBack { poster: back.sender(), outcomes }).serve(from_poster).spawn_on(&workers);
        // A post could go direct only when both regions last ran on the same worker, which takes luck.
        for number in 0..500 {
            client.note(number, &[]).wait().unwrap();
            assert_eq!(reported.recv().unwrap().unwrap(), number);
            // This moves the second region to whichever worker is free.
            forth.ask(number, &[]).wait().unwrap();
        }
    });
}

#[test]
fn blocking_on_an_end_that_the_handler_has_just_anchored_is_an_error() {
    watched(|| {
        let (client, server) = channel::<Journal>();
        let sender = client.sender();
        let outcome = Stage::new().run(move |region| {
            region.serve(server);
            sender.ask(1, &[]).wait()
        });
        assert!(matches!(outcome, Err(Error::Invalid(_))), "{outcome:?}");
        assert_eq!(client.ask(2, &[]).wait().unwrap(), 2);
    });
}

/// Checks that `block`, in a handler of the region that serves the end, fails and harms nothing.
fn assert_refused_in_own_region(block: fn(&Sender<Journal>) -> Result<(), Error>) {
    let stage = Stage::new();
    let (client, server) = sleepy::<Journal>(Config::new().capacity(256));
    stage.region.serve(server);
    client.ask(0, &[]).wait().unwrap();
    let sender = client.sender();
    let outcome = stage.run(move |_| block(&sender));
    assert!(matches!(outcome, Err(Error::Invalid(_))), "{outcome:?}");
    assert_eq!(client.ask(2, &[]).wait().unwrap(), 2);
}

#[test]
fn block_on_a_request_to_the_handlers_own_region_is_an_error() {
    watched(|| assert_refused_in_own_region(|sender| block_on(sender.ask(1, &[])).map(drop)));
}

#[test]
fn another_executor_that_blocks_on_a_request_to_the_handlers_own_region_gets_an_error() {
    watched(|| assert_refused_in_own_region(|sender| futures::executor::block_on(sender.ask(1, &[])).map(drop)));
}

#[test]
fn blocking_for_room_that_only_the_handlers_own_region_can_make_is_an_error() {
    watched(|| {
        assert_refused_in_own_region(|sender| (0..100).try_for_each(|number| sender.note(number, &[]).wait()));
        assert_refused_in_own_region(|sender| (0..100).try_for_each(|number| block_on(sender.note(number, &[]))));
    });
}

#[test]
fn a_handler_waits_for_room_while_an_unrelated_request_is_in_flight() {
    watched(|| {
        let stage = Stage::new();
        let (listener, mut source) = sleepy::<Listener>(Config::new().capacity(256));
        let sender = listener.sender();
        stage.region.serve(listener);
        // Only the region could read the answer to this. The room comes from the peer.
        let _unrelated = sender.query_req(Cb, 0);
        let in_handler = sender.clone();
        let (waited, has_waited) = mpsc::channel();
        let outcome = stage.start(move |_| {
            while in_handler.poke_ind(Cb, 0).try_send().is_ok() {}
            let mut last = in_handler.poke_ind(Cb, 1);
            waited.send(last.wait_timeout(SHORT)).unwrap();
            last.wait()
        });
        let first_try = has_waited.recv().unwrap();
        assert!(matches!(first_try, Err(Error::TimedOut)), "{first_try:?}");

        let keep_reply = |call: SourceCall| match call {
            SourceCall::QueryReq { reply, .. } => reply,
            SourceCall::PokeInd { .. } => panic!("the request was made first"),
        };
        let _unanswered = source.recv(keep_reply).wait().unwrap();
        while !source.recv(|call| matches!(call, SourceCall::PokeInd { number: 1, .. })).wait().unwrap() {}
        outcome.recv().unwrap().unwrap();
    });
}
