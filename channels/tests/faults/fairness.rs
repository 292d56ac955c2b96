//! Nothing that is busy keeps timers, links or other regions from running.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::task::Poll;
use std::time::{Duration, Instant};

use futures::FutureExt;
use udi_channels::runtime::block_on;
use udi_channels::{Config, End, Local, Pool, Region, Wait, Workers, channel, channel_with};

use crate::services::{Journal, JournalHandler, Recorder, handle};
use crate::{LONG, SHORT, eventually, on_one_tokio_thread, poll_once, watched};

/// Repeats `step`, which never has to wait, under a timeout that can fire only if the task yields.
async fn assert_timeout_fires(mut step: impl AsyncFnMut()) {
    let start = Instant::now();
    let repeat = async {
        while start.elapsed() < Duration::from_secs(5) {
            step().await;
        }
    };
    assert!(tokio::time::timeout(SHORT, repeat).await.is_err(), "the loop never yielded");
}

#[test]
fn a_timeout_fires_round_a_loop_of_receives() {
    watched(|| {
        let (client, mut server) = channel::<Journal>();
        on_one_tokio_thread(assert_timeout_fires(async || {
            client.note(0, &[]).try_send().unwrap();
            server.recv(handle).await.unwrap();
        }));
    });
}

async fn client_whose_calls_go_direct() -> End<Journal> {
    let (client, server) = channel::<Journal>();
    tokio::spawn(Region::new(Recorder::default()).serve(server));
    while client.channel().stats().direct == 0 {
        client.ask(0, &[]).await.unwrap();
    }
    client
}

#[test]
fn a_timeout_fires_round_a_loop_of_one_way_calls_that_go_direct() {
    watched(|| {
        on_one_tokio_thread(async {
            let client = client_whose_calls_go_direct().await;
            assert_timeout_fires(async || client.note(0, &[]).await.unwrap()).await;
        });
    });
}

#[test]
fn a_timeout_fires_round_a_loop_of_requests_that_go_direct() {
    watched(|| {
        on_one_tokio_thread(async {
            let client = client_whose_calls_go_direct().await;
            assert_timeout_fires(async || assert_eq!(client.ask(1, &[]).await.unwrap(), 1)).await;
        });
    });
}

#[test]
fn a_call_that_is_built_in_place_takes_the_ring_also_after_it_has_yielded() {
    watched(|| {
        let (client, server) = channel::<Journal>();
        let recorder = Recorder::default();
        let handled = recorder.handled.clone();
        let mut region = Region::new(recorder).wait(Wait::Sleep).serve(server);
        for number in 0..300 {
            while handled.load(SeqCst) < number {
                assert!(poll_once(&mut region).is_pending());
            }
            block_on(client.note_with(0, 1, |_| ())).unwrap();
            assert_eq!(handled.load(SeqCst), number);
        }
    });
}

#[test]
fn a_timeout_fires_round_a_loop_of_takes() {
    watched(|| {
        let pool = Pool::new(1, 8).unwrap();
        on_one_tokio_thread(assert_timeout_fires(async || drop(pool.take(8).await.unwrap())));
    });
}

#[test]
fn a_timeout_fires_round_a_loop_that_selects_among_many_ready_futures() {
    watched(|| {
        let pool = Pool::new(1, 8).unwrap();
        let select = async || drop(futures::future::select_all((0..10).map(|_| pool.take(8))).await);
        on_one_tokio_thread(assert_timeout_fires(select));
    });
}

/// A region with `calls` calls waiting, each of which takes `pause` or more.
fn busy_region(pause: Duration, calls: u32) -> Region<Recorder> {
    let (client, server) = channel_with::<Journal>(Config::new().capacity(1 << 22)).unwrap();
    for number in 0..calls {
        client.note(number, &[]).try_send().unwrap();
    }
    Region::new(Recorder::slow(pause)).serve(server)
}

/// How many handlers of 1 ms run before a timer of 10 ms, in a region that `run` starts. A slow
/// machine makes the handlers slower too, so it hardly raises the count.
fn handlers_before_a_timer(run: impl FnOnce(Region<Recorder>)) -> usize {
    let region = busy_region(Duration::from_millis(1), 5000);
    let this = region.local().clone();
    let (fired, has_fired) = mpsc::channel();
    region.local().spawn(async move {
        udi_channels::runtime::sleep(Duration::from_millis(10)).await;
        fired.send(this.with(|recorder| recorder.seen.len())).unwrap();
        this.stop();
    });
    run(region);
    has_fired.recv().unwrap()
}

#[test]
fn a_timer_fires_within_a_few_handlers_on_a_regions_own_thread() {
    watched(|| {
        let handlers = handlers_before_a_timer(|region| drop(region.spawn()));
        assert!(handlers < 50, "{handlers} handlers ran first");
    });
}

#[test]
fn a_timer_fires_in_a_busy_region_on_workers_and_on_tokio() {
    watched(|| {
        let workers = Workers::new(1).unwrap();
        let on_workers = handlers_before_a_timer(|region| drop(region.spawn_on(&workers)));
        let on_tokio = handlers_before_a_timer(|region| drop(on_one_tokio_thread(region)));
        // Here the background thread fires the timer, and a loaded machine may keep that waiting.
        assert!(on_workers < 500, "{on_workers} handlers ran first");
        assert!(on_tokio < 500, "{on_tokio} handlers ran first");
    });
}

/// Takes as many milliseconds as a call says, and counts the calls that take any.
struct Sleeper(Arc<AtomicUsize>);

impl JournalHandler for Sleeper {
    fn note(&mut self, millis: u32, _padding: &[u8]) {
        if millis > 0 {
            self.0.fetch_add(1, SeqCst);
            std::thread::sleep(Duration::from_millis(millis.into()));
        }
    }

    fn ask(&mut self, number: u32, _padding: &[u8]) -> u32 {
        number
    }
}

/// A region with `quick` quick calls waiting, and then `slow` ones of `millis` each. It counts those.
fn slowing_region(quick: u32, slow: usize, millis: u32) -> (Region<Sleeper>, Arc<AtomicUsize>) {
    let (client, server) = channel_with::<Journal>(Config::new().capacity(1 << 22)).unwrap();
    for millis in std::iter::repeat_n(0, quick as usize).chain(std::iter::repeat_n(millis, slow)) {
        client.note(millis, &[]).try_send().unwrap();
    }
    let slow = Arc::new(AtomicUsize::new(0));
    (Region::new(Sleeper(slow.clone())).serve(server), slow)
}

#[test]
fn a_turn_ends_with_the_first_slow_handler_after_many_quick_ones() {
    for quick in 1000..1010 {
        let (mut region, slow) = slowing_region(quick, 10, 2);
        while slow.load(SeqCst) == 0 {
            assert!(poll_once(&mut region).is_pending());
        }
        assert_eq!(slow.load(SeqCst), 1);
    }
}

#[test]
fn a_region_that_has_its_thread_to_itself_gives_way_after_one_slow_handler() {
    watched(|| {
        let (region, slow) = slowing_region(1000, 100, 100);
        let region = region.spawn();
        eventually(|| slow.load(SeqCst) > 0);
        // One more may start before this thread gets to ask.
        let before = slow.load(SeqCst);
        assert!(region.local().with(|_| slow.load(SeqCst)) <= before + 1);
        let before = slow.load(SeqCst);
        region.local().stop();
        region.wait().unwrap();
        assert!(slow.load(SeqCst) <= before + 2);
    });
}

#[test]
fn futures_beside_a_busy_region_in_block_on_get_their_turn() {
    watched(|| {
        let (wake, woken) = futures::channel::oneshot::channel();
        std::thread::spawn(|| (std::thread::sleep(SHORT), wake.send(())));
        let neighbours = [woken.map(drop).boxed(), udi_channels::runtime::sleep(10 * SHORT).boxed()];
        for neighbour in neighbours {
            let (region, slow) = slowing_region(1000, 5000, 1);
            block_on(futures::future::select(neighbour, region));
            assert!(slow.load(SeqCst) < 2500);
        }
    });
}

#[cfg(udi_linux)]
#[test]
fn a_link_stays_up_beside_a_busy_region_on_one_thread() {
    use udi_channels::network::Options;

    use crate::services::JournalServer;

    watched(|| {
        // The calls keep the region busy for four times as long as the link may be silent.
        let options = Options::new().idle_limit(Some(Duration::from_millis(500)));
        let mut listener = options.listen_tcp::<JournalServer>("127.0.0.1:0".parse().unwrap()).unwrap();
        let address = listener.local_addr();
        std::thread::spawn(move || {
            on_one_tokio_thread(async {
                let (end, link) = listener.accept().await.unwrap();
                tokio::spawn(link);
                let region = Region::new(Recorder::slow(Duration::from_millis(10))).serve(end);
                tokio::spawn(region).await.unwrap().unwrap();
            });
        });
        let (client, link) = block_on(options.connect_tcp::<Journal>(address)).unwrap();
        link.spawn();
        // They draw no answers, so only the link's own pings show that the server is alive.
        for number in 0..200 {
            client.note(number, &[]).wait().unwrap();
        }
        assert_eq!(client.ask(200, &[]).wait().unwrap(), 200);
    });
}

/// How many handlers run between asking for the driver and getting it.
fn handlers_before_with(region: &Local<Recorder>, handled: &AtomicUsize) -> usize {
    let before = handled.load(SeqCst);
    region.with(|recorder| recorder.seen.len()) - before
}

#[test]
fn with_gets_the_driver_of_a_busy_region_in_about_one_turn() {
    const CALLS: u32 = 20_000;
    watched(|| {
        let region = busy_region(Duration::from_micros(100), CALLS);
        let handled = region.local().with(|recorder| recorder.handled.clone());
        let region = region.spawn();
        let mut waits = Vec::new();
        for _ in 0..20 {
            // The region must have the driver again, or there would be nothing to wait for.
            let before = handled.load(SeqCst);
            eventually(|| handled.load(SeqCst) > before || before == CALLS as usize);
            waits.push(handlers_before_with(region.local(), &handled));
        }
        assert!(handled.load(SeqCst) < CALLS as usize, "the region ran out of calls first: {waits:?}");
        region.local().stop();
        // A turn is two or three handlers. Now and then this thread loses its core just before it asks.
        let long_waits = waits.iter().filter(|&&handlers| handlers > 30).count();
        assert!(long_waits <= 4, "{waits:?}");
    });
}

#[test]
fn regions_behind_a_stuck_worker_are_stolen_by_one_that_is_busy() {
    watched(|| {
        let workers = Workers::new(2).unwrap();
        let (client, server) = channel::<Journal>();
        let recorder = Recorder::default();
        let handled = recorder.handled.clone();
        Region::new(recorder).direct(false).serve(server).spawn_on(&workers);
        client.ask(0, &[]).wait().unwrap();

        // This region always has more to do, so its worker never has to look for work.
        let turns = Arc::new(AtomicUsize::new(0));
        let busy = Region::new(());
        let counted = turns.clone();
        busy.local().spawn(std::future::poll_fn(move |cx| {
            counted.fetch_add(1, SeqCst);
            std::thread::sleep(Duration::from_micros(100));
            cx.waker().wake_by_ref();
            Poll::Pending
        }));
        busy.spawn_on(&workers);

        let stuck = Region::new(());
        stuck.local().spawn(async move {
            // Once the busy region has moved on, it is on the other worker.
            let before = turns.load(SeqCst);
            eventually(|| turns.load(SeqCst) > before + 10);
            // A region that is woken from here is queued behind this one.
            client.note(1, &[]).post().unwrap();
            eventually(|| handled.load(SeqCst) == 2);
        });
        let outcome = stuck.spawn_on(&workers).wait_timeout(LONG);
        assert!(outcome.is_ok(), "{outcome:?}");
    });
}
