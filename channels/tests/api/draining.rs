//! Regions that drain, run their handlers in order, survive panics, or keep to one thread or one runtime.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use udi_channels::runtime::{block_on, sleep, timeout};
use udi_channels::{Config, Confined, Error, Local, Region, Workers, async_trait, channel, metalanguage};

use crate::tasks::{Clerk, Counter, Desk, Journal, Office};
use crate::transports::Transport;
use crate::{LONG, SHORT, eventually};

const FOR_EVER: u64 = 1 << 40;

fn a_drain_answers_what_is_in_flight_and_refuses_the_rest(transport: Transport) {
    let (client, server) = transport.join::<Desk>(Config::new());
    let mut region = Region::new(Counter::default()).serve(server).spawn();
    region.local().spawn(sleep(Duration::MAX));
    let mut held = client.hold();
    eventually(|| region.local().with(|counter| counter.held.len() == 1));
    region.local().drain(LONG);
    eventually(|| matches!(client.block(0).wait(), Err(Error::Unavailable(_))));
    client.mark().wait().unwrap();
    eventually(|| region.local().with(|counter| counter.marks.len() == 1));
    region.local().with(|counter| counter.held.remove(0)).send(4);
    assert_eq!(held.wait_timeout(LONG).unwrap(), 4);
    region.wait_timeout(LONG / 2).unwrap();
    assert!(client.block(0).wait().unwrap_err().is_disconnect());
}

fn a_drain_waits_for_async_handlers(transport: Transport) {
    let journal = Journal::default();
    let (client, server) = transport.join::<Clerk>(Config::new());
    let mut region = Region::new(Office::with(&journal)).serve(server).spawn();
    let calls: Vec<_> = (0..100).map(|_| client.work("slow", 200)).collect();
    client.note("slower", 300).wait().unwrap();
    eventually(|| journal.count("start slower") == 1);
    region.local().drain(LONG);
    assert_eq!(region.wait_timeout(LONG / 2).unwrap().calls, 101);
    assert!(calls.into_iter().all(|mut call| call.wait().is_ok()));
}

fn a_drain_gives_up_at_its_limit(transport: Transport) {
    let journal = Journal::default();
    let (client, server) = transport.join::<Clerk>(Config::new());
    let mut region = Region::new(Office::with(&journal)).serve(server).spawn();
    let mut call = client.work("stuck", FOR_EVER);
    eventually(|| journal.count("start stuck") == 1);
    region.local().drain(SHORT);
    region.wait_timeout(LONG).unwrap();
    // It has been started, so the caller must not be told that it was not.
    assert!(matches!(call.wait_timeout(LONG), Err(Error::Closed)));
}

fn a_drain_waits_for_streams(transport: Transport) {
    let (client, server) = transport.join::<Clerk>(Config::new());
    let mut region = Region::new(Office::default()).serve(server).spawn();
    let mut stream = client.watch().wait().unwrap();
    let mut sender = region.local().with(|office| office.watchers.remove(0));
    region.local().drain(LONG);
    assert!(matches!(region.wait_timeout(SHORT), Err(Error::TimedOut)));
    // Enough for a stream between processes to move to a lane.
    for number in 0..10_000 {
        sender.send(number).wait().unwrap();
        assert_eq!(stream.recv().wait().unwrap(), Some(number));
    }
    assert!(matches!(region.wait_timeout(SHORT), Err(Error::TimedOut)));
    sender.finish().unwrap();
    assert_eq!(stream.recv().wait().unwrap(), None);
    region.wait_timeout(LONG / 2).unwrap();
}

fn every_call_under_load_is_run_or_refused(transport: Transport) {
    let (client, server) = transport.join::<Desk>(Config::new());
    let mut region = Region::new(Counter::default()).serve(server).spawn();
    let answered: u64 = std::thread::scope(|scope| {
        let callers = [(); 3].map(|()| {
            scope.spawn(|| {
                let calls = std::iter::repeat_with(|| [(); 8].map(|()| client.block(0)).map(|mut call| call.wait()));
                let answered = calls.map(|calls| calls.iter().flatten().count() as u64);
                answered.take_while(|answered| *answered > 0).sum::<u64>()
            })
        });
        eventually(|| region.local().with(|counter| counter.calls > 100));
        region.local().drain(LONG);
        callers.into_iter().map(|caller| caller.join().unwrap()).sum()
    });
    assert_eq!(region.wait_timeout(LONG / 2).unwrap().calls, answered);
}

fn handlers_in_order_do_not_overlap(transport: Transport) {
    let journal = Journal::default();
    let (client, server) = transport.join::<Clerk>(Config::new());
    let (other, other_server) = transport.join::<Clerk>(Config::new());
    let mut region = Region::new(Office::with(&journal)).serve(server).serve(other_server).in_order().spawn();
    let mut stuck = other.work("stuck", FOR_EVER);
    for chunk in 0..2000 {
        client.note(&chunk.to_string(), u64::from(chunk % 200 == 0)).wait().unwrap();
    }
    assert_eq!(client.work("finish", 0).wait_timeout(LONG).unwrap(), 2001);
    // Also those that are left when the channel closes.
    client.note("slow", 50).wait().unwrap();
    client.note("last", 0).wait().unwrap();
    drop(client);
    eventually(|| journal.count("end last") == 1);
    let names = (0..2000).map(|chunk| chunk.to_string()).chain(["finish", "slow", "last"].map(String::from));
    let expected = names.flat_map(|name| [format!("start {name}"), format!("end {name}")]);
    assert!(journal.entries().into_iter().filter(|entry| entry != "start stuck").eq(expected));
    region.local().stop();
    region.wait_timeout(LONG).unwrap();
    assert!(stuck.wait().is_err());
}

fn in_order_a_drain_refuses_later_requests(transport: Transport) {
    let journal = Journal::default();
    let (client, server) = transport.join::<Clerk>(Config::new());
    let region = Region::new(Office::with(&journal)).serve(server).in_order().spawn();
    let _stuck = client.work("stuck", FOR_EVER);
    eventually(|| journal.count("start stuck") == 1);
    region.local().drain(LONG);
    // One that came before the region had looked would count as in flight, and wait its turn.
    std::thread::sleep(25 * SHORT);
    assert!(matches!(client.work("late", 0).wait_timeout(LONG / 2), Err(Error::Unavailable(_))));
    region.local().stop();
}

fn in_order_a_lost_peers_abortable_handlers_are_dropped(transport: Transport) {
    let journal = Journal::default();
    let (client, server) = transport.join::<Clerk>(Config::new());
    let mut region = Region::new(Office::with(&journal)).serve(server).in_order().spawn();
    let _calls = (client.dawdle(), client.dawdle());
    client.note("last", 0).wait().unwrap();
    eventually(|| journal.count("start dawdling") == 1);
    client.channel().close();
    region.wait_timeout(LONG / 2).unwrap();
    assert_eq!(journal.count("end last"), 1);
}

fn a_panic_costs_only_its_call(transport: Transport) {
    let (client, server) = transport.join::<Desk>(Config::new());
    let _region = Region::new(Counter::default()).survive_panics().serve(server).spawn();
    client.explode_quietly().wait().unwrap();
    for error in [client.explode().wait_timeout(LONG), client.explode_later().wait_timeout(LONG)] {
        assert!(error.unwrap_err().to_string().contains("panicked"));
    }
    assert_eq!(client.block(0).wait().unwrap(), 1);

    let (client, server) = transport.join::<Clerk>(Config::new());
    let region = Region::new(Office::default()).serve(server).survive_panics().spawn();
    region.local().spawn(async { panic!("a task broke") });
    let mut beside = client.work("beside", 30);
    assert!(client.explode().wait_timeout(LONG).unwrap_err().to_string().contains("panicked"));
    assert_eq!(beside.wait().unwrap(), 1);
}

on_transports! {
    a_drain_answers_what_is_in_flight_and_refuses_the_rest a_drain_waits_for_async_handlers a_drain_gives_up_at_its_limit
    a_drain_waits_for_streams every_call_under_load_is_run_or_refused handlers_in_order_do_not_overlap
    a_panic_costs_only_its_call in_order_a_drain_refuses_later_requests
    in_order_a_lost_peers_abortable_handlers_are_dropped
}

#[test]
fn a_panic_in_a_contexts_drop_costs_nothing() {
    struct Fragile(Journal);
    impl Drop for Fragile {
        fn drop(&mut self) {
            self.0.add("dropped".into());
            panic!("the context broke");
        }
    }
    let journal = Journal::default();
    let ((leaving, first), (staying, second)) = (channel::<Desk>(), channel::<Desk>());
    let region = Region::new(Counter::default()).survive_panics();
    let _region = region.serve_with(first, Fragile(journal.clone())).serve(second).spawn();
    drop(leaving);
    eventually(|| journal.count("dropped") == 1);
    assert_eq!(staying.block(0).wait().unwrap(), 1);
}

#[test]
fn a_drain_takes_the_calls_that_it_has_not_come_to() {
    let (client, server) = channel::<Desk>();
    let calls: Vec<_> = (0..200).map(|_| client.block(0)).collect();
    let region = Region::new(Counter::default()).serve(server);
    region.local().drain(LONG);
    assert_eq!(block_on(region).unwrap().calls, 200);
    assert!(calls.into_iter().all(|mut call| call.wait().is_ok()));
}

#[test]
fn a_driver_hears_of_the_drain_and_can_end_its_streams() {
    let (client, server) = channel::<Clerk>();
    let mut region = Region::new(Office { finishes_watchers: true, ..Office::default() }).serve(server).spawn();
    let mut stream = client.watch().wait().unwrap();
    region.local().drain(LONG);
    assert_eq!(stream.recv().wait_timeout(LONG).unwrap(), None);
    region.wait_timeout(LONG / 2).unwrap();
}

#[test]
fn a_task_hears_of_a_drain_that_begins_in_a_long_round() {
    let (region, journal) = (Region::new(()), Journal::default());
    let (waiting, asking, noted) = (region.local().clone(), region.local().clone(), journal.clone());
    region.local().spawn(async move {
        waiting.draining().await;
        noted.add("heard".into());
    });
    region.local().spawn(async move { asking.drain(LONG) });
    (0..40).for_each(|_| region.local().spawn(async { std::thread::sleep(Duration::from_millis(1)) }));
    block_on(region).unwrap();
    assert_eq!(journal.entries(), ["heard"]);
}

#[test]
fn a_wait_for_the_drain_ends_with_the_region() {
    let region = Region::new(()).keep_alive().spawn();
    assert!(block_on(timeout(SHORT, region.local().draining())).is_err());
    region.local().stop();
    block_on(timeout(LONG, region.local().draining())).unwrap();
}

#[metalanguage]
pub trait Nap {
    fn nap() -> u64;
}

struct OnTokio;

#[async_trait]
impl AsyncNapHandler for OnTokio {
    async fn nap(_: Local<Self>) -> u64 {
        tokio::time::sleep(Duration::from_millis(1)).await;
        tokio::spawn(async { 7 }).await.unwrap()
    }
}

#[tokio::test]
async fn threads_that_start_in_a_runtime_are_in_its_context() {
    let workers = Workers::new(2).unwrap();
    let ((first, on_thread), (second, on_pool)) = (channel::<Nap>(), channel::<Nap>());
    Region::new(OnTokio).serve(on_thread).spawn();
    Region::new(OnTokio).serve(on_pool).spawn_on(&workers);
    assert_eq!((first.nap().await.unwrap(), second.nap().await.unwrap()), (7, 7));
}

struct Unsendable(Rc<Cell<u64>>);

#[async_trait]
impl AsyncNapHandler for Confined<Unsendable> {
    async fn nap(this: Local<Self>) -> u64 {
        let body = async move {
            let count = this.with(|driver| driver.0.clone());
            sleep(Duration::from_millis(1)).await;
            count.replace(count.get() + 1)
        };
        Confined::new(Box::pin(body)).await
    }
}

#[test]
fn a_driver_that_is_not_send_is_served_on_its_thread() {
    let (client, server) = channel::<Nap>();
    let count = Rc::new(Cell::new(3));
    let caller = std::thread::spawn(move || [client.nap().wait().unwrap(), client.nap().wait().unwrap()]);
    let region = Region::new(Confined::new(Unsendable(count.clone()))).serve(server);
    drop(Confined::into_inner(block_on(timeout(LONG, region)).unwrap().unwrap()));
    assert_eq!((caller.join().unwrap(), count.get(), Rc::strong_count(&count)), ([3, 4], 5, 1));
}

#[test]
fn on_another_thread_it_is_not_touched() {
    let (client, server) = channel::<Nap>();
    let count = Rc::new(Cell::new(3));
    let region = Region::new(Confined::new(Unsendable(count.clone()))).serve(server).spawn();
    assert!(client.nap().wait().is_err());
    assert!(region.wait().unwrap_err().to_string().contains("has left the thread that made it"));
    assert_eq!((count.get(), Rc::strong_count(&count)), (3, 2));
}
