//! Full rings never deadlock, and never grow without bound.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use futures::future::join_all;
use udi_channels::runtime::block_on;
use udi_channels::{
    AsyncContext, Buf, Config, Context, Error, Local, Pool, Region, Sender, Wire, async_trait, channel, channel_with,
    metalanguage,
};

use crate::store::{Memory, Store};
use crate::{LONG, SHORT, eventually};

#[derive(Wire, Debug)]
#[udi(control_block = 1)]
pub struct Cb;

#[metalanguage]
mod duel {
    use super::Cb;

    #[ops(1, peer = Right, initiator, external)]
    pub trait Left {
        #[op(completion = left_ack)]
        fn left_req(cb: Cb, number: u64);
        fn right_ack(cb: Cb, padding: [u64; 8]);
    }

    #[ops(2, peer = Left, external)]
    pub trait Right {
        #[op(completion = right_ack)]
        fn right_req(cb: Cb, number: u64);
        fn left_ack(cb: Cb, padding: [u64; 8]);
        fn poke_ind(cb: Cb, number: u64);
    }
}

struct Answerer;

impl duel::LeftHandler for Answerer {
    fn left_req(&mut self, _: &mut Context<Self, duel::Left>, cb: Cb, number: u64, reply: duel::LeftReply) {
        reply.left_ack(cb, [number; 8]);
    }
}

impl duel::RightHandler for Answerer {
    fn right_req(&mut self, _: &mut Context<Self, duel::Right>, cb: Cb, number: u64, reply: duel::RightReply) {
        reply.right_ack(cb, [number; 8]);
    }
}

#[test]
fn both_sides_ask_far_more_than_the_rings_hold() {
    let (left, right) = channel_with::<duel::Left>(Config::new().capacity(256)).unwrap();
    let (to_right, to_left) = (left.sender(), right.sender());
    let (first, second) = (Region::new(Answerer).serve(left), Region::new(Answerer).serve(right));
    let asks_right = async move {
        join_all((0..3000).map(|number| to_right.right_req(Cb, number)))
            .await
            .into_iter()
            .map(|ack| ack.unwrap().padding[7])
            .collect::<Vec<_>>()
    };
    let asks_left = async move {
        join_all((0..3000).map(|number| to_left.left_req(Cb, number)))
            .await
            .into_iter()
            .map(|ack| ack.unwrap().padding[7])
            .collect::<Vec<_>>()
    };
    first.spawn();
    second.spawn();
    let other = std::thread::spawn(|| block_on(asks_left));
    assert_eq!([block_on(asks_right), other.join().unwrap()], [Vec::from_iter(0..3000), Vec::from_iter(0..3000)]);
}

#[derive(Default)]
struct CallsBack {
    running: usize,
    most: usize,
    done: Vec<u64>,
}

#[async_trait]
impl duel::AsyncRightHandler for CallsBack {
    async fn poke_ind(cx: AsyncContext<Self, duel::Right>, cb: Cb, number: u64) {
        cx.with(|this| (this.running, this.most) = (this.running + 1, this.most.max(this.running + 1)));
        let echoed = cx.sender().left_req(cb, number).await.unwrap().padding[0];
        cx.with(|this| (this.running -= 1, this.done.push(echoed)));
    }
}

#[test]
fn a_flood_of_async_handlers_that_call_back_is_bounded_and_finishes() {
    let (left, right) = channel_with::<duel::Left>(Config::new().capacity(512).max_in_flight(4)).unwrap();
    let (flood, handlers) = (left.sender(), Region::new(CallsBack::default()).serve(right).spawn());
    Region::new(Answerer).serve(left).spawn();
    (0..5000).for_each(|number| flood.poke_ind(Cb, number).wait_timeout(LONG).unwrap());
    eventually(|| handlers.local().with(|this| this.done.len() == 5000));
    handlers.local().with(|this| {
        this.done.sort();
        assert!(this.most <= 8 && this.done == Vec::from_iter(0..5000), "{}", this.most);
    });
}

#[test]
fn a_parked_request_holds_up_none_of_a_million() {
    let (client, _region) = crate::store::start();
    let mut parked = client.park(7);
    assert!(matches!(parked.wait_timeout(SHORT), Err(Error::TimedOut)));
    for first in (0..1_000_000).step_by(100) {
        let calls: Vec<_> = (first..first + 100).map(|number| client.double(number)).collect();
        (first..).zip(calls).for_each(|(number, mut call)| assert_eq!(call.wait().unwrap(), 2 * number));
    }
    client.release().wait().unwrap();
    assert_eq!(parked.wait().unwrap(), 7);
}

#[test]
fn a_client_that_stops_reading_or_floods_harms_no_other() {
    let config = Config::new().capacity(256).max_in_flight(16);
    let [(deaf, first), (flooder, second), (polite, third)] = [(); 3].map(|()| channel_with::<Store>(config).unwrap());
    Region::new(Memory::default()).serve(first).serve(second).serve(third).spawn();
    let unread: Vec<_> = (0..1000).map(|number| (deaf.double(number), std::thread::yield_now()).0).collect();
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(SeqCst) && flooder.touch("flood").wait().is_ok() {
                std::hint::spin_loop()
            }
        });
        (0..1000).for_each(|number| assert_eq!(polite.double(number).wait_timeout(LONG).unwrap(), 2 * number));
        is_done.store(true, SeqCst);
    });
    assert!(deaf.channel().stats().in_flight <= 16);
    (0..).zip(unread).for_each(|(number, mut call)| assert_eq!(call.wait().unwrap(), 2 * number));
}

#[metalanguage]
pub trait Stage {
    fn item(buf: Buf);
}

struct Forward(Sender<Stage>);

#[async_trait]
impl AsyncStageHandler for Forward {
    async fn item(this: Local<Self>, buf: Buf) {
        this.with(|this| this.0.clone()).item(buf).await.unwrap();
    }
}

#[test]
fn a_pipeline_with_a_stalled_sink_holds_a_bounded_number_of_items() {
    // A 128-byte call, so 8 to a ring. The middle stage holds its ring, up to 2 rings set aside and
    // 2 × 4 running handlers; the sink's ring holds 8 more.
    const BOUND: usize = 8 + 16 + 8 + 8;
    let [(source, first), (middle, mut sink)] =
        [(); 2].map(|()| channel_with::<Stage>(Config::new().capacity(1024).max_in_flight(4)).unwrap());
    Region::new(Forward(middle.sender())).serve(first).spawn();
    let pool = Pool::new(1000, 1).unwrap();
    let offer = |number: usize| {
        source.item(pool.try_take(1).map(|mut buf| (buf.fill(number as u8), buf).1).unwrap()).wait_timeout(10 * SHORT)
    };
    let accepted = (0..).take_while(|&number| offer(number).is_ok()).count();
    assert!(accepted <= BOUND && pool.available() == 1000 - accepted, "{accepted}");

    let mut seen: Vec<_> =
        (0..accepted).map(|_| sink.recv(|StageCall::Item { buf }| usize::from(buf[0])).wait().unwrap()).collect();
    seen.sort();
    assert_eq!(seen, Vec::from_iter(0..accepted));
    offer(0).unwrap();
}

#[test]
fn posts_queue_in_order_up_to_a_limit_and_outlive_their_sender() {
    let (client, server) = channel_with::<Stage>(Config::new().capacity(256).max_in_flight(10)).unwrap();
    let posted = (0..).take_while(|&len| client.item(Buf::zeroed(len)).post().is_ok()).count();
    drop(client);
    let lens = block_on(futures::StreamExt::collect::<Vec<_>>(server.into_stream(|StageCall::Item { buf }| buf.len())));
    assert_eq!((posted, lens.into_iter().flatten().collect()), (12, Vec::from_iter(0..12)));
}

#[metalanguage]
pub trait Relay {
    fn hop(left: u32) -> u32;
}

struct Hopper(Arc<std::sync::OnceLock<Sender<Relay>>>);

#[async_trait]
impl AsyncRelayHandler for Hopper {
    async fn hop(this: Local<Self>, left: u32) -> u32 {
        let next = this.with(|this| this.0.clone());
        if left == 0 { 0 } else { next.wait().hop(left - 1).await.unwrap() + 1 }
    }
}

#[test]
fn async_handlers_of_two_regions_call_each_other() {
    let [(to_first, first), (to_second, second)] = [(); 2].map(|()| channel::<Relay>());
    let regions = [(first, &to_second), (second, &to_first)]
        .map(|(end, next)| Region::new(Hopper(Arc::new(next.sender().into()))).serve(end).spawn());
    assert_eq!(to_first.hop(100).wait().unwrap(), 100);
    regions.iter().for_each(|region| region.local().stop());
}
