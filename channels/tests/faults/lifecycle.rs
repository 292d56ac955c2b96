//! Closes and aborts get through at any limit, and ends that are dropped are freed and accounted for.

use std::future::pending;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::task::Poll;
use std::thread;

use udi_channels::{
    Buf, Config, Context, Error, Event, Local, LooseEnd, Pool, Region, Wait, async_trait, channel, channel_with,
    metalanguage,
};

use crate::services::{Journal, JournalCall};
use crate::{eventually, poll_once, watched};

/// How many async handlers one end may have running: twice the default limit of requests in flight.
const HANDLER_LIMIT: usize = 512;

#[metalanguage]
pub trait Stall {
    fn linger();
    fn fill(bytes: &[u8]);
    #[op(abortable)]
    fn hold(buf: Buf) -> ();
}

/// Its handlers never finish.
#[derive(Clone, Default)]
struct Staller {
    started: Arc<AtomicUsize>,
    has_heard_close: Arc<AtomicBool>,
}

#[async_trait]
impl AsyncStallHandler for Staller {
    async fn linger(this: Local<Self>) {
        this.with(|staller| staller.started.fetch_add(1, SeqCst));
        pending().await
    }

    async fn fill(_this: Local<Self>, _bytes: Vec<u8>) {}

    async fn hold(this: Local<Self>, buf: Buf) {
        let _kept = buf;
        this.with(|staller| staller.started.fetch_add(1, SeqCst));
        pending().await
    }

    fn channel_event(&mut self, _: &mut Context<Self, StallServer>, event: Event) {
        if let Event::Closed(_) = event {
            self.has_heard_close.store(true, SeqCst);
        }
    }
}

#[test]
fn a_close_gets_through_at_the_limit_of_async_handlers_and_frees_the_end() {
    watched(|| {
        for calls_behind in [0, 100] {
            let (client, server) = channel::<Stall>();
            let monitor = server.channel().monitor();
            let staller = Staller::default();
            let region = Region::new(staller.clone()).serve(server).spawn();
            for _ in 0..HANDLER_LIMIT + calls_behind {
                client.linger().wait().unwrap();
            }
            eventually(|| staller.started.load(SeqCst) == HANDLER_LIMIT);
            drop(client);
            eventually(|| staller.has_heard_close.load(SeqCst));
            eventually(|| monitor.stats().is_none());
            // Calls that were sent before a close are still delivered.
            assert_eq!(staller.started.load(SeqCst), HANDLER_LIMIT + calls_behind);
            region.local().stop();
        }
    });
}

#[test]
fn an_abort_gets_through_at_the_limit_of_async_handlers() {
    watched(|| {
        for calls_behind in [0, 100] {
            let (client, server) = channel::<Stall>();
            let staller = Staller::default();
            let region = Region::new(staller.clone()).serve(server).spawn();
            let pool = Pool::new(1, 8).unwrap();
            let mut call = client.hold(pool.try_take(8).unwrap());
            for _ in 1..HANDLER_LIMIT + calls_behind {
                client.linger().wait().unwrap();
            }
            eventually(|| staller.started.load(SeqCst) == HANDLER_LIMIT);
            call.abort();
            assert!(matches!(call.wait(), Err(Error::Aborted)));
            eventually(|| pool.available() == 1);
            region.local().stop();
        }
    });
}

#[test]
fn an_abortable_handler_is_dropped_when_its_caller_closes() {
    watched(|| {
        let (client, server) = channel::<Stall>();
        let staller = Staller::default();
        let region = Region::new(staller.clone()).serve(server).spawn();
        let pool = Pool::new(1, 8).unwrap();
        let call = client.hold(pool.try_take(8).unwrap());
        eventually(|| staller.started.load(SeqCst) == 1);
        // No abort can follow the close.
        client.channel().close();
        drop(call);
        eventually(|| pool.available() == 1);
        region.wait().unwrap();
    });
}

#[test]
fn an_abort_passes_a_request_that_waits_for_the_place_of_the_one_it_aborts() {
    watched(|| {
        let (client, server) = channel_with::<Stall>(Config::new().max_in_flight(1)).unwrap();
        Region::new(Staller::default()).serve(server).spawn();
        let meeting = Barrier::new(2);
        let stay_inside = |_: &mut [u8]| {
            meeting.wait();
            meeting.wait();
        };
        let (mut first, _second) = thread::scope(|scope| {
            scope.spawn(|| client.fill_with(0, stay_inside).wait().unwrap());
            meeting.wait();
            // With the writer taken, the first is queued though it counts as in flight.
            let mut first = client.hold(Buf::new());
            let second = client.hold(Buf::new());
            first.abort();
            meeting.wait();
            (first, second)
        });
        assert!(matches!(first.wait(), Err(Error::Aborted)));
    });
}

#[test]
fn a_request_that_went_straight_to_an_async_handler_is_aborted_or_dropped_like_any_other() {
    watched(|| {
        let (client, server) = channel::<Stall>();
        let staller = Staller::default();
        let mut region = Region::new(staller.clone()).wait(Wait::Sleep).serve(server);
        let mut turn = || assert!(poll_once(&mut region).is_pending());
        turn();
        let pool = Pool::new(2, 8).unwrap();
        let mut aborted = client.hold(pool.try_take(8).unwrap());
        let dropped = client.hold(pool.try_take(8).unwrap());
        assert_eq!(client.channel().stats().direct, 2);
        assert_eq!(staller.started.load(SeqCst), 2);

        aborted.abort();
        let outcome = loop {
            turn();
            if let Poll::Ready(outcome) = poll_once(&mut aborted) {
                break outcome;
            }
        };
        assert!(matches!(outcome, Err(Error::Aborted)), "{outcome:?}");
        assert_eq!(pool.available(), 1);

        drop(dropped);
        eventually(|| {
            turn();
            pool.available() == 2
        });
    });
}

#[metalanguage]
pub trait Nest {
    fn keep(end: LooseEnd);
}

#[test]
fn a_long_chain_of_ends_in_unread_calls_is_dropped_without_overflowing_the_stack() {
    watched(|| {
        // The last handle on each ring is its receiver's in one case, and its sender's in the other.
        for keeps_senders in [false, true] {
            let (innermost, mut outermost) = channel::<Nest>();
            let mut senders = Vec::new();
            for _ in 0..3000 {
                let (client, server) = channel_with::<Nest>(Config::new().capacity(256)).unwrap();
                client.keep(outermost.into()).wait().unwrap();
                outermost = server;
                if keeps_senders {
                    senders.push(client);
                }
            }
            // Far too small for a frame or two for each end, in any build.
            let small_stack = thread::Builder::new().stack_size(256 << 10);
            small_stack.spawn(move || drop(outermost)).unwrap().join().unwrap();
            assert!(innermost.channel().is_closed());
        }
    });
}

#[test]
fn an_end_cannot_be_sent_through_its_own_channel() {
    watched(|| {
        let (client, server) = channel::<Nest>();
        let monitor = server.channel().monitor();
        let sent = client.keep(server.into()).wait();
        assert!(matches!(sent, Err(Error::Invalid(_))), "{sent:?}");
        // The end was dropped with the call, rather than left in a ring that only it could read.
        assert!(client.channel().is_closed());
        drop(client);
        assert_eq!(monitor.stats(), None);
    });
}

#[test]
fn requests_that_are_refused_from_two_threads_are_counted_exactly() {
    const ROUNDS: u64 = 10;
    const EACH: usize = 10_000;
    watched(|| {
        let config = Config::new().capacity(1 << 22).max_in_flight(2 * EACH);
        let (client, mut server) = channel_with::<Journal>(config).unwrap();
        let keep_reply = |call: JournalCall<'_>| match call {
            JournalCall::Ask { reply, .. } => reply,
            JournalCall::Note { .. } => panic!("only requests were made"),
        };
        for _ in 0..ROUNDS {
            let calls: Vec<_> = (0..2 * EACH).map(|_| client.ask(0, &[])).collect();
            let mut replies: Vec<_> = calls.iter().map(|_| server.recv(keep_reply).wait().unwrap()).collect();
            let halves = [replies.split_off(EACH), replies];
            let start = Barrier::new(2);
            thread::scope(|scope| {
                for half in halves {
                    scope.spawn(|| {
                        start.wait();
                        for reply in half {
                            reply.not_supported();
                        }
                    });
                }
            });
            for mut call in calls {
                assert!(matches!(call.wait(), Err(Error::NotSupported)));
            }
        }
        assert_eq!(server.channel().stats().refused, ROUNDS * 2 * EACH as u64);
    });
}

#[test]
fn one_way_calls_that_are_refused_from_two_threads_are_counted_exactly() {
    const EACH: u32 = 20_000;
    watched(|| {
        let (client, server) = channel::<Journal>();
        // This keeps the end open with nobody to receive, so the senders' threads do the refusing.
        let refusing = server.channel().clone();
        drop(server);
        thread::scope(|scope| {
            for _ in 0..2 {
                scope.spawn(|| {
                    for number in 0..EACH {
                        client.note(number, &[]).wait().unwrap();
                    }
                });
            }
        });
        // Once this is refused, so is everything before it.
        assert!(matches!(client.ask(0, &[]).wait(), Err(Error::NotSupported)));
        assert_eq!(refusing.stats().refused, 2 * u64::from(EACH) + 1);
    });
}

#[cfg(udi_linux)]
mod relayed {
    //! The server's end has been sent to another process, so a relay stands between the two.

    use udi_channels::End;

    use super::*;
    use crate::shared_memory::joined;
    use crate::{SHORT, services::LARGE};

    fn start(staller: Staller) -> End<Stall> {
        let (client, server) = channel_with::<Stall>(Config::new().max_in_flight(4)).unwrap();
        let (near, mut far) = joined::<Nest>(Config::new(), false);
        near.keep(server.into()).wait().unwrap();
        let server = far.recv(|NestCall::Keep { end }| end.typed::<StallServer>()).wait().unwrap();
        Region::new(staller).serve(server.unwrap()).spawn();
        client
    }

    /// Takes the server to its limit of handlers, and fills every ring on the way there.
    fn flood(client: &End<Stall>, staller: &Staller) {
        for _ in 0..8 {
            client.linger().wait().unwrap();
        }
        eventually(|| staller.started.load(SeqCst) == 8);
        while client.fill(&LARGE).wait_timeout(10 * SHORT).is_ok() {}
    }

    #[test]
    fn a_close_gets_through_at_the_limit() {
        watched(|| {
            let staller = Staller::default();
            let client = start(staller.clone());
            flood(&client, &staller);
            drop(client);
            eventually(|| staller.has_heard_close.load(SeqCst));
        });
    }

    #[test]
    fn an_abort_gets_through_at_the_limit() {
        watched(|| {
            let staller = Staller::default();
            let client = start(staller.clone());
            let mut call = client.hold(Buf::new());
            flood(&client, &staller);
            call.abort();
            assert!(matches!(call.wait(), Err(Error::Aborted)));
        });
    }
}
