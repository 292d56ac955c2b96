//! What a region owns, where it runs, and how it ends.

use std::cell::Cell;
use std::time::{Duration, Instant};

use udi_channels::{Config, Context, Error, Region, Wait, Workers, channel, channel_with, metalanguage};

use crate::store::{self, Memory, Store};
use crate::{LONG, SHORT, eventually, poll_once};

#[metalanguage]
pub trait Who {
    #[op(context)]
    fn who() -> String;
}

#[metalanguage]
pub trait Tick {
    #[op(context)]
    fn tick();
    #[op(later)]
    fn wait(millis: u64) -> ();
}

/// It is not `Sync`.
#[derive(Default)]
struct Driver {
    calls: Cell<u32>,
    order: Vec<u8>,
}

impl WhoHandler<&'static str> for Driver {
    fn who(&mut self, cx: &mut Context<Self, WhoServer, &'static str>) -> String {
        self.calls.set(self.calls.get() + 1);
        std::mem::replace(cx.context(), "changed").into()
    }
}

impl TickHandler<u8> for Driver {
    fn tick(&mut self, cx: &mut Context<Self, TickServer, u8>) {
        self.order.push(*cx.context());
    }

    fn wait(&mut self, cx: &mut Context<Self, TickServer, u8>, millis: u64, reply: TickWaitReply) {
        cx.after(Duration::from_millis(millis), move |driver| (driver.order.push(millis as u8), reply.send(())).1);
    }
}

#[test]
fn ends_of_different_metalanguages_have_their_own_contexts() {
    let ((ann, first), (bob, second), (clock, third)) = (channel::<Who>(), channel::<Who>(), channel::<Tick>());
    let region = Region::new(Driver::default()).serve_with(first, "first").serve_with(third, 9).spawn();
    region.local().serve_with(second, "second");
    clock.tick().wait().unwrap();
    assert_eq!([&ann, &bob, &ann].map(|end| end.who().wait().unwrap()), ["first", "second", "changed"]);
    drop((ann, bob, clock));
    let driver = region.wait().unwrap();
    assert_eq!((driver.calls.get(), driver.order), (3, vec![9]));
}

#[test]
fn busy_channels_take_turns() {
    let mut region = Region::new(Driver::default());
    for number in 0..3 {
        let (client, server) = channel::<Tick>();
        (0..1000).for_each(|_| client.tick().try_send().unwrap());
        region = region.serve_with(server, number);
    }
    let order = region.spawn().wait().unwrap().order;
    // A turn can cut a batch short, so one channel may have calls left when the others have finished.
    let longest = order.chunk_by(u8::eq).rev().skip(1).map(<[u8]>::len).max();
    assert!(order.len() == 3000 && longest <= Some(64), "{longest:?}");
}

#[test]
fn timers_fire_in_order_and_not_early() {
    let (client, server) = channel::<Tick>();
    let (region, start) = (Region::new(Driver::default()).serve_with(server, 0).spawn(), Instant::now());
    let (mut slow, mut quick) = (client.wait(200), client.wait(1));
    quick.wait().and(slow.wait()).unwrap();
    assert!(start.elapsed() >= Duration::from_millis(200));
    assert_eq!(region.local().with(|driver| driver.order.clone()), [1, 200]);
}

#[cfg(udi_linux)]
#[test]
fn a_task_waits_on_a_descriptor_wherever_its_region_runs() {
    use std::io::{Read, Write};
    let workers = Workers::new(1).unwrap();
    for on_pool in [false, true] {
        let (mut near, far) = std::os::unix::net::UnixStream::pair().unwrap();
        far.set_nonblocking(true).unwrap();
        let region = Region::new(Vec::new());
        let this = region.local().clone();
        region.local().spawn(async move {
            while this.with(|bytes| (&far).read_to_end(bytes)).is_err() {
                udi_channels::runtime::readable(&far).await.unwrap();
            }
        });
        let join = if on_pool { region.spawn_on(&workers) } else { region.spawn() };
        (0..100).for_each(|byte| (near.write_all(&[byte]).unwrap(), std::thread::yield_now()).0);
        drop(near);
        assert_eq!(join.wait().unwrap(), Vec::from_iter(0..100u8));
    }
}

#[cfg(udi_linux)]
#[test]
fn a_region_can_be_pinned_or_says_why_not() {
    let core = rustix::thread::sched_getcpu();
    let region = Region::new(0);
    let this = region.local().clone();
    region
        .local()
        .spawn(async move { this.with(|count| *count = rustix::thread::sched_getaffinity(None).unwrap().count()) });
    assert_eq!(region.pin_to(core).wait(Wait::Poll).spawn().wait().unwrap(), 1);

    let (client, server) = channel::<Store>();
    assert!(Region::new(Memory::default()).serve(server).pin_to(99_999).spawn().wait().is_err());
    assert!(client.len().wait().unwrap_err().to_string().contains("could not be pinned"));
}

#[test]
fn a_pool_carries_thousands_of_regions_and_a_panic_kills_one() {
    let workers = Workers::new(3).unwrap();
    let start = |_| {
        let (client, server) = channel_with::<Store>(Config::new().capacity(256)).unwrap();
        (client, Region::new(Memory::default()).serve(server).spawn_on(&workers))
    };
    let (clients, mut joins): (Vec<_>, Vec<_>) = (0..5000).map(start).unzip();
    assert!(matches!(clients[0].explode().wait(), Err(Error::Terminated(_))));
    for round in 0..3 {
        let calls: Vec<_> = clients[1..].iter().map(|client| client.double(round)).collect();
        assert!(calls.into_iter().all(|mut call| call.wait_timeout(LONG).unwrap() == 2 * round));
    }
    drop(workers);
    assert!(joins.iter_mut().all(|join| matches!(join.wait_timeout(LONG), Err(Error::Terminated(_)))));
    assert!(clients[1].len().wait().unwrap_err().to_string().contains("region was dropped"));
    assert!(Workers::new(0).is_err());
}

#[test]
fn a_panic_tells_every_caller_of_every_channel() {
    let ((bomber, region), (bystander, server)) = (store::start(), channel::<Store>());
    region.local().serve(server);
    let mut parked = bystander.park(1);
    eventually(|| region.local().with(|store| store.parked.len() == 1));
    let errors =
        [bomber.explode().wait().unwrap_err(), parked.wait().unwrap_err(), bystander.touch("").wait().unwrap_err()];
    assert!(
        errors.iter().all(|error| error.to_string() == "the peer is gone: its region panicked: boom"),
        "{errors:?}"
    );
    assert!(region.wait().is_err());
}

#[test]
fn stopping_closes_channels_and_later_ends_too() {
    let (client, mut region) = store::start();
    let local = region.local().clone();
    assert!(matches!(region.wait_timeout(SHORT), Err(Error::TimedOut)));
    local.spawn(std::future::pending());
    local.stop();
    region.wait().unwrap();
    assert!(matches!((client.len().wait(), local.try_with(|_| ())), (Err(Error::Closed), Err(Error::Closed))));
    let (late, server) = channel::<Store>();
    local.serve(server);
    assert!(late.len().wait().unwrap_err().to_string().contains("region has ended"));
}

#[test]
fn blocking_on_ones_own_region_is_an_error_not_a_hang() {
    let (client, server) = channel::<Store>();
    let mut region = Region::new(Memory::default()).serve(server);
    assert!(poll_once(&mut region).is_pending());
    assert!(matches!(region.local().with(|_| client.len().wait()), Err(Error::Invalid(_))));
    assert!(matches!(region.local().with(|_| region.local().try_with(|_| ())), Err(Error::Invalid(_))));
}
