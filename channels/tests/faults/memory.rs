//! What is idle is nearly free, and what a peer does not read is bounded.
//!
//! The allocator counts for each thread, and each test here keeps both ends on its own thread. So
//! other tests may run beside them.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::task::Waker;

use udi_channels::{Config, End, Error, Region, Wait, channel, channel_with, metalanguage};

use crate::services::{Journal, JournalServer, LARGE, drain, fill, handle, sleepy};
use crate::{poll_once, start_waiting, watched};

struct Counting;

thread_local! {
    /// The bytes that this thread has allocated, less those that it has freed.
    static HELD: Cell<isize> = const { Cell::new(0) };
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[allow(unsafe_code)]
// SAFETY: each method passes its arguments to `System`, and its result back.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HELD.set(HELD.get().wrapping_add_unsigned(layout.size()));
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HELD.set(HELD.get().wrapping_sub_unsigned(layout.size()));
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(pointer, layout) }
    }
}

const KIB: isize = 1 << 10;

/// Measures what this thread has come to hold since it was made.
struct Meter(isize);

impl Meter {
    fn start() -> Self {
        Self(HELD.get())
    }

    fn held(&self) -> isize {
        HELD.get() - self.0
    }
}

fn channel_after_one_call() -> (End<Journal>, End<JournalServer>) {
    let (client, mut server) = channel::<Journal>();
    let mut call = client.ask(1, &[]);
    server.recv(handle).wait().unwrap();
    assert_eq!(call.wait().unwrap(), 1);
    drop(call);
    (client, server)
}

#[test]
fn a_channel_that_has_made_one_call_holds_at_most_8_kib() {
    watched(|| {
        // The first one also pays for what the thread keeps for all of them.
        drop(channel_after_one_call());
        let meter = Meter::start();
        let _ends = channel_after_one_call();
        let held = meter.held();
        assert!(held > 0, "the allocator is not counting");
        assert!(held <= 8 * KIB, "{held} bytes");
    });
}

#[test]
fn the_ring_memory_of_a_burst_is_given_back_when_the_channel_falls_idle() {
    watched(|| {
        let meter = Meter::start();
        let (client, mut server) = sleepy::<Journal>(Config::new().capacity(1 << 20));
        let burst = fill(&client);
        let at_peak = meter.held();
        assert!(at_peak >= 1024 * KIB, "{at_peak} bytes");
        assert_eq!(drain(&mut server).len(), burst);
        start_waiting(&mut server.recv(handle), Waker::noop());
        let when_idle = meter.held();
        assert!(when_idle <= 32 * KIB, "{when_idle} bytes");
        // It has lost none of its capacity by that.
        assert!(fill(&client) >= burst * 9 / 10);
    });
}

#[metalanguage]
pub trait Library {
    fn fetch() -> &[u8];
}

struct Shelf;

impl LibraryHandler for Shelf {
    fn fetch(&mut self) -> &[u8] {
        &LARGE
    }
}

#[test]
fn the_memory_of_answers_that_were_collected_out_of_order_is_given_back() {
    watched(|| {
        let meter = Meter::start();
        let (client, server) = sleepy::<Library>(Config::new());
        let mut region = Region::new(Shelf).wait(Wait::Sleep).direct(false).serve(server);
        let calls: Vec<_> = (0..256).map(|_| client.fetch()).collect();
        let mut at_peak = 0;
        // To reach the last answer, the end has to set all the others aside.
        for mut call in calls.into_iter().rev() {
            while poll_once(&mut call).map(|answer| assert_eq!(answer.unwrap(), LARGE)).is_pending() {
                assert!(poll_once(&mut region).is_pending());
            }
            at_peak = at_peak.max(meter.held());
        }
        assert!(at_peak >= 7000 * KIB, "{at_peak} bytes");
        // There is room in this for both rings at their full size, and a few spare frames.
        let afterwards = meter.held();
        assert!(afterwards <= 512 * KIB, "{afterwards} bytes");
    });
}

#[test]
fn spawns_at_a_peer_that_does_not_read_are_bounded() {
    watched(|| {
        let (client, mut server) = channel_with::<Journal>(Config::new().capacity(256)).unwrap();
        let meter = Meter::start();
        let mut accepted = 0;
        for _ in 0..10_000 {
            match client.channel().spawn::<Journal>(0) {
                Ok(_) => accepted += 1,
                Err(error) => assert!(matches!(error, Error::Full), "{error}"),
            }
        }
        // 256 may wait for room, and the ring takes a few.
        assert!((256..=260).contains(&accepted), "{accepted} were accepted");
        let held = meter.held();
        assert!(held <= 4096 * KIB, "{held} bytes");

        // The peer is slowed, not cut off: once it reads, there is room again.
        start_waiting(&mut server.recv(handle), Waker::noop());
        client.channel().spawn::<Journal>(0).unwrap();
    });
}
