//! Futures that are dropped, moved or left lying.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::{Context, Poll, Wake};

use futures::FutureExt;
use udi_channels::{Config, End, Error, Pool, Wait, channel_with};

use crate::store::{Store, StoreCall, StoreServer};
use crate::work::{Boss, WorkerCall, job};
use crate::{LONG, poll_once};

fn sleepy(config: Config) -> (End<Store>, End<StoreServer>) {
    channel_with(config.wait(Wait::Sleep)).unwrap()
}

fn answer(server: &mut End<StoreServer>) {
    server
        .recv(|call| {
            if let StoreCall::Double { number, reply } = call {
                reply.send(2 * number)
            }
        })
        .wait_timeout(LONG)
        .unwrap();
}

#[derive(Default)]
struct Bell(AtomicUsize);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, SeqCst);
    }
}

impl Bell {
    /// Polls until the future sleeps rather than yields.
    fn lull(future: &mut (impl Future + Unpin)) -> Arc<Self> {
        let bell = Arc::<Self>::default();
        for _ in 0..2 {
            bell.0.store(0, SeqCst);
            assert!(future.poll_unpin(&mut Context::from_waker(&bell.clone().into())).is_pending());
        }
        assert!(!bell.has_rung());
        bell
    }

    fn has_rung(&self) -> bool {
        self.0.load(SeqCst) > 0
    }
}

#[test]
fn a_receive_dropped_at_each_poll_loses_nothing() {
    let (client, mut server) = sleepy(Config::new().capacity(256));
    let sender = std::thread::spawn(move || (0..5000).for_each(|key| client.touch(&key.to_string()).wait().unwrap()));
    let mut seen = Vec::new();
    for polls in (0..3).cycle() {
        let mut receive = server.recv(|call| {
            if let StoreCall::Touch { key } = call {
                seen.push(key.parse::<u32>().unwrap())
            }
        });
        if let Some(Poll::Ready(Err(_))) = (0..polls).map(|_| poll_once(&mut receive)).find(Poll::is_ready) {
            break;
        }
        std::thread::yield_now();
    }
    sender.join().unwrap();
    assert_eq!(seen, Vec::from_iter(0..5000));
}

#[test]
fn a_send_cancelled_on_a_full_ring_sends_nothing_and_loses_no_room() {
    let (client, mut server) = sleepy(Config::new().capacity(1024).max_in_flight(1));
    let fill = || std::iter::repeat_with(|| client.touch("").try_send()).take_while(Result::is_ok).count();
    let room = fill();
    Bell::lull(&mut client.touch("cancelled"));
    Bell::lull(&mut client.double(1));
    assert_eq!(
        server.recv_batch(99, |call| assert!(matches!(call, StoreCall::Touch { key: "" }))).wait().unwrap(),
        room
    );
    assert_eq!((fill(), client.channel().stats().in_flight), (room, 0));
}

#[test]
fn a_late_answer_completes_no_other_call_and_is_freed() {
    let ((client, mut server), pool) = (channel_with::<Boss>(Config::new()).unwrap(), Pool::new(1, 8).unwrap());
    let mut take = || {
        server
            .recv(|call| if let WorkerCall::JobReq { cb, reply } = call { Some((cb, reply)) } else { None })
            .wait()
            .unwrap()
    };
    drop(client.job_req(job(0, pool.try_take(8).unwrap())));
    let mut second = client.job_req(job(0, &b""[..]));
    let ((cb, late), abort, (other, wanted)) = (take().unwrap(), take(), take().unwrap());
    assert!(abort.is_none());
    late.job_ack(cb, 1);
    assert_eq!((pool.available(), client.channel().stats().in_flight), (1, 1));
    wanted.job_ack(other, 2);
    assert_eq!(second.wait().unwrap().sum, 2);
}

#[test]
fn the_latest_waker_is_the_one_woken() {
    let (client, mut server) = sleepy(Config::new());
    let mut receive = server.recv(|_| ());
    let (old, new) = (Bell::lull(&mut receive), Bell::lull(&mut receive));
    let mut call = client.double(4);
    assert_eq!((old.has_rung(), new.has_rung()), (false, true));

    let (old, new) = (Bell::lull(&mut call), Bell::lull(&mut call));
    answer(&mut server);
    assert_eq!((old.has_rung(), new.has_rung(), call.wait().unwrap()), (false, true, 8));
}

#[test]
fn a_call_that_is_never_polled_again_holds_up_no_other() {
    let (client, mut server) = sleepy(Config::new());
    let (mut neglected, mut wanted) = (client.double(1), client.double(2));
    let (_, bell) = (Bell::lull(&mut neglected), Bell::lull(&mut wanted));
    answer(&mut server);
    assert!(!bell.has_rung());
    answer(&mut server);
    assert!(bell.has_rung());
}

#[test]
fn a_caller_that_gives_up_its_turn_passes_it_on() {
    let (client, mut server) = sleepy(Config::new().max_in_flight(1));
    let (_first, mut second, mut third) = (client.double(1), client.double(2), client.double(3));
    let after = Bell::lull(&mut third);
    Bell::lull(&mut second);
    drop(second);
    answer(&mut server);
    assert!(!after.has_rung());
    answer(&mut server);
    assert_eq!((after.has_rung(), third.wait().unwrap()), (true, 6));
}

#[test]
fn close_racing_submit_fails_every_caller() {
    for round in 0..200 {
        let (client, mut server) = sleepy(Config::new().capacity(256).max_in_flight(2));
        std::thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| {
                    let error = std::iter::repeat_with(|| client.double(1).wait_timeout(LONG)).find_map(Result::err);
                    assert!(matches!(error, Some(Error::Closed)), "{error:?}");
                });
            }
            (0..round % 7).for_each(|_| answer(&mut server));
            if round % 2 == 0 { drop(server) } else { client.channel().close() }
        });
    }
}
