//! Sleeping and waking on real threads.

use std::sync::mpsc;
use std::time::Duration;

use udi_channels::runtime::block_on;
use udi_channels::{Config, Error, Region, Wait, channel_with};

use crate::eventually;
use crate::store::{Memory, Store};

/// Pins the test's thread to the processor that it is on. The threads it starts inherit that.
fn stay_on_one_core() {
    let mut set = rustix::thread::CpuSet::new();
    set.set(rustix::thread::sched_getcpu());
    rustix::thread::sched_setaffinity(None, &set).unwrap();
}

fn ping_pong(wait: Wait, calls: u64) {
    let (client, server) = channel_with::<Store>(Config::new().capacity(256).wait(wait)).unwrap();
    Region::new(Memory::default()).wait(wait).serve(server).spawn();
    (0..calls).for_each(|number| assert_eq!(client.double(number).wait_timeout(crate::LONG).unwrap(), 2 * number));
}

#[test]
fn a_long_ping_pong_on_the_smallest_ring_with_no_spinning() {
    ping_pong(Wait::Sleep, 50_000);
}

#[test]
fn both_ends_on_one_core() {
    stay_on_one_core();
    [Wait::Adaptive, Wait::Sleep, Wait::Poll].into_iter().for_each(|wait| ping_pong(wait, 1000));
}

#[test]
fn bursts_and_pauses_lose_no_wake_up() {
    // Each burst is long enough for the reader to promise a heavy barrier, and each pause makes it sleep.
    let (client, region) = crate::store::start();
    for burst in 1..=200 {
        (0..600).for_each(|_| client.touch("").wait().unwrap());
        std::thread::sleep(Duration::from_micros(burst));
        assert_eq!(client.double(burst).wait_timeout(crate::LONG).unwrap(), 2 * burst);
    }
    drop(client);
    assert_eq!(region.wait().unwrap().touches, 120_000);
}

/// Checks that the thread which runs `wait` goes to sleep and is then never scheduled.
pub fn sleeps_soundly(wait: impl FnOnce() + Send, end_it: impl FnOnce()) {
    std::thread::scope(|scope| {
        let (report, reported) = mpsc::channel();
        let thread = scope.spawn(move || (report.send(rustix::thread::gettid()).unwrap(), wait()));
        let path = format!("/proc/self/task/{}/status", reported.recv().unwrap().as_raw_nonzero());
        let activity = || {
            std::fs::read_to_string(&path)
                .unwrap()
                .lines()
                .filter(|line| line.contains("ctxt") || line.starts_with("State"))
                .collect::<String>()
        };
        let mut tries = 0;
        let is_quiet = std::iter::repeat_with(|| {
            let before = activity();
            std::thread::sleep(Duration::from_millis(300));
            tries += 1;
            (before.contains("sleeping") && activity() == before, tries)
        })
        .find(|&(is_quiet, tries)| is_quiet || tries == 10);
        assert!(!thread.is_finished());
        end_it();
        assert!(is_quiet.unwrap().0, "the thread keeps waking");
    });
}

#[test]
fn an_idle_region_sleeps_also_after_a_peer_has_gone() {
    let [(kept, first), (gone, second)] = [(); 2].map(|()| udi_channels::channel::<Store>());
    gone.touch("").wait().unwrap();
    drop(gone);
    let region = Region::new(Memory::default()).serve(first).serve(second);
    sleeps_soundly(|| drop(block_on(region)), || drop(kept));
}

#[test]
fn a_sender_on_a_full_ring_sleeps() {
    let (client, server) = channel_with::<Store>(Config::new().capacity(256)).unwrap();
    sleeps_soundly(
        || {
            assert!(matches!(
                std::iter::repeat_with(|| client.touch("").wait()).find_map(Result::err),
                Some(Error::Closed)
            ))
        },
        || drop(server),
    );
}

#[test]
fn a_caller_sleeps() {
    let (client, region) = crate::store::start();
    sleeps_soundly(
        || assert_eq!(client.park(1).wait().unwrap(), 1),
        || {
            eventually(|| region.local().with(|store| store.parked.len() == 1));
            client.release().wait().unwrap();
        },
    );
}
